"""The papers' closed-form derivatives, in NumPy. They share no derivative code with autodiff.

`log_density`, `scores`, `hessian` and `information` serve any model, given its `Moments`.
`garch_moments` builds those of GARCH, and the factor models have expressions of their own.
"""

from jaxfactor.analytic._any_model import hessian, information, log_density, scores
from jaxfactor.analytic._factor_forms import factor_information, factor_scores
from jaxfactor.analytic._garch_recursions import garch_moments
from jaxfactor.analytic._moments import Moments

__all__ = [
    "Moments",
    "factor_information",
    "factor_scores",
    "garch_moments",
    "hessian",
    "information",
    "log_density",
    "scores",
]
