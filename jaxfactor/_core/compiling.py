"""The library's `jit`, which keeps XLA away from what gives wrong numbers.

XLA's YNNPACK fusions have miscomputed reductions on a CPU without any sign of it, in versions that
we exclude but that a checkout may still meet.

It also traces matrix products in `full_precision`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxfactor._linalg.precision import full_precision

Result = TypeVar("Result")

_SAFE = {"xla_cpu_experimental_ynn_fusion_type": ""}
# For functions that run only a few times, where the compiler is most of the cost.
QUICK: dict[str, int] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
with jax.core.eval_context():
    _AT_TOP = get_opaque_trace_state()


@functools.cache
def _is_known(name: str, value: str | int) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit(
    function: Callable[..., Result], n_static: int = 0, **options: int
) -> Callable[..., Result]:
    """The first `n_static` arguments are static. Options that XLA does not know are left out.

    JAX takes options at the top level only. Under a transformation, the caller's own apply.
    """
    nested = jax.jit(function, static_argnums=range(n_static))

    @functools.cache
    def outermost() -> Callable[..., Result]:
        known = {k: v for k, v in (_SAFE | options).items() if _is_known(k, v)}
        return jax.jit(function, static_argnums=range(n_static), compiler_options=known)

    def call(*args: object) -> Result:
        return (outermost() if get_opaque_trace_state() == _AT_TOP else nested)(*args)

    return full_precision(call)


def jitted(
    n_static: int, **options: int
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jit` as a decorator."""
    return lambda function: jit(function, n_static, **options)
