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
    scores, hessian = (np.where(np.isfinite(a), np.abs(a), 0) for a in (scores, hessian))
    curvature = hessian / len(scores)
    magnitude = np.maximum(np.abs(flat), 1)
    sizes = np.maximum(np.hypot.reduce(scores) / len(scores) ** 0.5, np.diag(curvature) ** 0.5)
    order = np.argsort(-sizes * magnitude)
    for rank, i in enumerate(order):
        larger = order[:rank]
        sizes[i] = np.max(curvature[i, larger] / sizes[larger], initial=sizes[i])
        if sizes[i] * magnitude[i] < _NO_EFFECT:
            sizes[i] = 1 / magnitude[i]
    return sizes


@dataclass(frozen=True)
class Gauge:
    """The parameters' names and score sizes, and the labels of the dates."""

    names: Sequence[str]
    sizes: np.ndarray
    dates: Sequence[Any]

    def compare(
        self, quantity: str, against: str, ours: np.ndarray, theirs: np.ndarray, tolerance: float
    ) -> Comparison:
        """The largest difference, relative to the usual size of the element or to its value."""
        n_obs = len(self.dates)
        usual, axes = {
            "log density": (1.0, "t"),
            "scores": (self.sizes, "tp"),
            "summed score": (n_obs**0.5 * self.sizes, "p"),
        }.get(quantity, (n_obs * np.outer(self.sizes, self.sizes), "pp"))
        if axes == "pp":  # far from the optimum, squared scores dwarf the second derivatives
            usual = usual * np.fmin(1, np.max(np.abs(ours) / usual) or 1)
        gaps = np.abs(ours - theirs) / np.maximum(usual, np.abs(ours))
        gaps = np.where(np.isfinite(gaps), gaps, np.inf)
        worst = tuple(map(int, np.unravel_index(gaps.argmax(), gaps.shape)))
        names = [self.names[i] for axis, i in zip(axes, worst, strict=True) if axis == "p"]
        return Comparison(
            quantity,
            against,
            float(gaps[worst]),
            tolerance,
            ", ".join(names) or None,
            self.dates[worst[0]] if "t" in axes else None,
            float(ours[worst]),
            float(theirs[worst]),
        )
