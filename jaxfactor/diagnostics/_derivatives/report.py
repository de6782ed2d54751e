"""The outcome of a check of derivatives."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd

_ILL_CONDITIONED = 1e4  # the closed forms can lose twice as many digits as this has


class Comparison(NamedTuple):
    """Where autodiff and one other source differ most in one quantity."""

    quantity: str
    against: str
    gap: float  # infinite if a value is not finite
    tolerance: float
    parameter: str | None
    date: Hashable
    autodiff: float
    other: float

    @property
    def ok(self) -> bool:
        return self.gap <= self.tolerance

    @property
    def place(self) -> str:
        date = self.date
        if isinstance(date, pd.Timestamp) and date == date.normalize():
            date = date.date()
        when = None if date is None else f"at {date}"
        return " ".join(part for part in (self.parameter, when) if part)


class DerivativeReport:
    """What `check_derivatives` found. Print it, or read `ok` and `table`."""

    def __init__(self, title: str, comparisons: Sequence[Comparison], condition: float) -> None:
        self._title = title
        self._comparisons = tuple(comparisons)
        self._condition = condition

    @property
    def ok(self) -> bool:
        """Whether every value is finite and every gap is within its tolerance."""
        return all(row.ok for row in self._comparisons)

    @property
    def table(self) -> pd.DataFrame:
        """A row a comparison, indexed by `quantity` and `against`, describing its largest gap."""
        table = pd.DataFrame(self._comparisons, dtype=object)
        table = table.astype(dict.fromkeys(("gap", "tolerance", "autodiff", "other"), float))
        table["ok"] = [row.ok for row in self._comparisons]
        return table.set_index(["quantity", "against"]).sort_index()

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        cells = [("autodiff's", "against", "largest gap", "tolerance", "", "where")]
        for row in self._comparisons:
            gap = f"{row.gap:.1e}"
            tolerance = f"{row.tolerance:.0e}"
            outcome = "ok" if row.ok else "FAILS"
            cells.append((row.quantity, row.against, gap, tolerance, outcome, row.place))
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
        failures = [
            f"{row.quantity}, {row.place}: autodiff {row.autodiff:.10g}, "
            f"{row.against} {row.other:.10g}"
            for row in self._comparisons
            if not row.ok
        ]
        if failures and self._condition > _ILL_CONDITIONED:
            failures.append(
                f"A correlation matrix has a condition number of {self._condition:.0e}, so "
                "rounding may be the cause. Check again at a point where it is smaller."
            )
        verdict = ["Not ok:", *failures] if failures else ["All derivatives agree."]
        return "\n".join([self._title, "", *lines, "", *verdict])
