"""Mixins for an `AbstractModel` that has more to say, and the types that their methods use."""

from jaxfactor._core.covariance import Covariance
from jaxfactor._core.mixins import (
    EstimatedInSteps,
    Fitter,
    Identification,
    LatentFactors,
    MeanDynamics,
    Nested,
    Nesting,
    Observed,
    SeveralMaxima,
    StateSpace,
    Steps,
    VarianceRecursion,
)
from jaxfactor._core.specification import Samples

__all__ = [
    "Covariance",
    "EstimatedInSteps",
    "Fitter",
    "Identification",
    "LatentFactors",
    "MeanDynamics",
    "Nested",
    "Nesting",
    "Observed",
    "Samples",
    "SeveralMaxima",
    "StateSpace",
    "Steps",
    "VarianceRecursion",
]
