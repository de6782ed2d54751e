"""The models of one series against published results, `arch`, and real returns with many zeros."""

import arch.univariate as peer
import numpy as np
import pandas as pd
import pytest
from declared import garch_samples
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor.models import APARCH, ARMA, EGARCH, EWMA, GARCH, GJR, IGARCH, QGARCH

Y = garch_samples(1, 1500, seed=0)[0]


@pytest.fixture(scope="module")
def nikkei(reference):
    return reference("nikkei.csv")["ret"]


def test_the_nikkei_aparch_benchmark(nikkei):
    fit = jf.fit(APARCH(), nikkei)
    assert fit.loglik == pytest.approx(-6549.457516, abs=1e-6)
    assert_allclose(fit.params, [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403], rtol=1e-4)
    published = [0.01408, 0.00558, 0.01188, 0.04969, 0.01096, 0.13814]
    assert_allclose(fit.se("hessian")[1:], published[1:], rtol=5e-4)
    # The curvature in mu swings with the residual nearest zero, so its error has fewer digits.
    assert fit.se("hessian")["mu"] == pytest.approx(published[0], rel=0.01)


def test_the_dem_gbp_egarch_benchmark(dmbp):
    fit = jf.fit(EGARCH(), dmbp)
    assert fit.loglik == pytest.approx(-1101.68438, abs=1e-5)
    assert_allclose(fit.params, [-0.011679, -0.126339, 0.333056, -0.038458, 0.912654], atol=6e-7)


@pytest.mark.parametrize(
    ("model", "process", "order"),
    [
        (GJR, peer.GARCH, (1, 1)),
        (GJR, peer.GARCH, (2, 3)),
        (EGARCH, peer.EGARCH, (1, 1)),
        (EGARCH, peer.EGARCH, (2, 2)),
        (APARCH, peer.APARCH, (1, 1)),
        (APARCH, peer.APARCH, (2, 1)),
    ],
)
def test_backcast_agrees_with_arch(dmbp, model, process, order):
    p, q = order
    theirs = peer.ConstantMean(dmbp, volatility=process(p=p, o=p, q=q), rescale=False)
    found, ours = (
        theirs.fit(disp="off", tol=1e-12, show_warning=False),
        model(p, q, presample="backcast"),
    )
    names = ["mu", "omega", "alpha", "gamma", "beta", "delta"]
    theta = {
        k: found.params.filter(like=k).to_numpy() for k in names if len(found.params.filter(like=k))
    }
    assert jf.loglik(ours, theta, dmbp) == pytest.approx(found.loglikelihood, abs=1e-8)
    if order == (1, 1):
        fit = jf.fit(ours, dmbp)
        assert fit.loglik >= found.loglikelihood - 1e-9
        assert np.abs((fit.params - found.params.to_numpy()) / fit.se()).max() < 0.01


@pytest.mark.long
@pytest.mark.parametrize("model", [GARCH, GJR, QGARCH, EGARCH, APARCH, IGARCH, EWMA])
def test_every_dow_stock_converges_in_decimals(reference, model):
    fits = jf.fit_batch(model(), reference("dji30ret.csv", index_col=0), "t", progress=False)
    assert fits.converged.all()
    assert (fits.se() > 1e-12).all(axis=None)


def by_hand(residuals, first, following):
    variances = [first]
    for t in range(len(residuals) - 1):
        variances.append(following(t, residuals[t], variances[-1]))
    return -0.5 * (np.log(2 * np.pi * np.array(variances)) + residuals**2 / variances).sum()


def test_the_other_recursions_are_as_documented():
    e, x = Y - 0.1, np.random.default_rng(0).exponential(size=len(Y))
    theta, s2 = {"mu": 0.1, "omega": 0.1, "alpha": 0.1, "beta": 0.8}, (e**2).mean()
    expected = by_hand(
        e, 0.1 + 0.1 * (s2 + 0.25) + 0.8 * s2, lambda t, e, h: 0.1 + 0.1 * (e - 0.5) ** 2 + 0.8 * h
    )
    assert jf.loglik(QGARCH(), theta | {"gamma": 0.5}, Y) == pytest.approx(expected, rel=1e-12)
    expected = by_hand(
        e, 0.1 + 0.9 * s2 + 0.3 * x[0], lambda t, e, h: 0.1 + 0.1 * e**2 + 0.8 * h + 0.3 * x[t + 1]
    )
    found = jf.loglik(GARCH(variance_x=True), theta | {"variance_slopes": 0.3}, Y, x=x)
    assert found == pytest.approx(expected, rel=1e-12)
    integrated = {"mu": 0.1, "omega": 0.1, "alpha": 0.1, "beta": [0.6]}
    expected = float(jf.loglik(GARCH(1, 2), integrated | {"beta": [0.6, 0.3]}, Y))
    assert jf.loglik(IGARCH(1, 2), integrated, Y) == pytest.approx(expected, rel=1e-12)
    expected = peer.ZeroMean(Y, volatility=peer.EWMAVariance(0.94)).fit(disp="off")
    assert_allclose(
        jf.fit(EWMA(), Y, fixed={"decay": 0.94}).volatility, expected.conditional_volatility
    )


