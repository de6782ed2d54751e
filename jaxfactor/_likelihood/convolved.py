"""A long memory: a state that is a row of lags, and that is read only through weighted sums.

Where those sums do not feed back into the state, each is a convolution over the whole sample. The
fast Fourier transform then gives it in T log T operations, and not T times the lags.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxfactor._compiler.jaxprs import Listing, Operation
from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import Moments, State
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood import densities
from jaxfactor._likelihood.densities import Date, Terms
from jaxfactor._likelihood.likelihood import Likelihood

_FEWEST_LAGS = 64
_SIZES = np.sort(np.outer(2 ** np.arange(40), [8, 9, 10, 12, 15]), axis=None)  # that are quick


class _Memory(NamedTuple):
    """One date's program, and the numbers of some of its values."""

    listing: Listing
    moments: PyTree  # the structure of its first results
    leaf: int  # of the state
    newest: int
    weights: list[int]
    sums: list[int]


def _shifted(
    listing: Listing, lags: int, length: int, new: int
) -> tuple[int, list[Operation]] | None:
    """If the `new` lags are the old ones behind a newest, that value and the other readers."""
    makers = {own.results[0]: own for own in listing.operations if len(own.results) == 1}
    join = makers.get(new)
    if join is None or join.eqn.primitive.name != "concatenate" or len(join.args) != 2:
        return None
    cut = makers.get(join.args[1])
    if cut is None or cut.eqn.primitive.name != "slice" or cut.args != [lags]:
        return None
    if (cut.eqn.params["start_indices"], cut.eqn.params["limit_indices"]) != ((0,), (length - 1,)):
        return None
    reading = [own for own in listing.operations if {lags, new, *cut.results} & {*own.args}]
    return join.args[0], [own for own in reading if own is not cut and own is not join]


def _memory(likelihood: Likelihood, p: Theta, state: State, row: PyTree) -> _Memory | None:
    def date(p: Theta, state: State, y: Array, x: Array | None) -> tuple[Moments, State]:
        mean, cov = filtering.moments(likelihood.model, p, state, x, likelihood.n_series)
        return (mean, likelihood.rooted(cov)), filtering.advance(likelihood.model, p, state, y, x)

    leaves = jax.tree.leaves(state)
    long = [i for i, a in enumerate(leaves) if a.ndim == 1 and a.size >= _FEWEST_LAGS]
    if len(long) != 1 or leaves[leaf := long[0]].dtype.kind != "f":
        return None
    traced, (moments, _) = jax.make_jaxpr(date, return_shape=True)(p, state, *row)
    listing = Listing(traced, calls=("jit",))
    lags = len(p) + leaf
    following = listing.results[-len(leaves) :]
    if (found := _shifted(listing, lags, leaves[leaf].size, following[leaf])) is None:
        return None
    newest, readers = found
    moving = listing.dependents(range(len(p), listing.n_arguments), {})
    weights = []
    sums = []
    for eqn, args, results in readers:
        if eqn.primitive.name != "dot_general" or eqn.params["dimension_numbers"] != (
            ((0,), (0,)),
            ((), ()),
        ):
            return None
        if lags not in args or eqn.outvars[0].aval.shape or (other := sum(args) - lags) in moving:  # type: ignore[attr-defined]
            return None
        weights.append(other)
        sums.append(results[0])
    state_needs = listing.sources([newest, *following[:leaf], *following[leaf + 1 :]], {})
    if lags in state_needs or not sums:
        return None
    return _Memory(listing, jax.tree.structure(moments), leaf, newest, weights, sums)


def has_long_memory(likelihood: Likelihood, state: State, row: PyTree) -> bool:
    """The state and the date's row may be abstract."""
    if not likelihood.is_separable or likelihood.model.update is None:
        return False
    return _memory(likelihood, likelihood.shown.example(), state, row) is not None


def _convolved(weights: Array, first: Array, newest: Array) -> Array:
    """Each date's weighted sum of lags, from the `first` lags and each date's `newest` value."""
    series = jnp.concatenate([first[::-1], newest[:-1]])
    size = int(_SIZES[np.searchsorted(_SIZES, len(series))])
    product = jnp.fft.rfft(series, size) * jnp.fft.rfft(weights, size)
    return jnp.fft.irfft(product, size)[len(first) - 1 : len(series)]


def _moments(likelihood: Likelihood, p: Theta, sample: Sample) -> Moments:
    """Every date's."""
    state = likelihood.first_state(p, sample)
    memory = _memory(likelihood, p, state, (sample.first.y, sample.first.x))
    assert memory is not None
    listing = memory.listing
    leaves = jax.tree.leaves(state)
    given = dict(enumerate(jax.tree.leaves(p)))
    others = [i for i in range(len(leaves)) if i != memory.leaf]

    def known(small: Sequence[Array], row: PyTree) -> dict[int, Array]:
        own = {len(p) + i: a for i, a in zip(others, small, strict=True)}
        return given | own | dict(enumerate(jax.tree.leaves(row), len(p) + len(leaves)))

    def step(small: list[Array], row: PyTree) -> tuple[list[Array], tuple[list[Array], Array]]:
        wanted = [memory.newest, *(listing.results[i - len(leaves)] for i in others)]
        newest, *following = listing.evaluate(wanted, known(small, row))
        return following, (small, newest[0])

    def date(small: list[Array], row: PyTree, sums: list[Array]) -> Moments:
        values = known(small, row) | dict(zip(memory.sums, sums, strict=True))
        return memory.moments.unflatten(listing.evaluate(listing.results[: -len(leaves)], values))

    if others:
        small, newest = lax.scan(step, [leaves[i] for i in others], (sample.y, sample.x))[1]
    else:
        small, newest = jax.vmap(functools.partial(step, []))((sample.y, sample.x))[1]
    newest = jnp.where(sample.inside, newest, 0)
    weights = listing.evaluate(memory.weights, given)
    return jax.vmap(date)(
        small, (sample.y, sample.x), [_convolved(w, leaves[memory.leaf], newest) for w in weights]
    )


def sums(
    likelihood: Likelihood, outer: bool, flat: Array, sample: Sample
) -> tuple[Terms, Array | None]:
    """The terms summed over one sample's dates, and if asked for the scores' outer product."""
    p = likelihood.split(flat)[0]
    inside = sample.inside
    moments = jax.jit(lambda p: _moments(likelihood, p, sample))

    def tangents(name: str) -> Moments:
        """One pass a named parameter, so that a transform that it does not move is not repeated."""

        def push(direction: Array) -> Moments:
            return jax.jvp(lambda own: moments(p | {name: own}), (p[name],), (direction,))[1]

        size = p[name].size
        shape = p[name].shape
        return jax.vmap(push)(np.eye(size, dtype=flat.dtype).reshape(size, *shape))  # type: ignore[arg-type]

    slopes = jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(tangents, p))
    prepared = densities.prepare(likelihood.dist, likelihood.shape(flat), likelihood.n_series)
    each = jax.vmap(functools.partial(likelihood.terms, flat, prepared), (Date(0, 0, 0, 1, 1),))  # type: ignore[arg-type]
    terms = each(Date(sample.y, *moments(p), *slopes))
    terms = jax.tree.map(lambda a: jnp.where(inside.reshape(-1, *[1] * (a.ndim - 1)), a, 0), terms)
    return jax.tree.map(
        lambda a: a.sum(axis=0), terms
    ), terms.score.T @ terms.score if outer else None
