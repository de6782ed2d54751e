"""Estimators in steps, and their covariance from the stacked estimating equations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfactor._core.model import Model
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.specification import Samples, Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._distributions import Distribution, Normal
from jaxfactor._estimation import chunks, dated
from jaxfactor._estimation.estimates import Estimates, estimate, unfitted
from jaxfactor._estimation.feasible import rounding
from jaxfactor._estimation.problem import constraints_at
from jaxfactor._estimation.samples import Sample
from jaxfactor._estimation.solver import Status
from jaxfactor._estimation.starts import as_named

_TANGENTS_AT_ONCE = 8


def _flat(layout: Layout, theta: Theta, lead: tuple[int, ...], absent: Any) -> np.ndarray:
    parts = (
        np.reshape(theta[name], (*lead, p.start.size))
        if name in theta
        else np.full((*lead, p.start.size), absent)
        for name, p in layout.items()
    )
    return np.concatenate(list(parts), axis=-1)


@dataclasses.dataclass
class _Fitter:
    """What a model's steps may do. It keeps each sample's worst status and total iterations."""

    dist: Distribution
    alone: bool
    max_iter: int
    status: np.ndarray
    iterations: np.ndarray
    dtype: str = "float64"

    def fit(self, specification: Specification, samples: Samples, gaussian: bool) -> Theta:
        n, count = samples.y[0].shape[1], len(self.status)
        part = Likelihood(specification._declare(n), Normal() if gaussian else self.dist, n)
        given = _flat(part.layout, samples.given, (len(samples.y),), np.nan)
        mask = _flat(part.layout, samples.fixed, (), False)
        pairs = zip(samples.y, samples.x, strict=True)
        data = [Sample(y, x) if np.isfinite(y).all() else None for y, x in pairs]
        options: Any = {"max_iter": self.max_iter, "dtype": self.dtype}
        alone = self.alone and len(data) == 1
        found = estimate(specification, part, data, mask, given, alone=alone, **options).outcome
        worst = found.status.reshape(count, -1).max(axis=1)
        self.status = np.where(self.status == Status.CONVERGED, worst, self.status)
        self.iterations = self.iterations + found.iterations.reshape(count, -1).max(axis=1)
        return part.layout.unflatten(found.theta)

    def standardised(self, model: Model, theta: Theta, samples: Samples) -> list[np.ndarray]:
        n, count = samples.y[0].shape[1], len(samples.y)
        data = list(map(Sample, samples.y, samples.x))
        flat = _flat(model.params, theta, (count,), np.nan)
        at = unfitted(
            model, Likelihood(model, Normal(), n), data, np.zeros(flat.shape[1], bool), self.alone
        )
        at.outcome.theta[:], at.outcome.loglik[:] = flat, 0
        values = at.compute(dated.standardised, n, dated=True)
        return [z[: len(y)] for z, y in zip(values, samples.y, strict=True)]


def _run(
    run: Callable[..., Theta],
    likelihood: Likelihood,
    samples: Sequence[Any],
    fixed: np.ndarray,
    start: np.ndarray,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each sample's estimates, the status of its worst step, and its iterations."""
    rows = np.flatnonzero([sample is not None for sample in samples])
    theta, status = np.full_like(start, np.nan), np.full(len(start), Status.BAD_INPUT)
    iterations = np.zeros(len(start), int)
    if rows.size:
        fitter = _Fitter(
            likelihood.dist,
            status=np.full(len(rows), Status.CONVERGED),
            iterations=0 * rows,
            **options,
        )
        named = as_named(likelihood.layout, [samples[i] for i in rows.tolist()], start[rows], fixed)
        with chunks.numerics():
            theta[rows] = _flat(likelihood.layout, run(named, fitter), (len(rows),), np.nan)
        status[rows], iterations[rows] = fitter.status, fitter.iterations
    return theta, status, iterations


def by_likelihood(
    specification: Specification,
    likelihood: Likelihood,
    samples: Sequence[Sample | None],
    fixed: np.ndarray,
    start: np.ndarray,
    done: Callable[[int], Any] | None,
    **options: Any,
) -> Estimates:
    """Maximum likelihood, from the model's warm start if it has one.

    `fixed` is (p,) and `start` is (B, p); both are NaN where not given.
    """
    mask = ~np.isnan(fixed)
    start = np.where(mask, fixed, start)
    if (run := specification._warm_start(likelihood.n_series)) is not None:
        found = _run(run, likelihood, samples, mask, start, **options)[0]
        start = np.where(np.isnan(start), found, start)
    return estimate(specification, likelihood, samples, mask, start, done=done, **options)


def given_first_step(
    specification: Specification,
    likelihood: Likelihood,
    first: Estimates,
    places: np.ndarray,
    fixed: np.ndarray,
    start: np.ndarray,
    stay: bool,
    **options: Any,
) -> Estimates:
    """Hold `places` at a first step's estimates, and maximise over the rest, unless told to `stay`.

    A sample keeps the status of the first step that fails.
    """
    mask, before = ~np.isnan(fixed), first.outcome
    held, given = mask.copy(), np.where(mask, fixed, start)
    held[places], given[:, places] = True, before.theta
    pairs = zip(first.samples, np.isfinite(before.loglik), strict=True)
    samples = [sample if usable else None for sample, usable in pairs]
    second = estimate(specification, likelihood, samples, held | stay, given, **options)
    found = dataclasses.replace(second, fixed=mask, samples=first.samples).at(second.outcome.theta)
    found.outcome.status[~first.converged] = before.status[~first.converged]
    found.outcome.iterations[:] = before.iterations + second.outcome.iterations
    blank = np.isnan(found.outcome.theta)  # kept to explain a failure at the start
    found.outcome.theta[blank] = np.where(
        np.isnan(given), likelihood.layout.vector("start"), given
    )[blank]
    found.outcome.theta[found.outcome.status == Status.BAD_INPUT] = np.nan
    return found


