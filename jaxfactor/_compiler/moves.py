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


def _reshape(params: Params, ids: np.ndarray) -> np.ndarray:
    order = params["dimensions"] or range(ids.ndim)
    return ids.transpose(order).reshape(params["new_sizes"])


_MOVES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda p, *ids: np.concatenate(ids, p["dimension"]),
    "copy": lambda p, ids: ids,
    "reshape": _reshape,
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
    """The nodes of the results of an equation whose primitive is in `MOVING`."""
    name = eqn.primitive.name
    results = _MOVES[name](eqn.params, *args) if name in _MOVES else _indexed(graph, eqn, args)
    return [np.asarray(ids) for ids in (results if isinstance(results, list) else [results])]


def _at_varying_index(
    graph: Graph, eqn: core.JaxprEqn, args: list[np.ndarray], index_arg: int, node: int
) -> np.ndarray:
    """A move whose index `node`, in the argument at `index_arg`, is not a constant.

    It makes the move at each position that the index may take, and selects among the results. An
    index beyond either end acts as the position at that end.
    """
    name = eqn.primitive.name
    params = eqn.params
    dtype = graph.nodes[node].dtype
    entry = np.argwhere(np.atleast_1d(args[index_arg]) == node)[0, -1]
    if name == "scatter":  # which may drop what is out of bounds
        axis = params["dimension_numbers"].scatter_dims_to_operand_dims[entry]
        positions = range(-1, args[0].shape[axis] + 1)
    else:
        if name == "gather":
            axis = params["dimension_numbers"].start_index_map[entry]
        else:
            axis = index_arg - _INDEXED[name].start
        sizes = args[1].shape if name == "dynamic_update_slice" else params["slice_sizes"]
        positions = range(args[0].shape[axis] - sizes[axis] + 1)
    if len(positions) > _MOST_POSITIONS:
        raise CannotUnroll(f"{name} at any of {len(positions):,} positions")

    def at(position: int) -> np.ndarray:
        indices = np.where(
            args[index_arg] == node, graph.constant(position, dtype), args[index_arg]
        )
        return _indexed(graph, eqn, [*args[:index_arg], indices, *args[index_arg + 1 :]])

    result = at(positions[0])
    for position in positions[1:]:
        reached = graph.apply("ge", (node, graph.constant(position, dtype)), FLAG)
        result = np.vectorize(graph.select, [int])(reached, at(position), result)
    return result


def _gather_at_varying_indices(
    graph: Graph, eqn: core.JaxprEqn, operand: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    """Each row of indices has its own results, so only one row need vary at a time."""
    numbers = eqn.params["dimension_numbers"]
    varying = ~np.isin(indices, list(graph.values))
    zero = graph.constant(0, graph.nodes[indices.flat[0]].dtype)
    result = _indexed(graph, eqn, [operand, np.where(varying, zero, indices)])
    rows = indices.reshape(-1, indices.shape[-1])
    for row in np.unique(rows[varying.reshape(rows.shape).any(axis=1)], axis=0):
        is_this_row = (indices == row).all(axis=-1)
        node = next(int(i) for i in row if i not in graph.values)
        only_this_row = np.where(varying & ~is_this_row[..., None], zero, indices)
        chosen = _at_varying_index(graph, eqn, [operand, only_this_row], 1, node)
        result = np.where(np.expand_dims(is_this_row, numbers.offset_dims), chosen, result)
    return result


def _indexed(graph: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
    """A move that takes indices. Once they are constants, JAX applies it to the node numbers."""
    name = eqn.primitive.name
    params = dict(eqn.params)
    if params.get("update_jaxpr") is not None and name == "scatter":
        raise CannotUnroll("a scatter that applies a function")
    args = [ids.astype(np.int32) for ids in args]
    index_args = range(len(args))[_INDEXED[name]]
    for i in index_args:
        varying = set(args[i].ravel().tolist()) - graph.values.keys()
        if not varying:
            continue
        fills = params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP
        too_many = len(varying) > 1 if name == "scatter" else args[i].size > _MOST_POSITIONS**2
        if too_many or (fills and name == "gather"):
            raise CannotUnroll(f"{name} at a position that is not constant")
        if name == "gather":
            return _gather_at_varying_indices(graph, eqn, *args)
        return _at_varying_index(graph, eqn, args, i, varying.pop())
    limit = 2**30  # beyond any array, and within 32 bits
    for i in index_args:
        values = [min(max(graph.values[node], -limit), limit) for node in args[i].ravel()]
        args[i] = np.array(values, dtype=np.int32).reshape(args[i].shape)
    if name == "pad":
        config = params["padding_config"]
        if all(before >= 0 and after >= 0 and between == 0 for before, after, between in config):
            widths = [(before, after) for before, after, _ in config]
            return np.pad(args[0], widths, constant_values=args[1]) if widths else args[0]
    if name == "gather":
        params["fill_value"] = -1  # which is no node's number
    with jax.ensure_compile_time_eval():
        result = np.asarray(bind(eqn.primitive, args, params)[0])
    if (result < 0).any():
        raise CannotUnroll("an index out of bounds")
    return result
