"""Backtests of value at risk. A breach is a return below minus the value at risk."""

import enum
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import chdtrc

from jaxfactor._core.argument_checks import one_of, probability, whole_number
from jaxfactor._core.foreign_frames import from_polars
from jaxfactor._data.out_of_sample import Weights
from jaxfactor._data.user_tables import as_table, date_text
from jaxfactor._data.warnings import DataWarning, warn
from jaxfactor._results.dated import PerObservation
from jaxfactor.diagnostics import _breaches
from jaxfactor.diagnostics._result import TestResult

_FEWEST_BREACHES = 5  # with fewer expected, a test warns


class _Test(NamedTuple):
    name: str
    null: str
    statistic: _breaches.Backtest


class _Tail(enum.Enum):
    """Where the p-value comes from, with the words that the test's name gains."""

    CHI_SQUARED = ""
    BINOMIAL = " (exact p-value)"
    SIMULATED = " (simulated p-value)"


def _tail(robust: str, exact: _Tail) -> _Tail:
    one_of("robust", robust, ("full", "none"))
    return exact if robust == "full" else _Tail.CHI_SQUARED


def _from_results(results: PerObservation, level: float, weights: Weights) -> tuple[Any, Any, bool]:
    """The returns and the value at risk, with a row a series, and whether there is only one."""
    returns = np.asarray(results._returns(weights))
    risk = np.asarray(results.value_at_risk(level, weights))
    if getattr(results, "_index", None) is None:
        return np.atleast_2d(returns.T), np.atleast_2d(risk.T), returns.ndim == 1
    if returns.ndim > 2:
        raise ValueError("a batch with several series a sample needs the weights of a portfolio")
    return returns, risk, False


def _from_arrays(
    returns: PerObservation | ArrayLike, risk: ArrayLike | None
) -> tuple[Any, Any, bool]:
    """As `_from_results`, on the dates that have a value at risk."""
    returns = from_polars(returns)
    risk = from_polars(risk)
    if np.ndim(returns) == 2 and not isinstance(returns, pd.DataFrame):
        raise ValueError(
            "a 2-D array of returns is ambiguous: pass a DataFrame with a series a column, or the "
            "batch itself"
        )
    y = as_table(returns, "returns")
    if np.ndim(risk) == 0:
        risk = np.full(y.values.shape, risk)
    losses = as_table(risk, "value_at_risk")
    if y.dates is not None and losses.dates is not None and not y.dates.equals(losses.dates):
        rows = y.dates.get_indexer(losses.dates) if y.dates.is_unique else None
        if rows is None or (rows < 0).any():
            absent = losses.dates.difference(y.dates)
            place = f"no row for {date_text(absent[0])}" if len(absent) else "a date twice"
            raise ValueError(f"the dates of value_at_risk must be in returns, which has {place}")
        y = y._replace(values=y.values[rows])
    if y.values.shape != losses.values.shape:
        raise ValueError(
            f"returns has shape {y.values.shape}, but value_at_risk has {losses.values.shape}"
        )
    if y.values.shape[1] > 1 and losses.columns is not None and losses.columns != y.columns:
        raise ValueError(f"returns has columns {y.columns}, but value_at_risk has {losses.columns}")
    if (losses.values < 0).any() and not (losses.values > 0).any():
        raise ValueError(
            "value_at_risk must be a positive loss; these are quantiles, so negate them"
        )
    return y.values.T, losses.values.T, np.ndim(returns) == 1


def _each_series(
    test: _Test,
    tail: _Tail,
    breaches: np.ndarray,
    known: np.ndarray,
    risk: np.ndarray,
    level: float,
) -> np.ndarray:
    """The statistics, their degrees of freedom and their p-values, as three rows."""

    @functools.lru_cache(maxsize=8)
    def under_null(mask: bytes) -> _breaches.GivenRisk:
        dates = np.frombuffer(mask, bool)
        return test.statistic(_breaches.draw_breaches(dates, level), dates, level)

    out = np.full((3, len(known)), np.nan)
    out[1] = 0  # a series with no dates has no degrees of freedom
    for i in np.flatnonzero(known.any(axis=1)):
        # Without the empty ends, a series has the same draws alone as beside longer ones.
        dates = np.flatnonzero(known[i])
        span = np.s_[i, dates[0] : dates[-1] + 1]
        observed = sparse.csr_array(breaches[span][None].astype(float))
        values, df = test.statistic(observed, known[span], level)(risk[span])
        value = np.maximum(values[0], 0)
        if np.isnan(value) or tail is _Tail.CHI_SQUARED:
            pvalue = chdtrc(df[0], value)
        elif tail is _Tail.BINOMIAL:
            pvalue = _breaches.binomial_tail(value, len(dates), level)
        else:
            draws = under_null(known[span].tobytes())(risk[span]).values
            pvalue = _breaches.simulated_tail(value, draws)
        out[:, i] = value, df[0], pvalue
    return out


