"""Values that can be fitted, but whose fit would mean nothing: prices, halts, splits.

Each finding names the column, the dates and the remedy. The thresholds are listed in
docs/warnings.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfactor._data import other_units
from jaxfactor._data.chronology import Calendar
from jaxfactor._data.findings import Finding, skipping_note
from jaxfactor._data.splits import isolated_returns
from jaxfactor._data.user_tables import Rows, Table
from jaxfactor._estimators.expected import (
    FEWEST_STALE,
    LONG_LAST_RUN,
    LONG_RUN,
    STALE_SHARE,
    Expected,
    Outline,
)
from jaxfactor._estimators.screening import plainly_returns

_FEWEST_TO_WANDER = 20  # new observations; fewer rise steadily by chance
_PRICE_LEAST = 3  # each new observation, in root mean squares of the earlier ones
_PRICE_SUM = 30  # all of them together
_MOST_NAMED = 5
_MOST_LISTED = 20

_TAKE_RETURNS = "take differences of its logarithm first"


class Context(NamedTuple):
    """What the values are judged by."""

    expected: Expected
    earlier: np.ndarray | None = None  # the rows of a sample that they carry on
    calendar: Calendar | None = None  # that sample's
    window: int | None = None  # if each stretch of so many dates is to be fitted


class _Sign(NamedTuple):
    """What one column looks like. `places` are those at fault among its values."""

    kind: str
    evidence: str
    remedy: str
    places: np.ndarray | None = None


class _Column(NamedTuple):
    """One series without its gaps. The first `known` values are earlier ones, and not reported."""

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
        if first == last:
            return f"at {self.row(last)}"
        return f"from {self.row(first)} to {self.row(last)}"

    @property
    def new_span(self) -> str:
        return self.span(self.known, len(self.values) - 1)

    def rows_of(self, places: np.ndarray) -> np.ndarray:
        return self.positions[places[places >= self.known] - self.known]


def suspect_values(y: Table, rows: Rows, context: Context) -> list[Finding]:
    """What is suspect in these rows of y: a finding for each kind, over all the columns."""
    if not context.expected.is_continuous:
        return []
    earlier = y.values[:0] if context.earlier is None else context.earlier
    series = np.ascontiguousarray(np.vstack([earlier, y.values[rows]]).T)
    positions = np.arange(len(y.values))[rows]
    by_kind: dict[str, list[tuple[int, _Column, _Sign]]] = {}
    with np.errstate(all="ignore"):  # data that overflow are refused later, and by name
        doubtful = ~plainly_continued(series, len(earlier)) | (context.window is not None)
        for j in np.flatnonzero(doubtful).tolist():
            seen = np.isfinite(series[j])
            known = int(seen[: len(earlier)].sum())
            values = series[j][seen]
            if len(values) == known or len(values) < 2:
                continue
            if context.window is None and plainly_continued(values[None], known)[0]:
                continue
            panel = series if seen.all() else series[:, seen]
            column = _Column(values, known, y, positions[seen[len(earlier) :]], panel)
            for sign in _signs(column, context.expected.must_be_returns(j), context):
                by_kind.setdefault(sign.kind, []).append((j, column, sign))
    return [_finding(y, alike) for alike in by_kind.values()]


def without_suspect_cells(y: Table, context: Context) -> tuple[Table, str | None]:
    """With NaN in their place, and a note that says so. What no cell accounts for is left."""
    skipped: list[Finding] = []
    values = y.values
    while True:  # leaving some out can bare others
        findings = suspect_values(y._replace(values=values), slice(None), context)
        masks = [finding.cells for finding in findings if finding.cells is not None]
        if not masks:
            break
        skipped += [finding for finding in findings if finding.cells is not None]
        values = np.where(np.logical_or.reduce(masks), np.nan, values)
    if not skipped:
        return y, None
    count = int(np.isnan(values).sum() - np.isnan(y.values).sum())
    return y._replace(values=values), skipping_note(skipped, count)


def _finding(y: Table, alike: list[tuple[int, _Column, _Sign]]) -> Finding:
    j, _, first = alike[0]
    text = f"{y.named(j)} looks like {first.kind}: {first.evidence}"
    for j, _, sign in alike[1:_MOST_NAMED]:
        text += f"; so does {y.column(j)}: {sign.evidence}"
    rest = [y.column(j).removeprefix("column ") for j, _, _ in alike[_MOST_NAMED:]]
    if rest:
        names = ", ".join(rest[:_MOST_LISTED]) + ", ..." * (len(rest) > _MOST_LISTED)
        text += f"; so do {len(rest)} more ({names})"
    if first.places is None:
        return Finding(text, first.remedy)
    cells = np.zeros(y.values.shape, bool)
    for j, column, sign in alike:
        cells[column.rows_of(np.asarray(sign.places)), j] = True
    return Finding(text, first.remedy, cells)


def plainly_continued(series: np.ndarray, known: int) -> np.ndarray:
    """`plainly_returns`, where the first `known` dates are those of an earlier sample."""
    passed = np.asarray(plainly_returns(series, series.min(axis=-1), series.max(axis=-1)))
    if not known:
        return passed
    earlier, new = np.split(series, [known], axis=-1)
    passed &= ~other_units.in_other_units(series, known)
    if new.shape[-1] < other_units.FEWEST_SMALL:
        return passed & ~_far_above(earlier, new)
    return passed & (np.count_nonzero(new < 0, axis=-1) > new.shape[-1] // 20)


def _signs(column: _Column, must_be_returns: bool, context: Context) -> Iterator[_Sign]:
    own_past = column.values[: column.known] if column.known > 1 else column.values
    if not must_be_returns and _outline(own_past).wanders:
        return  # such as a policy rate, which may well stay put for years
    of_the_whole = _no_returns(column, must_be_returns) or _other_units(column)
    if of_the_whole:
        yield of_the_whole
        return
    window = context.window
    stuck = _long_runs(column, every_date_ends=window is not None) or _repeats(column, window)
    yield from filter(
        None, [stuck, _splits(column, context.calendar or Calendar.of(column.table.dates))]
    )


def _outline(values: np.ndarray) -> Outline:
    return Outline.of(values, np.diff(values))


def _no_returns(column: _Column, must_be_returns: bool) -> _Sign | None:
    earlier, new = np.split(column.values, [column.known])
    prices = "prices, not returns"
    if must_be_returns and len(new) > 1:
        outline = _outline(new)
        if outline.is_gross:
            evidence = f"it is always positive and about {outline.mean:.3g} {column.new_span}"
            return _Sign("gross returns", evidence, "take its logarithm first")
        if outline.is_prices and (not earlier.size or len(new) >= _FEWEST_TO_WANDER):
            return _Sign(prices, f"it is positive and wanders {column.new_span}", _TAKE_RETURNS)
    if earlier.size and earlier.min() < 0 and _far_above(earlier, new):
        evidence = (
            f"it is at least {new.min():.4g} {column.new_span}, where earlier values are about "
            f"{np.abs(earlier).mean():.2g} in size"
        )
        return _Sign(prices, evidence, _TAKE_RETURNS)
    return None


def _far_above(earlier: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The fewer the new observations, the further above the earlier ones each must lie."""
    usual = np.sqrt(np.einsum("...t,...t", earlier, earlier) / earlier.shape[-1])
    return new.min(axis=-1) > usual * max(_PRICE_LEAST, _PRICE_SUM / new.shape[-1])


