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


def _reading_options(arguments: Namespace, *selectors: str) -> dict[str, Any]:
    """Keywords for `read_returns`: the file's format, and these flags that select a part of it."""
    unchanged = "dayfirst", "date_format", "decimal", "encoding", "header", "percent"
    options = {name: getattr(arguments, name) for name in unchanged}
    options["dates"] = False if arguments.dates == "none" else _typed(arguments.dates)
    options["sep"] = "\t" if arguments.sep in ("tab", r"\t") else arguments.sep
    options["na_values"] = None if arguments.na_values is None else listed(arguments.na_values)
    return options | {name: _typed(getattr(arguments, name)) for name in selectors}


def read(arguments: Namespace) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    if arguments.simple and not arguments.prices and arguments.percent is None:
        raise ValueError("--simple goes with --prices, or else with --percent or --no-percent")
    if arguments.gaps and not arguments.prices:
        raise ValueError("--gaps goes with --prices")
    options = _reading_options(arguments, "sheet", "panel", "series", "values")
    x = None
    columns = arguments.columns and list(map(Typed, listed(arguments.columns)))
    if arguments.regressors:
        regressors = list(map(Typed, listed(arguments.regressors)))
        x = read_returns(arguments.file, columns=regressors, **options)
        if arguments.prices and not columns:
            raise ValueError("with --prices and --regressors, name the prices with --columns")
    prices = arguments.prices and ("simple" if arguments.simple else "log")
    y = read_returns(arguments.file, columns=columns, prices=prices, gaps=arguments.gaps, **options)
    if x is not None:
        if not columns:
            y = y.drop(columns=x.columns, errors="ignore")
        if isinstance(y.index, pd.RangeIndex):
            # With no dates the rows are matched from the end, as returns lack the first price's.
            x = x.iloc[len(x) - len(y) :].set_axis(y.index)
        else:
            x = x.reindex(y.index)
    kept = _between(y.index, arguments.first, arguments.last)
    return y.iloc[kept], None if x is None else x.iloc[kept]


def _between(index: pd.Index, first: str | None, last: str | None) -> slice:
    if first is None and last is None:
        return slice(None)
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("--from and --to need dates, and the file has none")
    ends = []
    for flag, text in (("--from", first), ("--to", last)):
        if text is not None and len(text) == 6 and text.isdecimal():  # as in 195301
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


def future(arguments: Namespace, x: pd.DataFrame | None) -> pd.DataFrame | None:
    """The regressors of the steps ahead."""
    if (x is None) != (arguments.future is None):
        raise ValueError("a forecast takes --regressors and --future together, or neither")
    if x is None:
        return None
    options = _reading_options(arguments, "series", "values")
    return read_returns(arguments.future, columns=list(x), **options)