def _backtest(
    test: _Test,
    tail: _Tail,
    returns: PerObservation | ArrayLike,
    risk: ArrayLike | None,
    level: float | None,
    weights: Weights,
) -> TestResult:
    name = test.name
    if isinstance(returns, PerObservation):
        if risk is not None:
            raise TypeError("a fit brings its own value at risk; give its probability as level=")
        level = probability("level", 0.01 if level is None else level)
        returns, risk, one_series = _from_results(returns, level, weights)
    elif risk is None or level is None or weights is not None:
        raise TypeError("pass a fit, or else returns with their value_at_risk and its level")
    else:
        level = probability("level", level)
        returns, risk, one_series = _from_arrays(returns, risk)
    known = np.isfinite(returns) & np.isfinite(risk)
    breaches = known & (returns < -risk)
    counts = known.sum(axis=1)
    values, df, pvalues = _each_series(test, tail, breaches, known, risk, level)
    if not np.isfinite(values).any():
        raise ValueError(f"{name} has too few dates with both a return and a value at risk")
    notes = []
    few = (counts > 0) & (counts * level < _FEWEST_BREACHES)
    if few.any():
        place = "" if one_series else f"in {few.sum()} of {len(few)} series "
        harm = "the p-value is rough" if tail is _Tail.CHI_SQUARED else "the test has little power"
        notes.append(f"{place}under {_FEWEST_BREACHES} breaches are expected: {harm}")
        warn(f"{name}: {notes[0]}", DataWarning)
    notes.append(
        f"{breaches.sum()} breaches in {counts.sum()} dates, "
        f"where {level * counts.sum():.1f} are expected"
    )
    distinct_df = set(df[np.isfinite(values)].astype(int).tolist())
    return TestResult(
        name=name + tail.value,
        null=test.null.format(f"{100 * level:g}%"),
        statistic=float(values[0]) if one_series else values,
        df=distinct_df.pop() if len(distinct_df) == 1 else df.astype(int),
        pvalue=float(pvalues[0]) if one_series else pvalues,
        notes=tuple(notes),
    )


def kupiec(
    returns: PerObservation | ArrayLike,
    value_at_risk: ArrayLike | None = None,
    level: float | None = None,
    *,
    weights: Weights = None,
    robust: str = "full",
) -> TestResult:
    """The likelihood ratio test of Kupiec (1995) that the share of breaches is `level`.

    Args:
        returns: a fit, a batch, or the result of `filter` or `rolling`, which brings its own value
            at risk. Or else one series of returns, or a DataFrame with a series a column.
        value_at_risk: for plain returns, each date's as a positive loss. NaN dates are left out.
        level: the probability of a breach. For a fit the default is 0.01.
        weights: for a fit of several series, a portfolio's. Without them each series is tested.
        robust: `"full"` gives the exact binomial p-value. `"none"` gives the chi-squared one, which
            can reject twice too often when breaches are few.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.kupiec(fit, level=0.05)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 11.7, 0.001)
    """
    null = "breaches have probability {}"
    test = _Test("Kupiec test", null, _breaches.likelihood_ratio(coverage=True, independence=False))
    return _backtest(test, _tail(robust, _Tail.BINOMIAL), returns, value_at_risk, level, weights)


def christoffersen(
    returns: PerObservation | ArrayLike,
    value_at_risk: ArrayLike | None = None,
    level: float | None = None,
    *,
    weights: Weights = None,
    null: str = "conditional",
    robust: str = "none",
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
        robust: `"none"` gives the chi-squared p-value, and `"full"` one from seeded draws of
            breaches with probability `level`.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.christoffersen(fit, level=0.05)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (2, 11.7, 0.003)
    """
    coverage = one_of("null", null, ("conditional", "independence")) == "conditional"
    words = "breaches are independent"
    if coverage:
        words += ", with probability {}"
    statistic = _breaches.likelihood_ratio(coverage=coverage, independence=True)
    test = _Test("Christoffersen test", words, statistic)
    tail = _tail(robust, _Tail.SIMULATED)
    return _backtest(test, tail, returns, value_at_risk, level, weights)


def dynamic_quantile(
    returns: PerObservation | ArrayLike,
    value_at_risk: ArrayLike | None = None,
    level: float | None = None,
    *,
    weights: Weights = None,
    lags: int = 4,
    robust: str = "full",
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
        robust: `"full"` takes the p-value from seeded draws of breaches under the null. `"none"`
            gives the chi-squared one, which rejects far too often when breaches are few.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.dynamic_quantile(fit, level=0.05)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (6, 24.6, 0.001)
    """
    lags = whole_number("lags", lags)
    null = "breaches have probability {} whatever came before"
    test = _Test("Dynamic quantile test", null, _breaches.regression(lags))
    return _backtest(test, _tail(robust, _Tail.SIMULATED), returns, value_at_risk, level, weights)
