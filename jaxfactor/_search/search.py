"""The highest maximum from a model's starts, normalised. It runs in NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxfactor._core.algebra import diagonal, negligible, pinv
from jaxfactor._core.arrays import AnyArray, namespace, possibly, replaced, while_loop
from jaxfactor._core.specification import AbstractModel
from jaxfactor._core.traits import Identification
from jaxfactor._distributions import NonSpherical, SphericalFamily
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._solver.search import TIE
from jaxfactor._solver.types import Iterate, Solution, Status, Task, Tree

TOLERANCES = {"float64": 1e-16, "float32": 1e-4}  # squared standard errors from the maximum
_ROUNDING = 1e-9  # a move of less than this share of a value, and of its error, is no move
_OVERSHOOT, _MOST_ROUNDS = 0.1, 4


def task_for(
    likelihood: Likelihood,
    fixed: np.ndarray,
    starts: AnyArray,
    movable: AnyArray,
    lengths: AnyArray,
    max_iter: int,
    tolerance: float = TOLERANCES["float64"],
) -> Task:
    """The solver's task for (B, C, p) starts, with a row a sample."""
    xp, (count, each, p), real = namespace(starts), starts.shape, starts.dtype
    lower, upper = (likelihood.layout.vector(side).astype(real) for side in ("lower", "upper"))
    vectors = (xp.broadcast_to(a, (count, p)) for a in (movable, fixed, lower, upper))
    limits = xp.asarray(lengths, np.int32), xp.full(count, min(max_iter, 2**30), np.int32)
    numbers = (xp.full(count, value, real) for value in (tolerance, _OVERSHOOT))
    return Task._make(
        [starts, xp.ones((count, each), bool), *vectors, *limits, *numbers, xp.zeros(count, bool)]
    )


def normalised(
    specification: AbstractModel, likelihood: Likelihood, fixed: np.ndarray, theta: AnyArray
) -> AnyArray:
    """Each row with its signs, order and rotation settled. Shapes follow their shocks."""
    params, dist, m, xp = (
        likelihood.model.params,
        likelihood.dist,
        likelihood.n_model,
        namespace(theta),
    )
    named = specification.normalise(params.unflatten(theta), params.unflatten(fixed))
    parts = [named[name].reshape(len(theta), param.start.size) for name, param in params.items()]
    out = xp.concatenate([*parts, theta[:, m:]], axis=1).astype(theta.dtype)
    impact = Identification.of(specification).impact_name()
    if impact and isinstance(dist, NonSpherical) and dist.root in (None, "model"):
        turn = xp.rint(pinv(params.unflatten(theta)[impact], 1e-15) @ named[impact])
        out = replaced(out, np.s_[:, m:], dist._relabelled(theta[:, m:], turn))
        out = xp.where(((out != theta) & fixed[None]).any(axis=1, keepdims=True), theta, out)
    return out


def curvatures(information: AnyArray) -> AnyArray:
    """Its diagonal, whether it is whole or only that row."""
    return information[..., 0, :] if information.shape[-2] == 1 else diagonal(information)


def by_row(chosen: AnyArray, these: Tree, others: Tree) -> Tree:
    xp = namespace(chosen, these)
    return jax.tree.map(lambda a, b: xp.where(chosen, a.T, b.T).T, these, others)


class _Round(NamedTuple):
    number: AnyArray
    starts: AnyArray
    usable: AnyArray
    best: Solution


def _blank(task: Task, m: int, compact: bool) -> Solution:
    xp, theta = namespace(task), task.starts[:, 0]
    (count, p), real = theta.shape, theta.dtype
    shapes = [(p,), (), (p,), (1 if compact else p, p), (m,), (m, 0 if compact else p)]
    point = Iterate._make(xp.full((count, *shape), np.nan, real) for shape in shapes)
    return Solution(point, xp.full(count, Status.BAD_INPUT, np.int32), xp.zeros(count, np.int32))


def search(
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    task: Task,
    solve: Callable[[Task], Solution],
    compact: bool,
) -> Solution:
    """A maximum that the normalisation moves is verified like any other start.

    `compact` says that the solutions are those of `by_blocks`.
    """
    xp, spherical = namespace(task), isinstance(likelihood.dist, SphericalFamily)
    only_first, tiny = (
        (np.arange(task.starts.shape[1]) == 0)[None],
        negligible(_ROUNDING, task.starts),
    )

    def run(before: _Round) -> _Round:
        found, best, is_first = (
            solve(task._replace(starts=before.starts, usable=before.usable)),  # type: ignore[arg-type]
            before.best,
            before.number == 0,
        )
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
            theta = normalised(specification, likelihood, fixed, reached)
            gap, scale = xp.abs(theta - reached), xp.sqrt(curvatures(found.point.information))
            going &= ((gap > tiny * xp.abs(theta)) | (gap * scale > tiny)).any(axis=1)
            starts = xp.broadcast_to(theta[:, None], starts.shape)
        return _Round(before.number + 1, starts, going[:, None] & only_first, found)

    first = _Round(
        xp.zeros((), np.int32),
        task.starts,
        task.usable,
        _blank(task, likelihood.n_constraints, compact),
    )
    return while_loop(
        xp, lambda own: own.usable.any() & (own.number < _MOST_ROUNDS), run, first
    ).best
