"""Simulated paths, and intervals that allow for the error in the estimates."""

import numpy as np
import pandas as pd
import pytest
from declared import factor_samples, garch_samples, near_nominal
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf

pytestmark = pytest.mark.long

GARCH = jf.models.GARCH()
Y = garch_samples(1, 1000, seed=0)[0]
IID = jf.Model(
    {"mu": jf.Param(0.0), "variance": jf.Param(1.0, lower=0)},
    mean=lambda p, state, x: p["mu"],
    cov=lambda p, state, x: p["variance"],
)


@pytest.fixture(scope="module")
def fit():
    return jf.fit(GARCH, pd.Series(Y, pd.bdate_range("2020", periods=1000)), "t")


def test_the_paths_have_the_exact_variances_and_give_the_risk(fit):
    forecast = fit.forecast(70, paths=20_000)
    paths = forecast.paths
    assert paths.shape == (20_000, 70)
    assert_allclose(paths.var(axis=0), forecast.cov, rtol=0.12)
    losses = -np.quantile(paths.cumsum(axis=1), 0.05, axis=0)
    assert_allclose(losses[1:], forecast.value_at_risk(0.05)[1:])


def test_the_paths_of_a_batch_of_panels():
    ys = factor_samples(2, 200, 0, [1.0, 0.8, 1.2], np.ones(3))
    forecast = jf.fit_batch(jf.models.StaticFactor(), ys).forecast(2, paths=20_000, uncertainty=19)
    assert forecast.paths.shape == (2, 20_000, 2, 3)
    assert_allclose(np.cov(forecast.paths[1, :, 1].T), forecast.cov[1, 1], atol=0.08)
    assert forecast.interval().shape == (2, 2, 3, 2)
    assert forecast.interval("value_at_risk", weights=[1, 0, 1]).shape == (2, 2, 2)


@pytest.mark.parametrize("n_obs", [10, 400])  # normal draws, and the residuals
def test_the_interval_for_a_constant_volatility_is_the_chi_squares(n_obs):
    y = stats.norm.ppf((np.random.default_rng(0).permutation(n_obs) + 0.5) / n_obs)
    forecast = jf.fit(IID, y).forecast(uncertainty=3999)
    expected = y.std() * np.sqrt(
        stats.chi2.ppf([0.05, 0.95], n_obs - 1) / stats.chi2.median(n_obs - 1)
    )
    assert_allclose(forecast.interval(coverage=0.9)[0], expected, atol=0.1 / np.sqrt(n_obs))


def test_a_garch_interval_is_near_the_delta_methods_and_follows_new_data(fit):
    first = jf.fit(GARCH, Y[:990], "t")
    later = first.filter(Y[990:995]).filter(Y[995:]).forecast(3, uncertainty=True)

    def volatility(theta):
        return jf.filter(GARCH, theta, np.append(Y, 0), dist="t").cov[-1] ** 0.5

    se = float(np.squeeze(jf.diagnostics.delta_method(first, volatility).se))
    expected = later.volatility[0] + np.array([-1.645, 1.645]) * se
    assert_allclose(later.interval(coverage=0.9)[0], expected, atol=0.7 * se)


@pytest.mark.parametrize("method", ["parametric", "historical", "evt"])
def test_intervals_for_the_risk_hold_the_forecast(fit, method):
    forecast = fit.forecast(3, method=method, uncertainty=99)
    for field in ("value_at_risk", "expected_shortfall"):
        limits, point = forecast.interval(field, level=0.05), getattr(forecast, field)(0.05)
        assert ((limits["lower"] < point) & (point < limits["upper"])).all()
        assert (limits["upper"] < 2 * limits["lower"]).all()


def test_coverage():
    truth = {"mu": 0.0, "omega": 0.05, "alpha": 0.08, "beta": 0.9, "eta": 1 / 7}
    ys = garch_samples(200, 1001, seed=1)
    sigma = np.array([jf.filter(GARCH, truth, y, dist="t").cov[-1] ** 0.5 for y in ys])
    quantile = stats.t.ppf(0.99, 7)
    shortfall = stats.t.pdf(quantile, 7) / 0.01 * (7 + quantile**2) / 6
    forecast = jf.fit_batch(GARCH, ys[:, :-1], "t", axis=0).forecast(uncertainty=99)
    for field, factor in [
        ("volatility", 1),
        ("value_at_risk", quantile * np.sqrt(5 / 7)),
        ("expected_shortfall", shortfall * np.sqrt(5 / 7)),
    ]:
        lower, upper = forecast.interval(field, 0.8)[:, 0].T
        assert near_nominal(1.0 * ((lower < factor * sigma) & (factor * sigma < upper)), 0.2)


def test_mistakes(fit):
    with pytest.raises(ValueError, match="uncertainty=True"):
        fit.forecast().interval()
    with pytest.raises(ValueError, match="uncertainty must be"):
        fit.forecast(uncertainty=5)
    with pytest.raises(TypeError, match="did you mean coverage"):
        fit.forecast(uncertainty=19).interval(level=0.9)
