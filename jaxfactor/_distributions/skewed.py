"""What the families that are not spherical share (Fiorentini and Sentana, 2021, appendix D)."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfactor._core.covariance import Covariance, Diagonal, Root
from jaxfactor._core.params import Layout
from jaxfactor._core.roots import ROOTS, as_root
from jaxfactor._distributions.base import Distribution, Moments
from jaxfactor._distributions.quadrature import weighted_rows


class Blocks(NamedTuple):
    """The information matrix M in blocks, with d = N + N^2 rows for location and scale."""

    own: PyTree  # for location and scale, in the form that the family's `_times` takes
    cross: Float[Array, "d q"]
    shape: Float[Array, "q q"]


def as_blocks(matrix: Array, n: int) -> Blocks:
    d = n + n * n
    return Blocks(matrix[:d, :d], cross=matrix[:d, d:], shape=matrix[d:, d:])


def root_choice(root: str | None) -> str | None:
    """The `root` argument of a family, checked."""
    if root is not None and (not isinstance(root, str) or root not in ROOTS):
        raise ValueError(f"root must be one of {list(ROOTS)}, got {root!r}")
    return root


class NonSpherical(Distribution):
    """A family whose likelihood depends on which square root of the covariance is taken."""

    root: str | None = eqx.field(static=True, default=None, init=False)

    def _rooted(self, cov: Covariance) -> Root:
        if self.root is None and cov.size > 1 and not isinstance(cov, Diagonal | Root):
            raise ValueError(
                f"under {self._title} innovations the likelihood depends on the square root of the "
                "covariance; give the distribution root='cholesky' or root='symmetric', or have "
                "the model's cov return jf.Root(b)"
            )
        return as_root(cov, self.root)

    def _times(self, location_scale: PyTree, rows: Float[Array, "m d"]) -> Float[Array, "m d"]:
        """Each row times the block of M for location and scale."""
        return rows @ location_scale

    def _information_matrix(self, shape: Array, n: int) -> Array:
        blocks: Blocks = self._information_weights(shape, n)
        location_scale = self._times(blocks.own, jnp.eye(n + n * n, dtype=shape.dtype))
        return jnp.block([[location_scale, blocks.cross], [blocks.cross.T, blocks.shape]])

    @abc.abstractmethod
    def _tensors(self, shape: Array, n: int) -> tuple[Array, Array]:
        """The third and fourth moments, with three and four axes."""

    def _moments(self, shape: Array, n: int) -> Moments:
        third, fourth = self._tensors(shape, n)
        mardia = jnp.einsum("iijj", fourth) / (n * (n + 2)) - 1
        skewness = jnp.einsum("iii->i", third)
        kurtosis = jnp.einsum("iiii->i", fourth) - 3
        return Moments(skewness=skewness, kurtosis=kurtosis, mardia=mardia)

    def _moment_matrix(self, shape: Array, n: int) -> Array:
        third, fourth = self._tensors(shape, n)
        identity = np.eye(n, dtype=shape.dtype)
        third = third.reshape(n, -1)
        squares = fourth.reshape(n * n, -1) - np.outer(identity, identity)
        return jnp.vstack([jnp.hstack([identity, third]), jnp.hstack([third.T, squares])])

    def _slopes(self, shocks: Array, shape: Array) -> tuple[Array, Array]:
        """The location scores of some (T, N) shocks, and their shape scores."""
        n = shocks.shape[1]
        gradients = jax.vmap(jax.grad(self._log_shock, (0, 1)), (0, None))
        slopes, by_derived = gradients(shocks, self._derived(shape, n))
        scores = by_derived @ jax.jacfwd(self._derived)(shape, n)
        return -slopes, scores + jax.grad(self._log_constant)(shape, n)[None]


class OneSeries(NonSpherical):
    """A skewed family for one series. Its information comes from a rule for its density."""

    @abc.abstractmethod
    def _layout(self) -> Layout: ...

    @abc.abstractmethod
    def _rule(self, shape: Array) -> tuple[Array, Array]:
        """Points, and the logarithms of their probabilities."""

    @abc.abstractmethod
    def _third_and_fourth(self, shape: Array) -> tuple[Array, Array]: ...

    def _params(self, n: int) -> Layout:
        if n > 1:
            name = type(self).__name__
            raise ValueError(f"{name} is for one series, not {n}; use Independent({name}())")
        return self._layout()

    def _information_weights(self, shape: Array, n: int) -> Blocks:
        points, log_masses = self._rule(shape)
        location, scores = self._slopes(points[:, None], shape)
        scale = location * points[:, None] - 1
        rows = weighted_rows(log_masses, jnp.hstack([location, scale, scores]))
        return as_blocks(rows.T @ rows, 1)

    def _tensors(self, shape: Array, n: int) -> tuple[Array, Array]:
        third, fourth = self._third_and_fourth(shape)
        return third.reshape(1, 1, 1), fourth.reshape(1, 1, 1, 1)
