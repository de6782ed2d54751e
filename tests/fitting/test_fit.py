"""One fit: its estimates against closed forms and peers, and what it reports."""

import subprocess
import sys

import declared
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from declared import factor_samples, garch_samples
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLS

import jaxfactor as jf
from jaxfactor.models import ARMA, GARCH, LatentFactorGARCH, StaticFactor

Y = garch_samples(1, 2000, seed=0)[0] + 0.05
DATES = pd.bdate_range("2001-01-01", periods=2000)
PANEL = factor_samples(1, 500, 0, [1.0, 0.8, 1.2, 0.6, 0.9], [0.5, 1, 0.7, 0.8, 0.4], nu=8)[0]


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(400, 2)) * [1, 1000] + [0, 5000]
    noise = np.convolve(rng.normal(size=402), [1, 0.6, 0.3], "valid") * (1 + np.abs(x[:, 0]))
    y = 100 + x @ [2, -0.003] + noise
    return jf.fit(declared.REGRESSION, y, x=x), OLS(y, np.column_stack([np.ones(400), x]))


def test_a_regression_is_least_squares(regression):
    fit, ols = regression[0], regression[1].fit()
    assert_allclose(fit.params, [*ols.params, ols.ssr / 400], rtol=1e-9)
    assert fit.loglik == pytest.approx(ols.llf, abs=1e-9)
    assert (fit.aic, fit.bic) == pytest.approx((ols.aic + 2, ols.bic + np.log(400)))
    assert_allclose(fit.conditional_mean, ols.fittedvalues)


@pytest.mark.parametrize(
    ("kind", "lags", "peer", "factor"),
    [
        ("information", None, {}, 397 / 400),
        ("hessian", None, {}, 397 / 400),
        ("sandwich", None, {"cov_type": "HC0"}, 1),
        ("bollerslev-wooldridge", None, {"cov_type": "HC0"}, 1),
        (None, None, {"cov_type": "HC0"}, 1),  # which the allowance for ARCH leaves to a mean
        ("hac", 0, {"cov_type": "HC0"}, 1),
        ("hac", 9, {"cov_type": "HAC", "cov_kwds": {"maxlags": 9}}, 1),
        ("hac", None, {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}, 1),
    ],
)
def test_covariances_equal_those_of_statsmodels(regression, kind, lags, peer, factor):
    fit, ols = regression
    expected = ols.fit(**peer).cov_params() * factor
    assert_allclose(fit.cov(kind, lags=lags).iloc[:3, :3], expected, rtol=1e-6)


def test_the_kinds_have_their_other_names(regression):
    fit, ols = regression
    assert_allclose(fit.se("robust")[:3], ols.fit(cov_type="HC0").bse, rtol=1e-6)
    scores = np.asarray(fit.scores)
    assert_allclose(fit.cov("outer-product"), np.linalg.inv(scores.T @ scores), rtol=1e-8)
    assert "Bollerslev-Wooldridge" in str(fit.summary("robust"))


def test_intervals(regression):
    fit, ols = regression
    assert_allclose(fit.conf_int(0.9)[:3], ols.fit(cov_type="HC0").conf_int(0.1), rtol=1e-7)
    with pytest.raises(ValueError, match="coverage between 0 and 1"):
        fit.conf_int(95)
    with pytest.raises(ValueError, match="unknown kind 'robustest'"):
        fit.se("robustest")


@pytest.mark.parametrize(("p", "q", "dist"), [(1, 1, "t"), (2, 2, "normal"), (3, 0, "normal")])
def test_backcast_garch_has_the_likelihood_of_arch_and_no_lower_a_maximum(p, q, dist):
    peer = arch_model(Y, p=p, q=q, dist=dist)
    fit, theirs = jf.fit(GARCH(p, q, presample="backcast"), Y, dist=dist), peer.fit(disp="off")
    params = fit.params.to_numpy().copy()
    params[-1] = 1 / params[-1] if dist == "t" else params[-1]
    same = peer.fix(params)
    assert fit.loglik == pytest.approx(same.loglikelihood, abs=1e-8)
    assert_allclose(fit.volatility, same.conditional_volatility, rtol=1e-10)
    assert_allclose(fit.std_resid, same.std_resid, rtol=1e-9)
    assert -1e-8 < fit.loglik - theirs.loglikelihood < 1e-3


