"""What a fitted factor model says about its factors. Each function takes a fit or a batch."""

from jaxfactor.factors._identification import identification
from jaxfactor.factors._loadings import unit_norm, varimax
from jaxfactor.factors._scores import scores

__all__ = ["identification", "scores", "unit_norm", "varimax"]
