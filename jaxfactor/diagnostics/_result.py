"""What a test returns, and what becomes of the fits that it cannot serve."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtrc

from jaxfactor._batches.estimates import Estimates
from jaxfactor._data.warnings import ConvergenceWarning, DataWarning, warn
from jaxfactor._results.fits import Fit, Results
from jaxfactor.models._pieces import order

Reasons = Mapping[str, Any]


DATES_A_DEGREE = 5  # of freedom, below which a test warns
SINGULAR = "its weight matrix is singular"


class NoStatistic(ValueError):
    """The test applies to this kind of fit, but cannot be computed for this one."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TestResult:
    """For a batch, `statistic` and `pvalue` are arrays, with NaN for a fit that failed.

    The statistic is chi-squared with `df` degrees of freedom under the `null`, unless the test is
    one-sided: it is then a mixture of chi-squares with at most `df`. `notes` tell of any special
    treatment, and of any reason to doubt the p-value. `df` is an int, unless it varies in a batch.
    """

    __test__: ClassVar[bool] = False  # not for pytest to collect

    name: str
    null: str
    statistic: Any
    df: Any
    pvalue: Any
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if np.ndim(self.pvalue) == 0:
            found = f"statistic {self.statistic:.6g}, df {self.df}, p-value {self.pvalue:.4g}"
        else:
            tested, rejected = np.isfinite(self.pvalue).sum(), (self.pvalue < 0.05).sum()
            df = self.df if np.ndim(self.df) == 0 else f"up to {self.df.max()}"
            found = f"df {df}, rejected at 5% in {rejected} of {tested} fits"
        notes = "".join(f"\n  note: {note}" for note in self.notes)
        return f"{self.name}\n  null: {self.null}\n  {found}{notes}"


def estimates_of(fit: Any) -> Estimates:
    if not isinstance(fit, Results):
        raise TypeError(f"a test takes the result of fit or fit_batch, got {type(fit).__name__}")
    if isinstance(fit, Fit) and not fit.converged:
        raise ValueError(f"a test needs a converged fit, and this one's status is: {fit.status}")
    return fit._estimates


def maximum_likelihood(fit: Any, test: str) -> Estimates:
    """`estimates_of`, for a test that rests on the score being zero."""
    if (estimates := estimates_of(fit)).in_steps:
        raise ValueError(
            f"{test} needs a fit with method='ml', and this one has {estimates.method!r}"
        )
    return estimates


def check_same_samples(test: str, first: Results, second: Results) -> None:
    left, right = first._estimates, second._estimates
    if type(first) is not type(second) or len(left.samples) != len(right.samples):
        raise ValueError(f"{test} needs two fits, or two batches of the same samples")
    for i in np.flatnonzero(left.converged & right.converged).tolist():
        one, other = left.samples[i], right.samples[i]
        place = "" if isinstance(first, Fit) else f" at position {i} of the batches"
        if one.y.shape != other.y.shape:
            shapes = f"y has shape {one.y.shape} in one and {other.y.shape} in the other"
            raise ValueError(f"the fits are of different samples{place}: {shapes}")
        if not np.array_equal(one.y, other.y):
            row = np.flatnonzero((one.y != other.y).any(axis=1))[0]
            raise ValueError(f"the fits are of different samples{place}: y differs at row {row}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
    return value


def as_form(form: Any, choices: Collection[str]) -> str:
    """`"opg"`, the name of a covariance kind, is understood as the outer-product form."""
    return one_of("form", "outer-product" if form == "opg" else form, choices)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    return order(name, value, least)


def conclude(
    fit: Results,
    name: str,
    null: str,
    statistic: np.ndarray,
    df: Any,
    pvalue: np.ndarray | None = None,
    faults: Reasons | None = None,
    warnings: Reasons | None = None,
    remarks: Reasons | None = None,
) -> TestResult:
    """Label a statistic that has a row a sample.

    Each mapping takes a reason to the samples that it concerns. A fault rules them out: one fit
    raises it, and a batch warns. A doubt is a warning and a note, and a remark is a note alone.
    """
    valid, alone = fit._estimates.converged.copy(), isinstance(fit, Fit)

    def worded(reason: str, mask: np.ndarray) -> list[str]:
        if not (count := (mask & valid).sum()):
            return []
        return [reason if alone else f"in {count} of {len(valid)} fits {reason}"]

    reasons = []
    for reason, mask in {**(faults or {}), "it is not finite": ~np.isfinite(statistic)}.items():
        reasons += worded(reason, mask)
        valid &= ~mask
    if reasons and alone:
        raise NoStatistic(f"{name} has no statistic: {reasons[0]}")
    if reasons:
        warn(f"{name} is NaN where it has no statistic: {'; '.join(reasons)}", ConvergenceWarning)
    ranks = np.broadcast_to(df, valid.shape)
    df = int(ranks[valid].max(initial=0) if np.ndim(df) else df)
    short = (
        f"the sample is too short for {df} degrees of freedom, so the p-value is unreliable; "
        f"it takes at least {DATES_A_DEGREE * df} dates"
    )
    warnings = {**(warnings or {}), short: fit._estimates.lengths < DATES_A_DEGREE * df}
    notes = [note for item in warnings.items() for note in worded(*item)]
    if notes:
        warn(f"{name}: {'; '.join(notes)}", DataWarning)
    notes += [note for item in (remarks or {}).items() for note in worded(*item)]
    pvalue = chdtrc(df, statistic) if pvalue is None else pvalue
    statistic, pvalue = (fit._each(np.where(valid, a, np.nan)) for a in (statistic, pvalue))
    return TestResult(
        name=name,
        null=null,
        statistic=statistic,
        df=df if (ranks[valid] == df).all() else np.where(valid, ranks, 0),
        pvalue=pvalue,
        notes=(*reasons, *notes),
    )
