"""A likelihood's sweep and constraints as machine code, wherever they unroll."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfactor._core.compiling import jit, jitted
from jaxfactor._derivatives.graph import TooLarge
from jaxfactor._derivatives.kernels import LoopKernel, RowKernel
from jaxfactor._derivatives.lanes import LaneLoop
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._derivatives.presample import Summed
from jaxfactor._derivatives.sweeps import Sweep, Totals
from jaxfactor._derivatives.unroll import CannotUnroll
from jaxfactor._estimation.samples import Padded, block_width, in_blocks

_MOST_ROW_NODES = 20_000
_WIDTH, _FEW = 64, 16  # of the blocks that are left to XLA
_NUMBER = jax.ShapeDtypeStruct((), np.float64)
_BUILDING = threading.RLock()  # so that two threads do not compile the same kernel


def _by_rows(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function` of each row of NumPy arrays."""
    try:
        return RowKernel(function, examples, _MOST_ROW_NODES)
    except (CannotUnroll, TooLarge):
        structure: Any = jax.tree.structure(examples)
        compiled = jit(jax.vmap(lambda *leaves: function(*structure.unflatten(leaves))))

    def run(*arguments: Any) -> Any:
        first, *others = jax.tree.leaves(arguments)
        return in_blocks(compiled, _FEW if len(first) > 1 else 1, first, others)

    return run


@functools.lru_cache(maxsize=256)
def walls(likelihood: Likelihood) -> Callable[..., Any] | None:
    """The constraints' values and gradients at each row, or None if they do not unroll."""
    if (p := likelihood.layout.size) ** 2 > _MOST_ROW_NODES:
        return None
    try:
        return RowKernel(likelihood.walls, [jax.ShapeDtypeStruct((p,), float)], _MOST_ROW_NODES)
    except (CannotUnroll, TooLarge):
        return None


@jitted(1)
def _begun(sweep: Sweep, *arrays: Any) -> Any:
    return jax.vmap(sweep.begin)(*arrays)


def _sums_of(loop: LaneLoop) -> Any:
    return loop.structure.unflatten([jax.ShapeDtypeStruct(a.shape, float) for a in loop.terms])


def _first_rows(data: Padded, rows: np.ndarray) -> tuple[Any, Any]:
    return data.y[rows, :1], None if data.x is None else data.x[rows, :1]


def _beginning(sweep: Sweep) -> Callable[..., Any]:
    """What gives the first carries. Only a `presample` that is more than sums goes through XLA."""
    flat, _, row = sweep.examples()
    first = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), float), row)
    if sweep.likelihood.model.presample is None:
        begin = _by_rows(functools.partial(sweep.begin, length=None), flat, *first)
        return lambda theta, data, rows, alone: begin(theta, *_first_rows(data, rows))

    def by_xla(theta: np.ndarray, data: Padded, rows: np.ndarray, alone: bool) -> Any:
        width = 1 if alone else block_width(_WIDTH, data.sample_bytes)
        return in_blocks(functools.partial(_begun, sweep), width, theta, data, rows)

    def from_sums(flat: Any, y: Any, x: Any, sums: Any, length: Any) -> Any:
        return sweep.begin(flat, y, x, None, summed.given(sums, length))

    try:
        summed = Summed(sweep.likelihood, row)
        loop = LaneLoop(summed.step, flat, (), row, _MOST_ROW_NODES)
        add, examples = LoopKernel(loop), (flat, *first, _sums_of(loop), _NUMBER)
        finish = RowKernel(from_sums, examples, _MOST_ROW_NODES)
    except (CannotUnroll, TooLarge):
        return by_xla

    def by_sums(theta: np.ndarray, data: Padded, rows: np.ndarray, alone: bool) -> Any:
        sums = add(theta, (), data[:2], data.lengths, rows)
        return finish(theta, *_first_rows(data, rows), sums, data.lengths[rows])

    return by_sums


class NativeSweep:
    def __init__(self, sweep: Sweep, loop: LaneLoop) -> None:
        self._loop, self._begin = LoopKernel(loop), _beginning(sweep)
        flat, carry, _ = sweep.examples()
        self._complete = _by_rows(sweep.complete, flat, carry[1], _sums_of(loop), _NUMBER)

    def __call__(self, theta: np.ndarray, data: Padded, rows: np.ndarray, alone: bool) -> Totals:
        carry = self._begin(theta, data, rows, alone)
        sums = self._loop(theta, carry, data[:2], data.lengths, rows)
        return self._complete(theta, carry[1], sums, data.lengths[rows].astype(float))


@functools.lru_cache(maxsize=256)
def _built(sweep: Sweep) -> NativeSweep | None:
    if not sweep.native or sweep.lanes is None:
        return None
    try:
        return NativeSweep(sweep, sweep.lanes)
    except CannotUnroll:
        return None


def native_sweep(sweep: Sweep) -> NativeSweep | None:
    with _BUILDING:
        return _built(sweep)