def test_student_t_location_and_scale_equal_those_of_scipy():
    y = 3 + 2 * np.random.default_rng(2).standard_t(5, 1500)
    fit, (nu, location, scale) = jf.fit(GARCH(0, 0), y, dist="t"), stats.t.fit(y)
    assert_allclose(fit.params, [location, scale**2 * nu / (nu - 2), 1 / nu], rtol=1e-4)
    assert fit.loglik >= stats.t.logpdf(y, nu, location, scale).sum()


def test_arma_garch_recovers_its_parameters():
    model = GARCH(mean=ARMA(ar=2, ma=1))
    shocks, y = garch_samples(1, 4000, seed=3, nu=None)[0], np.zeros(4000)
    for t in range(2, 4000):
        y[t] = 0.9 * y[t - 1] - 0.4 * y[t - 2] + shocks[t] + 0.5 * shocks[t - 1]
    fit = jf.fit(model, y - 1)
    assert list(fit.params.index[:4]) == ["mu", "ar[1]", "ar[2]", "ma[1]"]
    assert (np.abs(fit.params - [-1, 0.9, -0.4, 0.5, 0.05, 0.08, 0.9]) < 3 * fit.se()).all()


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1e4])
@pytest.mark.parametrize(
    ("model", "y", "powers"),
    [
        (GARCH(), Y, [1, 2, 0, 0, 0]),
        (declared.GARCH, Y, [1, 2, 0, 0, 0]),
        (StaticFactor(), PANEL, [1] * 10 + [2] * 5 + [0]),
    ],
)
def test_units_change_only_the_units(model, y, powers, scale):
    usual, scaled = jf.fit(model, y, dist="t"), jf.fit(model, scale * y, dist="t")
    factor = scale ** np.array(powers, dtype=float)
    assert_allclose(scaled.params / factor, usual.params, rtol=1e-7)
    assert_allclose(scaled.se() / factor, usual.se(), rtol=1e-7)
    assert scaled.loglik + y.size * np.log(scale) == pytest.approx(usual.loglik, abs=1e-7)


