"""Risk from a fit's residuals: their Pareto tails, the default, and the order of the columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declared import factor_samples, garch_samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxfactor as jf
from jaxfactor._core.covariance import Dense
from jaxfactor._forecasts import resampled
from jaxfactor._forecasts.empirical import WithParetoTails

MODEL = jf.models.GARCH()
THETA = {"mu": 0.05, "omega": 0.05, "alpha": 0.08, "beta": 0.9}
YS = garch_samples(4, 1200, 0)
Y = pd.Series(YS[0], pd.bdate_range("2015-01-01", periods=1200), name="a")
PANEL = pd.DataFrame((YS[1:, :400] + YS[0, :400] * np.array([[0.5], [1], [2]])).T, columns=[*"abc"])
BOOK = {"a": 1.0, "b": -0.5, "c": 0.3}


@pytest.fixture(autouse=True)
def quiet():
    """As in the library, which computes both branches of a `where`."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(scope="module")
def fit():
    return jf.fit(MODEL, Y)


def test_the_tail_is_near_scipys_maximum_likelihood(fit):
    losses = np.sort(-fit.std_resid.to_numpy())[::-1]
    shape, _, scale = stats.genpareto.fit(losses[:100] - losses[100], floc=0)
    tail = stats.genpareto(shape, losses[100], scale)
    for level, tolerance in (0.01, 0.02), (0.001, 0.05):
        quantile = tail.isf(level * 12)
        beyond = tail.expect(lb=quantile, conditional=True)
        for risk, z in (fit.value_at_risk, quantile), (fit.expected_shortfall, beyond):
            assert_allclose(risk(level), z * fit.volatility - fit.theta["mu"], tolerance)


@pytest.mark.parametrize("count", [100, 333, 4000])
def test_the_quantile_the_shortfall_and_the_cdf_are_of_one_distribution(count):
    residuals = np.random.default_rng(0).standard_t(4, (2, 4000))
    residuals[0, count:] = np.nan
    law = WithParetoTails(residuals)
    alone = WithParetoTails(residuals[:1, :count])
    for level in (1e-4, 0.01, 0.03, 0.3, 0.5, 0.97, 0.9999):
        assert_allclose(law.cdf(law.quantile(level)), level, 1e-9)
        assert_allclose(law.quantile(level)[:1], alone.quantile(level), 1e-12)
    levels = np.geomspace(1e-12, 0.3, 1500)
    quantiles = np.hstack([law.quantile(level) for level in levels])
    assert (np.diff(quantiles) > 0).all()
    means = integrate.cumulative_trapezoid(quantiles, levels, initial=0) / levels[None]
    for i in (1100, 1350, 1499):
        assert_allclose(law.tail_mean(levels[i])[:, 0], means[:, i], 3e-4)


@pytest.mark.parametrize(
    "truth", [stats.norm(), stats.t(4), stats.laplace()], ids=["normal", "t", "laplace"]
)
def test_the_tail_holds_its_level_whatever_the_distribution(truth):
    law = WithParetoTails(truth.rvs((400, 1000), random_state=0))
    assert truth.cdf(law.quantile(0.01)).mean() == pytest.approx(0.01, rel=0.08)
    assert np.median(truth.cdf(law.quantile(0.001))) == pytest.approx(0.001, rel=0.2)
    shortfall = truth.expect(ub=truth.ppf(0.01), conditional=True)
    assert np.median(law.tail_mean(0.01)) == pytest.approx(shortfall, rel=0.03)


def test_ties_and_outliers_leave_the_shortfall_finite():
    rng = np.random.default_rng(0)
    residuals = np.array(
        [rng.choice([-1.0, 1], 500), rng.normal(size=500).round(), rng.standard_cauchy(500)]
    )
    law = WithParetoTails(residuals)
    assert np.isfinite(law.tail_mean(0.001)).all() and (law.lower.shape < 0.5).all()
    assert law.quantile(0.001)[0] == law.tail_mean(0.001)[0] == -1


