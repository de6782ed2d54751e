"""The information of a wide factor model, without its p x p matrix.

Given the factors, the series are independent. So the information is block diagonal, a block a
series, but for a part of low rank through the factors. The solver steps by the blocks, and
allows for that part in its L-BFGS steps. The standard errors also use products with the whole.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfactor._compiler.hoisting import scan
from jaxfactor._core import filter as filtering
from jaxfactor._core.arrays import in_groups, namespace
from jaxfactor._core.filter import State
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.params import Theta
from jaxfactor._distributions.spherical import InformationWeights
from jaxfactor._likelihood import factored
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.structure import Structure
from jaxfactor._solver.block_diagonal import Blocks

Values = TypeVar("Values", Array, np.ndarray)

_FEWEST_SERIES = 12
_LARGEST_BLOCK = 40
_DATES_AT_ONCE = 64
NUMBERS_AT_ONCE = 2**21  # in the tangents of the data; more would not stay in the cache


class Partition(NamedTuple):
    """Places, in a row a series and a last row for what they share. Spare ones are past the end."""

    names: tuple[str, ...]  # of the parameters that have a row a series
    parameters: np.ndarray
    constraints: np.ndarray
    size: int

    @property
    def shared(self) -> np.ndarray:
        return self.parameters[-1][self.parameters[-1] < self.size]


def gathered(values: Values, places: np.ndarray, spare: float = 0) -> Values:
    """The last axis, from the parameters' own order into that of the blocks. NumPy or JAX."""
    xp = namespace(values)
    extra = xp.full((*values.shape[:-1], 1), spare, values.dtype)
    return xp.take(xp.concatenate([values, extra], axis=-1), places.ravel(), axis=-1)


def restored(values: Values, places: np.ndarray, count: int) -> Values:
    """The reverse, without the spare entries."""
    order = np.argsort(places.ravel(), kind="stable")[:count]
    return namespace(values).take(values, order, axis=-1)


def _grouped(owners: np.ndarray, count: int) -> np.ndarray:
    """The places of each owner's items, as rows of one length."""
    sizes = np.bincount(owners, minlength=count)
    order = np.argsort(owners, kind="stable")
    out = np.full((count, sizes.max()), len(owners))
    out[np.arange(out.shape[1]) < sizes[:, None]] = order
    return out


@functools.lru_cache(maxsize=64)
def partition(likelihood: Likelihood) -> Partition | None:
    """A parameter with N rows goes by its row. None unless each constraint keeps to one block."""
    n = likelihood.n_series
    layout = likelihood.layout
    names = tuple(k for k, own in likelihood.model.params.items() if own.shape[:1] == (n,))
    owners = np.full(layout.size, n)
    for name in names:
        layout.unflatten(owners)[name].T[...] = np.arange(n)
    if n < _FEWEST_SERIES or not names or np.bincount(owners).max() > _LARGEST_BLOCK:
        return None
    rng = np.random.default_rng(0)
    with jax.core.eval_context(), jax.enable_x64(True):
        point = layout.vector("start") + rng.uniform(0.01, 0.02, layout.size)
        moves = rng.uniform(1, 2, layout.size) * (1.0 + owners) ** np.arange(3)[:, None]
        push = jax.vmap(lambda move: jax.jvp(likelihood.constraints, (point,), (move,))[1])
        plain, first, second = np.asarray(jax.jit(push)(moves))
    if not (np.isfinite(plain).all() and plain.all()):
        return None
    blocks = np.rint(first / plain)
    if not np.allclose([first / plain, second / plain], [blocks, blocks**2], 1e-10, 0):
        return None
    return Partition(
        names, _grouped(owners, n + 1), _grouped(blocks.astype(int) - 1, n + 1), layout.size
    )


