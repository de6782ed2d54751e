"""The conditional moment test of a user's function (Newey, 1985; Tauchen, 1985)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._core.compiling import jit
from jaxfactor._core.devices import numerics
from jaxfactor._estimators import inference
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import block_width, in_blocks, pad
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor.diagnostics._groups import per_sample, refuse_if_large
from jaxfactor.diagnostics._result import (
    SINGULAR,
    TestResult,
    as_form,
    conclude,
    maximum_likelihood,
)
from jaxfactor.diagnostics._user import called, has_jumps
from jaxfactor.diagnostics._weights import invert, quadratic_form


class Data(NamedTuple):
    """One sample at some parameters, with the dates first and the shapes of a fit's fields."""

    y: Any
    x: Any
    mean: Any
    cov: Any
    std_resid: Any


def _fitted(likelihood: Likelihood, flat: Any, y: Any, x: Any) -> Any:
    """The arguments that move with the parameters, and those that do not."""

    def date(y_t: Any, mean: Any, cov: Any) -> Any:
        return mean, cov._dense(), likelihood.dist._rooted(cov)._whiten(y_t - mean)

    per_observation = (y, *likelihood.observe(date, flat, y, x, None))
    y, *moving = (a.reshape(len(a)) if likelihood.n_series == 1 else a for a in per_observation)
    return (flat, moving), (y, x)


def _moments(likelihood: Likelihood, function: Any, moving: Any, still: Any) -> Any:
    """(T, q). The first dates, if the function leaves them out, are zero."""
    p, length = likelihood.layout.unflatten(moving[0]), len(still[0])
    columns = []
    for part in called(function, "(p, data)", p, Data(*still, *moving[1])):
        if not part.ndim or not length / 2 <= len(part) <= length:
            raise ValueError(
                f"the function must return a row a date, or all but the first few, not their mean; "
                f"it returned shape {part.shape} for {length} dates"
            )
        columns.append(jnp.pad(part.reshape(len(part), -1), ((length - len(part), 0), (0, 0))))
    return jnp.hstack(columns)


def moment_test(
    fit: Fit | FitBatch, function: Callable[..., Any], form: str = "robust"
) -> TestResult:
    """Test that some functions of the data have mean zero given the past.

    The variance allows for the estimation of the parameters.

    Args:
        function: `(p, data)` to an array with a row a date, or a list of them, in `jax.numpy`.
            `data` has the whole sample's `y`, `x`, `mean`, `cov` and `std_resid`. Fewer rows are
            taken as the last dates', so `z[1:] * z[:-1]` is a product with the lag.
        form: `"robust"` differentiates the function, and holds for a Gaussian fit to any
            distribution. `"outer-product"` regresses it on the scores. That needs the fitted
            distribution to be the true one, but allows indicators such as `z < -2`.
    """
    estimates, form = (
        maximum_likelihood(fit, "moment_test"),
        as_form(form, ("robust", "outer-product")),
    )
    likelihood, name = estimates.likelihood, f"Conditional moment test ({form} form)"
    if not estimates.converged.any():
        raise ValueError("no fit of the batch converged, so the function cannot be tried")

    def moments(*arguments: Any) -> Any:
        return _moments(likelihood, function, *arguments)

    def sums(flat: Any, y: Any, x: Any) -> Any:
        def total(flat: Any) -> Any:
            values = moments(*_fitted(likelihood, flat, y, x))
            return values.sum(axis=0), values

        slope, values = jax.jacfwd(total, has_aux=True)(flat)
        both = jnp.hstack([values, likelihood.scores(flat, y, x)])
        return both.sum(axis=0), both.T @ both, slope

    with numerics():
        first = int(estimates.converged.argmax())
        example = jax.eval_shape(
            lambda *a: _fitted(likelihood, *a),
            estimates.solution.theta[first],
            *estimates.samples[first],
        )
        q, p = jax.eval_shape(moments, *example).shape[1], len(estimates.fixed)
        if form == "robust" and has_jumps(moments, *example):
            raise ValueError(
                "the function jumps as the parameters move, as an indicator does, so its "
                "derivative misses the effect of estimating them; use form='outer-product', or "
                "jnp.maximum or jnp.abs if it only has a kink"
            )
    refuse_if_large(name, estimates, q + p, "test fewer moments", p * (q + likelihood.n_series))
    kernel, used = jit(jax.vmap(sums)), np.append(np.ones(q, bool), ~estimates.fixed)

    def work(rows: np.ndarray) -> Any:
        part = estimates.some(rows)
        data = pad(part.samples, part.lengths[0])[:2]
        width = 1 if part.unbatched else block_width(16, 8 * data[0][0].size * (q + p))
        total, outer, slope = in_blocks(kernel, width, part.solution.theta, data)
        total, outer = np.where(used, total, 0), np.where(np.outer(used, used), outer, 0)
        basis = inference.identified_basis(part, ~part.fixed)
        if form == "robust":
            effect = np.where(part.fixed, 0, slope) @ basis.vectors @ basis.vectors.mT
        else:
            effect = -outer[:, :q, q:] @ inference.inverse_on(basis, outer[:, q:, q:])[0]
        net = np.concatenate([np.broadcast_to(np.eye(q), (len(rows), q, q)), effect], axis=2)
        size = np.diagonal(outer, axis1=1, axis2=2)[:, :q]
        precision, singular = invert(net @ outer @ net.mT, size)
        statistic = quadratic_form((net @ total[..., None])[..., 0], precision)
        return statistic, singular, ~np.isfinite(net).all(axis=(1, 2)) | ~np.isfinite(size).all(1)

    statistic, singular, wild = per_sample(estimates, work, 3, max(q + p, likelihood.n_series))
    faults = {
        "the function or its derivative is not finite at some date": wild > 0,
        f"{SINGULAR}: a moment repeats others, or the fit sets it to zero": singular > 0,
    }
    null = "the moment has mean zero" if q == 1 else f"the {q} moments have mean zero"
    return conclude(fit, name, f"{null} given the past", statistic, q, faults=faults)
