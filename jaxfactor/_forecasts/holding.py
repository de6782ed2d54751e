"""What a position has earned by each step, from simulated returns of (series, paths) a step."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

# Given weights, it simulates their portfolio alone, which takes less memory than its series.
Simulate = Callable[[np.ndarray | None], Iterator[np.ndarray]]


class Holding(Protocol):
    """How a position's returns add up over the steps of a forecast."""

    def width(self, n_series: int, weights: np.ndarray | None) -> int:
        """How many series it simulates."""

    def gains(self, simulate: Simulate, weights: np.ndarray | None) -> Iterator[np.ndarray]: ...


@dataclasses.dataclass(frozen=True)
class Summed:
    """Returns summed up to each step, as suits log returns. Unless `cumulative`, each alone."""

    cumulative: bool

    def width(self, n_series: int, weights: np.ndarray | None) -> int:
        return n_series if weights is None else 1

    def gains(self, simulate: Simulate, weights: np.ndarray | None) -> Iterator[np.ndarray]:
        total = np.zeros(())
        for returns in simulate(weights):
            total = total + returns if self.cumulative else returns
            yield total


@dataclasses.dataclass(frozen=True)
class Compounded:
    """Simple returns on what is bought at the origin and held. `unit` is a return of 100%."""

    unit: float

    def width(self, n_series: int, weights: np.ndarray | None) -> int:
        return n_series

    def gains(self, simulate: Simulate, weights: np.ndarray | None) -> Iterator[np.ndarray]:
        values = np.ones(())
        for returns in simulate(None):
            values = values * np.maximum(1 + returns / self.unit, 0)  # no price falls below zero
            gains = self.unit * (values - 1)
            yield gains if weights is None else weights[None] @ gains