def test_a_gaussian_fit_takes_its_residuals_wherever_risk_is_given(fit):
    expected = fit.value_at_risk(0.01, method="evt")
    assert_array_equal(fit.value_at_risk(0.01), expected)
    assert (expected > 1.03 * fit.value_at_risk(0.01, method="parametric")).all()
    assert_allclose(fit.value_at_risk(0.1), fit.value_at_risk(0.1, method="historical"), 1e-12)
    assert_allclose(fit.pit(), stats.norm.cdf(fit.std_resid), 1e-12)
    assert (fit.pit(method="evt") < 0.01).equals(-expected > Y)
    mu = fit.theta["mu"]
    z = ((expected + mu) / fit.volatility).iloc[0]
    later = fit.filter(Y.to_numpy()[:30])
    assert_allclose(later.value_at_risk(), z * later.volatility - mu)
    for ahead in fit.forecast(), later.forecast():
        assert_allclose(ahead.value_at_risk(), z * ahead.volatility - mu)
    fits = jf.fit_batch(MODEL, {"short": Y[:300], "whole": Y})
    assert_allclose(fits.value_at_risk()[1], expected, 1e-6)
    assert_allclose(
        fits.forecast().expected_shortfall()[1], fit.forecast().expected_shortfall(), 1e-6
    )
    assert_allclose(
        fit.value_at_risk(0.1, [-2]), 2 * (mu + fit.std_resid.quantile(0.9) * fit.volatility)
    )


def test_each_window_takes_its_own_residuals():
    rolled = jf.rolling(MODEL, Y, 1000, step=100)
    for window, first in enumerate((1000, 1100)):
        alone = jf.fit(MODEL, Y[first - 1000 : first])
        served = slice(first - 1000, first - 900)
        expected = alone.filter(Y[first : first + 100]).expected_shortfall(0.001)
        assert_allclose(rolled.expected_shortfall(0.001)[served], expected, 1e-5)
        assert_allclose(
            rolled.forecast().value_at_risk()[window], alone.forecast().value_at_risk(), 1e-5
        )


@pytest.mark.long
def test_too_few_residuals_for_a_tail():
    fits = jf.fit_batch(MODEL, [Y[:99], Y[:100]], fixed=THETA)
    with pytest.warns(jf.DataWarning, match="risk of 1 of the 2 series is the normal's"):
        ratios = fits.expected_shortfall() / fits.expected_shortfall(method="parametric")
    assert_allclose(ratios[0, :99], 1)
    assert (np.abs(ratios[1] - 1) > 0.01).all()
    with pytest.warns(jf.DataWarning, match="99 residuals are too few for a tail"):
        risk = fits[0].forecast(3, paths=2000).value_at_risk()
    assert_allclose(risk, fits[0].forecast(3, method="parametric", paths=2000).value_at_risk())
    with pytest.raises(ValueError, match="99 residuals are too few for a tail"):
        jf.fit(MODEL, Y[:99], "t", fixed=THETA | {"eta": 0.1}).value_at_risk(method="evt")


@pytest.mark.long
def test_the_default_holds_its_level_out_of_sample():
    ys = garch_samples(100, 3000, 1)
    later = jf.fit_batch(MODEL, ys[:, :1000], axis=0).filter(ys[:, 1000:], axis=0)
    assert np.mean(later.y < -later.value_at_risk(0.01)) == pytest.approx(0.01, abs=0.0015)
    assert np.mean(later.y < -later.value_at_risk(0.01, method="parametric")) > 0.014


@pytest.mark.long
def test_later_steps_draw_from_the_same_tail():
    """With a constant variance all steps have one distribution, beyond the sample too."""
    fit = jf.fit(jf.models.GARCH(0, 0), Y[:300])
    ahead = fit.forecast(3, paths=400_000)
    for risk in ahead.value_at_risk, ahead.expected_shortfall:
        for level in 0.001, 0.05:
            each = risk(level, cumulative=False)
            assert_allclose(each, each[1], 0.05)
    assert ahead.paths.min() < Y[:300].min()


@pytest.mark.long
def test_the_moments_keep_their_closed_form_and_egarch_a_finite_shortfall():
    gjr = jf.fit(jf.models.GJR(), Y).forecast(5)
    assert all(gjr.exact.values())
    y = np.random.default_rng(0).standard_t(2.5, 1000)
    theta = {"mu": 0.0, "omega": 0.1, "alpha": 0.3, "gamma": -0.1, "beta": 0.9}
    fit = jf.fit(jf.models.EGARCH(), y, fixed=theta)
    tails, plain = (
        fit.forecast(10, method=m).expected_shortfall()[-1] for m in (None, "historical")
    )
    assert tails == pytest.approx(plain, rel=0.25)


