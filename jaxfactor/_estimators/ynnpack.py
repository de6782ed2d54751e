"""Keeping XLA's faulty YNNPACK fusions out of programs that a caller compiles.

`_core.compiling.jit` turns them off by an option, but JAX takes options only at the top level, so a
caller's own `jit`, `vmap` or `grad` brings them back. With the faulty versions of jaxlib, JAX's
compiler is therefore wrapped at first use. It adds the option to any program that calls a marked
function, and passes every other program on as it is.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jaxlib.version

from jaxfactor._core.compiling import _SAFE, _is_known

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_MARK = "jaxfactor_without_ynnpack"


def without_ynnpack(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Mark a function that is about to be jitted. The mark is in its name."""

    @functools.wraps(function)
    def marked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if (0, 10, 2) <= jaxlib.version.__version_info__ < (0, 12):
            _wrap_compiler()
        return function(*args, **kwargs)

    marked.__name__ = marked.__qualname__ = _MARK + function.__name__
    return marked


@functools.cache
def _wrap_compiler() -> None:
    from jax._src import compiler

    original = compiler.compile_or_get_cached

    def compile_(
        backend: Any, module: Any, devices: Any, options: Any, *rest: Any, **named: Any
    ) -> Any:
        names = (op.attributes["sym_name"] for op in [module.operation, *module.body.operations])
        if backend.platform == "cpu" and any(_MARK in str(name) for name in names):
            safe = {key: value for key, value in _SAFE.items() if _is_known(key, value)}
            options.env_option_overrides = [*(safe | dict(options.env_option_overrides)).items()]
        return original(backend, module, devices, options, *rest, **named)

    compiler.compile_or_get_cached = compile_  # type: ignore[assignment]
