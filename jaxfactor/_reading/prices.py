"""From prices to returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._reading.timeline import label


class Series(NamedTuple):
    """`values` has a row a series. `place(series, date)` says where one was in the file."""

    names: list[str]
    values: np.ndarray
    dates: pd.Index | None
    place: Callable[[int, int], str]


def _check_positive(prices: Series) -> None:
    wrong = [j for j, own in enumerate(prices.values) if (own <= 0).any()]
    if not wrong:
        return
    row, series = min((int((prices.values[j] <= 0).argmax()), j) for j in wrong)
    own, remedies = prices.values[series], []
    if len(wrong) < len(prices.names):
        remedies.append("if not every column holds prices, pick those that do with columns=")
    if not (own < 0).any():
        remedies.append("if 0 marks a missing price, pass na_values=0")
    elif len(wrong) == len(prices.names):
        remedies.append("if the file holds returns already, leave prices= out")
    raise ValueError(
        f"{prices.place(series, row)}: the price {own[row]:g} is not positive; "
        + "; ".join(remedies)
    )


def returns(
    prices: Series, simple: bool, scale: float, gaps: str | None, notices: list[str]
) -> Series:
    """In the prices' own memory. A date with no price at all is a holiday."""
    _check_positive(prices)
    traded = np.zeros(prices.values.shape[1], bool)
    for own in prices.values:
        traded |= ~np.isnan(own)
    kept = slice(None) if traded.all() else traded
    count, lost = max(int(traded.sum()) - 1, 0), []
    index = None if prices.dates is None else prices.dates[kept][1:]
    for name, row in zip(prices.names, prices.values, strict=True):
        present = ~np.isnan(own := row[kept])
        known = own if present.all() else own[present]
        with np.errstate(over="ignore", divide="ignore"):
            changes = np.diff(known)
            changes /= known[:-1]
            changes = changes if simple else np.log1p(changes, out=changes)
            changes *= scale
        if np.isinf(changes).any():
            raise ValueError(f"the prices of {name!r} are so far apart that a return is infinite")
        if known is own:
            row[:count] = changes
            continue
        ends = np.flatnonzero(present)
        if gaps != "span" and (across := np.diff(ends) > 1).any():
            changes[across] = np.nan
            lost.append((name, int(across.sum()), int(ends[across.argmax()])))
        row[:count] = np.nan
        row[ends[1:] - 1] = changes
    if lost and gaps is None:
        total, (name, _, first) = sum(own[1] for own in lost), lost[0]
        where = f"in row {first}" if index is None else f"on {label(index[first])}"
        notices.append(
            f"{total:,} move{'s' * (total > 1)} across a missing price, in {len(lost):,} series, "
            f"{'are' if total > 1 else 'is'} lost, as for {name!r} {where}; gaps='span' keeps such "
            "moves, and gaps='missing' confirms this"
        )
    return prices._replace(values=prices.values[:, :count], dates=index)
