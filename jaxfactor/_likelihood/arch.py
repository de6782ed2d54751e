"""Whether a model has ARCH of any kind, as read from its trace."""

import functools

import jax
from jax import Array
from jax.extend import core
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Traced, inner_jaxpr, interpret
from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import State
from jaxfactor._core.params import Theta
from jaxfactor._likelihood.likelihood import Likelihood


def _reached(traced: Traced, marked: list[bool]) -> list[bool]:
    """Which results depend on the marked arguments. An empty array of lags has no effect."""

    def apply(eqn: core.JaxprEqn, marks: list[bool]) -> list[bool]:
        inner = inner_jaxpr(eqn)
        if inner is not None:
            return _reached(inner, marks)
        sizes = [getattr(var.aval, "size", 1) for var in eqn.invars]
        return [any(mark and size for mark, size in zip(marks, sizes, strict=True))] * len(
            eqn.outvars
        )

    return interpret(traced, marked, apply, lambda value, aval: False)


@functools.lru_cache(maxsize=256)
def has_arch(likelihood: Likelihood, n_regressors: int | None) -> bool:
    """Whether earlier observations move the covariance. A Kalman filter's moves without them."""
    model = likelihood.model
    if model.cov is None or model.update is None:
        return False
    p = likelihood.shown.example()

    def rows(*dates: int) -> PyTree[jax.ShapeDtypeStruct]:
        x = None if n_regressors is None else jax.ShapeDtypeStruct((*dates, n_regressors), float)
        return jax.ShapeDtypeStruct((*dates, likelihood.n_series), float), x

    def date(state: State, y: Array, x: Array | None, p: Theta) -> tuple[State, PyTree]:
        cov = filtering.moments(model, p, state, x, likelihood.n_series)[1]
        return filtering.advance(model, p, state, y, x), cov

    with jax.core.eval_context(), jax.enable_x64(True):
        state = jax.eval_shape(functools.partial(filtering.first_state, model), p, *rows(4096))
        y, x = rows()
        traced = jax.make_jaxpr(date)(state, y, x, p)
    size = len(jax.tree.leaves(state))
    others = [True] + [False] * len(jax.tree.leaves((x, p)))
    reached = [False] * size
    for _ in range(size + 1):  # a date takes the observations at least one leaf further
        reached = _reached(traced, reached[:size] + others)
    return any(reached[size:])
