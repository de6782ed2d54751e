"""The score test against its textbook special cases, and its size and power."""

import declared
import jax
import numpy as np
import pytest
from declared import garch_samples, near_nominal
from scipy import stats
from statsmodels.regression.linear_model import OLS

import jaxfactor as jf
from jaxfactor.diagnostics import score_test
from jaxfactor.diagnostics._statistics.cones import Cone, chi_bar_tail, cone_statistic
from jaxfactor.models import ARMA, GARCH

KINDS = ["information", "hessian", "opg", "sandwich", "bollerslev-wooldridge", "hac"]


def test_in_a_regression_it_is_the_lm_test_of_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    y = 1 + 0.15 * x[:, 0] + rng.normal(size=200) * (1 + x[:, 1] ** 2) / 2
    fit = jf.fit(declared.REGRESSION, y, x=x, fixed={"b": 0})
    full, restricted = OLS(y, np.column_stack([np.ones(200), x])).fit(), OLS(y, np.ones(200)).fit()
    test = score_test(fit, "information")
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(full.compare_lm_test(restricted))
    assert test.null == "b[1] = 0, b[2] = 0"
    # Wooldridge's robust form: T times the uncentred R^2 of ones on residuals times regressors.
    products = restricted.resid[:, None] * (x - x.mean(axis=0))
    robust = 200 - OLS(np.ones(200), products).fit().ssr
    assert score_test(fit, "robust").statistic == pytest.approx(robust)
    opg = 200 - OLS(np.ones(200), fit.scores).fit().ssr
    assert score_test(fit, "outer-product").statistic == pytest.approx(opg)
    one = score_test(fit, "information", subset="b[1]")
    assert one.statistic == pytest.approx(200 * np.corrcoef(y, x[:, 0])[0, 1] ** 2)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*in [1-3] of 600 fits the .* is not positive definite")
def test_size_and_power_inside_the_parameter_space():
    ys = garch_samples(600, 1000, seed=1, alpha=0.1, beta=0.8, nu=None)
    model, options = GARCH(mean=ARMA(ar=1)), {"axis": 0, "fixed": {"ar": 0}}
    null = jf.fit_batch(model, ys, **options)
    ys[:, 1:] += 0.15 * ys[:, :-1]
    false = jf.fit_batch(model, ys[:100], **options)
    for kind in KINDS:
        assert near_nominal(score_test(null, kind).pvalue), kind
        assert (score_test(false, kind).pvalue < 0.05).mean() > 0.9, kind


@pytest.mark.long
def test_size_and_power_on_the_boundary():
    null, false = (
        jf.fit_batch(
            GARCH(2, 0), garch_samples(n, 1000, 2, 1, alpha, 0, None), axis=0, fixed={"alpha": 0}
        )
        for n, alpha in ((1500, 0), (300, 0.07))
    )
    assert near_nominal(score_test(null, "information").pvalue)
    assert near_nominal(score_test(null, "information", one_sided=False).pvalue)
    one, two = (score_test(false, "information", one_sided=s).pvalue < 0.05 for s in (True, False))
    assert one.mean() > two.mean() + 0.04 > 0.3


@pytest.mark.parametrize("side", [[-1], [0, 1], [-1, 1], [-1, -1, 0, -1], [-1, 1, -1, -1, 0]])
def test_chi_bar_p_values_are_the_tail_of_simulated_statistics(side):
    rng, side = np.random.default_rng(3), np.array(side)
    root = rng.normal(size=(len(side), len(side))) + np.eye(len(side))
    edges = np.vstack([-np.diag(side)[side != 0], np.zeros(len(side))])  # one row is to spare
    cov, cone = root @ root.T, Cone(np.array(len(edges) - 1), edges)
    draws = rng.normal(size=(40_000, len(side))) @ root.T
    with jax.numpy_rank_promotion("allow"):
        statistics = jax.jit(jax.vmap(lambda draw: cone_statistic(draw, cov, cone)))(draws)
    assert [cone_statistic(draw, cov, cone) for draw in draws[:20]] == pytest.approx(
        statistics[:20].tolist()
    )
    points = np.array([0.5, 2.0, 5.0])
    simulated = (np.asarray(statistics)[:, None] > points).mean(axis=0)
    assert [chi_bar_tail(x, cov, cone) for x in points] == pytest.approx(
        simulated.tolist(), abs=0.01
    )
    assert (simulated < stats.chi2.sf(points, len(side))).all()


def test_a_parameter_with_no_effect_under_the_null_is_named():
    y = garch_samples(1, 1000, seed=4)[0]
    for model in (GARCH(), declared.GARCH):
        fit = jf.fit(model, y, fixed={"alpha": 0, "beta": 0})
        with pytest.raises(ValueError, match=r"identified.*subset="):
            score_test(fit)
        assert score_test(fit, "information", subset="alpha").pvalue < 0.01
    with pytest.raises(ValueError, match="which the fit does not fix"):
        score_test(fit, subset="mu")
    with pytest.raises(ValueError, match="pass fixed="):
        score_test(jf.fit(GARCH(), y))
