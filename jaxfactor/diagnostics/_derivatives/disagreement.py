"""Measuring disagreement in a way that does not depend on the units of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfactor.diagnostics._derivatives.report import Comparison

_NO_EFFECT = 1e-12  # a score below this, for a parameter of order one, is rounding error


def score_sizes(flat: np.ndarray, scores: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """The size of one date's score in each parameter: its root mean square, as a rule.

    A score can vanish where its derivatives do not, as beta's does at alpha = 0. Its size then
    comes from the Hessian, measured against the parameters whose scores are larger.
    """
    scores = np.where(np.isfinite(scores), np.abs(scores), 0)
    hessian = np.where(np.isfinite(hessian), np.abs(hessian), 0)
    curvature = hessian / len(scores)
    magnitude = np.maximum(np.abs(flat), 1)
    root_mean_square = np.hypot.reduce(scores) / len(scores) ** 0.5
    sizes = np.maximum(root_mean_square, np.diag(curvature) ** 0.5)
    order = np.argsort(-sizes * magnitude)
    for rank, i in enumerate(order):
        larger = order[:rank]
        sizes[i] = np.max(curvature[i, larger] / sizes[larger], initial=sizes[i])
        if sizes[i] * magnitude[i] < _NO_EFFECT:
            sizes[i] = 1 / magnitude[i]
    return sizes


# Each quantity's axes: t runs over the dates, and p over the parameters.
_AXES = {
    "log density": "t",
    "scores": "tp",
    "summed score": "p",
    "hessian": "pp",
    "information": "pp",
}


@dataclass(frozen=True)
class Gauge:
    """The parameters' names and score sizes, and the labels of the dates."""

    names: Sequence[str]
    sizes: np.ndarray
    dates: Sequence[Any]

    def _usual_size(self, quantity: str, autodiff: np.ndarray) -> np.ndarray | float:
        n_obs = len(self.dates)
        if quantity == "log density":
            return 1.0
        if quantity == "scores":
            return self.sizes
        if quantity == "summed score":
            return n_obs**0.5 * self.sizes
        usual = n_obs * np.outer(self.sizes, self.sizes)
        # Far from the optimum, squared scores dwarf the second derivatives.
        return usual * np.fmin(1, np.max(np.abs(autodiff) / usual) or 1)

    def compare(
        self, quantity: str, against: str, autodiff: np.ndarray, other: np.ndarray, tolerance: float
    ) -> Comparison:
        """The largest difference, relative to the usual size of the element or to its value."""
        axes = _AXES[quantity]
        usual = self._usual_size(quantity, autodiff)
        gaps = np.abs(autodiff - other) / np.maximum(usual, np.abs(autodiff))
        gaps = np.where(np.isfinite(gaps), gaps, np.inf)
        worst = tuple(map(int, np.unravel_index(gaps.argmax(), gaps.shape)))
        names = [self.names[i] for axis, i in zip(axes, worst, strict=True) if axis == "p"]
        return Comparison(
            quantity=quantity,
            against=against,
            gap=float(gaps[worst]),
            tolerance=tolerance,
            parameter=", ".join(names) or None,
            date=self.dates[worst[0]] if "t" in axes else None,
            autodiff=float(autodiff[worst]),
            other=float(other[worst]),
        )
