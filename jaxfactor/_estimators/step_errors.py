"""The covariance of an estimator in steps, from its stacked estimating equations."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._arrays import AnyArray, constant, namespace
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.mixins import EstimatedInSteps, Observed, Steps
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Sample
from jaxfactor._core.specification import AbstractModel, Declaration
from jaxfactor._distributions import Normal
from jaxfactor._estimators.estimates import Precision
from jaxfactor._estimators.fitter import likelihood_of
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg.semidefinite import pinv
from jaxfactor._linalg.stacks import diagonal


@dataclasses.dataclass(frozen=True)
class Equations:
    """The estimating equations' Jacobian and outer product, if the first step is one moment."""

    specification: AbstractModel

    def __call__(self, likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
        steps = cast(Steps, EstimatedInSteps.of(self.specification).steps(likelihood.n_series))
        layout = likelihood.layout
        inside = sample.inside[:, None]
        targeted = layout.slices[steps.targeted]
        summed = cast(Callable[..., Array], steps.moments)
        by_date = cast(Callable[..., Array], steps.innovations)

        def equations(flat: Array) -> Array:
            def date(y_t: Array, mean: Array, cov: Covariance) -> tuple[Array, Array]:
                return y_t - mean, cov.variances()

            residuals, variances = likelihood.observe(date, flat, sample)
            named = layout.unflatten(flat)
            moments = summed(named, jnp.where(inside, residuals, 0), variances, sample.length)
            return jax.grad(likelihood.total)(flat, sample).at[targeted].set(moments.ravel())

        def innovations(*date: Array | Covariance) -> Array:
            return jnp.ravel(by_date(layout.unflatten(flat), *date))

        terms = jax.jacfwd(likelihood.by_date)(flat, sample)
        terms = terms.at[:, targeted].set(likelihood.observe(innovations, flat, sample))
        terms = jnp.where(inside, terms, 0)
        return jnp.stack([jax.jacfwd(equations)(flat), terms.T @ terms])


@dataclasses.dataclass(frozen=True)
class Influences:
    """The estimates' covariance from `Steps.influences`, or if `squared` their variances alone."""

    specification: AbstractModel
    steps_of: Callable[[AbstractModel, int], Steps | None]
    fixed: bytes
    squared: bool

    def __call__(self, likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
        layout = likelihood.layout
        n = likelihood.n_series
        inside = sample.inside

        def evaluate(
            model: Declaration,
            p: Theta,
            y: Array,
            x: Array | None,
            seen: Array | None,
            gaussian: bool,
        ) -> tuple[Array, Array]:
            dist = Normal() if gaussian else likelihood.dist
            part = likelihood_of(model, dist, y.shape[1], seen is not None)
            theta = part.layout.flatten({name: p[name] for name in part.layout})
            data = Sample(y, x, None if seen is None else seen.astype(y.dtype), sample.length)
            logs = jnp.where(inside, part.by_date(theta, data), 0)
            z = per_observation.standardised(part, theta, data) if part.has_information else y
            is_observed = inside[:, None] if seen is None else inside[:, None] & seen
            return logs, jnp.where(is_observed, z, 0)

        observed = Observed(
            y=sample.y,
            x=sample.x,
            seen=sample.mask,
            length=sample.n_dates,
            dist=likelihood.dist._public,
            evaluate=evaluate,
        )
        influences = cast(Steps, self.steps_of(self.specification, n)).influences
        assert influences is not None
        free = layout.unflatten(~np.frombuffer(self.fixed, bool))
        by_name = influences(layout.unflatten(flat), free, observed, self.squared)
        sizes = {name: param.start.size for name, param in layout.items() if param.start.size}
        rows = jnp.hstack([by_name[name].reshape(-1, size) for name, size in sizes.items()])
        return rows[0] if self.squared else rows.T @ rows


def sandwich_precision(jacobian: AnyArray, outer: np.ndarray, free: np.ndarray) -> Precision:
    """A' B^-1 A, the sandwich's inverse, which is singular in the unidentified directions."""
    xp = namespace(outer)
    variances = constant(diagonal(outer))
    usable = free & xp.isfinite(outer).all(axis=2) & (variances > 0)
    both = usable[:, :, None] & usable[:, None]
    unit = xp.where(usable, variances, np.inf) ** -0.5
    inverse = pinv(xp.where(both, outer * unit[:, :, None] * unit[:, None], 0), 1e-12, True)
    scaled = xp.where(both, jacobian * unit[:, :, None], 0)
    precision = scaled.mT @ inverse @ scaled
    return Precision(precision, unidentified=~(diagonal(precision) > 0))
