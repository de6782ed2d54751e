"""One pass over a block of samples, giving each one's log-likelihood, score and information.

Three layouts give the same numbers. A small recursion is unrolled into lanes. A larger one stays in
arrays. Constant moments need no recursion: one date gives the information, and reverse mode the
score. The choice rests on the traced declaration alone.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfactor._derivatives.densities import Terms
from jaxfactor._derivatives.graph import TooLarge
from jaxfactor._derivatives.lanes import LaneLoop
from jaxfactor._derivatives.likelihood import Carry, Likelihood
from jaxfactor._derivatives.unroll import CannotUnroll

_MOST_UNROLLED_PARAMETERS = 24


class Totals(NamedTuple):
    """Sums over dates. `outer` is the outer product of the scores, if it was asked for."""

    loglik: Any
    score: Any
    information: Any
    outer: Any


@dataclass(frozen=True)
class Sweep:
    """How to sweep a likelihood. Equal ones share their compiled code.

    `most_operations` is the largest step worth unrolling, and `native` allows the CPU workarounds.
    """

    likelihood: Likelihood
    outer: bool
    most_operations: int
    native: bool
    dtype: str = "float64"

    def _step(self, flat: Array, carry: Carry, row: Any) -> tuple[Carry, Any]:
        carry, terms = self.likelihood.step(flat, carry, *row)
        return carry, (terms, jnp.outer(terms.score, terms.score) if self.outer else None)

    def _lower_step(self, flat: Array, carry: Carry, row: Any) -> tuple[Carry, Any]:
        """Mirror the lower triangle, so that unrolling computes each pair once."""
        carry, (terms, outer) = self._step(flat, carry, row)
        full = terms.information
        mirrored = jnp.where(np.tri(len(full), dtype=bool), full, full.T)
        return carry, (terms._replace(information=mirrored), outer)

    def _complete(self, flat: Array, sums: tuple[Terms, Any], length: Array) -> Totals:
        terms, outer = sums
        if outer is not None:
            constant = self.likelihood.constant(flat)[1]
            cross = jnp.outer(terms.score + length * constant / 2, constant)
            outer = outer + cross + cross.T
        return Totals(*self.likelihood.complete(flat, terms, length), outer)

    def lanes(self, n_regressors: int | None) -> LaneLoop | None:
        """The unrolled loop, or None where arrays serve better."""
        return _lanes(self, n_regressors)

    def _static(self, flat: Array, y: Array, x: None, length: Array) -> Totals:
        likelihood = self.likelihood
        loglik, score = jax.value_and_grad(likelihood.total)(flat, y, x, length)
        terms = likelihood.step(flat, likelihood.first_carry(flat, y, x, length), y[0], x)[1]
        outer = None
        if self.outer:
            scores = likelihood.scores(flat, y, x, length)
            scores = jnp.where((jnp.arange(len(y)) < length)[:, None], scores, 0)
            outer = scores.T @ scores
        return Totals(loglik, score, length * likelihood.complete(flat, terms, 1)[2], outer)

    def _in_arrays(self, flat: Array, carry: Carry, rows: Any, lengths: Array) -> Any:
        step = jax.vmap(self._step)

        def row(t: Any) -> Any:
            return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, 1, keepdims=False), rows)

        def date(t: Array, carried: Any) -> Any:
            carry, terms = step(flat, carried[0], row(t))
            add = jax.vmap(lambda inside, total, term: jnp.where(inside, total + term, total))
            return carry, jax.tree.map(lambda a, b: add(t < lengths, a, b), carried[1], terms)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, flat, carry, row(0))[1])
        return lax.fori_loop(jnp.zeros_like(lengths[0]), lengths.max(), date, (carry, zeros))[1]

    def __call__(self, flat: Array, y: Array, x: Any, lengths: Array) -> Totals:
        """Every argument and result has the samples first."""
        if self.likelihood.is_static(x):
            return jax.vmap(self._static)(flat, y, x, lengths)
        carry = jax.vmap(self.likelihood.first_carry)(flat, y, x, lengths)
        loop = self.lanes(None if x is None else x.shape[-1])
        if loop is None:
            sums = self._in_arrays(flat, carry, (y, x), lengths)
        else:
            last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (flat, carry, (y, x)))
            sums = loop(last[0], last[1], last[2], lengths, native=self.native)
            sums = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), sums)
        return jax.vmap(self._complete)(flat, sums, lengths)


@functools.lru_cache(maxsize=256)
def _lanes(sweep: Sweep, n_regressors: int | None) -> LaneLoop | None:
    likelihood = sweep.likelihood
    if likelihood.layout.size > _MOST_UNROLLED_PARAMETERS or likelihood.is_static(n_regressors):
        return None
    if not sweep.most_operations:
        return None

    def abstract(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, sweep.dtype)

    def rows(*dates: int) -> Any:
        x = None if n_regressors is None else abstract(*dates, n_regressors)
        return abstract(*dates, likelihood.n_series), x

    flat = abstract(likelihood.layout.size)
    carry = jax.eval_shape(likelihood.first_carry, flat, *rows(4096), None)
    try:
        loop = LaneLoop(sweep._lower_step, flat, carry, rows(), sweep.most_operations)
    except (CannotUnroll, TooLarge):
        return None
    return loop if loop.operations <= sweep.most_operations else None
