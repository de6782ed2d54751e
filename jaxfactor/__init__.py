"""GARCH and latent-factor models on JAX: declare a mean and a covariance, fit one series or many."""

from jaxfactor import models
from jaxfactor._core.covariance import Diagonal, Root
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param
from jaxfactor._derivatives.functions import hessian, information, loglik, scores, simulate
from jaxfactor._distributions import Normal, StudentT

__all__ = [
    "Diagonal",
    "LowRank",
    "Model",
    "Normal",
    "Param",
    "Root",
    "StudentT",
    "hessian",
    "information",
    "loglik",
    "models",
    "scores",
    "simulate",
]
