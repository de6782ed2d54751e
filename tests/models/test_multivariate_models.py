"""The models of several series against published results, statsmodels, and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from catalogue import CASES, truth
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor as PeerFactor
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.vector_ar.var_model import VAR as PeerVAR

import jaxfactor as jf
from jaxfactor.models import (
    BEKK,
    CCC,
    DCC,
    GARCH,
    GJR,
    SVAR,
    VAR,
    DynamicFactor,
    FactorGARCH,
    LatentFactorGARCH,
    Regression,
)

Y = np.random.default_rng(0).normal(size=(60, 4))
LOADINGS, SPECIFIC = (
    np.array([[1, 0.2], [0.8, -0.5], [0.3, 1], [0.5, 0.6]]),
    np.array([0.5, 1, 0.7, 0.4]),
)


def gaussian(y, moments):
    """`moments` is a generator of each date's mean and covariance, which is sent that date's y."""
    total, (mean, cov) = 0, next(moments)
    for row in y:
        total += stats.multivariate_normal(mean, cov).logpdf(row)
        mean, cov = moments.send(row)
    return total


@pytest.mark.long
@pytest.mark.parametrize(
    ("file", "kind", "published"),
    [
        ("StocksBonds", "scalar", -7417),
        ("StocksBonds", "diagonal", -7388),
        ("StocksBonds", "full", -7382),
        ("GoldStocksBonds", "scalar", 74997),
        pytest.param("GoldStocksBonds", "full", 75249, marks=pytest.mark.exhaustive),
    ],
)
def test_bekk_reaches_the_published_likelihoods(reference, file, kind, published):
    fit = jf.fit(BEKK(kind, "zero"), reference(f"{file}.csv").select_dtypes("number"))
    assert fit.converged
    assert round(fit.loglik) >= published


@pytest.mark.long
@pytest.mark.parametrize(
    ("k", "p", "q", "var"), [(1, 1, 1, False), (2, 2, 2, True), (2, 2, 0, False)]
)
def test_the_dynamic_factor_likelihood_and_factors_are_those_of_statsmodels(k, p, q, var):
    rng = np.random.default_rng(1)
    ar, own = (
        rng.uniform(-0.35, 0.35, (p, k, k)) * (1 if var else np.eye(k)),
        rng.uniform(-0.4, 0.4, (4, q)),
    )
    peer = PeerFactor(Y, k_factors=k, factor_order=p, error_order=q)
    peer.ssm.tolerance = 0  # or it stops updating the mean square errors once they settle
    expected = peer.smooth(
        np.concatenate([LOADINGS[:, :k].ravel(), SPECIFIC, np.hstack(ar).ravel(), own.ravel()])
    )
    theta = {"loadings": LOADINGS[:, :k], "specific": SPECIFIC} | (
        {"specific_ar": own} if q else {}
    )
    theta["factor_ar"] = ar if var else np.diagonal(ar, axis1=1, axis2=2).T
    model = DynamicFactor(k, p, q, "zero", var=var)
    assert jf.loglik(model, theta, Y) == pytest.approx(expected.llf, abs=1e-8)
    if k == 1:
        fit = jf.fit(model, Y, fixed=theta)
        for method in ("filtered", "smoothed"):
            found, state = jf.factors.scores(fit, method), getattr(expected, f"{method}_state")
            mse = np.diagonal(getattr(expected, f"{method}_state_cov"))
            assert_allclose(np.hstack([found.common, found.specific]), state.T, atol=1e-10)
            assert_allclose(
                np.hstack([found.common_mse[:, 0], found.specific_mse]), mse, atol=1e-10
            )


def _arma_covariance(ar, ma):
    return linalg.toeplitz(arma_acovf(np.append(1, -ar), np.append(1, ma), len(Y)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("k", "orders", "missing"),
    [
        (1, (0, 0, 1, 1), False),
        (2, (1, 1, 2, 0), True),
        pytest.param(1, (2, 0, 1, 0), False, marks=pytest.mark.exhaustive),
        pytest.param(2, (1, 3, 1, 1), True, marks=pytest.mark.exhaustive),
    ],
)
def test_moving_average_factors_have_the_covariance_of_the_whole_sample(k, orders, missing):
    rng, names = np.random.default_rng(2), ("factor_ar", "specific_ar", "factor_ma", "specific_ma")
    p = {
        a: rng.uniform(-0.4, 0.4, (n, q)) for a, n, q in zip(names, (k, 4) * 2, orders, strict=True)
    }
    common = [_arma_covariance(*own) for own in zip(p["factor_ar"], p["factor_ma"], strict=True)]
    cov = sum(np.kron(own, np.outer(c, c)) for own, c in zip(common, LOADINGS.T, strict=False))
    for i in range(4):
        own = _arma_covariance(p["specific_ar"][i], p["specific_ma"][i])
        cov[i::4, i::4] += SPECIFIC[i] * own
    y = np.where(missing & (rng.random(Y.shape) < 0.05), np.nan, Y)
    seen = ~np.isnan(y.ravel())
    cov, values = cov[np.ix_(seen, seen)], y.ravel()[seen]

    model = DynamicFactor(k, *orders[:2], "zero", factor_ma=orders[2], specific_ma=orders[3])
    theta = {"loadings": LOADINGS[:, :k], "specific": SPECIFIC}
    theta |= {name: own for name, own in p.items() if own.size}
    found = jf.loglik(model, theta, y, missing="skip" if missing else None)
    assert found == pytest.approx(stats.multivariate_normal(None, cov).logpdf(values), abs=1e-8)
    if not missing:
        smoothed = jf.factors.scores(jf.fit(model, y, fixed=theta), "smoothed")
        expected = np.kron(common[0], LOADINGS[:, 0]) @ np.linalg.solve(cov, values)
        assert_allclose(smoothed.common[:, 0], expected, atol=1e-9)


def test_a_moving_average_goes_with_neither_a_var_nor_trends():
    for option in ("var", "trends"):
        with pytest.raises(ValueError, match=f"factor_ma cannot be combined with {option}"):
            DynamicFactor(factor_ma=1, **{option: True})


@pytest.mark.parametrize("k", [1, 2])
def test_factor_garch_with_estimated_weights_is_equation_4_of_1997(k):
    given, omega = (
        np.array([[0.4, 0.1], [0.3, 0.2], [0.2, 0.1], [0.1, 0.6]])[:, :k],
        np.eye(4) + 0.2,
    )
    c = LOADINGS[:, :k] / (given * LOADINGS[:, :k]).sum(axis=0)
    d = np.linalg.solve(c.T @ (c / SPECIFIC[:, None]), c.T / SPECIFIC[None]).T
    alpha, beta = np.array([[0.2, 0.1], [0.7, 0.6]])[:, :k]

    def moments():
        level = alpha * ((Y @ d) ** 2).mean(axis=0) / (1 - beta)
        while True:
            level = alpha * ((yield np.zeros(4), omega + c * level @ c.T) @ d) ** 2 + beta * level

    theta = {"omega": omega[np.tril_indices(4)], "alpha": alpha, "beta": beta}
    theta |= {"loadings": c[:-k], "weights": d[:-k]}
    theta |= {"overlap": (given.T @ c)[[0, 1], [1, 0]]} if k > 1 else {}
    model = FactorGARCH(given, "zero", estimate_weights=True)
    assert jf.loglik(model, theta, Y) == pytest.approx(gaussian(Y, moments()), abs=1e-9)


def test_a_common_trend_is_a_local_level():
    peer = MLEModel(Y, 1, initialization="known", initial_state=[0], initial_state_cov=[[1]])
    peer["design"], peer["obs_cov"] = LOADINGS[:, :1], np.diag(SPECIFIC)
    peer["transition"] = peer["selection"] = peer["state_cov"] = np.eye(1)
    peer.ssm.tolerance = 0
    found = jf.loglik(
        DynamicFactor(1, 0, 0, "zero", trends=True),
        {"loadings": LOADINGS[:, :1], "specific": SPECIFIC},
        Y,
    )
    assert found == pytest.approx(peer.ssm.loglike(), abs=1e-9)


def test_garch_innovations_in_a_dynamic_factor_model():
    """The filter of Fiorentini and Sentana (2009, appendix B.4), with the innovations as states."""
    rho, usual = np.array([0.5, 0.2, -0.1, 0.3, 0]), np.append(1, SPECIFIC)
    design = np.hstack([LOADINGS[:, :1], np.eye(4), np.zeros((4, 5))])

    def moments():
        mean, mse, variances = np.zeros(5), np.diag(usual / (1 - rho**2)), usual
        while True:
            whole = np.block([[mse, np.diag(variances)], [np.diag(variances)] * 2])
            predicted, cov = design[:, :5] @ mean, design @ whole @ design.T
            gain = whole @ design.T @ np.linalg.inv(cov)
            state = np.pad(mean, (0, 5)) + gain @ ((yield predicted, cov) - predicted)
            whole = whole - gain @ design @ whole
            variances = 0.1 * usual + 0.2 * (state**2 + np.diag(whole))[5:] + 0.7 * variances
            mean, mse = rho * state[:5], np.outer(rho, rho) * whole[:5, :5] + np.diag(variances)

    theta = {
        "loadings": LOADINGS[:, :1],
        "specific": SPECIFIC,
        "factor_ar": 0.5,
        "specific_ar": rho[1:],
    }
    theta |= {
        "alpha": 0.2,
        "beta": 0.7,
        "specific_alpha": np.full(4, 0.2),
        "specific_beta": np.full(4, 0.7),
    }
    assert jf.loglik(DynamicFactor(mean="zero", garch="both"), theta, Y) == pytest.approx(
        gaussian(Y, moments())
    )


def test_latent_factor_garch_with_every_option():
    alpha, beta, gamma = (
        np.array([[0.1, 0.05], [0.2, 0.1]]),
        np.array([0.7, 0.5]),
        np.array([0.3, -0.2]),
    )
    premium, own = np.array([0.2, -0.1]), np.array([0.1, 0.2, 0, 0.05])

    def moments():
        common, specific, earlier = np.ones(2), SPECIFIC, 1 + gamma**2
        while True:
            factor_cov = np.diag(common) + 0.2 * (1 - np.eye(2))
            mean, cov = (
                LOADINGS @ factor_cov @ premium,
                LOADINGS @ factor_cov @ LOADINGS.T + np.diag(specific),
            )
            e, gain = (yield mean, cov) - mean, factor_cov @ LOADINGS.T @ np.linalg.inv(cov)
            f, mse = gain @ e, factor_cov - gain @ LOADINGS @ factor_cov
            news = (f - gamma) ** 2 + np.diag(mse)
            intercept = 1 - alpha.sum(axis=1) * (1 + gamma**2) - beta
            common, earlier = (
                intercept + alpha[:, 0] * news + alpha[:, 1] * earlier + beta * common,
                news,
            )
            squares = (e - LOADINGS @ f) ** 2 + np.diag(LOADINGS @ mse @ LOADINGS.T)
            specific = SPECIFIC * (0.4 - own) + own * squares + 0.6 * specific

    model = LatentFactorGARCH(
        2, "zero", arch=2, asymmetric=True, specific_garch="separate", in_mean=True, oblique=True
    )
    theta = {"loadings": LOADINGS, "specific": SPECIFIC, "factor_cov": 0.2, "premium": premium}
    theta |= {
        "alpha": alpha,
        "gamma": gamma,
        "beta": beta,
        "specific_alpha": own,
        "specific_beta": np.full(4, 0.6),
    }
    assert jf.loglik(model, theta, Y) == pytest.approx(gaussian(Y, moments()))


def test_dcc_and_factor_garch_are_as_documented():
    y, target = Y[:, :2], np.array([[1, 0.4], [0.4, 1]])

    def dcc():
        h, q = np.full(2, 0.1 + 0.9 * 1.5), target
        while True:
            scale = np.sqrt(h / np.diag(q))
            e = yield np.zeros(2), q * np.outer(scale, scale)
            z = e / np.sqrt(h)
            h, q = 0.1 + 0.1 * e**2 + 0.8 * h, 0.1 * target + 0.05 * np.outer(z, z) + 0.85 * q

    theta = {"omega": [0.1] * 2, "alpha": [0.1] * 2, "beta": [0.8] * 2, "correlation": 0.4}
    theta |= {"dcc_alpha": 0.05, "dcc_beta": 0.85}
    assert jf.loglik(DCC(GARCH(mean="zero", presample=1.5)), theta, y) == pytest.approx(
        gaussian(y, dcc())
    )

    def factor():
        d, c = np.array([0.25, 0.75]), np.array([1.6, 0.8])
        level = 0.2 * ((y @ d) ** 2).mean() / 0.3
        while True:
            level = (
                0.2 * (d @ (yield np.zeros(2), target + level * np.outer(c, c))) ** 2 + 0.7 * level
            )

    theta = {"omega": [1, 0.4, 1], "loadings": 1.6, "alpha": 0.2, "beta": 0.7}
    assert jf.loglik(FactorGARCH([0.25, 0.75], "zero"), theta, y) == pytest.approx(
        gaussian(y, factor())
    )


@pytest.mark.exhaustive
def test_two_step_dcc_has_the_standard_errors_that_simulation_shows():
    theta = truth(CASES["DCC"])
    ys = np.array([jf.simulate(DCC(), theta, 2000, key) for key in range(200)])
    fits = jf.fit_batch(DCC(), ys, progress=False)
    spread = (fits.params.quantile(0.75) - fits.params.quantile(0.25)) / 1.349
    assert_allclose(fits.se().median(), spread, rtol=0.25)
    margin = jf.fit_batch(GARCH(), ys[:, :, 1], axis=0, progress=False)
    assert_allclose(fits.params.iloc[:, 1:8:2], margin.params, rtol=1e-6, atol=1e-9)
    # The correlation's error would be far smaller, were its moments taken as serially independent.
    assert fits.params["correlation[2,1]"].std() > 1.3 * (1 - 0.4**2) / np.sqrt(2000)
    joint = jf.fit(DCC(), ys[0], method="ml")
    assert 0 < joint.loglik - fits.loglik[0] < 8


@pytest.mark.long
def test_the_var_is_least_squares_and_its_responses_are_those_of_statsmodels(reference):
    data = reference("svars_USA.csv", index_col=0)
    fit, peer = jf.fit(VAR(2), data), PeerVAR(data.to_numpy()).fit(2)
    assert (fit.n_obs, fit.std_resid.index[0]) == (173, data.index[2])
    assert fit.loglik == pytest.approx(peer.llf)
    assert fit.params["ar[2,pi,x]"] == pytest.approx(peer.coefs[1, 1, 0])
    assert_allclose(fit.theta["intercept"], peer.intercept)
    # The peer divides by the degrees of freedom, not the number of dates.
    shrink = np.sqrt(peer.df_resid / 173)
    responses, structural = peer.irf(8), jf.fit(SVAR(2), data)
    for found in (jf.impulse_responses(f, 8, "information") for f in (fit, structural)):
        assert_allclose(found.value, shrink * responses.orth_irfs, atol=1e-8)
        assert_allclose(found.se[0], shrink * responses.stderr(orth=True)[0], atol=1e-8)
        assert_allclose(found.se, shrink**2 * responses.stderr(orth=True), rtol=0.025, atol=1e-8)
    total = jf.impulse_responses(fit, 8, cumulative=True).value
    assert_allclose(total, shrink * responses.orth_cum_effects, atol=1e-8)
    scattered = np.array([[0, 1, 0], [0, 0, 0], [1, 1, 0]], bool)
    assert jf.fit(SVAR(2, zeros=scattered), data).loglik == pytest.approx(fit.loglik)


def test_the_market_model_is_least_squares(industries):
    market = industries.mean(axis=1).rename("market")
    fit = jf.fit(Regression(cov="diagonal"), industries[["Hlth", "HiTec"]], x=market)
    line = stats.linregress(market, industries["HiTec"])
    assert fit.params["slopes[HiTec,market]"] == pytest.approx(line.slope)
    assert fit.se("information")["slopes[HiTec,market]"] == pytest.approx(
        line.stderr * np.sqrt(670 / 672)
    )


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: SVAR(zeros=None), {}, "not identified: 4 series need 6 restrictions"),
        (lambda: SVAR(zeros=np.eye(3, dtype=bool)), {}, "y has 4 series"),
        (lambda: SVAR(zeros=np.tri(4, dtype=bool)), {}, "make impact singular"),
        (lambda: SVAR(), {"fixed": {"impact[1,2]": 1}}, "contradicts"),
        (lambda: VAR(59), {}, "too few observations"),
        (lambda: Regression(), {}, "so pass x="),
        (lambda: LatentFactorGARCH(2, constant_factors=2), {}, "use StaticFactor"),
        (lambda: LatentFactorGARCH(3, constant_factors=1, oblique=True), {}, "identified only if"),
        (lambda: DynamicFactor(4), {}, "too many factors"),
        (lambda: FactorGARCH(np.ones((4, 2))), {}, "independent columns"),
        (lambda: CCC(GJR()), {"fixed": {"correlation": 0}}, "use method='ml'"),
        (lambda: BEKK(), {"method": "two-step"}, "does not apply"),
    ],
)
def test_bad_specifications(make, options, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(make(), pd.DataFrame(Y, columns=list("1234")), **options)


@pytest.mark.parametrize("x", [None, np.linspace(-1, 1, 130)[:, None]], ids=["plain", "with x"])
def test_a_small_var_goes_on_past_its_sample(x):
    """Only the fitted sample holds the rows that start the lags."""
    y = np.random.default_rng(0).normal(size=(130, 1))
    model = jf.models.VAR(2, x=x is not None)
    old_x, new_x = (None, None) if x is None else (x[:120], x[120:])
    fit = jf.fit(model, y[:120], x=old_x)
    whole = jf.fit(model, y, x=x, fixed=fit.theta)
    later = fit.filter(y[120:], new_x)
    np.testing.assert_allclose(later.conditional_mean, whole.conditional_mean[-10:], rtol=1e-10)
    rolled = jf.rolling(model, y, 120, x=x, step=10)
    np.testing.assert_allclose(rolled.conditional_mean, later.conditional_mean, rtol=1e-6)
    ahead = later.forecast(1, None if x is None else x[:1], method="parametric")
    np.testing.assert_allclose(ahead.cov, fit.conditional_cov[:1])
