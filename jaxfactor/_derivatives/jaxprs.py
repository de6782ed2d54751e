"""Walking a traced function, for the transformations that JAX does not supply."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend import core

ELEMENTWISE = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "cbrt", "ceil", "clamp", "convert_element_type", "cos", "cosh", "digamma", "div", "eq", "erf",
    "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite",
    "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not",
    "or", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square",
    "sub", "tan", "tanh", "xor",
})  # fmt: skip
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def inner_jaxpr(eqn: Any) -> Any:
    """The body of a plain call, or None for any other equation."""
    key = _CALLS.get(eqn.primitive.name)
    return None if key is None else eqn.params[key]


def bind(primitive: Any, args: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """Apply a primitive as an equation records it."""
    out = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(out) if primitive.multiple_results else [out]


def interpret(
    traced: Any,
    args: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, aval: value,
) -> list[Any]:
    """Run a closed jaxpr with `apply(equation, arguments)` in place of each primitive."""
    jaxpr = traced.jaxpr
    values = {v: constant(c, v.aval) for v, c in zip(jaxpr.constvars, traced.consts, strict=True)}
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(var: Any) -> Any:
        return constant(var.val, var.aval) if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        results = apply(eqn, [read(var) for var in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]
