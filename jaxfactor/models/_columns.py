"""The columns of x that one part of a model uses."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

Asked = bool | Hashable | Sequence[Hashable]  # all the columns of x, none, or those named


class Columns(NamedTuple):
    """The columns that the option `name` has `asked` for, and where they are in a given x."""

    name: str
    asked: bool | tuple[Any, ...]
    positions: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()

    def located(self, count: int | None, names: Sequence[Any] | None) -> "Columns":
        """With their positions and labels in an x of this many columns, with these names."""
        if not self.asked:
            return self
        if not count:
            raise ValueError(f"the model asks for regressors with {self.name}=, so pass x=")
        if self.asked is True:
            positions = tuple(range(count))
        elif names is None and self.positions and max(self.positions) < count:
            positions = self.positions  # a fit's own model, given plain arrays
        else:
            positions = tuple(self._position(key, count, names) for key in self.asked)
        if len(set(positions)) < len(positions):
            raise ValueError(f"{self.name}= lists a column twice: {list(self.asked)}")  # type: ignore[arg-type]
        if names is None and positions == self.positions:
            return self
        labels = [str(i + 1 if names is None else names[j]) for i, j in enumerate(positions)]
        return self._replace(positions=positions, labels=tuple(labels))

    def _position(self, key: Hashable, count: int, names: Sequence[Any] | None) -> int:
        if names is not None and key in names:
            return list(names).index(key)
        if isinstance(key, numbers.Integral) and 0 <= int(key) < count:
            return int(key)
        known = f"at positions 0 to {count - 1}" if names is None else list(names)
        raise ValueError(f"{self.name}= asks for column {key!r} of x, whose columns are {known}")

    def of(self, x: PyTree) -> PyTree:
        """These columns of one row, or of many."""
        first = self.positions[0]
        count = len(self.positions)
        if self.positions == tuple(range(first, first + count)):
            return x[..., first : first + count]
        return x[..., np.array(self.positions)]


def as_columns(name: str, value: Asked) -> Columns:
    if value is None or isinstance(value, bool):
        return Columns(name, bool(value))
    if isinstance(value, numbers.Number):  # one might mean a count, or a position
        raise ValueError(f"{name} must be True or a list of columns, such as [0]; got {value!r}")
    return Columns(name, (value,) if isinstance(value, str) else tuple(value))  # type: ignore[arg-type]