@pytest.mark.parametrize("specific", [[0.5, 1, 2, 0.3], [0, 1, 2, 0]])
def test_the_roots_are_roots_in_any_order_and_units(specific):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(4, 2))
    factors = np.array([[1.0, 0.3], [0.3, 2]])
    matrix = loadings @ factors @ loadings.T + np.diag(specific)
    axes = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    order = [2, 0, 3, 1]
    units = np.array([100, 1, 0.01, 3])

    @jax.jit
    def roots(loadings, specific, axes):
        cov = jf.LowRank(loadings, factors, specific)
        both = resampled._factor_root(cov), resampled._principal_root(axes, Dense(cov.dense()))
        return [[jax.vmap(f, out_axes=1)(jnp.eye(4)) for f in root] for root in both]

    turned = units[:, None] * loadings[order], units**2 * np.array(specific)[order], -axes[order]
    pairs = zip(roots(loadings, np.array(specific, float), axes), roots(*turned), strict=True)
    for (root, inverse), (other, _) in pairs:
        assert_allclose(root @ root.T, matrix, atol=1e-6)
        assert_allclose(inverse @ root, np.eye(4), atol=1e-6)
        assert_allclose(other / units[:, None], root[np.ix_(order, order)], atol=1e-6)


ORDER_FREE = [
    pytest.param(jf.models.DCC(), False, marks=pytest.mark.long),
    pytest.param(jf.models.LatentFactorGARCH(), True, marks=pytest.mark.long),
    *(
        pytest.param(model, gaps, marks=pytest.mark.exhaustive)
        for model, gaps in [
            (jf.models.DCC(), True),
            (jf.models.CCC(), False),
            (jf.models.BEKK("scalar"), False),
            (jf.models.VAR(), False),
            (jf.models.StaticFactor(), True),
            (jf.models.DynamicFactor(), True),
        ]
    ),
]


@pytest.mark.parametrize(("model", "gaps"), ORDER_FREE)
def test_risk_ignores_the_order_of_the_columns(model, gaps):
    y = PANEL.copy()
    if gaps:
        y.iloc[:150, 0] = y.iloc[200::7, 1] = np.nan
    fits = [jf.fit(model, y[names], missing="skip") for names in ([*"abc"], [*"cab"])]
    for method in "historical", "evt":
        first, second = (fit.forecast(4, method=method, paths=5000) for fit in fits)
        assert np.isfinite(first.value_at_risk().to_numpy()).all()
        assert_allclose(first.value_at_risk(), second.value_at_risk()[[*"abc"]], 1e-4)
        assert_allclose(
            first.expected_shortfall(0.05, BOOK), second.expected_shortfall(0.05, BOOK), 1e-4
        )
        assert_allclose(*(fit.value_at_risk(0.01, BOOK, method=method) for fit in fits), 1e-4)
        assert_allclose(*(fit.pit(BOOK, method=method) for fit in fits), atol=1e-4)


@pytest.mark.long
def test_a_series_in_a_panel_has_the_risk_that_it_has_alone():
    together = jf.fit(jf.models.DCC(), PANEL)
    assert_allclose(together.value_at_risk()["b"], jf.fit(MODEL, PANEL["b"]).value_at_risk(), 1e-5)
    weights = np.array(list(BOOK.values()))
    spreads = np.sqrt(together.conditional_cov @ weights @ weights)
    mean = together.conditional_mean @ weights
    floor = ((PANEL @ weights - mean) / spreads).quantile(0.05)
    assert_allclose(
        together.value_at_risk(0.05, BOOK, method="historical"), -mean - floor * spreads
    )


@pytest.mark.long
def test_series_that_never_trade_together_keep_their_covariance_in_the_paths():
    y = factor_samples(1, 3000, 0, [1.0, 0.8, 1.2, 1.0], np.ones(4))[0]
    y[:1500, 0] = y[1500:, 1] = np.nan
    fit = jf.fit(jf.models.StaticFactor(), y, missing="skip")
    ahead = fit.forecast(2)
    assert_allclose(np.cov(ahead.paths[:, 1].T), ahead.cov[1], rtol=0.12)
    each = ahead.value_at_risk(0.05, np.ones(4), cumulative=False)
    assert each[1] == pytest.approx(each[0], rel=0.06)
    assert np.isnan(fit.pit(np.ones(4), method="evt")).all()
