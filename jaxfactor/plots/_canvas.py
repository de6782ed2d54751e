"""What the pictures share."""

import numbers
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxfactor._data.labels import Labels
from jaxfactor._data.out_of_sample import Weights
from jaxfactor._results.dated import PerObservation
from jaxfactor._results.rendering import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.3", "linewidth": 0.8}
FAINT = "0.85"
_MOST_IN_LEGEND = 12

Shown = TypeVar("Shown")


def axes(ax: "Axes | None", size: tuple[float, float] = (8, 4)) -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("plots need matplotlib: pip install 'jaxfactor[plots]'") from None
    _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(name: object) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    text = printable(str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def finish(ax: "Axes", **texts: str) -> "Axes":
    """Set the title and the axes' labels, shorten any dates, and add a legend if it is short."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.set(**texts)
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, AutoDateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    _, entries = ax.get_legend_handles_labels()
    if 0 < len(entries) <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small", ncols=2 if len(entries) > 6 else 1)
    return ax


def one(results: Shown, kind: type = PerObservation) -> Shown:
    """Return the results, after checking that they are of this kind and of one sample."""
    if getattr(results, "_index", None) is not None:
        raise TypeError("a picture shows one sample; take it from the batch, as in fits[0]")
    if not isinstance(results, kind):
        wanted = (
            "fit, or the result of filter or rolling" if kind is PerObservation else kind.__name__
        )
        raise TypeError(f"this picture takes a {wanted}, got {type(results).__name__}")
    return results


def each(results: object, kind: type = PerObservation) -> dict[Any, Any]:
    """One result or a dict of them, as a dict by legend entry. A lone result's entry is None."""
    named = results if isinstance(results, Mapping) else {None: results}
    return {
        None if name is None else plain(name): one(result, kind) for name, result in named.items()
    }


def timeline(labels: Labels) -> np.ndarray | pd.Index:
    dates = labels.fitted_dates
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    if isinstance(dates, pd.DatetimeIndex):
        return dates
    return np.asarray(labels.positions)


def time_label(labels: Labels) -> str:
    return "" if isinstance(labels.dates, pd.DatetimeIndex | pd.PeriodIndex) else "row"


def names(labels: Labels, n: int) -> list[str]:
    columns = labels.columns or (["y"] if n == 1 else [f"series {i + 1}" for i in range(n)])
    return [plain(name) for name in columns]


def position(labels: Labels, n: int, series: Hashable | None) -> int:
    """The column of a series that is given by name or by position."""
    if labels.columns is not None and series in labels.columns:
        return list(labels.columns).index(series)
    if isinstance(series, numbers.Integral) and 0 <= int(series) < n:
        return int(series)
    known = f"at positions 0 to {n - 1}" if labels.columns is None else list(labels.columns)
    raise ValueError(f"there is no series {series!r}; they are {known}")


def subject(labels: Labels, n: int, series: Hashable | None, weights: Weights) -> tuple[Any, str]:
    """The weights of the one return that a picture shows, and its name."""
    if weights is not None:
        if series is not None:
            raise ValueError("give series or weights, not both")
        return weights, "portfolio"
    if series is None and n > 1:
        raise ValueError(f"there are {n} series; pick one with series=, or give weights=")
    j = 0 if series is None else position(labels, n, series)
    return np.eye(n)[j], names(labels, n)[j]
