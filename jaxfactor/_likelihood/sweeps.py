"""One pass over a block of samples, giving each one's log-likelihood, score and information.

Five layouts give the same numbers, and the choice rests on the traced declaration alone. A small
recursion is unrolled into lanes. A larger one stays in arrays, unless it is a wide factor model or
a long row of lags. Constant moments need no recursion: one date gives the information, and reverse
mode the score.
"""

import functools
import logging
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor._compiler.escaping import outside_any_trace
from jaxfactor._compiler.graph import CannotUnroll, NoRule
from jaxfactor._compiler.hoisting import hoisted
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._compiler.turns import over_dates
from jaxfactor._compiler.unwritten import LEFT_TO_XLA
from jaxfactor._core.filter import State
from jaxfactor._likelihood import convolved, densities, factored, panel, wide
from jaxfactor._likelihood.densities import Terms
from jaxfactor._likelihood.likelihood import Carry, Likelihood
from jaxfactor._likelihood.structure import Structure, structure

_LOG = logging.getLogger("jaxfactor")
MOST_XLA_OPERATIONS = 2000  # XLA takes about 3 ms to compile each
_NODES_AN_OPERATION = 3  # the graph also holds nodes that no output needs
_MOST_UNROLLED, _MOST_UNROLLED_FACTORED = 32, 100  # parameters
_LARGE_MODEL = 60
_LARGE_CHEAP_MODEL = 200

First: TypeAlias = tuple[factored.Reference, State, Array | None] | None  # of a factored model
Sums: TypeAlias = tuple[Terms, Array | None]  # and the scores' outer product


class Totals(NamedTuple):
    """Sums over dates. `outer` is the outer product of the scores, if it was asked for."""

    loglik: Array
    score: Array
    information: Array
    outer: Array | None


