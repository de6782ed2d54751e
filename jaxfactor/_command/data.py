"""The series and the regressors that the arguments ask for."""

import csv
from argparse import Namespace
from typing import Any

import pandas as pd

from jaxfactor._reading.keys import Typed
from jaxfactor._reading.returns import read_returns


def listed(text: str) -> list[str]:
    """Comma-separated, with double quotes around a name that holds a comma."""
    return [item.strip() for item in next(csv.reader([text]), []) if item.strip()]


def _typed(text: str | None) -> int | str | None:
    return None if text is None else Typed(text)


def _options(given: Namespace) -> dict[str, Any]:
    passed = "dayfirst", "date_format", "decimal", "encoding", "header", "percent"
    return {name: getattr(given, name) for name in passed} | {
        "dates": False if given.dates == "none" else _typed(given.dates),
        "sep": "\t" if given.sep in ("tab", r"\t") else given.sep,
        "na_values": None if given.na_values is None else listed(given.na_values),
    }


def read(given: Namespace) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    if given.simple and not given.prices and given.percent is None:
        raise ValueError("--simple goes with --prices, or else with --percent or --no-percent")
    if given.gaps and not given.prices:
        raise ValueError("--gaps goes with --prices")
    picks = {name: _typed(getattr(given, name)) for name in ("sheet", "panel", "series", "values")}
    options: dict[str, Any] = _options(given) | picks
    x = None
    columns = given.columns and list(map(Typed, listed(given.columns)))
    if given.regressors:
        x = read_returns(given.file, columns=list(map(Typed, listed(given.regressors))), **options)
        if given.prices and not columns:
            raise ValueError("with --prices and --regressors, name the prices with --columns")
    prices = given.prices and ("simple" if given.simple else "log")
    y = read_returns(given.file, columns=columns, prices=prices, gaps=given.gaps, **options)
    if x is not None:
        y = y if columns else y.drop(columns=x.columns, errors="ignore")
        x = x.iloc[len(x) - len(y) :].set_axis(y.index) if _undated(y) else x.reindex(y.index)
    kept = _between(y.index, given.first, given.last)
    return y.iloc[kept], None if x is None else x.iloc[kept]


def _undated(frame: pd.DataFrame) -> bool:
    return isinstance(frame.index, pd.RangeIndex)


def _between(index: pd.Index, first: str | None, last: str | None) -> slice:
    if first is None and last is None:
        return slice(None)
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("--from and --to need dates, and the file has none")
    ends = []
    for flag, text in (("--from", first), ("--to", last)):
        if text is not None and len(text) == 6 and text.isdecimal():
            text = f"{text[:4]}-{text[4:]}"
        try:
            if text is not None and not text[:4].isdecimal():
                raise ValueError
            index.slice_indexer(text, text)
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{flag} takes a date such as 2008-12-31, got {text!r}") from None
        ends.append(text)
    kept = index.slice_indexer(*ends)
    if not len(index[kept]):
        span = f"{index[0].date()} to {index[-1].date()}"
        raise ValueError(f"no date lies between --from and --to; the file runs from {span}")
    return kept


def future(given: Namespace, x: pd.DataFrame | None) -> pd.DataFrame | None:
    if (x is None) != (given.future is None):
        raise ValueError("a forecast takes --regressors and --future together, or neither")
    picks = {name: _typed(getattr(given, name)) for name in ("series", "values")}
    options: dict[str, Any] = _options(given) | picks
    return None if x is None else read_returns(given.future, columns=list(x), **options)
