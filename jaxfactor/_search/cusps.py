"""Maxima on cusps, where the slope is infinite and no gradient can tell that the search is over.

The parameters that the cusps depend on are moved by a pattern search, which compares only values:
to the nearest corner, onto each of its cusps, and both ways along each of its edges. The solver
maximises over the rest after every move.

It runs in NumPy or in JAX, and only for the samples that failed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfactor._arrays import AnyArray, fori_loop, namespace, possibly, replaced, while_loop
from jaxfactor._core.mixins import VarianceRecursion
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.specification import Samples
from jaxfactor._linalg.precision import negligible
from jaxfactor._linalg.semidefinite import pinv
from jaxfactor._search.tasks import by_row, curvatures, from_one_start, has_failed
from jaxfactor._solver.multistart import TIE
from jaxfactor._solver.types import Solution, Status, Task

# The lengths of moves, in standard errors.
_LONGEST = 0.1
_SHORTEST = 1e-6
_MOST_TURNS = 150


class Cusps(NamedTuple):
    """A model's cusps, in terms of flat parameters. `data(rows)` gives some of the samples."""

    model: VarianceRecursion
    layout: Layout
    data: Callable[[np.ndarray], Samples]

    def _flat_answer(
        self, method: Callable[[Samples, Theta], Theta], theta: AnyArray, wanted: AnyArray
    ) -> AnyArray | None:
        """The model's answer for the `wanted` rows as a flat array, or None if it names nothing.

        It is NaN for the other rows, and for the parameters that it does not name.
        """
        xp = namespace(theta)
        rows = np.flatnonzero(wanted) if xp is np else np.arange(len(theta))
        named = self.layout.by_leaf(method(self.data(rows), self.layout.unflatten(theta[rows])))
        flat = None
        for name, value in named.items():
            middle = value.shape[1 : value.ndim - len(self.layout[name].shape)]
            if flat is None:
                flat = xp.full((len(theta), *middle, theta.shape[1]), np.nan, theta.dtype)
            entries = value.reshape(len(rows), *middle, -1).astype(theta.dtype)
            flat = replaced(flat, (rows, ..., self.layout.slices[name]), entries)
        return flat

    def nearest(self, theta: AnyArray, wanted: AnyArray) -> AnyArray | None:
        """(B, p): the nearest corner, with NaN for the parameters that have no cusps."""
        return self._flat_answer(self.model.cusps, theta, wanted)

    def edges(self, at: Solution, wanted: AnyArray) -> AnyArray:
        """(B, k, p), each a standard error long. By default they are the parameters' own axes."""
        theta = at.point.theta
        xp = namespace(theta)
        edges = self._flat_answer(self.model.cusp_edges, theta, wanted)
        if edges is None:
            names = self.model.cusps(self.data(np.zeros(1, int)), self.layout.unflatten(theta[:1]))
            axes = np.eye(self.layout.size, dtype=theta.dtype)
            axes = np.vstack([axes[self.layout.slices[k]] for k in self.layout.by_leaf(names)])
            edges = axes[None] / xp.sqrt(curvatures(at.point.information))[:, None]
        return xp.where(xp.isfinite(edges), edges, 0)


class _Walk(NamedTuple):
    turn: AnyArray
    going: AnyArray
    length: AnyArray  # of the next moves
    is_new: AnyArray  # whether the other parameters have yet to follow the last move
    at: Solution


def _highest(
    task: Task, solve: Callable[[Task], Solution], points: AnyArray, wanted: AnyArray, at: Solution
) -> Solution:
    """The highest of the (B, n, p) points, or `at` if none is higher.

    The solver only evaluates them, as many at a time as it has starts.
    """
    xp = namespace(task)
    count, width, p = task.starts.shape
    groups = -(-points.shape[1] // width)
    points = points[:, np.resize(np.arange(points.shape[1]), groups * width)]
    points = xp.clip(points, task.lower[:, None], task.upper[:, None])
    points = points.reshape(count, groups, width, p)
    usable = xp.broadcast_to(wanted[:, None], task.usable.shape)
    no_steps = task._replace(
        usable=usable, max_iter=0 * task.max_iter, converged_first=xp.zeros_like(wanted)
    )

    def try_group(group: int, best: Solution) -> Solution:
        tried = solve(no_steps._replace(starts=points[:, group]))
        return by_row(wanted & (tried.point.value > best.point.value + TIE), tried, best)

    return fori_loop(xp, groups, try_group, at)


def _along_edges(edges: AnyArray, move: AnyArray) -> AnyArray:
    """The (B, k, p) parts of a move to a corner. Each alone leads onto one of its cusps."""
    xp = namespace(edges)
    sizes = xp.abs(edges).max(axis=1, keepdims=True)
    sizes = xp.where(sizes > 0, sizes, 1)  # so that the parameters' units do not matter
    scaled = edges / sizes
    inverse = pinv(scaled @ scaled.mT, negligible(1e-14, edges), hermitian=True)
    return inverse @ scaled @ (move[:, None] / sizes).mT * edges


def onto_cusps(
    cusps: Cusps, task: Task, best: Solution, solve: Callable[[Task], Solution]
) -> Solution:
    """A point counts as a maximum once no move of any length along an edge raises it."""
    xp = namespace(task)
    nearest = cusps.nearest(best.point.theta, has_failed(best))
    if nearest is None:
        return best
    is_walked = xp.isfinite(nearest) & ~task.fixed
    wanted = has_failed(best) & is_walked.any(axis=1)
    if not possibly(wanted):
        return best
    task = task._replace(fixed=task.fixed | is_walked, movable=~task.fixed & ~is_walked)
    shortest = negligible(_SHORTEST, nearest)

    def turn(walk: _Walk) -> _Walk:
        at = walk.at
        if possibly(walk.is_new):
            rested = solve(from_one_start(task, at.point.theta, walk.is_new))
            at = by_row(walk.is_new, rested, at)
        going = walk.going & (at.status == Status.CONVERGED)
        if not possibly(going):
            return walk._replace(going=going, at=at)

        theta = at.point.theta
        corner = cusps.nearest(theta, going)
        corner = xp.where(is_walked & xp.isfinite(corner), corner, theta)
        edges = xp.where(is_walked[:, None], cusps.edges(at, going), 0)
        steps = edges * walk.length[:, None, None]
        moves = [_along_edges(edges, xp.where(going[:, None], corner - theta, 0)), steps, -steps]
        points = [corner[:, None], *(theta[:, None] + move for move in moves)]
        higher = _highest(task, solve, xp.concatenate(points, axis=1), going, at)
        moved = higher.point.value > at.point.value

        length = xp.where(moved, xp.minimum(2 * walk.length, _LONGEST), walk.length / 4)
        length = xp.where(going, length, walk.length)
        going = going & (length > shortest)
        return _Walk(turn=walk.turn + 1, going=going, length=length, is_new=moved, at=higher)

    point = best.point._replace(theta=xp.where(is_walked, nearest, best.point.theta))
    first = _Walk(
        turn=xp.zeros((), np.int32),
        going=wanted,
        length=xp.full(len(wanted), _LONGEST, nearest.dtype),
        is_new=wanted,
        at=best._replace(point=point),
    )
    last = while_loop(xp, lambda walk: walk.going.any() & (walk.turn < _MOST_TURNS), turn, first)
    settled = last.at._replace(iterations=last.at.iterations + best.iterations)
    return by_row(wanted & (last.length <= shortest), settled, best)
