"""A `presample` that sees the data only through sums over dates, split into its two halves.

The sums and their derivatives can then come from a loop in lanes, as the likelihood's do. The
function is traced with a symbolic length, and replayed on a single date.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import export, lax
from jax.extend import core

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.jaxprs import ELEMENTWISE, bind, interpret
from jaxfactor._compiler.padding import NEEDS_A_LENGTH, depends_on_length, time_axes
from jaxfactor._core import filter as filtering
from jaxfactor._derivatives.likelihood import Likelihood

_WITHIN_A_DATE = ELEMENTWISE | {"broadcast_in_dim", "copy", "squeeze", "transpose"}


def _summed_axes(eqn: Any) -> Any:
    if eqn.primitive.name == "dot_general":
        return eqn.params["dimension_numbers"][0][0]
    return eqn.params["axes"] if eqn.primitive.name == "reduce_sum" else ()


class Summed:
    """Raises `CannotUnroll`, here or when first used, for a `presample` of any other form."""

    def __init__(self, likelihood: Likelihood, row: Any) -> None:
        (self._time,), self._likelihood, self._row = export.symbolic_shape("T"), likelihood, row
        rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((self._time, *a.shape), a.dtype), row)
        p = likelihood.model.params.unflatten(likelihood.model.params.vector("start"))
        start = functools.partial(filtering.first_state, likelihood.model)
        try:
            self._traced, result = jax.make_jaxpr(start, return_shape=True)(p, *rows)
        except NEEDS_A_LENGTH as error:
            raise CannotUnroll("a presample that needs to know the length") from error
        self._structure: Any = jax.tree.structure(result)

    first = np.int32(0)  # the carry of `step`, which counts the dates

    def _one(self, size: Any) -> Any:
        if type(size) is tuple:
            return tuple(map(self._one, size))
        if export.is_symbolic_dim(size) and str(size) != str(self._time):
            raise CannotUnroll("a presample that takes part of the sample")
        return 1 if export.is_symbolic_dim(size) else size

    def _keeps_dates_apart(self, eqn: Any) -> bool:
        name, before = eqn.primitive.name, [var.aval.shape for var in eqn.invars]
        if name == "reshape":
            shapes = before[0], eqn.outvars[0].aval.shape
            old, new = ([str(size) for size in shape if str(size) != "1"] for shape in shapes)
            return old == new and eqn.params["dimensions"] is None
        if name == "slice":  # of other axes, or else the result's size would not be the length
            return all(not eqn.params["start_indices"][axis] for axis in time_axes(before[0]))
        return name in _WITHIN_A_DATE or name in ("reduce_sum", "dot_general")

    def _replay(self, p: Any, row: Any, date: Any, length: Any, total: Any) -> Any:
        """Each value carries a mark if it rests on the whole sample. `total` stands for a sum."""

        def run(traced: Any, arguments: Any) -> Any:
            return interpret(traced, arguments, apply, lambda value, _: (value, False))

        def apply(eqn: Any, arguments: list[Any]) -> list[Any]:
            name, params = eqn.primitive.name, eqn.params
            if name == "jit":
                return run(params["jaxpr"], arguments)
            if name == "dim_as_value":
                self._one(params["dim"])
                return [(jnp.asarray(length, eqn.outvars[0].aval.dtype), True)]
            values, marked = [own for own, _ in arguments], any(mark for _, mark in arguments)
            shapes = [var.aval.shape for var in (*eqn.invars, *eqn.outvars)]
            if any(map(depends_on_length, core.jaxprs_in_params(params))):
                raise CannotUnroll(f"{name} in a presample")
            if not any(map(time_axes, shapes)):
                return [(own, marked) for own in bind(eqn.primitive, values, params)]
            self._one(tuple(shapes))
            if name == "iota" and time_axes(shapes[0]) == [params["dimension"]]:
                return [(jnp.full(self._one(shapes[0]), date, params["dtype"]), False)]
            crossed = any(len(time_axes(shape)) > 1 for shape in shapes)
            if marked or crossed or not self._keeps_dates_apart(eqn):
                raise CannotUnroll(f"{name} across dates in a presample")
            (found,) = bind(eqn.primitive, values, {k: self._one(v) for k, v in params.items()})
            if not set(_summed_axes(eqn)) & set(time_axes(shapes[0])):
                if not time_axes(shapes[-1]):
                    raise CannotUnroll("a presample that picks a date")
                return [(found, False)]
            if found.dtype != float:
                raise CannotUnroll("a count in a presample")
            return [(total(found), True)]

        leaves = jax.tree.leaves((p, jax.tree.map(lambda a: a[None], row)))
        return self._structure.unflatten(
            [a for a, _ in run(self._traced, [(a, False) for a in leaves])]
        )

    def step(self, flat: Any, carry: Any, row: Any) -> Any:
        """One date's terms, and their derivatives on a first axis of the model's parameters."""

        def terms(own: Any) -> list[Any]:
            found: list[Any] = []
            p = self._likelihood.model.params.unflatten(own)
            self._replay(p, row, carry, 1, lambda term: found.append(term) or term)  # type: ignore[func-returns-value]
            return found

        own = flat[: self._likelihood.n_model]
        push = jax.vmap(lambda direction: jax.jvp(terms, (own,), (direction,)), out_axes=(None, 0))
        values, slopes = push(np.eye(len(own)))
        return carry + 1, (values, slopes), values

    def given(self, sums: Any, length: Any) -> Likelihood:
        """The likelihood whose first state, to first order, is that of a sample with these sums."""

        def start(p: Any) -> Any:
            own = jnp.concatenate([p[name].ravel() for name in self._likelihood.model.params])
            moved, pairs = own - lax.stop_gradient(own), zip(*sums, strict=True)
            totals = iter([total + jnp.tensordot(moved, slopes, 1) for total, slopes in pairs])
            row = jax.tree.map(lambda a: np.zeros(a.shape), self._row)
            return self._replay(p, row, 0, length, lambda _: next(totals))

        return self._likelihood.starting(start)
