"""What is suspect in a sample, and what `suspect=` does about it."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from jaxfactor._data.user_tables import BadInput

Action: TypeAlias = Literal["raise", "skip", "keep"]


class Finding(NamedTuple):
    """One suspect feature of a sample.

    `cells` is a mask of the table's cells at fault, or None if leaving cells out would not help.
    """

    fault: str  # with the column and the dates
    remedy: str
    cells: np.ndarray | None = None


def as_action(suspect: str) -> Action:
    for action in get_args(Action):
        if suspect == action:
            return action
    raise ValueError(f"suspect must be 'raise', 'skip' or 'keep', got {suspect!r}")


def joined(*notes: str | None) -> str | None:
    """The notes that are not empty as one text, or None if there are none."""
    return "; ".join(filter(None, notes)) or None


def _faults(findings: list[Finding]) -> str:
    return "; ".join(finding.fault for finding in findings)


def ruling(findings: Iterable[Finding | None], action: Action) -> str | None:
    """Raise `BadInput` for any findings, or with "keep" return a note of them.

    Under "skip", the cells that can be skipped are already gone, so what remains is refused.
    """
    present = [finding for finding in findings if finding is not None]
    if not present:
        return None
    if action == "keep":
        return f"kept although {_faults(present)}"
    text = "; ".join(f"{finding.fault}; {finding.remedy}" for finding in present)
    can_skip = action == "raise" and all(finding.cells is not None for finding in present)
    skip = "suspect='skip' treats those cells as missing, and " if can_skip else ""
    raise BadInput(f"{text}. Otherwise {skip}suspect='keep' takes the data as they stand")


def skipping_note(findings: list[Finding], count: int) -> str:
    cells = "cells" if count > 1 else "cell"
    return f"skipped {count:,} {cells}, since {_faults(findings)}"
