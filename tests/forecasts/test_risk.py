"""Value at risk, expected shortfall, transforms, backtests and rolling estimation."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from declared import garch, garch_samples, near_nominal
from scipy import integrate, stats

import jaxfactor as jf
from jaxfactor import distributions
from jaxfactor._distributions.marginal import marginal
from jaxfactor.diagnostics import christoffersen, dynamic_quantile, kupiec

Y = pd.Series(garch_samples(1, 1200, 0)[0], pd.bdate_range("2015-01-01", periods=1200), name="a")
THETA = {"mu": 0.05, "omega": 0.05, "alpha": 0.08, "beta": 0.9}
MODEL = jf.models.GARCH()


@pytest.mark.long
@pytest.mark.parametrize(
    ("dist", "name", "shape", "theirs"),
    [
        ("normal", "normal", {}, []),
        ("t", "t", {"eta": 0.2}, [5]),
        ("ged", "ged", {"nu": 1.3}, [1.3]),
        ("skew-t", "skewt", {"eta": 0.2, "skew": -0.3}, [5, -0.3]),
    ],
)
def test_one_day_risk_agrees_with_arch(dist, name, shape, theirs):
    fit = jf.fit(MODEL, Y, dist, fixed=THETA | shape)
    peer = arch_model(Y, dist=name).fix([*THETA.values(), *theirs])
    law, spread = peer.model.distribution, peer.conditional_volatility[500:]
    quantile = law.ppf(0.025, theirs)
    tail = integrate.quad(lambda u: law.ppf(u, theirs), 0, 0.025, epsabs=1e-12)[0] / 0.025
    how = {"method": "parametric"} if dist == "normal" else {}
    risk = fit.value_at_risk(0.025, **how)
    np.testing.assert_allclose(risk[500:], -0.05 - quantile * spread, 1e-8)
    shortfall = fit.expected_shortfall(0.025, **how)
    np.testing.assert_allclose(shortfall[500:], -0.05 - tail * spread, 1e-8)
    np.testing.assert_allclose(fit.pit()[500:], law.cdf(peer.std_resid[500:], theirs), atol=1e-8)
    short = 0.1 + 2 * law.ppf(0.975, theirs) * spread
    np.testing.assert_allclose(fit.value_at_risk(0.025, [-2], **how)[500:], short, 1e-8)
    following = -0.05 - quantile * peer.forecast().variance.iloc[-1, 0] ** 0.5
    assert fit.forecast(**how).value_at_risk(0.025)[1] == pytest.approx(following, 1e-8)


def test_historical_simulation_agrees_with_arch():
    fit, peer = jf.fit(MODEL, Y, fixed=THETA), arch_model(Y).fix(list(THETA.values()))
    shocks = fit.std_resid
    floor = shocks.quantile(0.05)
    found = fit.value_at_risk(0.05, method="historical")
    np.testing.assert_allclose(found, -0.05 - floor * fit.volatility)
    found = fit.expected_shortfall(0.05, method="historical")
    np.testing.assert_allclose(found, -0.05 - shocks[shocks <= floor].mean() * fit.volatility)
    how = {"method": "bootstrap", "simulations": 100_000, "random_state": np.random.RandomState(0)}
    sums = peer.forecast(horizon=10, **how).simulations.values[-1].cumsum(axis=1)
    ours = fit.forecast(10, method="historical").value_at_risk(0.05)
    np.testing.assert_allclose(ours, -np.quantile(sums, 0.05, axis=0), rtol=0.025)


@pytest.mark.parametrize("n", [1, 2, 30])
def test_a_spherical_marginal_by_quadrature(n):
    law = marginal(distributions.ScaleMixture(), np.array([0.1, 0.2]), n)
    shares, spreads = np.array([0.1, 0.9]), np.sqrt(np.array([1, 0.2]) / 0.28)
    for level in (1e-4, 0.05, 0.5, 0.9):
        point = law.quantile(level)
        assert shares @ stats.norm.cdf(point / spreads) == pytest.approx(level, rel=1e-9)
        tail = -shares * spreads @ stats.norm.pdf(point / spreads) / level
        assert law.tail_mean(level) == pytest.approx(tail, rel=1e-9)
        assert law.cdf(np.array(point)) == pytest.approx(level, rel=1e-9)


def test_portfolios_of_a_factor_model(industries):
    fit = jf.fit(jf.models.StaticFactor(), industries, "t")
    theta, weights = fit.theta, np.array([0, 0.5, 0, -0.2, 0])
    cov = theta["loadings"] @ theta["loadings"].T + np.diag(theta["specific"])
    nu = 1 / theta["eta"]
    law = stats.t(nu, theta["mu"] @ weights, np.sqrt(weights @ cov @ weights * (nu - 2) / nu))
    named = {"Hlth": -0.2, "Manuf": 0.5}
    np.testing.assert_allclose(fit.value_at_risk(0.01, named), -law.ppf(0.01))
    np.testing.assert_allclose(fit.pit(weights), law.cdf(industries @ weights))
    np.testing.assert_allclose(fit.value_at_risk()["Hlth"], fit.value_at_risk(weights={"Hlth": 1}))
    past = fit.value_at_risk(0.05, weights, method="historical")
    np.testing.assert_allclose(past, -(industries @ weights).quantile(0.05))
    for arguments, words in [
        ((0.99,), "for 99% confidence pass 0.01"),
        ((0.01, [1, 2]), r"needs \(5,\)"),
        ((0.01, {"Gold": 1}), "weights names 'Gold'"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.value_at_risk(*arguments)
    with pytest.raises(ValueError, match="672 residuals are too few"):
        fit.value_at_risk(0.001, method="historical")


@pytest.mark.long
def test_a_portfolio_under_shocks_that_are_not_spherical():
    root = np.array([[1.0, 0], [0.5, 2]])
    model = jf.Model({"mu": jf.Param(np.zeros(2))}, lambda p, *_: p["mu"], lambda *_: jf.Root(root))
    fixed = {"mu": 0, "eta": [0.25, 0]}
    fit = jf.fit(model, Y.to_numpy()[:40].reshape(-1, 2), distributions.Independent(), fixed=fixed)
    floor = -fit.value_at_risk(0.05, [1, 1])[0]
    first = stats.t(4, scale=1.5 * 0.5**0.5)
    chance = first.expect(lambda value: stats.norm.cdf((floor - value) / 2))
    assert chance == pytest.approx(0.05, abs=0.002)


def test_backtests_meet_their_formulas():
    returns = np.zeros(1000)
    returns[[10, 11, 200, 300, 301, 302, 500, 700, 800, 850, 900, 950, 960, 970]] = -2
    binomial = stats.binom.logpmf(14, 1000, [0.014, 0.01])
    first = kupiec(returns, 1.0, 0.01)
    assert first.statistic == pytest.approx(2 * (binomial[0] - binomial[1]))
    table = stats.chi2_contingency([[974, 11], [11, 3]], False, "log-likelihood")
    alone = christoffersen(returns, 1.0, 0.01, null="independence")
    assert (alone.statistic, alone.pvalue) == pytest.approx((table.statistic, table.pvalue))
    both = christoffersen(returns, 1.0, 0.01)
    assert (both.statistic, both.df) == (pytest.approx(first.statistic + alone.statistic), 2)
    risk, hits = 1 + np.arange(1000) / 2000, (returns < 0) - 0.01
    design = np.column_stack([np.ones(999), hits[:-1], risk[1:]])
    sums = design.T @ hits[1:]
    expected = sums @ np.linalg.solve(design.T @ design, sums) / 0.0099
    assert dynamic_quantile(returns, risk, 0.01, lags=1).statistic == pytest.approx(expected)
    assert dynamic_quantile(returns, 1.0, 0.01).df == 5


@pytest.mark.parametrize("test", [kupiec, christoffersen, dynamic_quantile])
def test_size_and_power_of_backtests(test):
    rng = np.random.default_rng(0)
    spread = pd.DataFrame(np.exp(0.3 * rng.normal(size=(1500, 1000))))
    returns = spread * rng.normal(size=spread.shape)
    assert near_nominal(test(returns, 1.6448536 * spread, 0.05).pvalue, slack=0.005)
    assert (test(returns, 1.35 * spread, 0.05).pvalue < 0.05).mean() > 0.95
    if test is not kupiec:
        clustered = pd.DataFrame(garch_samples(100, 1500, 1, alpha=0.3, beta=0.6).T)
        assert (test(clustered, -clustered.stack().quantile(0.05), 0.05).pvalue < 0.05).mean() > 0.8


def test_backtests_refuse_what_would_mislead():
    fit = jf.fit(MODEL, Y, fixed=THETA)
    risk = fit.value_at_risk(0.05)
    assert kupiec(fit, level=0.05).statistic == kupiec(Y, risk, 0.05).statistic
    assert kupiec(Y, risk[200:], 0.05).statistic == kupiec(Y[200:], risk[200:], 0.05).statistic
    with pytest.raises(TypeError, match="level="):
        kupiec(fit, 0.05)
    with pytest.raises(ValueError, match="negate them"):
        kupiec(Y, -risk, 0.05)
    with pytest.raises(ValueError, match="no row for 2015-01-01"):
        kupiec(Y[1:], risk, 0.05)
    with pytest.warns(jf.DataWarning, match="under 5 breaches"):
        kupiec(Y[:100], risk[:100], 0.01)


@pytest.mark.parametrize("options", [{}, {"expanding": True, "step": 7}])
def test_a_shock_changes_nothing_dated_up_to_it(options):
    y = Y[:1000].copy()
    calm = jf.rolling(MODEL, y, 900, "t", **options)
    y.iloc[949] = -60
    shocked = jf.rolling(MODEL, y, 900, "t", suspect="keep", **options)
    assert calm.params.index.equals(y.index[900:])
    for field in (
        lambda r: r.params,
        lambda r: r.conditional_mean,
        lambda r: r.volatility,
        lambda r: r.value_at_risk(),
        lambda r: r.expected_shortfall(0.05, method="historical"),
    ):
        before, after = field(calm), field(shocked)
        np.testing.assert_array_equal(before[:50], after[:50])
        assert (before[56:] != after[56:]).to_numpy().all()
    assert shocked.volatility.iloc[50] > 3 * calm.volatility.iloc[50]


def test_rolling_agrees_with_a_loop_over_arch():
    rolled = jf.rolling(jf.models.GARCH(mean="zero", presample="backcast"), Y[:1000], 900, step=40)
    ahead = rolled.forecast(3)
    for i, first in enumerate((900, 940, 980)):
        peer = arch_model(Y[first - 900 : first], mean="Zero").fit(disp="off", tol=1e-12)
        variances = peer.forecast(horizon=3).variance.iloc[-1]
        np.testing.assert_allclose(rolled.params.loc[Y.index[first + 5]], peer.params, rtol=2e-3)
        np.testing.assert_allclose(ahead.cov[i], variances, rtol=1e-4)
        assert rolled.conditional_cov[Y.index[first]] == pytest.approx(variances.iloc[0], 1e-4)
        assert ahead.origin.iloc[i] == Y.index[first - 1] and ahead.dates[i][0] == Y.index[first]
    assert len(rolled.pit()) == 100 and rolled.fits[1].std_resid.index.equals(Y.index[40:940])


def test_more_windows_compile_nothing():
    traces = []
    model = garch(mean=lambda p, state, x: traces.append(0) or p["mu"])
    assert np.isfinite(jf.rolling(model, Y[:510], 500).value_at_risk()).all()
    count = len(traces)
    jf.rolling(model, Y[:510], 400, expanding=True).value_at_risk()
    jf.rolling(model, Y[300:1000], 450).value_at_risk()
    assert len(traces) == count > 0


def test_rolling_names_bad_input():
    with pytest.raises(ValueError, match="leaves none to predict"):
        jf.rolling(MODEL, Y, 1200)
    with pytest.raises(ValueError, match="dates of y must increase"):
        jf.rolling(MODEL, Y[::-1], 500)
    y = Y[:1000].copy()
    y.iloc[:905] = 0
    with pytest.raises(ValueError, match="halted or delisted"):
        jf.rolling(MODEL, y, 900)
    with pytest.warns(UserWarning) as caught:
        rolled = jf.rolling(MODEL, y, 900, suspect="keep")
    assert "6 had bad input" in str(caught[0].message)
    assert rolled.volatility[:6].isna().all() and rolled.params[:6].isna().to_numpy().all()
