"""Printing and writing a subcommand's result."""

import json
import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._front.files import write_atomically
from jaxfactor._front.rendering import Summary


class Report(NamedTuple):
    summary: Summary
    table: pd.DataFrame
    facts: dict[str, Any]
    converged: bool


def tabulated(title: str, table: pd.DataFrame, notes: list[str]) -> Summary:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:#.6g}"
        return str(value)

    rows = [list(map(cell, row)) for row in table.itertuples(name=None)]
    return Summary(title, {}, [[table.index.name or "", *map(str, table)], *rows], notes)


def _jsonable(value: Any) -> Any:
    """A table is a mapping of its rows. What is not finite is null."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, dict | pd.Series):
        return {str(key): _jsonable(own) for key, own in value.items()}
    if isinstance(value, list):
        return list(map(_jsonable, value))
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@\uff1d\uff0b\uff0d\uff20")
    return f"'{value}" if risky else value


def _csv(report: Report) -> str:
    """All text is quoted, so that no other separator inside a name can start a cell."""
    table = report.table.reset_index(allow_duplicates=True)
    return (
        table.map(_inert).rename(columns=_inert).to_csv(index=False, quoting=2, lineterminator="\n")
    )


_FORMATS = {
    ".csv": _csv,
    ".json": lambda report: json.dumps(_jsonable(report.facts), indent=2, allow_nan=False) + "\n",
    ".html": lambda report: f'<meta charset="utf-8">\n{report.summary.as_html()}\n',
    ".tex": lambda report: report.summary.as_latex() + "\n",
    ".txt": lambda report: report.summary + "\n",
}


def check_targets(given: Namespace) -> None:
    """Before the work, so that none is lost."""
    if given.out and Path(given.out).suffix.lower() not in _FORMATS:
        raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}; got {given.out!r}")
    taken = [Path(own).resolve() for own in (given.file, getattr(given, "future", None)) if own]
    taken += [Path(own.partition(".py:")[0] + ".py").resolve() for own in (given.model, given.dist)]
    for flag, name in (("--out", given.out), ("--save", given.save)):
        if not name:
            continue
        if (path := Path(name).resolve()) in taken:
            raise ValueError(f"{flag} {name} would overwrite a file that this command uses")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{flag} {name} must name a file in a folder that exists")
        taken.append(path)


def show(given: Namespace, report: Report) -> None:
    text = _FORMATS[".json" if given.json else ".txt"](report)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        if given.out:
            content = _FORMATS[Path(given.out).suffix.lower()](report).encode()
            write_atomically(Path(given.out), lambda file: file.write(content))
    finally:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
