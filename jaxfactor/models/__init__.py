"""Built-in models. Each takes its size and its starting values from the data."""

from jaxfactor.models._arma import ARMA
from jaxfactor.models._factor import LatentFactorGARCH, StaticFactor
from jaxfactor.models._garch import GARCH

__all__ = ["ARMA", "GARCH", "LatentFactorGARCH", "StaticFactor"]
