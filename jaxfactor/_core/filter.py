"""Running a declaration: the only place that calls a model's functions, and checks what they give.

Here a date's observation is always (N,), whatever the model's functions are shown.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfactor._compiler.hoisting import scan
from jaxfactor._core import gaps
from jaxfactor._core.covariance import Covariance, Dense, Diagonal, Undeclared, as_float
from jaxfactor._core.model import SIGNATURES, Declaration
from jaxfactor._core.params import Theta, same_up_to_unit_axes

State: TypeAlias = PyTree
Moments = tuple[Float[Array, " N"], Covariance]

_STACKED = 1024  # numbers in a state, beside a few for each series, above which none is stored
_LONG = 256  # numbers in a state for each entry of the covariance, above which it is mostly lags
USUAL_MISTAKES = TypeError, ValueError, IndexError, KeyError, AttributeError


@dataclasses.dataclass(frozen=True)
class EveryDate:
    """A `skip` that is right at a date without gaps too."""

    function: Callable[..., State]

    def __call__(self, *args: PyTree) -> State:
        return self.function(*args)


def explained(error: Exception, parameters: Iterable[str]) -> str:
    """What went wrong in a function that the user wrote, with a hint where there is one."""
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if isinstance(error, jax.errors.JAXTypeError):
        return f"{cause} (use jax.numpy, and jnp.where in place of if)"
    if isinstance(error, KeyError):
        shape = "; eta needs dist='t' or 'skew-t', and is not in p if it moves"
        return f"{cause} (the parameters are {list(parameters)}{shape * (error.args == ('eta',))})"
    return cause


def called(model: Declaration, name: str, *args: PyTree) -> PyTree:
    """Call one of the model's functions, naming it if it fails."""
    place = SIGNATURES[name].split(", ").index("p")
    p = model.params.nested(args[place])
    if model._masked and SIGNATURES[name].endswith("x"):
        args = *args[:-1], gaps.parted(args[-1], model._masked)[0]
    try:
        result = getattr(model, name)(*args[:place], p, *args[place + 1 :])
    except USUAL_MISTAKES as error:
        cause = explained(error, p)
        no_x = "None" in cause and SIGNATURES[name].endswith("x") and args[-1] is None
        if no_x and not isinstance(error, jax.errors.JAXTypeError | KeyError):
            cause += " (x is None: if the model uses regressors, pass x=)"
        raise ValueError(f"the model's {name}({SIGNATURES[name]}) failed with {cause}") from error
    if result is None:
        raise ValueError(f"the model's {name}({SIGNATURES[name]}) returned None")
    return result


def _as_shown(y: Array) -> Array:
    return y.squeeze(-1) if y.shape[-1] == 1 else y


def moments(
    model: Declaration, p: Theta, state: State, x: Array | None, n_series: int | None
) -> Moments:
    """One date's mean and covariance. With `n_series` None, the covariance sets the size."""
    if model.mean is None:
        raise ValueError("this needs the conditional mean, so give the DensityModel mean=")
    if model.cov is None:
        mean = as_float(called(model, "mean", p, state, x))
        return _checked_mean(mean, n_series or mean.size), Undeclared()
    cov = called(model, "cov", p, state, x)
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
    n = cov.size
    if n_series is not None and n != n_series:
        shown = "a scalar, shape ()" if n == 1 else f"a matrix of shape {(n, n)}"
        raise ValueError(f"the model's cov returned {shown}, but y has {n_series} series")
    return _checked_mean(as_float(called(model, "mean", p, state, x)), n), cov


def _checked_mean(mean: Array, n: int) -> Array:
    if mean.shape not in ((), (n,)):
        expected = "a scalar" if n == 1 else f"shape {(n,)}"
        raise ValueError(f"the model's mean returned shape {mean.shape}, expected {expected}")
    return jnp.broadcast_to(mean, (n,))


