"""Primitives that only move elements, applied to arrays of node numbers."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend import core

from jaxfactor._compiler.graph import FLAG, CannotUnroll, Graph
from jaxfactor._compiler.jaxprs import Params, bind


def _broadcast_in_dim(params: Params, ids: np.ndarray) -> np.ndarray:
    shape = [1] * len(params["shape"])
    for axis, size in zip(params["broadcast_dimensions"], ids.shape, strict=True):
        shape[axis] = size
    return np.broadcast_to(ids.reshape(shape), params["shape"])


def _slice(params: Params, ids: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * ids.ndim
    return ids[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_MOVES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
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


_MOST_POSITIONS = 16
MOVING = _MOVES.keys() | _INDEXED.keys()


def moved(graph: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
    name = eqn.primitive.name
    found = _MOVES[name](eqn.params, *args) if name in _MOVES else _indexed(graph, eqn, args)
    return [np.asarray(ids) for ids in (found if isinstance(found, list) else [found])]


def _chosen(
    graph: Graph, eqn: core.JaxprEqn, args: list[np.ndarray], place: int, node: int
) -> np.ndarray:
    """By trying each position that an index may take. Any beyond an end acts as the last tried."""
    name = eqn.primitive.name
    params = eqn.params
    dtype = graph.nodes[node].dtype
    entry = np.argwhere(np.atleast_1d(args[place]) == node)[0, -1]
    if name == "scatter":  # which may drop what is out of bounds
        axis = params["dimension_numbers"].scatter_dims_to_operand_dims[entry]
        positions = range(-1, args[0].shape[axis] + 1)
    else:
        gathers = name == "gather"
        axis = params["dimension_numbers"].start_index_map[entry] if gathers else None
        axis = place - _INDEXED[name].start if axis is None else axis
        sizes = args[1].shape if name == "dynamic_update_slice" else params["slice_sizes"]
        positions = range(args[0].shape[axis] - sizes[axis] + 1)
    if len(positions) > _MOST_POSITIONS:
        raise CannotUnroll(f"{name} at any of {len(positions):,} positions")

    def at(position: int) -> np.ndarray:
        own = np.where(args[place] == node, graph.constant(position, dtype), args[place])
        return _indexed(graph, eqn, [*args[:place], own, *args[place + 1 :]])

    def unless(test: str, position: int, ids: np.ndarray) -> np.ndarray:
        mask = graph.apply(test, (node, graph.constant(position, dtype)), FLAG)
        return np.vectorize(graph.select, [int])(mask, at(position), ids)

    found = at(positions[0])
    for position in positions[1:]:
        found = unless("ge", position, found)
    return found


def _gathered(
    graph: Graph, eqn: core.JaxprEqn, operand: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    """Each index has results of its own, so only it need vary while they are chosen."""
    numbers = eqn.params["dimension_numbers"]
    varying = ~np.isin(indices, list(graph.values))
    zero = graph.constant(0, graph.nodes[indices.flat[0]].dtype)
    found = _indexed(graph, eqn, [operand, np.where(varying, zero, indices)])
    rows = indices.reshape(-1, indices.shape[-1])
    for row in np.unique(rows[varying.reshape(rows.shape).any(axis=1)], axis=0):
        own = (indices == row).all(axis=-1)
        node = next(int(i) for i in row if i not in graph.values)
        only = np.where(varying & ~own[..., None], zero, indices)
        found = np.where(
            np.expand_dims(own, numbers.offset_dims),
            _chosen(graph, eqn, [operand, only], 1, node),
            found,
        )
    return found


def _indexed(graph: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
    name = eqn.primitive.name
    params = dict(eqn.params)
    if params.get("update_jaxpr") is not None and name == "scatter":
        raise CannotUnroll("a scatter that applies a function")
    args = [ids.astype(np.int32) for ids in args]
    limit = 2**30
    for i in range(len(args))[_INDEXED[name]]:
        if varying := set(args[i].ravel().tolist()) - graph.values.keys():
            fills = params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP
            many = len(varying) > 1 if name == "scatter" else args[i].size > _MOST_POSITIONS**2
            if many or (fills and name == "gather"):
                raise CannotUnroll(f"{name} at a position that is not constant")
            if name == "gather":
                return _gathered(graph, eqn, *args)
            return _chosen(graph, eqn, args, i, varying.pop())
    for i in range(len(args))[_INDEXED[name]]:
        values = [min(max(graph.values[node], -limit), limit) for node in args[i].ravel()]
        args[i] = np.array(values, dtype=np.int32).reshape(args[i].shape)
    if name == "pad" and all(min(c) >= 0 == c[2] for c in params["padding_config"]):
        widths = [config[:2] for config in params["padding_config"]]
        return np.pad(args[0], widths, constant_values=args[1]) if widths else args[0]
    if name == "gather":
        params["fill_value"] = -1
    with jax.ensure_compile_time_eval():
        found = np.asarray(bind(eqn.primitive, args, params)[0])
    if (found < 0).any():
        raise CannotUnroll("an index out of bounds")
    return found
