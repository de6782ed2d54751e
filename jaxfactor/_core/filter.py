"""Running a declaration: the only place that calls a model's functions, and checks what they give.

Here a date's observation is always (N,), whatever the model's functions are shown.
"""

from collections.abc import Callable, Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfactor._core.covariance import Covariance, Dense, Diagonal, as_float
from jaxfactor._core.model import Model
from jaxfactor._core.params import Theta, same_up_to_unit_axes

State = Any
Moments = tuple[Float[Array, " N"], Covariance]

_SIGNATURES = {
    "mean": "p, state, x",
    "cov": "p, state, x",
    "update": "p, state, y, x",
    "init": "p",
    "constraints": "p",
    "presample": "p, y, x",
}
USUAL_MISTAKES = TypeError, ValueError, IndexError, KeyError, AttributeError


def explained(error: Exception, parameters: Iterable[str]) -> str:
    """What went wrong in a function that the user wrote, with a hint where there is one."""
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if isinstance(error, jax.errors.JAXTypeError):
        return f"{cause} (use jax.numpy, and jnp.where in place of if)"
    if isinstance(error, KeyError):
        return f"{cause} (the parameters are {list(parameters)})"
    return cause


def _call(model: Model, name: str, *args: Any) -> Any:
    """Call one of the model's functions, naming it if it fails."""
    try:
        result = getattr(model, name)(*args)
    except USUAL_MISTAKES as error:
        cause = explained(error, model.params)
        no_x = "None" in cause and _SIGNATURES[name].endswith("x") and args[-1] is None
        if no_x and not isinstance(error, jax.errors.JAXTypeError | KeyError):
            cause += " (x is None: if the model uses regressors, pass x=)"
        raise ValueError(f"the model's {name}({_SIGNATURES[name]}) failed with {cause}") from error
    if result is None:
        raise ValueError(f"the model's {name}({_SIGNATURES[name]}) returned None")
    return result


def _as_shown(y: Array) -> Array:
    return y.squeeze(-1) if y.shape[-1] == 1 else y


def moments(model: Model, p: Theta, state: State, x: Array | None, n_series: int | None) -> Moments:
    """One date's mean and covariance. With `n_series` None, the covariance sets the size."""
    cov = _call(model, "cov", p, state, x)
    if not isinstance(cov, Covariance):
        matrix = as_float(cov)
        if matrix.size == 1:
            cov = Diagonal(matrix.reshape(1))
        elif matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
            cov = Dense(matrix)
        else:
            raise ValueError(
                f"the model's cov returned shape {matrix.shape}; it must return a scalar for one "
                "series, an (N, N) array, Diagonal(variances), LowRank or Root"
            )
    n = cov._size
    if n_series is not None and n != n_series:
        shown = "a scalar, shape ()" if n == 1 else f"a matrix of shape {(n, n)}"
        raise ValueError(f"the model's cov returned {shown}, but y has {n_series} series")
    mean = as_float(_call(model, "mean", p, state, x))
    if mean.shape not in ((), (n,)):
        expected = "a scalar" if n == 1 else f"shape {(n,)}"
        raise ValueError(f"the model's mean returned shape {mean.shape}, expected {expected}")
    return jnp.broadcast_to(mean, (n,)), cov


def _updated(model: Model, p: Theta, state: State, y: Array, x: Array | None) -> State:
    new = _call(model, "update", p, state, _as_shown(y), x)
    before, after = map(jax.tree.structure, (state, new))
    if cast(Any, after) != before:
        raise ValueError(
            f"the model's update returned {after}, but the state it was given is {before}"
        )

    def reshaped(path: Any, old: Array, leaf: Any) -> Array:
        if not same_up_to_unit_axes(jnp.shape(leaf), old.shape):
            wide = old.size == 1 and jnp.shape(leaf) == y.shape
            hint = f"; it seems to describe one series, but y has {len(y)} series" * wide
            raise ValueError(
                f"the model's update changed the shape of state{jax.tree_util.keystr(path)} "
                f"from {old.shape} to {jnp.shape(leaf)}{hint}"
            )
        return jnp.asarray(leaf).reshape(old.shape)

    return jax.tree.map_with_path(reshaped, state, new)


