"""Maximum likelihood, over all the parameters or over those that a first step leaves."""

import dataclasses

import numpy as np

from jaxfactor._arrays import constant, namespace, replaced
from jaxfactor._core.mixins import EstimatedInSteps
from jaxfactor._core.sample import AnyValues
from jaxfactor._estimators.estimates import Batch, Estimates, Estimator
from jaxfactor._estimators.fitter import run_steps
from jaxfactor._search.options import Options
from jaxfactor._solver.types import Status


class MaximumLikelihood(Estimator):
    name = "ml"
    title = "maximum likelihood"
    is_maximum = True
    is_efficient = True

    def check(self, options: Options) -> None:
        """It applies to every model."""

    def run(self, options: Options, batch: Batch, given: AnyValues) -> Estimates:
        """From the model's warm start, if it has one."""
        family = EstimatedInSteps.of(options.specification)
        warm_start = family.warm_start(options.likelihood.n_series)
        if warm_start is not None:
            xp = namespace(given)
            # The maximum's derivative does not depend on the start, so none is taken through it.
            undifferentiated = dataclasses.replace(batch, samples=constant(batch.samples))
            start = run_steps(warm_start, options, self, undifferentiated, constant(given)).theta
            given = xp.where(xp.isnan(given), start, given)
        return Estimates(options, self, batch, batch.maximise(options, given))


def after_first_step(
    options: Options,
    batch: Batch,
    given: AnyValues,
    first: Estimates,
    places: np.ndarray,
    stay: bool = False,
) -> Estimates:
    """Fix `places` at a first step's estimates, and maximise over the rest, unless told to `stay`.

    A sample keeps the status of the first step that fails.
    """
    before = first.solution
    xp = namespace(given)
    given = xp.asarray(replaced(given, np.s_[:, places], before.theta))
    held = options.fixed | np.isin(np.arange(len(options.fixed)), places) | stay
    second = batch.where(xp.isfinite(before.loglik)).maximise(options.fixing(held), given)
    both = Estimates(options, first.estimator, batch, second).at(second.theta)
    status = xp.where(first.converged, both.solution.status, before.status)
    # Where there are no estimates, the start is kept to explain the failure.
    declared_start = options.likelihood.layout.vector("start").astype(given.dtype)
    start = xp.where(xp.isnan(given), declared_start, given)
    theta = xp.where(xp.isnan(both.solution.theta), start, both.solution.theta)
    return both.amended(
        theta=xp.where((status == Status.BAD_INPUT)[:, None], np.nan, theta),
        status=status,
        iterations=before.iterations + second.iterations,
    )
