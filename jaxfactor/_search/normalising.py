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
        turn = xp.rint(pinv(params.unflatten(theta)[impact], 1e-15) @ named[impact])
        out = replaced(out, np.s_[:, m:], dist._relabelled(theta[:, m:], turn))
        out = xp.where(((out != theta) & fixed[None]).any(axis=1, keepdims=True), theta, out)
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
    """A maximum that the normalisation moves is verified like any other start.

    `blank` has the shapes of a solution.
    """
    xp = namespace(task)
    spherical = isinstance(options.likelihood.dist, SphericalFamily)
    only_first = (np.arange(task.starts.shape[1]) == 0)[None]
    tiny = negligible(_ROUNDING, task.starts)

    def run(before: _Turn) -> _Turn:
        best = before.best
        is_first = before.number == 0
        this = task._replace(starts=before.starts, usable=before.usable)  # type: ignore[arg-type]
        found = through_rounds(schedule, solve, this, blank, is_first)
        # Under skewed shocks, the normalised point need not be an equivalent one.
        kept = before.usable[:, 0] & (
            is_first | spherical | (found.point.value > best.point.value - TIE)
        )
        going = kept & (found.status == Status.CONVERGED) & (is_first | (found.iterations > 0))
        found = found._replace(iterations=found.iterations + best.iterations)
        if possibly(~kept):
            found = by_row(kept, found, best)
        starts = before.starts
        if possibly(going):
            reached = xp.where(going[:, None], found.point.theta, task.starts[:, 0])
            theta = normalised(options.specification, options.likelihood, options.fixed, reached)
            gap = xp.abs(theta - reached)
            scale = xp.sqrt(curvatures(found.point.information))
            going &= ((gap > tiny * xp.abs(theta)) | (gap * scale > tiny)).any(axis=1)
            starts = xp.broadcast_to(theta[:, None], starts.shape)
        return _Turn(before.number + 1, starts, going[:, None] & only_first, found)

    first = _Turn(xp.zeros((), np.int32), task.starts, task.usable, blank)
    return while_loop(
        xp, lambda own: own.usable.any() & (own.number < _MOST_TURNS), run, first
    ).best
