"""The asymptotic power of the normality test and of the tests for dynamics."""

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtri, chndtr, ndtr, ndtri

from jaxfactor._core.argument_checks import one_of, whole_number
from jaxfactor._core.devices import numerics
from jaxfactor._distributions import StudentT
from jaxfactor._estimators.implied import spherical_moments
from jaxfactor.diagnostics._result import SINGULAR
from jaxfactor.diagnostics._rivals import HOSKING_FORMS, VECH_FORMS
from jaxfactor.diagnostics._statistics import products
from jaxfactor.diagnostics._statistics.weights import whitening
from jaxfactor.diagnostics._subject import MOST_MOMENTS


def _as_level(level: object) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a size between 0 and 1, such as 0.05; got {level!r}")
    return float(level)


def normality_power(
    eta: ArrayLike, n_obs: int, n_series: int = 1, *, level: float = 0.05, one_sided: bool = True
) -> float | np.ndarray:
    """How often `normality` rejects under a t (Fiorentini, Sentana and Calzolari, 2003, prop. 3).

    It is for the information form, with the innovations taken as observed.

    Args:
        eta: 1 / nu, a number or an array in [0, 1/8). From 1/8 the score has no variance.
        n_obs: the number of dates, T.
        n_series: the number of series, N.
        level: the level of the test.
        one_sided: as in `normality`.

    Returns:
        The power, in the shape of `eta`.

    Examples:
        >>> round(jf.diagnostics.normality_power(0.02, 1000, 5), 2)
        0.82
    """
    eta = np.asarray(eta, float)
    level = _as_level(level)
    n_obs = whole_number("n_obs", n_obs, least=1)
    n = whole_number("n_series", n_series, least=1)
    if not ((eta >= 0) & (eta < 1 / 8)).all():
        raise ValueError(f"eta = 1 / nu must be in [0, 1/8), where the score has a variance: {eta}")
    # The score is a quadratic in the squared norm, whose raw moments these are.
    raw = np.cumprod([(n + 2 * j) * (1 - 2 * eta) / (1 - 2 * (j + 1) * eta) for j in range(4)], 0)
    score = np.polynomial.Polynomial([n * (n + 2) / 4, -(n + 2) / 2, 1 / 4])

    def expectation(polynomial: np.polynomial.Polynomial) -> np.ndarray:
        c = polynomial.coef
        return c[0] + np.tensordot(np.asarray(c[1:], float), raw[: len(c) - 1], 1)

    mean = expectation(score)
    square = expectation(score**2)
    critical = -ndtri(level if one_sided else level / 2) * np.sqrt(n * (n + 2) / 2)
    sides = (1,) if one_sided else (1, -1)
    power = sum(
        ndtr((side * np.sqrt(n_obs) * mean - critical) / np.sqrt(square - mean**2))
        for side in sides
    )
    return power if eta.ndim else float(power)


def _design(
    loadings: ArrayLike, specific: ArrayLike, in_common: ArrayLike, in_specific: ArrayLike
) -> tuple[np.ndarray, ...]:
    """Each latent variable's effect on the series, scaled to unit variance, and its coefficient."""
    loadings = np.asarray(loadings, float)
    specific = np.asarray(specific, float)
    if specific.ndim != 1 or loadings.ndim not in (1, 2) or len(loadings) != len(specific):
        raise ValueError(
            f"loadings must be (N,) or (N, k) and specific (N,); got {loadings.shape} and "
            f"{specific.shape}"
        )
    loadings = loadings.reshape(len(specific), -1)
    if not (np.isfinite(loadings).all() and np.isfinite(specific).all() and (specific >= 0).all()):
        raise ValueError("loadings must be finite, and specific finite and at least zero")
    coefficients = []
    for name, values, count in (
        ("in_common", in_common, loadings.shape[1]),
        ("in_specific", in_specific, len(specific)),
    ):
        if np.shape(values) not in ((), (count,)) or not np.isfinite(values).all():
            raise ValueError(f"{name} must be a finite number or {count} of them, got {values!r}")
        coefficients.append(np.broadcast_to(values, count))
    return np.hstack([loadings, np.diag(np.sqrt(specific))]), np.concatenate(coefficients)


