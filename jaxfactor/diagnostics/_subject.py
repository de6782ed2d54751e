"""What a test sees of a fit, of a batch or of an `Estimate`: arrays with a row a sample."""

import abc
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.mixins import Identification
from jaxfactor._distributions import Normal, SphericalFamily
from jaxfactor._estimators.protocols import Batch, Fitted
from jaxfactor._likelihood import wide
from jaxfactor._likelihood.structure import of_constant_covariance
from jaxfactor._likelihood.sweeps import observation_scores
from jaxfactor.diagnostics._result import Finding, Findings, NoStatistic, TestResult
from jaxfactor.diagnostics._statistics import sample_passes
from jaxfactor.diagnostics._statistics.sample_passes import Dated
from jaxfactor.diagnostics._statistics.tails import chi_squared_tail

Reasons = Mapping[str, AnyArray]
Value = TypeVar("Value")

DATES_A_DEGREE = 5  # of freedom, below which a test warns
MOST_MOMENTS = 4096  # on a side of a matrix
_MOST_NUMBERS = 2**27  # in one sample's dated array


class Subject(abc.ABC):
    """`at_normal` marks a t with eta fixed at 0. `n_regressors` is None if there are none."""

    def __init__(
        self, estimates: Fitted, names: list[str], n_regressors: int | None, at_normal: bool
    ) -> None:
        self.estimates = estimates
        self.names = names
        self.n_regressors = n_regressors
        self.model = estimates.specification
        self.likelihood = estimates.likelihood
        self.dist, self.n, self.fixed = (
            self.likelihood.dist,
            self.likelihood.n_series,
            estimates.fixed,
        )
        self.longest = int(estimates.lengths.max())
        self.in_steps = estimates.method not in ("ml", "iterated")
        self.is_static = self.likelihood.is_static(n_regressors)
        separable = self.likelihood.is_separable
        normal = at_normal or isinstance(self.dist, Normal)
        self.is_gaussian = separable and normal and not estimates.bandwidth
        self.is_spherical = (
            separable and isinstance(self.dist, SphericalFamily) and estimates.method != "sp"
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
    def batch(self, max_iter: int) -> Batch:
        """The samples, to be fitted again."""

    @abc.abstractmethod
    def holds(self, mask: AnyArray, otherwise: str) -> bool:
        """Whether this is so for every sample. Under a trace it is taken to be, or is a fault."""

    @abc.abstractmethod
    def precision(self) -> AbstractContextManager[None]:
        """In which to trace a user's function."""

    @abc.abstractmethod
    def present(self, values: AnyArray) -> AnyArray:
        """Values with a row a sample, in the form that the user gets them."""

    @abc.abstractmethod
    def _result(
        self,
        name: str,
        null: str,
        values: tuple[AnyArray, AnyArray],
        df: AnyArray | int,
        findings: Findings,
    ) -> TestResult: ...

    def shared(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """What other tests of this fit may want too. In one program XLA finds that for itself."""
        return compute()

    @property
    def with_covariance(self) -> Fitted:
        return self.estimates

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
        return int((~self.fixed).sum()) - Identification.of(self.model).n_redundant(
            self.estimates.fixed_by_name
        )

    @property
    def y(self) -> Dated:
        return Dated(sample_passes.observations, (self.n,))

    @property
    def x(self) -> Dated | None:
        return Dated(sample_passes.regressors, (self.n_regressors,)) if self.n_regressors else None

    @property
    def squared_norms(self) -> Dated:
        self.check_shocks("a test on the squared residuals")
        return Dated(sample_passes.residuals, (self.n + 2,), 0)

    @property
    def _wide_pass(self) -> Dated | None:
        if self.n == 1 or not wide.pays(self.likelihood, self.n_regressors):
            return None
        return Dated(sample_passes.derivatives_and_scores, (3, 1 + len(self.fixed)))

    @property
    def scores(self) -> Dated:
        if (shared := self._wide_pass) and not self.is_static:
            return shared._replace(part=np.s_[2, 1:])
        return Dated(observation_scores, (len(self.fixed),))

    def derivatives(self, name: str) -> Dated:
        """As `passes.derivatives` gives them, for the test of this name."""
        shared = self._wide_pass
        p = len(self.fixed)
        self.refuse_if_large(name, p, "use adjust=False", p * (3 if shared else self.n))
        if shared:
            return shared._replace(part=np.s_[:2, :])
        return Dated(sample_passes.derivatives, (2, 1 + p))

    def check_shocks(self, what: str) -> None:
        if not self.likelihood.has_information:
            self.likelihood.check_iid_shocks(what)

    @property
    def scaled_residuals(self) -> Dated:
        """Each over its own volatility, and still correlated with the others."""
        return Dated(sample_passes.residuals, (self.n + 2,), slice(2, None))

    def standardised(self) -> Dated:
        """A constant correlation may stay in, as the tests are invariant to a fixed rotation."""
        if self.n == 1 or self.is_static:
            return self.scaled_residuals
        self.refuse_if_large("Standardising the residuals", self.n, "fit fewer series", self.n**2)
        return Dated(sample_passes.decorrelated, (self.n,))

    def refuse_if_large(self, name: str, moments: int, way_round: str, each_date: int = 0) -> None:
        """`moments` is the largest matrix's side, and by default the numbers held `each_date`."""
        if moments > MOST_MOMENTS:
            needs = (
                f"a matrix of {moments:,} x {moments:,}, and the limit is {MOST_MOMENTS:,} a side"
            )
        elif (numbers := max(moments, each_date) * self.longest) > _MOST_NUMBERS:
            needs = f"an array of {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,}"
        else:
            return
        raise NoStatistic(f"{name} is too large for memory: it needs {needs}; {way_round}")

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
        """Label a statistic. Each mapping takes a reason to the samples that it concerns."""
        xp = namespace(statistic)
        valid = self.estimates.converged
        findings = Findings()
        faults = {**self.faults, **(faults or {}), "it is not finite": ~xp.isfinite(statistic)}
        for reason, mask in faults.items():
            findings[Finding.FAULT, reason] = mask & valid
            valid = valid & ~mask
        df = xp.where(valid, df, 0) if np.ndim(df) else int(df)
        most = xp.max(df) if np.ndim(df) else df
        short = "the sample is too short for the degrees of freedom, so the p-value is unreliable"
        if not (self.is_traced and np.ndim(df)):
            short = short.replace("the deg", f"{most} deg")
            short += f"; it takes at least {DATES_A_DEGREE * most} dates"
        warnings = {**(warnings or {}), short: self.estimates.lengths < DATES_A_DEGREE * most}
        for kind, reasons in ((Finding.WARNING, warnings), (Finding.REMARK, remarks or {})):
            findings.update({(kind, reason): valid & mask for reason, mask in reasons.items()})
        if not self.is_traced and np.ndim(df) and (np.asarray(df)[valid] == most).all():
            df = int(most)
        pvalue = chi_squared_tail(statistic, df) if pvalue is None else pvalue
        statistic, pvalue = (self.present(xp.where(valid, a, np.nan)) for a in (statistic, pvalue))
        findings = Findings((key, self.present(mask)) for key, mask in findings.items())
        return self._result(name, null, (statistic, pvalue), df, findings)