def advance(model: Model, p: Theta, state: State, y: Float[Array, " N"], x: Array | None) -> State:
    """The next date's state, with the shapes and types of this one's."""
    if model.update is None:
        return state
    new = _updated(model, p, state, y, x)
    return jax.tree.map(lambda old, leaf: leaf.astype(old.dtype), state, new)


def settle(model: Model, p: Theta, state: State, y: Array, x: Array | None) -> State:
    """Give a first state the types it will have once updated: `init` may well return 0 for 0.0."""
    state = jax.tree.map(jnp.asarray, state)
    if model.update is None:
        return state
    for _ in range(len(jax.tree.leaves(state)) + 1):  # a type can pass along a chain of lags
        later = jax.eval_shape(lambda *args: _updated(model, *args), p, state, y, x)
        types = jax.tree.map(lambda a, b: jnp.promote_types(a.dtype, b.dtype), state, later)
        settled = jax.tree.map(lambda leaf: leaf.dtype, state) == types
        state = jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), state, types)
        if settled:
            break
    return state


def initial_state(model: Model, p: Theta) -> State:
    return None if model.init is None else _call(model, "init", p)


def first_state(model: Model, p: Theta, y: Float[Array, "T N"], x: Array | None) -> State:
    """The state that starts the likelihood."""
    if model.presample is None:
        state = initial_state(model, p)
    else:
        state = _call(model, "presample", p, _as_shown(y), x)
    rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (y, x))
    return settle(model, p, state, *rows)


def constraint_values(model: Model, p: Theta) -> Float[Array, " m"]:
    """Every constraint in one vector; a point is feasible where none is negative."""
    if model.constraints is None:
        return jnp.zeros(0)
    parts = [jnp.ravel(part) for part in jax.tree.leaves(_call(model, "constraints", p))]
    if any(part.dtype == bool for part in parts):
        raise ValueError(
            "the model's constraints returned True or False; return numbers that must be at "
            "least zero, as in 1 - p['alpha'] - p['beta']"
        )
    return jnp.concatenate([jnp.zeros(0), *parts])


def states(
    model: Model,
    p: Theta,
    state: State,
    y: Float[Array, "T N"],
    x: Array | None,
    length: Array | None = None,
) -> State:
    """Every date's state, stacked.

    Rows from `length` on are padding. The state stops at the last true date, so that they repeat
    a valid computation and cannot poison a gradient.
    """

    def step(state: State, row: PyTree) -> tuple[State, State]:
        t, y_t, x_t = row
        new = advance(model, p, state, y_t, x_t)
        if length is not None:
            new = jax.tree.map(lambda a, b: jnp.where(t + 1 < length, a, b), new, state)
        return new, state

    return lax.scan(step, state, (jnp.arange(len(y)), y, x))[1]


def last_state(
    model: Model, p: Theta, state: State, y: Float[Array, "T N"], x: Array | None, length: Array
) -> State:
    """The state of the date after the first `length` rows."""

    def step(state: State, row: PyTree) -> tuple[State, None]:
        new = advance(model, p, state, *row[1:])
        return jax.tree.map(lambda a, b: jnp.where(row[0] < length, a, b), new, state), None

    return lax.scan(step, state, (jnp.arange(len(y)), y, x))[0]


def run(
    model: Model,
    p: Theta,
    state: State,
    y: Float[Array, "T N"],
    x: Array | None,
    observe: Callable[[Array, Array, Covariance], Any],
    length: Array | None = None,
) -> Any:
    """`observe(y_t, mean_t, cov_t)` for every date, stacked."""

    def date(state: State, y_t: Array, x_t: Array | None) -> Any:
        return observe(y_t, *moments(model, p, state, x_t, y.shape[1]))

    if model.update is None:
        return jax.vmap(date, in_axes=(None, 0, 0))(state, y, x)
    return jax.vmap(date)(states(model, p, state, y, x, length), y, x)
