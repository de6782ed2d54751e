"""The covariance of an estimator in steps, from its stacked estimating equations."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._core.algebra import constant, diagonal, pinv
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.gaps import joined, parted
from jaxfactor._core.mixins import Observed, Steps
from jaxfactor._core.model import Declaration
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import Normal
from jaxfactor._estimators.protocols import Batch, F, Fitted, amended
from jaxfactor._estimators.steps import likelihood_of, steps_of
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.likelihood import Likelihood


@dataclasses.dataclass(frozen=True)
class _Equations:
    """The Jacobian and the outer product of the equations, where one moment comes first."""

    specification: AbstractModel

    def __call__(
        self, likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> Array:
        steps = cast(Steps, steps_of(self.specification, likelihood.n_series, "two-step"))
        layout = likelihood.layout
        inside = (jnp.arange(len(y)) < length)[:, None]
        targeted = layout.slices[steps.targeted]
        summed, by_date = cast(tuple[Callable[..., Array], ...], (steps.moments, steps.innovations))

        def equations(flat: Array) -> Array:
            def date(y_t: Array, mean: Array, cov: Covariance) -> tuple[Array, Array]:
                return y_t - mean, cov.variances()

            residuals, variances = likelihood.observe(date, flat, y, x, length)
            own = summed(layout.unflatten(flat), jnp.where(inside, residuals, 0), variances, length)
            return jax.grad(likelihood.total)(flat, y, x, length).at[targeted].set(own.ravel())

        def innovations(*date: Array | Covariance) -> Array:
            return jnp.ravel(by_date(layout.unflatten(flat), *date))

        terms = jax.jacfwd(likelihood.by_date)(flat, y, x, length)
        terms = terms.at[:, targeted].set(likelihood.observe(innovations, flat, y, x, length))
        terms = jnp.where(inside, terms, 0)
        return jnp.stack([jax.jacfwd(equations)(flat), terms.T @ terms])


@dataclasses.dataclass(frozen=True)
class _Influences:
    """The estimates' covariance from `Steps.influences`, or if `squared` their variances alone."""

    specification: AbstractModel
    method: str
    fixed: bytes
    squared: bool

    def __call__(
        self, likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> Array:
        layout = likelihood.layout
        n = likelihood.n_series
        inside = jnp.arange(len(y)) < length

        def evaluate(
            model: Declaration,
            p: Theta,
            y: Array,
            x: Array | None,
            seen: Array | None,
            gaussian: bool,
        ) -> tuple[Array, Array]:
            own = likelihood_of(
                model, Normal() if gaussian else likelihood.dist, y.shape[1], seen is not None
            )
            rows = x if seen is None else cast(Array, joined(x, seen, y.dtype))
            arguments = own.layout.flatten({name: p[name] for name in own.layout}), y, rows, length
            logs = jnp.where(inside, own.by_date(*arguments), 0)
            z = y
            if own.has_information:
                z = per_observation.standardised(own, *arguments)
            return logs, jnp.where(inside[:, None] & (seen is None or seen), z, 0)

        own, seen = parted(cast(Array, x), n) if likelihood.gaps else (x, None)
        sample = Observed._make([y, own, seen, length, likelihood.dist._public, evaluate])
        influences = cast(Steps, steps_of(self.specification, n, self.method)).influences
        assert influences is not None
        free = layout.unflatten(~np.frombuffer(self.fixed, bool))
        found = influences(layout.unflatten(flat), free, sample, self.squared)
        sizes = {name: param.start.size for name, param in layout.items() if param.start.size}
        rows = jnp.hstack([found[name].reshape(-1, size) for name, size in sizes.items()])
        return rows[0] if self.squared else rows.T @ rows


def has_influences(specification: AbstractModel, n_series: int, method: str) -> bool:
    steps = (
        steps_of(specification, n_series, method) if method in ("two-step", "composite") else None
    )
    return steps is not None and steps.influences is not None


def by_influences(estimates: Fitted, squared: bool) -> np.ndarray:
    own = _Influences(estimates.specification, estimates.method, estimates.fixed.tobytes(), squared)
    return estimates.compute(own, *estimates.fixed.shape * (1 if squared else 2))


def with_precision(estimates: F, jacobian: AnyArray, outer: np.ndarray, free: np.ndarray) -> F:
    """A' B^-1 A, the sandwich's inverse, as the information. It is singular in the unidentified."""
    xp = namespace(outer)
    variances = constant(diagonal(outer))
    usable = free & xp.isfinite(outer).all(axis=2) & (variances > 0)
    both = usable[:, :, None] & usable[:, None]
    unit = xp.where(usable, variances, np.inf) ** -0.5
    inverse = pinv(xp.where(both, outer * unit[:, :, None] * unit[:, None], 0), 1e-12, True)
    scaled = xp.where(both, jacobian * unit[:, :, None], 0)
    precision = scaled.mT @ inverse @ scaled
    return amended(estimates, information=precision, unidentified=~(diagonal(precision) > 0))


def with_steps_covariance(batch: Batch[F] | None, estimates: F) -> F:
    """For `in_steps`. Given influences, the information only holds the variances' reciprocals."""
    p = len(estimates.fixed)
    n = estimates.likelihood.n_series
    if not has_influences(estimates.specification, n, estimates.method):
        both = estimates.compute(_Equations(estimates.specification), 2, p, p)
        return with_precision(estimates, both[:, 0], both[:, 1], ~estimates.fixed)
    cov = by_influences(estimates, False)
    xp = namespace(cov)
    variances = constant(diagonal(cov))
    information = np.eye(p, dtype=cov.dtype) / xp.where(variances > 0, variances, np.inf)[:, None]
    return amended(
        estimates, information=information, covariance=cov, unidentified=~(variances > 0)
    )
