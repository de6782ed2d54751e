"""Estimators in steps, and their covariance from the stacked estimating equations."""

import dataclasses
from collections.abc import Callable
from typing import Generic, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._core.algebra import constant, diagonal, pinv
from jaxfactor._core.arrays import AnyArray, namespace, replaced
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.model import Model
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.specification import AbstractModel, Samples
from jaxfactor._core.traits import EstimatedInSteps, Fitter, Steps
from jaxfactor._distributions import Distribution, Normal
from jaxfactor._estimators.protocols import Batch, F, amended
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.declaring import declared
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._solver.types import Status

_TANGENTS_AT_ONCE = 8


def _flat(layout: Layout, theta: Theta, lead: tuple[int, ...], absent: float) -> np.ndarray:
    xp = namespace(theta)
    parts = (
        xp.reshape(theta[name], (*lead, p.start.size))
        if name in theta
        else xp.full((*lead, p.start.size), absent)
        for name, p in layout.items()
    )
    return xp.concatenate(list(parts), axis=-1)


@dataclasses.dataclass
class _Fitter(Generic[F]):
    """What a model's steps may do. It keeps each sample's first failure and total iterations."""

    batch: Batch[F]
    dist: Distribution
    status: np.ndarray
    iterations: np.ndarray
    exists: np.ndarray  # whether every step gave estimates, converged or not

    def fit(self, specification: AbstractModel, samples: Samples, gaussian: bool) -> Theta:
        n, count = samples.y[0].shape[1], len(self.status)
        width = None if samples.x[0] is None else samples.x[0].shape[1]
        part = declared(specification, Normal() if gaussian else self.dist, n, width)
        given = _flat(part.layout, samples.given, (len(samples.y),), np.nan)
        fixed = _flat(part.layout, samples.fixed, (), False)
        batch = self.batch.of(list(map(Sample, samples.y, samples.x)))
        found = batch.maximised(specification, part, fixed, given).solution
        xp, worst = namespace(found), found.status.reshape(count, -1).max(axis=1)
        self.exists = self.exists & xp.isfinite(found.loglik).reshape(count, -1).all(axis=1)
        self.status = xp.where(self.status == Status.CONVERGED, worst, self.status)
        self.iterations = self.iterations + found.iterations.reshape(count, -1).max(axis=1)
        return part.layout.unflatten(found.theta)

    def standardised(self, model: Model, theta: Theta, samples: Samples) -> list[np.ndarray]:
        n, flat = samples.y[0].shape[1], _flat(model.params, theta, (len(samples.y),), np.nan)
        batch = self.batch.of(list(map(Sample, samples.y, samples.x)))
        fixed = np.zeros(model.params.size, bool)
        at = batch.placed(model, Likelihood(model, Normal(), n), fixed, flat)
        values = at.compute(per_observation.standardised, n, per_observation=True)
        return [z[: len(y)] for z, y in zip(values, samples.y, strict=True)]


