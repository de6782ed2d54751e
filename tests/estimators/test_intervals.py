"""The default standard errors and intervals: how often they cover, and what they are made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from declared import garch_samples
from internals import options_for, set_up_for
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf
from jaxfactor import models
from jaxfactor._inference import covariances
from jaxfactor._inference.ranges import ranges
from jaxfactor._likelihood.thresholds import Thresholds, planning_with
from jaxfactor._studies.bootstrap import _default_method
from jaxfactor.models import ARMA, GARCH

WEAK = {"omega": 0.17, "alpha": 0.03, "beta": 0.8, "nu": 6}
MILD = {"omega": 0.05, "alpha": 0.05, "beta": 0.9, "nu": None}
long = pytest.mark.long


def coverage(limits, truth):
    return ((limits[..., 0] <= truth) & (truth <= limits[..., 1])).mean(axis=0)


def with_mild_garch(count, n, length=1000):
    return garch_samples(count * n, length, 0, **MILD).reshape(count, n, -1).transpose(0, 2, 1)


@pytest.fixture(scope="module")
def weak():
    return jf.fit_batch(GARCH(), garch_samples(400, 1000, 0, **WEAK), axis=0)


def test_weak_garch_is_covered_within_its_bounds(weak):
    limits, wald = weak.conf_int(), weak.conf_int(method="wald")
    truth = [0, 0.17, 0.03, 0.8]
    assert (coverage(limits, truth) > 0.92).all() and (coverage(wald, truth)[1:] < 0.88).all()
    assert np.isfinite(limits).all() and limits[:, 1:].min() == 0 and limits[:, 2:].max() == 1
    assert np.nanmin(wald[:, 1:]) == 0 and np.nanmax(wald[:, 2:]) == 1
    assert np.median(limits[:, 2, 1]) < 0.15  # and they still say something
    assert_allclose(limits[:, 0], wald[:, 0])
    assert_allclose(weak[7].conf_int(), limits[7], rtol=1e-5)
    assert "likelihood ratio intervals: omega, alpha[1]" in weak[7].summary()
    with pytest.raises(ValueError, match="None or 'wald'"):
        weak.conf_int(method="profile")


def test_a_weak_limit_is_where_the_likelihood_ratio_rejects(weak):
    for row in range(4):
        fit = weak[row]
        upper = fit.conf_int(0.9, "information").loc["alpha[1]", "upper"]
        restricted = jf.fit(GARCH(), fit.y, fixed={"alpha": upper})
        ratio = 2 * (fit.loglik - restricted.loglik)
        assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1), rel=0.05)


def test_strong_garch_and_a_shape_on_its_bound_have_walds_intervals():
    ys = garch_samples(20, 3000, 1, 0.1, 0.15, 0.75, None)
    fits = jf.fit_batch(GARCH(), ys, "t", axis=0)
    lower, upper = stats.norm.interval(0.95, fits.params, fits.se())
    assert_allclose(fits.conf_int(), np.stack([np.maximum(lower, [-9, 0, 0, 0, 0]), upper], -1))
    on_bound = fits[int(fits.params["eta"].argmin())]
    assert on_bound.at_bound == ["eta"]
    assert on_bound.summary().splitlines()[-3].split()[-1] == "inf"  # the upper limit of nu


@long
def test_a_declared_garch_is_known_to_be_weak_without_being_told():
    model = jf.Model(
        {name: jf.Param(start, lower=0) for name, start in {"w": 0.1, "a": 0.1, "b": 0.8}.items()},
        mean=lambda p, h, x: 0.0,
        cov=lambda p, h, x: h,
        update=lambda p, h, y, x: p["w"] + p["a"] * y**2 + p["b"] * h,
        presample=lambda p, y, x: jnp.mean(y**2),
        constraints=lambda p: 1 - p["a"] - p["b"],
    )
    fits = jf.fit_batch(model, garch_samples(300, 1000, 0, **WEAK), axis=0)
    assert (coverage(fits.conf_int(), [0.17, 0.03, 0.8]) > 0.91).all()


@long
def test_weak_garch_with_gaps_and_in_steps():
    y = garch_samples(1, 1000, 0, **WEAK)[0]
    in_steps = jf.fit(GARCH(), y, "t", method="sequential")
    assert in_steps.conf_int().loc["beta[1]"].tolist() == [0, 1]
    assert "no narrower interval: omega, beta[1]" in in_steps.summary()
    whole = jf.fit(GARCH(), y).conf_int()
    y[500] = np.nan
    assert_allclose(jf.fit(GARCH(), y, missing="skip").conf_int(), whole, atol=0.03)


@pytest.mark.parametrize(
    ("model", "n", "expected"),
    [
        (models.GJR(), 1, {"alpha": (0, 2), "gamma": (-2, 2), "beta": (0, 1)}),
        (GARCH(stationary=False), 1, {"beta": (0, np.inf)}),
        (models.EGARCH(), 1, {"beta": (-1, 1), "alpha": (-np.inf, np.inf)}),
        (models.APARCH(), 1, {"beta": (0, np.inf), "delta": (0.1, 4)}),  # no linear constraint
        (models.DCC(), 3, {"beta": (0, 1), "dcc_beta": (0, 1), "correlation": (-1, 1)}),
    ],
)
def test_the_ranges_that_the_constraints_imply(model, n, expected):
    likelihood = options_for(model, n_series=n).likelihood
    lower, upper = map(likelihood.layout.unflatten, ranges(likelihood))
    assert {name: (lower[name].max(), upper[name].min()) for name in expected} == expected


@pytest.mark.parametrize(
    ("model", "n", "kind"),
    [
        (models.StaticFactor(), 4, "arch"),
        (models.VAR(2), 2, "arch"),
        (models.SVAR(), 2, "arch"),
        (models.DynamicFactor(), 3, "arch"),
        (GARCH(0, 0, ARMA(1, 1)), 1, "arch"),
        (models.SVAR(garch=True), 2, "bollerslev-wooldridge"),
        (models.DynamicFactor(garch="common"), 3, "bollerslev-wooldridge"),
        (GARCH(3, 0), 1, "bollerslev-wooldridge"),
        (models.APARCH(), 1, "robust-wls"),
        (models.APARCH(mean="zero"), 1, "bollerslev-wooldridge"),
        (models.MarkovSwitching(), 1, "sandwich"),
    ],
)
@pytest.mark.parametrize("gaps", [0, 1])
def test_the_default_kind_follows_from_the_declaration(model, n, kind, gaps):
    setup = set_up_for(model, n_series=n, gaps=gaps)
    assert covariances.kind_for(setup.options, setup.estimator, None, None) == kind


def test_a_var_allows_for_arch_in_its_covariance_and_responses():
    fits = jf.fit_batch(models.VAR(), with_mild_garch(400, 2) @ np.array([[1, 0.5], [0, 0.8]]))
    for kind, least, most in ((None, 0.9, 0.98), ("robust", 0.5, 0.75)):
        value, se, _ = jf.impulse_responses(fits, 0, kind)
        assert least < np.mean(abs(value[:, 0, 0, 0] - 1) < 1.96 * se[:, 0, 0, 0]) < most
    assert (coverage(fits.conf_int(), [0] * 6 + [1, 0.5, 0.89]) > 0.9).all()
    assert_allclose(fits.se().iloc[:, :6], fits.se("robust").iloc[:, :6], rtol=1e-9)
    assert np.linalg.eigvalsh(fits.cov() - fits.cov("robust")).min() > -1e-12


def test_the_allowance_is_the_variance_of_eight_cosines_and_is_not_made_without_arch():
    model, ys = GARCH(0, 0), garch_samples(200, 1000, 0, **MILD)
    fit = jf.fit(model, ys[0])
    squares = (ys[0] - ys[0].mean()) ** 2
    cosines = np.cos(np.pi * np.outer(np.arange(1, 9), np.arange(1000) + 0.5) / 1000)
    long_run = 2 * ((cosines @ squares) ** 2).mean() / 1000
    assert fit.se()["omega"] == pytest.approx(np.sqrt(stats.t.var(8) * long_run / 1000), rel=1e-6)
    ragged = jf.fit_batch(model, [ys[0], ys[1][:150], np.tile(ys[2], 3), ys[3][:12]])
    assert_allclose(ragged.se().iloc[0], fit.se(), rtol=1e-6)
    assert_allclose(ragged.se().iloc[1], ragged[1].se(), rtol=1e-6)
    shuffled = jf.fit_batch(model, np.random.default_rng(0).permuted(ys, axis=1), axis=0)
    assert 0.88 < np.isclose(shuffled.se(), shuffled.se("robust")).all(axis=1).mean() < 0.99


@long
@pytest.mark.parametrize("dist", ["normal", pytest.param("t", marks=pytest.mark.exhaustive)])
def test_static_loadings_allow_for_arch_in_every_path(dist, monkeypatch):
    latent = with_mild_garch(1, 41)[0]
    y = latent[:, :1] + latent[:, 1:]
    fit = jf.fit(models.StaticFactor(), y, dist)
    dense = np.sqrt(np.diag(fit.cov()))
    assert (dense / fit.se("robust"))[40:].median() > 1.3
    with planning_with(Thresholds(whole_covariance=0)):
        assert_allclose(jf.fit(models.StaticFactor(), y, dist).se(), dense, rtol=1e-6)


@long
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 2e-2)])
def test_an_estimate_has_a_fits_allowance_for_arch(dtype, tolerance):
    y = with_mild_garch(1, 2)[0]
    cov = jax.jit(lambda y: jf.estimate(models.VAR(), y).cov())(y.astype(dtype))
    fit = jf.fit(models.VAR(), y)
    assert cov.dtype == dtype and (fit.se() > 1.3 * fit.se("robust")).any()
    assert_allclose(np.diag(cov), fit.se() ** 2, rtol=tolerance)


@long
@pytest.mark.parametrize("method", ["ssp", "sp"])
def test_semiparametric_intervals_under_very_fat_tails(method):
    ys = garch_samples(400, 2000, 0, 0.1, 0.15, 0.75, nu=4)
    fits = jf.fit_batch(GARCH(), ys, axis=0, method=method)
    assert (coverage(fits.conf_int(method="wald"), [0, 0.1, 0.15, 0.75]) > 0.92).all()
    gaussian = jf.fit_batch(GARCH(), ys, axis=0)
    assert (fits.se().median() < gaussian.se("iid").median()).all()


@long
def test_a_targeted_variance_is_covered():
    ys = garch_samples(600, 1000, 0, 0.02, 0.08, 0.9, None)
    fits = jf.fit_batch(GARCH(targeting=True), ys, axis=0)
    assert 0.92 < coverage(fits.conf_int(), 1)[1] < 0.97
    assert coverage(fits.conf_int(method="wald"), 1)[1] < 0.88


@long
def test_a_mean_behind_a_cusp_has_the_errors_of_weighted_least_squares():
    model = models.APARCH()
    theta = {"mu": 0.05, "omega": 0.04, "alpha": 0.08, "gamma": 0.4, "beta": 0.9, "delta": 0.7}
    y = np.asarray(jf.simulate(model, theta, 3000, 0))
    fit = jf.fit(model, y, fixed={"delta": 0.7})
    assert fit.se()["mu"] == pytest.approx((fit.volatility**-2).sum() ** -0.5)
    assert "weighted least squares" in fit.summary()
    traced = jax.jit(lambda y: jf.estimate(model, y, fixed={"delta": 0.7}).se()["mu"])(y)
    assert traced == pytest.approx(fit.se()["mu"], rel=1e-3)
    smooth = jf.fit(model, y, fixed={"delta": 1.2})
    assert_allclose(smooth.se(), smooth.se("robust"))
    assert "weighted least squares" not in smooth.summary()


@long
def test_the_bootstrap_of_a_gaussian_fit_draws_residuals_unless_it_tests_their_distribution():
    y = np.random.default_rng(0).laplace(size=1000)
    fit = jf.fit(GARCH(0, 0), y)
    residual, normal = (jf.bootstrap(fit, reps=400, method=m) for m in (None, "parametric"))
    assert residual.method == "residual"
    assert residual.se()["omega"] == pytest.approx((y**2).std() / 1000**0.5, rel=0.12)
    assert normal.se()["omega"] == pytest.approx(y.var() * (2 / 1000) ** 0.5, rel=0.12)
    for name in ("jarque_bera", "mardia_kurtosis", "mardia_skewness", "asymmetry"):
        assert _default_method(fit, getattr(jf.diagnostics, name)(fit)) == "parametric", name
    assert jf.bootstrap(fit, jf.diagnostics.normality, 19).pvalue == 0.05
    assert _default_method(fit, jf.diagnostics.ljung_box(fit)) == "residual"


@long
def test_bootstrap_intervals_stay_within_the_bounds(weak):
    resamples = jf.bootstrap(weak[7], reps=99)
    for method in ("basic", "studentized"):
        limits = resamples.conf_int(method=method).to_numpy()
        assert limits[1:].min() == 0 and limits[2:].max() <= 1
