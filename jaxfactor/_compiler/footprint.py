"""How much memory a traced function needs, without compiling it."""

import math

from jax.extend import core

from jaxfactor._compiler.jaxprs import Traced, opened, shape_of

_KEY_BYTES = 16  # the largest of JAX's random keys, whose types have no size of their own


def _bytes(var: core.Var) -> int:
    dtype = getattr(var.aval, "dtype", None)
    if dtype is None:  # a token
        return 0
    return math.prod(shape_of(var)) * getattr(dtype, "itemsize", _KEY_BYTES)


def peak_bytes(traced: Traced) -> int:
    """The most that its values fill at one time, besides its arguments and constants.

    It takes the operations in the order written, and each result as stored. XLA stores less where
    it fuses operations, and more where it reorders them.
    """
    jaxpr, _ = opened(traced)
    # Going backwards, a value is alive from its last use until the equation that makes it.
    inputs = {*jaxpr.invars, *jaxpr.constvars}
    alive = {var for var in jaxpr.outvars if isinstance(var, core.Var)} - inputs
    held = sum(map(_bytes, alive))
    peak = held
    for equation in reversed(jaxpr.eqns):
        arguments = {var for var in equation.invars if isinstance(var, core.Var)} - inputs
        results = set(equation.outvars)
        held += sum(map(_bytes, (arguments | results) - alive))
        inside = max(map(peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + inside)
        held -= sum(map(_bytes, results))
        alive |= arguments
        alive -= results
    return peak