def constraints(likelihood: Likelihood, parts: Partition, padded: Array) -> tuple[Array, Blocks]:
    """Their values and Jacobian, in the order of the blocks. Spare ones always hold."""

    def values(padded: Array) -> Array:
        flat = restored(padded, parts.parameters, likelihood.layout.size)
        return jnp.append(likelihood.constraints(flat).astype(flat.dtype), 1)[parts.constraints]

    count, size = parts.parameters.shape
    moves = np.tile(np.eye(size, dtype=padded.dtype), count)
    slopes = jax.vmap(lambda move: jax.jvp(values, (padded,), (move,))[1], out_axes=2)(moves)
    return values(padded).ravel(), Blocks(slopes)


def _of_date(
    cov: LowRank, d_mean: Array, d_cov: LowRank, weights: InformationWeights, apart: Array | bool
) -> Float[Array, "b b N"]:
    """Each series' block. If `apart`, only what the part of low rank leaves of it."""
    exposed = cov.loadings @ cov.as_matrix(cov.factor_cov)
    gains = cov.solve(exposed.T)
    whole = cov.precisions()
    own = jnp.where(apart, 1 / cov.specific, whole)
    loadings = d_cov.loadings.mT
    along = (loadings * gains[None]).sum(axis=1)
    turned = (gains @ exposed)[None] @ loadings

    def outer(left: Array, right: Array) -> Array:
        return left[:, None] * right[None]

    mixed = outer(along, d_cov.specific)
    squares = outer(d_cov.specific, d_cov.specific)
    scale = outer(turned, loadings).sum(axis=2) + mixed + mixed.swapaxes(0, 1)
    scale = (scale + (whole - own / 2)[None, None] * squares) * own[None, None]
    scale += jnp.where(apart, 0, outer(along, along))
    return weights.location * own[None, None] * outer(d_mean, d_mean) + weights.scale * scale


