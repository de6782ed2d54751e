"""Covariance structures: what the likelihood, the information and simulation need of Sigma."""

import abc
from typing import Any, NoReturn, Self, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfactor._core.linalg import (
    inverse_and_log_det,
    log_det_and_squared_norm,
    root_and_inverse,
    solved,
)


def as_float(value: Any) -> Array:
    array = jnp.asarray(value)
    return array.astype(jnp.result_type(array, float))


class Covariance(eqx.Module):
    """A positive definite N x N matrix Sigma, held in whatever form is cheapest."""

    @property
    @abc.abstractmethod
    def _size(self) -> int: ...

    @abc.abstractmethod
    def _dense(self) -> Float[Array, "N N"]: ...

    @abc.abstractmethod
    def _variances(self) -> Float[Array, " N"]: ...

    @abc.abstractmethod
    def _log_det_and_squared_norm(self, residual: Float[Array, " N"]) -> tuple[Array, Array]:
        """log |Sigma| and e' Sigma^-1 e."""

    @abc.abstractmethod
    def _solve(self, rows: Float[Array, "m N"]) -> Float[Array, "m N"]:
        """Each row times Sigma^-1."""

    @abc.abstractmethod
    def _trace_products(self, tangents: Self) -> Float[Array, "p p"]:
        """tr(Sigma^-1 dSigma_i Sigma^-1 dSigma_j), for tangents stacked on a leading axis."""

    @abc.abstractmethod
    def _colour(self, shock: Float[Array, " N"]) -> Float[Array, " N"]:
        """Sigma^(1/2) e. The root is Cholesky's unless the structure is itself a root."""

    @abc.abstractmethod
    def _whiten(self, residual: Float[Array, " N"]) -> Float[Array, " N"]:
        """The inverse of `_colour`."""

    def _precisions(self) -> Float[Array, " N"]:
        """The diagonal of Sigma^-1."""
        identity = np.eye(self._size, dtype=self._variances().dtype)
        return (self._solve(cast(Array, identity)) * identity).sum(axis=1)

    def _among(self, seen: Bool[Array, " N"]) -> "Covariance":
        """That of the cells that were seen. The others are independent, with unit variance."""
        matrix = self._dense()
        return Dense(
            jnp.where(jnp.outer(seen, seen), matrix, jnp.eye(len(seen), dtype=matrix.dtype))
        )

    def _given(self, residual: Array, seen: Bool[Array, " N"]) -> tuple[Array, "Covariance"]:
        """The best linear prediction of the other residuals from those seen, and its error's."""
        cross = jnp.where(seen[None], self._dense(), 0)
        gain = self._among(seen)._solve(cross)
        return gain @ jnp.where(seen, residual, 0), Dense(self._dense() - gain @ cross.T)


@final
class Diagonal(Covariance):
    """A diagonal covariance matrix, given by its (N,) variances."""

    v: Float[Array, " N"]

    def __init__(self, v: Any) -> None:
        self.v = jnp.atleast_1d(as_float(v))
        if self.v.ndim != 1:
            raise ValueError(f"Diagonal takes an (N,) array of variances, got shape {self.v.shape}")

    @property
    def _size(self) -> int:
        return self.v.shape[0]

    def _dense(self) -> Array:
        return jnp.diag(self.v)

    def _variances(self) -> Array:
        return self.v

    def _log_det_and_squared_norm(self, residual: Array) -> tuple[Array, Array]:
        return jnp.log(self.v).sum(), (residual * residual * (1 / self.v)).sum()

    def _solve(self, rows: Array) -> Array:
        return rows / self.v[None]

    def _trace_products(self, tangents: Self) -> Array:
        relative = self._solve(tangents.v)
        return relative @ relative.T

    def _colour(self, shock: Array) -> Array:
        return jnp.sqrt(self.v) * shock

    def _whiten(self, residual: Array) -> Array:
        return residual / jnp.sqrt(self.v)

    def _among(self, seen: Array) -> "Diagonal":
        return Diagonal(jnp.where(seen, self.v, 1))

    def _given(self, residual: Array, seen: Array) -> tuple[Array, Covariance]:
        return jnp.zeros_like(residual), self


@final
class Undeclared(Covariance):
    """That of a `DensityModel` which gives only its mean. Any use of it raises."""

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError("this needs the conditional covariance, so give the DensityModel cov=")

    _dense = _variances = _log_det_and_squared_norm = _solve = _refuse  # type: ignore[assignment]
    _trace_products = _colour = _whiten = _refuse  # type: ignore[assignment]

    @property
    def _size(self) -> int:
        self._refuse()


class _Full(Covariance):
    """The structures that are worked on as a full matrix."""

    @abc.abstractmethod
    def _dense_tangents(self, tangents: Self) -> Float[Array, "p N N"]: ...

    def _variances(self) -> Array:
        return jnp.diagonal(self._dense())

    def _log_det_and_squared_norm(self, residual: Array) -> tuple[Array, Array]:
        return log_det_and_squared_norm(self._dense(), residual)

    def _solve(self, rows: Array) -> Array:
        return solved(rows, self._dense())

    def _trace_products(self, tangents: Self) -> Array:
        relative = self._dense_tangents(tangents) @ inverse_and_log_det(self._dense())[0]
        return jnp.einsum("iab,jba->ij", relative, relative)


@final
class Dense(_Full):
    """What a plain (N, N) array from `cov` becomes."""

    matrix: Float[Array, "N N"]

    @property
    def _size(self) -> int:
        return self.matrix.shape[0]

    def _dense(self) -> Array:
        return (self.matrix + self.matrix.T) / 2

    def _dense_tangents(self, tangents: Self) -> Array:
        return (tangents.matrix + tangents.matrix.mT) / 2

    def _colour(self, shock: Array) -> Array:
        return root_and_inverse(self._dense())[0] @ shock

    def _whiten(self, residual: Array) -> Array:
        return root_and_inverse(self._dense())[1] @ residual


@final
class Root(_Full):
    """Sigma = b b', for an invertible (N, N) matrix b that maps the shocks to the residuals."""

    b: Float[Array, "N N"]

    def __init__(self, b: Any) -> None:
        self.b = jnp.atleast_2d(as_float(b))
        if self.b.ndim != 2 or self.b.shape[0] != self.b.shape[1]:
            raise ValueError(f"Root takes an (N, N) matrix, got shape {jnp.shape(b)}")

    @property
    def _size(self) -> int:
        return self.b.shape[0]

    def _dense(self) -> Array:
        return self.b @ self.b.T

    def _dense_tangents(self, tangents: Self) -> Array:
        half = tangents.b @ self.b.T
        return half + half.mT

    def _colour(self, shock: Array) -> Array:
        return self.b @ shock

    def _whiten(self, residual: Array) -> Array:
        return self._solve(residual[None])[0] @ self.b
