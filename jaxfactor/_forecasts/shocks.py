"""Where future shocks come from: the fitted distribution, or the fit's own residuals."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxfactor._core.compiling import jitted
from jaxfactor._distributions import SphericalFamily
from jaxfactor._distributions.marginal import Marginal, has_marginal, marginal
from jaxfactor._likelihood.likelihood import Likelihood


@jitted(2)
def _drawn(
    likelihood: Likelihood, count: int, flat: Array, seed: np.int64, block: np.uint32
) -> Array:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), block)
    return likelihood.noise(key, flat, count)


@dataclasses.dataclass(frozen=True, eq=False)
class Shocks:
    """`theta` and any `history` have a row a sample. All samples share their random numbers."""

    likelihood: Likelihood
    theta: np.ndarray
    history: Sequence[np.ndarray] | None
    paths: int
    seed: int

    @property
    def symmetric(self) -> bool:
        """Whether they are spherical, so that a portfolio matters only through its variance."""
        spherical = isinstance(self.likelihood.dist, SphericalFamily)
        return self.history is None and spherical and self.likelihood.has_information

    @property
    def has_marginal(self) -> bool:
        """Whether, at each date, every portfolio's standardised return has one known law."""
        likelihood = self.likelihood
        known = self.history is None and likelihood.has_information
        return known and has_marginal(likelihood.dist, likelihood.n_series)

    def draw(self, row: int, block: int, paths: int, horizon: int) -> np.ndarray:
        """(paths, horizon, ...), in the form of `Likelihood.noise`."""
        if self.history is not None:
            own = self.history[row]
            places = np.random.default_rng([self.seed, block]).random((paths, horizon))
            return own[(places * len(own)).astype(int)]
        numbers = self.theta[row], np.int64(self.seed), np.uint32(block)
        flat = np.asarray(_drawn(self.likelihood, paths * horizon, *numbers))
        return flat.reshape(paths, horizon, -1)

    def marginal(self, row: int, reflected: bool) -> Marginal | None:
        """The distribution of any portfolio's standardised return, if they all have one."""
        dist, n = self.likelihood.dist, self.likelihood.n_series
        if not (self.has_marginal and self.likelihood.has_iid_shocks):
            return None
        return marginal(dist, self.theta[row, self.likelihood.n_model :], n, reflected)

    def pool(self, row: int) -> np.ndarray:
        """Rows of shocks that stand for the whole distribution."""
        return self.draw(row, 0, self.paths, 1)[:, 0] if self.history is None else self.history[row]
