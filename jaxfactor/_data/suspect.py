"""Data that can be fitted, but whose fit would mean nothing: stale prices, splits, price levels.

Each test gives a warning that names the column, the dates and the remedy. The thresholds are
listed in docs/warnings.md.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxfactor._core.model import Declaration, DensityModel
from jaxfactor._core.specification import AbstractModel, is_built_in
from jaxfactor._core.traits import MeanDynamics
from jaxfactor._data.chronology import is_intraday
from jaxfactor._data.tables import Rows, Table
from jaxfactor._data.warnings import is_collecting
from jaxfactor._estimators.screening import (
    ANY_RATIO,
    DECIMAL_MEDIAN,
    PERCENT_MEDIAN,
    SPLIT_RATIO,
    SPLIT_SIZE,
    STALE_SHARE,
    plainly_returns,
)

Expected: TypeAlias = Literal["returns", "levels", "anything"]

HISTORY = 250  # earlier rows against which new observations are judged

_PRICE_ROUGHNESS = 0.2  # variance of the changes over that of the levels
_FEWEST_TO_WANDER = 20  # new observations; fewer rise steadily by chance
_PRICE_LEAST, _PRICE_SUM = 3, 30  # new observations, in root mean squares of the earlier ones

_LONG_RUN, _LONG_LAST_RUN = 15, 10  # a run at the end sets the forecast, so a shorter one counts
_FEWEST_STALE = 15

_NEIGHBOURS = 10  # on each side
_TAIL_RANK, _TAIL_RATIO = 10, 3
_SAME_SIZE = 0.1
_COMMON_RATIO = 5  # over a series' median size

_MOST_NAMED = 5


class _Finding(NamedTuple):
    """What a column looks like, the evidence, and the remedy."""

    kind: str
    evidence: str
    remedy: str


class _Column(NamedTuple):
    """One series. Its first `known` values come from an earlier sample, and are not reported."""

    values: np.ndarray
    known: int
    table: Table
    positions: np.ndarray  # in the table, of the other values
    panel: np.ndarray  # every series of the sample, a row each

    def row(self, i: int) -> str:
        return self.table.row(int(self.positions[i - self.known]))

    def span(self, first: int, last: int) -> str:
        if first < self.known:
            return f"up to {self.row(last)}"
        return (
            f"at {self.row(last)}"
            if first == last
            else f"from {self.row(first)} to {self.row(last)}"
        )


def joined(*warnings: str | None) -> str | None:
    return "; ".join(filter(None, warnings)) or None


def expected_data(specification: AbstractModel, model: Declaration) -> Expected:
    """Levels may wander like prices. A user's own density may be for counts or durations."""
    if isinstance(model, DensityModel) and not is_built_in(specification):
        return "anything"
    return "levels" if MeanDynamics.of(specification).takes_levels() else "returns"


def value_warning(
    y: Table, rows: Rows, expected: Expected, earlier: np.ndarray | None = None
) -> str | None:
    """Why the values in these rows of y are suspect, if they are.

    Args:
        expected: what the model is meant for.
        earlier: the rows before them, if they carry on a sample that was checked already.
    """
    if expected == "anything":
        return None
    levels = expected == "levels"
    new, known = y.values[rows], 0 if earlier is None else len(earlier)
    series = np.ascontiguousarray((new if earlier is None else np.vstack([earlier, new])).T)
    positions = np.arange(len(y.values))[rows]
    by_kind: dict[str, list[tuple[int, _Finding]]] = {}
    with np.errstate(all="ignore"):  # data that overflow are refused later, and by name
        for j in np.flatnonzero(~plainly_continued(series, known)).tolist():
            column = _Column(series[j], known, y, positions, series)
            if not (seen := ~np.isnan(series[j])).all():
                own, before = series[j][seen], int(seen[:known].sum())
                if len(own) == before or plainly_continued(own[None], before)[0]:
                    continue
                column = _Column(own, before, y, positions[seen[known:]], series[:, seen])
            for found in _findings(column, levels):
                by_kind.setdefault(found.kind, []).append((j, found))
    return joined(*(_worded(y, found) for found in by_kind.values()))