def series_blocks(
    likelihood: Likelihood,
    parts: Partition,
    sample: tuple[Array, Array, Array | None, Array],
    *,
    steady: bool,
    apart: Array | bool = False,
) -> Float[Array, "N b b"]:
    """With one tangent for each of a series' parameters, which moves it in every series at once.

    The shared part of the state is held still. What else passes between the series largely cancels,
    since the moves have seeded signs. If `steady`, the mean state stands for every date.
    """
    flat, y, x, length = sample
    model = likelihood.model
    n = likelihood.n_series
    p, shape, inside = *likelihood.split(flat), jnp.arange(len(y)) < length
    state = likelihood.first_state(p, y, x, length)
    widths = [p[k].size // n for k in parts.names]

    def named(columns: Array) -> Theta:
        pieces = jnp.split(columns, np.cumsum(widths)[:-1], axis=1)
        return p | {k: own.reshape(p[k].shape) for k, own in zip(parts.names, pieces, strict=True)}

    def is_local(leaf: Array) -> bool:
        return eqx.is_inexact_array(leaf) and leaf.shape[:1] == (n,)

    def block(
        moves: Array, state: State, tangents: State, y_t: Array, x_t: Array | None, masked: bool
    ) -> tuple[State, State, Array]:
        local, shared = eqx.partition(state, is_local)

        def date(columns: Array, local: State) -> tuple[PyTree, State]:
            own = named(columns)
            now = eqx.combine(local, shared)
            moments = filtering.moments(model, own, now, x_t, n)
            moments = likelihood.observed(y_t, *moments, x_t)[1:] if masked else moments
            following = filtering.advance(model, own, now, y_t, x_t)
            return (moments, eqx.filter(following, is_local)), following

        ((_, cov), _), ((d_mean, d_cov), tangents), following = jax.vmap(
            lambda *moved: jax.jvp(date, (columns, local), moved, has_aux=True), 0, (None, 0, None)
        )(moves, tangents)
        return (
            following,
            tangents,
            _of_date(cov, d_mean, d_cov, likelihood.weights(shape, x_t), masked and apart),
        )

    columns = jnp.hstack([p[name].reshape(n, -1) for name in parts.names])
    size = sum(widths)
    each = jnp.broadcast_to(np.eye(size, dtype=flat.dtype)[:, None], (size, n, size))
    still = jax.tree.map(
        lambda a: jnp.zeros((size, *a.shape), a.dtype), eqx.filter(state, is_local)
    )
    row = None if x is None else x[0]
    if steady:
        if model.update is not None:
            states = filtering.states(model, p, state, y, x, length)
            state = jax.tree.map(
                lambda a: a.mean(0, a.dtype) if eqx.is_inexact_array(a) else a[0], states
            )
        if not jax.tree.leaves(still):
            return length * jnp.moveaxis(block(each, state, still, y[0], row, True)[2], 2, 0)

    def start(columns: Array) -> State:
        return eqx.filter(likelihood.first_state(named(columns), y, x, length), is_local)

    def started(moves: Array) -> State:
        return jax.vmap(lambda move: jax.jvp(start, (columns,), (move,))[1])(moves)

    state = likelihood.first_state(p, y, x, length)
    units = jnp.diagonal(block(each, state, started(each), y[0], row, False)[2], axis1=0, axis2=1)
    units = jnp.where(units > 1e-200, units**-0.5, 1) * np.random.default_rng(0).choice(
        np.array([-1, 1], flat.dtype), (n, 1)
    )
    moves = each * units[None]

    def step(carry: PyTree, date: PyTree) -> tuple[PyTree, None]:
        *following, own = block(moves, carry[0], carry[1], date[1], date[2], True)
        return (*following, jnp.where(date[0], carry[2] + own, carry[2])), None

    zeros = jnp.zeros((size, size, n), flat.dtype)
    total = scan(step, (state, started(moves), zeros), (inside, y, x))[0][2]
    return jnp.moveaxis(total, 2, 0) / (units[:, :, None] * units[:, None])


def slow_directions(
    likelihood: Likelihood, parts: Partition, flat: Array, y: Array, x: Array | None, length: Array
) -> Float[Array, "r p"]:
    """Each shared parameter, and then moves that the factors may all but absorb.

    In these, one of each series' parameters moves by its loading on one factor. The blocks
    overstate their information about N times.
    """
    p = likelihood.split(flat)[0]
    n = likelihood.n_series
    state = likelihood.first_state(p, y, x, length)
    row = None if x is None else x[0]
    loadings = factored.moments(likelihood, p, state, row)[1].loadings
    rows = [np.arange(len(flat))[None] == parts.shared[:, None]]
    for places in parts.parameters[:n].T:
        if places[0] < len(flat):
            rows.append(
                jnp.zeros((loadings.shape[1], len(flat)), flat.dtype).at[:, places].set(loadings.T)
            )
    return jnp.concatenate(rows, dtype=flat.dtype)


def outer_along(
    likelihood: Likelihood, directions: Array, flat: Array, y: Array, x: Array | None, length: Array
) -> Float[Array, "r r"]:
    """The outer product of the scores in these directions."""
    densities = functools.partial(likelihood.by_date, y=y, x=x, length=length)
    scores = in_groups(
        lambda own: jax.jvp(densities, (flat,), (own,))[1], directions, NUMBERS_AT_ONCE // y.size
    )
    scores = jnp.where((jnp.arange(len(y)) < length)[None], scores, 0)
    return scores @ scores.T


def stacked(parts: Partition, series: Array, shared: Array) -> Float[Array, "N+1 b b"]:
    size = parts.parameters.shape[1]
    each = (series, shared[None])
    return jnp.concatenate([jnp.pad(a, ((0, 0), *[(0, size - a.shape[1])] * 2)) for a in each])


def _traces(cov: LowRank, d_mean: Array, d_cov: LowRank) -> tuple[Array, Array, Array]:
    """d mean' P d mean, tr(P dSigma P dSigma) and tr(P dSigma), where P is Sigma^-1."""
    level = jax.jvp(lambda own: own.log_det_and_squared_norm(d_mean)[0], (cov,), (d_cov,))[1]
    square = cov.trace_products(jax.tree.map(lambda a: a[None], d_cov))[0, 0]
    return cov.solve(d_mean[None])[0] @ d_mean, square, level


def _factored_traces(first: LowRank, d_mean: Array, d_cov: LowRank) -> Callable[..., tuple]:
    """`_traces` as a function of Lambda_t and its tangent, in the notation of `factored`."""
    k = first.loadings.shape[1]
    real = d_mean.dtype
    moves = d_cov.specific
    both = jnp.hstack([first.loadings, d_cov.loadings])
    solved = first.solve(both.T)
    reference = factored.reference(first)
    inner = solved @ both
    weighted = solved * moves[None]
    between = weighted @ solved.T
    twice = first.solve(weighted[:k]) @ weighted[:k].T
    pull = solved[:k] @ d_mean
    location = first.solve(d_mean[None])[0] @ d_mean
    level = first.precisions() @ moves
    square = first._factorise().diagonal_trace_products(moves[None])[0, 0]

    def traces(factor_cov: Array, tangent: Array) -> tuple[Array, Array, Array]:
        now = first.as_matrix(factor_cov)
        tangent = first.as_matrix(tangent)
        change = factored.shrinking(reference, now) @ (now - reference.factor_cov)
        left = np.eye(2 * k, dtype=real) - jnp.pad(change @ inner[:k], ((0, k), (0, 0)))
        core = jnp.block([[tangent, now], [now, 0 * now]])
        own = change @ between[:k, :k]
        turned = inner @ left @ core
        total = (turned * turned.T).sum() + 2 * (core * (left.T @ between @ left)).sum()
        total += square - 2 * (change * twice).sum() + (own * own.T).sum()
        return location - pull @ change @ pull, total, jnp.trace(turned) + level - jnp.trace(own)

    return traces


def information_times(
    likelihood: Likelihood,
    structure: Structure,
    flat: Array,
    y: Array,
    x: Array | None,
    length: Array,
    direction: Array,
) -> Array:
    """The information times a vector: the gradient of half its quadratic form."""
    model = likelihood.model
    n = likelihood.n_series
    p, shape = likelihood.split(flat)
    static = likelihood.is_static(x)
    row = None if x is None else x[0]

    def states(p: Theta) -> State:
        first = likelihood.first_state(p, y, x, length)
        return filtering.states(model, p, first, y[: 1 if static else None], x, length)

    def form(direction: Array) -> Array:
        d_p, d_shape = likelihood.split(direction)
        smooth, d_smooth, whole = jax.jvp(
            lambda p: (eqx.filter(own := states(p), eqx.is_inexact_array), own),
            (p,),
            (d_p,),
            has_aux=True,
        )

        def moved(row: PyTree) -> PyTree:
            smooth, d_smooth, whole, y_t, x_t = row

            def moments(p: Theta, smooth: State) -> tuple[Array, LowRank]:
                found = filtering.moments(model, p, eqx.combine(smooth, whole), x_t, n)
                return cast(tuple[Array, LowRank], likelihood.observed(y_t, *found, x_t)[1:])

            (_, cov), (d_mean, d_cov) = jax.jvp(moments, (p, smooth), (d_p, d_smooth))
            return cov, d_mean, d_cov

        def weighed(x_t: Array | None, location: Array, square: Array, level: Array) -> Array:
            own = likelihood.weights(shape, x_t)
            total = (
                own.location * location + own.scale / 2 * square + (own.scale - 1) / 4 * level**2
            )
            return total + (level * own.scale_shape + own.shape @ d_shape) @ d_shape

        rows = smooth, d_smooth, whole, y[: 1 if static else None], x
        if structure.only_factors_move:
            traces = _factored_traces(*moved(jax.tree.map(lambda a: a[0], rows)))
            factors = jax.vmap(lambda own: [a.factor_cov for a in moved(own)[::2]])(rows)
            each = jax.vmap(lambda *own: weighed(row, *traces(*own)))(*factors)
        else:
            date = jax.checkpoint(lambda own: weighed(own[4], *_traces(*moved(own))))
            each = lax.map(date, rows, batch_size=_DATES_AT_ONCE)
        return (length * each[0] if static else each.sum(where=jnp.arange(len(y)) < length)) / 2

    return jax.grad(form)(direction)