@pytest.mark.parametrize(
    ("ours", "theirs"), [("variance", "var"), ("volatility", "vol"), ("log", "log")]
)
def test_garch_in_mean_agrees_with_arch(ours, theirs):
    model = peer.ARCHInMean(Y, form=theirs, volatility=peer.GARCH(), rescale=False)
    expected = model.fix([0.05, 0.1, 0.1, 0.1, 0.8]).loglikelihood
    theta = {"mu": 0.05, "premium": 0.1, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    backcast = np.average((Y - Y.mean())[:75] ** 2, weights=0.94 ** np.arange(75))
    assert jf.loglik(GARCH(presample=backcast, in_mean=ours), theta, Y) == pytest.approx(
        expected, abs=0.2
    )


@pytest.mark.parametrize(
    ("model", "own"), [(EGARCH(), {}), (APARCH(), {"delta": 0.7}), (APARCH(), {"delta": 1.5})]
)
def test_zero_residuals_leave_every_derivative_finite(model, own):
    y = np.where(np.arange(100) % 3, Y[:100], 0)
    theta = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "gamma": 0.2, "beta": 0.8} | own
    for function in (jf.scores, jf.hessian):
        assert np.isfinite(function(model, theta, y)).all()


@pytest.mark.filterwarnings("ignore:of 60 samples, 1 did not converge")  # its alpha is negative
def test_a_maximum_on_a_kink_is_found():
    """Some maxima have mu equal to an observation. Holding it there must give the same peak."""
    ys = garch_samples(60, 300, seed=1, alpha=0.2, beta=0.7, nu=4)
    fits = jf.fit_batch(EGARCH(), ys, axis=0)
    gaps = np.abs(ys - fits.theta["mu"][:, None])
    on_kink = np.flatnonzero(gaps.min(axis=1) < 1e-6)
    assert (fits.converged | (fits.params["alpha[1]"] < 0)).all()
    assert len(on_kink) >= 3
    for i in on_kink[:3]:
        mu = ys[i, gaps[i].argmin()]
        held, *beside = (jf.fit(EGARCH(), ys[i], fixed={"mu": mu + h}) for h in (0, 1e-4, -1e-4))
        assert fits.loglik[i] == pytest.approx(held.loglik, abs=1e-8)
        assert max(fit.loglik for fit in beside) < fits.loglik[i]


def test_regressors_are_chosen_and_named_by_column():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"vix": rng.exponential(size=1500), "market": rng.normal(size=1500)})
    fit = jf.fit(GARCH(mean=ARMA(x=["market"]), variance_x=["vix"]), Y + x["market"], x=x)
    assert fit.params["slopes[market]"] == pytest.approx(1, abs=0.1)
    assert fit.params.index[-1] == "variance_slopes[vix]"
    for same in (x.to_numpy(), x[["market", "vix"]]):
        assert jf.loglik(fit.model, fit.theta, Y + x["market"], x=same) == pytest.approx(fit.loglik)
    for model, given, message in [
        (GARCH(variance_x=True), x, r"column 'market' of x is -.* at row \d+.*variance negative"),
        (GARCH(variance_x=["vix"]), x, "does not use column 'market'"),
        (GARCH(variance_x=["vox"]), x, "asks for column 'vox'"),
        (GARCH(variance_x=True), None, "so pass x="),
    ]:
        with pytest.raises(ValueError, match=message):
            jf.fit(model, Y, x=given)


@pytest.mark.exhaustive
def test_targeting_has_the_standard_errors_that_simulation_shows():
    ys = garch_samples(400, 3000, seed=2, omega=0.15, alpha=0.1, beta=0.8, nu=None)
    fits = jf.fit_batch(GARCH(targeting=True), ys, axis=0, progress=False)
    assert_allclose(fits.params["variance"], ys.var(axis=1))
    assert_allclose(fits.se().median(), fits.params.std(), rtol=0.12)
    assert "two-step" in fits.summary()
    with pytest.raises(ValueError, match="does not apply to a fit with method='two-step'"):
        fits.se("hessian")
    with pytest.raises(ValueError, match="needs a fit with method='ml'"):
        jf.diagnostics.nyblom(fits)
    assert "Nyblom" not in jf.diagnose(fits[0]).index
    joint = jf.fit_batch(GARCH(targeting=True), ys, axis=0, method="ml", progress=False)
    assert_allclose(
        joint.loglik, jf.fit_batch(GARCH(), ys, axis=0, progress=False).loglik, rtol=1e-12
    )


def test_a_lagged_square_as_the_regressor_is_garch_itself():
    x = np.r_[1.0, Y[:-1] ** 2]
    plain = jf.fit(GARCH(mean="zero", presample=1.0), Y)
    fit = jf.fit(GARCH(0, 1, "zero", presample=1.0, variance_x=True), Y, x=x)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
    order = ["omega", "variance_slopes[1]", "beta[1]"]
    assert_allclose(fit.params[order], plain.params, rtol=1e-5)
    assert_allclose(fit.se()[order], plain.se(), rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("family", [GJR, QGARCH, EGARCH, APARCH, IGARCH])
def test_a_regressor_identifies_beta_in_every_family(family):
    y, x = Y[1:], np.abs(Y[:-1])
    fixed = {"alpha": 0} if family is IGARCH else {"alpha": 0, "gamma": 0}
    fit = jf.fit(family(arch=0, variance_x=True), y, x=x)
    same = jf.fit(family(variance_x=True), y, x=x, fixed=fixed)
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-6) and not fit.unidentified
    assert_allclose(fit.params, same.params[fit.params.index], rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="arch must be"):
        family(arch=0)


def test_beta_is_not_identified_if_the_slope_is_zero():
    model = GARCH(0, 1, "zero", presample="unconditional", variance_x=True)
    fit = jf.fit(model, Y, x=np.abs(Y[::-1]), fixed={"variance_slopes": 0})
    assert "beta[1]" in fit.unidentified
    assert fit.params["omega"] == pytest.approx(np.mean(Y**2))