def _worded(y: Table, found: list[tuple[int, _Finding]]) -> str:
    (j, first), others = found[0], found[1:]
    text = f"{y.named(j)} looks like {first.kind}: {first.evidence}"
    for k, other in others[: _MOST_NAMED - 1]:
        text += f"; so does {y.column(k)}: {other.evidence}"
    if rest := others[_MOST_NAMED - 1 :]:
        names = ", ".join(y.column(k).removeprefix("column ") for k, _ in rest[:20])
        text += f"; so do {len(rest)} more ({names}{', ...' * (len(rest) > 20)})"
    return f"{text}; {first.remedy}"


def plainly_continued(series: np.ndarray, known: int) -> np.ndarray:
    """`plainly_returns`, where the first `known` dates are those of an earlier sample."""
    passed = np.asarray(plainly_returns(series, series.min(axis=-1), series.max(axis=-1)))
    earlier, new = series[..., :known], series[..., known:]
    if new.shape[-1] < _FEWEST_TO_WANDER:
        return passed & ~_far_above(earlier, new) if known else passed
    return passed & (new.min(axis=-1) <= 0)


def _findings(column: _Column, levels: bool) -> Iterator[_Finding]:
    values, known = column.values, column.known
    if levels and _wanders(values[: known or None]):
        return  # such as a policy rate, which may well stay put for years
    if found := _prices(column, levels):
        yield found
        return
    if found := _long_run(column) or _many_repeats(column):
        yield found
    # A study draws its samples, and among thousands a fat tail will give an isolated return.
    if not is_collecting() and (found := _isolated_returns(column)):
        yield found


def _wanders(values: np.ndarray) -> bool:
    if len(values) < 2:
        return False
    scaled = values / np.abs(values).max()
    return bool(np.diff(scaled).var() < _PRICE_ROUGHNESS * scaled.var())


def _prices(column: _Column, levels: bool) -> _Finding | None:
    earlier, new = np.split(column.values, [column.known])
    if (lowest := new.min()) <= 0:
        return None
    span = column.span(column.known, len(column.values) - 1)
    kind, remedy = "prices, not returns", "take differences of its logarithm first"
    if earlier.size and earlier.min() < 0 and _far_above(earlier, new):
        before = f"earlier values are about {np.abs(earlier).mean():.2g} in size"
        return _Finding(kind, f"it is at least {lowest:.4g} {span}, where {before}", remedy)
    if not levels and (not earlier.size or len(new) >= _FEWEST_TO_WANDER) and _wanders(new):
        return _Finding(kind, f"it is always positive and wanders {span}", remedy)
    return None


