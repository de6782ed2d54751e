"""All that an estimator needs beside its samples, in a form that can be sent to a worker."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfactor._batches.estimates import Estimates, unfitted
from jaxfactor._batches.guard import discrepancy
from jaxfactor._batches.host import HostBatch
from jaxfactor._core.devices import numerics
from jaxfactor._core.specification import AbstractModel
from jaxfactor._data.warnings import collecting, warn
from jaxfactor._estimators import methods
from jaxfactor._estimators.protocols import amended
from jaxfactor._estimators.step_errors import has_influences
from jaxfactor._fitting.executors import completed, in_tasks
from jaxfactor._likelihood.declaring import declared, source_of
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.native import distrust, is_trusted
from jaxfactor._likelihood.samples import Sample, put, usual_regressors
from jaxfactor._likelihood.stack import lengths_of, some_of
from jaxfactor._search.solutions import Solutions


class FitOptions(NamedTuple):
    """`fixed` is NaN for the free parameters."""

    specification: AbstractModel
    likelihood: Likelihood
    fixed: np.ndarray
    method: str
    bandwidth: float | None

    @property
    def defers_covariance(self) -> bool:
        """Whether it is worked out only when it is asked for."""
        return has_influences(self.specification, self.likelihood.n_series, self.method)

    def run(
        self,
        samples: Sequence[Sample | None],
        start: np.ndarray,
        done: Callable[[int], object] | None = None,
        **options: Any,  # noqa: ANN401
    ) -> Estimates:
        spec = self.specification
        likelihood = self.likelihood
        with numerics():  # on a worker, the user's functions arrive as plain ones
            own = likelihood.dist, likelihood.n_series, usual_regressors(samples)
            likelihood = declared(source_of(spec, likelihood), *own, gaps=likelihood.gaps)
        mask = ~np.isnan(self.fixed)
        chosen = methods.estimator(
            self.method, self.bandwidth, spec, likelihood, likelihood.layout.unflatten(mask)
        )

        def estimated(done: Callable[[int], object] | None) -> Estimates:
            batch = HostBatch(samples, done, **options)
            with numerics():
                found = chosen.run(batch, spec, likelihood, mask, np.where(mask, self.fixed, start))
                if chosen in methods.IN_STEPS.values():
                    found = amended(found, loglik=found.compute(Likelihood.total))
                return found if self.defers_covariance else chosen.with_covariance(batch, found)

        estimates = estimated(done)
        if (
            done is not None and chosen in methods.IN_STEPS.values()
        ):  # whose own fits are of other samples
            done(int(np.count_nonzero(lengths_of(samples))))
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
        done: Callable[[int], object],
        **options: Any,  # noqa: ANN401
    ) -> Estimates:
        """`run` in parts. Only solutions come back."""

        def work(
            own: list[Sample], first: np.ndarray
        ) -> tuple[Solutions, list[tuple[str, str]], bool]:
            with collecting() as record:
                found = self.run(own, first, **options)
            return found.solution, record.warnings, is_trusted(found.likelihood)

        lengths = lengths_of(samples)
        rows = np.flatnonzero(lengths)
        columns = self.likelihood.n_series + (usual_regressors(samples) or 0)
        parts = in_tasks(rows, 8 * (columns * lengths[rows].astype(int) + len(self.fixed)))
        blank = functools.partial(unfitted, *self[:2], samples, ~np.isnan(self.fixed), False)
        out = blank(self.defers_covariance or None).solution
        messages = set()
        tasks = ((list(some_of(samples, part)), start[part]) for part in parts)
        for position, (found, warnings, trusted) in completed(executor, work, tasks):
            messages |= {message for _, message in warnings}
            if not trusted:
                distrust(self.likelihood)
            if found.information.shape[1] > out.information.shape[1]:
                out = out._replace(information=blank(False).solution.information)
            if found.covariance is not None and out.covariance is None:
                out = out._replace(covariance=np.full_like(out.information, np.nan))
            if found.caveat is not None and out.caveat is None:
                out = out._replace(caveat=np.zeros(len(samples), int))
            put(jax.tree.map(lambda _, whole: whole, found, out), parts[position], found)
            done(len(parts[position]))
        for message in sorted(messages)[:1]:
            warn(message, RuntimeWarning)
        return dataclasses.replace(
            blank(True), solution=out, method=self.method, bandwidth=self.bandwidth
        )


def options_of(estimates: Estimates) -> FitOptions:
    likelihood = estimates.likelihood
    theta = estimates.solution.theta
    by_model = np.nan_to_num(theta[np.isfinite(theta).all(axis=1).argmax()])
    fixed = np.where(estimates.fixed, by_model, np.nan)
    return FitOptions(estimates.as_fitted, likelihood, fixed, estimates.method, estimates.bandwidth)