@dataclass(frozen=True)
class Sweep:
    """How to sweep a likelihood. Equal ones share their compiled code.

    `most_operations` is the largest step worth unrolling, and `native` allows machine code for it.
    """

    likelihood: Likelihood
    n_regressors: int | None
    most_operations: int
    native: bool
    outer: bool = False
    dtype: str = "float64"

    @functools.cached_property
    def structure(self) -> Structure:
        return structure(self.likelihood, self.n_regressors)

    @property
    def lanes(self) -> LaneLoop | None:
        """The unrolled loop, or None where arrays serve better."""
        with outside_any_trace(), jax.enable_x64(self.dtype == "float64"):
            return _lanes(self)

    @property
    def is_large(self) -> bool:
        """Whether the information costs so much more than a gradient that L-BFGS pays."""
        if self.partition is not None:
            return True
        cheap = self.likelihood.is_static(self.n_regressors) or self.structure.is_wide
        return self.likelihood.layout.size > (_LARGE_CHEAP_MODEL if cheap else _LARGE_MODEL)

    @property
    def partition(self) -> panel.Partition | None:
        """The parameters by series, for a large factor model. The solver then works in blocks."""
        large = self.likelihood.layout.size > (
            _MOST_UNROLLED_FACTORED if self.structure.is_wide else _LARGE_MODEL
        )
        return panel.partition(self.likelihood) if large and self.structure.n_factors else None

    def _n_steps(self, lengths: Array, padded: int) -> Array | int:
        """A CPU stops at the longest sample. Elsewhere each date would then visit the host."""
        return lengths.max() if self.native else padded

    def begin(
        self, flat: Array, y: Array, x: Array | None, length: Array | None
    ) -> tuple[Carry, First]:
        """The first carry, and for a factored model what it keeps of the first date."""
        likelihood = self.likelihood
        carry = likelihood.first_carry(flat, y, x, length)
        if not self.structure.factored:
            return carry, None
        p = likelihood.split(flat)[0]
        row = None if x is None else x[0]
        cov = factored.moments(likelihood, p, carry.state, row)[1]
        return carry, (factored.reference(cov), carry.state, row)

    def _step(
        self, flat: Array, carried: PyTree, row: PyTree
    ) -> tuple[tuple[Carry, First], Sums, PyTree[Array]]:
        """The next carry, the terms, and the values that the user's own functions gave.

        Symmetric terms mirror their lower triangle, so that unrolling computes a pair once.
        """
        carry, first = carried
        likelihood = self.likelihood
        dist = likelihood.dist
        shape = flat[likelihood.n_model :]
        if first is None:
            carry, terms, values = likelihood.step(flat, carry, *row)
            terms = terms._replace(information=_mirrored(terms.information))
        else:
            carry, date = likelihood.advance(flat, carry, row[0], row[1], dist._rooted)
            values = date.mean, date.cov
            weights = densities.weights_of(dist, shape, carry.prepared, likelihood.n_series)
            small = factored.small_terms(first[0], date.cov.factor_cov, weights.scale)
            moves = date.d_cov.factor_cov.reshape(1, likelihood.n_model, -1)
            sums = factored.summed(jax.tree.map(lambda a: a[None], small), moves)
            linear = date.linearised()
            if not self.structure.steady_mean:
                sums = sums._replace(
                    own=sums.own + densities.of_mean(linear, weights, carry.prepared)
                )
            loglik, score = densities.spherical_score(
                dist, shape, carry.prepared, linear, likelihood.n_series
            )
            terms = Terms(loglik, score, sums._replace(own=_mirrored(sums.own)), None)
        outer = jnp.outer(terms.score, terms.score) if self.outer else None
        declared = carry.state, values, terms.loglik if dist._is_declared else None
        return (carry, first), (terms, outer), declared

    def complete(self, flat: Array, first: First, sums: Sums, length: Array) -> Totals:
        """`first` is the second result of `begin`."""
        terms, outer = sums
        likelihood = self.likelihood
        if first is not None:
            weights = likelihood.dist._information_weights(
                likelihood.shape(flat), likelihood.n_series
            )
            steady = self.structure.steady_mean
            found = factored.assembled(
                likelihood, flat, *first[1:], terms.information, weights, steady
            )
            terms = Terms(terms.loglik, terms.score, *found)
        if outer is not None:
            constant = likelihood.constant(flat)[1]
            cross = jnp.outer(
                terms.score + likelihood.counted(terms, length) * constant / 2, constant
            )
            outer = outer + cross + cross.T
        return Totals(*likelihood.complete(flat, terms, length), outer)

    def _static(self, flat: Array, y: Array, x: Array | None, length: Array) -> Totals:
        likelihood = self.likelihood
        outer = None
        loglik, score = jax.value_and_grad(likelihood.total)(flat, y, x, length)
        if self.structure.factored:
            state = likelihood.first_state(likelihood.split(flat)[0], y, x, length)
            terms = wide.static_terms(likelihood, flat, state)
        else:
            terms = likelihood.step(flat, likelihood.first_carry(flat, y, x, length), y[0], x)[1]
        if self.outer:
            scores = jnp.where(
                (jnp.arange(len(y)) < length)[:, None], self.scores(flat, y, x, length), 0
            )
            outer = scores.T @ scores
        return Totals(loglik, score, length * likelihood.complete(flat, terms, 1)[2], outer)

    def scores(self, flat: Array, y: Array, x: Array | None, length: Array | None) -> Array:
        """One sample's, by date."""
        if not wide.pays(self.likelihood, self.n_regressors):
            return self.likelihood.scores(flat, y, x, length)
        if self.likelihood.is_static(x) and self.likelihood.model.presample is None:
            return wide.static_scores(self.likelihood, flat, y)
        dates = wide.per_observation(self.likelihood, flat, y, x, length)
        return wide.scores(self.likelihood, flat, dates)

    def _wide(self, flat: Array, y: Array, x: Array | None, length: Array) -> Totals:
        sums = wide.sums(self.likelihood, self.outer, flat, y, x, length)
        return self.complete(flat, None, sums, length)

    def _convolved(self, flat: Array, y: Array, x: Array | None, length: Array) -> Totals:
        sums = convolved.sums(self.likelihood, self.outer, flat, y, x, length)
        return self.complete(flat, None, sums, length)

    def _in_arrays(
        self, flat: Array, carry: tuple[Carry, First], rows: PyTree, lengths: Array
    ) -> Sums:
        def row(t: Array | int) -> PyTree[Array]:
            return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, 1, keepdims=False), rows)

        def date(t: Array, carried: PyTree) -> PyTree[Array]:
            carry, terms = step(carried[0], row(t))
            add = jax.vmap(lambda inside, total, term: jnp.where(inside, total + term, total))
            return carry, jax.tree.map(lambda a, b: add(t < lengths, a, b), carried[1], terms)

        step, traced = hoisted(lambda *own: jax.vmap(self._step)(flat, *own)[:2], carry, row(0))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, row(0))[1])
        count = self._n_steps(lengths, rows[0].shape[1])
        return over_dates(count, date, (carry, zeros), traced)[1]

    def __call__(self, flat: Array, y: Array, x: Array | None, lengths: Array) -> Totals:
        """In pure JAX. Every argument and result has the samples first."""
        if self.likelihood.is_static(x):
            return jax.vmap(self._static)(flat, y, x, lengths)
        if self.structure.long_memory:
            return jax.vmap(self._convolved)(flat, y, x, lengths)
        in_lanes = self.lanes is not None and self.lanes.operations <= MOST_XLA_OPERATIONS
        if self.structure.is_wide and not in_lanes:
            return jax.vmap(self._wide)(flat, y, x, lengths)
        carry = jax.vmap(self.begin)(flat, y, x, lengths)
        if self.lanes is not None and in_lanes:
            last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (flat, carry, (y, x)))
            sums = self.lanes(
                last[0], last[1], last[2], lengths, self._n_steps(lengths, y.shape[1])
            )
            sums = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), sums)
        else:
            sums = self._in_arrays(flat, carry, (y, x), lengths)
        return jax.vmap(self.complete)(flat, carry[1], sums, lengths)

    def examples(
        self,
    ) -> tuple[
        PyTree[jax.ShapeDtypeStruct], PyTree[jax.ShapeDtypeStruct], PyTree[jax.ShapeDtypeStruct]
    ]:
        """One sample's parameters, first carry and row of data, as abstract values."""

        def rows(*dates: int) -> PyTree[jax.ShapeDtypeStruct]:
            sizes = self.likelihood.n_series, self.n_regressors
            return [n and jax.ShapeDtypeStruct((*dates, n), self.dtype) for n in sizes]

        flat = jax.ShapeDtypeStruct((self.likelihood.layout.size,), self.dtype)
        return flat, _first_shapes(self, flat, *rows(4096)), tuple(rows())


