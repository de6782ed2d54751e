"""Walking a traced function, for the transformations that JAX does not supply."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import export
from jax.extend import core

Traced: TypeAlias = core.ClosedJaxpr | core.Jaxpr
Params: TypeAlias = Mapping[str, Any]
Value = TypeVar("Value")

ELEMENTWISE = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "bitcast_convert_type", "cbrt", "ceil", "clamp", "convert_element_type", "cos", "cosh",
    "digamma", "div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "fma",
    "fmuladd", "ge", "gt", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "log2",
    "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "one_minus_square", "or",
    "polygamma", "polynomial", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin", "sinh",
    "sqrt", "square", "sub", "tan", "tanh", "xor",
})  # fmt: skip
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# With `jax_custom_jvp3` or `jax_custom_vjp3` set, one primitive stands for all these calls.
_WRAPPED_CALLS = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call"}


def name_of(eqn: core.JaxprEqn) -> str:
    """The primitive's name, or for a wrapped call the name that it has by default."""
    return _WRAPPED_CALLS.get(type(eqn.params.get("_prim")).__name__, eqn.primitive.name)


def opened(traced: Traced) -> tuple[core.Jaxpr, Sequence[jax.typing.ArrayLike]]:
    """The equations and the constants. JAX 0.10 keeps them in two objects, and 0.12 in one."""
    jaxpr = traced if isinstance(traced, core.Jaxpr) else traced.jaxpr
    return jaxpr, getattr(traced, "consts", ())


def inner_jaxpr(eqn: core.JaxprEqn) -> Traced | None:
    """The body of a plain call, or None for any other equation."""
    if name_of(eqn) != eqn.primitive.name:
        return eqn.params["_prim"].traced.jaxpr
    key = _CALLS.get(eqn.primitive.name)
    return None if key is None else eqn.params[key]


def equations(traced: Traced) -> Iterator[core.JaxprEqn]:
    """Every equation, with those inside calls, branches and loops."""
    jaxpr, _ = opened(traced)
    for eqn in jaxpr.eqns:
        yield eqn
        body = inner_jaxpr(eqn)
        bodies = core.jaxprs_in_params(eqn.params) if body is None else [body]
        for inner in bodies:
            yield from equations(inner)


def is_dated(variables: Sequence[core.Var | core.Literal]) -> bool:
    """Whether any of them has an axis of symbolic size."""
    return any(export.is_symbolic_dim(size) for var in variables for size in shape_of(var))


def scan_counts(params: Params) -> tuple[int, int]:
    """How many of a scan's arguments are constant, and how many are carried."""
    if "num_consts" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    constant, carried, _ = params["ft_in"].unpack()
    return len(constant), len(carried)


def bind(primitive: core.Primitive, args: Sequence[object], params: Params) -> list[jax.Array]:
    """Apply a primitive as an equation records it."""
    out = primitive.bind(*args, **primitive.get_bind_params(dict(params)))
    return list(out) if primitive.multiple_results else [out]


def bind_equation(eqn: core.JaxprEqn, args: Sequence[object]) -> list[jax.Array]:
    """Apply an equation to other arguments."""
    return bind(eqn.primitive, args, eqn.params)


def shape_of(var: core.Var | core.Literal) -> tuple[Any, ...]:
    """Its sizes may be symbolic. A token counts as a scalar."""
    return tuple(getattr(var.aval, "shape", ()))


def interpret(
    traced: Traced,
    args: Sequence[Value],
    apply: Callable[[core.JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any, Any], Value] = lambda value, aval: value,
) -> list[Value]:
    """Run a traced function with `apply(equation, arguments)` in place of each primitive.

    `constant(value, aval)` gives what stands for each constant.
    """
    jaxpr, consts = opened(traced)
    values = {v: constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(var: core.Var | core.Literal) -> Value:
        return constant(var.val, var.aval) if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        results = apply(eqn, [read(var) for var in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


class Operation(NamedTuple):
    """An equation whose arguments and results are known by number."""

    eqn: core.JaxprEqn
    args: list[int]
    results: range


class Listing:
    """A traced function as one flat list of operations, with its `calls` written out in place.

    Values are numbered, the arguments first. A call that has a custom derivative loses it.
    """

    def __init__(self, traced: Traced, calls: Collection[str] = _CALLS) -> None:
        self._calls = calls
        self.operations: list[Operation] = []
        self.constants: dict[int, tuple[jax.typing.ArrayLike, np.dtype]] = {}
        jaxpr, _ = opened(traced)
        self.n_arguments = len(jaxpr.invars)
        self._count = self.n_arguments
        self.results = interpret(traced, range(self._count), self._apply, self._constant)

    def _constant(self, value: jax.typing.ArrayLike, aval: jax.core.ShapedArray) -> int:
        self.constants[self._count] = value, aval.dtype
        self._count += 1
        return self._count - 1

    def _apply(self, eqn: core.JaxprEqn, args: list[int]) -> Sequence[int]:
        inner = inner_jaxpr(eqn) if name_of(eqn) in self._calls else None
        if inner is not None:
            return interpret(inner, args, self._apply, self._constant)
        results = range(self._count, self._count + len(eqn.outvars))
        self.operations.append(Operation(eqn, args, results))
        self._count = results.stop
        return results

    def sources(self, values: Sequence[int], carried: Mapping[int, int]) -> set[int]:
        """These values and all that they are made from.

        In a loop, `carried` maps an argument to the value that it takes on the next pass.
        """
        reached = set(values)
        while True:
            for _, args, results in reversed(self.operations):
                if not reached.isdisjoint(results):
                    reached.update(args)
            earlier = {new for old, new in carried.items() if old in reached}
            if earlier <= reached:
                return reached
            reached |= earlier

    def dependents(self, values: Sequence[int], carried: Mapping[int, int]) -> set[int]:
        """These values and all that is made from them."""
        reached = set(values)
        while True:
            for _, args, results in self.operations:
                if not reached.isdisjoint(args):
                    reached.update(results)
            later = {old for old, new in carried.items() if new in reached}
            if later <= reached:
                return reached
            reached |= later

    def evaluate(self, wanted: Sequence[int], known: Mapping[int, jax.Array]) -> list[jax.Array]:
        """These values, from the constants and those that are `known`. Nothing else is run."""
        values: dict[int, Any] = {i: value for i, (value, _) in self.constants.items()}
        values.update(known)
        needed = set(wanted) - values.keys()
        steps = []
        for operation in reversed(self.operations):
            if not needed.isdisjoint(operation.results):
                needed |= set(operation.args) - values.keys()
                steps.append(operation)
        for eqn, args, results in reversed(steps):
            outputs = bind_equation(eqn, [values[i] for i in args])
            values.update(zip(results, outputs, strict=True))
        return [jax.numpy.asarray(values[i]) for i in wanted]
