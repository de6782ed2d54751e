"""Gaussian kernel estimates of a density's score, at the observations themselves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._arrays import AnyArray, fori_loop, namespace

# Each of these two leaves an error near 1e-14.
_ORDER = 14  # nodes in a cell
_REACH = 9  # cells on either side
_PAIRS_AT_ONCE = 2**20
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)


@functools.cache
def _transfers() -> np.ndarray:
    """For each gap, the kernel and its derivative between Chebyshev terms in either cell."""
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _ORDER - 1))
    gaps = np.arange(-_REACH, _REACH + 1)[:, None, None] + (_NODES[None] - _NODES[:, None]) / 2
    kernel = np.exp(-(gaps**2) / 2)
    return np.concatenate([inverse @ k @ inverse.T for k in (kernel, -gaps * kernel)], axis=2)


def _cell_sums(cells: AnyArray, values: list[AnyArray], most: int) -> tuple[AnyArray, ...]:
    """The occupied cells in order, each point's place among them, and each value's sum by cell.

    JAX needs their number in advance, and fills up to `most` with empty cells beyond the rest.
    """
    if namespace(cells) is np:
        occupied, place = np.unique(cells, return_inverse=True)
        return occupied, place, np.column_stack([np.bincount(place, value) for value in values])
    occupied, place = jnp.unique(cells, return_inverse=True, size=most, fill_value=cells.max() + 1)
    return occupied, place, jax.ops.segment_sum(jnp.column_stack(values), place, most)


def log_derivatives(
    points: np.ndarray, weights: np.ndarray | float = 1.0, spread: float = np.inf
) -> np.ndarray:
    """f' / f at each of (B, T) points, for f the weighted sum of unit kernels on its row's points.

    The kernel is interpolated within cells one unit wide, so the cost is that of a sort. `spread`
    is at least each row's standard deviation, which limits the number of cells that it occupies.
    """
    xp = namespace(points)
    count, length = points.shape
    floor = xp.floor(points)
    cells = (floor - floor.min(axis=1, keepdims=True)).astype(int)
    cells = cells + (cells.max() + 2 * _REACH) * np.arange(count)[:, None]
    within = 2 * (points - floor).ravel() - 1
    terms = [xp.ones_like(within), within]
    doubled = 2 * within
    for _ in range(_ORDER - 2):
        terms.append(terms[-1] * doubled - terms[-2])
    masses = xp.broadcast_to(xp.asarray(weights, points.dtype), points.shape).ravel()
    # Points in k different cells have a sum of squares of at least (k - 2)^3 / 12.
    most = count * int(min(length, 4 + (13 * length * spread**2) ** (1 / 3)))
    occupied, place, sources = _cell_sums(cells.ravel(), [masses * term for term in terms], most)
    transfers = xp.asarray(_transfers(), points.dtype)

    def add(index: int, local: AnyArray) -> AnyArray:
        wanted = occupied - (index - _REACH)
        other = xp.minimum(xp.searchsorted(occupied, wanted), len(occupied) - 1)
        return local + (occupied[other] == wanted)[:, None] * sources[other] @ transfers[index]

    zeros = xp.zeros((len(occupied), 2 * _ORDER), points.dtype)
    local = fori_loop(xp, len(transfers), add, zeros)
    height, derivative = (
        sum(term * column[place] for term, column in zip(terms, half, strict=True))
        for half in local.T.reshape(2, _ORDER, -1)
    )
    return xp.reshape(derivative / height, points.shape)


def log_gradients(points: np.ndarray) -> np.ndarray:
    """The same for (B, T, N) points, in NumPy only. Beyond one dimension, the cost grows as T^2."""
    if points.shape[2] == 1:
        return log_derivatives(points[..., 0])[..., None]
    out = np.empty_like(points)
    step = max(1, _PAIRS_AT_ONCE // points.shape[1])
    for sample, target in zip(points, out, strict=True):
        halves = (sample**2).sum(axis=1) / 2
        for first in range(0, len(sample), step):
            rows = slice(first, first + step)
            kernel = np.exp(sample[rows] @ sample.T - halves[rows, None] - halves[None])
            target[rows] = kernel @ sample / kernel.sum(axis=1, keepdims=True) - sample[rows]
    return out


def silverman(length: int, dimensions: int = 1) -> float:
    """The rule of Silverman (1986, equation 4.14), for a unit variance."""
    return float((4 / ((dimensions + 2) * length)) ** (1 / (dimensions + 4)))


def damping_factors(squared_norms: AnyArray, n: int, bandwidth: float) -> np.ndarray:
    """delta = -2 d log f / d squared_norm, for a spherical density f.

    From three series up, the kernel acts on the cube root (Fiorentini and Sentana, 2021, C.5).
    With fewer, that gives the mean's score an infinite variance, through the observations nearest
    the origin. The kernel then acts on the norm, reflected so that its density is smooth there.
    """
    rule = bandwidth * silverman(squared_norms.shape[1])
    xp = namespace(squared_norms)
    if n > 2:
        roots = xp.cbrt(xp.maximum(squared_norms, 1e-12))
        units = roots / (rule * roots.std(axis=1, keepdims=True))
        return (n - 2 / 3 - 2 / 3 * units * log_derivatives(units, spread=1 / rule)) / roots**3
    norms = xp.sqrt(xp.maximum(squared_norms, 1e-8))
    units = norms / (rule * xp.sqrt(squared_norms.mean(axis=1, keepdims=True) / n))
    signs = np.repeat([1.0, (-1) ** (n - 1)], units.shape[1])
    reflected = xp.hstack([units, -units])
    derivatives = log_derivatives(reflected, signs, spread=n**0.5 / rule)[:, : units.shape[1]]
    factors = (n - 1 - units * derivatives) / norms**2
    return factors * n / (factors * squared_norms).mean(axis=1, keepdims=True)