@dataclasses.dataclass(frozen=True)
class _Equations:
    """The stacked equations' Jacobian, their outer product and the log-likelihood, stacked."""

    specification: Specification

    def __call__(self, likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
        steps: Any = self.specification._steps(likelihood.n_series)
        layout, p = likelihood.layout, len(flat)
        place = {name: np.arange(p)[part] for name, part in layout.slices.items()}
        first, source = np.arange(0), likelihood
        if steps.auxiliary is not None:
            source = Likelihood(steps.auxiliary, Normal(), likelihood.n_series)
            first = np.concatenate([place[name] for name in source.layout])
        targeted, inside = place[steps.targeted], (jnp.arange(len(y)) < length)[:, None]
        last = np.setdiff1d(np.arange(p), [*first, *targeted])
        seen = first if first.size else np.arange(p)

        def moments(flat: Any) -> Any:
            def date(y_t: Any, mean: Any, cov: Any) -> Any:
                return y_t - mean, cov._variances()

            residuals, variances = source.observe(date, flat[seen], y, x, length)
            residuals = jnp.where(inside, residuals, 0)
            return jnp.ravel(steps.moments(layout.unflatten(flat), residuals, variances, length))

        def innovations(*date: Any) -> Any:
            return jnp.ravel(steps.innovations(layout.unflatten(flat), *date))

        def along(function: Any, entries: np.ndarray, at_once: int | None = None) -> Any:
            def push(direction: Any) -> Any:
                return jax.jvp(function, (flat,), (direction,))[1]

            return lax.map(push, jnp.eye(p)[entries], batch_size=at_once)

        def densities(flat: Any) -> Any:
            return likelihood.by_date(flat, y, x, length)

        slopes, terms = jnp.zeros((p, p)), jnp.zeros((len(y), p))
        own = jax.jvp(moments, (flat,), (jnp.zeros(p).at[targeted].set(1),))[1]
        slopes = slopes.at[np.ix_(targeted, seen)].set(along(moments, seen, _TANGENTS_AT_ONCE).T)
        slopes = slopes.at[targeted, targeted].set(own)
        terms = terms.at[:, targeted].set(likelihood.observe(innovations, flat, y, x, length))
        if first.size:
            slopes = slopes.at[np.ix_(first, first)].set(source.hessian(flat[first], y, x, length))
            terms = terms.at[:, first].set(source.scores(flat[first], y, x, length))
        if last.size:
            score = jax.grad(lambda flat: likelihood.total(flat, y, x, length))
            slopes = slopes.at[last].set(along(score, last))
            terms = terms.at[:, last].set(along(densities, last).T)
        terms = jnp.where(inside, terms, 0)
        return jnp.stack(
            [slopes, terms.T @ terms, jnp.full((p, p), likelihood.total(flat, y, x, length))]
        )


def precision(slopes: np.ndarray, outer: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A' B^-1 A, the inverse of the sandwich. It is singular in what is not identified."""
    usable = free & np.isfinite(outer).all(axis=2) & (np.diagonal(outer, axis1=1, axis2=2) > 0)
    both = usable[:, :, None] & usable[:, None]
    unit = np.where(usable, np.diagonal(outer, axis1=1, axis2=2), np.inf) ** -0.5
    inverse = np.linalg.pinv(
        np.where(both, outer * unit[:, :, None] * unit[:, None], 0), 1e-12, True
    )
    scaled = np.where(both, slopes * unit[:, :, None], 0)
    return scaled.mT @ inverse @ scaled


def in_steps(
    specification: Specification,
    likelihood: Likelihood,
    samples: Sequence[Sample | None],
    fixed: np.ndarray,
    start: np.ndarray,
    done: Callable[[int], Any] | None,
    **options: Any,
) -> Estimates:
    """The model's own estimator in steps. The arguments are those of `by_likelihood`."""
    steps: Any = specification._steps(likelihood.n_series)
    mask, p = ~np.isnan(fixed), len(fixed)
    estimates = dataclasses.replace(
        unfitted(specification, likelihood, samples, mask, options["alone"]), method="two-step"
    )
    out, given = estimates.outcome, np.where(mask, fixed, start)
    theta, status, iterations = _run(steps.run, likelihood, samples, mask, given, **options)
    out.theta[:], out.status[:], out.iterations[:] = theta, status, iterations
    out.loglik[np.isin(status, (Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED))] = 0
    slopes, outer, loglik = estimates.compute(_Equations(specification), 3, p, p).swapaxes(0, 1)
    with chunks.numerics():
        out.loglik[:], out.information[:] = loglik[:, 0, 0], precision(slopes, outer, ~mask)
        slack, normals = constraints_at(likelihood, theta, estimates.alone)
        out.binding[:] = ((normals != 0) & ~mask).any(axis=2) & (
            slack <= 16 * rounding(theta, normals)
        )
    out.inert[:] = ~(np.diagonal(out.information, axis1=1, axis2=2) > 0)
    if done is not None:
        done(sum(sample is not None for sample in samples))
    return estimates
