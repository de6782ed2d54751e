"""All that an estimator needs beside its samples, in a form that can be sent to a worker."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._distributions import Distribution
from jaxfactor._estimation.estimates import Estimates, Outcome, restored
from jaxfactor._estimation.samples import put
from jaxfactor._front.executors import completed
from jaxfactor._front.methods import estimator

_TASK_BYTES, _TASK_SAMPLES = 2**24, 256


class Recipe(NamedTuple):
    """`fixed` is NaN for the free parameters."""

    specification: Specification
    dist: Distribution
    n_series: int
    fixed: np.ndarray
    method: str
    bandwidth: float | None

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.specification._declare(self.n_series), self.dist, self.n_series)

    def run(
        self, samples: Sequence[Any], start: np.ndarray, done: Any = None, **options: Any
    ) -> Estimates:
        spec, likelihood = self.specification, self.likelihood
        masks = likelihood.layout.unflatten(~np.isnan(self.fixed))
        run = estimator(self.method, self.bandwidth, spec, likelihood, masks)
        return run(spec, likelihood, samples, self.fixed, start, done, **options)

    def run_on(
        self,
        executor: Executor,
        samples: Sequence[Any],
        start: np.ndarray,
        done: Callable[[int], Any],
        **options: Any,
    ) -> Estimates:
        """`run` in parts. Only outcomes come back."""

        def work(own: list[Any], first: np.ndarray) -> Outcome:
            return self.run(own, first, **options).outcome

        rows = np.flatnonzero([sample is not None for sample in samples])
        size = sum(samples[i].y.nbytes for i in rows.tolist())
        count = min(len(rows), max(-(-len(rows) // _TASK_SAMPLES), size // _TASK_BYTES, 2))
        parts = np.array_split(rows, count) if count else []
        estimates = restored(
            *self[:3], samples, ~np.isnan(self.fixed), None, False, self.method, self.bandwidth
        )
        out = estimates.outcome
        tasks = (([samples[i] for i in part.tolist()], start[part]) for part in parts)
        for position, found in completed(executor, work, tasks):
            if found.covariance is not None and out.covariance is None:
                out = out._replace(covariance=np.full_like(out.information, np.nan))
            if found.caveat is not None and out.caveat is None:
                out = out._replace(caveat=np.zeros(len(samples), int))
            put(jax.tree.map(lambda _, whole: whole, found, out), parts[position], found)
            done(len(parts[position]))
        return dataclasses.replace(estimates, outcome=out)


def recipe_of(estimates: Estimates) -> Recipe:
    likelihood, theta = estimates.likelihood, estimates.outcome.theta
    held = np.nan_to_num(theta[np.isfinite(theta).all(axis=1).argmax()])
    fixed = np.where(estimates.fixed, held, np.nan)
    parts = estimates.as_fitted, likelihood.dist, likelihood.n_series
    return Recipe(*parts, fixed, estimates.method, estimates.bandwidth)
