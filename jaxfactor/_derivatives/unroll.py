"""Rewriting a traced function of small arrays as a `Graph` of scalars.

An array becomes a NumPy array of node numbers. Primitives that only move elements then act on the
numbers themselves, and the others add nodes.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np

from jaxfactor._derivatives.graph import Graph, TooLarge
from jaxfactor._derivatives.jaxprs import ELEMENTWISE, bind, inner_jaxpr, interpret

_MOST_PRODUCTS = 200_000  # in one matrix product; more would take long only to be found too large
_REDUCTIONS = {
    "reduce_sum": ("add", 0),
    "reduce_prod": ("mul", 1),
    "reduce_max": ("max", -np.inf),
    "reduce_min": ("min", np.inf),
    "reduce_and": ("and", True),
    "reduce_or": ("or", False),
}


class CannotUnroll(Exception):
    """The function uses an operation with no scalar form, such as a LAPACK call."""


def _broadcast_in_dim(params: Any, ids: np.ndarray) -> np.ndarray:
    shape = [1] * len(params["shape"])
    for axis, size in zip(params["broadcast_dimensions"], ids.shape, strict=True):
        shape[axis] = size
    return np.broadcast_to(ids.reshape(shape), params["shape"])


def _slice(params: Any, ids: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * ids.ndim
    return ids[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda p, *ids: np.concatenate(ids, p["dimension"]),
    "copy": lambda p, ids: ids,
    "reshape": lambda p, ids: ids.transpose(p["dimensions"] or range(ids.ndim)).reshape(
        p["new_sizes"]
    ),
    "rev": lambda p, ids: np.flip(ids, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, ids: np.split(ids, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, ids: ids.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *ids: np.stack(ids, p["axis"]),
    "stop_gradient": lambda p, ids: ids,
    "transpose": lambda p, ids: ids.transpose(p["permutation"]),
    "unstack": lambda p, ids: list(np.moveaxis(ids, p["axis"], 0)),
}
# Moves that JAX carries out for us, with the positions of their index arguments.
_INDEXED = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "pad": slice(0, 0),
    "scatter": slice(1, 2),
    "tile": slice(0, 0),
}


def unroll(graph: Graph, traced: Any, args: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Add a closed jaxpr to the graph, and return its outputs' nodes."""
    return _Unroller(graph).run(traced, args)


def _each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    arrays = np.broadcast_arrays(*arrays)
    flat = zip(*(array.ravel().tolist() for array in arrays), strict=True)
    known: dict[Any, int] = {}
    ids = [known[a] if a in known else known.setdefault(a, function(*a)) for a in flat]
    return np.array(ids, dtype=int).reshape(arrays[0].shape)


class _Unroller:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def run(self, traced: Any, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        return interpret(traced, args, self._apply, self._constant)

    def _constant(self, value: Any, aval: Any) -> np.ndarray:
        if isinstance(value, jax.core.Tracer) or not isinstance(aval.dtype, np.dtype):
            raise CannotUnroll("a constant that is not a plain array")
        if aval.size > _MOST_PRODUCTS:
            raise TooLarge
        return _each(lambda item: self.graph.constant(item, aval.dtype), np.asarray(value))

    def _elementwise(self, op: str, dtype: Any, *args: Any, params: Any = None) -> np.ndarray:
        return _each(lambda *ids: self.graph.apply(op, ids, dtype, params), *args)

    def _apply(self, eqn: Any, args: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, params = eqn.primitive.name, eqn.params
        if (inner := inner_jaxpr(eqn)) is not None:
            return self.run(inner, args)
        if not eqn.outvars:
            raise CannotUnroll(name)
        out = eqn.outvars[0].aval
        if name in ELEMENTWISE:
            return [self._elementwise(name, out.dtype, *args, params=params)]
        if name in _MOVES or name in _INDEXED:
            moved = _MOVES[name](params, *args) if name in _MOVES else self._indexed(eqn, args)
            return [np.asarray(ids) for ids in (moved if isinstance(moved, list) else [moved])]
        if name == "iota":
            return [self._constant(np.indices(out.shape)[params["dimension"]], out)]
        if name in _REDUCTIONS:
            return [self._reduce(*_REDUCTIONS[name], args[0], params["axes"], out)]
        if name == "dot_general":
            return [self._dot(eqn, *args)]
        raise CannotUnroll(name)

    def _indexed(self, eqn: Any, args: list[Any]) -> Any:
        name, params = eqn.primitive.name, dict(eqn.params)
        args = [ids.astype(np.int32) for ids in args]
        for i in range(len(args))[_INDEXED[name]]:
            values = [self.graph.value(node) for node in args[i].ravel()]
            if any(value is None for value in values):
                raise CannotUnroll(f"{name} at a position that is not constant")
            args[i] = np.array(values, dtype=np.int32).reshape(args[i].shape)
        if name == "pad" and all(min(c) >= 0 == c[2] for c in params["padding_config"]):
            widths = [config[:2] for config in params["padding_config"]]
            return np.pad(args[0], widths, constant_values=args[1]) if widths else args[0]
        if name == "gather":
            params["fill_value"] = -1
        with jax.ensure_compile_time_eval():
            moved = np.asarray(bind(eqn.primitive, args, params)[0])
        if (moved < 0).any():
            raise CannotUnroll("an index out of bounds")
        return moved

    def _reduce(self, op: str, identity: Any, ids: np.ndarray, axes: Any, out: Any) -> np.ndarray:
        count = math.prod(ids.shape[axis] for axis in axes)
        if count == 0:
            return self._constant(np.full(out.shape, identity), out)
        rows = np.moveaxis(ids, axes, range(len(axes))).reshape(count, *out.shape)
        return np.asarray(reduce(lambda a, b: self._elementwise(op, out.dtype, a, b), rows))

    def _dot(self, eqn: Any, *operands: np.ndarray) -> np.ndarray:
        out = eqn.outvars[0].aval
        arranged = []
        for ids, summed, batch in zip(operands, *eqn.params["dimension_numbers"], strict=True):
            free = [axis for axis in range(ids.ndim) if axis not in (*summed, *batch)]
            sizes = [math.prod(ids.shape[a] for a in axes) for axes in (summed, batch, free)]
            ids = self._elementwise("convert_element_type", out.dtype, ids)
            arranged.append(ids.transpose([*summed, *batch, *free]).reshape(sizes))
        left, right = arranged
        if len(left) * out.size > _MOST_PRODUCTS:
            raise TooLarge
        products = self._elementwise("mul", out.dtype, left[..., None], right[..., None, :])
        return self._reduce("add", 0, products.reshape(len(left), *out.shape), [0], out)
