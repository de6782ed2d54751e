"""The estimators' `Batch` in NumPy, for any number of samples of any lengths."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation.estimates import Estimates, estimate, unfitted
from jaxfactor._estimation.problem import constraints_at
from jaxfactor._estimation.samples import Sample
from jaxfactor._estimation.updates import stepped_on_host
from jaxfactor._solver.feasible import rounding
from jaxfactor._solver.types import Status


@dataclasses.dataclass(frozen=True, eq=False)
class HostBatch:
    """`done` is told how many samples have finished their first step."""

    samples: Sequence[Sample | None]
    done: Callable[[int], object] | None
    alone: bool
    max_iter: int
    dtype: str = "float64"

    def of(self, samples: Sequence[Sample]) -> Self:
        own = [sample if np.isfinite(sample.y).all() else None for sample in samples]
        return dataclasses.replace(self, samples=own, done=None, alone=self.alone and len(own) == 1)

    def where(self, usable: np.ndarray) -> Self:
        own = [sample if kept else None for sample, kept in zip(self.samples, usable, strict=True)]
        return dataclasses.replace(self, samples=own, done=None)

    def maximised(
        self,
        specification: Specification,
        likelihood: Likelihood,
        fixed: np.ndarray,
        given: np.ndarray,
    ) -> Estimates:
        return estimate(
            specification, likelihood, self.samples, fixed, given,
            alone=self.alone, max_iter=self.max_iter, dtype=self.dtype, done=self.done,
        )  # fmt: skip

    def placed(
        self,
        specification: Specification,
        likelihood: Likelihood,
        fixed: np.ndarray,
        theta: np.ndarray,
    ) -> Estimates:
        blank = unfitted(specification, likelihood, self.samples, fixed, self.alone)
        out = blank.outcome
        out.theta[:], out.loglik[:], out.status[:] = theta, 0, Status.CONVERGED
        return blank

    def binding(self, estimates: Estimates) -> np.ndarray:
        theta = estimates.outcome.theta
        slack, normals = constraints_at(estimates.likelihood, theta, self.alone)
        involved = ((normals != 0) & ~estimates.fixed).any(axis=2)
        return involved & (slack <= 16 * rounding(theta, normals))  # type: ignore[arg-type]

    def derivatives(self, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
        return estimates.outcome.score, estimates.outcome.information

    def stepped(
        self, estimates: Estimates, usable: np.ndarray, score: AnyArray, information: AnyArray
    ) -> np.ndarray:
        return stepped_on_host(estimates, usable, np.asarray(score), np.asarray(information))
