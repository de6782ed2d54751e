"""The library's warnings."""

import sys
import warnings
from types import FrameType


class DataWarning(UserWarning):
    """The data are suspect or too few for a test, or some samples of a batch were refused."""


class ConvergenceWarning(UserWarning):
    """A fit did not converge, or a covariance could not be computed at its estimates."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals["__name__"].partition(".")[0] in ("jaxfactor", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
