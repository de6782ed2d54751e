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
        return [any(moves)] * len(eqn.outvars)

    return interpret(traced, arguments, apply, lambda value, aval: False)


@functools.lru_cache(maxsize=256)
def structure(likelihood: Likelihood, n_regressors: int | None) -> Structure:
    model, n = likelihood.model, likelihood.n_series
    p = likelihood.shown.example()

    def rows(*dates: int) -> PyTree[jax.ShapeDtypeStruct]:
        x = None if n_regressors is None else jax.ShapeDtypeStruct((*dates, n_regressors), float)
        return jax.ShapeDtypeStruct((*dates, n), float), x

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
