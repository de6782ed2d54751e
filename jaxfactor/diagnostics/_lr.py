"""The likelihood-ratio test, with the nesting of the two fits checked and not assumed."""

import dataclasses

import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.params import same_up_to_unit_axes
from jaxfactor._estimators import inference
from jaxfactor._results.fits import Fit, FitBatch, Results
from jaxfactor.diagnostics._boundary import cones, on_cones
from jaxfactor.diagnostics._result import (
    TestResult,
    check_same_samples,
    conclude,
    maximum_likelihood,
    whole_number,
)
from jaxfactor.diagnostics._score import (
    IRREGULAR,
    net_of_estimated,
    restrictions_in_words,
    unidentified_under_null,
)
from jaxfactor.diagnostics._weights import invert

_SAME = 1e-11  # log-likelihoods this close, relative to their size and the sample's, are equal
_VOUCH = "; if they are nested in a way that their names do not show, pass df="


def _places(small: Estimates, large: Estimates) -> np.ndarray:
    """Where each parameter of the larger model lies in the smaller, by name and position, or -1."""
    own = small.likelihood.layout.unflatten(np.arange(len(small.fixed)))
    places = np.full(len(large.fixed), -1)
    for name, target in large.likelihood.layout.unflatten(places).items():
        if name not in own:
            continue
        source = own[name].reshape(own[name].shape + (1,) * (target.ndim - own[name].ndim))
        if same_up_to_unit_axes(source.shape, target.shape):
            target[...] = source.reshape(target.shape)
        elif source.ndim == target.ndim:
            corner = tuple(map(slice, np.minimum(source.shape, target.shape)))
            target[corner] = source[corner]
    return places


def _embedded(restricted: Results, unrestricted: Results) -> tuple[Estimates, np.ndarray]:
    """The larger model at the smaller's estimates, and the parameters that the smaller holds."""
    small, large = restricted._estimates, unrestricted._estimates
    places, both = _places(small, large), small.converged & large.converged
    lost = np.setdiff1d(np.flatnonzero(~small.fixed), places[~large.fixed])
    if lost.size:
        raise ValueError(
            f"the models are not nested: the restricted fit estimates {restricted._names[lost[0]]},"
            f" and the unrestricted one does not. Give the restricted fit first{_VOUCH}"
        )
    tested = ~large.fixed & ((places < 0) | small.fixed[places])
    for absent in (0.0, large.likelihood.layout.vector("start"), 1.0):
        theta = np.where(places < 0, absent, small.solution.theta[:, places])
        null = large.at(np.where(large.fixed, large.solution.theta, theta))
        gap = np.abs(null.solution.loglik - small.solution.loglik)
        if (gap <= 100 * _SAME * (np.abs(small.solution.loglik) + small.lengths))[both].all():
            return dataclasses.replace(null, fixed=large.fixed | tested), tested
    raise ValueError(
        "the models are not nested: the unrestricted one does not reach the restricted one's "
        f"likelihood at the restricted estimates{_VOUCH}"
    )


def lr_test(
    restricted: Fit | FitBatch,
    unrestricted: Fit | FitBatch,
    *,
    one_sided: bool = True,
    df: int | None = None,
) -> TestResult:
    """The likelihood-ratio test. It holds only if the fitted distribution is the true one.

    The restricted fit may fix parameters, or lack them: lower orders, a zero mean, the normal
    within the t.

    Args:
        one_sided: if the null lies on a bound or a constraint, give the chi-bar-squared p-value.
        df: the number of restrictions, for models whose nesting their parameters' names do not
            show. The nesting is then taken on trust, and the p-value is the chi-squared's.
    """
    small, large = (maximum_likelihood(fit, "lr_test") for fit in (restricted, unrestricted))
    check_same_samples("lr_test", restricted, unrestricted)
    gain = large.solution.loglik - small.solution.loglik
    gain[np.abs(gain) < _SAME * (np.abs(small.solution.loglik) + small.lengths)] = 0
    statistic, pvalue, found, warnings = 2 * gain, None, [], {}
    if df is not None:
        df, words = whole_number("df", df), "the restricted model holds"
    else:
        null, tested = _embedded(restricted, unrestricted)
        if (df := unrestricted._n_estimated - restricted._n_estimated) < 1:
            raise ValueError("the models are not nested: the second has no more free parameters")
        both = small.converged & large.converged
        words = restrictions_in_words(
            unrestricted._names, null.solution.theta[both.argmax()], tested
        )
        ranks = [inference.identified_basis(null, ~e.fixed).kept.sum(1) for e in (large, null)]
        irregular = (ranks[0] - ranks[1] != df) | unidentified_under_null(null, tested).any(axis=1)
        warnings[IRREGULAR] = irregular
        information = np.where(np.outer(~large.fixed, ~large.fixed), null.solution.information, 0)
        net = net_of_estimated(null, information, tested)[0]
        size = np.diagonal(information, axis1=1, axis2=2)[:, tested]
        cov, singular = invert(net @ information @ net.mT, size)
        picks = np.broadcast_to(np.eye(len(tested))[tested], net.shape)
        usable = both & ~irregular & ~singular & bool(one_sided and df == tested.sum())
        if found := cones(null, null.solution.theta, picks, ~large.fixed, usable):
            statistic, pvalue = on_cones(found, statistic, cov)
    lower = "the unrestricted fit is the lower; fit it again with start= the restricted estimates"
    faults = {"the restricted fit failed": ~small.converged, lower: gain < 0}
    name = f"Likelihood-ratio test{' (one-sided)' * bool(found)}"
    return conclude(unrestricted, name, words, statistic, df, pvalue, faults, warnings)
