"""What an analysis returns, as columns with a row a replication."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfactor._estimators import inference
from jaxfactor._results.fits import FitBatch
from jaxfactor.diagnostics._result import TestResult

Columns = dict[str, np.ndarray]
SE, ON_BOUND, CONVERGED, PVALUE = ".se", ".on_bound", ".converged", "pvalue"


def as_columns(found: Any, count: int) -> Columns:
    if not isinstance(found, Mapping) or not found:
        raise TypeError(
            "analyse must return a dict of arrays with a row a sample, got "
            + ("an empty one" if isinstance(found, Mapping) else type(found).__name__)
        )
    columns: Columns = {}
    for key, value in found.items():
        for name, column in _spread(str(key), value, count):
            if name in columns:
                raise ValueError(f"analyse returned two columns named {name!r}")
            columns[name] = column
    return columns


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, TestResult):
        yield from (("statistic", value.statistic), (PVALUE, value.pvalue))
    elif isinstance(value, FitBatch):
        estimates, se = value._estimates, value.se()
        bound = inference.at_bounds(estimates) != 0
        for i, (name, column) in enumerate(value.params.items()):
            if not estimates.fixed[i]:
                yield from ((name, column), (name + SE, se[name]), (name + ON_BOUND, bound[:, i]))
        yield from (("loglik", value.loglik), (CONVERGED[1:], value.converged))
    else:
        yield from value.items()


def _spread(name: str, value: Any, count: int) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, Mapping | pd.DataFrame | TestResult | FitBatch):
        for key, part in _parts(value):
            yield from _spread(f"{name}.{key}", part, count)
        return
    array = np.array(value)  # a copy, so that no chunk's samples are kept alive
    if array.dtype == object and all(isinstance(item, str) for item in array.flat):
        array = array.astype(str)
    if array.dtype.kind not in "biufU":
        raise TypeError(f"analyse returned {name!r} of type {array.dtype}, not numbers or text")
    if array.shape[:1] != (count,):
        raise ValueError(
            f"analyse returned {name!r} with shape {array.shape}; it needs a first axis of "
            f"{count}, a row for each sample that it was given"
        )
    for place in np.ndindex(array.shape[1:]):
        suffix = f"[{','.join(str(i + 1) for i in place)}]" if place else ""
        yield name + suffix, array[:, *place]
