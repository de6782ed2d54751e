"""Backtests of value at risk. A breach is a return below minus the value at risk."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, xlogy

from jaxfactor._core.frames import from_polars
from jaxfactor._data.options import probability
from jaxfactor._data.out_of_sample import Weights
from jaxfactor._data.tables import as_table, date_text
from jaxfactor._data.warnings import DataWarning, warn
from jaxfactor._results.dated import PerObservation
from jaxfactor.diagnostics._result import TestResult, one_of, whole_number

_FEWEST_BREACHES = 5  # expected


def _from_results(results: PerObservation, level: float, weights: Weights) -> tuple[Any, Any, bool]:
    pair = results._returns(weights), results.value_at_risk(level, weights)
    returns, risk = map(np.asarray, pair)
    if getattr(results, "_index", None) is None:
        return np.atleast_2d(returns.T), np.atleast_2d(risk.T), returns.ndim == 1
    if returns.ndim > 2:
        raise ValueError("a batch with several series a sample needs the weights of a portfolio")
    return returns, risk, False


def _from_arrays(
    returns: PerObservation | ArrayLike, risk: ArrayLike | None
) -> tuple[Any, Any, bool]:
    returns, risk = from_polars(returns), from_polars(risk)
    if np.ndim(returns) == 2 and not isinstance(returns, pd.DataFrame):
        raise ValueError(
            "a 2-D array of returns is ambiguous: pass a DataFrame with a series a column, or the "
            "batch itself"
        )
    y = as_table(returns, "returns")
    own = as_table(np.full(y.values.shape, risk) if np.ndim(risk) == 0 else risk, "value_at_risk")
    if y.dates is not None and own.dates is not None and not y.dates.equals(own.dates):
        if not y.dates.is_unique or ((rows := y.dates.get_indexer(own.dates)) < 0).any():
            absent = own.dates.difference(y.dates)
            place = f"no row for {date_text(absent[0])}" if len(absent) else "a date twice"
            raise ValueError(f"the dates of value_at_risk must be in returns, which has {place}")
        y = y._replace(values=y.values[rows])
    if y.values.shape != own.values.shape:
        raise ValueError(
            f"returns has shape {y.values.shape}, but value_at_risk has {own.values.shape}"
        )
    if y.values.shape[1] > 1 and own.columns is not None and own.columns != y.columns:
        raise ValueError(f"returns has columns {y.columns}, but value_at_risk has {own.columns}")
    if (own.values < 0).any() and not (own.values > 0).any():
        raise ValueError(
            "value_at_risk must be a positive loss; these are quantiles, so negate them"
        )
    return y.values.T, own.values.T, np.ndim(returns) == 1


def _backtest(
    name: str,
    null: str,
    statistic: Callable[[np.ndarray, np.ndarray, float], tuple[float, int]],
    returns: PerObservation | ArrayLike,
    risk: ArrayLike | None,
    level: float | None,
    weights: Weights,
) -> TestResult:
    """`statistic(breaches, risk, level)` sees one series, with NaN on the dates it lacks."""
    if isinstance(returns, PerObservation):
        if risk is not None:
            raise TypeError("a fit brings its own value at risk; give its probability as level=")
        level = probability("level", 0.01 if level is None else level)
        returns, risk, alone = _from_results(returns, level, weights)
    elif risk is None or level is None or weights is not None:
        raise TypeError("pass a fit, or else returns with their value_at_risk and its level")
    else:
        level = probability("level", level)
        returns, risk, alone = _from_arrays(returns, risk)
    known = np.isfinite(returns) & np.isfinite(risk)
    breaches, counts = np.where(known, returns < -risk, np.nan), known.sum(axis=1)
    found = [statistic(*own, level) for own in zip(breaches, risk, strict=True)]
    values, df = np.array(found).T
    values[counts == 0] = np.nan
    if not np.isfinite(values).any():
        raise ValueError(f"{name} has too few dates with both a return and a value at risk")
    notes = []
    if (few := (counts > 0) & (counts * level < _FEWEST_BREACHES)).any():
        place = "" if alone else f"in {few.sum()} of {len(few)} series "
        notes.append(f"{place}under {_FEWEST_BREACHES} breaches are expected: the p-value is rough")
        warn(f"{name}: {notes[0]}", DataWarning)
    notes.append(
        f"{np.nansum(breaches):.0f} breaches in {counts.sum()} dates, "
        f"where {level * counts.sum():.1f} are expected"
    )
    values, ranks = np.maximum(values, 0), set(df[np.isfinite(values)].astype(int).tolist())
    pvalues = chdtrc(df, values)
    return TestResult(
        name=name,
        null=null.format(f"{100 * level:g}%"),
        statistic=float(values[0]) if alone else values,
        df=ranks.pop() if len(ranks) == 1 else df.astype(int),
        pvalue=float(pvalues[0]) if alone else pvalues,
        notes=tuple(notes),
    )


def _ratio(counts: np.ndarray, expected: np.ndarray) -> float:
    return 2 * float(xlogy(counts, counts / np.where(counts > 0, expected, 1)).sum())


def _coverage(breaches: np.ndarray, risk: np.ndarray, level: float) -> tuple[float, int]:
    counts = np.array([(breaches == 0).sum(), (breaches == 1).sum()])
    return _ratio(counts, counts.sum() * np.array([1 - level, level])), 1


def _independence(breaches: np.ndarray, risk: np.ndarray, level: float) -> tuple[float, int]:
    pairs = 2 * breaches[:-1] + breaches[1:]
    counts = np.array([(pairs == code).sum() for code in range(4)]).reshape(2, 2)
    if not counts.any():
        return np.nan, 1
    return _ratio(counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()), 1


def kupiec(
    returns: PerObservation | ArrayLike,
    value_at_risk: ArrayLike | None = None,
    level: float | None = None,
    *,
    weights: Weights = None,
) -> TestResult:
    """The likelihood ratio test of Kupiec (1995) that the share of breaches is `level`.

    Args:
        returns: a fit, a batch, or the result of `filter` or `rolling`, which brings its own value
            at risk. Or else one series of returns, or a DataFrame with a series a column.
        value_at_risk: for plain returns, each date's as a positive loss. NaN dates are left out.
        level: the probability of a breach. For a fit the default is 0.01.
        weights: for a fit of several series, a portfolio's. Without them each series is tested.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.kupiec(fit, level=0.05)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 11.7, 0.001)
    """
    null = "breaches have probability {}"
    return _backtest("Kupiec test", null, _coverage, returns, value_at_risk, level, weights)


def christoffersen(
    returns: PerObservation | ArrayLike,
    value_at_risk: ArrayLike | None = None,
    level: float | None = None,
    *,
    weights: Weights = None,
    null: str = "conditional",
) -> TestResult:
    """The likelihood ratio tests of Christoffersen (1998), against breaches that follow breaches.

    `null` is `"independence"`, or `"conditional"` for that and Kupiec's together.

    Args:
        returns: a fit, a batch, the result of `filter` or `rolling`, or plain returns, as in
            `kupiec`.
        value_at_risk: for plain returns, each date's as a positive loss.
        level: the probability of a breach. For a fit the default is 0.01.
        weights: a portfolio's, as an array or by name. Without them, each series has its own.
        null: `"conditional"` or `"independence"`.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.christoffersen(fit, level=0.05)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (2, 11.7, 0.003)
    """
    both = one_of("null", null, ("conditional", "independence")) == "conditional"

    def statistic(hits: np.ndarray, risk: np.ndarray, level: float) -> tuple[float, int]:
        return _independence(hits, risk, level)[0] + both * _coverage(hits, risk, level)[
            0
        ], 1 + both

    words = "breaches are independent" + ", with probability {}" * both
    return _backtest(
        "Christoffersen test", words, statistic, returns, value_at_risk, level, weights
    )


def dynamic_quantile(
    returns: PerObservation | ArrayLike,
    value_at_risk: ArrayLike | None = None,
    level: float | None = None,
    *,
    weights: Weights = None,
    lags: int = 4,
) -> TestResult:
    """The out-of-sample test of Engle and Manganelli (2004) that breaches cannot be predicted.

    The predictors are a constant, `lags` earlier breaches and the value at risk. Any that is
    constant costs no degree of freedom.

    Args:
        returns: a fit, a batch, the result of `filter` or `rolling`, or plain returns, as in
            `kupiec`.
        value_at_risk: for plain returns, each date's as a positive loss.
        level: the probability of a breach. For a fit the default is 0.01.
        weights: a portfolio's, as an array or by name. Without them, each series has its own.
        lags: the number of earlier breaches.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.dynamic_quantile(fit, level=0.05)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (6, 24.6, 0.0)
    """
    lags = whole_number("lags", lags, 0)

    def statistic(breaches: np.ndarray, risk: np.ndarray, level: float) -> tuple[float, int]:
        if len(breaches) <= lags:
            return np.nan, lags + 2
        rows = np.lib.stride_tricks.sliding_window_view(breaches - level, lags + 1)
        whole = np.isfinite(rows).all(axis=1)
        if whole.sum() <= lags + 2:
            return np.nan, lags + 2
        rows, own = rows[whole], risk[lags:][whole]
        design = np.column_stack([np.ones(len(own)), rows[:, :-1], own / (np.abs(own).max() or 1)])
        slopes, _, rank, _ = np.linalg.lstsq(design, rows[:, -1], rcond=1e-9)
        return float(np.sum((design @ slopes) ** 2)) / (level * (1 - level)), int(rank)

    null = "breaches have probability {} whatever came before"
    return _backtest(
        "Dynamic quantile test", null, statistic, returns, value_at_risk, level, weights
    )
