"""The true value of each column of a study, in the form that its estimates have."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxfactor._core.closures import by_value
from jaxfactor._core.params import same_up_to_unit_axes
from jaxfactor._core.specification import AbstractModel
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.names import parameter_names
from jaxfactor._results.estimate import Estimate
from jaxfactor._results.fits import FitBatch
from jaxfactor._search.normalising import normalised

Truth: TypeAlias = Mapping[str, Any] | pd.Series


class Fitted(NamedTuple):
    """What was fitted, without the data or the estimates. `names` has an entry for each value."""

    specification: AbstractModel
    likelihood: Likelihood
    fixed: tuple[bool, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, fits: FitBatch | Estimate) -> "Fitted":
        if isinstance(fits, FitBatch):
            estimates = fits._estimates
            fixed = tuple(estimates.fixed.tolist())
            return cls(estimates.specification, estimates.likelihood, fixed, tuple(fits._names))
        options = fits._options
        names = parameter_names(options.specification, options.likelihood, None)
        return cls(
            options.specification, options.likelihood, tuple(options.fixed.tolist()), tuple(names)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return by_value(Fitted, *self)  # a process pool could not send back a script's own model

    @property
    def numbered(self) -> list[str]:
        """The names that an array of each parameter would give its columns."""
        shapes = {name: param.shape for name, param in self.likelihood.layout.items()}
        return [entry for name, shape in shapes.items() for entry in entry_names(name, shape)]


class Fits(NamedTuple):
    """The fits that an analysis `returned`, by name, and all those that it was seen to make."""

    returned: dict[str, Fitted]
    made: list[Fitted]


def entry_names(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    """The name of each entry of an array, counted from 1, as in `beta[2,1]`."""
    for index in np.ndindex(shape):
        yield f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name


def _by_entry(truth: Mapping[str, Any]) -> dict[str, float]:
    """The true value of each entry. A single number also goes by `name[1]` and `name[1,1]`."""
    entries: dict[str, float] = {}
    for key, value in truth.items():
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"truth[{key!r}] must be numeric, got {value!r}") from None
        entries.update(zip(entry_names(key, array.shape), array.ravel().tolist(), strict=True))
        if array.size == 1:
            entries |= dict.fromkeys((key, f"{key}[1]", f"{key}[1,1]"), array.item())
    return entries


def _flat(fitted: Fitted, truth: Mapping[str, Any], entries: dict[str, float]) -> np.ndarray:
    """The truth as a vector of this fit's parameters, with NaN where there is no true value."""
    layout = fitted.likelihood.layout
    flat = np.array([entries.get(name, np.nan) for name in fitted.names])
    for name, place in layout.slices.items():
        if name in truth and same_up_to_unit_axes(np.shape(truth[name]), layout[name].shape):
            whole = np.ravel(np.asarray(truth[name], dtype=float))
            by_label = [label in truth for label in fitted.names[place]]
            flat[place] = np.where(by_label, flat[place], whole)
    return flat


def _as_estimated(fitted: Fitted, flat: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The truth with its signs, order and rotation normalised as the estimates are.

    A parameter that is left out is taken at its `typical` estimate. One that is given only in
    part, as by a smaller model, leaves no way to normalise.
    """
    layout = fitted.likelihood.layout
    is_known = ~np.isnan(flat)
    if any(is_known[place].any() != is_known[place].all() for place in layout.slices.values()):
        return flat
    stand_ins = np.where(np.isnan(typical), layout.vector("start"), typical)
    filled = np.where(is_known, flat, stand_ins)
    with np.errstate(all="ignore"):
        normal_form = normalised(
            fitted.specification, fitted.likelihood, np.array(fitted.fixed), filled[None]
        )[0]
    return np.where(is_known & np.isfinite(normal_form), normal_form, flat)


def _endings(column: str) -> list[str]:
    """`a.b.c` may be the parameter `a.b.c`, `b.c` or `c`."""
    return [column, *(column[i + 1 :] for i, character in enumerate(column) if character == ".")]


def true_values(truth: Truth, results: pd.DataFrame, fits: Fits) -> dict[str, float]:
    """The true value of each column that has one.

    A column of a returned fit is normalised as that fit is. Any other, as of `fits.params`,
    follows the first fit that was made with such a parameter.
    """
    if not isinstance(truth, Mapping | pd.Series):
        raise TypeError(f"truth must be a dict of names and values, got {type(truth).__name__}")
    returned = fits.returned
    all_fitted = [*fits.made, *returned.values()]
    named = {str(key): value for key, value in truth.items()}
    for fitted in all_fitted:
        named = fitted.likelihood.layout.by_leaf(named)
    entries = _by_entry(named)

    def as_estimated(fitted: Fitted, prefix: str) -> list[float]:
        flat = _flat(fitted, named, entries)
        typical = np.full(len(flat), np.nan)
        if np.isnan(flat).any():
            columns = [f"{prefix}.{name}" for name in fitted.names]
            typical = results.reindex(columns=columns).median().to_numpy(float)
        return _as_estimated(fitted, flat, typical).tolist()

    by_ending = dict(entries)
    for fitted in reversed(all_fitted):  # so that the first fit's values win
        values = as_estimated(fitted, "")
        for names in (fitted.numbered, fitted.names):
            pairs = zip(names, values, strict=True)
            by_ending |= {name: value for name, value in pairs if not np.isnan(value)}
    by_column: dict[str, float] = {}
    for prefix, fitted in returned.items():
        columns = (f"{prefix}.{name}" for name in fitted.names)
        by_column.update(zip(columns, as_estimated(fitted, prefix), strict=True))

    truths = {}
    parameters = {name for fitted in all_fitted for name in (*fitted.names, *fitted.numbered)}
    for column in results.select_dtypes(["number", "bool"]):
        if column in entries and column not in parameters:  # named in full, so taken as it is
            value = entries[column]
        elif column in by_column:
            value = by_column[column]
        else:
            matches = (by_ending[ending] for ending in _endings(column) if ending in by_ending)
            value = next(matches, np.nan)
        if not np.isnan(value):
            truths[column] = value
    return truths
