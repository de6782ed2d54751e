"""The constant mean and covariance that the factor tests take as their null."""

import functools

import jax
import numpy as np

from jaxfactor._arrays import AnyArray
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.devices import numerics
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.sample import LONG_SAMPLE, Sample
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor.diagnostics._statistics import sample_passes
from jaxfactor.diagnostics._subject import Subject


@functools.lru_cache(maxsize=256)
def _covariance_shapes(likelihood: Likelihood) -> Covariance:
    """The model's covariance, with shapes in place of its arrays. Nothing is computed."""
    flat = np.zeros(likelihood.layout.size)
    y = np.zeros((LONG_SAMPLE, likelihood.n_series))
    with jax.core.eval_context(), numerics():
        first_date = functools.partial(sample_passes.first_date, likelihood)
        _, cov = jax.eval_shape(first_date, flat, Sample(y))
    return cov


def is_static_factor(subject: Subject) -> bool:
    """Judged by the declaration and not the class, so that a user's own factor model counts."""
    return subject.is_static and isinstance(_covariance_shapes(subject.likelihood), LowRank)


def factor_structure(subject: Subject, test: str) -> tuple[int, bool]:
    """The number of factors, and whether they may be correlated. Raises for any other model."""
    cov = _covariance_shapes(subject.likelihood) if subject.is_static else None
    if not isinstance(cov, LowRank):
        raise ValueError(
            f"{test} needs a static factor model, with a constant mean and a constant LowRank "
            f"covariance, such as StaticFactor(); this fit is of: {subject.model.title()}"
        )
    return cov.loadings.shape[1], cov.factor_cov.ndim == 2


def fitted_factors(subject: Subject) -> AnyArray:
    """`sample_passes.static_factors` of each sample."""
    k, _ = factor_structure(subject, "this test")
    shape = subject.n, 2 + k
    compute = functools.partial(subject.estimates.compute, sample_passes.static_factors, *shape)
    return subject.shared(sample_passes.static_factors, compute)
