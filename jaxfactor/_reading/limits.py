"""The largest input that is read. Each limit is checked before the work that it bounds."""

MOST_BYTES, MOST_CELLS, MOST_ROWS, MOST_COLUMNS = 2**30, 10**8, 10**7, 200_000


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
