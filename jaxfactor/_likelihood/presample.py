"""A `presample` that sees the data only through sums over dates, split into its two halves.

The sums and their derivatives can then come from a loop in lanes, as the likelihood's do. A sum
that needs another, as a variance needs the mean, takes a further pass. The function is traced with
a symbolic length, and replayed on a single date.
"""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.jaxprs import ELEMENTWISE, Traced, bind, interpret
from jaxfactor._compiler.padding import NEEDS_A_LENGTH, depends_on_length, time_axes
from jaxfactor._core import filter as filtering
from jaxfactor._core.params import Theta
from jaxfactor._likelihood.likelihood import Likelihood

Sums = tuple[list[Array], list[Array]]  # one pass's, and their derivatives on a first axis
Total = Callable[[Array, int], Array]  # from a date's term and its pass to what stands for the sum
_Marked = tuple[ArrayLike, int]
_WITHIN_A_DATE = ELEMENTWISE | {"broadcast_in_dim", "copy", "squeeze", "transpose"}


def _summed_axes(eqn: core.JaxprEqn) -> Sequence[int]:
    if eqn.primitive.name == "dot_general":
        return eqn.params["dimension_numbers"][0][0]
    return eqn.params["axes"] if eqn.primitive.name == "reduce_sum" else ()


class Summed:
    """Raises `CannotUnroll`, here or when first used, for a `presample` of any other form.

    `n_passes` is known once `step` has been traced.
    """

    def __init__(self, likelihood: Likelihood, row: PyTree) -> None:
        (self._time,), self._likelihood, self._row = export.symbolic_shape("T"), likelihood, row
        rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((self._time, *a.shape), a.dtype), row)
        p = likelihood.shown.example()
        start = functools.partial(filtering.first_state, likelihood.model)
        try:
            self._traced, result = jax.make_jaxpr(start, return_shape=True)(p, *rows)
        except NEEDS_A_LENGTH as error:
            raise CannotUnroll("a presample that needs to know the length") from error
        self._structure, self.n_passes = jax.tree.structure(result), 1

    def _one(self, size: PyTree) -> PyTree:
        if type(size) is tuple:
            return tuple(map(self._one, size))
        if export.is_symbolic_dim(size) and str(size) != str(self._time):
            raise CannotUnroll("a presample that takes part of the sample")
        return 1 if export.is_symbolic_dim(size) else size

    def _keeps_dates_apart(self, eqn: core.JaxprEqn) -> bool:
        name, before = eqn.primitive.name, [cast(ShapedArray, var.aval).shape for var in eqn.invars]
        if name == "reshape":
            shapes = before[0], cast(ShapedArray, eqn.outvars[0].aval).shape
            old, new = ([str(size) for size in shape if str(size) != "1"] for shape in shapes)
            return old == new and eqn.params["dimensions"] is None
        if name == "slice":  # of other axes, or else the result's size would not be the length
            return all(not eqn.params["start_indices"][axis] for axis in time_axes(before[0]))
        return name in _WITHIN_A_DATE or name in ("reduce_sum", "dot_general")

    def _replay(
        self, p: Theta, row: PyTree, date: ArrayLike, length: ArrayLike, total: Total
    ) -> PyTree:
        """Each value carries the number of passes through the sample that it rests on."""

        def run(traced: Traced, arguments: list[_Marked]) -> list[_Marked]:
            return interpret(traced, arguments, apply, lambda value, _: (value, 0))

        def apply(eqn: core.JaxprEqn, arguments: list[_Marked]) -> list[_Marked]:
            name, params = eqn.primitive.name, eqn.params
            if name == "jit":
                return run(params["jaxpr"], arguments)
            if name == "dim_as_value":
                self._one(params["dim"])
                return [(jnp.asarray(length, cast(ShapedArray, eqn.outvars[0].aval).dtype), 0)]
            values, passes = (
                [own for own, _ in arguments],
                max((n for _, n in arguments), default=0),
            )
            shapes = [cast(ShapedArray, var.aval).shape for var in (*eqn.invars, *eqn.outvars)]
            if any(map(depends_on_length, core.jaxprs_in_params(params))):
                raise CannotUnroll(f"{name} in a presample")
            if not any(map(time_axes, shapes)):
                return [(own, passes) for own in bind(eqn.primitive, values, params)]
            self._one(tuple(shapes))
            if name == "iota" and time_axes(shapes[0]) == [params["dimension"]]:
                return [(jnp.full(self._one(shapes[0]), date, params["dtype"]), 0)]
            if any(len(time_axes(shape)) > 1 for shape in shapes) or not self._keeps_dates_apart(
                eqn
            ):
                raise CannotUnroll(f"{name} across dates in a presample")
            (found,) = bind(eqn.primitive, values, {k: self._one(v) for k, v in params.items()})
            if not set(_summed_axes(eqn)) & set(time_axes(shapes[0])):
                if not time_axes(shapes[-1]):
                    raise CannotUnroll("a presample that picks a date")
                return [(found, passes)]
            if found.dtype != float:
                raise CannotUnroll("a count in a presample")
            self.n_passes = max(self.n_passes, passes + 1)
            return [(total(found, passes), passes + 1)]

        leaves = jax.tree.leaves((p, jax.tree.map(lambda a: a[None], row)))
        return jax.tree.unflatten(
            self._structure, [a for a, _ in run(self._traced, [(a, 0) for a in leaves])]
        )

    def _from_passes(self, own: Array, earlier: Sequence[Sums], found: list[Array]) -> Total:
        """Earlier passes' sums, to first order in `own`. The next pass's terms are `found`."""
        moved = own - lax.stop_gradient(own)
        known = [
            iter([a + jnp.tensordot(moved, b, 1) for a, b in zip(*sums, strict=True)])
            for sums in earlier
        ]

        def total(term: Array, number: int) -> Array:
            found.extend([term] * (number == len(known)))
            return next(known[number]) if number < len(known) else term

        return total

    def step(
        self, fixed: tuple[Array, Array, Sequence[Sums]], date: Array, row: PyTree
    ) -> tuple[Array, Sums, list[Array]]:
        """One date's terms in the next pass, and their derivatives in the model's parameters."""
        flat, length, earlier = fixed

        def terms(own: Array) -> list[Array]:
            p, found = self._likelihood.shown.unflatten(own), list[Array]()
            self._replay(p, row, date, length, self._from_passes(own, earlier, found))
            return found

        own = flat[: self._likelihood.shown.size]
        push = jax.vmap(lambda direction: jax.jvp(terms, (own,), (direction,)), out_axes=(None, 0))
        values, derivatives = push(np.eye(len(own)))
        return date + 1, (values, derivatives), values

    def given(self, passes: Sequence[Sums], length: Array) -> Likelihood:
        """The likelihood whose first state, to first order, is that of a sample with these sums."""

        def start(p: Theta) -> PyTree:
            own = jnp.concatenate([p[name].ravel() for name in self._likelihood.shown])
            row = jax.tree.map(lambda a: np.zeros(a.shape), self._row)
            return self._replay(p, row, 0, length, self._from_passes(own, passes, []))

        return self._likelihood.starting(start)
