"""What a model's trace reveals, from which a sweep's layout and the solver's steps are chosen."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Traced, inner_jaxpr, interpret, opened
from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import State
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.params import Theta
from jaxfactor._distributions import SphericalFamily
from jaxfactor._likelihood.convolved import has_long_memory
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import whole

_MAY_KINK = {
    "abs", "argmax", "argmin", "atan2", "cbrt", "ceil", "clamp", "cummax", "cummin", "eq", "floor",
    "ge", "gt", "le", "lt", "max", "min", "ne", "pow", "reduce_max", "reduce_min", "rem", "round",
    "sign", "sort", "sqrt",
}  # fmt: skip
_SMALL_STATE = 16


class Structure(NamedTuple):
    factored: bool  # a `LowRank` in which only the factors' covariance moves, and spherical shocks
    steady_mean: bool
    smooth: bool  # known to have no kink
    state_size: int
    long_memory: bool  # in the form that `convolved` takes
    n_factors: int  # of a `LowRank` with spherical shocks, and otherwise 0

    @property
    def only_factors_move(self) -> bool:
        return self.factored and self.steady_mean

    @property
    def is_wide(self) -> bool:
        return self.only_factors_move and self.state_size <= _SMALL_STATE


def _moving(traced: Traced, arguments: list[bool], operations: set[str]) -> list[bool]:
    """Which results depend on the marked arguments. `operations` gains those applied to them."""

    def apply(eqn: core.JaxprEqn, moves: list[bool]) -> list[bool]:
        if (inner := inner_jaxpr(eqn)) is not None:
            return _moving(inner, moves, operations)
        if any(moves):
            opaque = any(True for _ in core.jaxprs_in_params(eqn.params))
            operations.add("sort" if opaque else eqn.primitive.name)
        return [any(moves) and 0 not in getattr(out.aval, "shape", ()) for out in eqn.outvars]

    return interpret(traced, arguments, apply, lambda value, aval: False)


def _rows(n: int, n_regressors: int | None, *dates: int) -> PyTree[jax.ShapeDtypeStruct]:
    x = None if n_regressors is None else jax.ShapeDtypeStruct((*dates, n_regressors), float)
    return jax.ShapeDtypeStruct((*dates, n), float), x


@functools.lru_cache(maxsize=256)
def structure(likelihood: Likelihood, n_regressors: int | None) -> Structure:
    model = likelihood.model
    n = likelihood.n_series
    p = likelihood.shown.example()
    rows = functools.partial(_rows, n, n_regressors)

    def date(p: Theta, state: State, y: Array, x: Array | None) -> tuple[PyTree, State]:
        following = filtering.advance(model, p, state, y, x)
        if not likelihood.has_information:
            return (filtering.log_density(model, p, state, y, x), None), following
        if likelihood.moving:
            return (
                filtering.moments(model, p, state, x, n),
                filtering.moving_shape(model, p, state, x),
            ), following
        return filtering.moments(model, p, state, x, n), following

    with jax.enable_x64(True):
        state = jax.eval_shape(functools.partial(filtering.first_state, model), p, *rows(4096))
        traced, result = jax.make_jaxpr(date, return_shape=True)(p, state, *rows())
        long_memory = not likelihood.gaps and has_long_memory(likelihood, state, rows())
    operations: set[str] = set()
    moves = _moving(
        traced, (np.arange(len(opened(traced)[0].invars)) >= len(p)).tolist(), operations
    )
    (mean, cov), _ = jax.tree.unflatten(jax.tree.structure(result), moves)
    steady = isinstance(cov, LowRank) and not (cov.loadings or cov.specific or likelihood.gaps)
    spherical = likelihood.is_separable and isinstance(likelihood.dist, SphericalFamily)
    return Structure(
        steady and spherical,
        not mean,
        likelihood.dist._IS_ELEMENTARY and not operations & _MAY_KINK,
        sum(leaf.size for leaf in jax.tree.leaves(state)),
        long_memory,
        result[0][1].loadings.shape[1] if spherical and isinstance(cov, LowRank) else 0,
    )


@functools.lru_cache(maxsize=256)
def of_constant_covariance(
    likelihood: Likelihood, n_regressors: int | None
) -> frozenset[str] | None:
    """The parameters that move the covariance, or None if earlier observations move it too.

    A covariance that follows only regressors or the date, as a Kalman filter's does, is constant.
    """
    if not likelihood.has_information:
        return None
    n = likelihood.n_series
    if likelihood.gaps:  # x ends with the mask
        return of_constant_covariance(whole(likelihood), (n_regressors or n) - n or None)
    model = likelihood.model
    p = likelihood.shown.example()

    def date(p: Theta, state: State, y: Array, x: Array | None) -> tuple[State, PyTree]:
        cov = filtering.moments(model, p, state, x, n)[1]
        return filtering.advance(model, p, state, y, x), cov

    with jax.enable_x64(True):
        first = functools.partial(filtering.first_state, model)
        state = jax.eval_shape(first, p, *_rows(n, n_regressors, 4096))
        traced = jax.make_jaxpr(date)(p, state, *_rows(n, n_regressors))
    n_leaves = len(jax.tree.leaves(state))

    def reaches_covariance(name: str | None) -> bool:
        """From this parameter, or from the observations, over any number of dates."""
        parameters = [key == name for key in sorted(p)]
        data = [name is None] + [False] * (n_regressors is not None)
        reached = [False] * n_leaves
        while True:
            results = _moving(traced, parameters + reached + data, set())
            later = [old or new for old, new in zip(reached, results, strict=False)]
            if any(results[n_leaves:]) or later == reached:
                return any(results[n_leaves:])
            reached = later

    return None if reaches_covariance(None) else frozenset(filter(reaches_covariance, p))