def _other_units(column: _Column) -> _Sign | None:
    if not other_units.in_other_units(column.values, column.known):
        return None
    sizes, remedy = other_units.evidence(column.values, column.known)
    return _Sign("returns in other units", f"{column.new_span} they are {sizes}", remedy)


def _long_runs(column: _Column, every_date_ends: bool) -> _Sign | None:
    values = column.values
    edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
    lengths = np.diff(edges)
    long = lengths >= (LONG_LAST_RUN if every_date_ends else LONG_RUN)
    long[-1] = lengths[-1] >= LONG_LAST_RUN
    long &= edges[1:] > column.known
    if not long.any():
        return None
    i = int((lengths * long).argmax())
    span = column.span(edges.item(i), edges.item(i + 1) - 1)
    more = f", the longest of {long.sum()} such runs" * int(long.sum() > 1)
    return _Sign(
        "a halted or delisted series",
        f"it is {values[edges[i]] + 0:.4g} for {lengths[i]} dates in a row, {span}{more}",
        "this pulls the variance towards zero, so leave those dates out",
        np.flatnonzero(long.repeat(lengths)),
    )


def _repeats(column: _Column, window: int | None) -> _Sign | None:
    """The value is zero, or whatever zero became when a mean was taken out."""
    new = column.values[column.known :]
    distinct, counts = np.unique(new, return_counts=True)
    value = distinct[counts.argmax()]
    length = min(window or len(new), len(new))
    totals = np.concatenate([[0], np.cumsum(new == value)])
    in_stretch = totals[length:] - totals[:-length]
    stale = np.flatnonzero(in_stretch >= max(STALE_SHARE * length, FEWEST_STALE))
    if not stale.size:
        return None
    first = stale.item(0)
    stop = stale.item(-1) + length
    places = column.known + first + np.flatnonzero(new[first:stop] == value)
    return _Sign(
        "stale prices",
        f"it is exactly {value + 0:.4g} on {len(places)} of {stop - first} dates, "
        f"{column.span(places.item(0), places.item(-1))}",
        "this distorts the variance and the tails, so leave out the dates without trading, or "
        "take returns over longer periods",
        places,
    )


