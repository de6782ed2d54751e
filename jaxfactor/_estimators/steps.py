"""Estimators in steps."""

import dataclasses
from collections.abc import Callable
from typing import Generic, cast

import numpy as np

from jaxfactor._core.algebra import constant
from jaxfactor._core.arrays import AnyArray, namespace, replaced
from jaxfactor._core.gaps import joined
from jaxfactor._core.mixins import EstimatedInSteps, Fitter, Steps
from jaxfactor._core.model import Declaration, DensityModel, Model
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.specification import AbstractModel, Samples
from jaxfactor._distributions import Distribution, Normal, StudentT
from jaxfactor._estimators.protocols import Batch, F, amended
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.declaring import declared
from jaxfactor._likelihood.inseparable import OwnDensity
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import with_gaps
from jaxfactor._likelihood.samples import Sample, as_named
from jaxfactor._likelihood.stack import lengths_of
from jaxfactor._solver.types import Status


def _flat(layout: Layout, theta: Theta, lead: tuple[int, ...], absent: float) -> np.ndarray:
    xp = namespace(theta)
    parts = (
        xp.reshape(theta[name], (*lead, p.start.size))
        if name in theta
        else xp.full((*lead, p.start.size), absent)
        for name, p in layout.items()
    )
    return xp.concatenate(list(parts), axis=-1)


def likelihood_of(model: Declaration, dist: Distribution, n: int, gaps: bool) -> Likelihood:
    plain = (OwnDensity if isinstance(model, DensityModel) else Likelihood)(model, dist, n)
    return with_gaps(plain, 1) if gaps else plain


@dataclasses.dataclass
class _Fitter(Generic[F]):
    """What a model's steps may do. It keeps each sample's first failure and total iterations."""

    batch: Batch[F]
    dist: Distribution
    gaps: int
    status: np.ndarray
    iterations: np.ndarray
    exists: np.ndarray  # whether every step gave estimates, converged or not

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.dist, Normal)

    @property
    def has_pair_density(self) -> bool:
        return isinstance(self.dist, Normal | StudentT)

    def _samples(self, samples: Samples) -> list[Sample]:
        xs = samples.x if samples.seen is None else map(joined, samples.x, samples.seen)
        return list(map(Sample._make, zip(samples.y, xs, strict=True)))

    def _declared(self, model: AbstractModel, dist: Distribution, samples: Samples) -> Likelihood:
        y, x = self._samples(samples._replace(y=samples.y[:1], x=samples.x[:1]))[0]
        gaps = samples.seen and self.gaps
        return declared(model, dist, y.shape[1], None if x is None else x.shape[1], gaps=gaps or 0)

    def fit(self, specification: AbstractModel, samples: Samples, gaussian: bool) -> Theta:
        count = len(self.status)
        part = self._declared(specification, Normal() if gaussian else self.dist, samples)
        given = _flat(part.layout, samples.given, (len(samples.y),), np.nan)
        fixed = _flat(part.layout, samples.fixed, (), False)
        batch = self.batch.of(self._samples(samples))
        found = batch.maximised(specification, part, fixed, given).solution
        xp = namespace(found)
        worst = found.status.reshape(count, -1).max(axis=1)
        self.exists = self.exists & xp.isfinite(found.loglik).reshape(count, -1).all(axis=1)
        self.status = xp.where(self.status == Status.CONVERGED, worst, self.status)
        self.iterations = self.iterations + found.iterations.reshape(count, -1).max(axis=1)
        return part.layout.unflatten(found.theta)

    def standardised(self, model: Model, theta: Theta, samples: Samples) -> list[np.ndarray]:
        n = samples.y[0].shape[1]
        flat = _flat(model.params, theta, (len(samples.y),), np.nan)
        batch = self.batch.of(self._samples(samples))
        fixed = np.zeros(model.params.size, bool)
        likelihood = likelihood_of(model, Normal(), n, bool(samples.seen))
        at = batch.placed(model, likelihood, fixed, flat)
        values = at.compute(per_observation.standardised, n, per_observation=True)
        found = [z[: len(y)] for z, y in zip(values, samples.y, strict=True)]
        if samples.seen is None:
            return found
        return [samples.xp.where(seen, z, 0) for seen, z in zip(samples.seen, found, strict=True)]


