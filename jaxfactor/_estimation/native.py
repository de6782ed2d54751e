"""A likelihood's sweep and constraints as machine code, wherever they unroll."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel, Nodes, inline, over_dates
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._compiler.machine import LOCK
from jaxfactor._core.compiling import jit, jitted
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._derivatives.presample import Summed
from jaxfactor._derivatives.sweeps import Sweep, Totals, left_to_xla
from jaxfactor._estimation.samples import Padded, block_width, in_blocks

_MOST_NODES = 60_000
_WIDTH, _FEW = 64, 16  # of the blocks that are left to XLA
_LENGTH = jax.ShapeDtypeStruct((), np.int32)
_DISTRUSTED: set[int] = set()  # the hashes of models whose kernels differed from plain JAX


def distrust(likelihood: Likelihood) -> None:
    _DISTRUSTED.add(hash(likelihood.model))


def is_trusted(likelihood: Likelihood) -> bool:
    return not _DISTRUSTED or hash(likelihood.model) not in _DISTRUSTED


@functools.lru_cache(maxsize=256)
def walls(likelihood: Likelihood) -> Kernel | None:
    """The constraints' values and gradients at each row, or None if they do not unroll."""
    if 3 * (p := likelihood.layout.size) ** 2 > _MOST_NODES:
        return None
    function = functools.partial(inline, likelihood.walls, declared=lambda result: result[0])
    try:
        return Kernel(function, (jax.ShapeDtypeStruct((p,), float),), most_nodes=_MOST_NODES)
    except CannotUnroll as error:
        left_to_xla("the constraints' evaluation", error)
        return None


@jitted(1)
def _begun(sweep: Sweep, *arrays: PyTree) -> PyTree:
    return jax.vmap(sweep.begin)(*arrays)


def _first_carry(sweep: Sweep, theta: Nodes, length: Nodes, data: PyTree[Nodes]) -> PyTree[Nodes]:
    flat, _, row = sweep.examples()
    if sweep.likelihood.model.presample is None:
        begin = functools.partial(sweep.begin, length=None)
        return inline(begin, theta, *data, declared=lambda result: result[0].state)

    def from_sums(flat: jax.Array, rows: PyTree, sums: PyTree, length: jax.Array) -> PyTree:
        return sweep.begin(flat, *rows, None, summed.given(sums, length))

    summed = Summed(sweep.likelihood, row)
    sums = over_dates(LaneLoop(summed.step, flat, (), row, _MOST_NODES), theta, (), data, length)
    return inline(from_sums, theta, data, sums, length, declared=lambda result: result[0].state)


def _built(sweep: Sweep, loop: LaneLoop) -> Callable[..., Totals]:
    flat, carry, row = sweep.examples()

    def summed(theta: Nodes, carry: PyTree, length: Nodes, data: PyTree) -> PyTree[Nodes]:
        return over_dates(loop, theta, carry, data, length)

    def from_carry(theta: Nodes, carry: PyTree, length: Nodes, data: PyTree) -> PyTree[Nodes]:
        return inline(sweep.complete, theta, carry[1], summed(theta, carry, length, data), length)

    def whole(theta: Nodes, length: Nodes, data: PyTree) -> PyTree[Nodes]:
        return from_carry(theta, _first_carry(sweep, theta, length, data), length, data)

    try:
        kernel = Kernel(whole, (flat, _LENGTH), row, most_nodes=_MOST_NODES)
    except CannotUnroll as error:
        cause = error
    else:
        return lambda theta, data, rows, alone: kernel(
            theta, data.lengths[rows], data=data[:2], rows=rows
        )
    add = Kernel(summed, (flat, carry, _LENGTH), row, most_nodes=_MOST_NODES)
    left_to_xla("the work before and after the loop over dates", cause)
    completed = jit(jax.vmap(sweep.complete))

    def staged(theta: np.ndarray, data: Padded, rows: np.ndarray, alone: bool) -> Totals:
        width, lengths = 1 if alone else block_width(_WIDTH, data.sample_bytes), data.lengths[rows]
        first = in_blocks(functools.partial(_begun, sweep), width, theta, data, rows)
        sums = add(theta, first, lengths, data=data[:2], rows=rows)
        return in_blocks(completed, width, theta, (first[1], sums, lengths))

    return staged


@functools.lru_cache(maxsize=256)
def _cached(sweep: Sweep) -> Callable[..., Totals] | None:
    if not sweep.native or sweep.lanes is None:
        return None
    try:
        return _built(sweep, sweep.lanes)
    except CannotUnroll as error:
        left_to_xla("the loop over dates", error)
        return None


def native_sweep(sweep: Sweep) -> Callable[..., Totals] | None:
    with LOCK:  # so that two threads do not compile the same kernel
        return _cached(sweep)
