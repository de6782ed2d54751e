"""Mixins for an `AbstractModel` that has more to say, and the types that their methods use."""

from jaxfactor._core.specification import Samples
from jaxfactor._core.traits import (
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

__all__ = [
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
