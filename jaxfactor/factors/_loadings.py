"""The loadings in other rotations and scalings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core.mixins import Identification, LatentFactors
from jaxfactor._core.params import Theta
from jaxfactor._results.fits import Fit, FitBatch, Results
from jaxfactor.diagnostics._fit_subject import estimates_of
from jaxfactor.diagnostics._wald import Derived, delta_method

_MOST_SWEEPS = 1000


class Rotated(NamedTuple):
    """`loadings` are the fit's times `rotation`, and the factors' scores rotate in the same way."""

    loadings: np.ndarray
    rotation: np.ndarray


def _loadings(fit: Results, function: str) -> np.ndarray:
    estimates = estimates_of(fit)
    if LatentFactors.of(fit.model).loadings_name() != "loadings":
        raise ValueError(
            f"{function} needs a built-in latent factor model, not: {fit.model.title()}"
        )
    loadings = estimates.likelihood.layout.unflatten(estimates.solution.theta)["loadings"]
    return np.where(estimates.converged[:, None, None], loadings, np.nan)


def _varimax_rotation(loadings: np.ndarray) -> np.ndarray:
    """For (B, N, k) loadings, by sweeps over the pairs of factors. The largest factor is first."""
    count, n, k = loadings.shape
    # The identity is stacked below the loadings, so that it gathers the rotations.
    stacked = np.hstack([loadings, np.tile(np.eye(k), (count, 1, 1))])
    for _ in range(_MOST_SWEEPS):
        largest_angle = 0.0
        for i, j in zip(*np.triu_indices(k, 1), strict=True):  # each plane's best angle is explicit
            plane = stacked[..., i] + 1j * stacked[..., j]
            squares = plane[:, :n] ** 2
            angle = np.angle((squares**2).sum(axis=1) - squares.sum(axis=1) ** 2 / n) / 4
            plane *= np.exp(-1j * angle)[:, None]
            stacked[..., i] = plane.real
            stacked[..., j] = plane.imag
            largest_angle = max(largest_angle, *np.abs(angle))
        if largest_angle < 1e-13:
            break
    order = np.argsort(-(stacked[:, :n] ** 2).sum(axis=1), kind="stable")
    return np.take_along_axis(stacked[:, n:], order[:, None], axis=2)


def varimax(fit: Fit | FitBatch, *, normalize: bool = True) -> Rotated:
    """Kaiser's (1958) rotation, which makes each factor's loadings either large or small.

    Factors come in decreasing order of their sum of squares, each with a positive sum.

    Args:
        fit: a fit or a batch.
        normalize: give each series' loadings unit length first, so that its units do not matter.

    Returns:
        The (N, k) `loadings` and the (k, k) `rotation`.

    Examples:
        >>> names = ["NoDur", "Manuf", "Enrgy", "BusEq", "Utils", "Shops", "Money"]
        >>> found = jf.fit(jf.models.StaticFactor(2), 100 * french.load()[names])
        >>> jf.factors.varimax(found).loadings.shape
        (7, 2)
    """
    loadings = _loadings(fit, "varimax")
    estimates = fit._estimates
    count, n, k = loadings.shape
    if Identification.of(fit.model).n_redundant(estimates.fixed_by_name) < k * (k - 1) // 2:
        raise ValueError(
            "the factors cannot be rotated: their dynamics or fixed loadings pin them down"
        )
    size = np.linalg.norm(loadings, axis=2, keepdims=True) if normalize else np.ones((count, n, 1))
    rotation = _varimax_rotation(np.nan_to_num(loadings / np.where(size > 0, size, 1)))
    rotation = rotation * np.copysign(1, (loadings @ rotation).sum(axis=1, keepdims=True))
    rotation[~estimates.converged] = np.nan
    return Rotated(loadings=fit._each(loadings @ rotation), rotation=fit._each(rotation))


def unit_norm(fit: Fit | FitBatch, kind: str | None = None) -> dict[str, Derived]:
    """The estimates in the scaling of Sentana and Fiorentini (1997, section 5), with their errors.

    Each column of `"loadings"` has unit length, and its factor has the unconditional `"variance"`
    that this takes. With GARCH factors, `"omega"` is the intercept of each moving variance. The
    alphas and betas are the same in either scaling. `kind` is as in `fit.se`.

    Args:
        fit: a fit or a batch.
        kind: the kind of standard error, as in `Fit.se`.

    Returns:
        A dict by those names, each with a `value` and its `se`.

    Examples:
        >>> jf.factors.unit_norm(factor_fit)["loadings"].value.round(2).tolist()
        [[0.36], [0.49], [0.51], [0.39], [0.47]]
    """
    _loadings(fit, "unit_norm")  # refuses other models

    def variance(p: Theta) -> Array:
        return (p["loadings"] ** 2).sum(axis=0)

    def omega(p: Theta) -> Array:
        alpha = p["alpha"].reshape(len(p["alpha"]), -1).sum(axis=1)
        reversion = 1 - alpha * (1 + p.get("gamma", 0) ** 2) - p.get("beta", 0)
        return variance(p)[: len(alpha)] * reversion

    functions = {
        "loadings": lambda p: p["loadings"] / jnp.sqrt(variance(p))[None],
        "variance": variance,
    }
    if np.size(fit.theta.get("alpha", ())):
        functions["omega"] = omega
    return {name: delta_method(fit, function, kind) for name, function in functions.items()}
