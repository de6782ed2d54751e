"""Functions of the parameters: their standard errors, and the Wald test that they are zero."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core.algebra import times
from jaxfactor._core.compiling import jit
from jaxfactor._core.devices import numerics
from jaxfactor._estimators import inference
from jaxfactor._likelihood.samples import in_blocks
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._boundary import TOUCHING, cones, on_cones
from jaxfactor.diagnostics._groups import MOST_MOMENTS
from jaxfactor.diagnostics._result import SINGULAR, TestResult, conclude, estimates_of
from jaxfactor.diagnostics._score import IRREGULAR, as_test_kind
from jaxfactor.diagnostics._user import called
from jaxfactor.diagnostics._weights import invert, quadratic_form

_ROUNDING = 1e-16  # in the statistic, of an estimate that lies on a constraint


class Derived(NamedTuple):
    """`value` and `se` have the function's shape, and `cov` is for its flat entries.

    For a batch, each has the batch axis first.
    """

    value: Any
    se: Any
    cov: np.ndarray


def _differentiated(estimates: Estimates, function: Any) -> tuple[Callable[..., Any], Any]:
    """A map from (B, p) points to flat values and their Jacobians, and the values' own shape."""
    layout = estimates.likelihood.layout

    def shaped(flat: Any) -> Any:
        parts = called(function, "(p)", layout.unflatten(flat))
        if len(parts) == 1:
            return parts[0]
        return jnp.concatenate([part.ravel() for part in parts])

    with numerics():
        out = jax.eval_shape(shaped, estimates.solution.theta[0])
    if not 0 < out.size <= MOST_MOMENTS:
        raise ValueError(f"the function must return 1 to {MOST_MOMENTS} numbers, not {out.size}")
    kernel = jit(jax.vmap(jax.jacrev(lambda flat: (shaped(flat).ravel(),) * 2, has_aux=True)))

    def evaluate(theta: np.ndarray) -> Any:
        with numerics():
            return in_blocks(kernel, 1 if estimates.unbatched else 64, theta)[::-1]

    return evaluate, out.shape


def delta_method(
    fit: Fit | FitBatch,
    function: Callable[..., Any],
    kind: str | None = None,
    *,
    lags: int | None = None,
) -> Derived:
    """The value, standard error and covariance of a function of the parameters.

    Args:
        function: takes a dict like `fit.theta` to a number or an array, in `jax.numpy`. An entry
            that the data do not identify has a NaN standard error.
        kind, lags: as in `fit.se`.
    """
    estimates = estimates_of(fit)
    kind, (evaluate, shape) = (
        as_test_kind(estimates, kind, lags),
        _differentiated(estimates, function),
    )
    values, jacobian = evaluate(estimates.solution.theta)
    cov = inference.function_covariance(estimates, jacobian, kind, lags)[0]
    se = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))
    values = np.where(estimates.converged[:, None], values, np.nan)
    return Derived(*map(fit._each, (values.reshape(-1, *shape), se.reshape(-1, *shape), cov)))


def _nearest_null(estimates: Estimates, evaluate: Callable[..., Any]) -> tuple[Any, Any]:
    """A point that meets the restrictions, by Newton's method, or NaN; and the Jacobian there."""
    theta, layout = estimates.solution.theta, estimates.likelihood.layout
    unit = inference.units(estimates) * ~estimates.fixed
    with numerics():
        for _ in range(20):
            values, jacobian = evaluate(theta)
            scaled = np.where(estimates.fixed, 0, jacobian) * unit[:, None]
            lengths = np.linalg.norm(scaled, axis=2)
            rows = np.nan_to_num(scaled / lengths[..., None], posinf=0, neginf=0)
            step = times(np.linalg.pinv(rows), values / lengths)
            theta, left = theta - unit * step, np.abs(step).max(axis=1)
            if not (left > 1e-3 * TOUCHING).any():
                break
        for bound in map(layout.vector, ("lower", "upper")):
            theta = np.where(np.abs(theta - bound) < TOUCHING * unit, bound, theta)
    return np.where(left[:, None] < TOUCHING, theta, np.nan), jacobian


def wald_test(
    fit: Fit | FitBatch,
    restrictions: Callable[..., Any],
    kind: str | None = None,
    *,
    one_sided: bool = True,
    lags: int | None = None,
) -> TestResult:
    """Test that a function of the parameters is zero.

    Args:
        restrictions: takes a dict like `fit.theta` to a number, an array or a list of them, in
            `jax.numpy`: `lambda p: p["alpha"] + p["beta"] - 0.95`.
        kind, lags: as in `score_test`.
        one_sided: if the null lies on a bound or a constraint, give the chi-bar-squared p-value.
    """
    estimates = estimates_of(fit)
    kind, evaluate = (
        as_test_kind(estimates, kind, lags),
        _differentiated(estimates, restrictions)[0],
    )
    values, jacobian = evaluate(estimates.solution.theta)
    cov, unknown = inference.function_covariance(estimates, jacobian, kind, lags)
    precision, singular = invert(cov)
    statistic, pvalue = quadratic_form(values, precision), None
    statistic[statistic < _ROUNDING] = 0

    null, slopes = _nearest_null(estimates, evaluate)
    usable = estimates.converged & ~singular & bool(one_sided)
    if found := cones(estimates, null, slopes, ~estimates.fixed, usable):
        statistic, pvalue = on_cones(found, statistic, cov)
    under_null = dataclasses.replace(estimates, solution=estimates.solution._replace(theta=null))
    lost, before = (
        inference.named_unidentified(e, estimates.fixed_by_name) for e in (under_null, estimates)
    )
    used = ((jacobian != 0) & ~estimates.fixed)[estimates.converged].any(axis=(0, 1))
    names, count = [fit._names[i] for i in np.flatnonzero(used)], values.shape[1]
    shown = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    finite = np.isfinite(values) & (np.isfinite(jacobian) | estimates.fixed).all(axis=2)
    return conclude(
        fit,
        f"Wald test ({kind}{', one-sided' * bool(found)})",
        f"the restriction on {shown} holds" if count == 1 else f"the restrictions on {shown} hold",
        statistic,
        count,
        pvalue,
        faults={
            "the restrictions or their derivatives are not finite": ~finite.all(axis=1),
            "the restrictions depend on parameters that are not identified": unknown.any(axis=1),
            f"the {kind!r} covariance is not positive definite; 'information' is": np.isnan(
                cov
            ).any(axis=(1, 2)),
            f"{SINGULAR}: a restriction repeats others, or no free parameter moves it": singular,
        },
        warnings={IRREGULAR: (lost & ~before).any(axis=1)},
    )