def local_power(
    loadings: ArrayLike,
    specific: ArrayLike,
    n_obs: int,
    against: str = "ar",
    *,
    in_common: ArrayLike = 0.0,
    in_specific: ArrayLike = 0.0,
    eta: float = 0.0,
    level: float = 0.05,
    filtered: bool = False,
) -> pd.DataFrame:
    """The power of one-lag factor tests and their rivals (Fiorentini and Sentana, 2009, app. C).

    Args:
        loadings: (N,) or (N, k), on factors of unit variance.
        specific: the (N,) specific variances.
        n_obs: the number of dates, T.
        against: `"ar"` or `"arch"`.
        in_common: the alternative's coefficient in the common factors, or in each.
        in_specific: the same for the specific factors.
        eta: 1 / nu of the innovations' t distribution. For ARCH it must be below 1/4.
        level: the level of the tests.
        filtered: ARCH responds to the filtered squares (equation 16), not the latent ones
            (equations 21-22). Under the normal the power is the same.

    Returns:
        Each test's degrees of freedom, noncentrality and power. Gaussian tests are the robust ones.
        With `eta` above 0 there are rows for the tests from a t fit too.

    Examples:
        >>> table = jf.diagnostics.local_power([5, 4, 5], [5, 9, 5], 720, in_common=0.1)
        >>> table["power"].round(2).tolist()[:3]
        [0.7, 0.05, 0.48]
    """
    squares = one_of("against", against, ("ar", "arch")) == "arch"
    n_obs = whole_number("n_obs", n_obs, least=1)
    level = _as_level(level)
    if not (isinstance(eta, numbers.Real) and 0 <= eta < (0.25 if squares else 0.5)):
        raise ValueError(f"eta = 1 / nu must be in [0, {'1/4' if squares else '1/2'}), got {eta!r}")
    effects, coefficients = _design(loadings, specific, in_common, in_specific)
    n = len(effects)
    k = effects.shape[1] - len(effects)
    cov = effects @ effects.T
    with np.errstate(all="ignore"):
        white, singular = whitening(cov)
    if singular:
        raise ValueError("these loadings and specific variances make a singular covariance")
    with numerics():
        location, scale, kappa = spherical_moments(StudentT(), n, np.array([[eta]], float))[0]
    if not squares:
        kappa = 0
    explained = ((white.T @ effects) ** 2).sum(axis=0)

    def row(
        moments: products.Moments, weights: np.ndarray, damped: bool
    ) -> tuple[int, float, float]:
        """One test's degrees of freedom, noncentrality and power."""
        features = moments.features
        signal_cov = weights.T @ cov @ weights
        w = weights.T @ effects
        m_ll = location if damped else 1
        m_ss = scale if damped else 1
        if squares:
            outer = w[features.first] * w[features.second]
            means = signal_cov[features.first, features.second][:, None]
            response = m_ss * outer + (m_ss - 1) / 2 * means * explained
            memory = 2 * (kappa + 1) * outer + kappa * means * (explained if filtered else 1)
        else:
            response = m_ll * w
            memory = w
        past = features.spherical_cov(signal_cov, scale=kappa + 1)
        current = features.spherical_cov(signal_cov, m_ll, m_ss) if damped else past
        shift = response * coefficients @ memory.T
        with np.errstate(all="ignore"):
            value, singular = moments.weighted_squares([shift], current, past)
        if singular:
            raise ValueError(f"a test has no power function here, as {SINGULAR}")
        critical = chdtri(moments.size, level)
        noncentrality = n_obs * value
        return moments.size, noncentrality, 1 - chndtr(critical, moments.size, noncentrality)

    directions = white @ white.T @ np.hstack([effects[:, :k], np.eye(n)])
    rows = {}
    for damped in (False, True) if eta > 0 else (False,):
        for where, n_common, n_specific in (("common", k, 0), ("specific", 0, n), ("joint", k, n)):
            moments = products.factor_moments(
                n_common, n_specific, levels=not squares, squares=squares
            )
            chosen = directions[:, k - n_common : k + n_specific]
            label = f"{where}, t fit" if damped else where
            rows[label] = row(moments, chosen, damped)
    for form in VECH_FORMS if squares else HOSKING_FORMS:
        weights = {"full": white, "portfolio": np.ones((n, 1))}.get(form, np.eye(n))
        moments = products.rival_moments(form, weights.shape[1], squares)
        if moments.features.size <= MOST_MOMENTS:  # as for the test itself
            label = f"{'vech' if squares else 'hosking'}, {form}"
            rows[label] = row(moments, weights, damped=False)
    return pd.DataFrame.from_dict(rows, "index", columns=["df", "noncentrality", "power"])
