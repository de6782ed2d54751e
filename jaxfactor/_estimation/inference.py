"""Covariances of the estimates. Unidentified directions are named, not inverted."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfactor._derivatives import design
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._derivatives.sweeps import dated_scores
from jaxfactor._distributions import Normal
from jaxfactor._estimation import implied
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.quadratic import finite

# Each kind is bread^-1, or bread^-1 meat bread^-1.
KINDS = {
    "information": ("information", None),
    "hessian": ("hessian", None),
    "opg": ("outer", None),
    "sandwich": ("hessian", "outer"),
    "bollerslev-wooldridge": ("information", "outer"),
    "hac": ("hessian", "long-run"),
    "spherical": ("information", "spherical"),
    "iid": ("information", "iid"),
}
_ANY_KIND = ("ml", "iterated", "one-step")  # each other method has one covariance, named after it
SINGULAR = 1e-11  # an eigenvalue this small in a matrix with a unit diagonal is rounding error
_INVOLVED = 1e-8  # a parameter's squared weight in the singular directions


class Basis(NamedTuple):
    """Directions in which the information is the identity. Those left over are zero columns."""

    vectors: np.ndarray
    kept: np.ndarray
    unidentified: np.ndarray  # for each parameter


def as_kind(estimates: Estimates, kind: Any, lags: Any = None) -> str:
    dist, method = estimates.likelihood.dist, estimates.method
    default = dist._default_kind if method in _ANY_KIND else method
    name = default if kind is None else str(kind).lower()
    if name not in KINDS and name != default:
        raise ValueError(f"unknown kind {kind!r}; choose one of {list(KINDS)}")
    if name != default and method not in _ANY_KIND:
        raise ValueError(f"kind={kind!r} does not apply to a fit with method={method!r}")
    if name in ("spherical", "iid") and not isinstance(dist, Normal):
        raise ValueError(f"kind={kind!r} is for a fit under the normal, not the {dist._title}")
    if lags is not None and name != "hac":
        raise ValueError(f"lags applies to kind='hac' only, not to {name!r}")
    if lags is not None and (not isinstance(lags, numbers.Integral) or lags < 0):
        raise ValueError(f"lags must be a whole number of at least 0, got {lags!r}")
    return name


def newey_west_lags(length: Any) -> Any:
    """The rule of Newey and West (1994)."""
    return (4 * (length / 100) ** (2 / 9) + 1e-9).astype(int)


@dataclass(frozen=True)
class _LongRun:
    """The scores' long-run variance, summed over dates, with Bartlett's weights."""

    lags: int | None

    def __call__(self, likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
        dates = jnp.arange(len(y))[:, None]
        scores = jnp.where(dates < length, dated_scores(likelihood, flat, y, x, length), 0)
        lags = newey_west_lags(length.astype(flat.dtype)) if self.lags is None else self.lags

        def add(lag: Any, past: Any) -> Any:
            earlier = jnp.where(dates >= lag, jnp.roll(scores, lag, axis=0), 0)
            return past + (1 - lag / (lags + 1)) * earlier

        half = scores.T @ lax.fori_loop(1, jnp.minimum(lags + 1, length), add, scores / 2)
        return half + half.T


def ingredients(estimates: Estimates, kind: str, lags: int | None = None) -> tuple[Any, Any]:
    """A kind's (B, p, p) bread, and its meat or None."""

    def matrix(name: str | None) -> np.ndarray | None:
        if name is not None and not estimates.converged.any():
            return estimates.outcome.information
        if name == "long-run":
            return estimates.compute(_LongRun(lags), *estimates.outcome.information.shape[1:])
        if name == "spherical":
            return implied.spherical_variance(
                estimates.radial, 1, implied.sample_kurtosis(estimates) + 1
            )
        if name == "iid":
            implied.refuse_if_wide(estimates.likelihood.n_series, "kind='iid'")
            return estimates.gather(design.under_empirical)
        if name == "hessian":
            return -estimates.hessian
        if name == "outer":
            return estimates.outer
        return None if name is None else estimates.outcome.information

    bread, meat = KINDS[kind]
    return matrix(bread), matrix(meat)


def identified_basis(estimates: Estimates, free: np.ndarray) -> Basis:
    """A basis for the `free` parameters, a (p,) or (B, p) mask. It is empty for a failed fit."""
    outcome = estimates.outcome
    used = free & ~outcome.inert & estimates.converged[:, None]
    vectors, kept, involved = _whitened(outcome.information, used)
    return Basis(vectors, kept, involved & free & estimates.converged[:, None])


def _whitened(matrix: np.ndarray, used: np.ndarray) -> Basis:
    with np.errstate(all="ignore"):
        unit = np.where(used, np.diagonal(matrix, axis1=1, axis2=2) ** -0.5, 0)
    unit = finite(unit)
    values, vectors = np.linalg.eigh(finite(matrix) * unit[:, :, None] * unit[:, None])
    kept = values > SINGULAR
    involved = (vectors**2 * ~kept[:, None]).sum(axis=2) > _INVOLVED
    whitened = vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None]
    return Basis(unit[:, :, None] * whitened, kept, involved)


def root_among(matrix: np.ndarray, used: Any) -> np.ndarray:
    """W such that W W' is `inverse_among`."""
    return _whitened(matrix, used).vectors


