"""Values that can be fitted, but whose fit would mean nothing: prices, halts, splits.

Each finding names the column, the dates and the remedy. The thresholds are listed in
docs/warnings.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfactor._data import other_units
from jaxfactor._data.chronology import Calendar
from jaxfactor._data.expected import (
    FEWEST_STALE,
    LONG_LAST_RUN,
    LONG_RUN,
    STALE_SHARE,
    Expected,
    Outline,
)
from jaxfactor._data.findings import Finding, skipping_note
from jaxfactor._data.screening import plainly_returns
from jaxfactor._data.splits import isolated_returns
from jaxfactor._data.user_tables import Rows, Table

_FEWEST_TO_WANDER = 20  # new observations; fewer rise steadily by chance
_PRICE_LEAST = 3  # each new observation, in root mean squares of the earlier ones
_PRICE_SUM = 30  # all of them together
_MOST_DESCRIBED = 5  # columns whose evidence a message gives
_MOST_LISTED = 20  # further columns that it only names

_TAKE_RETURNS = "take differences of its logarithm first"


class Context(NamedTuple):
    """What the values are judged by."""

    expected: Expected
    earlier: np.ndarray | None = None  # the rows of a sample that they carry on
    calendar: Calendar | None = None  # that sample's
    window: int | None = None  # if each stretch of so many dates is to be fitted


class _Symptom(NamedTuple):
    """What is suspect in one column. `places` are the positions at fault among its values."""

    kind: str
    evidence: str
    remedy: str
    places: np.ndarray | None = None


class _Column(NamedTuple):
    """One series without its gaps. Its first `n_earlier` values precede the table's rows."""

    values: np.ndarray
    n_earlier: int
    table: Table
    positions: np.ndarray  # in the table, of the values after the earlier ones
    panel: np.ndarray  # every series of the sample, a row each

    def row(self, i: int) -> str:
        return self.table.row(int(self.positions[i - self.n_earlier]))

    def span(self, first: int, last: int) -> str:
        """Words for the dates from value `first` to value `last`."""
        if first < self.n_earlier:
            return f"up to {self.row(last)}"
        if first == last:
            return f"at {self.row(last)}"
        return f"from {self.row(first)} to {self.row(last)}"

    @property
    def new_span(self) -> str:
        return self.span(self.n_earlier, len(self.values) - 1)

    def rows_of(self, places: np.ndarray) -> np.ndarray:
        """The table's rows for these positions among the values, leaving out earlier ones."""
        return self.positions[places[places >= self.n_earlier] - self.n_earlier]


def suspect_values(y: Table, rows: Rows, context: Context) -> list[Finding]:
    """What is suspect in these rows of y: a finding for each kind, over all the columns."""
    if not context.expected.is_continuous:
        return []
    earlier = y.values[:0] if context.earlier is None else context.earlier
    series = np.ascontiguousarray(np.vstack([earlier, y.values[rows]]).T)
    positions = np.arange(len(y.values))[rows]
    by_kind: dict[str, list[tuple[int, _Column, _Symptom]]] = {}
    with np.errstate(all="ignore"):  # data that overflow are refused later, and by name
        doubtful = ~plainly_continued(series, len(earlier)) | (context.window is not None)
        for j in np.flatnonzero(doubtful).tolist():
            seen = np.isfinite(series[j])
            n_earlier = int(seen[: len(earlier)].sum())
            values = series[j][seen]
            if len(values) == n_earlier or len(values) < 2:
                continue
            if context.window is None and plainly_continued(values[None], n_earlier)[0]:
                continue
            panel = series if seen.all() else series[:, seen]
            column = _Column(
                values=values,
                n_earlier=n_earlier,
                table=y,
                positions=positions[seen[len(earlier) :]],
                panel=panel,
            )
            for symptom in _symptoms(column, context.expected.must_be_returns(j), context):
                by_kind.setdefault(symptom.kind, []).append((j, column, symptom))
    return [_merged_finding(y, alike) for alike in by_kind.values()]


def without_suspect_cells(y: Table, context: Context) -> tuple[Table, str | None]:
    """The table with NaN in its suspect cells, and a note that says so.

    Findings that point to no particular cells are left for `ruling`.
    """
    skipped: list[Finding] = []
    values = y.values
    while True:  # leaving some cells out can reveal others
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


