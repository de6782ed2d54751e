"""Published and separately computed results on real data."""

import numpy as np
import pytest
from declared import with_covariance
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor.models import GARCH, LatentFactorGARCH, StaticFactor


@pytest.fixture(scope="module")
def benchmark_fit(dmbp):
    return jf.fit(GARCH(), dmbp)


def test_dem_gbp_estimates(benchmark_fit):
    """Fiorentini, Calzolari and Panattoni (1996)."""
    published = [-0.00619040838, 0.01076139785, 0.15313406182, 0.80597367031]
    assert_allclose(benchmark_fit.params, published, rtol=2e-8)
    assert benchmark_fit.loglik == pytest.approx(-1106.607881041288, abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "published"),
    [
        ("hessian", [0.00846212, 0.00285271, 0.0265228, 0.0335527]),
        ("opg", [0.00843359, 0.00132298, 0.0139738, 0.0165604]),
        ("sandwich", [0.00918935, 0.00649319, 0.0535317, 0.0724614]),
    ],
)
def test_dem_gbp_standard_errors(benchmark_fit, kind, published):
    assert_allclose(benchmark_fit.se(kind), published, rtol=5e-6)


def test_dem_gbp_errors_with_the_mean_block_zeroed_as_the_benchmark_does(benchmark_fit):
    information = np.linalg.inv(benchmark_fit.cov("information"))
    outer = information @ benchmark_fit.cov("bollerslev-wooldridge").to_numpy() @ information
    information[0, 1:] = information[1:, 0] = 0
    inverse = np.linalg.inv(information)
    plain, robust = np.sqrt(np.diag(inverse)), np.sqrt(np.diag(inverse @ outer @ inverse))
    assert_allclose(plain, [0.00837629, 0.00192881, 0.0194012, 0.0218399], rtol=5e-6)
    assert_allclose(robust, [0.00873092, 0.00312364, 0.0273219, 0.0301509], rtol=5e-6)


def test_dem_gbp_student_t(dmbp):
    free = jf.fit(GARCH(stationary=False), dmbp, dist="t")
    assert_allclose(free.params[:4], [0.0022486, 0.0023190, 0.1244379, 0.8846533], atol=2e-7)
    assert 1 / free.params["eta"] == pytest.approx(4.118426, abs=2e-6)
    assert free.loglik == pytest.approx(-989.408349, abs=1e-6)
    assert free.at_bound == []

    stationary = jf.fit(GARCH(), dmbp, dist="t")
    assert stationary.converged
    assert stationary.at_bound == ["alpha + beta <= 1"]
    assert 1 - 1e-14 < stationary.params["alpha[1]"] + stationary.params["beta[1]"] <= 1
    # Kuhn-Tucker: both scores equal the constraint's multiplier, and the others vanish.
    score = stationary.scores.sum()
    assert score["alpha[1]"] == pytest.approx(score["beta[1]"], rel=1e-6)
    assert score["alpha[1]"] > 0
    assert np.abs(score * stationary.se())[["mu", "omega", "eta"]].max() < 1e-6


@pytest.mark.parametrize(
    ("model", "dist", "loglik", "loadings", "specific", "others"),
    [
        (
            StaticFactor(),
            "normal",
            -8518.515294,
            [4.12383, 3.69992, 4.21512, 3.78111, 4.75718],
            [3.07244, 3.76456, 10.41155, 10.53744, 2.48778],
            [],
        ),
        (
            StaticFactor(),
            "t",
            -8333.610544,
            [4.31195, 3.83105, 4.33943, 4.10832, 4.90989],
            [3.31260, 3.74523, 8.28336, 10.90917, 3.10167],
            [0.188030],
        ),
        (
            LatentFactorGARCH(),
            "normal",
            -8498.901438,
            [4.39051, 3.93363, 4.48278, 4.02216, 5.06097],
            [3.04689, 3.78264, 10.42394, 10.54063, 2.48830],
            [0.121986, 0.829692],
        ),
        (
            LatentFactorGARCH(),
            "t",
            -8326.878154,
            [4.47238, 3.95718, 4.49932, 4.25350, 5.08154],
            [3.25556, 3.73828, 8.24278, 10.80374, 3.07289],
            [0.076868, 0.831977, 0.182462],
        ),
    ],
)
def test_industry_factor_models(industries, model, dist, loglik, loadings, specific, others):
    fit = jf.fit(model, industries, dist=dist)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose(fit.params[5:], loadings + specific + others, atol=3e-5)
    assert list(fit.params.index[[3, 8, 13]]) == ["mu[Hlth]", "loadings[Hlth,1]", "specific[Hlth]"]


def test_industry_normality(industries):
    test = jf.diagnostics.normality(jf.fit(StaticFactor(), industries))
    assert test.statistic == pytest.approx(1478.08, abs=0.005)


def harman(reference, name, n_obs, factors):
    """The fit, and Bartlett's corrected likelihood-ratio statistic."""
    correlation = reference(f"{name}_cor.csv", index_col="variable").to_numpy()
    n = len(correlation)
    fit = jf.fit(StaticFactor(factors), with_covariance(correlation, n_obs))
    saturated = -n_obs / 2 * (n * np.log(2 * np.pi) + np.linalg.slogdet(correlation)[1] + n)
    return fit, (n_obs - 1 - (2 * n + 5) / 6 - 2 * factors / 3) * 2 * (
        saturated - fit.loglik
    ) / n_obs


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n_obs", "factors"),
    [
        pytest.param(name, n_obs, k, marks=[pytest.mark.exhaustive] * (k > 2))
        for name, n_obs, counts in [("Harman23", 305, (1, 2, 4)), ("Harman74", 145, range(1, 6))]
        for k in counts
    ],
)
def test_harman_tables(reference, name, n_obs, factors):
    table = reference("factanal_reference.csv")
    table = table[table["dataset"].str.startswith(name) & (table["factors"] == factors)]
    fit, statistic = harman(reference, name, n_obs, factors)
    assert fit.converged
    if table["uniqueness"].min() > 0.005:
        assert_allclose(fit.theta["specific"], table["uniqueness"], atol=1e-3)
        assert statistic == pytest.approx(table["chisq"].iloc[0], abs=0.01)
    else:  # R stops at a bound of 0.005, short of the maximum
        assert_allclose(fit.theta["specific"], table["uniqueness"], atol=0.02)
        assert 0 < table["chisq"].iloc[0] - statistic < 0.5


@pytest.mark.long
def test_heywood_case_is_exactly_zero(reference):
    fit, statistic = harman(reference, "Harman23", 305, 3)
    assert fit.converged
    assert fit.theta["specific"][1] == 0
    assert fit.at_bound == ["specific[2]"]
    assert statistic == pytest.approx(22.60, abs=0.005)
