"""The estimators' `Batch` and `Fitted` in JAX: one sample, or a few of one shape."""

# `Solutions` and `Sample` are annotated with NumPy's arrays, and here hold JAX's.
# mypy: disable-error-code="arg-type, return-value"

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._core.algebra import constant, diagonal
from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.mixins import Identification
from jaxfactor._core.specification import AbstractModel
from jaxfactor._core.tangents import as_value_of
from jaxfactor._distributions import SphericalFamily
from jaxfactor._estimators.implicit import ActiveSet, Objective, as_maximum
from jaxfactor._likelihood import design, per_observation, whole_samples
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._search import traced
from jaxfactor._search.solutions import Solutions
from jaxfactor._search.tasks import Effort, by_row
from jaxfactor._solver.feasible import binding
from jaxfactor._solver.types import Status

Tree = TypeVar("Tree")
_NO_STEPS = Effort(max_iter=0)


def _each(function: Callable[..., Tree], samples: Sequence[Sample], *rows: object) -> Tree:
    """`function(y, x, *rows)` for every sample. A single one is spared `vmap`."""
    if len(samples) > 1:
        return jax.vmap(function)(*jax.tree.map(lambda *a: jnp.stack(a), *samples), *rows)
    found = function(*samples[0], *jax.tree.map(lambda a: a[0], rows))
    return jax.tree.map(lambda a: a[None], found)


def _binding(likelihood: Likelihood, fixed: np.ndarray, theta: Array) -> Array:
    theta = constant(theta)
    return binding(theta, *likelihood.constraints_and_jacobian(theta), jnp.asarray(fixed))


def rotation(
    specification: AbstractModel, likelihood: Likelihood, fixed: np.ndarray
) -> Callable[[Array], Array] | None:
    """The normalisation of a flat vector, if it picks among rotations of equal likelihood."""
    layout = likelihood.layout
    masks = likelihood.layout.unflatten(fixed)

    def normalised(theta: Array) -> Array:
        named = layout.unflatten(theta[None])
        named |= specification.normalise(named, masks)
        return jnp.concatenate([named[name].ravel() for name in layout])

    spherical = isinstance(likelihood.dist, SphericalFamily)
    return normalised if spherical and Identification.of(specification).n_redundant(masks) else None


def _residuals(likelihood: Likelihood, theta: Array, y: Array, x: Array | None) -> Array:
    residuals = likelihood.observe(lambda y_t, mean, cov: y_t - mean, theta, y, x, None)
    return (residuals / constant(y).std(axis=0)).ravel()


def _quadratic(theta: Array, start: Array, score: Array, information: Array) -> Array:
    return (score - information @ (theta - start) / 2) @ (theta - start)


@dataclasses.dataclass(frozen=True, eq=False)
class TracedEstimates:
    """The members are those of `Estimates`. Of the solution, only `theta` is given a derivative."""

    specification: AbstractModel
    likelihood: Likelihood
    fixed: np.ndarray
    samples: Sequence[Sample]
    solution: Solutions
    method: str = "ml"
    bandwidth: float | None = None
    unbatched: bool = False  # any may be a row of a `vmap`

    @property
    def fixed_by_name(self) -> dict[str, np.ndarray]:
        return self.likelihood.layout.unflatten(self.fixed)

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(y) for y, _ in self.samples], self.solution.theta.dtype)

    @property
    def dense(self) -> Self:
        return self

    @property
    def information(self) -> np.ndarray:
        return self.solution.information

    @property
    def converged(self) -> np.ndarray:
        return self.solution.status == Status.CONVERGED

    @functools.cached_property
    def radial(self) -> design.Radial:
        return self.gather(design.radial_sums)

    @property
    def hessian(self) -> np.ndarray:
        return self.compute(Likelihood.hessian)

    @property
    def outer(self) -> np.ndarray:
        return self.compute(per_observation.outer_product)

    def at(self, theta: np.ndarray) -> Self:
        def one(y: Array, x: Array | None, theta: Array) -> Solutions:
            return traced.evaluated(self.likelihood, y, x, self.fixed, theta)

        old = self.solution._replace(covariance=None, caveat=None)
        theta = theta.astype(old.theta.dtype)
        new = _each(one, *constant((self.samples, theta)))._replace(theta=theta, status=old.status)
        return dataclasses.replace(self, solution=by_row(jnp.isfinite(old.loglik), new, old))

    def compute(
        self, function: Callable[..., PyTree], *shape: int, per_observation: bool = False
    ) -> PyTree:
        def one(y: Array, x: Array | None, theta: Array) -> object:
            results = whole_samples.in_jax(function, self.likelihood, theta, (y, x))
            if results is None:
                results = function(self.likelihood, theta, y, x, np.int32(len(y)))
            return jax.tree.map(lambda a: a.astype(theta.dtype), results)

        found = _each(one, self.samples, self.solution.theta)
        blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), found)
        return by_row(jnp.isfinite(self.solution.loglik), found, blank)

    def gather(
        self,
        function: Callable[..., PyTree],
        work: Callable[..., PyTree] | None = None,
        numbers: int = 2,
    ) -> PyTree:
        sums, dates = self.compute(function)
        return work(sums, dates) if work else sums


