"""What an analysis returns, as columns with a row a replication."""

from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
import pandas as pd

from jaxfactor._arrays import AnyArray
from jaxfactor._inference import covariances
from jaxfactor._results.estimate import Estimate
from jaxfactor._results.fits import FitBatch
from jaxfactor._studies.truths import Fitted, entry_names
from jaxfactor.diagnostics._result import TestResult

Columns = dict[str, np.ndarray]
SE = ".se"
ON_BOUND = ".on_bound"
CONVERGED = ".converged"
PVALUE = "pvalue"


def _of_fits(fits: FitBatch | Estimate) -> Iterator[tuple[str, AnyArray]]:
    """The columns of a batch of fits, by their names within it."""
    fitted = Fitted.of(fits)
    theta = (fits._estimates.solution if isinstance(fits, FitBatch) else fits._solution).theta
    if not isinstance(theta, jax.core.Tracer):
        theta = np.asarray(theta)
    se = fits._se(None, None)
    on_bound = covariances.sides(fitted.likelihood.layout, theta) != 0
    for i, name in enumerate(fitted.names):
        if not fitted.fixed[i]:
            yield name, theta[..., i]
            yield name + SE, se[..., i]
            yield name + ON_BOUND, on_bound[..., i]
    yield "loglik", fits.loglik
    yield CONVERGED.removeprefix("."), fits.converged


def named_values(analysis: object, note: Callable[[str, object], None]) -> dict[str, object]:
    """The arrays within an analysis, by their full names. `note` sees every value on the way."""
    if not isinstance(analysis, Mapping) or not analysis:
        raise TypeError(
            "analyse must return a dict of arrays with a row a sample, got "
            + ("an empty one" if isinstance(analysis, Mapping) else type(analysis).__name__)
        )
    values: dict[str, object] = {}

    def add(name: str, value: object) -> None:
        note(name, value)
        if isinstance(value, TestResult):
            value = {"statistic": value.statistic, PVALUE: value.pvalue}
        elif isinstance(value, FitBatch | Estimate):
            value = dict(_of_fits(value))
        if isinstance(value, Mapping | pd.DataFrame):
            for key, part in value.items():
                add(f"{name}.{key}", part)
        else:
            _put(values, name, value)

    for key, value in analysis.items():
        add(str(key), value)
    return values


def _put(target: dict, name: str, value: object) -> None:
    if name in target:
        raise ValueError(f"analyse returned two columns named {name!r}")
    target[name] = value


def as_columns(values: Mapping[str, object], count: int) -> Columns:
    columns: Columns = {}
    for name, value in values.items():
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
        shape = array.shape[1:]
        for entry, index in zip(entry_names(name, shape), np.ndindex(shape), strict=True):
            _put(columns, entry, array[:, *index])
    return columns
