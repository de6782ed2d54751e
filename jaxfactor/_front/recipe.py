"""All that an estimator needs beside its samples, in a form that can be sent to a worker."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfactor._core.model import Model
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood, declared
from jaxfactor._estimation import methods
from jaxfactor._estimation.chunks import numerics
from jaxfactor._estimation.estimates import Estimates, Outcome, unfitted
from jaxfactor._estimation.guard import discrepancy
from jaxfactor._estimation.host import HostBatch
from jaxfactor._estimation.native import distrust, is_trusted
from jaxfactor._estimation.samples import put, usual_regressors
from jaxfactor._front.executors import completed
from jaxfactor._front.warnings import collecting, warn

_TASK_BYTES, _TASK_SAMPLES = 2**24, 256


class Recipe(NamedTuple):
    """`fixed` is NaN for the free parameters."""

    specification: Specification
    likelihood: Likelihood
    fixed: np.ndarray
    method: str
    bandwidth: float | None

    def run(
        self, samples: Sequence[Any], start: np.ndarray, done: Any = None, **options: Any
    ) -> Estimates:
        spec, likelihood = self.specification, self.likelihood
        with numerics():  # on a worker, the user's functions arrive as plain ones
            sizes = likelihood.n_series, usual_regressors(samples)
            likelihood = declared(_as_declared(spec, likelihood), likelihood.dist, *sizes)
        mask = ~np.isnan(self.fixed)
        chosen = methods.estimator(
            self.method, self.bandwidth, spec, likelihood, likelihood.layout.unflatten(mask)
        )

        def estimated(done: Callable[[int], object] | None) -> Estimates:
            batch = HostBatch(samples, done, **options)
            with numerics():
                found = chosen.run(batch, spec, likelihood, mask, np.where(mask, self.fixed, start))
                return chosen.with_covariance(batch, found)

        estimates = estimated(done)
        if done is not None and chosen is methods.IN_STEPS:  # whose own fits are of other samples
            done(sum(sample is not None for sample in samples))
        if (gap := discrepancy(estimates)) is None:
            return estimates
        distrust(likelihood)
        warn(
            f"the machine code for this model differs from plain JAX ({gap}), so the model is "
            "fitted through XLA, which is slower. A comparison or a rounding may rest on the last "
            "bit of a number: give it a tolerance",
            RuntimeWarning,
        )
        return estimated(None)

    def run_on(
        self,
        executor: Executor,
        samples: Sequence[Any],
        start: np.ndarray,
        done: Callable[[int], Any],
        **options: Any,
    ) -> Estimates:
        """`run` in parts. Only outcomes come back."""

        def work(own: list[Any], first: np.ndarray) -> tuple[Outcome, list[tuple[str, str]], bool]:
            with collecting() as record:
                found = self.run(own, first, **options)
            return found.outcome, record.warnings, is_trusted(found.likelihood)

        rows = np.flatnonzero([sample is not None for sample in samples])
        size = sum(samples[i].y.nbytes for i in rows.tolist())
        count = min(len(rows), max(-(-len(rows) // _TASK_SAMPLES), size // _TASK_BYTES, 2))
        parts = np.array_split(rows, count) if count else []
        blank = functools.partial(unfitted, *self[:2], samples, ~np.isnan(self.fixed), False)
        out, messages = blank().outcome, set()
        tasks = (([samples[i] for i in part.tolist()], start[part]) for part in parts)
        for position, (found, warnings, trusted) in completed(executor, work, tasks):
            messages |= {message for _, message in warnings}
            if not trusted:
                distrust(self.likelihood)
            if found.covariance is not None and out.covariance is None:
                out = out._replace(covariance=np.full_like(out.information, np.nan))
            if found.caveat is not None and out.caveat is None:
                out = out._replace(caveat=np.zeros(len(samples), int))
            put(jax.tree.map(lambda _, whole: whole, found, out), parts[position], found)
            done(len(parts[position]))
        for message in sorted(messages)[:1]:
            warn(message, RuntimeWarning)
        return dataclasses.replace(
            blank(), outcome=out, method=self.method, bandwidth=self.bandwidth
        )


def _as_declared(specification: Specification, likelihood: Likelihood) -> Specification:
    return likelihood.model if isinstance(specification, Model) else specification


def recipe_of(estimates: Estimates) -> Recipe:
    likelihood, theta = estimates.likelihood, estimates.outcome.theta
    held = np.nan_to_num(theta[np.isfinite(theta).all(axis=1).argmax()])
    fixed = np.where(estimates.fixed, held, np.nan)
    return Recipe(estimates.as_fitted, likelihood, fixed, estimates.method, estimates.bandwidth)
