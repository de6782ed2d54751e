"""The layout of a small recursion: its step unrolled into scalars, each a vector across samples."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfactor._compiler.escaping import outside_any_trace
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood.likelihood import Totals
from jaxfactor._likelihood.native import left_to_xla
from jaxfactor._likelihood.sweeps import Sweep

_NODES_AN_OPERATION = 3  # the graph also holds nodes that no output needs
_WHAT = "the loop over dates"


@functools.lru_cache(maxsize=256)
def unrolled(sweep: Sweep, most_parameters: int, most_operations: int) -> LaneLoop | None:
    """The loop over dates, or None with a note in the log."""
    if sweep.likelihood.layout.size > most_parameters:
        left_to_xla(_WHAT, f"more than {most_parameters} parameters")
        return None
    try:
        with outside_any_trace(), jax.enable_x64(sweep.dtype == "float64"):
            examples = sweep.abstract_theta, sweep.abstract_carried, sweep.abstract_sample().rows
            loop = LaneLoop(sweep.step, *examples, _NODES_AN_OPERATION * most_operations)
    except CannotUnroll as error:
        left_to_xla(_WHAT, error)
        return None
    if loop.operations > most_operations:
        left_to_xla(_WHAT, f"more than {most_operations:,} operations a date")
        return None
    return loop


def totals(
    sweep: Sweep, loop: LaneLoop, flat: Array, samples: Sample, n_steps: Array | int
) -> Totals:
    """In XLA, with the samples first. `sweep_kernels.py` makes machine code of the same loop."""
    carried = jax.vmap(sweep.begin)(flat, samples)
    in_lanes = functools.partial(jax.tree.map, lambda a: jnp.moveaxis(a, 0, -1))
    sums = loop(in_lanes(flat), in_lanes(carried), in_lanes(samples.rows), samples.n_dates, n_steps)
    sums = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), sums)
    _, first = carried
    return jax.vmap(sweep.complete)(flat, first, sums, samples.n_dates)