def _far_above(earlier: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The fewer the new observations, the further above the earlier ones each must lie."""
    usual = np.sqrt(np.einsum("...t,...t", earlier, earlier) / earlier.shape[-1])
    return new.min(axis=-1) > usual * max(_PRICE_LEAST, _PRICE_SUM / new.shape[-1])


def _long_run(column: _Column) -> _Finding | None:
    values = column.values
    edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
    lengths = np.diff(edges)
    long = lengths >= _LONG_RUN
    long[-1] = lengths[-1] >= _LONG_LAST_RUN
    long &= edges[1:] > column.known
    if not long.any():
        return None
    i = int((lengths * long).argmax())
    span = column.span(edges.item(i), edges.item(i + 1) - 1)
    more = f", the longest of {long.sum()} such runs" * int(long.sum() > 1)
    return _Finding(
        "a halted or delisted series",
        f"it is {values[edges[i]] + 0:.4g} for {lengths[i]} dates in a row, {span}{more}",
        "this pulls the variance towards zero, so leave those dates out",
    )


def _many_repeats(column: _Column) -> _Finding | None:
    """The value is zero, or whatever zero became when a mean was taken out."""
    new = column.values[column.known :]
    distinct, counts = np.unique(new, return_counts=True)
    value, count = distinct[counts.argmax()], counts.max()
    if count < max(STALE_SHARE * len(new), _FEWEST_STALE):
        return None
    places = column.known + np.flatnonzero(new == value)
    return _Finding(
        "stale prices",
        f"it is exactly {value + 0:.4g} on {count} of {len(new)} dates, "
        f"{column.span(places.item(0), places.item(-1))}",
        "this distorts the variance and the tails, so leave out the dates without trading, or "
        "take returns over longer periods",
    )


def _isolated_returns(column: _Column) -> _Finding | None:
    """A crash comes with turbulence before or after it. A split or a slip of the pen does not."""
    values, sizes = column.values, np.abs(column.values)
    if values.min() >= 0 or len(values) <= _NEIGHBOURS:
        return None
    median = np.median(sizes[sizes > 0])
    large = np.flatnonzero(sizes[column.known :] >= SPLIT_RATIO * median) + column.known
    if not large.size:
        return None
    split = 100 * SPLIT_SIZE if median <= PERCENT_MEDIAN else np.inf
    # Intraday returns in percent are as small as daily ones in decimals.
    if median <= DECIMAL_MEDIAN and not is_intraday(column.table.dates):
        split = SPLIT_SIZE
    ordered, found = np.sort(sizes), []
    large = large[sizes[large] >= min(split, ANY_RATIO * median)]
    for i in large[np.argsort(-sizes[large], kind="stable")].tolist():
        if not _beyond_the_tail(ordered, sizes[i]):
            break
        ratio = sizes[i] / max(median, _usual_size(sizes, i))
        may_be_split = sizes[i] >= split and not _is_common(column.panel, i)
        if ratio >= (SPLIT_RATIO if may_be_split else ANY_RATIO):
            found.append((i, ratio))
    if not found:
        return None
    (i, ratio), others = found[0], sorted(found[1:])
    evidence = f"it is {values[i]:.4g} at {column.row(i)}, {ratio:.0f} times the returns around it"
    evidence += "".join(f", and {values[k]:.4g} at {column.row(k)}" for k, _ in others[:3])
    evidence += f", with {len(others) - 3} more" * (len(others) > 3)
    return _Finding(
        "returns with an unadjusted split or a price among them",
        evidence,
        "unless that return is real, correct it, or make it NaN and pass missing='skip'",
    )


def _is_common(panel: np.ndarray, i: int) -> bool:
    """Whether most of the other series also move far on this date, which no split explains."""
    seen = ~np.isnan(panel[:, i])
    panel = panel[seen]
    sizes = np.abs(panel)
    far = np.count_nonzero(sizes[:, i] >= _COMMON_RATIO * np.nanmedian(sizes, axis=1)) - 1
    return bool(len(panel) > 2 and 2 * far >= len(panel) - 1)


def _usual_size(sizes: np.ndarray, i: int) -> float:
    """The mean size on the more turbulent side, without any that repeat or reverse this return."""
    sides = sizes[max(0, i - _NEIGHBOURS) : i], sizes[i + 1 : i + 1 + _NEIGHBOURS]
    others = (side[np.abs(side - sizes[i]) > _SAME_SIZE * sizes[i]] for side in sides)
    return max((float(side.mean()) for side in others if side.size), default=0.0)


def _beyond_the_tail(ordered: np.ndarray, size: float) -> bool:
    """Overnight gaps among intraday returns are isolated too, but come in every size."""
    below = np.searchsorted(ordered, (1 - _SAME_SIZE) * size)
    above = np.searchsorted(ordered, (1 + _SAME_SIZE) * size, side="right")
    rank = min(_TAIL_RANK, len(ordered) // 10) - (len(ordered) - above)
    return bool(0 < rank <= below and size >= _TAIL_RATIO * ordered[below - rank])
