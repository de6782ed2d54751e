"""Compiling for functions that run only a few times, where the compiler is most of the cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    known = {}
    for name, value in _QUICK.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def quick_jit(function: Callable[..., Any], n_static: int = 0) -> Callable[..., Any]:
    """`jax.jit` with little optimisation. The first `n_static` arguments are static."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=range(n_static), compiler_options=_options())

    return lambda *args: compiled()(*args)