def inverse_among(matrix: np.ndarray, used: Any) -> np.ndarray:
    """Generalised inverses of the `used` block of semidefinite matrices, and zero elsewhere."""
    root = root_among(matrix, used)
    return root @ root.mT


def named_unidentified(estimates: Estimates, fixed: dict[str, np.ndarray]) -> np.ndarray:
    """The parameters that the model itself declares unidentified at the estimates."""
    layout, theta = estimates.likelihood.layout, estimates.outcome.theta
    mask = np.zeros(theta.shape, bool)
    for name, own in estimates.specification._unidentified(layout.unflatten(theta), fixed).items():
        mask[:, layout.slices[name]] = own.reshape(len(theta), -1)
    return mask & estimates.converged[:, None]


def unidentified(estimates: Estimates, basis: Basis) -> np.ndarray:
    return basis.unidentified | named_unidentified(estimates, estimates.fixed_by_name)


def inverse_on(basis: Basis, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix's inverse in the identified directions, and whether it is positive definite."""
    used = np.count_nonzero(basis.vectors, axis=2) > 0
    sound = (np.isfinite(matrix) | ~(used[:, :, None] & used[:, None])).all(axis=(1, 2))
    inner = basis.vectors.mT @ finite(matrix) @ basis.vectors
    values, vectors = np.linalg.eigh(inner + np.eye(inner.shape[1]) * ~basis.kept[:, None])
    definite = sound & (values[:, 0] > SINGULAR)
    half = basis.vectors @ vectors / np.sqrt(np.where(definite[:, None], values, 1))[:, None]
    return half @ half.mT, definite


def at_bounds(estimates: Estimates) -> np.ndarray:
    """For every parameter, fixed ones too: -1 on its lower bound, 1 on its upper, else 0."""
    layout, theta = estimates.likelihood.layout, estimates.outcome.theta
    return (theta == layout.vector("upper")).astype(int) - (theta == layout.vector("lower"))


def _generalised(estimates: Estimates, basis: Basis, kind: str, lags: int | None) -> Any:
    """The covariance in the identified directions, the parameters it covers, and if it exists.

    On a bound the Hessian need not be negative definite. The parameters there are then held fixed.
    """
    free = np.broadcast_to(~estimates.fixed, estimates.outcome.theta.shape)
    if kind not in KINDS:
        own = estimates.outcome.covariance
        return basis.vectors @ basis.vectors.mT if own is None else own, free, estimates.converged
    bread, meat = ingredients(estimates, kind, lags)
    if KINDS[kind][0] == "information":
        inverse, definite = basis.vectors @ basis.vectors.mT, np.ones(len(free), bool)
    else:
        inverse, definite = inverse_on(basis, bread)
    if not definite.all():
        free = free & (definite[:, None] | (at_bounds(estimates) == 0))
        inverse, definite = inverse_on(identified_basis(estimates, free), bread)
    if meat is not None:
        inverse = inverse @ np.where(inverse == 0, finite(meat), meat) @ inverse
    return (inverse + inverse.mT) / 2, free, definite & estimates.converged


def _where_known(cov: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.where(known[:, :, None] & known[:, None], cov, np.nan)


def covariance(estimates: Estimates, kind: str, lags: int | None) -> tuple[np.ndarray, np.ndarray]:
    """(B, p, p) covariances, NaN where there is none, and which fits had an indefinite bread."""
    basis = identified_basis(estimates, ~estimates.fixed)
    cov, covered, exists = _generalised(estimates, basis, kind, lags)
    known = covered & ~unidentified(estimates, basis) & exists[:, None]
    return _where_known(cov, known), estimates.converged & ~exists


def units(estimates: Estimates) -> np.ndarray:
    """Each parameter's standard error were the others known, or 1 where it has none."""
    diagonal = np.diagonal(estimates.outcome.information, axis1=1, axis2=2)
    return np.where(np.isfinite(diagonal) & (diagonal > 0), diagonal, 1) ** -0.5


def function_covariance(
    estimates: Estimates, jacobian: np.ndarray, kind: str, lags: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The delta method's (B, q, q) covariances, and which entries of the function are unidentified.

    A function can be identified though its arguments are not, as loadings @ loadings' is.
    """
    jacobian = np.where(estimates.fixed, 0, jacobian)
    sound, jacobian = np.isfinite(jacobian).all(axis=2), finite(jacobian)
    basis, unit = identified_basis(estimates, ~estimates.fixed), units(estimates)[:, None]
    seen = jacobian @ basis.vectors @ basis.vectors.mT @ finite(estimates.outcome.information)
    left, whole = (
        np.linalg.norm(a * unit * ~estimates.fixed, axis=2) for a in (jacobian - seen, jacobian)
    )
    lost = named_unidentified(estimates, estimates.fixed_by_name) | estimates.outcome.inert
    unknown = (left > _INVOLVED**0.5 * whole) | ((jacobian != 0) & lost[:, None]).any(axis=2)
    cov, covered, exists = _generalised(estimates, basis, kind, lags)
    known = sound & ~unknown & exists[:, None] & ~((jacobian != 0) & ~covered[:, None]).any(axis=2)
    known &= ~((jacobian != 0) & np.isnan(np.diagonal(cov, axis1=1, axis2=2))[:, None]).any(axis=2)
    return _where_known(jacobian @ finite(cov) @ jacobian.mT, known), unknown
