"""Evaluating a function of a whole sample on a padded copy, as if the padding were not there.

Samples of different lengths share one compiled kernel by being padded to a common length, but a
user's `presample` may take `jnp.var(y)`. So it is traced with a symbolic length, which shows the
axes that run over time. Replaying the trace on the padded arrays keeps the true rows at the front
of every such axis, and masks the rest wherever an operation mixes rows.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export, lax
from jax.extend import core
from jaxtyping import Array

from jaxfactor._compiler.jaxprs import ELEMENTWISE, Traced, bind, equations, interpret, scan_counts

_LOG = logging.getLogger("jaxfactor")
# What a function raises for a length that is only a symbol. A true fault recurs at the real length.
NEEDS_A_LENGTH = TypeError, ValueError, IndexError, core.InconclusiveDimensionOperation
# A trace may need a least length, as y[:75] does. These are tried in turn.
_LEAST_LENGTHS = (2, 16, 128, 1024)
_KEEP_ROWS_APART = ELEMENTWISE | {
    "broadcast_in_dim", "copy", "expand_dims", "iota", "slice", "squeeze", "stack",
    "stop_gradient", "transpose", "unstack",
}  # fmt: skip
# Any other elementwise operation may be singular on the padding, and masking its result afterwards
# would leave zero times infinity in a gradient.
_NEVER_SINGULAR = {
    "abs", "add", "add_any", "and", "convert_element_type", "eq", "ge", "gt", "le", "lt", "max",
    "min", "mul", "ne", "neg", "not", "or", "select_n", "square", "sub",
}  # fmt: skip
_IDENTITIES = {
    "reduce_sum": 0,
    "reduce_prod": 1,
    "reduce_max": -np.inf,
    "reduce_min": np.inf,
    "reduce_and": True,
    "reduce_or": False,
}


class _Unsupported(Exception):
    """The function does something to the time axis that padding would change."""


def least_padded_length(function: Callable[..., Any], fixed: Any, rows: Any) -> int | None:
    """The shortest sample that `ignoring_padding` can serve, or None if it can serve none."""
    try:
        return _trace(function, fixed, rows)[0]
    except _Unsupported as error:
        _LOG.info("a presample compiles for each length, as it cannot be padded: %s", error)
        return None


def ignoring_padding(function: Callable[..., Any], fixed: Any, rows: Any, length: Array) -> Any:
    """`function(fixed, *rows)` on the first `length` rows.

    A sample shorter than `least_padded_length` must come unpadded.
    """
    padded = len(jax.tree.leaves(rows)[0])
    try:
        least, replay = _trace(function, fixed, rows)
    except _Unsupported:
        return function(fixed, *rows)
    return replay(fixed, rows, length, padded) if padded >= least else function(fixed, *rows)


def _trace(function: Callable[..., Any], fixed: Any, rows: Any) -> tuple[int, Callable[..., Any]]:
    for least in _LEAST_LENGTHS:
        try:
            return least, _trace_from(least, function, fixed, rows)
        except (_Unsupported, *NEEDS_A_LENGTH) as error:
            cause = str(error).partition("\n")[0]
    raise _Unsupported(cause)


def _trace_from(
    least: int, function: Callable[..., Any], fixed: Any, rows: Any
) -> Callable[..., Any]:
    (time,) = export.symbolic_shape("T", constraints=[f"T >= {least}"])

    def with_length(n: Any) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((n, *a.shape[1:]), a.dtype), rows)

    abstract = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), fixed)
    traced, result = jax.make_jaxpr(function, return_shape=True)(abstract, *with_length(time))
    if any(time_axes(leaf.shape) for leaf in jax.tree.leaves(result)):
        raise _Unsupported("its result grows with the length")

    def replay(fixed: Any, rows: Any, length: Array, padded: int) -> Any:
        leaves = _Replay(time, length, padded).run(traced, jax.tree.leaves((fixed, rows)))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    jax.eval_shape(lambda f, r, n: replay(f, r, n, least), abstract, with_length(least), least)
    return replay


def time_axes(shape: Sequence[Any]) -> list[int]:
    return [axis for axis, size in enumerate(shape) if export.is_symbolic_dim(size)]


class _Replay:
    def __init__(self, time: Any, length: Array, padded: int) -> None:
        self.time = time
        self.length = length
        self.padded = padded

    def run(self, traced: Any, args: Sequence[Any]) -> list[Any]:
        return interpret(traced, args, self._apply)

    def _at(self, size: Any, length: Any) -> Any:
        """A size of the form T + c, for one value of T."""
        if type(size) is tuple:
            return tuple(self._at(item, length) for item in size)
        if not export.is_symbolic_dim(size):
            return size
        if export.is_symbolic_dim(size - self.time):
            raise _Unsupported(f"an axis of size {size}")
        return length + int(size - self.time)

    def _masked(self, value: Array, var: Any, axes: Sequence[int], fill: Any) -> Array:
        """The padding replaced by `fill`, or with None by the first row."""
        for axis in set(axes) & set(time_axes(var.aval.shape)):
            row = lax.broadcasted_iota(np.int32, value.shape, axis)
            true = row < self._at(var.aval.shape[axis], self.length)
            other = lax.slice_in_dim(value, 0, 1, axis=axis) if fill is None else fill
            value = jnp.where(true, value, jnp.asarray(other, value.dtype))
        return value

    def _harmless(self, value: Array, var: Any) -> Array:
        return self._masked(value, var, range(var.aval.ndim), None)

    def _within_sample(self, eqn: Any, args: list[Any]) -> list[Any]:
        """Indices past the last true row do what they would do past the end of the array."""
        shape = eqn.invars[0].aval.shape
        sizes = eqn.params["slice_sizes"]
        last = {
            axis: self._at(shape[axis], self.length) - self._at(sizes[axis], self.length)
            for axis in time_axes(shape)
        }

        def moved(index: Array, axis: int) -> Array:
            if axis not in last:
                return index
            fills = eqn.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
            beyond = self._at(shape[axis], self.padded) if fills else last[axis]
            return jnp.where(index > last[axis], beyond, index).astype(index.dtype)

        if eqn.primitive.name == "dynamic_slice":
            return [args[0], *map(moved, args[1:], range(len(shape)))]
        axes = eqn.params["dimension_numbers"].start_index_map
        columns = [moved(args[1][..., i], axis) for i, axis in enumerate(axes)]
        return [args[0], jnp.stack(columns, axis=-1) if columns else args[1]]

    def _slice_from_end(self, operand: Array, params: dict[str, Any]) -> Array:
        starts = params["start_indices"]
        limits = params["limit_indices"]
        sizes = self._at(tuple(b - a for a, b in zip(starts, limits, strict=True)), self.padded)
        first = [jnp.asarray(start, np.int32) for start in self._at(starts, self.length)]
        window = lax.dynamic_slice(operand, first, sizes)
        return lax.slice(window, [0] * len(sizes), sizes, params["strides"])

    def _apply(self, eqn: Any, args: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        params = eqn.params
        shapes = [var.aval.shape for var in (*eqn.invars, *eqn.outvars)]
        if name == "dim_as_value":
            return [jnp.asarray(self._at(params["dim"], self.length), eqn.outvars[0].aval.dtype)]
        if name == "jit":
            return self.run(params["jaxpr"], args)
        if name == "scan":
            return self._scan(eqn, args)
        if not any(map(time_axes, shapes)):
            if any(depends_on_length(inner) for inner in core.jaxprs_in_params(params)):
                raise _Unsupported(name)
            return bind(eqn.primitive, args, params)
        if name == "reduce_sum" and jnp.issubdtype(args[0], jnp.floating) and time_axes(shapes[0]):
            return [_total(self._masked(args[0], eqn.invars[0], params["axes"], 0), params["axes"])]
        if name in _IDENTITIES:
            if name in ("reduce_max", "reduce_min") and not jnp.issubdtype(args[0], jnp.floating):
                raise _Unsupported(name)
            args = [self._masked(args[0], eqn.invars[0], params["axes"], _IDENTITIES[name])]
        elif name == "dot_general":
            operands = zip(args, eqn.invars, params["dimension_numbers"][0], strict=True)
            args = [self._masked(value, var, axes, 0) for value, var, axes in operands]
        elif name in ("dynamic_slice", "gather"):
            args = self._within_sample(eqn, args)
        elif name == "slice" and time_axes(params["start_indices"]):
            return [self._slice_from_end(args[0], params)]
        elif name in ELEMENTWISE - _NEVER_SINGULAR and params.get("y", -1) < 0:  # y: a power
            args = list(map(self._harmless, args, eqn.invars))
        elif not _keeps_true_rows_in_front(name, params, shapes):
            raise _Unsupported(name)
        sized = {key: self._at(value, self.padded) for key, value in params.items()}
        return bind(eqn.primitive, args, sized)

    def _scan(self, eqn: Any, args: list[Any]) -> list[Any]:
        params = eqn.params
        n_consts, n_carry = scan_counts(params)
        consts, first, xs = np.split(np.arange(len(args)), [n_consts, n_consts + n_carry])
        steps = self._at(params["length"], self.length)

        def step(carry: list[Any], row: Any) -> Any:
            out = self.run(params["jaxpr"], [*(args[i] for i in consts), *carry, *row[1]])
            pairs = zip(out[:n_carry], carry, strict=True)
            return [jnp.where(row[0] < steps, new, old) for new, old in pairs], out[n_carry:]

        inputs = [self._masked(args[i], eqn.invars[i], [0], None) for i in xs]
        rows = jnp.arange(self._at(params["length"], self.padded)), inputs
        carry, stacked = lax.scan(step, [args[i] for i in first], rows, reverse=params["reverse"])
        return [*carry, *stacked]


def _total(value: Array, axes: Sequence[int]) -> Array:
    """A sum as a product with ones, which XLA vectorises."""
    ones = jnp.ones([value.shape[axis] for axis in axes], value.dtype)
    return lax.dot_general(value, ones, ((axes, range(len(axes))), ((), ())), lax.Precision.HIGHEST)


def _keeps_true_rows_in_front(name: str, params: dict[str, Any], shapes: list[Any]) -> bool:
    if name == "reshape":
        before, after = ([str(size) for size in shape if str(size) != "1"] for shape in shapes[:2])
        return before == after and params["dimensions"] is None
    if name == "concatenate":
        return not any(params["dimension"] in time_axes(shape) for shape in shapes[:-2])
    if name in ("cumsum", "cumprod", "cummax", "cummin"):
        return not params["reverse"]
    return name in _KEEP_ROWS_APART


def depends_on_length(traced: Traced) -> bool:
    return any(
        eqn.primitive.name == "dim_as_value"
        or any(time_axes(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        for eqn in equations(traced)
    )
