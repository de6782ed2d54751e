"""`suspect="skip"`: samples lose their suspect cells before anything else looks at them."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxfactor._data.batches import Tables
from jaxfactor._data.checks import check_aligned, rows_to_fit
from jaxfactor._data.suspect import Context, without_suspect_cells
from jaxfactor._data.user_tables import BadInput, Table

Regressors = Sequence[Table | BadInput | None]


class Skipped(NamedTuple):
    tables: Tables
    missing: str  # as it must be for these tables
    notes: dict[int, str]  # for each sample that lost cells


def skipped(
    ys: Tables, xs: Regressors, missing: str, contexts: Sequence[Context | None]
) -> Skipped:
    """Put NaN in each sample's suspect cells. A sample with no context is left as it is."""
    tables = list(ys)
    notes: dict[int, str] = {}
    for i, (y, context) in enumerate(zip(ys, contexts, strict=True)):
        if isinstance(y, Table) and y.values.size and context is not None:
            tables[i], note = without_suspect_cells(y, context)
            if note is not None:
                notes[i] = note
    if not notes:
        return Skipped(ys, missing, notes)
    return allowing_gaps(Skipped(tables, missing, notes), ys, xs)


def allowing_gaps(new: Skipped, originals: Tables, xs: Regressors) -> Skipped:
    """Change missing="raise" to "skip", for the gaps that the library has made in `new`.

    A sample that already had gaps in the `originals` is still refused.
    """
    if new.missing != "raise":
        return new
    tables = list(new.tables)
    for i, (y, x) in enumerate(zip(originals, xs, strict=True)):
        if isinstance(y, BadInput) or isinstance(x, BadInput):
            continue
        try:
            if x is not None:
                check_aligned(y, x)
            rows_to_fit(y, x, new.missing)
        except BadInput as fault:
            tables[i] = fault
    return Skipped(tables, "skip", new.notes)
