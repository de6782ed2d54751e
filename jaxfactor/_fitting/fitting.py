"""`fit` and `fit_batch`: check the input, estimate, and label the results."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from jaxfactor._core.specification import AbstractModel
from jaxfactor._data.batches import Tables, as_batch, batch_regressors
from jaxfactor._data.checks import gaps_of
from jaxfactor._data.findings import Action, as_action, joined
from jaxfactor._data.options import check_missing, precision
from jaxfactor._data.skipping import Regressors, Skipped, skipped
from jaxfactor._data.suspect import Context
from jaxfactor._data.user_tables import (
    BadInput,
    Many,
    Table,
    as_table,
    date_text,
)
from jaxfactor._data.warnings import (
    ConvergenceWarning,
    DataWarning,
    note_failures,
    note_fitted,
    warn,
)
from jaxfactor._distributions import Distribution
from jaxfactor._estimators.expected import Expected
from jaxfactor._estimators.messages import CAVEATS, WITH_ESTIMATES
from jaxfactor._estimators.names import Values
from jaxfactor._fitting import validation
from jaxfactor._fitting.admission import admitted, distinct, usual_width
from jaxfactor._fitting.arguments import FitArguments, caveat, for_tables, status_of, statuses_of
from jaxfactor._fitting.executors import check_executor
from jaxfactor._fitting.progress import progress_bar
from jaxfactor._likelihood.functions import Dist
from jaxfactor._likelihood.samples import Sample
from jaxfactor._likelihood.stack import lengths_of
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor._search.tasks import checked_effort
from jaxfactor._solver.types import Status

_EXAMPLES = 5  # samples that a batch's warning shows


def fit(
    model: AbstractModel,
    y: ArrayLike,
    dist: Distribution | str | None = None,
    x: ArrayLike | None = None,
    start: Values = None,
    fixed: Values = None,
    method: str | None = None,
    missing: str = "raise",
    *,
    suspect: str = "raise",
    bandwidth: float | None = None,
    max_iter: int = 200,
    restarts: int = 0,
    dtype: DTypeLike = "float64",
) -> Fit:
    """Estimate a model on one sample, by default by maximum likelihood.

    Args:
        model: a `Model`, or one of `jaxfactor.models`.
        y: a (T,) or (T, N) array, a Series or a DataFrame, oldest row first. Rows of NaN at either
            end are cut off.
        dist: one of `jaxfactor.distributions`, or `"normal"`, the default, `"t"`, `"ged"` or
            `"skew-t"`.
        x: regressors, with the rows of `y`.
        start: values to start from, by name: `{"alpha": [0.1]}` or `{"alpha[1]": 0.1}`.
        fixed: values that are held and not estimated, named in the same way.
        method: `"ml"` is the default, except that `CCC`, `DCC` and models with `targeting` take
            `"two-step"`, and a `DCC` of many series `"composite"`.
            `"sequential"`, `"sequential-mm"` and `"sequential-orthogonal"` estimate
            the shape after a Gaussian fit, and `"one-step"` then takes one scoring step. `"ssp"`
            and `"sp"` estimate the density by a kernel. `LatentFactorGARCH` also takes `"two-step"`
            and `"iterated"`.
        missing: `"raise"`; `"skip"` for the likelihood of the cells that are not NaN, with time
            going on across each gap; or `"drop"` to remove the rows with a NaN or an infinity.
        suspect: for data whose fit would mean nothing, such as prices, a halt, an unadjusted split
            or dates that go back: `"raise"`; `"skip"` to treat those cells as missing; or `"keep"`
            to fit them as they stand.
        bandwidth: for `"ssp"` and `"sp"`, as a multiple of Silverman's rule; by default 1.5.
        max_iter: the most steps from any one start.
        restarts: how many further starts to try, beyond the model's own. They are seeded.
        dtype: `"float32"` lets an accelerator search in single precision, and stops within 0.01
            standard errors of the maximum. All that is computed at the estimates is in float64.

    Returns:
        A `Fit`.

    Examples:
        >>> jf.fit(model, returns, dist="t").params.round(2).to_dict()
        {'mu': 0.08, 'omega': 0.02, 'alpha[1]': 0.18, 'beta[1]': 0.81, 'eta': 0.2}
    """
    options = solver_options(missing, max_iter, dtype, restarts)
    table = as_table(y, "y")
    regressors = None if x is None else as_table(x, "x")
    if table.values.shape[0] == 1 < table.values.shape[1] or not table.values.size:
        raise BadInput(f"too few observations: y has shape {np.shape(y)}, with a row a date")
    action = as_action(suspect)
    (left,), missing, notes = _to_fit(model, [table], [regressors], missing, action)
    if isinstance(left, BadInput):
        raise left
    n = table.values.shape[1]
    gaps = gaps_of([left], missing)
    arguments = FitArguments(
        model,
        dist,
        n,
        table.columns,
        [regressors],
        fixed,
        method,
        bandwidth,
        1,
        gaps,
        action,
        [left],
    )
    first = arguments.values("start", start)
    try:
        sample, labels = arguments.checked(left, regressors, missing)
    except BadInput as fault:
        raise BadInput(joined(str(fault), notes.get(0))) from None
    labels = labels._replace(warning=joined(notes.get(0), labels.warning))
    arguments.validate(sample, regressors, first)
    estimates = arguments.options.run([sample], first[None], unbatched=True, **options)
    status = status_of(estimates, 0, labels, arguments.names)
    if status.startswith("bad input"):
        raise BadInput(status.removeprefix("bad input: "))
    if not estimates.converged[0]:
        warn(f"the fit has {status}", ConvergenceWarning)
    if note := caveat(estimates, 0):
        warn(note, DataWarning)
    return Fit(estimates, [labels], [status])


def fit_batch(
    model: AbstractModel,
    ys: Many,
    dist: Distribution | str | None = None,
    axis: int | None = None,
    *,
    x: Many | None = None,
    start: Values | pd.DataFrame = None,
    fixed: Values = None,
    method: str | None = None,
    missing: str = "raise",
    suspect: str = "raise",
    bandwidth: float | None = None,
    max_iter: int = 200,
    restarts: int = 0,
    dtype: DTypeLike = "float64",
    executor: Executor | None = None,
    progress: bool | None = None,
) -> FitBatch:
    """Estimate a model on each of many samples, on every core and device of the process.

    A sample that `fit` would refuse gets the reason as its status. One warning sums these up, and
    another the fits that did not converge.

    Args:
        model: a `Model`, a `DensityModel` or one of `jaxfactor.models`.
        ys: a DataFrame with a series a column, a list or dict of samples of any lengths, a (B, T,
            N) array, or a 2-D array with `axis`. NaNs at either end mean a shorter sample.
        dist: one of `jaxfactor.distributions` or its name, such as `"t"`. The default is the
            normal.
        axis: the batch axis of an array.
        x: regressors shared by all samples, or a list, dict or (B, T, K) array with one table each.
        start: as in `fit`, or a DataFrame with a row a sample, such as an earlier batch's `params`.
        fixed: values that are not estimated, by name, as in `fit`.
        method: the estimator, as in `fit`.
        missing: `"raise"`, `"skip"` or `"drop"`, as in `fit`.
        suspect: `"raise"`, `"skip"` or `"keep"`, as in `fit`.
        bandwidth: for `"ssp"` and `"sp"`, as a multiple of Silverman's rule.
        max_iter: the most steps from any one start.
        restarts: how many further starts to try, beyond the model's own. They are seeded.
        dtype: `"float32"` stops the search sooner, as in `fit`.
        executor: where the fits run, such as a Dask client's `get_executor()`.
        progress: whether to show a progress bar. By default one appears on long runs.

    Returns:
        A `FitBatch`, whose fields have the batch axis first.

    Examples:
        >>> jf.fit_batch(model, panel, dist="t").params["beta[1]"].round(2).tolist()
        [0.85, 0.82, 0.8, 0.85, 0.79]
    """
    options = solver_options(missing, max_iter, dtype, restarts)
    check_executor(executor)
    index, tables = as_batch(ys, axis)
    regressors = batch_regressors(x, index, tables)
    fits = fit_tables(
        model,
        index,
        tables,
        regressors,
        dist,
        start,
        fixed,
        method,
        bandwidth,
        missing,
        executor,
        progress,
        options,
        action=as_action(suspect),
    )
    warn_of_trouble(fits)
    return fits


def _to_fit(
    model: AbstractModel, ys: Tables, xs: Regressors, missing: str, action: Action
) -> Skipped:
    """The samples without any cells that are to be skipped."""
    if action != "skip":
        return Skipped(ys, missing, {})
    width = usual_width(ys)
    context = Context(Expected.of(for_tables(model, _of_usual_width(xs)), width))
    contexts = [
        context if isinstance(y, Table) and y.values.shape[1] == width else None for y in ys
    ]
    return skipped(ys, xs, missing, contexts)


def _of_usual_width(xs: Regressors) -> list[Table]:
    width = usual_width(xs)
    return [x for x in distinct(xs) if x.values.shape[1] == width]


def fit_tables(
    model: AbstractModel,
    index: pd.Index,
    tables: Tables,
    regressors: Sequence[Any],
    dist: Dist,
    start: Values | pd.DataFrame,
    fixed: Values,
    method: str | None,
    bandwidth: float | None,
    missing: str,
    executor: Executor | None,
    progress: bool | None,
    options: dict[str, Any],
    gaps: int = 0,
    *,
    action: Action,
    are_windows: bool = False,
) -> FitBatch:
    """`fit_batch`, once its data are tables. The caller warns, by `warn_of_trouble`.

    `gaps` is the longest in a sample that they were cut from. They then keep all of their rows.
    The values of samples that `are_windows` have been judged in that sample.
    """
    readable = distinct(tables)
    if not readable:
        raise ValueError(f"no item of ys is a sample: {tables[0]}")
    width = usual_width(tables)
    notes: dict[int, str] = {}
    if not are_windows:
        tables, missing, notes = _to_fit(model, tables, regressors, missing, action)
    columns = {None if width == 1 or t.columns is None else tuple(t.columns) for t in readable}
    arguments = FitArguments(
        model,
        dist,
        width,
        columns.pop() if len(columns) == 1 else None,
        _of_usual_width(regressors),
        fixed,
        method,
        bandwidth,
        len(index),
        gaps or gaps_of(tables, missing),
        action,
        tables,
    )
    if are_windows:
        arguments.expected = Expected(fewest_shared=arguments.expected.fewest_shared)
    first = arguments.starts(start, index)

    samples, labels, faults = admitted(arguments, tables, regressors, missing, not gaps)
    for row, note in notes.items():
        labels.others[row] = labels[row]._replace(warning=joined(note, labels[row].warning))
    good = np.flatnonzero(lengths_of(samples))
    if good.size:
        row = good.item(0)
        arguments.validate(cast(Sample, samples[row]), regressors[row], first[row])

    run = arguments.options.run if executor is None else partial(arguments.options.run_on, executor)
    with progress_bar(progress, len(good), "fit") as bar:
        estimates = run(samples, first, bar.update, unbatched=False, **options)
    note_failures(~estimates.converged)
    note_fitted(estimates.specification, estimates.likelihood, estimates.fixed, arguments.names)
    if good.size and (estimates.solution.status[good] == Status.INFEASIBLE).all():
        # The data are not at fault.
        raise ValueError(validation.why_no_start(estimates, row, labels[row], arguments.names))
    statuses = statuses_of(estimates, labels, arguments.names, labels.others)
    for row, fault in faults.items():
        statuses[row] = f"{fault}; {notes[row]}" if row in notes else fault
    return FitBatch(estimates, labels, statuses, index, arguments.names)


def solver_options(missing: str, max_iter: int, dtype: DTypeLike, restarts: int) -> dict[str, Any]:
    check_missing(missing)
    return {**checked_effort(max_iter, restarts)._asdict(), "dtype": precision(dtype)}


def warn_of_trouble(fits: FitBatch) -> None:
    """A warning for the samples whose data are at fault, and another for the fits that failed."""
    estimates = fits._estimates
    codes = estimates.solution.status
    has_estimates = np.isin(codes, list(WITH_ESTIMATES))
    lack_errors = np.zeros(len(codes), bool)
    if estimates.solution.caveat is not None:
        lack_errors = np.isin(estimates.solution.caveat, list(CAVEATS)) & has_estimates
    of_data = {"had bad input": ~has_estimates, "lack standard errors": lack_errors}
    _warn_of(fits, of_data, DataWarning)
    _warn_of(fits, {"did not converge": has_estimates & ~estimates.converged}, ConvergenceWarning)


def _warn_of(fits: FitBatch, troubles: dict[str, np.ndarray], category: type[Warning]) -> None:
    rows = np.concatenate([np.flatnonzero(mask) for mask in troubles.values()])
    if not rows.size:
        return
    totals = ", ".join(f"{mask.sum()} {what}" for what, mask in troubles.items() if mask.any())
    shown = rows[:_EXAMPLES].tolist()
    examples = "".join(f"\n  {date_text(fits._index[i])}: {fits._statuses[i]}" for i in shown)
    warn(f"of {len(fits)} samples, {totals}; see .status for each{examples}", category)