def _run(
    run: Callable[[Samples, Fitter], Theta],
    batch: Batch[F],
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> tuple[np.ndarray, AnyArray, AnyArray, AnyArray]:
    """Each sample's estimates, and its status, iterations and `exists` as `_Fitter` keeps them."""
    rows = np.flatnonzero(lengths_of(batch.samples))
    theta = namespace(given).full_like(given, np.nan)
    count = len(given)
    blank = 0 * rows + Status.CONVERGED, 0 * rows, rows >= 0
    fitter = _Fitter(batch, likelihood.dist, likelihood.gaps, *blank)
    if rows.size:
        named = as_named(likelihood, batch.samples, given[rows], fixed)
        found = _flat(likelihood.layout, run(named, fitter), (len(rows),), np.nan)
        theta = replaced(theta, rows, found.astype(given.dtype))
    return (
        theta,
        replaced(np.full(count, Status.BAD_INPUT), rows, fitter.status),
        replaced(np.zeros(count, int), rows, fitter.iterations),
        replaced(np.zeros(count, bool), rows, fitter.exists),
    )


def by_likelihood(
    batch: Batch[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """Maximum likelihood, from the model's warm start if it has one."""
    if (run := EstimatedInSteps.of(specification).warm_start(likelihood.n_series)) is not None:
        xp = namespace(given)
        still = dataclasses.replace(batch, samples=constant(batch.samples))
        found = _run(run, still, likelihood, fixed, constant(given))[0]
        given = xp.where(xp.isnan(given), found, given)
    return batch.maximised(specification, likelihood, fixed, given)


def given_first_step(
    batch: Batch[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
    first: F,
    places: np.ndarray,
    stay: bool = False,
) -> F:
    """Fix `places` at a first step's estimates, and maximise over the rest, unless told to `stay`.

    A sample keeps the status of the first step that fails.
    """
    before = first.solution
    xp = namespace(given)
    given = xp.asarray(replaced(given, np.s_[:, places], before.theta))
    both = fixed | np.isin(np.arange(len(fixed)), places) | stay
    second = batch.where(xp.isfinite(before.loglik)).maximised(
        specification, likelihood, both, given
    )
    found = dataclasses.replace(second, fixed=fixed, samples=batch.samples).at(
        second.solution.theta
    )
    status = xp.where(first.converged, found.solution.status, before.status)
    # Where there are no estimates, the start is kept to explain the failure.
    start = xp.where(xp.isnan(given), likelihood.layout.vector("start").astype(given.dtype), given)
    theta = xp.where(xp.isnan(found.solution.theta), start, found.solution.theta)
    return amended(
        found,
        theta=xp.where((status == Status.BAD_INPUT)[:, None], np.nan, theta),
        status=status,
        iterations=before.iterations + second.solution.iterations,
    )


def steps_of(specification: AbstractModel, n_series: int, method: str) -> Steps | None:
    own = EstimatedInSteps.of(specification)
    return own.composite_steps(n_series) if method == "composite" else own.steps(n_series)


def in_steps(
    method: str,
    batch: Batch[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """The model's own estimator in steps. The log-likelihood is left at 0, or NaN if it failed."""
    steps = cast(Steps, steps_of(specification, likelihood.n_series, method))
    xp = namespace(given)
    theta, status, iterations, exists = _run(steps.run, batch, likelihood, fixed, given)
    found = batch.placed(specification, likelihood, fixed, theta)
    return amended(
        dataclasses.replace(found, method=method),
        loglik=xp.where(exists, found.solution.loglik, np.nan),
        binding=batch.binding(found),
        status=status,
        iterations=iterations,
    )
