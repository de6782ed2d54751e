"""The fixed and starting values of a fit on the host, where a faulty one can be refused."""

import numpy as np
import pandas as pd

from jaxfactor._fitting.arguments import Arguments
from jaxfactor._fitting.setting_up import SetUp
from jaxfactor._likelihood.names import Values, fixed_by_model, flat_values


def _flat(setup: SetUp, what: str, values: Values) -> np.ndarray:
    return flat_values(what, values, setup.options.likelihood.layout, setup.names)


def _check_fixed(setup: SetUp, fixed: Values) -> None:
    likelihood = setup.options.likelihood
    by_model = fixed_by_model(setup.options.specification, likelihood)
    differs = np.abs(_flat(setup, "fixed", fixed) - by_model) > 0
    wrong = [name for name, mask in likelihood.layout.unflatten(differs).items() if mask.any()]
    if wrong:
        raise ValueError(f"fixed[{wrong[0]!r}] contradicts a value that the model holds")


def _starts_by_sample(setup: SetUp, start: pd.DataFrame, index: pd.Index) -> np.ndarray:
    if not start.index.equals(index):
        raise ValueError("a DataFrame of starts needs a row a sample, labelled as in ys")
    starts = np.full((len(index), len(setup.names)), np.nan)
    doubtful = np.ones(len(index), bool)
    is_by_entry = start.columns.is_unique and start.columns.isin(setup.names).all()
    # A table of plain numbers is checked at one go, and only its faulty rows are read singly.
    if is_by_entry and all(dtype.kind in "fiu" for dtype in start.dtypes):
        starts[:] = start.reindex(columns=setup.names).to_numpy(float, na_value=np.nan)
        lower, upper = setup.options.likelihood.bounds()
        doubtful = (np.isinf(starts) | (starts < lower) | (starts > upper)).any(axis=1)
    for row in np.flatnonzero(doubtful).tolist():
        starts[row] = _flat(setup, "start", start.iloc[row].dropna())
    return starts


def given_values(setup: SetUp, arguments: Arguments, index: pd.Index | None) -> np.ndarray:
    """A row a sample: the fixed values, any starts, and otherwise NaN. One fit has no `index`."""
    _check_fixed(setup, arguments.fixed)
    if isinstance(arguments.start, pd.DataFrame) and index is not None:
        starts = _starts_by_sample(setup, arguments.start, index)
    else:
        count = 1 if index is None else len(index)
        starts = np.tile(_flat(setup, "start", arguments.start), (count, 1))
    return np.where(setup.options.fixed, setup.fixed_values, starts)
