"""Starting values by least squares."""

import numpy as np


def _lagged(values: np.ndarray, n: int) -> np.ndarray:
    padded = np.concatenate([np.zeros(n), values])
    return np.lib.stride_tricks.sliding_window_view(padded, n + 1)[:, :n][:, ::-1]


def regress(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.linalg.norm(x, axis=0)
    size[size == 0] = 1
    unit = x / size  # so that no column is lost for its units
    slopes = (np.linalg.lstsq(unit.T @ unit, unit.T @ y)[0].T / size).T
    return slopes, y - x @ slopes


def hannan_rissanen(y: np.ndarray, ar: int, ma: int) -> tuple[np.ndarray, ...]:
    """Least squares, with the residuals of a long autoregression standing in for the shocks."""
    if ar == 1 and not ma:  # the commonest case, where the calls below would cost more than a fit
        slope = np.clip(y[1:] @ y[:-1] / (y[:-1] @ y[:-1] or 1), -0.98, 0.98)
        return slope[None], np.zeros(0), np.append(y[0], y[1:] - slope * y[:-1])
    long = max(1, min(10 + ar + ma, len(y) // 4))
    shocks = regress(y, _lagged(y, long))[1] if ma else y
    slopes, residuals = regress(y, np.hstack([_lagged(y, ar), _lagged(shocks, ma)]))
    return _stable(slopes[:ar]), -_stable(-slopes[ar:]), residuals


def _stable(c: np.ndarray) -> np.ndarray:
    """Pull the inverse roots of 1 - sum c_i L^i well inside the unit circle."""
    largest = np.abs(np.roots([1, *-c])).max(initial=0)
    return c * (0.98 / max(largest, 0.98)) ** np.arange(1, len(c) + 1)
