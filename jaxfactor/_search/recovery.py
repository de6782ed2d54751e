"""Second attempts at the ways in which a search for a volatility model commonly fails.

They run in NumPy or in JAX.
"""

from collections.abc import Sequence

import numpy as np

from jaxfactor._arrays import AnyArray, namespace, possibly
from jaxfactor._core.mixins import VarianceRecursion
from jaxfactor._core.sample import Sample
from jaxfactor._core.specification import Samples
from jaxfactor._likelihood.plan import Curvature
from jaxfactor._likelihood.samples import as_named
from jaxfactor._likelihood.stability import exponent, may_be_chaotic
from jaxfactor._likelihood.stack import some_of
from jaxfactor._linalg.precision import negligible
from jaxfactor._search.bursts import unless_held_by_a_burst
from jaxfactor._search.cusps import Cusps, onto_cusps
from jaxfactor._search.options import Options
from jaxfactor._search.rounds import through_rounds
from jaxfactor._search.schedule import Schedule
from jaxfactor._search.tasks import Solvers, blank_solution, by_row, has_failed
from jaxfactor._solver.types import Solution, Status, Task

_NEARLY = 0.002  # the likelihood is already rough where the exponent is just below zero
_EDGE = 1e-7  # an exponent this close to zero is on the edge of the invertible region


def _into_the_invertible_region(
    task: Task, schedule: Schedule | None, best: Solution, solvers: Solvers
) -> tuple[Solution, AnyArray]:
    """Any invertible maximum that a start leads to, or else the best point on the region's edge."""
    xp = namespace(task)
    failed = has_failed(best)
    lost = failed & (solvers.measure(exponent, best.point.theta, failed) > -_NEARLY)
    if not possibly(lost):
        return best, lost

    # The same starts again, but a run that converges now beats a higher one that does not.
    task = task._replace(converged_first=xp.ones_like(task.converged_first))
    again = task._replace(usable=task.usable & lost[:, None])
    retried = through_rounds(schedule, solvers.solve, again, best)
    sound = lost & (retried.status == Status.CONVERGED)
    sound &= solvers.measure(exponent, retried.point.theta, sound) < 0
    best = by_row(sound, retried, best)
    lost = lost & ~sound
    if not possibly(lost):
        return best, lost

    # And again, with invertibility as a last constraint, which is then taken off the solution.
    again = task._replace(usable=task.usable & lost[:, None])
    blank = blank_solution(task, best.point.slack.shape[1] + 1, Curvature.NEWTON)
    confined = through_rounds(schedule, solvers.solve_invertible, again, blank)
    point = confined.point
    margin = point.slack[:, -1]
    point = point._replace(slack=point.slack[:, :-1], jacobian=point.jacobian[:, :-1])
    lost &= xp.isfinite(point.value)
    on_edge = lost & (margin < negligible(_EDGE, margin))
    return by_row(lost, confined._replace(point=point), best), on_edge


def recovered(
    options: Options,
    samples: Sequence[Sample],
    given: AnyArray,
    task: Task,
    schedule: Schedule | None,
    best: Solution,
    solvers: Solvers,
) -> tuple[Solution, AnyArray | bool]:
    """The solutions, and which lie on the edge of the invertible region."""
    likelihood = options.likelihood
    fixed = options.fixed
    recursion = VarianceRecursion.of(options.specification)
    layout = likelihood.layout

    def data(rows: np.ndarray) -> Samples:
        return as_named(likelihood, some_of(samples, rows), given[rows], fixed)

    on_edge: AnyArray | bool = False
    if possibly(has_failed(best)):
        best = onto_cusps(Cusps(recursion, layout, data), task, best, solvers.solve)
    if possibly(has_failed(best)) and may_be_chaotic(likelihood, options.n_regressors):
        best, on_edge = _into_the_invertible_region(task, schedule, best, solvers)
    premium = recursion.variance_premium()
    if premium is not None and not fixed[layout.slices[premium]].all():
        best = unless_held_by_a_burst(layout.slices[premium].start, task, best, solvers)
    return best, on_edge
