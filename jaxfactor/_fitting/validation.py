"""Checking a declaration against the data, and explaining a start that fails."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.compiling import jitted
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.devices import numerics
from jaxfactor._core.specification import AbstractModel, is_built_in
from jaxfactor._data.labels import Labels
from jaxfactor._data.user_tables import Table
from jaxfactor._estimators import admissible
from jaxfactor._estimators.names import constraint_names
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, n_regressors
from jaxfactor._search.tasks import curvatures
from jaxfactor._search.units import PROBE_LENGTH, for_probing, generic_point, log_densities
from jaxfactor._solver.types import Status


def validate(
    specification: AbstractModel, likelihood: Likelihood, sample: Sample, x: Table | None
) -> None:
    """Raise if the model's functions do not fit the sample's columns. `x` is its `Table`."""
    with numerics():
        if not is_built_in(specification):
            admissible.check_functions(likelihood, n_regressors(sample))
        if x is not None:
            _validate_regressors(specification, likelihood, sample, x)


def validate_distribution(
    likelihood: Likelihood, sample: Sample, given: np.ndarray, fixed: np.ndarray, names: list[str]
) -> None:
    """Raise if the shape is outside its domain, or the density rules out estimating the mean."""
    dist = likelihood.dist
    n = likelihood.n_shocks
    m = likelihood.n_model
    if dist._IS_ELEMENTARY:
        return
    start = likelihood.layout.vector("start")
    shape = np.where(np.isnan(given), start, given)[m:]
    with numerics():
        # Otherwise the solver moves it inside.
        if not likelihood.moving and (fixed[m:].all() or not dist._constraint_names(n)):
            dist._refuse_outside(shape, n)
        rows = jax.tree.map(lambda a: a[:PROBE_LENGTH], sample)
        admissible.check_mean(likelihood, rows, fixed, names)


def _validate_regressors(
    specification: AbstractModel, likelihood: Likelihood, sample: Sample, table: Table
) -> None:
    """A regressor is unused if no value of it, NaN included, changes any date's density."""
    model = likelihood.model
    count = table.values.shape[1]
    rows = np.linspace(0, len(sample.y) - 1, PROBE_LENGTH).astype(int)
    y = sample.y[rows]
    x = np.asarray(sample.x)[rows]
    densities = functools.partial(log_densities, for_probing(likelihood), generic_point(model), y)
    usual = densities(x)
    if not np.isfinite(usual).all():
        return

    def matters(j: int) -> bool:
        column = np.asarray(sample.x)[:, j]
        trials = np.nan, 0, 1, column.min(), column.max(), x[::-1, j], np.inf, -np.inf
        own = np.arange(x.shape[1]) == j
        changed = (np.where(own, np.reshape(value, (-1, 1)), x) for value in trials)
        return any(not np.array_equal(densities(other), usual) for other in changed)

    unused = [table.column(j) for j in range(count) if not matters(j)]
    if len(unused) == count:
        hint = "; ask for them with mean=ARMA(x=True)" * is_built_in(specification)
        raise ValueError(f"x was given, but the model does not use regressors{hint}")
    if unused:
        raise ValueError(f"the model does not use {', '.join(unused)} of the regressors x")


def violated(
    specification: AbstractModel, likelihood: Likelihood, theta: np.ndarray, names: list[str]
) -> str | None:
    """The constraint that a point violates most, in words."""
    with numerics():
        slack = np.asarray(likelihood.constraints(jnp.asarray(theta)))
        if (slack >= -1e-14).all():
            return None
        worst = int(np.argmin(np.nan_to_num(slack, nan=-np.inf)))
        derivative = np.asarray(jax.jacfwd(likelihood.constraints)(theta))[worst]
    name = constraint_names(specification, likelihood, len(slack))[worst]
    values = ", ".join(f"{names[i]} = {theta[i]:g}" for i in np.flatnonzero(derivative)[:6])
    return f"the constraint {name!r} fails by {-slack[worst]:g} at {values}"


def why_no_start(estimates: Estimates, row: int, labels: Labels, names: list[str]) -> str:
    """Name the constraint, date or parameter that leaves a sample without a valid start."""
    likelihood = estimates.likelihood
    solution = estimates.solution
    theta = solution.theta[row]
    sample = estimates.samples[row]
    if solution.status[row] == Status.INFEASIBLE:
        cause = violated(estimates.specification, likelihood, theta, names)
        return f"the start or fixed values are infeasible: {cause}"
    if solution.status[row] == Status.OVERFLOW:
        return "the data overflow floating point; rescale them"
    with numerics():
        if (fault := _first_fault(likelihood, theta, sample)) is not None:
            t, what, evidence = fault
            row = np.arange(labels.n_given)[labels.rows][t]
            place = Table(sample.y, labels.dates, None).row(row)
            return f"at the starting values {what} at {place}{evidence}"
    wild = (
        ~np.isfinite(solution.score[row] + curvatures(solution.information[row])) & ~estimates.fixed
    )
    which = f" in {', '.join(np.array(names)[wild][:6])}" if wild.any() else ""
    return f"at the starting values the log-likelihood or its derivative{which} is not finite"


def _first_fault(
    likelihood: Likelihood, theta: np.ndarray, sample: Sample
) -> tuple[int, str, str] | None:
    """The date, what is wrong there, and the values that show it."""
    if likelihood.has_information:
        means, variances, log_dets = map(np.asarray, _moments(likelihood, theta, *sample))
        for t in np.flatnonzero(~np.isfinite(means).all(axis=1) | ~np.isfinite(log_dets)).tolist():
            if not np.isfinite(means[t]).all():
                return t, "the mean is not finite", ""
            least = f", where its least variance is {variances[t].min():g}"
            return t, "the covariance is not positive definite", least
    if likelihood.has_iid_shocks:
        return None
    logs = log_densities(likelihood, theta, *sample)
    for t in np.flatnonzero(~np.isfinite(logs)).tolist():
        if likelihood.moving:
            return t, f"the shape is outside its domain ({likelihood.dist._domain})", ""
        return (
            t,
            f"the log density is {logs[t]:g}",
            f", where y is {sample.y[t].squeeze().tolist()}",
        )
    return None


@jitted(1)
def _moments(likelihood: Likelihood, theta: Array, y: Array, x: Array | None) -> tuple[Array, ...]:
    def what(y_t: Array, mean: Array, cov: Covariance) -> tuple[Array, ...]:
        return mean, cov.variances(), cov.log_det_and_squared_norm(y_t - mean)[0]

    return likelihood.observe(what, theta, y, x, None)