def moving_shape(model: Declaration, p: Theta, state: State, x: Array | None) -> Theta:
    found = called(model, "shape", p, state, x)
    if not isinstance(found, Mapping) or not found:
        raise ValueError(
            f"the model's shape must return a dict such as {{'eta': ...}}, got {found!r}"
        )
    return {name: as_float(value) for name, value in found.items()}


def log_density(model: Declaration, p: Theta, state: State, y: Array, x: Array | None) -> Array:
    """A `DensityModel`'s, at one date."""
    value = jnp.asarray(called(model, "logpdf", p, state, _as_shown(y), x), y.dtype)
    if value.size != 1:
        raise ValueError(
            f"the model's logpdf returned shape {value.shape}; it must return one number a date, "
            f"for all {len(y)} series together"
        )
    return value.reshape(())


def chances_below(
    model: Declaration, p: Theta, state: State, y: Array, x: Array | None
) -> Float[Array, " N"]:
    """A `DensityModel`'s distribution function of each series, at one date."""
    chances = jnp.asarray(called(model, "cdf", p, state, _as_shown(y), x), y.dtype)
    if chances.size != y.size:
        raise ValueError(
            f"the model's cdf returned shape {chances.shape}; it must return one probability for "
            f"each of the {len(y)} series"
        )
    return chances.reshape(y.shape)


def drawn(
    model: Declaration, key: Array, p: Theta, state: State, x: Array | None, n_series: int | None
) -> Float[Array, " N"]:
    """One date's draw from a `DensityModel`."""
    if "sample" not in model._functions:
        raise ValueError(
            "simulation, forecasts and the bootstrap draw from the model, so give the "
            "DensityModel sample=, a function of (key, p, state, x)"
        )
    y = jnp.atleast_1d(as_float(called(model, "sample", key, p, state, x)))
    if y.shape != (n := n_series or y.size,):
        expected = "a scalar" if n == 1 else f"shape {(n,)}"
        raise ValueError(f"the model's sample returned shape {y.shape}, expected {expected}")
    return y


def _updated(
    model: Declaration, p: Theta, state: State, y: Array, x: Array | None, seen: Array | None = None
) -> State:
    """By `update`, or given the cells that were `seen` by `skip`."""
    name, shown = ("update", [y]) if seen is None else ("skip", [jnp.where(seen, y, 0), seen])
    new = called(model, name, p, state, *map(_as_shown, shown), x)
    before, after = map(jax.tree.structure, (state, new))
    if cast(Any, after) != before:
        raise ValueError(
            f"the model's {name} returned {after}, but the state it was given is {before}"
        )

    def reshaped(path: jax.tree_util.KeyPath, old: Array, leaf: jax.typing.ArrayLike) -> Array:
        if not same_up_to_unit_axes(jnp.shape(leaf), old.shape):
            wide = old.size == 1 and jnp.shape(leaf) == y.shape
            hint = f"; it seems to describe one series, but y has {len(y)} series" * wide
            raise ValueError(
                f"the model's {name} changed the shape of state{jax.tree_util.keystr(path)} "
                f"from {old.shape} to {jnp.shape(leaf)}{hint}"
            )
        return jnp.asarray(leaf).reshape(old.shape)

    return jax.tree.map_with_path(reshaped, state, new)


def advance(
    model: Declaration, p: Theta, state: State, y: Float[Array, " N"], x: Array | None
) -> State:
    """The next date's state, with the shapes and types of this one's."""
    if model.update is None:
        return state
    if model._masked:
        own, seen = gaps.parted(cast(Array, x), model._masked)
        return across_gaps(model._masking(0), p, state, y, cast(Array, seen), cast(Array, own))
    return _typed_as(state, _updated(model, p, state, y, x))


def _typed_as(state: State, new: State) -> State:
    return jax.tree.map(lambda old, leaf: leaf.astype(old.dtype), state, new)