def _merged_finding(y: Table, alike: list[tuple[int, _Column, _Symptom]]) -> Finding:
    """One finding for all the columns that show the same kind of symptom."""
    j, _, first = alike[0]
    text = f"{y.named(j)} looks like {first.kind}: {first.evidence}"
    for j, _, symptom in alike[1:_MOST_DESCRIBED]:
        text += f"; so does {y.column(j)}: {symptom.evidence}"
    rest = [y.column(j).removeprefix("column ") for j, _, _ in alike[_MOST_DESCRIBED:]]
    if rest:
        names = ", ".join(rest[:_MOST_LISTED])
        if len(rest) > _MOST_LISTED:
            names += ", ..."
        text += f"; so do {len(rest)} more ({names})"
    if first.places is None:
        return Finding(text, first.remedy)
    cells = np.zeros(y.values.shape, bool)
    for j, column, symptom in alike:
        cells[column.rows_of(np.asarray(symptom.places)), j] = True
    return Finding(text, first.remedy, cells)


def plainly_continued(series: np.ndarray, n_earlier: int) -> np.ndarray:
    """Which series need no closer look, if their first `n_earlier` dates were fitted before."""
    passed = np.asarray(plainly_returns(series, series.min(axis=-1), series.max(axis=-1)))
    if not n_earlier:
        return passed
    earlier, new = np.split(series, [n_earlier], axis=-1)
    passed &= ~other_units.in_other_units(series, n_earlier)
    if new.shape[-1] < other_units.FEWEST_SMALL:
        return passed & ~_far_above(earlier, new)
    return passed & (np.count_nonzero(new < 0, axis=-1) > new.shape[-1] // 20)


def _symptoms(column: _Column, must_be_returns: bool, context: Context) -> Iterator[_Symptom]:
    reference = column.values[: column.n_earlier] if column.n_earlier > 1 else column.values
    if not must_be_returns and _outline(reference).wanders:
        return  # such as a policy rate, which may well stay put for years
    of_whole_series = _not_returns(column, must_be_returns) or _other_units(column)
    if of_whole_series:
        yield of_whole_series
        return
    window = context.window
    stuck = _long_runs(column, every_date_ends=window is not None) or _stale_prices(column, window)
    if stuck:
        yield stuck
    split = _splits(column, context.calendar or Calendar.of(column.table.dates))
    if split:
        yield split


def _outline(values: np.ndarray) -> Outline:
    return Outline.of(values, np.diff(values))


def _not_returns(column: _Column, must_be_returns: bool) -> _Symptom | None:
    """Prices or gross returns, given in place of returns."""
    earlier, new = np.split(column.values, [column.n_earlier])
    prices = "prices, not returns"
    if must_be_returns and len(new) > 1:
        outline = _outline(new)
        if outline.is_gross:
            evidence = f"it is always positive and about {outline.mean:.3g} {column.new_span}"
            return _Symptom("gross returns", evidence, "take its logarithm first")
        if outline.is_prices and (not earlier.size or len(new) >= _FEWEST_TO_WANDER):
            return _Symptom(prices, f"it is positive and wanders {column.new_span}", _TAKE_RETURNS)
    if earlier.size and earlier.min() < 0 and _far_above(earlier, new):
        evidence = (
            f"it is at least {new.min():.4g} {column.new_span}, where earlier values are about "
            f"{np.abs(earlier).mean():.2g} in size"
        )
        return _Symptom(prices, evidence, _TAKE_RETURNS)
    return None


def _far_above(earlier: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The fewer the new observations, the further above the earlier ones each must lie."""
    usual = np.sqrt(np.einsum("...t,...t", earlier, earlier) / earlier.shape[-1])
    return new.min(axis=-1) > usual * max(_PRICE_LEAST, _PRICE_SUM / new.shape[-1])


def _other_units(column: _Column) -> _Symptom | None:
    if not other_units.in_other_units(column.values, column.n_earlier):
        return None
    sizes, remedy = other_units.evidence(column.values, column.n_earlier)
    return _Symptom("returns in other units", f"{column.new_span} they are {sizes}", remedy)


def _long_runs(column: _Column, every_date_ends: bool) -> _Symptom | None:
    """Runs of one value. A shorter run counts at a sample's end, which any date of a window is."""
    values = column.values
    edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
    lengths = np.diff(edges)
    is_long = lengths >= (LONG_LAST_RUN if every_date_ends else LONG_RUN)
    is_long[-1] = lengths[-1] >= LONG_LAST_RUN
    is_long &= edges[1:] > column.n_earlier
    if not is_long.any():
        return None
    i = int((lengths * is_long).argmax())
    span = column.span(edges.item(i), edges.item(i + 1) - 1)
    more = f", the longest of {is_long.sum()} such runs" if is_long.sum() > 1 else ""
    value = values[edges[i]] + 0  # so that -0.0 prints as 0
    return _Symptom(
        kind="a halted or delisted series",
        evidence=f"it is {value:.4g} for {lengths[i]} dates in a row, {span}{more}",
        remedy="this pulls the variance towards zero, so leave those dates out",
        places=np.flatnonzero(is_long.repeat(lengths)),
    )


def _stale_prices(column: _Column, window: int | None) -> _Symptom | None:
    """One value on too many dates: zero, or whatever zero became when a mean was taken out."""
    new = column.values[column.n_earlier :]
    distinct, counts = np.unique(new, return_counts=True)
    value = distinct[counts.argmax()] + 0  # so that -0.0 prints as 0
    length = min(window or len(new), len(new))
    totals = np.concatenate([[0], np.cumsum(new == value)])
    in_stretch = totals[length:] - totals[:-length]
    stale = np.flatnonzero(in_stretch >= max(STALE_SHARE * length, FEWEST_STALE))
    if not stale.size:
        return None
    first = stale.item(0)
    stop = stale.item(-1) + length
    places = column.n_earlier + first + np.flatnonzero(new[first:stop] == value)
    span = column.span(places.item(0), places.item(-1))
    return _Symptom(
        kind="stale prices",
        evidence=f"it is exactly {value:.4g} on {len(places)} of {stop - first} dates, {span}",
        remedy=(
            "this distorts the variance and the tails, so leave out the dates without trading, or "
            "take returns over longer periods"
        ),
        places=places,
    )


def _splits(column: _Column, calendar: Calendar | None) -> _Symptom | None:
    """Unadjusted splits and stray prices, which are looked for only in data with dates.

    Values without dates may be simulated, and a fat tail gives an isolated one now and then.
    """
    if calendar is None:
        return None
    values = column.values
    isolated = isolated_returns(values, column.n_earlier, column.panel, calendar.is_intraday)
    if not isolated:
        return None
    largest, times_usual = isolated[0]
    others = sorted(position for position, _ in isolated[1:])
    evidence = (
        f"it is {values[largest]:.4g} at {column.row(largest)}, {times_usual:.0f} times the "
        "returns around it"
    )
    evidence += "".join(f", and {values[i]:.4g} at {column.row(i)}" for i in others[:3])
    if len(others) > 3:
        evidence += f", with {len(others) - 3} more"
    return _Symptom(
        kind="returns with an unadjusted split or a price among them",
        evidence=evidence,
        remedy="unless that return is real, correct it",
        places=np.array([largest, *others]),
    )


def scant_overlap(y: Table, rows: Rows, fewest: int) -> Finding | None:
    """Two series that gaps leave with fewer than `fewest` dates in common."""
    if not fewest or not np.isnan(y.values[rows]).any():
        return None
    seen = ~np.isnan(y.values[rows])
    shared = seen.T.astype(np.float32) @ seen.astype(np.float32)
    # In a short sample half the dates are enough, since its length is not the fault of its gaps.
    scant = np.argwhere(np.triu(shared < min(fewest, len(seen) / 2), 1))
    if not len(scant):
        return None
    i, j = min(scant.tolist(), key=lambda pair: shared[pair[0], pair[1]])
    common = np.arange(len(y.values))[rows][seen[:, i] & seen[:, j]]
    span = f", from {y.row(common[0])} to {y.row(common[-1])}" if len(common) else ""
    more = f"; {len(scant) - 1} more pairs have too few as well" if len(scant) > 1 else ""
    return Finding(
        f"{y.column(i)} and {y.column(j)} of y share {len(common)} dates{span}, and their "
        f"correlation needs {fewest}{more}",
        "leave one of them out, or use a factor model, which needs no common dates",
    )
