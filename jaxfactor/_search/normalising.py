"""The highest maximum from a model's starts, normalised. It runs in NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfactor._arrays import AnyArray, namespace, possibly, replaced, while_loop
from jaxfactor._core.mixins import Identification
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import NonSpherical, SphericalFamily
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg.precision import negligible
from jaxfactor._linalg.semidefinite import pinv
from jaxfactor._search.options import Options
from jaxfactor._search.rounds import through_rounds
from jaxfactor._search.schedule import Schedule
from jaxfactor._search.tasks import by_row, curvatures
from jaxfactor._solver.multistart import TIE
from jaxfactor._solver.types import Solution, Status, Task

_ROUNDING = 1e-9  # a move of less than this share of a value, and of its error, is no move
_MOST_TURNS = 4


def normalised(
    specification: AbstractModel, likelihood: Likelihood, fixed: np.ndarray, theta: AnyArray
) -> AnyArray:
    """Each row with its signs, order and rotation settled. Shapes follow their shocks."""
    params = likelihood.model.params
    dist = likelihood.dist
    m = likelihood.n_model
    xp = namespace(theta)
    named = specification.normalise(params.unflatten(theta), params.unflatten(fixed))
    parts = [named[name].reshape(len(theta), param.start.size) for name, param in params.items()]
    out = xp.concatenate([*parts, theta[:, m:]], axis=1).astype(theta.dtype)
    impact = Identification.of(specification).impact_name()
    if impact and isinstance(dist, NonSpherical) and dist.root in (None, "model"):
        relabelling = xp.rint(pinv(params.unflatten(theta)[impact], 1e-15) @ named[impact])
        out = replaced(out, np.s_[:, m:], dist._relabelled(theta[:, m:], relabelling))
        moves_a_fixed_one = ((out != theta) & fixed[None]).any(axis=1, keepdims=True)
        out = xp.where(moves_a_fixed_one, theta, out)
    return out


class _Turn(NamedTuple):
    number: AnyArray
    starts: AnyArray
    usable: AnyArray
    best: Solution


def normalised_maximum(
    options: Options,
    task: Task,
    solve: Callable[[Task], Solution],
    schedule: Schedule | None,
    blank: Solution,
) -> Solution:
    """The best maximum, normalised. If that moves it, the search goes on from the new point.

    `blank` has the shapes of a solution.
    """
    xp = namespace(task)
    spherical = isinstance(options.likelihood.dist, SphericalFamily)
    only_first = (np.arange(task.starts.shape[1]) == 0)[None]
    tiny = negligible(_ROUNDING, task.starts)

    def run(before: _Turn) -> _Turn:
        best = before.best
        is_first = before.number == 0
        this_task = task._replace(starts=before.starts, usable=before.usable)  # type: ignore[arg-type]
        latest = through_rounds(schedule, solve, this_task, blank, all_rounds=is_first)
        # Under skewed shocks, the normalised point need not be an equivalent one.
        is_no_worse = is_first | spherical | (latest.point.value > best.point.value - TIE)
        kept = before.usable[:, 0] & is_no_worse
        going = kept & (latest.status == Status.CONVERGED) & (is_first | (latest.iterations > 0))
        latest = latest._replace(iterations=latest.iterations + best.iterations)
        if possibly(~kept):
            latest = by_row(kept, latest, best)
        starts = before.starts
        if possibly(going):
            reached = xp.where(going[:, None], latest.point.theta, task.starts[:, 0])
            theta = normalised(options.specification, options.likelihood, options.fixed, reached)
            gap = xp.abs(theta - reached)
            scale = xp.sqrt(curvatures(latest.point.information))
            going &= ((gap > tiny * xp.abs(theta)) | (gap * scale > tiny)).any(axis=1)
            starts = xp.broadcast_to(theta[:, None], starts.shape)
        usable = going[:, None] & only_first
        return _Turn(number=before.number + 1, starts=starts, usable=usable, best=latest)

    def is_going(turn: _Turn) -> AnyArray:
        return turn.usable.any() & (turn.number < _MOST_TURNS)

    first = _Turn(number=xp.zeros((), np.int32), starts=task.starts, usable=task.usable, best=blank)
    return while_loop(xp, is_going, run, first).best