def _splits(column: _Column, calendar: Calendar | None) -> _Sign | None:
    """Values without dates may be simulated, and a fat tail gives an isolated one now and then."""
    if calendar is None:
        return None
    values = column.values
    isolated = isolated_returns(values, column.known, column.panel, calendar.is_intraday)
    if not isolated:
        return None
    largest, times_usual = isolated[0]
    others = sorted(position for position, _ in isolated[1:])
    evidence = (
        f"it is {values[largest]:.4g} at {column.row(largest)}, {times_usual:.0f} times the "
        "returns around it"
    )
    evidence += "".join(f", and {values[i]:.4g} at {column.row(i)}" for i in others[:3])
    evidence += f", with {len(others) - 3} more" * (len(others) > 3)
    return _Sign(
        "returns with an unadjusted split or a price among them",
        evidence,
        "unless that return is real, correct it",
        np.array([largest, *others]),
    )


def scant_overlap(y: Table, rows: Rows, fewest: int) -> Finding | None:
    """Two series that gaps leave with fewer than `fewest` dates in common."""
    if not fewest or not np.isnan(y.values[rows]).any():
        return None
    seen = ~np.isnan(y.values[rows])
    shared = seen.T.astype(np.float32) @ seen.astype(np.float32)
    # A short sample is no fault of its gaps.
    scant = np.argwhere(np.triu(shared < min(fewest, len(seen) / 2), 1))
    if not len(scant):
        return None
    i, j = min(scant.tolist(), key=lambda pair: shared[pair[0], pair[1]])
    common = np.arange(len(y.values))[rows][seen[:, i] & seen[:, j]]
    span = f", from {y.row(common[0])} to {y.row(common[-1])}" if len(common) else ""
    more = f"; {len(scant) - 1} more pairs have too few as well" * (len(scant) > 1)
    return Finding(
        f"{y.column(i)} and {y.column(j)} of y share {len(common)} dates{span}, and their "
        f"correlation needs {fewest}{more}",
        "leave one of them out, or use a factor model, which needs no common dates",
    )
