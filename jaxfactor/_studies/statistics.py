"""Summaries of one column of a study, each with its Monte Carlo standard error."""

import numpy as np
from scipy.special import ndtri

Estimate = tuple[float, float]
_UNKNOWN = np.nan, np.nan


def mean(values: np.ndarray) -> Estimate:
    if len(values) < 2:
        return (values[0], np.nan) if len(values) else _UNKNOWN
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def share(events: np.ndarray) -> Estimate:
    if not len(events):
        return _UNKNOWN
    return events.mean(), np.sqrt(events.var() / len(events))


def _root(square: float, error: float) -> Estimate:
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else error


def rmse(errors: np.ndarray) -> Estimate:
    return _root(*mean(errors**2))


def sd(values: np.ndarray) -> Estimate:
    if (n := len(values)) < 2:
        return _UNKNOWN
    return _root(*mean((values - values.mean()) ** 2 * n / (n - 1)))


def _around(level: float, count: int) -> np.ndarray:
    """The levels two binomial standard errors either side, over which a slope is measured."""
    return np.clip(level + np.array([-2, 2]) * np.sqrt(level * (1 - level) / count), 0, 1)


def quantiles(values: np.ndarray, levels: list[float], weights: list[float]) -> Estimate:
    """A weighted sum of quantiles."""
    if not (n := len(values)):
        return _UNKNOWN
    spans = np.array([_around(level, n) for level in levels])
    slopes = weights * np.diff(np.quantile(values, spans))[:, 0] / np.diff(spans)[:, 0]
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    return np.quantile(values, levels) @ weights, np.sqrt(slopes @ bridge @ slopes / n)


def wald_limits(values: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
    half = ndtri((1 + level) / 2) * np.where(np.isfinite(se), se, np.nan)
    return np.column_stack([values - half, values + half])


def coverage(limits: np.ndarray, true: float) -> Estimate:
    """Among the (n, 2) intervals that exist."""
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
    cuts = np.unique(np.concatenate([[-1.0, 2.0], null, np.nextafter(null, -1)]))
    actual = rejected(null, cuts)
    found = rejected(pvalues, cuts)
    upper = np.clip(np.searchsorted(actual, sizes, "left"), 1, len(cuts) - 1)
    gap = actual[upper] - actual[upper - 1]
    part = (sizes - actual[upper - 1]) / np.where(gap > 0, gap, 1)
    return found[upper - 1] + part * (found[upper] - found[upper - 1])


def adjusted(pvalues: np.ndarray, null: np.ndarray, level: float) -> Estimate:
    """The error counts that of the critical value, and takes the two studies as independent."""
    if not (len(null) and len(pvalues)):
        return _UNKNOWN
    span = _around(level, len(null))
    rate, low, high = power(pvalues, null, np.array([level, *span]))
    slope = (high - low) / (span[1] - span[0])
    variance = rate * (1 - rate) / len(pvalues) + slope**2 * level * (1 - level) / len(null)
    return rate, np.sqrt(variance)
