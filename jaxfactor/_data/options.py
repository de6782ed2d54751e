"""Checks of the options that several functions share."""

import numbers

import numpy as np
from numpy.typing import DTypeLike

from jaxfactor._forecasts.shocks import Shocks


def probability(name: str, value: float) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a probability between 0 and 1, got {value!r}")
    return float(value)


def precision(dtype: DTypeLike) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be 'float64' or 'float32', got {dtype!r}")
    return name


def check_missing(missing: str) -> None:
    if missing not in ("raise", "drop", "skip"):
        raise ValueError(f"missing must be 'raise', 'drop' or 'skip', got {missing!r}")


def tail_level(level: float, shocks: Shocks, simulated: bool) -> float:
    """The probability of a loss, which any draws behind it must be enough to resolve."""
    if (level := probability("level", level)) > 0.5:
        raise ValueError(
            f"level is the probability of the loss, so for {100 * level:g}% confidence pass "
            f"{1 - level:.10g}; for a short position pass negative weights"
        )
    if shocks.history is not None:
        count = min((len(own) for own in shocks.history if len(own)), default=np.inf)
        if level * count < 1:
            raise ValueError(f"{count} residuals are too few for a quantile at level {level:g}")
    elif not shocks.has_marginal:
        simulated = True
    if simulated and level * shocks.paths < 10:
        raise ValueError(f"{shocks.paths} paths are too few for a quantile at level {level:g}")
    return level
