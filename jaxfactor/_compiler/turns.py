"""How many dates one turn takes, in a loop that is left to XLA.

A GPU launches at least two kernels a turn, however little they do, and XLA fuses the dates of a
turn. A CPU gains nothing from that, and would only compile for longer.
"""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Traced, equations

_MOST_DATES = 8
_MOST_OPERATIONS = 4000  # in a turn. The time to compile grows with them.


def default_platform() -> str:
    """The platform of JAX's default device. JAX traces a function again if this changes."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return chosen or jax.default_backend()
    return str(chosen.platform)


def dates_a_turn(date: Traced | int) -> int:
    """How far to unroll a loop, given the trace of one date or its number of operations.

    This goes by the default device, since a wrong guess costs only time. Choosing when the program
    is lowered would have every loop differentiated and batched once for each platform.
    """
    if default_platform() == "cpu":
        return 1
    if isinstance(date, int):
        operations = date
    else:
        names = [equation.primitive.name for equation in equations(date)]
        if "scan" in names or "while" in names:  # nothing is fused across an inner loop
            return 1
        operations = len(names)
    dates = _MOST_DATES
    while dates > 1 and dates * operations > _MOST_OPERATIONS:
        dates //= 2
    return dates


def loop_in_turns(
    count: jax.Array | int,
    date: Callable[[jax.Array, PyTree], PyTree],
    first: PyTree,
    size: Traced | int,
) -> PyTree:
    """`lax.fori_loop` from zero. `size` is as in `dates_a_turn`."""
    unroll = dates_a_turn(size) if isinstance(count, int) else None
    return lax.fori_loop(0, count, date, first, unroll=unroll)
