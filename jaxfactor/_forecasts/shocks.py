"""Future shocks from the fitted distribution. `resampled` has those from a fit's residuals."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfactor._core.compiling import jitted
from jaxfactor._core.filter import State
from jaxfactor._core.sample import Sample
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import SphericalFamily
from jaxfactor._distributions.marginal import Marginal, has_marginal, marginal
from jaxfactor._likelihood.likelihood import Likelihood

_FEWEST_BEYOND = 10  # draws that must lie beyond a quantile


@jitted(2)
def _drawn(
    likelihood: Likelihood, count: int, flat: Array, seed: np.int64, block: np.uint32
) -> Array:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), block)
    return likelihood.noise(key, flat, count)


def check_paths(paths: int, level: float) -> None:
    if level * paths < _FEWEST_BEYOND:
        raise ValueError(f"{paths} paths are too few for a quantile at level {level:g}")


class AsDeclared(NamedTuple):
    """How the likelihood's own noise becomes returns."""

    def outcomes(
        self, likelihood: Likelihood, flat: Array, state: State, x: Array | None, noise: Array
    ) -> tuple[Array, Array]:
        """The return, and the return that moves the state. Here they are the same."""
        y = likelihood.outcome(flat, state, x, noise)
        return y, y


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Draws one sample's shocks from its fitted distribution."""

    likelihood: Likelihood
    flat: np.ndarray
    seed: int
    mixing: AsDeclared = AsDeclared()  # noqa: RUF009

    def draw(self, block: int, paths: int, horizon: int) -> np.ndarray:
        """The shocks of one block of paths, as (paths, horizon, ...) of `Likelihood.noise`."""
        seed = np.int64(self.seed)
        rows = _drawn(self.likelihood, paths * horizon, self.flat, seed, np.uint32(block))
        return np.asarray(rows).reshape(paths, horizon, -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Shocks:
    """The fitted distributions of some samples, as the source of their future shocks.

    `theta` and the fitted `samples` have a row a sample. All share their random numbers.
    """

    specification: AbstractModel
    likelihood: Likelihood
    theta: np.ndarray
    samples: Sequence[Sample | None]
    paths: int
    seed: int

    @property
    def symmetric(self) -> bool:
        """Whether they are spherical, so that a portfolio matters only through its variance."""
        return isinstance(self.likelihood.dist, SphericalFamily) and self.likelihood.has_information

    @property
    def has_marginal(self) -> bool:
        """Whether, at each date, every portfolio's standardised return has one known law."""
        likelihood = self.likelihood
        return likelihood.has_information and has_marginal(likelihood.dist, likelihood.n_series)

    def source(self, row: int) -> Noise:
        return Noise(self.likelihood, self.theta[row], self.seed)

    def marginal(self, row: int, reflected: bool) -> Marginal | None:
        """The distribution of any portfolio's standardised return, if they all have one."""
        dist = self.likelihood.dist
        n = self.likelihood.n_series
        if not (self.has_marginal and self.likelihood.has_iid_shocks):
            return None
        return marginal(dist, self.theta[row, self.likelihood.n_model :], n, reflected)

    def pool(self, row: int) -> np.ndarray:
        """Rows of shocks that stand for the whole distribution."""
        return self.source(row).draw(0, self.paths, 1)[:, 0]
