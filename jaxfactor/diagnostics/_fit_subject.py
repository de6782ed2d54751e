"""A fit or a batch as the subject of a test."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._arrays import AnyArray
from jaxfactor._core.compiling import jit
from jaxfactor._core.devices import numerics
from jaxfactor._distributions import StudentT
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._likelihood.problem import constraints_at
from jaxfactor._results.fits import Fit, Results
from jaxfactor.diagnostics import _mapping
from jaxfactor.diagnostics._result import (
    Finding,
    Findings,
    NoStatistic,
    TestResult,
    announce,
    worded,
)
from jaxfactor.diagnostics._subject import Subject, Value


def estimates_of(fit: object) -> Estimates:
    if not isinstance(fit, Results):
        raise TypeError(f"a test takes the result of fit or fit_batch, got {type(fit).__name__}")
    if isinstance(fit, Fit) and not fit.converged:
        raise ValueError(f"a test needs a converged fit, and this one's status is: {fit.status}")
    return fit._estimates


class Fits(Subject):
    """A fit, or a batch of them. A fault raises for one fit, and gives a warning for a batch."""

    def __init__(self, fit: Results) -> None:
        estimates = estimates_of(fit)
        self.fit = fit
        is_t = isinstance(fit.dist, StudentT) and estimates.likelihood.is_separable
        eta = estimates.solution.theta[estimates.converged, -1]
        at_normal = bool(is_t and estimates.fixed[-1] and not eta.any())
        super().__init__(estimates, fit._names, at_normal)

    def each(
        self, function: Callable[..., PyTree], *arrays: PyTree, width: int = 1, **options: object
    ) -> PyTree:
        return _mapping.each(self.estimates, function, arrays, options, width)

    def in_jax(self, function: Callable[..., PyTree], width: int = 1) -> Callable[..., PyTree]:
        kernel = jit(jax.vmap(function))
        return lambda *arrays: _mapping.each_compiled(self.estimates, kernel, arrays, width)

    def constraints(self, theta: AnyArray) -> tuple[AnyArray, AnyArray]:
        with numerics():
            return constraints_at(self.likelihood, np.asarray(theta), self.estimates.unbatched)

    def holds(self, mask: AnyArray, otherwise: str) -> bool:
        return bool(mask.all())

    def precision(self) -> AbstractContextManager[None]:
        return numerics()

    def present(self, values: AnyArray) -> AnyArray:
        return self.fit._each(values)

    def shared(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self.estimates.shared:
            self.estimates.shared[key] = compute()
        return self.estimates.shared[key]

    def _result(
        self,
        name: str,
        null: str,
        statistic: AnyArray,
        df: AnyArray | int,
        pvalue: AnyArray,
        findings: Findings,
    ) -> TestResult:
        if isinstance(self.fit, Fit):
            faults = worded(findings, Finding.FAULT)
            if faults:
                raise NoStatistic(f"{name} has no statistic: {faults[0]}")
        announce(name, findings)
        notes = tuple(worded(findings, *Finding))
        return TestResult(
            name=name, null=null, statistic=statistic, df=df, pvalue=pvalue, notes=notes
        )
