"""The matrices that a distribution implies for a sample (Fiorentini and Sentana, 2006, 2.2-2.3)."""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.compiling import jitted
from jaxfactor._core.devices import numerics
from jaxfactor._core.sample import AnyValues
from jaxfactor._distributions import Distribution, SphericalFamily
from jaxfactor._distributions.spherical import InformationWeights
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._likelihood import design
from jaxfactor._likelihood.design import Radial
from jaxfactor._likelihood.groups import run_in_groups

MOST_GENERAL_SERIES = 30  # the matrix of fourth moments has N^4 entries


class Implied(NamedTuple):
    """Sums over dates, a row a sample. All but the first are for the model's parameters."""

    information: np.ndarray
    bread: np.ndarray  # A, minus the Gaussian Hessian's expectation
    meat: np.ndarray  # B, the Gaussian score's variance; not finite if the kurtosis is not
    cross: np.ndarray | None = None  # its covariance with an estimated score; a true one's is A

    def joint(self) -> np.ndarray:
        """The covariance of the true score and the Gaussian one (Proposition 3)."""
        xp = namespace(self)
        m = self.bread.shape[-1]
        cross = self.bread if self.cross is None else self.cross
        cross = xp.concatenate([cross, xp.zeros_like(self.information[..., m:, :m])], axis=-2)
        return xp.block([[self.information, cross], [cross.mT, self.meat]])


@jitted(2)
def _weights(dist: Distribution, n: int, shapes: AnyArray) -> tuple[InformationWeights, AnyArray]:
    family = cast(SphericalFamily, dist)

    def at(shape: AnyValues) -> tuple[InformationWeights, AnyArray]:
        return family._information_weights(shape, n), family._kurtosis(shape, n)

    return jax.vmap(at)(shapes)


def spherical_weights(
    dist: Distribution, n: int, shapes: AnyArray
) -> tuple[InformationWeights, AnyArray]:
    """The `InformationWeights` and the kurtosis, with a row for each of `shapes`."""
    if isinstance(shapes, jax.Array):
        return _weights(dist, n, shapes)
    with numerics():
        return run_in_groups(functools.partial(_weights, dist, n), 64, shapes)


def spherical_moments(dist: Distribution, n: int, shapes: AnyArray) -> np.ndarray:
    """M_ll, M_ss and kappa, in a row for each of `shapes`."""
    weights, kurtosis = spherical_weights(dist, n, shapes)
    return namespace(shapes).column_stack([weights.location, weights.scale, kurtosis])


def scaled(weights: AnyArray | float, matrices: AnyArray) -> np.ndarray:
    """Each matrix times its weight. An infinite weight leaves the zeros as they are."""
    xp = namespace(weights, matrices)
    weights = xp.asarray(weights, matrices.dtype).reshape(-1, 1, 1)
    with np.errstate(invalid="ignore"):
        return xp.where((matrices == 0) & ~xp.isfinite(weights), 0, weights * matrices)


def spherical_variance(
    sums: Radial, location: AnyArray | float, scale: AnyArray | float
) -> np.ndarray:
    """The variance of a score with the weights M_ll and M_ss: 1 and kurtosis + 1 if Gaussian."""
    with np.errstate(invalid="ignore"):
        second = scaled(scale, sums.trace + sums.squares) - sums.squares
    return scaled(location, sums.location) + second


def sample_kurtosis(estimates: Estimates) -> np.ndarray:
    """Mardia's excess kurtosis of the standardised residuals."""
    n = estimates.likelihood.n_series
    return estimates.radial.norms[:, 1] / np.maximum(estimates.lengths, 1) / (n * (n + 2)) - 1


def refuse_if_wide(n: int, what: str) -> None:
    if n > MOST_GENERAL_SERIES:
        raise ValueError(
            f"{what} needs all the fourth moments of the shocks, which limits it to "
            f"{MOST_GENERAL_SERIES} series; this model has {n}"
        )


def implied(estimates: Estimates, shapes: np.ndarray | None = None) -> Implied:
    """At the estimates. For a spherical distribution, `shapes` may replace the fitted ones."""
    likelihood = estimates.likelihood
    sums = estimates.radial
    dist = likelihood.dist
    n = likelihood.n_series
    bread = sums.location + sums.trace
    if not isinstance(dist, SphericalFamily):
        refuse_if_wide(n, f"the Gaussian score's variance under the {dist._title}")
        return Implied(estimates.information, bread, estimates.gather(design.under_fitted))
    shapes = estimates.solution.theta[:, likelihood.n_model :] if shapes is None else shapes
    weights, kurtosis = spherical_weights(dist, n, shapes)
    of_model = spherical_variance(sums, weights.location, weights.scale)
    cross = sums.level[:, :, None] * weights.scale_shape[:, None]
    of_shape = scaled(estimates.lengths, weights.shape)
    information = namespace(of_model).block([[of_model, cross], [cross.mT, of_shape]])
    return Implied(information, bread, spherical_variance(sums, 1, kurtosis + 1))
