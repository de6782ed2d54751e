"""What a test returns, and what becomes of the fits that it cannot serve."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtrc

from jaxfactor._estimation.estimates import Estimates
from jaxfactor._front.results import Fit, Results
from jaxfactor._front.warnings import ConvergenceWarning, warn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestResult:
    """For a batch, `statistic` and `pvalue` are arrays, with NaN for a fit that failed.

    The statistic is chi-squared with `df` degrees of freedom under the `null`, unless the test is
    one-sided: it is then a mixture of chi-squares with at most `df`.
    """

    __test__: ClassVar[bool] = False  # not for pytest to collect

    name: str
    null: str
    statistic: Any
    df: int
    pvalue: Any

    def __repr__(self) -> str:
        if np.ndim(self.pvalue) == 0:
            found = f"statistic {self.statistic:.6g}, df {self.df}, p-value {self.pvalue:.4g}"
        else:
            tested, rejected = np.isfinite(self.pvalue).sum(), (self.pvalue < 0.05).sum()
            found = f"df {self.df}, rejected at 5% in {rejected} of {tested} fits"
        return f"{self.name}\n  null: {self.null}\n  {found}"


def estimates_of(fit: Any) -> Estimates:
    if not isinstance(fit, Results):
        raise TypeError(f"a test takes the result of fit or fit_batch, got {type(fit).__name__}")
    if isinstance(fit, Fit) and not fit.converged:
        raise ValueError(f"a test needs a converged fit, and this one's status is: {fit.status}")
    return fit._estimates


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
    return value


def as_form(form: Any, choices: Collection[str]) -> str:
    """`"opg"`, the name of a covariance kind, is understood as the outer-product form."""
    return one_of("form", "outer-product" if form == "opg" else form, choices)


def conclude(
    fit: Results,
    name: str,
    null: str,
    statistic: np.ndarray,
    df: int,
    pvalue: np.ndarray | None = None,
    faults: Mapping[str, np.ndarray] | None = None,
) -> TestResult:
    """Label a statistic that has a row a sample.

    `faults` maps a reason to the samples that it rules out. One fit raises it, and a batch warns.
    """
    valid = fit._estimates.converged.copy()
    reasons = []
    for reason, mask in {**(faults or {}), "it is not finite": ~np.isfinite(statistic)}.items():
        if count := (mask & valid).sum():
            if isinstance(fit, Fit):
                raise ValueError(f"{name} has no statistic: {reason}")
            reasons.append(f"in {count} of {len(valid)} fits {reason}")
            valid &= ~mask
    if reasons:
        warn(f"{name} is NaN where it has no statistic: {'; '.join(reasons)}", ConvergenceWarning)
    pvalue = chdtrc(df, statistic) if pvalue is None else pvalue
    statistic, pvalue = (fit._each(np.where(valid, a, np.nan)) for a in (statistic, pvalue))
    return TestResult(name=name, null=null, statistic=statistic, df=int(df), pvalue=pvalue)
