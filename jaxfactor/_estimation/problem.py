"""The likelihoods of some samples, as NumPy functions for the solver."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfactor._core.compiling import jitted
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._derivatives.sweeps import MOST_XLA_OPERATIONS, Sweep, Totals
from jaxfactor._estimation import native
from jaxfactor._estimation.samples import Padded, block_width, in_blocks, take

_LANES, _ARRAY_WIDTH = 64, 16
_MOST_NATIVE_OPERATIONS = 30_000
_SMALL_MODEL, _LARGE_MODEL, _LARGE_CHEAP_MODEL = 32, 60, 200  # parameters


class Point(NamedTuple):
    """Parameters and what the likelihood says there, a row a sample."""

    theta: np.ndarray
    loglik: Any  # -inf unless it and its derivatives are finite
    score: Any
    information: Any
    slack: Any  # the constraints' values
    normals: Any  # and their gradients


def choose_sweep(likelihood: Likelihood, regressors: int | None) -> Sweep:
    if not native.is_trusted(likelihood):
        return Sweep(likelihood, regressors, 0, False)
    on_cpu = jax.default_backend() == "cpu"
    most = _MOST_NATIVE_OPERATIONS if on_cpu else MOST_XLA_OPERATIONS
    return Sweep(likelihood, regressors, most, on_cpu)


@jitted(1)
def _swept(sweep: Sweep, *arrays: Any) -> Totals:
    return sweep(*arrays)


@jitted(1)
def _constraints(likelihood: Likelihood, flat: Any) -> Any:
    return jax.vmap(likelihood.walls)(flat)


def constraints_at(likelihood: Likelihood, theta: np.ndarray, singly: bool) -> Any:
    """The (B, m) values and (B, m, p) gradients."""
    if not likelihood.is_constrained:
        return np.zeros((len(theta), 0)), np.zeros((len(theta), 0, theta.shape[1]))
    if native.is_trusted(likelihood) and (kernel := native.walls(likelihood)) is not None:
        return kernel(theta)
    return in_blocks(functools.partial(_constraints, likelihood), 1 if singly else 256, theta)


@jitted(1)
def _gradient(likelihood: Likelihood, flat: Any, *sample: Any) -> Any:
    return jax.value_and_grad(likelihood.total)(flat, *sample)


@jitted(1)
def _gradients(likelihood: Likelihood, sample: Any, flat: Any) -> Any:
    return jax.vmap(lambda flat: jax.grad(likelihood.total)(flat, *sample))(flat)


@dataclass(frozen=True)
class Problem:
    """`fixed` masks the parameters that stay as they start. `alone` is a batch of one.

    Everything here is in float64. `dtype` is that of the device's climb, and sets the tolerance.
    """

    sweep: Sweep
    data: Padded
    fixed: np.ndarray
    alone: bool
    dtype: str = "float64"

    @property
    def likelihood(self) -> Likelihood:
        return self.sweep.likelihood

    @functools.cached_property
    def lower(self) -> np.ndarray:
        return self.likelihood.layout.vector("lower")

    @functools.cached_property
    def upper(self) -> np.ndarray:
        return self.likelihood.layout.vector("upper")

    @functools.cached_property
    def is_large(self) -> bool:
        """Whether the information costs so much more than a gradient that L-BFGS pays."""
        static = self.likelihood.is_static(self.data.x)
        cheap = static or self.sweep.is_wide
        return len(self.fixed) > (_LARGE_CHEAP_MODEL if cheap else _LARGE_MODEL)

    @functools.cached_property
    def width(self) -> int:
        if self.alone or self.is_large:
            return 1
        loop = self.sweep.lanes
        in_lanes = loop is not None and loop.operations <= MOST_XLA_OPERATIONS
        return block_width(_LANES if in_lanes else _ARRAY_WIDTH, self.data.sample_bytes)

    @functools.cached_property
    def _native(self) -> Any:
        return native.native_sweep(self.sweep)

    def totals(self, rows: np.ndarray, theta: np.ndarray) -> Totals:
        if self._native is not None and len(rows):
            return self._native(theta, self.data, rows, self.alone)
        return in_blocks(functools.partial(_swept, self.sweep), self.width, theta, self.data, rows)

    def constraints(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return constraints_at(self.likelihood, theta, self.width == 1)

    def evaluate(self, rows: np.ndarray, theta: np.ndarray) -> Point:
        loglik, score, information, _ = self.totals(rows, theta)
        slack, normals = self.constraints(theta)
        free = ~self.fixed
        if np.isfinite(
            loglik.sum() + score.sum() + information.sum() + slack.sum() + normals.sum()
        ):
            return Point(theta, np.array(loglik), score, information, slack, normals)
        finite = np.isfinite(loglik) & np.isfinite(score[:, free]).all(axis=1)
        finite &= np.isfinite(information[:, np.outer(free, free)]).all(axis=1)
        finite &= np.isfinite(normals[:, :, free]).all(axis=(1, 2)) & ~np.isnan(slack).any(axis=1)
        return Point(theta, np.where(finite, loglik, -np.inf), score, information, slack, normals)

    def scores(self, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The scores at (B, K, p) points, K a sample.

        A small model's come from its sweep, in lanes that would be idle. Beyond that, the sweep's
        information costs more than compiling reverse mode does.
        """
        _, points, p = theta.shape
        if p <= _SMALL_MODEL or self._native is not None:
            flat = self.totals(rows.repeat(points), theta.reshape(-1, p)).score
            return flat.reshape(theta.shape)
        width = block_width(_ARRAY_WIDTH, 64 * self.data.y[0].size)
        kernels = (functools.partial(_gradients, self.likelihood, take(self.data, i)) for i in rows)
        return np.array([in_blocks(f, width, own) for f, own in zip(kernels, theta, strict=True)])

    def gradient(self, row: int, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """One sample's log-likelihood and score, in reverse mode."""
        loglik, score = _gradient(self.likelihood, theta, *take(self.data, row))
        return float(loglik), np.asarray(score)
