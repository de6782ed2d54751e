"""Starting values by least squares. Every function takes any leading axes."""

import numpy as np
from jax import lax

from jaxfactor._arrays import AnyArray, fori_loop, namespace
from jaxfactor._linalg.lapack import factorised
from jaxfactor._linalg.semidefinite import pseudo_inverse
from jaxfactor._linalg.stacks import diagonal

_LARGEST_ROOT = 0.98
_SQUARINGS = 50


def lagged(values: AnyArray, lag: int) -> AnyArray:
    """Series on the last axis, `lag` dates later, and zero until then."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros_like(values[..., :lag]), values[..., :-lag]], axis=-1)


def regress(y: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The (K, N) slopes and the residuals of (T, N) series on (T, K) regressors."""
    xp = namespace(y, x)
    products = x.mT @ x
    if not x.shape[-1]:
        return x.mT @ y, y
    squares = diagonal(products)[..., None]
    size = xp.sqrt(xp.where(squares == 0, 1, squares))  # so that no column is lost for its units
    slopes = pseudo_inverse(products / size / size.mT) @ (x.mT @ y / size) / size
    return slopes, y - x @ slopes


def hannan_rissanen(y: AnyArray, ar: int, ma: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Least squares, with the residuals of a long autoregression standing in for the shocks.

    It returns the two sets of coefficients and the residuals, for series on the last axis.
    """
    xp = namespace(y)
    if ar == 1 and not ma:  # the commonest case, where the calls below would cost more than a fit
        past = lagged(y, 1)
        squares = xp.vecdot(past, past)
        slope = (xp.vecdot(y, past) / xp.where(squares == 0, 1, squares))[..., None]
        slope = xp.clip(slope, -_LARGEST_ROOT, _LARGEST_ROOT)
        return slope, slope[..., :0], y - slope * past

    def on_lags(*parts: tuple[AnyArray, int]) -> tuple[AnyArray, AnyArray]:
        """The slopes and residuals of y on each part's series, at so many lags."""
        rows = [lagged(series, lag + 1) for series, count in parts for lag in range(count)]
        slopes, residuals = regress(y[..., None], xp.stack(rows, axis=-2).mT)
        return slopes[..., 0], residuals[..., 0]

    shocks = y
    if ma:
        long_order = max(1, min(10 + ar + ma, y.shape[-1] // 4))
        _, shocks = on_lags((y, long_order))
    slopes, residuals = on_lags((y, ar), (shocks, ma))
    return _stable(slopes[..., :ar]), -_stable(-slopes[..., ar:]), residuals


def _stable(c: AnyArray) -> AnyArray:
    """Pull the inverse roots of 1 - sum c_i L^i well inside the unit circle."""
    xp = namespace(c)
    n = c.shape[-1]
    lead = (None,) * (c.ndim - 1)
    largest = xp.abs(c)
    if n > 1:
        first_row = np.eye(n, 1, dtype=bool)[lead]
        shift = np.eye(n, k=-1, dtype=c.dtype)[lead]
        largest = _spectral_radius(xp.where(first_row, c[..., None, :], shift))
    return c * (_LARGEST_ROOT / xp.maximum(largest, _LARGEST_ROOT)) ** np.arange(1, n + 1)[lead]


def _spectral_radius(matrices: AnyArray) -> AnyArray:
    """As (..., 1). JAX lacks `eigvals` on some devices, so it takes the limit of |A^m|^(1/m)."""
    xp = namespace(matrices)
    if xp is np:
        return np.abs(factorised("eigvals", matrices)).max(axis=-1, keepdims=True)

    def squared(i: int, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        power, log_radius = carry
        size = xp.maximum(xp.abs(power).max(axis=(-2, -1), keepdims=True), 1e-30)
        return (power / size) @ (power / size), log_radius + xp.log(size[..., 0]) * 0.5**i

    first = lax.stop_gradient(matrices), xp.zeros_like(matrices[..., 0, :1])
    _, log_radius = fori_loop(xp, _SQUARINGS, squared, first)
    return xp.exp(log_radius)
