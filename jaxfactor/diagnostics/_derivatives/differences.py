"""Finite differences that find their own step, and never step across a bound."""

import functools
import math
from collections.abc import Callable

import numpy as np

# Weights by multiple of the step. Each stencil's error is of the fourth order.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
_BACKWARD = {-multiple: -weight for multiple, weight in _FORWARD.items()}
_FIRST_STEP = 2.0**-8  # in units of the parameter
_HALVINGS = 28
_SETTLED = 1e-9  # two estimates this close agree


def derivative(
    function: Callable[[float], np.ndarray],
    at: float,
    bounds: tuple[float, float],
    unit: float,
    sizes: np.ndarray,
) -> np.ndarray:
    """The derivative of a vector function, or NaN if it is finite on neither side of `at`.

    The step is halved until two estimates agree, and failing that the closest pair decides. A move
    of one `unit` should change each element of the function by about its entry in `sizes`.
    """
    cached = functools.cache(function)
    lower = min(bounds[0], at)
    upper = max(bounds[1], at)

    def estimate(step: float) -> np.ndarray:
        for stencil in (_CENTRAL, _FORWARD, _BACKWARD):
            if lower <= at + min(stencil) * step and at + max(stencil) * step <= upper:
                values = np.array([cached(at + multiple * step) for multiple in stencil])
                if np.isfinite(values).all():
                    return np.array(list(stencil.values())) @ (values - values[0]) / step
        return np.full(len(sizes), np.nan)

    # A power of two adds to `at` without rounding.
    step = _FIRST_STEP * 2.0 ** math.floor(math.log2(unit))
    previous = estimate(step)
    best = previous
    least_error = math.inf
    for _ in range(_HALVINGS):
        step /= 2
        # Steps that are too short agree only because they change nothing.
        rounding = np.finfo(float).eps * max(unit, abs(at)) / step
        if least_error < max(_SETTLED, rounding):
            break
        current = estimate(step)
        error = np.max(np.abs(current - previous) / (sizes / unit + np.abs(current))) + rounding
        if error < least_error:
            best = current
            least_error = error
        previous = current
    return best
