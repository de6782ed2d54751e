"""One call's model, distribution and fixed values, applied to each of its samples."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.devices import numerics
from jaxfactor._core.gaps import parted
from jaxfactor._core.mixins import EstimatedInSteps, MeanDynamics, VarianceRecursion
from jaxfactor._core.model import Declaration, as_specification
from jaxfactor._core.specification import AbstractModel
from jaxfactor._data.checks import check_nonnegative, checked
from jaxfactor._data.findings import Action
from jaxfactor._data.labels import Labels
from jaxfactor._data.limits import WORKING_MATRICES, check_model
from jaxfactor._data.memory import check_size
from jaxfactor._data.user_tables import BadInput, Table
from jaxfactor._estimators import inference, methods
from jaxfactor._estimators.expected import Expected
from jaxfactor._estimators.messages import CAVEATS, WITH_ESTIMATES
from jaxfactor._estimators.names import Values, flat_values, parameter_names
from jaxfactor._estimators.screening import Rules
from jaxfactor._fitting import validation
from jaxfactor._fitting.options import FitOptions
from jaxfactor._likelihood.blocks import choose_sweep
from jaxfactor._likelihood.declaring import sample_width
from jaxfactor._likelihood.functions import Dist, as_sample
from jaxfactor._likelihood.observed import whole
from jaxfactor._likelihood.samples import Sample
from jaxfactor._solver.types import Status

_KEPT_MATRICES = 4  # p x p, for each sample's errors
_VECTORS = 200  # of length p, that a fit holds where it has no such matrix
_FEWER_PARAMETERS = "take fewer series, or a factor model; to fit each column alone use fit_batch"


def caveat(estimates: Estimates, row: int) -> str | None:
    codes = estimates.solution.caveat
    return None if codes is None else CAVEATS.get(codes[row])


def _unsettled(estimates: Estimates, row: int, names: list[str]) -> str | None:
    """For a search that failed, the parameter that is furthest from rest."""
    solution = estimates.solution
    if (
        solution.status.item(row) not in (Status.ITERATION_LIMIT, Status.STALLED)
        or estimates.in_steps
    ):
        return None
    one = estimates.one(row)
    score = solution.score[row]
    free = (
        ~estimates.fixed & ~solution.unidentified[row] & (inference.at_bounds(one)[0] * score <= 0)
    )
    pulls = np.where(free, np.abs(np.nan_to_num(score)) * inference.units(one)[0], 0)
    if not pulls[i := pulls.argmax()]:
        return None
    way = "rises" if score[i] > 0 else "falls"
    return f"the likelihood gains most if {names[i]} {way} from {solution.theta[row, i]:.4g}"


def status_of(estimates: Estimates, row: int, labels: Labels, names: list[str]) -> str:
    """In words. A sample with no valid start loses its estimates, once they have said why."""
    status = WITH_ESTIMATES.get(estimates.solution.status.item(row))
    if status is not None:
        notes = _unsettled(estimates, row, names), caveat(estimates, row), labels.warning
        return "; ".join(filter(None, (status, *notes)))
    if estimates.samples[row] is None:
        return "bad input: y is not finite"
    cause = validation.why_no_start(estimates, row, labels, names)
    estimates.solution.theta[row] = np.nan
    estimates.solution.binding[row] = False
    return f"bad input: {cause}"


def statuses_of(
    estimates: Estimates, labels: Sequence[Labels], names: list[str], warned: Iterable[int] = ()
) -> list[str]:
    """Of a batch, in which the labels of only the `warned` samples have a warning."""
    unusual = ~estimates.converged
    if estimates.solution.caveat is not None:
        unusual |= estimates.solution.caveat != 0
    statuses = [WITH_ESTIMATES[Status.CONVERGED]] * len(unusual)
    for row in {*np.flatnonzero(unusual).tolist(), *warned}:
        statuses[row] = status_of(estimates, row, labels[row], names)
    return statuses


def for_tables(model: AbstractModel, regressors: Sequence[Table]) -> AbstractModel:
    """The model, once it has found its columns among regressors that are all of one width."""
    labels = {None if x.columns is None else tuple(x.columns) for x in regressors}
    return as_specification(model).with_regressors(
        regressors[0].values.shape[1] if regressors else None,
        labels.pop() if len(labels) == 1 else None,
    )


def _shortest(spec: AbstractModel, n_series: int, ys: Iterable[Table | BadInput]) -> int:
    """The fewest cells that a sample has for each series, if the model's default rests on that."""
    if EstimatedInSteps.of(spec).composite_steps(n_series) is None:
        return 0
    cells = (int(np.isfinite(y.values).sum()) for y in ys if isinstance(y, Table))
    return min(cells, default=0) // n_series


