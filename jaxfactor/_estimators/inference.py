"""Covariances of the estimates. Unidentified directions are named, not inverted."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._core.algebra import diagonal, finite, inverse_root, negligible, singular
from jaxfactor._core.arrays import AnyArray, namespace, possibly, replaced
from jaxfactor._core.params import Layout
from jaxfactor._distributions import Normal
from jaxfactor._estimators import cusp_errors, implied, long_run
from jaxfactor._estimators.inversion import INVOLVED, Basis, each_inverted, inverted, whitened
from jaxfactor._estimators.protocols import Fitted, Method
from jaxfactor._likelihood import design
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import usual_regressors
from jaxfactor._likelihood.structure import of_constant_covariance
from jaxfactor._likelihood.sweeps import observation_scores
from jaxfactor._search.tasks import curvatures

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
    "arch": ("information", "persistent"),
    "information-wls": ("information", None),
    "robust-wls": ("information", "outer"),
}
# The kinds that give a mean the errors of weighted least squares at a cusp, and what they amend.
AT_CUSPS = {"information-wls": "information", "robust-wls": "bollerslev-wooldridge"}
_SYNONYMS = {"outer-product": "opg", "robust": "bollerslev-wooldridge"}
_ANY_KIND = ("ml", "iterated", "one-step")  # each other method has one covariance, named after it


def _default_kind(estimator: Method, n_regressors: int | None) -> str:
    likelihood = estimator.likelihood
    if estimator.method not in _ANY_KIND:
        return estimator.method
    if not likelihood.has_information:
        return "sandwich"
    if of_constant_covariance(likelihood, n_regressors) is not None:
        return "arch"
    usual = likelihood.dist._default_kind
    start = likelihood.layout.vector("start")[None]
    if cusp_errors.rough_parameters(estimator.specification, likelihood, start) is None:
        return usual
    return next(name for name, amends in AT_CUSPS.items() if amends == usual)


def as_kind(estimates: Fitted, kind: str | None, lags: int | None = None) -> str:
    if not estimates.lengths.any() and kind is None and estimates.method in _ANY_KIND:
        return "sandwich"  # With no sample the regressors are unknown, and any kind is NaN.
    return kind_for(estimates, usual_regressors(estimates.samples), kind, lags)


def kind_for(
    estimator: Method, n_regressors: int | None, kind: str | None, lags: int | None
) -> str:
    """The name of the kind asked for, or of the default. Raises if it does not apply."""
    dist = estimator.likelihood.dist
    method = estimator.method
    name = _default_kind(estimator, n_regressors) if kind is None else str(kind).lower()
    name = _SYNONYMS.get(name, name)
    if name not in KINDS and (name != method or method in _ANY_KIND):
        raise ValueError(f"unknown kind {kind!r}; choose one of {list(KINDS)}")
    if name != method and method not in _ANY_KIND:
        raise ValueError(f"kind={kind!r} does not apply to a fit with method={method!r}")
    if not estimator.likelihood.has_information and KINDS[name][0] == "information":
        raise ValueError(
            f"kind={kind!r} needs an expectation, which a model that is declared by its density "
            "does not give; choose 'hessian', 'opg', 'sandwich' or 'hac'"
        )
    if name in ("spherical", "iid") and not isinstance(dist, Normal):
        raise ValueError(f"kind={kind!r} is for a fit under the normal, not the {dist._title}")
    if lags is not None and name != "hac":
        raise ValueError(f"lags applies to kind='hac' only, not to {name!r}")
    if lags is not None and (not isinstance(lags, numbers.Integral) or lags < 0):
        raise ValueError(f"lags must be a whole number of at least 0, got {lags!r}")
    return name


def newey_west_lags(length: AnyArray) -> AnyArray:
    """The rule of Newey and West (1994)."""
    return (4 * (length / 100) ** (2 / 9) + 1e-9).astype(int)


@dataclass(frozen=True)
class _LongRun:
    """The scores' long-run variance, summed over dates, with Bartlett's weights."""

    lags: int | None

    def __call__(
        self, likelihood: Likelihood, flat: Array, y: Array, x: Array | None, length: Array
    ) -> Array:
        dates = jnp.arange(len(y))[:, None]
        scores = jnp.where(dates < length, observation_scores(likelihood, flat, y, x, length), 0)
        lags = newey_west_lags(length.astype(flat.dtype)) if self.lags is None else self.lags

        def add(lag: Array, past: Array) -> Array:
            earlier = jnp.where(dates >= lag, jnp.roll(scores, lag, axis=0), 0)
            return past + jnp.asarray(1 - lag / (lags + 1), flat.dtype) * earlier

        end = namespace(length).minimum(lags + 1, length)  # reverse mode needs it to be known
        half = scores.T @ lax.fori_loop(1, end, add, scores / 2)
        return half + half.T


def ingredients(
    estimates: Fitted, kind: str, lags: int | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """A kind's (B, p, p) bread, and its meat or None."""

    def matrix(name: str | None) -> np.ndarray | None:
        if name is not None and not possibly(estimates.converged):
            return estimates.information
        if name == "long-run":
            return estimates.compute(_LongRun(lags), *estimates.fixed.shape * 2)
        if name == "persistent":
            outer, movements = long_run.outer_and_movements(estimates)
            return outer + long_run.excess(movements, estimates.lengths)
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
        return None if name is None else estimates.information

    bread, meat = KINDS[kind]
    return cast(np.ndarray, matrix(bread)), matrix(meat)


