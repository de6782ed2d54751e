"""The largest input that is read. Each limit is checked before the work that it bounds."""

from jaxfactor._data.memory import check_size

MOST_BYTES = 2**30
MOST_CELLS = 10**8
MOST_ROWS = 2 * 10**7
MOST_COLUMNS = 200_000
MOST_CHARACTERS = 2**17  # in a cell
MOST_PIVOTED_CELLS = 2 * 10**8  # dates times series, where each series has its own dates
LONG_CELL = f"has more than {MOST_CHARACTERS:,} characters, which is the limit for a cell"


def check_bytes(count: int, what: str = "it has") -> None:
    if count > MOST_BYTES:
        raise ValueError(f"{what} {count:,} bytes, over the limit of {MOST_BYTES:,}")


def check_shape(rows: int, columns: int) -> None:
    sizes = {
        "rows": (rows, MOST_ROWS),
        "columns": (columns, MOST_COLUMNS),
        "cells": (rows * columns, MOST_CELLS),
    }
    for what, (count, most) in sizes.items():
        if count > most:
            raise ValueError(f"it spans {count:,} {what}, over the limit of {most:,}")


def check_room(count: int) -> None:
    """Refuse a file that takes `count` bytes to read, if memory has no room for them."""
    check_size("reading it", count / 8, "split the file")


def check_pivoted(dates: int, series: int) -> None:
    what = f"a table of its {dates:,} dates and {series:,} series"
    if dates * series > MOST_PIVOTED_CELLS:
        raise ValueError(
            f"{what} is over the limit of {MOST_PIVOTED_CELLS:,} cells; pick some with columns="
        )
    check_size(what, dates * series, "pick some series with columns=")