@dataclasses.dataclass(frozen=True, eq=False)
class TracedBatch:
    """A refused sample is all NaN, on which the solver does no work."""

    samples: Sequence[Sample]
    effort: Effort = _NO_STEPS

    def of(self, samples: Sequence[Sample]) -> Self:
        dtype = self.samples[0].y.dtype
        return dataclasses.replace(self, samples=jax.tree.map(lambda a: a.astype(dtype), samples))

    def where(self, usable: np.ndarray) -> Self:
        pairs = zip(usable, self.samples, strict=True)
        return self.of([Sample(jnp.where(kept, y, jnp.nan), x) for kept, (y, x) in pairs])

    def maximised(
        self,
        specification: AbstractModel,
        likelihood: Likelihood,
        fixed: np.ndarray,
        given: np.ndarray,
    ) -> TracedEstimates:
        residuals = functools.partial(_residuals, likelihood) if likelihood.model.mean else None
        objective = Objective(likelihood, likelihood.total, residuals)

        def one(y: Array, x: Array | None, given: Array) -> Solutions:
            given = given.astype(y.dtype)
            found = traced.maximised(
                specification, likelihood, *constant((y, x)), fixed, constant(given), self.effort
            )
            active = ActiveSet(~found.unidentified & ~fixed, found.binding, found.information)
            theta = as_maximum(objective, found.theta, active, jnp.where(fixed, given, 0), y, x)
            if (normalised := rotation(specification, likelihood, fixed)) is not None:
                theta = as_value_of(normalised, theta, theta)
            return found._replace(theta=theta)

        solution = _each(one, self.samples, jnp.asarray(given))
        return TracedEstimates(specification, likelihood, fixed, self.samples, solution)

    def placed(
        self,
        specification: AbstractModel,
        likelihood: Likelihood,
        fixed: np.ndarray,
        theta: np.ndarray,
    ) -> TracedEstimates:
        count, p = theta.shape
        dtype = self.samples[0].y.dtype
        solution = Solutions(
            theta=jnp.asarray(theta, dtype),
            loglik=jnp.zeros(count, dtype),
            score=jnp.full((count, p), jnp.nan, dtype),
            information=jnp.full((count, p, p), jnp.nan, dtype),
            binding=jnp.zeros((count, likelihood.n_constraints), bool),
            unidentified=jnp.zeros((count, p), bool),
            status=jnp.full(count, Status.CONVERGED, jnp.int32),
            iterations=jnp.zeros(count, jnp.int32),
        )
        return TracedEstimates(specification, likelihood, fixed, self.samples, solution)

    def binding(self, estimates: TracedEstimates) -> np.ndarray:
        one = functools.partial(_binding, estimates.likelihood, estimates.fixed)
        return jax.vmap(one)(estimates.solution.theta)

    def derivatives(self, estimates: TracedEstimates) -> tuple[Array, Array]:
        likelihood = estimates.likelihood
        solution = estimates.solution

        def one(y: Array, x: Array | None, theta: Array, score: Array, information: Array) -> tuple:
            return (
                as_value_of(jax.grad(likelihood.total), score, theta, y, x),
                as_value_of(likelihood.information, information, theta, y, x),
            )

        return _each(one, self.samples, solution.theta, solution.score, solution.information)

    def stepped(
        self, estimates: TracedEstimates, usable: np.ndarray, score: AnyArray, information: AnyArray
    ) -> np.ndarray:
        likelihood = estimates.likelihood
        fixed = estimates.fixed

        def one(y: Array, x: Array | None, start: Array, score: Array, information: Array) -> Array:
            score = jnp.where(fixed, 0, score).astype(start.dtype)
            information = jnp.where(fixed[:, None] | fixed, 0, information).astype(start.dtype)
            data = start, score, information
            theta = traced.stepped(estimates.specification, likelihood, fixed, *constant(data))
            metric = constant(information)
            active = ActiveSet(diagonal(metric) > 0, _binding(likelihood, fixed, theta), metric)
            values = jnp.where(fixed, start, 0)
            return as_maximum(Objective(likelihood, _quadratic), theta, active, values, *data)

        theta = _each(one, self.samples, estimates.solution.theta, score, information)
        return jnp.where(usable[:, None], theta, jnp.nan)
