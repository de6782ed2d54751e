"""What a spherical distribution provides."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxfactor._core.params import Layout


class InformationWeights(NamedTuple):
    """The moments M_ll, M_ss, M_sr and M_rr of Fiorentini and Sentana (2006, Proposition 1)."""

    location: Float[Array, ""] | float
    scale: Float[Array, ""] | float
    scale_shape: Float[Array, " q"]
    shape: Float[Array, "q q"]


class Distribution(eqx.Module):
    """A spherical density, exp(c(shape) + g(squared_norm, shape)), with identity covariance.

    `shape` is the flat vector of the q shape parameters, and `n` the number of series.
    """

    @property
    @abc.abstractmethod
    def _params(self) -> Layout: ...

    @property
    @abc.abstractmethod
    def _title(self) -> str: ...

    @property
    def _default_kind(self) -> str:
        """The covariance of the estimates that the papers advise."""
        return "information"

    @abc.abstractmethod
    def _log_constant(self, shape: Array, n: int) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def _log_kernel(self, squared_norm: Array, shape: Array, n: int) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def _information_weights(self, shape: Array, n: int) -> InformationWeights: ...

    @abc.abstractmethod
    def _kurtosis(self, shape: Array, n: int) -> Float[Array, ""]:
        """Mardia's excess kurtosis, E(squared_norm^2) / (n (n + 2)) - 1. It may be infinite."""

    @abc.abstractmethod
    def _sample(self, key: Array, shape: Array, n_obs: int, n: int) -> Float[Array, "T N"]: ...