def across_gaps(
    model: Declaration, p: Theta, state: State, y: Array, seen: Array, x: Array | None
) -> State:
    """`advance`, where only some cells may have been `seen`."""

    def update(y: Array) -> State:
        return advance(model, p, state, y, x)

    def skip() -> State:
        if model.skip is not None:
            return _typed_as(state, _updated(model, p, state, y, x, seen))
        return gaps.expected(update, y, seen, *moments(model, p, state, x, len(y)))

    # These give what `update` gives where nothing is missing, and cost less without the branch.
    if isinstance(model.skip, EveryDate) or (model.skip is None and len(y) == 1):
        return skip()
    return jax.lax.cond(seen.all(), lambda: update(y), skip)


def settle(model: Declaration, p: Theta, state: State, y: Array, x: Array | None) -> State:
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


def initial_state(model: Declaration, p: Theta) -> State:
    return None if model.init is None else called(model, "init", p)


def first_state(model: Declaration, p: Theta, y: Float[Array, "T N"], x: Array | None) -> State:
    """The state that starts the likelihood."""
    if model.presample is None:
        state = initial_state(model, p)
    else:
        state = called(model, "presample", p, _as_shown(y), x)
    rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (y, x))
    return settle(model, p, state, *rows)


def constraint_values(model: Declaration, p: Theta) -> Float[Array, " m"]:
    """Every constraint in one vector; a point is feasible where none is negative."""
    if model.constraints is None:
        return jnp.zeros(0)
    parts = [jnp.ravel(part) for part in jax.tree.leaves(called(model, "constraints", p))]
    if any(part.dtype == bool for part in parts):
        raise ValueError(
            "the model's constraints returned True or False; return numbers that must be at "
            "least zero, as in 1 - p['alpha'] - p['beta']"
        )
    return jnp.concatenate([jnp.zeros(0), *parts])


def states(
    model: Declaration,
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
    return _each_state(model, p, state, y, x, length, lambda state, *row: state)


def _each_state(
    model: Declaration,
    p: Theta,
    state: State,
    y: Array,
    x: Array | None,
    length: Array | None,
    date: Callable[[State, Array, Array | None], PyTree],
) -> PyTree:
    def step(state: State, row: PyTree) -> tuple[State, PyTree]:
        t, y_t, x_t = row
        new = advance(model, p, state, y_t, x_t)
        if length is not None:
            inside = t + 1 < length  # a part that never changes is left so, and is stored only once
            new = jax.tree.map(lambda a, b: a if a is b else jnp.where(inside, a, b), new, state)
        return new, date(state, y_t, x_t)

    return scan(step, state, (jnp.arange(y.shape[0]), y, x))[1]


def last_state(
    model: Declaration,
    p: Theta,
    state: State,
    y: Float[Array, "T N"],
    x: Array | None,
    length: Array | None,
) -> State:
    """The state of the date after the first `length` rows, or after all."""

    def step(state: State, row: PyTree) -> tuple[State, None]:
        new = advance(model, p, state, *row[1:])
        if length is None:
            return new, None
        return jax.tree.map(lambda a, b: jnp.where(row[0] < length, a, b), new, state), None

    return scan(step, state, (jnp.arange(y.shape[0]), y, x))[0]


def is_long(state: State, n_series: int) -> bool:
    """Whether storing every date's state would take far more memory than the results do."""
    return sum(leaf.size for leaf in jax.tree.leaves(state)) > _LONG * n_series**2


def run(
    model: Declaration,
    p: Theta,
    state: State,
    y: Float[Array, "T N"],
    x: Array | None,
    date: Callable[[State, Array, Array | None], PyTree],
    length: Array | None = None,
) -> PyTree:
    """`date(state_t, y_t, x_t)` for every date, stacked."""
    if model.update is None:
        return jax.vmap(date, in_axes=(None, 0, 0))(state, y, x)
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    if size <= _STACKED + 16 * y.shape[1] and not is_long(state, y.shape[1]):
        return jax.vmap(date)(states(model, p, state, y, x, length), y, x)
    return _each_state(model, p, state, y, x, length, date)
