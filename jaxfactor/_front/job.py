"""One call's model, distribution and fixed values, applied to each of its samples."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxfactor._core.model import Model, as_specification
from jaxfactor._derivatives.functions import past_initial
from jaxfactor._derivatives.likelihood import declared
from jaxfactor._distributions import as_distribution
from jaxfactor._distributions.independent import Independent
from jaxfactor._estimation.chunks import numerics
from jaxfactor._estimation.estimates import Caveat, Estimates
from jaxfactor._estimation.samples import Sample
from jaxfactor._estimation.semiparametric import BANDWIDTH
from jaxfactor._estimation.solver import Status
from jaxfactor._front import vetting
from jaxfactor._front.checks import Labels, check_nonnegative, checked, plainly_sound
from jaxfactor._front.labels import flat_values, parameter_names
from jaxfactor._front.methods import estimator
from jaxfactor._front.options import check_size
from jaxfactor._front.recipe import Recipe
from jaxfactor._front.tables import Table

_SCREENED_NUMBERS = 2**16  # at once, which stays in the processor's cache
_WORKING_MATRICES, _KEPT_MATRICES = 40, 4  # p x p, for the solver and for each sample's errors
_FEWER_PARAMETERS = "take fewer series, or a factor model; to fit each column alone use fit_batch"
_STATUS = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "not converged: the iteration limit was reached",
    Status.STALLED: "not converged: no step raises the likelihood, yet this is not a maximum",
    Status.NO_STEP: "not converged: the one step leads where the model has no likelihood, so "
    "these are the estimates that it started from",
    Status.NO_ROOT: "not converged: the moment equation for eta has no root, as can happen when "
    "the sixth moment does not exist; use method='sequential'",
}
_CAVEATS = {
    Caveat.NO_FOURTH_MOMENT: "the fitted kurtosis is infinite, so the Gaussian first step has no "
    "standard errors; use method='ml'",
    Caveat.NO_EIGHTH_MOMENT: "with eta >= 1/8 the eighth moment does not exist, so this estimate "
    "of eta has no standard error, and is inconsistent if the truth is over 1/4; use method='ml'",
}


def caveat(estimates: Estimates, row: int) -> str | None:
    codes = estimates.outcome.caveat
    return None if codes is None else _CAVEATS.get(codes[row])


def status_of(estimates: Estimates, row: int, labels: Labels, names: list[str]) -> str:
    """In words. A sample with no valid start loses its estimates, once they have said why."""
    if (status := _STATUS.get(estimates.outcome.status.item(row))) is not None:
        return "; ".join(filter(None, (status, caveat(estimates, row), labels.warning)))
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
        dist = as_distribution(dist)
        spec = as_specification(model)._with_regressors(
            tables[0].values.shape[1] if tables else None,
            labels.pop() if len(labels) == 1 else None,
        )
        independent = isinstance(dist, Independent) and dist._identifies_root
        spec = self.specification = spec._with_independent_shocks(independent)
        with numerics():
            self.likelihood = declared(
                spec, dist, n_series, tables[0].values.shape[1] if tables else None
            )
        p = self.likelihood.layout.size
        check_size(
            f"fitting {p:,} parameters" + f" to each of {count:,} samples" * (count > 1),
            p * p * (_WORKING_MATRICES + _KEPT_MATRICES * count),
            "fit the samples a part at a time" if count > 1 else _FEWER_PARAMETERS,
        )
        self.names = parameter_names(spec, self.likelihood, columns)
        self.fixed = self.values("fixed", fixed)
        held = self.likelihood.layout.unflatten(self.fixed)
        for name, values in spec._held(n_series).items():
            if (np.abs(held[name] - values) > 0).any():
                raise ValueError(f"fixed[{name!r}] contradicts a value that the model holds")
            held[name][~np.isnan(values)] = values[~np.isnan(values)]
        self.n_free = int(np.isnan(self.fixed).sum())
        masks = self.likelihood.layout.unflatten(~np.isnan(self.fixed))
        spec._check_estimable(n_series, masks)

        self._initial, self._levels = spec._n_initial(), spec._takes_levels()
        self._nonnegative = spec._nonnegative_regressors()

        if method is None:
            method = "ml" if spec._steps(n_series) is None else "two-step"
        estimator(method, bandwidth, spec, self.likelihood, masks)  # raises if it does not apply
        if method in ("ssp", "sp"):
            bandwidth = float(BANDWIDTH if bandwidth is None else bandwidth)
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
