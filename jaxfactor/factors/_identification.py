"""Which loadings the fitted model pins down (Sentana and Fiorentini, 1997, section 3)."""

import dataclasses

import numpy as np

from jaxfactor._core.mixins import LatentFactors
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._inference import covariances
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._fit_subject import estimates_of
from jaxfactor.models._factor import ledermann_bound


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Identification:
    """Arrays have an entry a factor, after the batch axis if there is one.

    Attributes:
        identified: whether the factor's loadings are unique, but for sign and order.
        varying: whether its variance moves enough to count.
        evidence: twice the log-likelihood that is lost if its variance is made constant.
        threshold: what the evidence must exceed: 2 log T, the BIC's price of two parameters.
        rank: of the information of the free parameters at the estimates, out of `n_free`.
        ledermann_bound: the most factors that constant variances could identify; None for shocks.
    """

    identified: np.ndarray
    varying: np.ndarray
    evidence: np.ndarray
    threshold: float | np.ndarray
    rank: int | np.ndarray
    n_free: int
    ledermann_bound: int | None

    def __repr__(self) -> str:
        if self.identified.ndim == 2:
            counts = ", ".join(map(str, self.identified.sum(axis=0)))
            return f"Of {len(self.identified)} fits, the factors are identified in {counts}"
        lines = ["Identification", f"  the information has rank {self.rank} of {self.n_free}"]
        if self.ledermann_bound is not None:
            lines.append(
                f"  constant variances could identify at most {self.ledermann_bound} factors"
            )
        by_factor = zip(self.identified, self.varying, self.evidence, strict=True)
        for j, (unique, varying, evidence) in enumerate(by_factor):
            if varying:
                variance = "varies"
            elif evidence:
                variance = "is not clearly moving"
            else:
                variance = "is constant"
            figures = f" ({evidence:.1f} against {self.threshold:.1f})" if evidence else ""
            verdict = "identified" if unique else "not identified, and can be rotated or rescaled"
            lines.append(
                f"  factor {j + 1}: the variance {variance}{figures}; its loadings are {verdict}"
            )
        return "\n".join(lines)


def _dynamics(estimates: Estimates, factor: int, names: tuple[str, ...]) -> np.ndarray:
    """A mask of one factor's entries in these parameters."""
    mask = np.zeros_like(estimates.fixed)
    for name, view in estimates.likelihood.layout.unflatten(mask).items():
        if name in names:
            view[factor : factor + 1] = True  # a slice, as some factors may have no entry
    return mask


def identification(fit: Fit | FitBatch) -> Identification:
    """Report which factors of a built-in factor model, or shocks of an `SVAR`, are identified.

    Variances that move independently pin down their factors' loadings (propositions 1 to 3). But a
    fit always finds a little movement, so those without enough evidence are first made constant.
    The null space of the information then shows what can still be rotated, whatever the zero
    restrictions and the other dynamics.

    Args:
        fit: a fit or a batch.

    Returns:
        A printable report, with which factors are `varying` and which `identified`.

    Examples:
        >>> np.asarray(jf.factors.identification(factor_fit).identified).tolist()
        [True]
    """
    estimates = estimates_of(fit)
    name = LatentFactors.of(fit.model).loadings_name()
    if name is None:
        raise ValueError(
            f"identification needs a built-in factor model or SVAR, not: {fit.model.title()}; "
            "fit.unidentified lists the unidentified parameters of any model"
        )
    layout = estimates.likelihood.layout
    theta = estimates.solution.theta
    n, k = layout[name].shape
    evidence = np.zeros((len(theta), k))
    threshold = 2 * np.log(np.maximum(estimates.lengths, 1))
    held = np.tile(estimates.fixed, (len(theta), 1))
    without_weak = theta.copy()
    for j in range(k):
        alphas = _dynamics(estimates, j, ("alpha",))
        moves = theta[:, alphas].any(axis=1)
        if moves.any():
            constant = estimates.at(np.where(alphas, 0, theta))
            lost = estimates.solution.loglik - constant.solution.loglik
            evidence[:, j] = np.where(moves, 2 * lost, 0)
        weak = ~(evidence[:, j] > threshold)
        without_weak[np.ix_(weak, alphas)] = 0
        held[np.ix_(weak, _dynamics(estimates, j, ("alpha", "beta", "gamma")))] = True
    unidentified = covariances.identified_basis(estimates.at(without_weak), ~held).unidentified
    converged = estimates.converged[:, None]
    return Identification(
        identified=fit._each(~layout.unflatten(unidentified)[name].any(axis=1) & converged),
        varying=fit._each((evidence > threshold[:, None]) & converged),
        evidence=fit._each(np.where(converged, evidence, np.nan)),
        threshold=fit._each(threshold),
        rank=fit._each(covariances.identified_basis(estimates, ~estimates.fixed).kept.sum(axis=1)),
        n_free=int((~estimates.fixed).sum()),
        ledermann_bound=ledermann_bound(n) if name == "loadings" else None,
    )
