"""The usual checks on standardised residuals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._results.fits import Fit, FitBatch, Results
from jaxfactor.diagnostics._groups import (
    Field,
    centred,
    observations,
    on_residuals,
    per_sample,
    refuse_if_large,
    second_moments,
)
from jaxfactor.diagnostics._lags import as_lags, too_short
from jaxfactor.diagnostics._result import (
    SINGULAR,
    TestResult,
    conclude,
    estimates_of,
    one_of,
    whole_number,
)
from jaxfactor.diagnostics._weights import inverse_on_range, invert, quadratic_form, whitening

_BIASES = {
    "joint": "neither the sign nor the size of the last residual predicts the squared shock",
    "sign": "the sign of the last residual does not predict the squared shock",
    "negative": "the size of a negative residual does not predict the next squared shock",
    "positive": "the size of a positive residual does not predict the next squared shock",
}


def ljung_box(
    fit: Fit | FitBatch, lags: int = 10, *, squared: bool = False, model_df: int | None = None
) -> TestResult:
    """The test of Ljung and Box (1978) on the standardised residuals.

    With several series it is Hosking's portmanteau, on all the autocovariances.

    Args:
        squared: test the squares; with several series, the squared norm.
        model_df: the degrees of freedom to take off. By default, for the levels, it is the number
            of estimated ARMA coefficients of a built-in model, and otherwise 0.
    """
    estimates, past = estimates_of(fit), as_lags(fit, lags)
    name = f"Ljung-Box test on {'squares' if squared else 'levels'} ({past.title()})"
    n = 1 if squared else estimates.likelihood.n_series
    refuse_if_large(name, estimates, n, "fit fewer series")
    if model_df is None:
        model_df = 0 if squared else fit.model._n_mean_lags(estimates.fixed_by_name)
    if (df := n * n * lags - whole_number("model_df", model_df, 0)) < 1:
        raise ValueError(f"lags={lags} leaves no degrees of freedom, as the model takes {model_df}")

    def work(values: np.ndarray) -> Any:
        values, length = centred(values), values.shape[1]
        white, singular = whitening(second_moments(values))
        z = values @ white
        squares = (
            ((z[:, lag:].mT @ z[:, :-lag]) ** 2).sum(axis=(1, 2)) / (length - lag)
            for lag in range(1, min(lags + 1, length))
        )
        return sum(squares) * ((length + 2) / length if n == 1 else 1), singular

    if squared:
        norms = Field(per_observation.squared_norms)
        found = per_sample(estimates, lambda rows, s: work(s[..., None]), 2, 1, norms)
    else:
        found = on_residuals(estimates, work, 2, n)
    null = f"no serial correlation in the {'squared ' * squared}standardised residuals"
    faults = {**too_short(fit, past), SINGULAR: found[1] > 0}
    return conclude(fit, name, null, found[0], df, faults=faults)


def _slopes(likelihood: Likelihood, flat: Any, y: Any, x: Any, length: Any) -> Any:
    """Two regressions a date, each as its residual and then its derivatives in the parameters.

    The first is the squared norm's. The second is the mean's, which matters for one series only.
    """

    def date(y_t: Any, mean: Any, cov: Any) -> Any:
        log_det, norm = cov._log_det_and_squared_norm(y_t - mean)
        weight = jax.lax.stop_gradient(jnp.exp(-log_det / 2)) if len(y_t) == 1 else 0
        return jnp.stack([log_det, weight * mean[0]]), jnp.stack([norm, weight * (y_t - mean)[0]])

    both = jax.jacfwd(lambda flat: likelihood.observe(date, flat, y, x, length), has_aux=True)
    slopes, residuals = both(flat)
    return jnp.concatenate([residuals[..., None], slopes], axis=2)


def _regression_test(
    fit: Results,
    name: str,
    regressors: Callable[..., np.ndarray],
    count: int,
    adjust: bool,
    *fields: Field,
) -> np.ndarray:
    """T R^2 of the squared norm on `regressors(rows, norms, *values)`, which may skip first dates.

    To `adjust` is to take out what a Gauss-Newton step in the parameters would explain. The mean's
    own regression is in that step, since the mean's effect on the variance resembles a sign bias.
    """
    estimates, p = fit._estimates, len(fit._estimates.fixed)
    refuse_if_large(name, estimates, count, "use fewer lags")
    if adjust:
        refuse_if_large(name, estimates, p, "use adjust=False", p * estimates.likelihood.n_series)
    slopes = [Field(_slopes, (2, 1 + p))] * adjust

    def work(rows: np.ndarray, norms: np.ndarray, *values: np.ndarray) -> Any:
        right = regressors(rows, norms, *values[: len(fields)])
        if (length := right.shape[1]) <= count + 1:
            return np.zeros(len(rows)), np.ones(len(rows))
        right, left = centred(right), centred(norms[:, -length:, None])
        score, variance = right.mT @ left / length, second_moments(right)
        size, spread = np.diagonal(variance, axis1=1, axis2=2), second_moments(left)
        if adjust:
            used = values[-1][:, -length:, :, np.append(True, ~estimates.fixed)]
            own = centred(used[:, :, 0] - used[:, :1, 0])  # so that a constant is exactly zero
            gram = second_moments(own) + spread * second_moments(used[:, :, 1])
            cross = right.mT @ own[..., 1:] / length
            step = cross @ inverse_on_range(gram[:, 1:, 1:])[0]
            score, variance = score - step @ gram[:, 1:, :1], variance - step @ cross.mT
        precision, singular = invert(variance, size)
        return length * quadratic_form(score[..., 0], precision) / spread[:, 0, 0], singular

    width = count + 2 * p * adjust
    return per_sample(
        estimates, work, 2, width, Field(per_observation.squared_norms), *fields, *slopes
    )


def arch_lm(fit: Fit | FitBatch, lags: int = 5, *, adjust: bool = False) -> TestResult:
    """Engle's (1982) regression of the squared standardised residual on its lags.

    With several series it is the squared norm that is regressed.

    Args:
        adjust: allow for the estimated variance parameters. The plain statistic, which other
            programs report, rejects too seldom after a GARCH fit.
    """
    estimates_of(fit)
    past = as_lags(fit, lags)
    name = f"ARCH-LM test ({past.title()}{', adjusted' * bool(adjust)})"

    def lagged(rows: np.ndarray, norms: np.ndarray) -> np.ndarray:
        return norms[:, np.arange(norms.shape[1] - lags)[:, None] + np.arange(lags)]

    statistic, singular = _regression_test(fit, name, lagged, lags, bool(adjust))
    faults = {**too_short(fit, past), f"{SINGULAR}; use fewer lags": singular > 0}
    return conclude(
        fit, name, "no ARCH in the standardised residuals", statistic, lags, None, faults
    )


def sign_bias(fit: Fit | FitBatch, form: str = "joint", *, adjust: bool = False) -> TestResult:
    """The tests of Engle and Ng (1993) for an asymmetric response of one series' variance.

    Args:
        form: what the squared standardised residual is regressed on: whether the last residual was
            negative (`"sign"`), its size if it was (`"negative"`) or was not (`"positive"`), or
            all three (`"joint"`).
        adjust: as in `arch_lm`.
    """
    estimates, form = estimates_of(fit), one_of("form", form, _BIASES)
    if (n := estimates.likelihood.n_series) > 1:
        raise ValueError(f"sign_bias needs a fit of one series, and this one has {n}")
    columns = [0, 1, 2] if form == "joint" else [list(_BIASES).index(form) - 1]

    def biases(rows: np.ndarray, norms: np.ndarray, mean: np.ndarray) -> np.ndarray:
        last = (observations(estimates, rows) - mean)[:, :-1]
        every = np.concatenate([last < 0, np.minimum(last, 0), np.maximum(last, 0)], axis=2)
        return every[..., columns]

    means = Field(per_observation.means, (1,))
    name = f"Sign bias test ({form}{', adjusted' * bool(adjust)})"
    statistic, singular = _regression_test(fit, name, biases, len(columns), bool(adjust), means)
    return conclude(
        fit, name, _BIASES[form], statistic, len(columns), None, {SINGULAR: singular > 0}
    )
