"""The log-likelihood and its derivatives, by differentiating the moments and then the density.

Tangents go forward through the model's recursion. The density is differentiated once a date, and
the two meet in an inner product: s_t = Z_t e_t in the papers' notation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jaxtyping import Array, PyTree

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.hoisting import scan
from jaxfactor._compiler.padding import ignoring_padding
from jaxfactor._core import filter as filtering
from jaxfactor._core import simulation
from jaxfactor._core.arrays import in_groups
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.filter import State
from jaxfactor._core.model import Declaration
from jaxfactor._core.params import Layout, Theta
from jaxfactor._distributions import Distribution
from jaxfactor._likelihood import densities
from jaxfactor._likelihood.densities import Date, Prepared, Terms

_TANGENTS_AT_ONCE = 32  # columns of the Hessian computed together, which bounds its memory
_MOST_FORWARD = 16  # parameters of a Hessian in a kernel, whose size grows with their square


class Carry(NamedTuple):
    """The state, and its derivatives on a leading axis of the parameters that the model sees."""

    state: State
    tangents: State
    prepared: Prepared | None


@dataclass(frozen=True)
class Likelihood:
    """A model, a distribution and a number of series, as functions of one flat vector.

    `y` is (T, N) and `x` is None or has T rows. Where a method takes `length`, the rows from there
    on are padding; None means that there is none.

    Here the shocks are i.i.d. and the model does not see their shape. `general` has the others.
    """

    model: Declaration
    dist: Distribution
    n_series: int
    moving: tuple[str, ...] = ()  # the distribution's parameters that the model moves
    start: Callable[[Theta], State] | None = None
    gaps: int = field(default=0, compare=False)  # the `longest_gap` that it was declared for

    has_iid_shocks: ClassVar[bool] = True
    has_information: ClassVar[bool] = True  # or else the scores' outer product stands for it
    entanglement: ClassVar[str | None] = None  # why model and distribution do not separate

    @cached_property
    def _hash(self) -> int:
        return hash((self.model, self.dist, self.n_series))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.dist, self.n_series, self.moving, None, self.gaps)

    @property
    def is_separable(self) -> bool:
        return self.entanglement is None

    def check_separable(self, what: str) -> None:
        if not self.is_separable:
            raise ValueError(
                f"{what} needs a mean and a covariance that are separate from the distribution "
                f"of the shocks, but {self.entanglement}"
            )

    def check_iid_shocks(self, what: str) -> None:
        if not self.has_iid_shocks:
            raise ValueError(f"{what} needs i.i.d. shocks, but {self.entanglement}")

    @property
    def n_shocks(self) -> int:
        """The size that the distribution has."""
        return self.n_series

    @cached_property
    def layout(self) -> Layout:
        shape = self.dist._params(self.n_shocks).entries
        return self.model.params + Layout(tuple(own for own in shape if own[0] not in self.moving))

    @property
    def shown(self) -> Layout:
        """The parameters that the model's functions see. They come first in the flat vector."""
        return self.model.params if self.is_separable else self.layout

    @cached_property
    def n_model(self) -> int:
        return self.model.params.size

    def split(self, flat: Array) -> tuple[Theta, Array]:
        return self.shown.unflatten(flat[: self.shown.size]), flat[self.n_model :]

    def shape(self, flat: Array) -> Array:
        """The shape parameters, or NaN outside their domain."""
        return self.dist._checked(flat[self.n_model :], self.n_shocks)

    @property
    def shape_constraints(self) -> tuple[str, ...]:
        """Their names. A shape that moves has none, but gives NaN outside its domain."""
        return () if self.moving else self.dist._constraint_names(self.n_shocks)

    @cached_property
    def is_constrained(self) -> bool:
        return self.model.constraints is not None or bool(self.shape_constraints)

    def constraints(self, flat: Array) -> Array:
        p, shape = self.split(flat)
        own = shape[:0] if self.moving else self.dist._constraints(shape, self.n_shocks)
        return jnp.concatenate([filtering.constraint_values(self.model, p), own])

    def constraints_and_jacobian(self, flat: Array) -> tuple[Array, Array]:
        """The constraints' values and their gradients."""
        jacobian, values = jax.jacfwd(lambda flat: (self.constraints(flat),) * 2, has_aux=True)(
            flat
        )
        return values, jacobian

    @cached_property
    def n_constraints(self) -> int:
        return _count_constraints(self)

    def first_state(self, p: Theta, y: Array, x: Array | None, length: Array | None) -> State:
        if self.start is not None:
            return self.start(p)
        start = partial(filtering.first_state, self.model)
        if length is None or self.model.presample is None:
            return start(p, y, x)
        return ignoring_padding(start, p, (y, x), length)

    def starting(self, start: Callable[[Theta], State]) -> "Likelihood":
        """With `start(p)` as the first state. It serves only while a function is traced."""
        return replace(self, start=start)

    def each_date(
        self,
        what: Callable[[Theta, State, Array, Array | None], PyTree[Array]],
        flat: Array,
        y: Array,
        x: Array | None,
        length: Array | None,
    ) -> PyTree[Array]:
        """`what(p, state_t, y_t, x_t)` for every date."""
        p = self.split(flat)[0]
        first = self.first_state(p, y, x, length)
        return filtering.run(self.model, p, first, y, x, partial(what, p), length)

    def observe(
        self,
        what: Callable[[Array, Array, Covariance], PyTree[Array]],
        flat: Array,
        y: Array,
        x: Array | None,
        length: Array | None,
    ) -> PyTree[Array]:
        """`what(y_t, mean_t, cov_t)` for every date."""

        def date(p: Theta, state: State, y_t: Array, x_t: Array | None) -> PyTree[Array]:
            return what(y_t, *filtering.moments(self.model, p, state, x_t, self.n_series))

        return self.each_date(date, flat, y, x, length)

    def seen(self, x: Array | None) -> Array | None:
        """The mask of the cells that were observed, unless the samples have no gaps."""
        return None

    def observed(
        self, y: Array, mean: Array, cov: Covariance, x: Array | None
    ) -> tuple[Array, Array, Covariance]:
        """One date's, with each missing cell made a zero of unit variance."""
        if (seen := self.seen(x)) is None:
            return y, mean, cov
        return jnp.where(seen, y, 0), jnp.where(seen, mean, 0), cov.among(seen)

    def weights(self, shape: Array, x: Array | None) -> PyTree[Array]:
        """Those of one date's information."""
        return self.dist._information_weights(shape, self.n_series)

    def counted(self, sums: Terms, length: Array | int) -> Array | int:
        """How many of the dates in these sums have the density's constant."""
        return length

    def rooted(self, cov: Covariance) -> Covariance:
        """The covariance in the form whose root standardises the residuals."""
        return self.dist._rooted(cov)

    def by_date(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        """Each date's log density."""
        shape = self.shape(flat)
        density = partial(densities.log_kernel, self.dist, self.dist._derived(shape, self.n_series))
        constant = self.dist._log_constant(shape, self.n_series)
        return self.observe(density, flat, y, x, length) + constant

    def total(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        values = self.by_date(flat, y, x, length)
        return values.sum(where=None if length is None else jnp.arange(len(y)) < length)

    def hessian(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        if export.is_symbolic_dim(y.shape[0]):
            return self._forward_hessian(flat, y, x)
        state = jax.eval_shape(self.first_state, self.split(flat)[0], y, x, length)
        # Reverse mode would store each date's state, once for each column.
        differentiate = jax.jacfwd if filtering.is_long(state, self.n_series) else jax.grad
        score = differentiate(lambda flat: self.total(flat, y, x, length))
        directions = jnp.eye(len(flat), dtype=flat.dtype)
        columns = in_groups(
            lambda own: jax.jvp(score, (flat,), (own,))[1], directions, _TANGENTS_AT_ONCE
        )
        return (columns + columns.T) / 2

    def _forward_hessian(self, flat: Array, y: Array, x: Array | None) -> Array:
        """For a kernel, which cannot go back over the dates, and computes only one triangle."""
        if len(flat) > _MOST_FORWARD:
            raise CannotUnroll(f"a Hessian of more than {_MOST_FORWARD} parameters")
        by_date = jax.jacfwd(jax.jacfwd(self.by_date))(flat, y, x)
        return jnp.where(np.tri(len(flat), dtype=bool)[None], by_date, by_date.mT).sum(axis=0)

    def scores(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        def step(carry: Carry, row: PyTree) -> tuple[Carry, Array]:
            carry, terms, _ = self.step(flat, carry, *row)
            return carry, terms.score

        varying = scan(step, self.first_carry(flat, y, x, length), (y, x))[1]
        return varying + self.constant(flat)[1][None]

    def information(self, flat: Array, y: Array, x: Array | None) -> Array:
        carry = self.first_carry(flat, y, x, None)
        if self.is_static(x):
            terms = self.step(flat, carry, y[0], x)[1]
            return len(y) * self.complete(flat, terms, 1)[2]

        def step(carried: tuple[Carry, Terms], row: PyTree) -> tuple[tuple[Carry, Terms], None]:
            carry, terms, _ = self.step(flat, carried[0], *row)
            return (carry, jax.tree.map(jnp.add, carried[1], terms)), None

        first = jax.tree.map(lambda a: a[0], (y, x))
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.step, flat, carry, *first)[1])
        return self.complete(flat, scan(step, (carry, zero), (y, x))[0][1], len(y))[2]

    def is_static(self, x: Array | int | None) -> bool:
        """Whether every date has the same moments, and so the same information."""
        return self.model.update is None and x is None

    def first_carry(self, flat: Array, y: Array, x: Array | None, length: Array | None) -> Carry:
        """One pass a named parameter, so that those the start ignores cost nothing."""
        p = self.split(flat)[0]
        start = jax.jit(self.first_state)

        def tangents(name: str) -> State:
            def smooth(value: Array) -> State:
                return eqx.filter(start({**p, name: value}, y, x, length), eqx.is_inexact_array)

            size = p[name].size
            shape = p[name].shape
            directions = np.eye(size, dtype=flat.dtype).reshape(size, *shape)
            return jax.vmap(lambda d: jax.jvp(smooth, (p[name],), (d,))[1])(directions)

        stacked = jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(tangents, p))
        return Carry(start(p, y, x, length), stacked, self.prepared(flat))

    def prepared(self, flat: Array) -> Prepared | None:
        return densities.prepare(self.dist, self.shape(flat), self.n_series)

    def pushed(
        self,
        flat: Array,
        carry: Carry,
        y: Array,
        x: Array | None,
        what: Callable[[Theta, State], PyTree[Array]],
    ) -> tuple[Carry, PyTree[Array], PyTree[Array]]:
        """The next carry, and `what(p, state)` at this date with its derivatives."""
        own = flat[: self.shown.size]
        smooth, discrete = eqx.partition(carry.state, eqx.is_inexact_array)

        def recursion(own: Array, smooth: Array) -> PyTree[Array]:
            p = self.shown.unflatten(own)
            state = eqx.combine(smooth, discrete)
            new = filtering.advance(self.model, p, state, y, x)
            return (what(p, state), eqx.filter(new, eqx.is_inexact_array)), new

        def push(*tangents: PyTree[Array]) -> PyTree[Array]:
            return jax.jvp(recursion, (own, smooth), tangents, has_aux=True)

        (values, _), (derivatives, d_state), state = jax.vmap(push, out_axes=(None, 0, None))(
            np.eye(len(own), dtype=flat.dtype), carry.tangents
        )
        return Carry(state, d_state, carry.prepared), values, derivatives

    def advance(
        self,
        flat: Array,
        carry: Carry,
        y: Array,
        x: Array | None,
        rooted: Callable[..., Covariance],
    ) -> tuple[Carry, Date]:
        """One date's moments and the next state, with their derivatives.

        `rooted` puts the covariance in the form whose derivatives are wanted.
        """

        def moments(p: Theta, state: State) -> tuple[Array, Covariance]:
            mean, cov = filtering.moments(self.model, p, state, x, self.n_series)
            return mean, rooted(cov)

        carry, values, derivatives = self.pushed(flat, carry, y, x, moments)
        return carry, Date(y, *values, *derivatives)

    def step(
        self, flat: Array, carry: Carry, y: Array, x: Array | None
    ) -> tuple[Carry, Terms, PyTree[Array]]:
        """One date: the next carry, its terms, and the values that the model's functions gave."""
        carry, date = self.advance(flat, carry, y, x, self.rooted)
        return carry, self.terms(flat, carry.prepared, date), (date.mean, date.cov)

    def terms(self, flat: Array, prepared: Prepared | None, date: Date) -> Terms:
        return densities.terms(self.dist, flat[self.n_model :], prepared, date)

    def constant(self, flat: Array) -> tuple[Array, Array]:
        """The density's constant and its gradient."""
        return jax.value_and_grad(
            lambda flat: self.dist._log_constant(self.shape(flat), self.n_series)
        )(flat)

    def complete(self, flat: Array, sums: Terms, length: Array | int) -> tuple[Array, Array, Array]:
        """The log-likelihood, score and information, from terms summed over `length` dates."""
        weights = self.dist._information_weights(self.shape(flat), self.n_series)
        constant, constant_score = self.constant(flat)
        cross = densities.with_shape(self.dist, weights, sums.cross)
        own = (sums.information + sums.information.T) / 2
        information = jnp.block([[own, cross], [cross.T, length * weights.shape]])
        return sums.loglik + length * constant, sums.score + length * constant_score, information

    def noise(self, key: Array, flat: Array, count: int) -> Array:
        """All that is random in `count` dates, a row each. Here it is their shocks."""
        return self.dist._sample(key, self.shape(flat), count, self.n_series)

    def outcome(self, flat: Array, state: State, x: Array | None, noise: Array) -> Array:
        """One date's observation."""
        mean, cov = filtering.moments(self.model, self.split(flat)[0], state, x, self.n_series)
        return mean + self.rooted(cov).colour(noise)

    def onward(self, flat: Array, state: State, noise: Array, x: Array | None) -> Array:
        """The (T, N) observations that follow from a state."""
        p = self.split(flat)[0]
        outcome = partial(self.outcome, flat)
        return simulation.onward(self.model, p, state, noise, x, outcome)


@lru_cache(maxsize=256)
def _count_constraints(likelihood: Likelihood) -> int:
    return len(jax.eval_shape(likelihood.constraints, np.zeros(likelihood.layout.size)))
