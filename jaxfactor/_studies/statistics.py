"""Summaries of one column of a study, each with its Monte Carlo standard error."""

import numpy as np
from scipy.special import ndtri

Figure = tuple[float, float]  # a value and its Monte Carlo standard error
_UNKNOWN = np.nan, np.nan


def mean(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return (values[0], np.nan) if len(values) else _UNKNOWN
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def share(events: np.ndarray) -> Figure:
    if not len(events):
        return _UNKNOWN
    return events.mean(), np.sqrt(events.var() / len(events))


def _root(square: float, error: float) -> Figure:
    """The square root of a figure, with its error by the delta method."""
    root = np.sqrt(square)
    return root, (error / (2 * root) if square else error)


def rmse(errors: np.ndarray) -> Figure:
    return _root(*mean(errors**2))


def sd(values: np.ndarray) -> Figure:
    n = len(values)
    if n < 2:
        return _UNKNOWN
    return _root(*mean((values - values.mean()) ** 2 * n / (n - 1)))


def _levels_around(level: float, count: int) -> np.ndarray:
    """The levels two binomial standard errors either side, over which a slope is measured."""
    return np.clip(level + np.array([-2, 2]) * np.sqrt(level * (1 - level) / count), 0, 1)


def quantiles(values: np.ndarray, levels: list[float], weights: list[float]) -> Figure:
    """A weighted sum of quantiles."""
    n = len(values)
    if not n:
        return _UNKNOWN
    spans = np.array([_levels_around(level, n) for level in levels])
    slopes = weights * np.diff(np.quantile(values, spans))[:, 0] / np.diff(spans)[:, 0]
    # The covariance of a Brownian bridge, which is the limit of the empirical distribution's.
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    return np.quantile(values, levels) @ weights, np.sqrt(slopes @ bridge @ slopes / n)


def wald_limits(values: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
    half_width = ndtri((1 + level) / 2) * np.where(np.isfinite(se), se, np.nan)
    return np.column_stack([values - half_width, values + half_width])


def coverage(limits: np.ndarray, true: float) -> Figure:
    """The share of the (n, 2) intervals that hold the truth, among those that exist."""
    lower, upper = limits[~np.isnan(limits).any(axis=1)].T
    return share((lower <= true) & (true <= upper))


def rejected(pvalues: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The share of p-values at or below each level."""
    return np.searchsorted(np.sort(pvalues), levels, "right") / (len(pvalues) or np.nan)


def power(pvalues: np.ndarray, null: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The share rejected when each critical value rejects `sizes` under the null.

    Where p-values tie, as at a boundary, the test is randomised to reach its size.
    """
    if not len(null):
        return np.full(len(sizes), np.nan)
    critical = np.unique(np.concatenate([[-1.0, 2.0], null, np.nextafter(null, -1)]))
    actual_sizes = rejected(null, critical)
    powers = rejected(pvalues, critical)
    upper = np.clip(np.searchsorted(actual_sizes, sizes, "left"), 1, len(critical) - 1)
    gap = actual_sizes[upper] - actual_sizes[upper - 1]
    fraction = (sizes - actual_sizes[upper - 1]) / np.where(gap > 0, gap, 1)
    return powers[upper - 1] + fraction * (powers[upper] - powers[upper - 1])


def adjusted(pvalues: np.ndarray, null: np.ndarray, level: float) -> Figure:
    """The size-adjusted power.

    Its error counts that of the critical value, and takes the two studies as independent.
    """
    if not (len(null) and len(pvalues)):
        return _UNKNOWN
    low_level, high_level = _levels_around(level, len(null))
    rate, low, high = power(pvalues, null, np.array([level, low_level, high_level]))
    slope = (high - low) / (high_level - low_level)

    variance = rate * (1 - rate) / len(pvalues) + slope**2 * level * (1 - level) / len(null)
    return rate, np.sqrt(variance)
