"""The likelihoods of some samples, as NumPy functions for the solver."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxfactor._core.compiling import jit, jitted
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._derivatives.sweeps import Sweep, Totals
from jaxfactor._estimation.samples import Padded, in_blocks, n_regressors

Rows = TypeVar("Rows")

_LANES, _ARRAY_WIDTH = 64, 16
_BLOCK_BYTES = 2**26
# Compiling takes about 3 ms an unrolled operation, which only a large batch repays.
_FEW_OPERATIONS, _MANY_OPERATIONS, _LARGE_BATCH = 600, 6000, 64
_SMALL_MODEL, _LARGE_MODEL, _LARGE_STATIC_MODEL = 32, 60, 200  # parameters


class Point(NamedTuple):
    """Parameters and what the likelihood says there, a row a sample."""

    theta: np.ndarray
    loglik: Any  # -inf unless it and its derivatives are finite
    score: Any
    information: Any
    slack: np.ndarray  # the constraints' values
    normals: np.ndarray  # and their gradients


def take(arrays: Rows, rows: Any) -> Rows:
    """The same rows of every array in a named tuple."""
    return jax.tree.map(lambda a: a[rows], arrays)


def put(arrays: Rows, rows: Any, values: Rows) -> None:
    for target, source in zip(jax.tree.leaves(arrays), jax.tree.leaves(values), strict=True):
        target[rows] = source


def choose_sweep(likelihood: Likelihood, batch: int, regressors: int | None) -> Sweep:
    """The outer product comes along where the default standard errors will need it."""
    outer = likelihood.dist._default_kind != "information" and not likelihood.is_static(regressors)
    sweep = Sweep(likelihood, outer, _FEW_OPERATIONS, jax.default_backend() == "cpu")
    if batch >= _LARGE_BATCH and sweep.lanes(regressors) is None:
        return Sweep(likelihood, outer, _MANY_OPERATIONS, sweep.native)
    return sweep


def block_width(most: int, bytes_each: int) -> int:
    """The largest power of two, up to `most`, of samples that keep a block small."""
    return min(most, 1 << max(0, int(_BLOCK_BYTES // bytes_each).bit_length() - 1))


@functools.lru_cache(maxsize=256)
def _compiled(sweep: Sweep) -> Any:
    options = {"xla_cpu_prefer_vector_width": 512} if sweep.native else {}
    return jit(sweep.__call__, **options)


@jitted(1)
def _constraints(likelihood: Likelihood, flat: Any) -> Any:
    both = jax.jacfwd(lambda flat: (likelihood.constraints(flat),) * 2, has_aux=True)
    return jax.vmap(both)(flat)[::-1]


def constraints_at(likelihood: Likelihood, theta: np.ndarray, singly: bool) -> Any:
    """The (B, m) values and (B, m, p) gradients."""
    if not likelihood.is_constrained:
        return np.zeros((len(theta), 0)), np.zeros((len(theta), 0, theta.shape[1]))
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

    @property
    def is_large(self) -> bool:
        """Whether the information costs so much more than a gradient that L-BFGS pays."""
        static = self.likelihood.is_static(self.data.x)
        return len(self.fixed) > (_LARGE_STATIC_MODEL if static else _LARGE_MODEL)

    @functools.cached_property
    def width(self) -> int:
        if self.alone or self.is_large:
            return 1
        regressors = n_regressors(self.data)
        most = _ARRAY_WIDTH if self.sweep.lanes(regressors) is None else _LANES
        _, length, n_series = self.data.y.shape
        return block_width(most, 8 * length * (n_series + (regressors or 0)))

    def totals(self, rows: np.ndarray, theta: np.ndarray) -> Totals:
        return in_blocks(_compiled(self.sweep), self.width, theta, self.data, rows)

    def constraints(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return constraints_at(self.likelihood, theta, self.width == 1)

    def evaluate(self, rows: np.ndarray, theta: np.ndarray) -> Point:
        loglik, score, information, _ = self.totals(rows, theta)
        slack, normals = self.constraints(theta)
        free = ~self.fixed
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
        if p <= _SMALL_MODEL or self.sweep.lanes(n_regressors(self.data)) is not None:
            flat = self.totals(rows.repeat(points), theta.reshape(-1, p)).score
            return flat.reshape(theta.shape)
        width = block_width(_ARRAY_WIDTH, 64 * self.data.y[0].size)
        kernels = (functools.partial(_gradients, self.likelihood, take(self.data, i)) for i in rows)
        return np.array([in_blocks(f, width, own) for f, own in zip(kernels, theta, strict=True)])

    def gradient(self, row: int, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """One sample's log-likelihood and score, in reverse mode."""
        loglik, score = _gradient(self.likelihood, theta, *take(self.data, row))
        return float(loglik), np.asarray(score)
