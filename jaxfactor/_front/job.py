"""One call's model, distribution and fixed values, applied to each of its samples."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxfactor._core.model import Model, as_specification
from jaxfactor._derivatives.functions import past_initial
from jaxfactor._estimation import inference, methods
from jaxfactor._estimation.chunks import numerics
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.labels import flat_values, parameter_names
from jaxfactor._estimation.messages import CAVEATS, WITH_ESTIMATES
from jaxfactor._estimation.samples import Sample
from jaxfactor._front import vetting
from jaxfactor._front.checks import Labels, check_nonnegative, checked, plainly_sound
from jaxfactor._front.limits import WORKING_MATRICES, check_model
from jaxfactor._front.memory import check_size
from jaxfactor._front.recipe import Recipe
from jaxfactor._front.tables import Table
from jaxfactor._solver.types import Status

_SCREENED_NUMBERS = 2**16  # at once, which stays in the processor's cache
_KEPT_MATRICES = 4  # p x p, for each sample's errors
_FEWER_PARAMETERS = "take fewer series, or a factor model; to fit each column alone use fit_batch"


def caveat(estimates: Estimates, row: int) -> str | None:
    codes = estimates.outcome.caveat
    return None if codes is None else CAVEATS.get(codes[row])


def _unsettled(estimates: Estimates, row: int, names: list[str]) -> str | None:
    """For a search that failed, the parameter that is furthest from rest."""
    outcome = estimates.outcome
    if (
        outcome.status.item(row) not in (Status.ITERATION_LIMIT, Status.STALLED)
        or estimates.in_steps
    ):
        return None
    one, score = estimates.one(row), outcome.score[row]
    free = ~estimates.fixed & ~outcome.inert[row] & (inference.at_bounds(one)[0] * score <= 0)
    pulls = np.where(free, np.abs(np.nan_to_num(score)) * inference.units(one)[0], 0)
    if not pulls[i := pulls.argmax()]:
        return None
    way = "rises" if score[i] > 0 else "falls"
    return f"the likelihood gains most if {names[i]} {way} from {outcome.theta[row, i]:.4g}"


def status_of(estimates: Estimates, row: int, labels: Labels, names: list[str]) -> str:
    """In words. A sample with no valid start loses its estimates, once they have said why."""
    if (status := WITH_ESTIMATES.get(estimates.outcome.status.item(row))) is not None:
        return "; ".join(
            filter(
                None,
                (status, _unsettled(estimates, row, names), caveat(estimates, row), labels.warning),
            )
        )
    if estimates.samples[row] is None:
        return "bad input: y is not finite"
    cause = vetting.why_no_start(estimates, row, labels, names)
    estimates.outcome.theta[row], estimates.outcome.binding[row] = np.nan, False
    return f"bad input: {cause}"


class Job:
    """A model and a distribution for `count` samples of one width, with any fixed values."""

    def __init__(
        self,
        model: Any,
        dist: Any,
        n_series: int,
        columns: Any,
        regressors: Sequence[Table | None],
        fixed: Any,
        method: str | None,
        bandwidth: float | None,
        count: int = 1,
    ) -> None:
        tables = [table for table in regressors if table is not None]
        labels = {None if t.columns is None else tuple(t.columns) for t in tables}
        spec = as_specification(model)._with_regressors(
            tables[0].values.shape[1] if tables else None,
            labels.pop() if len(labels) == 1 else None,
        )
        check_model(spec, n_series)
        with numerics():
            spec, self.likelihood = methods.prepared(
                spec, dist, n_series, tables[0].values.shape[1] if tables else None
            )
        self.specification = spec
        p = self.likelihood.layout.size
        check_size(
            f"fitting {p:,} parameters" + f" to each of {count:,} samples" * (count > 1),
            p * p * (WORKING_MATRICES + _KEPT_MATRICES * count),
            "fit the samples a part at a time" if count > 1 else _FEWER_PARAMETERS,
        )
        self.names = parameter_names(spec, self.likelihood, columns)
        given, held = self.values("fixed", fixed), methods.held_values(spec, self.likelihood)
        for name, gaps in self.likelihood.layout.unflatten(np.abs(given - held)).items():
            if (gaps > 0).any():
                raise ValueError(f"fixed[{name!r}] contradicts a value that the model holds")
        self.fixed = np.where(np.isnan(held), given, held)
        self.n_free = int(np.isnan(self.fixed).sum())

        self._initial, self._levels = spec._n_initial(), spec._takes_levels()
        self._nonnegative = spec._nonnegative_regressors()

        mask = ~np.isnan(self.fixed)
        method, bandwidth = methods.resolved(method, bandwidth, spec, self.likelihood, mask)
        self.recipe = Recipe(spec, self.likelihood, self.fixed, method, bandwidth)

    def checked(self, y: Table, x: Table | None, missing: str) -> tuple[Sample, Labels]:
        sample, labels = checked(y, x, missing, self.n_free, self._initial, self._levels)
        check_nonnegative(x, labels.positions, self._nonnegative)
        return Sample(*past_initial(self._initial, *sample, np)), labels

    def screened(self, tables: Sequence[Any]) -> dict[int, tuple[Sample, Labels]]:
        """What `checked` gives without regressors, for those that can be passed in bulk."""
        by_shape, passed = defaultdict(list), {}
        for i, table in enumerate(() if self._initial else tables):
            if isinstance(table, Table) and table.values.shape[1] == self.likelihood.n_series:
                by_shape[table.values.shape].append(i)
        for (length, n), places in by_shape.items():
            step = max(1, _SCREENED_NUMBERS // max(1, length * n))
            for block in (places[first : first + step] for first in range(0, len(places), step)):
                for i in compress(block, plainly_sound([tables[i] for i in block], self.n_free)):
                    values, dates, columns = tables[i]
                    passed[i] = (
                        Sample(values, None),
                        Labels(dates, columns, slice(None), length, None),
                    )
        return passed

    def values(self, what: str, given: Any) -> np.ndarray:
        return flat_values(what, given, self.likelihood.layout, self.names)

    def starts(self, start: Any, index: pd.Index) -> np.ndarray:
        if not isinstance(start, pd.DataFrame):
            return np.broadcast_to(self.values("start", start), (len(index), len(self.names)))
        if not start.index.equals(index):
            raise ValueError("a DataFrame of starts needs a row a sample, labelled as in ys")
        return np.array([self.values("start", row.dropna()) for _, row in start.iterrows()])

    def vet(self, sample: Any, x: Any, start: np.ndarray) -> None:
        spec, likelihood = self.specification, self.likelihood
        vetting.vet(spec, likelihood, sample, x)
        given = np.where(np.isnan(self.fixed), start, self.fixed)
        vetting.vet_distribution(likelihood, sample, given, ~np.isnan(self.fixed), self.names)
        if isinstance(spec, Model) and np.isnan([start, self.fixed]).all():
            declared = likelihood.layout.vector("start")
            if cause := vetting.violated(spec, likelihood, declared, self.names):
                raise ValueError(f"the model's declared start is infeasible: {cause}")