class FitArguments:
    """A model and a distribution for `count` samples of one width, with any fixed values."""

    def __init__(
        self,
        model: AbstractModel,
        dist: Dist,
        n_series: int,
        columns: Sequence[Hashable] | None,
        regressors: Sequence[Table | None],
        fixed: Values,
        method: str | None,
        bandwidth: float | None,
        count: int = 1,
        gaps: int = 0,
        suspect: Action = "raise",
        ys: Iterable[Table | BadInput] = (),
    ) -> None:
        tables = [table for table in regressors if table is not None]
        spec = for_tables(model, tables)
        check_model(spec, n_series)
        with numerics():
            spec, self.likelihood = methods.prepared(
                spec, dist, n_series, tables[0].values.shape[1] if tables else None, gaps
            )
        self.specification = spec
        if method is None:
            method = methods.default_method(spec, n_series, _shortest(spec, n_series, ys))
        self._check_memory(method, tables[0].values.shape[1] if tables else None, count)
        self.names = parameter_names(spec, self.likelihood, columns)
        given = self.values("fixed", fixed)
        by_model = methods.fixed_by_model(spec, self.likelihood)
        for name, gaps in self.likelihood.layout.unflatten(np.abs(given - by_model)).items():
            if np.any(gaps > 0):
                raise ValueError(f"fixed[{name!r}] contradicts a value that the model holds")
        self.fixed = np.where(np.isnan(by_model), given, by_model)
        self.n_free = int(np.isnan(self.fixed).sum())

        self.expected = Expected.of(spec, n_series)
        self.suspect = suspect
        self.rules = Rules(
            nonnegative=tuple(VarianceRecursion.of(spec).nonnegative_regressors()),
            initial=MeanDynamics.of(spec).n_initial(),
            gaps=bool(self.likelihood.gaps),
            precision=np.dtype(float),
        )

        mask = ~np.isnan(self.fixed)
        method, bandwidth = methods.resolved(method, bandwidth, spec, self.likelihood, mask)
        self.options = FitOptions(spec, self.likelihood, self.fixed, method, bandwidth)

    def _check_memory(self, method: str, regressors: int | None, count: int) -> None:
        spec = self.specification
        likelihood = self.likelihood
        n = likelihood.n_series
        p = likelihood.layout.size
        remedy = _FEWER_PARAMETERS
        numbers = p * p * (WORKING_MATRICES + _KEPT_MATRICES * count)
        if method == "composite":
            numbers = _VECTORS * p * count
        elif EstimatedInSteps.of(spec).composite_steps(n) is not None:
            remedy = "use method='composite', which takes the series in pairs"
        elif method == "ml":
            with numerics():
                sweep = choose_sweep(likelihood, sample_width(spec, n, regressors, likelihood.gaps))
                numbers = numbers if p <= 100 or sweep.partition is None else _VECTORS * p * count
        check_size(
            f"fitting {p:,} parameters" + f" to each of {count:,} samples" * (count > 1),
            numbers,
            "fit the samples a part at a time" if count > 1 else remedy,
        )

    def checked(
        self, y: Table, x: Table | None, missing: str, trim: bool = True
    ) -> tuple[Sample, Labels]:
        sample, labels = checked(
            y, x, missing, self.n_free, self.rules.initial, self.expected, self.suspect, trim
        )
        check_nonnegative(x, labels.positions, self.rules.nonnegative)
        with np.errstate(all="ignore"):  # data that overflow are refused later, and by name
            return as_sample(self.likelihood, self.rules.initial, *sample), labels

    def values(self, what: str, given: Values) -> np.ndarray:
        return flat_values(what, given, self.likelihood.layout, self.names)

    def starts(self, start: Values | pd.DataFrame, index: pd.Index) -> np.ndarray:
        if not isinstance(start, pd.DataFrame):
            return np.broadcast_to(self.values("start", start), (len(index), len(self.names)))
        if not start.index.equals(index):
            raise ValueError("a DataFrame of starts needs a row a sample, labelled as in ys")
        starts = np.full((len(index), len(self.names)), np.nan)
        doubtful = np.ones(len(index), bool)
        by_entry = start.columns.is_unique and start.columns.isin(self.names).all()
        if by_entry and all(dtype.kind in "fiu" for dtype in start.dtypes):
            starts[:] = start.reindex(columns=self.names).to_numpy(float, na_value=np.nan)
            lower, upper = map(self.likelihood.layout.vector, ("lower", "upper"))
            doubtful = (np.isinf(starts) | (starts < lower) | (starts > upper)).any(axis=1)
        for row in np.flatnonzero(doubtful).tolist():
            starts[row] = self.values("start", start.iloc[row].dropna())
        return starts

    def validate(self, sample: Sample, x: Table | None, start: np.ndarray) -> None:
        spec = self.specification
        likelihood = whole(self.likelihood)
        if self.likelihood.gaps:
            sample = Sample._make([sample.y, parted(np.asarray(sample.x), likelihood.n_series)[0]])
        validation.validate(spec, likelihood, sample, x)
        given = np.where(np.isnan(self.fixed), start, self.fixed)
        validation.validate_distribution(
            likelihood, sample, given, ~np.isnan(self.fixed), self.names
        )
        if isinstance(spec, Declaration) and np.isnan(np.array([start, self.fixed])).all():
            declared = likelihood.layout.vector("start")
            if cause := validation.violated(spec, likelihood, declared, self.names):
                raise ValueError(f"the model's declared start is infeasible: {cause}")
