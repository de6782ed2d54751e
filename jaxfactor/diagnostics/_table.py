"""`diagnose`: one table of the tests that apply to a fit."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from jaxfactor._core.mixins import Identification, MeanDynamics
from jaxfactor._data.warnings import collecting
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._estimators.implied import MOST_GENERAL_SERIES
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics import _hausman
from jaxfactor.diagnostics._factor_tests import factor_dynamics, number_of_factors
from jaxfactor.diagnostics._fit_subject import Fits
from jaxfactor.diagnostics._normality import (
    asymmetry,
    jarque_bera,
    kurtosis_dates,
    mardia_kurtosis,
    mardia_skewness,
    normality,
    skewness_df,
)
from jaxfactor.diagnostics._residuals import arch_lm, ljung_box, sign_bias
from jaxfactor.diagnostics._result import NoStatistic, TestResult
from jaxfactor.diagnostics._rivals import hosking, vech
from jaxfactor.diagnostics._score import nyblom, score_test
from jaxfactor.diagnostics._static import is_static_factor
from jaxfactor.diagnostics._subject import DATES_A_DEGREE
from jaxfactor.models import StaticFactor

_LAGS = 10
_ARCH_LAGS = 5


def _hausman_tests(fit: Fits) -> Iterator[tuple[str, int, Callable[..., TestResult]]]:
    """In their score forms, which need no second fit."""
    estimates = fit.estimates
    likelihood = estimates.likelihood
    fixed = estimates.fixed
    by_kernel = estimates.bandwidth
    if fit.is_gaussian or not likelihood.is_separable or (estimates.in_steps and not by_kernel):
        return
    if not fit.is_spherical and likelihood.n_series > MOST_GENERAL_SERIES:
        return
    if fixed[: likelihood.n_model].all() or not estimates.converged.any():
        return

    def against(name: str, subset: str | None) -> Callable[..., TestResult]:
        return lambda _: _hausman.compare(fit, _hausman.Rival(name, fixed), subset)

    yield "Hausman, PML", int((~fixed[: likelihood.n_model]).sum()), against(_hausman.PML, None)
    if not by_kernel:
        yield "Hausman, PML, scale", 1, against(_hausman.PML, "scale")
    if free := int((~fixed[likelihood.n_model :]).sum()):
        yield "Hausman, sequential shape", free, against(_hausman.SEQUENTIAL, None)


def _tests_on_squares(fit: Fits) -> Iterator[tuple[str, int, Callable[..., TestResult]]]:
    yield f"Ljung-Box({_LAGS}), squares", _LAGS, partial(ljung_box, lags=_LAGS, squared=True)
    suffix = ", adjusted" * (not fit.is_static)
    yield f"ARCH-LM({_ARCH_LAGS}){suffix}", _ARCH_LAGS, partial(arch_lm, lags=_ARCH_LAGS)
    if fit.n == 1:
        yield f"sign bias{suffix}", 3, sign_bias


def _tests_with_gaps(fit: Fits) -> Iterator[tuple[str, int, Callable[..., TestResult]]]:
    if fit.n == 1:
        yield f"Ljung-Box({_LAGS}), levels", _LAGS, partial(ljung_box, lags=_LAGS)
    yield f"Ljung-Box({_LAGS}), squares", _LAGS, partial(ljung_box, lags=_LAGS, squared=True)


def _candidates(fit: Fits, most: int) -> Iterator[tuple[str, int, Callable[..., TestResult]]]:
    """Each test's label, about how many degrees of freedom it has, and the test."""
    estimates = fit.estimates
    n = estimates.likelihood.n_series
    if fit.likelihood.gaps:
        yield from _tests_with_gaps(fit)
        return
    if fit.is_gaussian:
        yield "normality", 1, normality
        if n == 1:
            yield "Jarque-Bera", 2, jarque_bera
        else:
            if estimates.lengths.max() >= kurtosis_dates(n):
                yield "Mardia kurtosis", 1, mardia_kurtosis
            yield "Mardia skewness", skewness_df(n), mardia_skewness
    if (
        isinstance(fit.dist, Normal | StudentT)
        and fit.likelihood.is_separable
        and not estimates.in_steps
    ):
        yield "asymmetry", n, asymmetry
    yield from _hausman_tests(fit)
    if is_static_factor(fit) and fit.is_spherical:
        for against in ("ar", "arch", "garch"):
            for where in ("common", "specific", "joint"):
                test = partial(factor_dynamics, against=against, where=where)
                yield f"factor {against.upper()}, {where}", 1 if where == "common" else n, test
    if isinstance(fit.model, StaticFactor) and fit.is_static and fit.is_gaussian:
        k = fit.model.factors
        if (df := ((n - k) ** 2 - n - k) // 2) > 0:
            yield "number of factors", df, number_of_factors
    if n > 1 and fit.is_static:
        yield "Hosking", n * n, hosking
        yield "VECH, squares only", n, partial(vech, form="vecd")
    elif fit.likelihood.model.cov is not None:
        lags = max(
            min(_LAGS, most // n**2),
            MeanDynamics.of(fit.model).n_mean_lags(estimates.fixed_by_name) // n**2 + 1,
        )
        yield f"Ljung-Box({lags}), levels", n * n * lags, partial(ljung_box, lags=lags)
    if fit.likelihood.has_information:
        yield from _tests_on_squares(fit)
    if estimates.in_steps:
        return
    if free := int((~estimates.fixed).sum()):
        yield "Nyblom", free, nyblom
    held = sum(
        int((~np.isnan(values)).sum())
        for values in Identification.of(fit.model).fixed_values(n).values()
    )
    if not held and (fixed := int(estimates.fixed.sum())):
        yield "score test of the fixed values", fixed, score_test


def diagnose(fit: Fit | FitBatch) -> pd.DataFrame:
    """Run the specification tests that apply to a fit.

    Args:
        fit: a fit or a batch.

    Returns:
        A row a test, with its statistic, degrees of freedom, p-value, null and any note. For a
        batch the rows are indexed by test, then sample. A test with too many degrees of freedom for
        the sample is left out. One that cannot be computed is NaN, and its note says why. Of a fit
        with missing cells it runs only the Ljung-Box tests.

    Examples:
        >>> jf.diagnose(normal_fit).index[:3].tolist()
        ['normality', 'Jarque-Bera', 'asymmetry']
    """
    estimates = (subject := Fits(fit)).estimates
    most = estimates.lengths.max() // DATES_A_DEGREE
    count = len(estimates.samples)
    parts = {}
    index = fit._index if isinstance(fit, FitBatch) else None
    for label, df, test in _candidates(subject, most):
        if df > max(most, 1):
            continue
        try:
            with collecting(), np.errstate(all="ignore"):  # the warnings are in the notes too
                result = test(fit)
            row = result.statistic, result.df, result.pvalue, result.null, "; ".join(result.notes)
        except NoStatistic as error:
            row = np.nan, df, np.nan, "", str(error)
        columns = dict(zip(("statistic", "df", "pvalue", "null", "note"), row, strict=True))
        parts[label] = pd.DataFrame(columns, pd.RangeIndex(count) if index is None else index)
    if not parts:
        raise ValueError(f"no test applies to a fit of only {estimates.lengths.max()} dates")
    table = pd.concat(parts, names=["test", "sample"])
    return table.droplevel("sample") if index is None else table
