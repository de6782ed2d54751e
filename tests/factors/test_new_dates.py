"""Regime probabilities and factor scores of the results of `filter` and `rolling`."""

import numpy as np
import pandas as pd
import pytest
from declared import factor_samples, garch_samples
from numpy.testing import assert_allclose

import jaxfactor as jf

pytestmark = pytest.mark.long

DATES = pd.bdate_range("2020", periods=460)


def test_regime_probabilities():
    model = jf.models.MarkovSwitching()
    y = pd.Series(garch_samples(1, 460, 0)[0], DATES)
    fit = jf.fit(model, y[:400])
    whole = jf.fit(model, y[:440], fixed=fit.theta)
    rolled = jf.rolling(model, y, 400, step=40)
    for method in "predicted", "filtered", "smoothed":
        expected = jf.regime_probabilities(whole, method)[400:]
        pd.testing.assert_frame_equal(
            jf.regime_probabilities(fit.filter(y[400:440]), method), expected
        )
        found = jf.regime_probabilities(rolled, method)
        assert found.index.equals(DATES[400:])
        assert_allclose(found[:40], expected, atol=1e-5)
        second = jf.regime_probabilities(rolled.fits[1].filter(y[440:]), method)
        assert_allclose(found[40:], second, atol=1e-10)
    one = jf.regime_probabilities(fit.filter(y[400:401]), "filtered")
    assert_allclose(one, jf.regime_probabilities(whole, "filtered")[400:401])
    with pytest.raises(TypeError, match="fit, fit_batch, filter or rolling, got Forecast"):
        jf.regime_probabilities(fit.forecast())


@pytest.mark.parametrize(
    "model",
    [
        jf.models.StaticFactor(),
        pytest.param(jf.models.DynamicFactor(specific_ar=0), marks=pytest.mark.exhaustive),
    ],
)
def test_factor_scores_with_a_gap_in_the_new_rows(model):
    y = pd.DataFrame(factor_samples(1, 460, 0, [1.0, 0.8, 1.2], np.ones(3))[0], DATES)
    y += 0.5 * y.shift(fill_value=0)
    y.iloc[410, 1] = np.nan
    fit = jf.fit(model, y[:400])
    whole = jf.fit(model, y[:440], fixed=fit.theta, missing="skip")
    later = fit.filter(y[400:440], missing="skip")
    rolled = jf.rolling(model, y, 400, step=40, missing="skip")
    for method in "filtered", "smoothed":
        three = (jf.factors.scores(results, method) for results in (whole, later, rolled))
        for expected, filtered, by_window in zip(*three, strict=True):
            assert_allclose(filtered, expected[400:], atol=1e-9)
            assert_allclose(by_window[:40], expected[400:], atol=1e-4)
            assert len(by_window) == 60