def _used(estimates: Fitted, free: np.ndarray) -> np.ndarray:
    return free & ~estimates.dense.solution.unidentified & estimates.converged[:, None]


def identified_basis(estimates: Fitted, free: np.ndarray) -> Basis:
    """A basis for the `free` parameters, a (p,) or (B, p) mask. It is empty for a failed fit."""
    vectors, kept, involved = whitened(estimates.information, _used(estimates, free))
    return Basis(vectors, kept, involved & free & estimates.converged[:, None])


def named_unidentified(estimates: Fitted, fixed: dict[str, np.ndarray]) -> np.ndarray:
    """The parameters that the model itself declares unidentified at the estimates."""
    layout = estimates.likelihood.layout
    theta = estimates.solution.theta
    mask = namespace(theta).zeros(theta.shape, bool)
    for name, own in estimates.specification.unidentified(layout.unflatten(theta), fixed).items():
        mask = replaced(mask, np.s_[:, layout.slices[name]], own.reshape(len(theta), -1))
    return mask & estimates.converged[:, None]


def unidentified(estimates: Fitted, basis: Basis) -> np.ndarray:
    return basis.unidentified | named_unidentified(estimates, estimates.fixed_by_name)


def inverse_on(basis: Basis, matrix: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix's inverse in the identified directions, and whether it is positive definite."""
    xp = namespace(basis, matrix)
    used = (basis.vectors != 0).any(axis=-1)
    sound = (xp.isfinite(matrix) | ~(used[..., None] & used[..., None, :])).all(axis=(-2, -1))
    inner = basis.vectors.mT @ finite(matrix) @ basis.vectors
    left_over = np.eye(inner.shape[-1], dtype=bool) & ~basis.kept[..., None, :]
    root, values, vectors = inverse_root(inner + left_over)
    definite = sound & (values[..., 0] > singular(values))
    half = basis.vectors @ xp.where(definite[..., None, None], root, vectors)
    return half @ half.mT, definite


def at_bounds(estimates: Fitted) -> np.ndarray:
    """For every parameter, fixed ones too: -1 on its lower bound, 1 on its upper, else 0."""
    return sides(estimates.likelihood.layout, estimates.solution.theta)


def sides(layout: Layout, theta: np.ndarray) -> np.ndarray:
    lower, upper = (layout.vector(side).astype(theta.dtype) for side in ("lower", "upper"))
    return (theta == upper).astype(int) - (theta == lower)


class _Generalised(NamedTuple):
    """A covariance in the identified directions, before any allowance for ARCH."""

    cov: np.ndarray
    covered: np.ndarray  # the parameters
    exists: np.ndarray
    movements: long_run.Movements | None = None  # of the estimates, under that allowance


def _generalised(
    estimates: Fitted, inverse: np.ndarray, kind: str, lags: int | None, rough: np.ndarray | None
) -> _Generalised:
    """`inverse` is that of the information, and `rough` is as `cusps.smoothed` gives it.

    On a bound the Hessian need not be negative definite. The parameters there are then held fixed.
    """
    free = np.broadcast_to(~estimates.fixed, estimates.solution.theta.shape)
    if kind not in KINDS:
        stored = estimates.dense.solution.covariance
        return _Generalised(inverse if stored is None else stored, free, estimates.converged)
    movements = None
    meat: np.ndarray | None
    if kind == "arch" and possibly(estimates.converged):
        # The allowance is not linear, so it is made last, for the very quantities that are wanted.
        bread = estimates.information
        meat, of_scores = long_run.outer_and_movements(estimates)
        movements = of_scores.combined(inverse)
    else:
        bread, meat = ingredients(estimates, kind, lags)
    if meat is not None and rough is not None:
        meat = cusp_errors.with_block(meat, rough, bread)
    if KINDS[kind][0] == "information":
        definite = np.ones(len(free), bool)
    else:
        inverse, definite = inverse_on(identified_basis(estimates, free), bread)
    if possibly(~definite):
        free = free & (definite[:, None] | (at_bounds(estimates) == 0))
        inverse, definite = inverse_on(identified_basis(estimates, free), bread)
    if meat is not None:
        inverse = inverse @ namespace(meat).where(inverse == 0, finite(meat), meat) @ inverse
    return _Generalised((inverse + inverse.mT) / 2, free, definite & estimates.converged, movements)


def for_kind(estimates: Fitted, kind: str) -> tuple[Fitted, np.ndarray | None]:
    """With the information that this kind inverts, as `cusps.smoothed` gives it."""
    return cusp_errors.smoothed(estimates) if kind in AT_CUSPS else (estimates, None)


def _where_known(cov: np.ndarray, known: np.ndarray) -> np.ndarray:
    return namespace(cov).where(known[:, :, None] & known[:, None], cov, np.nan)


def covariance(estimates: Fitted, kind: str, lags: int | None) -> tuple[np.ndarray, np.ndarray]:
    """(B, p, p) covariances, NaN where there is none, and which fits had an indefinite bread."""
    estimates, rough = for_kind(estimates, kind)
    invert = inverted if estimates.unbatched else each_inverted  # one fit compiles no kernel for it
    inverse, involved = invert(estimates.information, _used(estimates, ~estimates.fixed))
    cov, covered, exists, movements = _generalised(estimates, inverse, kind, lags, rough)
    if movements is not None:
        cov = cov + long_run.excess(movements, estimates.lengths)
    lost = involved | named_unidentified(estimates, estimates.fixed_by_name)
    known = covered & ~lost & exists[:, None]
    return _where_known(cov, known), estimates.converged & ~exists


def units(estimates: Fitted) -> np.ndarray:
    """Each parameter's standard error were the others known, or 1 where it has none."""
    own = finite(curvatures(estimates.solution.information))
    return namespace(own).where(own > 0, own, 1) ** -0.5


def function_covariance(
    estimates: Fitted, jacobian: np.ndarray, kind: str, lags: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The delta method's (B, q, q) covariances, and which entries of the function are unidentified.

    A function can be identified though its arguments are not, as loadings @ loadings' is.
    """
    xp = namespace(jacobian, estimates.solution)
    estimates, rough = for_kind(estimates.dense, kind)
    jacobian = xp.where(estimates.fixed, 0, jacobian)
    sound = xp.isfinite(jacobian).all(axis=2)
    jacobian = finite(jacobian)
    basis = identified_basis(estimates, ~estimates.fixed)
    unit = units(estimates)[:, None]
    seen = jacobian @ basis.vectors @ basis.vectors.mT @ finite(estimates.information)
    left, whole = (
        xp.linalg.norm(a * unit * ~estimates.fixed, axis=2) for a in (jacobian - seen, jacobian)
    )
    lost = named_unidentified(estimates, estimates.fixed_by_name) | estimates.solution.unidentified
    unknown = (left > negligible(INVOLVED, left) ** 0.5 * whole) | (
        (jacobian != 0) & lost[:, None]
    ).any(axis=2)
    inverse = basis.vectors @ basis.vectors.mT
    cov, covered, exists, movements = _generalised(estimates, inverse, kind, lags, rough)
    known = sound & ~unknown & exists[:, None] & ~((jacobian != 0) & ~covered[:, None]).any(axis=2)
    known &= ~((jacobian != 0) & xp.isnan(diagonal(cov))[:, None]).any(axis=2)
    cov = jacobian @ finite(cov) @ jacobian.mT
    if movements is not None:
        cov = cov + long_run.excess(movements.combined(jacobian), estimates.lengths)
    return _where_known(cov, known), unknown
