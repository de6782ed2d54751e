"""Checking a declaration against the data, and explaining a start that fails."""

import functools
from typing import Any

import jax
import numpy as np

from jaxfactor._core.compiling import jitted
from jaxfactor._core.model import Model
from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation import admissible
from jaxfactor._estimation.chunks import numerics
from jaxfactor._estimation.estimates import Estimates
from jaxfactor._estimation.samples import Sample, n_regressors
from jaxfactor._estimation.units import PROBE_LENGTH, gaussian_densities, generic_point
from jaxfactor._front.checks import Labels
from jaxfactor._front.tables import Table
from jaxfactor._solver.types import Status


def constraint_names(specification: Specification, likelihood: Likelihood, count: int) -> list[str]:
    last = likelihood.dist._constraint_names(likelihood.n_series)
    numbered = [f"constraint[{i + 1}]" for i in range(count - len(last))]
    return [*(specification._constraint_names(likelihood.n_series) or numbered), *last]


def vet(specification: Specification, likelihood: Likelihood, sample: Sample, x: Any) -> None:
    """Raise if the model's functions do not fit the sample's columns. `x` is its `Table`."""
    with numerics():
        if isinstance(specification, Model):
            admissible.check_functions(likelihood, n_regressors(sample))
        if x is not None:
            _vet_regressors(specification, likelihood, sample, x)


def vet_distribution(
    likelihood: Likelihood, sample: Sample, given: np.ndarray, fixed: np.ndarray, names: list[str]
) -> None:
    """Raise if the shape is outside its domain, or the density rules out estimating the mean."""
    dist, n, m = likelihood.dist, likelihood.n_series, likelihood.n_model
    if dist._IS_ELEMENTARY:
        return
    start = likelihood.layout.vector("start")
    shape = np.where(np.isnan(given), start, given)[m:]
    with numerics():
        if fixed[m:].all() or not dist._constraint_names(n):  # else the solver moves it inside
            dist._refuse_outside(shape, n)
        rows = jax.tree.map(lambda a: a[:PROBE_LENGTH], sample)
        admissible.check_mean(likelihood, rows, fixed, names)


def _vet_regressors(
    specification: Specification, likelihood: Likelihood, sample: Sample, table: Table
) -> None:
    """A regressor is unused if no value of it, NaN included, changes any date's density."""
    model, count = likelihood.model, table.values.shape[1]
    rows = np.linspace(0, len(sample.y) - 1, PROBE_LENGTH).astype(int)
    y, x = sample.y[rows], np.asarray(sample.x)[rows]
    densities = functools.partial(gaussian_densities, model, generic_point(model), y)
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
        hint = "" if isinstance(specification, Model) else "; ask for them with mean=ARMA(x=True)"
        raise ValueError(f"x was given, but the model does not use regressors{hint}")
    if unused:
        raise ValueError(f"the model does not use {', '.join(unused)} of the regressors x")


def violated(
    specification: Specification, likelihood: Likelihood, theta: Any, names: list[str]
) -> str | None:
    """The constraint that a point violates most, in words."""
    with numerics():
        slack = np.asarray(likelihood.constraints(theta))
        if (slack >= -1e-14).all():
            return None
        worst = int(np.argmin(np.nan_to_num(slack, nan=-np.inf)))
        slope = np.asarray(jax.jacfwd(likelihood.constraints)(theta))[worst]
    name = constraint_names(specification, likelihood, len(slack))[worst]
    values = ", ".join(f"{names[i]} = {theta[i]:g}" for i in np.flatnonzero(slope)[:6])
    return f"the constraint {name!r} fails by {-slack[worst]:g} at {values}"


def why_no_start(estimates: Estimates, row: int, labels: Labels, names: list[str]) -> str:
    """Name the constraint, date or parameter that leaves a sample without a valid start."""
    likelihood, outcome = estimates.likelihood, estimates.outcome
    theta, sample = outcome.theta[row], estimates.samples[row]
    if outcome.status[row] == Status.INFEASIBLE:
        cause = violated(estimates.specification, likelihood, theta, names)
        return f"the start or fixed values are infeasible: {cause}"
    if outcome.status[row] == Status.OVERFLOW:
        return "the data overflow floating point; rescale them"
    with numerics():
        means, variances, log_dets = map(np.asarray, _moments(likelihood, theta, *sample))
    for t in np.flatnonzero(~np.isfinite(means).all(axis=1) | ~np.isfinite(log_dets)):
        place = Table(sample.y, labels.dates, None).row(np.arange(labels.n_given)[labels.rows][t])
        if not np.isfinite(means[t]).all():
            return f"at the starting values the mean is not finite at {place}"
        return (
            f"at the starting values the covariance is not positive definite at {place}, "
            f"where its least variance is {variances[t].min():g}"
        )
    wild = ~np.isfinite(outcome.score[row] + np.diag(outcome.information[row])) & ~estimates.fixed
    which = f" in {', '.join(np.array(names)[wild][:6])}" if wild.any() else ""
    return f"at the starting values the log-likelihood or its derivative{which} is not finite"


@jitted(1)
def _moments(likelihood: Likelihood, theta: Any, y: Any, x: Any) -> Any:
    def what(y_t: Any, mean: Any, cov: Any) -> Any:
        return mean, cov._variances(), cov._log_det_and_squared_norm(y_t - mean)[0]

    return likelihood.observe(what, theta, y, x, None)
