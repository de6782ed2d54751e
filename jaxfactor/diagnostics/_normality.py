"""Tests of normality and of symmetry."""

from jaxfactor._core.argument_checks import one_of
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._results.summary import density_title
from jaxfactor.diagnostics._estimate_subject import (
    Tested,
    maximum_likelihood,
    subject_of,
    traceable,
)
from jaxfactor.diagnostics._result import SINGULAR, NoStatistic, TestResult, as_form
from jaxfactor.diagnostics._statistics import on_residuals, restrictions, sample_passes
from jaxfactor.diagnostics._statistics.tails import half_chi_squared_tail

_FORMS = ("information", "hessian", "outer-product")
_ROBUST = ("full", "none")
_SYMMETRIC = "the innovations are symmetric"
_MOST_SKEWED_SERIES = 256


@traceable
def normality(fit: Tested, form: str = "information", one_sided: bool = True) -> TestResult:
    """The score test of normal against Student t innovations, from a Gaussian fit.

    Args:
        fit: a fit, a batch or an `Estimate`.
        form: how the score's variance is estimated: `"information"`, which has the best size,
            `"hessian"` or `"outer-product"` (also `"opg"`).
        one_sided: count only fat tails against the null. Thin tails then give a statistic of 0.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.normality(normal_fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 412.7, 0.0)
    """
    subject = subject_of(fit)
    form = as_form(form, _FORMS)
    subject.likelihood.check_separable("the normality test")
    if not subject.is_gaussian:
        raise ValueError(
            "the normality test needs a fit under the normal, and this one is under the "
            f"{density_title(subject.estimates)}; fit again with dist='normal'"
        )
    statistic, negative = subject.each(
        on_residuals.normality,
        subject.squared_norms,
        n=subject.n,
        form=form,
        one_sided=bool(one_sided),
    )
    return subject.conclude(
        f"Normality test ({form} form, {'one' if one_sided else 'two'}-sided)",
        "the innovations are normal (eta = 0)",
        statistic,
        1,
        pvalue=half_chi_squared_tail(statistic) if one_sided else None,
        faults={"the Hessian's estimate of the score's variance is negative": negative},
    )


def skewness_df(n: int) -> int:
    return n * (n + 1) * (n + 2) // 6


def kurtosis_dates(n: int) -> int:
    """The fewest dates for which the sample kurtosis is biased by under half a standard error."""
    return 2 * n * (n + 2)


def _mardia(fit: Tested, name: str, null: str, *, skewness: bool, kurtosis: bool) -> TestResult:
    subject = subject_of(fit)
    subject.check_shocks(name)
    n = subject.n
    subject.refuse_if_large(name, n, "use normality")
    if skewness and n > _MOST_SKEWED_SERIES:
        raise NoStatistic(
            f"{name} is too large: {n} series have {skewness_df(n):,} third moments, and the limit "
            f"is {_MOST_SKEWED_SERIES} series; use asymmetry"
        )
    statistic, singular = subject.each(
        on_residuals.mardia, subject.standardised(), width=n, skewness=skewness, kurtosis=kurtosis
    )
    df = (skewness_df(n) if skewness else 0) + (1 if kurtosis else 0)
    least = kurtosis_dates(n)
    biased = f"the sample kurtosis is biased down with fewer than {least} dates; use normality"
    return subject.conclude(
        name,
        null,
        statistic,
        df,
        faults={"the residuals' covariance is singular": singular},
        warnings={biased: kurtosis & (subject.estimates.lengths < least)},
    )


@traceable
def mardia_kurtosis(fit: Tested) -> TestResult:
    """Mardia's (1970) test that the squared norm has the normal's mean square, N (N + 2).

    Args:
        fit: a fit, a batch or an `Estimate`.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.mardia_kurtosis(factor_fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 1511.3, 0.0)
    """
    null = "the innovations have the normal's kurtosis"
    return _mardia(fit, "Mardia's kurtosis test", null, skewness=False, kurtosis=True)


@traceable
def mardia_skewness(fit: Tested, *, robust: str = "full") -> TestResult:
    """Mardia's (1970) test that every third moment is zero.

    Args:
        fit: a fit, a batch or an `Estimate`.
        robust: `"full"` allows for any symmetric shocks. `"none"` gives Mardia's own statistic,
            which needs normality.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.mardia_skewness(factor_fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (35, 41.1, 0.221)
    """
    if one_of("robust", robust, _ROBUST) == "none":
        null = "the innovations are normal, with no skewness"
        return _mardia(fit, "Mardia's skewness test", null, skewness=True, kurtosis=False)
    subject = subject_of(fit)
    name = "Mardia's skewness test (fully robust)"
    df = skewness_df(subject.n)
    subject.check_shocks(name)
    subject.refuse_if_large(name, df, "use asymmetry")
    statistic, singular = subject.each(on_residuals.third_moments, subject.standardised(), width=df)
    faults = {f"{SINGULAR}; use asymmetry, which has fewer moments": singular}
    return subject.conclude(name, _SYMMETRIC, statistic, df, faults=faults)


@traceable
def jarque_bera(fit: Tested) -> TestResult:
    """The test of Jarque and Bera (1980). For several series it is the sum of Mardia's two.

    Args:
        fit: a fit, a batch or an `Estimate`.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.jarque_bera(normal_fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (2, 495.6, 0.0)
    """
    null = "the innovations are normal"
    return _mardia(fit, "Jarque-Bera test", null, skewness=True, kurtosis=True)


@traceable
def asymmetry(fit: Tested, *, robust: str | None = None) -> TestResult:
    """The score test for skewness of Mencia and Sentana, from a normal or a t fit.

    Args:
        fit: a fit, a batch or an `Estimate`.
        robust: `"full"`, the default for a Gaussian fit, allows for any symmetric shocks. `"none"`,
            the default for a t fit, gives the paper's statistic, which takes the fitted
            distribution for the null.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.asymmetry(fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (1, 15.7, 0.0)
    """
    subject = maximum_likelihood(fit, "asymmetry")
    subject.likelihood.check_separable("asymmetry")
    title = subject.dist._title
    n = subject.n
    solution = subject.estimates.solution
    if not isinstance(subject.dist, Normal | StudentT):
        raise ValueError(f"asymmetry needs a normal or t fit, not one under the {title}")
    subject.refuse_if_large("Asymmetry test", n, "fit fewer series")
    if robust is None:
        robust = "full" if subject.is_gaussian else "none"
    if one_of("robust", robust, _ROBUST) == "full":
        norms = None if n == 1 or subject.is_static else subject.squared_norms
        statistic, singular = subject.each(
            on_residuals.asymmetry, subject.scaled_residuals, norms, width=n
        )
        name = "Asymmetry test (fully robust)"
        return subject.conclude(name, _SYMMETRIC, statistic, n, faults={SINGULAR: singular})
    sums = subject.estimates.compute(sample_passes.asymmetry_sums, n, 1 + n + len(subject.fixed))
    statistic, singular = subject.each(
        restrictions.asymmetry,
        sums,
        solution.score,
        subject.estimates.information,
        subject.estimated,
        width=len(subject.fixed),
    )
    name = f"Asymmetry test (under the {title})"
    null = f"the innovations are {title}, with no skewness"
    return subject.conclude(name, null, statistic, n, faults={SINGULAR: singular})
