"""What a test sees of a fit, of a batch or of an `Estimate`: arrays with a row a sample."""

import abc
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.mixins import Identification
from jaxfactor._distributions import Normal, SphericalFamily
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._estimators.semiparametric import SP
from jaxfactor._likelihood.per_observation import observation_scores
from jaxfactor._likelihood.structure import of_constant_covariance, prefers_reverse_mode
from jaxfactor.diagnostics._result import Finding, Findings, NoStatistic, TestResult
from jaxfactor.diagnostics._statistics import sample_passes
from jaxfactor.diagnostics._statistics.sample_passes import Dated
from jaxfactor.diagnostics._statistics.tails import chi_squared_tail

Reasons = Mapping[str, AnyArray]
Value = TypeVar("Value")

DATES_PER_DF = 5  # with fewer dates for each degree of freedom, a test warns
MOST_MOMENTS = 4096  # on a side of a matrix
_MOST_NUMBERS = 2**27  # in one sample's dated array


class Subject(abc.ABC):
    """What is tested. A test is written once against this class, and runs in NumPy or in JAX.

    `at_normal` marks a t with eta fixed at 0. `n_regressors` is None if there are none.
    """

    def __init__(self, estimates: Estimates, names: list[str], at_normal: bool) -> None:
        self.estimates = estimates
        self.names = names
        self.estimator = estimates.estimator
        self.n_regressors = estimates.options.n_regressors
        self.model = estimates.specification
        self.likelihood = estimates.likelihood
        self.dist = self.likelihood.dist
        self.n = self.likelihood.n_series
        self.fixed = estimates.fixed
        self.longest = int(estimates.lengths.max())
        self.in_steps = not self.estimator.is_maximum
        self.is_static = self.likelihood.is_static(self.n_regressors)
        separable = self.likelihood.is_separable
        normal = at_normal or isinstance(self.dist, Normal)
        self.is_gaussian = separable and normal and not self.estimator.is_semiparametric
        self.is_spherical = (
            separable
            and isinstance(self.dist, SphericalFamily)
            and not isinstance(self.estimator, SP)
        )
        self.faults: dict[str, AnyArray] = {}

    @abc.abstractmethod
    def each(
        self, function: Callable[..., PyTree], *arrays: PyTree, width: int = 1, **options: object
    ) -> PyTree:
        """`function(*arrays, **options)` for each sample. It holds about `width` numbers a date.

        An array has a row a sample, or is `Dated`.
        """

    @abc.abstractmethod
    def in_jax(self, function: Callable[..., PyTree], width: int = 1) -> Callable[..., PyTree]:
        """`each` for a function that calls the user's, which only JAX can run."""

    @abc.abstractmethod
    def constraints(self, theta: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The values of the model's constraints, and their Jacobians."""

    @abc.abstractmethod
    def holds(self, mask: AnyArray, otherwise: str) -> bool:
        """Whether `mask` is true for every sample.

        Under a trace that is not known yet. The answer is then True, and a sample for which the
        mask turns out false gets the fault `otherwise`.
        """

    @abc.abstractmethod
    def precision(self) -> AbstractContextManager[None]:
        """A context with the floating-point precision in which to trace a user's function."""

    @abc.abstractmethod
    def present(self, values: AnyArray) -> AnyArray:
        """Values with a row a sample, in the form that the user gets them."""

    @abc.abstractmethod
    def _result(
        self,
        name: str,
        null: str,
        statistic: AnyArray,
        df: AnyArray | int,
        pvalue: AnyArray,
        findings: Findings,
    ) -> TestResult: ...

    def shared(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """`compute()`, kept for other tests of this fit. Under a trace XLA does the sharing."""
        return compute()

    @property
    def is_traced(self) -> bool:
        return namespace(self.estimates.solution) is not np

    @property
    def lacks_arch(self) -> bool:
        return of_constant_covariance(self.likelihood, self.n_regressors) is not None

    @property
    def estimated(self) -> AnyArray:
        """The parameters that are free and have an effect on the likelihood."""
        return ~self.estimates.solution.unidentified & ~self.fixed

    @property
    def n_estimated(self) -> int:
        redundant = Identification.of(self.model).n_redundant(self.estimates.fixed_by_name)
        return int((~self.fixed).sum()) - redundant

    @property
    def y(self) -> Dated:
        return Dated(sample_passes.observations, (self.n,))

    @property
    def x(self) -> Dated | None:
        return Dated(sample_passes.regressors, (self.n_regressors,)) if self.n_regressors else None

    @property
    def rows(self) -> tuple[Dated | None, ...]:
        """The fields of a `Row`."""
        seen = Dated(sample_passes.seen, (self.n,)) if self.likelihood.has_gaps else None
        return self.y, self.x, seen

    @property
    def squared_norms(self) -> Dated:
        self.check_shocks("a test on the squared residuals")
        return Dated(sample_passes.residuals, (self.n + 2,), 0)

    @property
    def _wide_pass(self) -> Dated | None:
        """One pass for both `scores` and `derivatives`, if the model takes the wide route."""
        if self.n == 1 or not prefers_reverse_mode(self.likelihood, self.n_regressors):
            return None
        return Dated(sample_passes.derivatives_and_scores, (3, 1 + len(self.fixed)))

    @property
    def scores(self) -> Dated:
        wide_pass = self._wide_pass
        if wide_pass and not self.is_static:
            return wide_pass._replace(part=np.s_[2, 1:])
        return Dated(observation_scores, (len(self.fixed),))

    def derivatives(self, name: str) -> Dated:
        """`sample_passes.derivatives`. The test's `name` is for the error if they are too large."""
        wide_pass = self._wide_pass
        p = len(self.fixed)
        self.refuse_if_large(name, p, "use adjust=False", p * (3 if wide_pass else self.n))
        if wide_pass:
            return wide_pass._replace(part=np.s_[:2, :])
        return Dated(sample_passes.derivatives, (2, 1 + p))

    def check_shocks(self, what: str) -> None:
        if not self.likelihood.has_information:
            self.likelihood.check_iid_shocks(what)

    @property
    def scaled_residuals(self) -> Dated:
        """Each residual over its own volatility, so still correlated with the others."""
        return Dated(sample_passes.residuals, (self.n + 2,), slice(2, None))

    def standardised(self) -> Dated:
        """Standardised residuals. A constant correlation stays in, since no test depends on it."""
        if self.n == 1 or self.is_static:
            return self.scaled_residuals
        self.refuse_if_large("Standardising the residuals", self.n, "fit fewer series", self.n**2)
        return Dated(sample_passes.decorrelated, (self.n,))

    def refuse_if_large(self, name: str, moments: int, remedy: str, each_date: int = 0) -> None:
        """Raise `NoStatistic` if the test would not fit in memory.

        `moments` is the side of its largest matrix. It holds that many numbers for each date, or
        `each_date` if that is more.
        """
        numbers = max(moments, each_date) * self.longest
        if moments > MOST_MOMENTS:
            needs = (
                f"a matrix of {moments:,} x {moments:,}, and the limit is {MOST_MOMENTS:,} a side"
            )
        elif numbers > _MOST_NUMBERS:
            needs = f"an array of {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,}"
        else:
            return
        raise NoStatistic(f"{name} is too large for memory: it needs {needs}; {remedy}")

    def conclude(
        self,
        name: str,
        null: str,
        statistic: AnyArray,
        df: AnyArray | int,
        pvalue: AnyArray | None = None,
        faults: Reasons | None = None,
        warnings: Reasons | None = None,
        remarks: Reasons | None = None,
    ) -> TestResult:
        """Build the result. The p-value is the chi-squared's, unless one is given.

        `faults`, `warnings` and `remarks` map a reason to a mask of the samples that it concerns.
        A sample with a fault gets NaN, and only its first fault is reported.
        """
        xp = namespace(statistic)
        valid = self.estimates.converged
        findings = Findings()
        faults = {**self.faults, **(faults or {}), "it is not finite": ~xp.isfinite(statistic)}
        for reason, mask in faults.items():
            findings[Finding.FAULT, reason] = mask & valid
            valid = valid & ~mask
        df = xp.where(valid, df, 0) if np.ndim(df) else int(df)
        largest_df = xp.max(df) if np.ndim(df) else df
        if self.is_traced and np.ndim(df):  # the number is not known yet
            short = (
                "the sample is too short for the degrees of freedom, so the p-value is unreliable"
            )
        else:
            short = (
                f"the sample is too short for {largest_df} degrees of freedom, so the p-value is "
                f"unreliable; it takes at least {DATES_PER_DF * largest_df} dates"
            )
        warnings = {**(warnings or {}), short: self.estimates.lengths < DATES_PER_DF * largest_df}
        for kind, reasons in ((Finding.WARNING, warnings), (Finding.REMARK, remarks or {})):
            findings.update({(kind, reason): valid & mask for reason, mask in reasons.items()})
        if not self.is_traced and np.ndim(df) and (np.asarray(df)[valid] == largest_df).all():
            df = int(largest_df)

        if pvalue is None:
            pvalue = chi_squared_tail(statistic, df)
        statistic = self.present(xp.where(valid, statistic, np.nan))
        pvalue = self.present(xp.where(valid, pvalue, np.nan))
        findings = Findings((key, self.present(mask)) for key, mask in findings.items())
        return self._result(name, null, statistic, df, pvalue, findings)
