"""Tests for dynamics that ignore the factor structure (Fiorentini and Sentana, 2009, section 2)."""

from jaxfactor._core.argument_checks import one_of
from jaxfactor._data.user_tables import Many
from jaxfactor.diagnostics._estimate_subject import Tested, subject_of, traceable
from jaxfactor.diagnostics._lags import as_lags, earlier_rows, in_words, too_short
from jaxfactor.diagnostics._result import SINGULAR, TestResult
from jaxfactor.diagnostics._statistics import factors
from jaxfactor.diagnostics._statistics.products import Lags, rival_moments
from jaxfactor.diagnostics._subject import Subject

ROBUST = {"full": "fully robust", "kurtosis": "kurtosis-robust", "none": "Gaussian"}
SERIAL_ROBUST = {"arch": "robust to ARCH", "none": "for independent dates"}
_VECH_ROBUST = ROBUST | {"damped": "damped"}
HOSKING_FORMS = {
    "full": "no series is correlated with the past of any",
    "diagonal": "no series is correlated with its own past",
    "portfolio": "no serial correlation in the equally weighted portfolio",
}
VECH_FORMS = {
    "full": "no square or cross-product is correlated with the past of any",
    "vech": "no square or cross-product is correlated with its own past",
    "vecd": "no square is correlated with its own past",
    "portfolio": "no ARCH in the equally weighted portfolio",
}


@traceable
def hosking(
    fit: Tested,
    lags: int = 1,
    form: str = "full",
    *,
    pooled: bool = False,
    presample: Many | None = None,
    robust: str = "arch",
) -> TestResult:
    """Hosking's (1981) test for serial correlation in the series of a static fit (proposition 3).

    Args:
        fit: a fit, a batch or an `Estimate`.
        lags: the number of lags tested.
        form: `"full"` for every autocovariance, `"diagonal"` for each series' own, or `"portfolio"`
            for that of the equally weighted portfolio.
        pooled: give all lags one coefficient.
        presample: the rows before the sample. Without them the first lags count as zero.
        robust: `"arch"` allows for any ARCH. `"none"` gives Hosking's own statistic, which needs
            independent dates.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.hosking(factor_fit)
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (25, 40.6, 0.025)
    """
    subject = subject_of(fit)
    form = one_of("form", form, HOSKING_FORMS)
    past = as_lags(subject, lags, pooled)
    robust = one_of("robust", robust, SERIAL_ROBUST)
    name = f"Hosking's test ({form}, {in_words(past)}, {SERIAL_ROBUST[robust]})"
    return _test(subject, name, HOSKING_FORMS[form], form, robust, past, presample, squares=False)


@traceable
def vech(
    fit: Tested,
    lags: int = 1,
    form: str = "full",
    robust: str | None = None,
    *,
    pooled: bool = False,
    presample: Many | None = None,
) -> TestResult:
    """The VECH test for ARCH in the series of a static fit (proposition 6).

    Args:
        fit: a fit, a batch or an `Estimate`.
        lags: the number of lags tested.
        form: `"full"` for every autocovariance of the squares and cross-products, `"vech"` for each
            one's own, `"vecd"` for those of the squares alone, or `"portfolio"` for that of the
            squared equally weighted portfolio.
        robust: the departures from normality that the paper's statistic allows: `"full"`,
            `"kurtosis"` or `"none"`. `"damped"` allows any, and plays down the largest dates, whose
            many cross-products would make the test reject too often. It is the default for the
            forms `"full"` and `"vech"`, and `"full"` is that for the others.
        pooled: give all lags one coefficient.
        presample: the rows before the sample. Without them the first lags count as zero.

    Returns:
        A `TestResult`.

    Examples:
        >>> test = jf.diagnostics.vech(factor_fit, form="vecd")
        >>> test.df, round(test.statistic, 1), round(test.pvalue, 3)
        (5, 86.6, 0.0)
    """
    subject = subject_of(fit)
    form = one_of("form", form, VECH_FORMS)
    past = as_lags(subject, lags, pooled)
    if robust is None:
        robust = "damped" if form in ("full", "vech") else "full"
    robust = one_of("robust", robust, _VECH_ROBUST)
    name = f"VECH test ({form}, {in_words(past)}, {_VECH_ROBUST[robust]})"
    return _test(subject, name, VECH_FORMS[form], form, robust, past, presample, squares=True)


def _test(
    subject: Subject,
    name: str,
    null: str,
    form: str,
    robust: str,
    past: Lags,
    presample: Many | None,
    *,
    squares: bool,
) -> TestResult:
    if not subject.is_static:
        raise ValueError(
            f"{name} needs a fit with a constant mean and covariance, and this one is of: "
            f"{subject.model.title()}; ljung_box and arch_lm test the residuals of any fit"
        )
    n_signals = 1 if form == "portfolio" else subject.n
    if robust == "arch" and form == "full":
        size = n_signals**2
    elif squares and form != "vecd":
        size = max(subject.n, n_signals * (n_signals + 1) // 2)
    else:
        size = subject.n
    subject.refuse_if_large(name, size, "use a form with fewer moments")
    moments = rival_moments(form, n_signals, squares)
    earlier = earlier_rows(subject, presample)
    statistic, singular = subject.each(
        factors.rival,
        subject.y,
        earlier,
        width=size,
        moments=moments,
        lags=past,
        form=form,
        robust=robust,
    )
    faults = {**too_short(subject, past), f"{SINGULAR}; use a form with fewer moments": singular}
    return subject.conclude(name, null, statistic, past.n_terms * moments.size, faults=faults)
