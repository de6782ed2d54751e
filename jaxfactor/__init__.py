"""GARCH and latent-factor models on JAX: declare a mean and a covariance, and fit them."""

from jaxfactor import analytic, diagnostics, distributions, factors, models
from jaxfactor._checking.check import check_derivatives
from jaxfactor._core.covariance import Diagonal, Root
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param
from jaxfactor._derivatives.functions import hessian, information, loglik, scores, simulate
from jaxfactor._distributions import Normal, StudentT
from jaxfactor._front.fitting import fit, fit_batch
from jaxfactor._front.results import Fit, FitBatch
from jaxfactor._front.warnings import ConvergenceWarning, DataWarning
from jaxfactor.diagnostics._efficiency import efficiency_bounds
from jaxfactor.diagnostics._table import diagnose
from jaxfactor.factors._responses import impulse_responses

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Diagonal",
    "Fit",
    "FitBatch",
    "LowRank",
    "Model",
    "Normal",
    "Param",
    "Root",
    "StudentT",
    "analytic",
    "check_derivatives",
    "diagnose",
    "diagnostics",
    "distributions",
    "efficiency_bounds",
    "factors",
    "fit",
    "fit_batch",
    "hessian",
    "impulse_responses",
    "information",
    "loglik",
    "models",
    "scores",
    "simulate",
]
