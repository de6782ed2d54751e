"""What is suspect in a sample, and what `suspect=` does about it."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from jaxfactor._data.user_tables import BadInput

Action: TypeAlias = Literal["raise", "skip", "keep"]


class Finding(NamedTuple):
    """`cells` marks those at fault in the table, if the rest can be fitted without them."""

    fault: str  # with the column and the dates
    remedy: str
    cells: np.ndarray | None = None


def as_action(suspect: str) -> Action:
    for action in get_args(Action):
        if suspect == action:
            return action
    raise ValueError(f"suspect must be 'raise', 'skip' or 'keep', got {suspect!r}")


def joined(*notes: str | None) -> str | None:
    return "; ".join(filter(None, notes)) or None


def _faults(findings: list[Finding]) -> str:
    return "; ".join(finding.fault for finding in findings)


def ruling(findings: Iterable[Finding | None], action: Action) -> str | None:
    """Raise, or give the note for data that are kept. Any cells to skip are gone by now."""
    present = [finding for finding in findings if finding is not None]
    if not present:
        return None
    if action == "keep":
        return f"kept although {_faults(present)}"
    text = "; ".join(f"{finding.fault}; {finding.remedy}" for finding in present)
    can_skip = action == "raise" and all(finding.cells is not None for finding in present)
    skip = "suspect='skip' treats those cells as missing, and " * can_skip
    raise BadInput(f"{text}. Otherwise {skip}suspect='keep' takes the data as they stand")


def skipping_note(findings: list[Finding], count: int) -> str:
    return f"skipped {count:,} cell{'s' * (count > 1)}, since {_faults(findings)}"