def _run(
    run: Callable[[Samples, Fitter], Theta],
    batch: Batch[F],
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> tuple[np.ndarray, AnyArray, AnyArray, AnyArray]:
    """Each sample's estimates, and its status, iterations and `exists` as `_Fitter` keeps them."""
    rows = np.flatnonzero([sample is not None for sample in batch.samples])
    theta, count = namespace(given).full_like(given, np.nan), len(given)
    fitter = _Fitter(batch, likelihood.dist, 0 * rows + Status.CONVERGED, 0 * rows, rows >= 0)
    if rows.size:
        layout, (ys, xs) = likelihood.layout, zip(*filter(None, batch.samples), strict=True)
        named = Samples(list(ys), list(xs), layout.unflatten(given[rows]), layout.unflatten(fixed))
        found = _flat(layout, run(named, fitter), (len(rows),), np.nan)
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
        xp, still = namespace(given), dataclasses.replace(batch, samples=constant(batch.samples))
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
    before, xp = first.solution, namespace(given)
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


@dataclasses.dataclass(frozen=True)
class _Equations:
    """The stacked equations' Jacobian, their outer product and the log-likelihood, stacked."""

    specification: AbstractModel

    def __call__(
        self, likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> Array:
        steps = cast(Steps, EstimatedInSteps.of(self.specification).steps(likelihood.n_series))
        layout, p = likelihood.layout, len(flat)
        place = {name: np.arange(p)[part] for name, part in layout.slices.items()}
        first, source = np.arange(0), likelihood
        if steps.auxiliary is not None:
            source = Likelihood(steps.auxiliary, Normal(), likelihood.n_series)
            first = np.concatenate([place[name] for name in source.layout])
        targeted, inside = place[steps.targeted], (jnp.arange(len(y)) < length)[:, None]
        last = np.setdiff1d(np.arange(p), [*first, *targeted])
        seen = first if first.size else np.arange(p)

        def moments(flat: Array) -> Array:
            def date(y_t: Array, mean: Array, cov: Covariance) -> tuple[Array, Array]:
                return y_t - mean, cov._variances()

            residuals, variances = source.observe(date, flat[seen], y, x, length)
            residuals = jnp.where(inside, residuals, 0)
            return jnp.ravel(steps.moments(layout.unflatten(flat), residuals, variances, length))

        def innovations(*date: Array | Covariance) -> Array:
            return jnp.ravel(steps.innovations(layout.unflatten(flat), *date))

        def along(
            function: Callable[[Array], Array], entries: np.ndarray, at_once: int | None = None
        ) -> Array:
            def push(direction: Array) -> Array:
                return jax.jvp(function, (flat,), (direction,))[1]

            return lax.map(push, jnp.eye(p, dtype=flat.dtype)[entries], batch_size=at_once)

        def densities(flat: Array) -> Array:
            return likelihood.by_date(flat, y, x, length)

        jacobian, terms = jnp.zeros((p, p), flat.dtype), jnp.zeros((len(y), p), flat.dtype)
        own = jax.jvp(moments, (flat,), (jnp.zeros_like(flat).at[targeted].set(1),))[1]
        jacobian = jacobian.at[np.ix_(targeted, seen)].set(
            along(moments, seen, _TANGENTS_AT_ONCE).T
        )
        jacobian = jacobian.at[targeted, targeted].set(own)
        terms = terms.at[:, targeted].set(likelihood.observe(innovations, flat, y, x, length))
        if first.size:
            jacobian = jacobian.at[np.ix_(first, first)].set(
                source.hessian(flat[first], y, x, length)
            )
            terms = terms.at[:, first].set(source.scores(flat[first], y, x, length))
        if last.size:
            score = jax.grad(lambda flat: likelihood.total(flat, y, x, length))
            jacobian = jacobian.at[last].set(along(score, last))
            terms = terms.at[:, last].set(along(densities, last).T)
        terms = jnp.where(inside, terms, 0)
        return jnp.stack(
            [jacobian, terms.T @ terms, jnp.full((p, p), likelihood.total(flat, y, x, length))]
        )


def with_precision(estimates: F, jacobian: AnyArray, outer: np.ndarray, free: np.ndarray) -> F:
    """A' B^-1 A, the sandwich's inverse, as the information. It is singular in the unidentified."""
    xp, variances = namespace(outer), constant(diagonal(outer))
    usable = free & xp.isfinite(outer).all(axis=2) & (variances > 0)
    both = usable[:, :, None] & usable[:, None]
    unit = xp.where(usable, variances, np.inf) ** -0.5
    inverse = pinv(xp.where(both, outer * unit[:, :, None] * unit[:, None], 0), 1e-12, True)
    scaled = xp.where(both, jacobian * unit[:, :, None], 0)
    precision = scaled.mT @ inverse @ scaled
    return amended(estimates, information=precision, unidentified=~(diagonal(precision) > 0))


def in_steps(
    batch: Batch[F],
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: np.ndarray,
) -> F:
    """The model's own estimator in steps. The log-likelihood is left at 0, or NaN if it failed."""
    steps, xp = (
        cast(Steps, EstimatedInSteps.of(specification).steps(likelihood.n_series)),
        namespace(given),
    )
    theta, status, iterations, exists = _run(steps.run, batch, likelihood, fixed, given)
    found = batch.placed(specification, likelihood, fixed, theta)
    return amended(
        dataclasses.replace(found, method="two-step"),
        loglik=xp.where(exists, found.solution.loglik, np.nan),
        binding=batch.binding(found),
        status=status,
        iterations=iterations,
    )


def with_steps_covariance(batch: Batch[F], estimates: F) -> F:
    """For `in_steps`. The same pass over the data gives the log-likelihood."""
    p, equations = len(estimates.fixed), _Equations(estimates.specification)
    jacobian, outer, loglik = estimates.compute(equations, 3, p, p).swapaxes(0, 1)
    estimates = amended(estimates, loglik=loglik[:, 0, 0])
    return with_precision(estimates, jacobian, outer, ~estimates.fixed)