def test_each_series_may_have_its_own_units():
    units = np.array([1e-4, 1, 1e4, 10, 0.01])
    usual, scaled = (jf.fit(StaticFactor(), y, dist="t") for y in (PANEL, PANEL * units))
    assert_allclose(scaled.params / [*units, *units, *units**2, 1], usual.params, rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_declared_log_variance_follows_units_and_level(scale):
    def update(p, state, y, x):
        shock = (y - p["mu"]) * jnp.exp(-state / 2)
        return p["omega"] + p["alpha"] * (jnp.sqrt(1 + shock**2) - 1.35) + p["beta"] * state

    params = {"mu": jf.Param(0.0), "omega": jf.Param(0.0), "alpha": jf.Param(0.2)}
    model = jf.Model(
        params | {"beta": jf.Param(0.9, lower=0, upper=0.9999)},
        mean=lambda p, state, x: p["mu"],
        cov=lambda p, state, x: jnp.exp(state),
        update=update,
        init=lambda p: p["omega"] / (1 - p["beta"]),
    )
    usual, scaled = jf.fit(model, Y).params, jf.fit(model, scale * (Y - 500)).params
    drift = 2 * np.log(scale) * (1 - usual["beta"])
    assert_allclose(scaled, usual * [scale, 1, 1, 1] + [-500 * scale, drift, 0, 0], rtol=1e-6)


def test_fixed_values_are_held_and_the_rest_maximised():
    fit = jf.fit(GARCH(), Y, dist="t", fixed={"alpha[1]": 0.3, "mu": 0})
    assert (fit.params["alpha[1]"], fit.params["mu"]) == (0.3, 0)
    assert fit.se().isna().tolist() == [True, False, True, False, False]
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert np.abs(fit.scores.sum(axis=0)[[1, 4]]).max() < 1e-5
    assert_allclose(fit.loglik, jf.loglik(GARCH(), fit.theta, Y, dist="t"), rtol=1e-12)
    same = jf.fit(GARCH(), Y, dist="t", fixed={"alpha": [0.3], "mu": 0.0})
    assert_allclose(same.params, fit.params)


def test_everything_fixed_evaluates_the_model():
    theta = {"mu": 0, "omega": 1e-3, "alpha": 0.06, "beta": 0.94}
    fit = jf.fit(GARCH(), Y, fixed=theta)
    assert fit.converged
    assert fit.at_bound == []
    assert_allclose(fit.loglik, jf.loglik(GARCH(), theta, Y), rtol=1e-12)
    assert fit.summary().count("fixed") == 4


@pytest.mark.parametrize(
    "start", [{"omega": 1e-8}, {"beta[1]": 0.99}, {"mu": 30, "omega": 500, "alpha": 0.5, "beta": 0}]
)
def test_poor_starts_reach_the_same_maximum(start):
    usual = jf.fit(GARCH(), Y, dist="t")
    assert_allclose(jf.fit(GARCH(), Y, dist="t", start=start).params, usual.params, rtol=1e-6)


def test_a_fit_cut_short_says_so():
    with pytest.warns(jf.ConvergenceWarning, match="iteration limit"):
        fit = jf.fit(GARCH(), Y, dist="t", max_iter=2)
    assert not fit.converged
    assert fit.se().isna().all()
    assert "not converged" in fit.summary()
    assert jf.fit(GARCH(), Y, "t", start=jf.fit(GARCH(), Y, "t").params, max_iter=0).converged


def test_an_unbounded_likelihood_is_not_converged():
    y = np.zeros(300)
    y[[10, 200]] = 1, -2
    with pytest.warns(jf.ConvergenceWarning):
        assert not jf.fit(GARCH(), y, dist="t", suspect="keep").converged


@pytest.mark.parametrize("model", [GARCH(), declared.GARCH])
def test_beta_is_named_unidentified_when_alpha_is_zero(model):
    fit = jf.fit(model, garch_samples(1, 2000, 4, 1, 0, 0, None)[0], fixed={"alpha": 0})
    assert fit.converged
    assert [name.partition("[")[0] for name in fit.unidentified] == ["omega", "beta"]
    assert fit.se().isna().tolist() == [False, True, True, True]
    assert fit.se()["mu"] == pytest.approx(2000**-0.5, rel=0.05)
    assert "not identified" in fit.summary()


@pytest.mark.exhaustive
def test_several_static_factors_are_normalised_and_their_rotation_is_named():
    loadings = np.array([[1, 1, 1, 1, 1, 1], [0.8, 0.7, 0.3, -0.4, -0.6, -0.2]]).T
    y = factor_samples(1, 500, 5, loadings, np.full(6, 0.4))[0]
    fit = jf.fit(StaticFactor(2), y)
    c = fit.theta["loadings"]
    explained = c.T @ np.linalg.solve(fit.conditional_cov[0], c)
    assert abs(explained[0, 1]) < 1e-10 < explained[1, 1] < explained[0, 0]
    assert (c.sum(axis=0) > 0).all()
    assert fit.unidentified == [name for name in fit.params.index if name.startswith("loadings")]

    pinned = jf.fit(StaticFactor(2), y, fixed={"loadings[1,2]": 0})
    assert pinned.unidentified == []
    assert (pinned.loglik, pinned.aic) == pytest.approx((fit.loglik, fit.aic), abs=1e-8)
    assert_allclose(pinned.se()[-6:], fit.se()[-6:], rtol=1e-6)


@pytest.mark.exhaustive
def test_two_latent_garch_factors_are_recovered():
    truth = {
        "loadings": np.array([[2, 1.5, 1, 1.2, 0.3], [0.2, -0.5, 0.8, -0.3, 1.0]]).T,
        "specific": np.array([0.3, 0.4, 0.3, 0.5, 0.4]),
        "alpha": np.array([0.1, 0.25]),
        "beta": np.array([0.85, 0.6]),
    }
    model = LatentFactorGARCH(2, mean="zero")
    fit = jf.fit(model, jf.simulate(model, truth, 2000, 0))
    flat = np.concatenate([value.ravel() for value in truth.values()])
    assert fit.converged
    assert (np.abs(fit.params - flat) < 3.5 * fit.se()).all()


def test_pandas_labels_come_back():
    fit = jf.fit(GARCH(), pd.Series(Y, DATES, name="ACME"), dist="t")
    assert list(fit.params.index) == ["mu", "omega", "alpha[1]", "beta[1]", "eta"]
    for field in (fit.volatility, fit.std_resid, fit.conditional_mean, fit.scores):
        assert field.index.equals(DATES)
    assert_allclose(fit.conditional_cov, fit.volatility**2)
    summary = fit.summary()
    for text in ("ACME", "2001-01-01", "information", "nu = 1/eta", f"{fit.loglik:.4f}"):
        assert text in summary
    assert f"{1 / fit.params['eta']:.5f}" in summary
    assert "Hessian" in fit.summary("hessian")


def test_a_panel_has_matrices_and_whitened_residuals():
    y = pd.DataFrame(PANEL, DATES[:500], list("abcde"))
    fit = jf.fit(StaticFactor(), y, dist="t")
    cov = fit.theta["loadings"] @ fit.theta["loadings"].T + np.diag(fit.theta["specific"])
    assert_allclose(fit.conditional_cov[7], cov)
    assert_allclose(fit.std_resid @ np.linalg.cholesky(cov).T, y - fit.theta["mu"], atol=1e-12)
    assert list(fit.volatility.columns) == list("abcde")
    shuffled = pd.Series([5.0, 4, 3, 2, 1], list("edcba"))
    held = jf.fit(StaticFactor(), y, dist="t", fixed={"specific": shuffled})
    assert held.theta["specific"].tolist() == [1, 2, 3, 4, 5]


def test_a_fit_does_not_share_memory_with_its_input_or_its_output():
    y = Y.copy()
    fit, expected = jf.fit(GARCH(), y), jf.fit(GARCH(), Y)
    y[:] = 0
    fit.theta["alpha"][:] = 7
    assert_allclose(fit.volatility, expected.volatility)


def test_fit_uses_float64_without_changing_the_callers_setting():
    with jax.enable_x64(False):
        fit = jf.fit(GARCH(), Y.astype(np.float32))
        assert fit.scores.dtype == np.float64
        assert np.abs(fit.scores.sum(axis=0)).max() < 1e-5
        assert jnp.zeros(1).dtype == jnp.float32


@pytest.mark.exhaustive
def test_the_demo_runs():
    command = [sys.executable, "-W", "error::UserWarning", "-m", "jaxfactor.demo"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for text in ("Latent factor GARCH", "Normality test", "12: 12 converged", "S&P 500"):
        assert text in output


def test_a_fixed_zero_stays_exactly_zero_and_leaves_the_signs_free():
    loadings = np.repeat([[0, 1.0], [1, 0]], 3, axis=0)
    ys = factor_samples(16, 240, 0, loadings, np.full(6, 0.5))
    start = {"loadings": -loadings + 0.1}
    fits = jf.fit_batch(StaticFactor(2), ys, start=start, fixed={"loadings[6,2]": 0})
    assert not fits.theta["loadings"][:, 5, 1].any()
    assert (fits.theta["loadings"].sum(axis=1) > 0).all()
