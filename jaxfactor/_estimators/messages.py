"""What the codes of a fit mean, in words."""

from jaxfactor._search.solutions import Caveat
from jaxfactor._solver.types import Status

WITH_ESTIMATES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "not converged: the iteration limit was reached",
    Status.STALLED: "not converged: no step raises the likelihood, yet this is not a maximum",
    Status.NO_STEP: "not converged: the one step leads where the model has no likelihood, so "
    "these are the estimates that it started from",
    Status.NO_ROOT: "not converged: the moment equation for eta has no root, as can happen when "
    "the sixth moment does not exist; use method='sequential'",
    Status.HELD_BY_A_BURST: "not converged: the calm dates call for a larger premium, at which a "
    "burst of volatility makes the variance explode; use in_mean='volatility', or try "
    "presample='backcast' with another start",
}
# `fit` has the data at hand, and names the date, column or constraint.
WITHOUT_ESTIMATES = {
    Status.BAD_INPUT: "bad input: y or x is not finite or has collinear columns, y has a constant "
    "column or is suspect, or a regressor in the variance is negative; fit names the place",
    Status.INFEASIBLE: "bad input: the start or fixed values are infeasible",
    Status.BAD_START: "bad input: at the starting values the log-likelihood or its derivative is "
    "not finite",
    Status.OVERFLOW: "bad input: the data overflow floating point; rescale them",
}
CAVEATS = {
    Caveat.NO_FOURTH_MOMENT: "the fitted kurtosis is infinite, so the Gaussian first step has no "
    "standard errors; use method='ml'",
    Caveat.NO_EIGHTH_MOMENT: "with eta >= 1/8 the eighth moment does not exist, so this estimate "
    "of eta has no standard error, and is inconsistent if the truth is over 1/4; use method='ml'",
}
