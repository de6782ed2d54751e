"""A fit that did not converge has no criterion, forecast or risk, and is never silent."""

import warnings

import numpy as np
import pandas as pd
import pytest
from declared import garch_samples

import jaxfactor as jf
from jaxfactor.models import GARCH

YS = garch_samples(3, 520, seed=0)
ASKED = {
    "aic": lambda fit: fit.aic,
    "bic": lambda fit: fit.bic,
    "value at risk": lambda fit: fit.value_at_risk(0.05),
    "shortfall": lambda fit: fit.expected_shortfall(0.05),
    "pit": lambda fit: fit.pit(),
    "forecast": lambda fit: fit.forecast(2).volatility,
    "risk ahead": lambda fit: fit.forecast(2, paths=1000).value_at_risk(0.05),
}


@pytest.fixture(scope="module")
def sound():
    return jf.fit_batch(GARCH(), YS[:, :500], axis=0)


@pytest.fixture(scope="module")
def mixed(sound):
    """Only the second sample starts far from its maximum, and has too few steps to reach it."""
    start = sound.params
    start.iloc[1] = 1, 3, 0.3, 0.1
    with pytest.warns(jf.ConvergenceWarning, match="1 did not converge"):
        return jf.fit_batch(GARCH(), YS[:, :500], axis=0, start=start, max_iter=0)


@pytest.mark.parametrize("name", ASKED)
def test_it_is_nan_in_a_batch_and_an_error_alone(name, sound, mixed):
    values = ASKED[name](mixed)
    assert np.isnan(values[1]).all()
    np.testing.assert_allclose(values[::2], ASKED[name](sound)[::2], rtol=1e-6)
    with pytest.raises(ValueError, match=r"failed fit has no .* iteration limit"):
        ASKED[name](mixed[1])


def test_new_rows_do_not_mend_it(mixed):
    later = mixed.filter(YS[:, 500:], axis=0)
    assert np.isnan(later.value_at_risk(0.05)).all(axis=1).tolist() == [False, True, False]
    assert np.isnan(later.forecast().volatility[:, 0]).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="failed fit has no forecast"):
        mixed[1].filter(YS[1, 500:]).forecast()


def test_its_tables_still_show(mixed):
    assert "AIC, BIC:        none" in mixed[1].summary()
    row = next(line for line in jf.compare(mixed).splitlines() if line.startswith("BIC"))
    assert len(row.split()) == 3
    assert np.isfinite(mixed[1].volatility).all()


def test_values_of_ones_own_are_passed_as_fixed(mixed):
    held = jf.fit(GARCH(), YS[1, :500], fixed=mixed[1].params)
    assert held.aic == pytest.approx(-2 * mixed.loglik[1]) and held.forecast().volatility > 0


def test_a_failure_warns_as_such_whatever_its_neighbours():
    ys = {"sound": YS[0], "constant": np.ones(500)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        jf.fit_batch(GARCH(), ys, max_iter=1)
    ours = [warning for warning in caught if issubclass(warning.category, UserWarning)]
    assert [warning.category for warning in ours] == [jf.DataWarning, jf.ConvergenceWarning]
    assert "constant" in str(ours[0].message) and "sound" in str(ours[1].message)


def test_the_dates_of_a_forecast_need_no_change_of_the_warning_filters():
    dates = pd.DatetimeIndex(list(pd.bdate_range("2020-01-01", periods=520)))
    ahead = jf.fit(GARCH(), pd.Series(YS[0], dates)).forecast(2)
    assert list(ahead.dates) == list(pd.bdate_range(dates[-1], periods=3)[1:])