@functools.lru_cache(maxsize=16)
def _first_shapes(
    sweep: Sweep, *examples: PyTree[jax.ShapeDtypeStruct]
) -> PyTree[jax.ShapeDtypeStruct]:
    return jax.eval_shape(sweep.begin, *examples, None)


def _mirrored(matrix: Array) -> Array:
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


@functools.cache
def _warn_once_of(primitive: str) -> None:
    _LOG.warning(
        "jaxfactor does not know the operation %r, which JAX %s recorded. Models that use it are "
        "left to XLA, which gives the same results more slowly. Unless the operation is your own, "
        "unset JAX's experimental options, or try a newer jaxfactor or an older JAX.",
        primitive,
        jax.__version__,
    )


def left_to_xla(what: str, cause: object) -> None:
    if isinstance(cause, NoRule) and str(cause) not in LEFT_TO_XLA:
        _warn_once_of(str(cause))
    _LOG.info("%s is left to XLA, which is slower, because of: %s", what, cause)


@functools.lru_cache(maxsize=256)
def _lanes(sweep: Sweep) -> LaneLoop | None:
    likelihood = sweep.likelihood
    what = "the loop over dates"
    most = _MOST_UNROLLED_FACTORED if sweep.structure.is_wide else _MOST_UNROLLED
    if not sweep.most_operations or likelihood.is_static(sweep.n_regressors):
        return None
    if sweep.structure.long_memory:
        return None
    if likelihood.layout.size > most:
        left_to_xla(what, f"more than {most} parameters")
        return None
    try:
        loop = LaneLoop(sweep._step, *sweep.examples(), _NODES_AN_OPERATION * sweep.most_operations)
    except CannotUnroll as error:
        left_to_xla(what, error)
        return None
    if loop.operations > sweep.most_operations:
        left_to_xla(what, f"more than {sweep.most_operations:,} operations a date")
        return None
    return loop


def observation_scores(
    likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array | None
) -> Array:
    return Sweep(likelihood, None if x is None else x.shape[1], 0, False).scores(flat, y, x, length)
