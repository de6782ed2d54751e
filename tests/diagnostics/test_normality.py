"""The normality test against closed forms, and its size and power."""

import numpy as np
import pytest
from declared import garch_samples, near_nominal
from scipy import stats

import jaxfactor as jf
from jaxfactor.diagnostics import normality, score_test
from jaxfactor.models import GARCH

FAT = garch_samples(1, 1000, seed=0, nu=12)[0]


def test_with_constant_moments_it_is_the_kurtosis_part_of_jarque_bera():
    test = normality(jf.fit(GARCH(0, 0), FAT), one_sided=False)
    expected = 1000 * stats.kurtosis(FAT) ** 2 / 24
    assert (test.statistic, test.df) == (pytest.approx(expected), 1)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 1))


def test_each_form_is_built_from_the_derivatives_of_the_t_likelihood():
    fit = jf.fit(GARCH(), FAT)
    at_null = GARCH(), fit.theta | {"eta": 0.0}, FAT, "t"
    scores = np.asarray(jf.scores(*at_null))[:, -1]
    variances = {
        "information": jf.information(*at_null)[-1, -1],
        "hessian": -jf.hessian(*at_null)[-1, -1],
        "outer-product": scores @ scores,
    }
    for form, variance in variances.items():
        test = normality(fit, form)
        assert test.statistic == pytest.approx(scores.sum() ** 2 / float(variance), rel=1e-9)
        assert test.pvalue == pytest.approx(stats.norm.sf(test.statistic**0.5))
    general = score_test(jf.fit(GARCH(), FAT, dist="t", fixed={"eta": 0}))
    assert general.statistic == pytest.approx(normality(fit).statistic)
    assert general.pvalue == pytest.approx(normality(fit).pvalue)


def test_thin_tails_count_only_in_the_two_sided_test():
    fit = jf.fit(GARCH(0, 0), np.random.default_rng(0).uniform(-1, 1, 1000))
    assert (normality(fit).statistic, normality(fit).pvalue) == (0, 1)
    assert normality(fit, one_sided=False).pvalue < 1e-6


def test_a_hessian_of_the_wrong_sign_gives_no_statistic():
    """With a kurtosis of 4 and a sixth moment of 16, the curvature is -2/3 a date."""
    fit = jf.fit(GARCH(0, 0), np.tile([0, 0, 0, 2, 0, 0, 0, -2], 50), suspect="keep")
    with pytest.raises(ValueError, match="variance is negative"):
        normality(fit, "hessian")


def test_size_and_power():
    null, fat = (
        jf.fit_batch(GARCH(), garch_samples(count, 1000, seed=1, nu=nu), axis=0)
        for count, nu in ((1000, None), (200, 8))
    )
    assert near_nominal(normality(null).pvalue)
    assert near_nominal(normality(null, one_sided=False).pvalue)
    for form in ("information", "hessian", "outer-product"):
        assert (normality(null, form).pvalue < 0.05).mean() < 0.075
        assert (normality(fat, form).pvalue < 0.05).mean() > 0.7
    assert normality(fat).statistic[3] == pytest.approx(normality(fat[3]).statistic)


def test_a_failed_fit_gets_no_p_value():
    with pytest.warns(jf.DataWarning):
        fits = jf.fit_batch(GARCH(), [FAT, np.ones(50)])
    assert np.isnan(normality(fits).pvalue).tolist() == [False, True]
    with pytest.raises(ValueError, match="needs a converged fit"):
        normality(fits[1])


def test_what_does_not_apply():
    with pytest.raises(ValueError, match="needs a fit under the normal"):
        normality(jf.fit(GARCH(), FAT, dist="t"))
    with pytest.raises(ValueError, match="form must be one of"):
        normality(jf.fit(GARCH(), FAT), form="wald")
    with pytest.raises(TypeError, match="result of fit"):
        normality(FAT)
