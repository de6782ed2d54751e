"""`suspect=` on every way in: refused by default, skipped or kept on request."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from declared import garch_samples
from numpy.testing import assert_allclose
from warned import warned

import jaxfactor as jf
from jaxfactor.models import ARMA, CCC, GARCH, StaticFactor

DATES = pd.bdate_range("2020-01-01", periods=600)
WHOLE = pd.Series(garch_samples(1, 600, seed=0)[0], DATES, name="ACME")
Y = WHOLE[:500]
LATER = WHOLE[500:]
PRICES = 50 * np.exp(WHOLE.cumsum() / 100)
HALT = slice(200, 220)


def spoiled(data, place, value):
    data = data.copy()
    data.iloc[place] = value
    return data


@pytest.fixture(scope="module")
def fit():
    return jf.fit(GARCH(), Y)


# One fit


def test_the_error_gives_the_column_the_dates_and_the_remedies():
    place = f"'ACME'.*{DATES[200]:%F}.*{DATES[219]:%F}"
    with pytest.raises(ValueError, match=f"{place}.*suspect='skip'.*suspect='keep'"):
        jf.fit(GARCH(), spoiled(Y, HALT, 0))
    with pytest.raises(ValueError, match="suspect must be"):
        jf.fit(GARCH(), Y, suspect="warn")


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (HALT, 0),
        (slice(480, None), 0),
        (slice(1, None, 3), 0),
        ([300], -69),
        ([300, 301], [-230, 229]),
    ],
)
def test_skipped_cells_are_missing_ones(place, value):
    y = spoiled(Y, place, value)
    skipped = jf.fit(GARCH(), y, suspect="skip")
    missing = jf.fit(GARCH(), spoiled(Y, place, np.nan), missing="skip")
    assert skipped.params.equals(missing.params) and skipped.y.equals(missing.y)
    assert skipped.status.startswith(f"converged; skipped {len(Y.iloc[place])} cell")
    assert y.notna().all()


def test_skipping_follows_what_missing_says_of_other_gaps():
    y = spoiled(spoiled(Y, HALT, 0), 50, np.nan)
    with pytest.raises(ValueError, match="NaN at row 50"):
        jf.fit(GARCH(), y, suspect="skip")
    assert jf.fit(GARCH(), y, missing="drop", suspect="skip").n_obs == 479


@pytest.mark.parametrize("y", [PRICES, Y[::-1]])
def test_what_no_cell_accounts_for_cannot_be_skipped(y):
    with pytest.raises(ValueError, match=r"Otherwise suspect='keep'"):
        jf.fit(GARCH(), y, suspect="skip")


def test_kept_data_are_fitted_as_they_stand_and_the_fit_says_so(tmp_path, fit):
    kept = jf.fit(GARCH(), Y[::-1], suspect="keep")
    assert kept.loglik == jf.fit(GARCH(), Y.to_numpy()[::-1]).loglik
    note = kept.status.removeprefix("converged; ")
    assert note.startswith("kept although the dates of y are not in increasing order")
    kept.save(tmp_path / "fit")
    loaded = jf.load(tmp_path / "fit")
    for summary in (kept.summary(), loaded.summary(), jf.compare([fit, loaded])):
        assert note in " ".join(summary.split())
    assert jf.fit(GARCH(), Y, suspect="keep").status == "converged"


def test_a_panel_names_every_column():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame(rng.normal(size=(500, 9)) + rng.normal(size=(500, 1)), Y.index)
    panel = spoiled(panel.set_axis(list("abcdefghi"), axis=1), (slice(100, 120), slice(2, 9)), 0)
    with pytest.raises(ValueError) as caught:
        jf.fit(StaticFactor(), spoiled(panel, (300, 1), -69))
    assert [f"'{name}'" in str(caught.value) for name in panel] == [False] + [True] * 8


@pytest.mark.long
def test_skipping_with_regressors():
    x = pd.Series(np.random.default_rng(0).normal(size=500), Y.index)
    model = GARCH(mean=ARMA(x=True))
    skipped = jf.fit(model, spoiled(Y, HALT, 0), x=x, suspect="skip")
    assert skipped.loglik == jf.fit(model, spoiled(Y, HALT, np.nan), x=x, missing="skip").loglik


@pytest.mark.long
def test_the_interval_of_a_correlation_holds_from_sixty_common_dates():
    rng = np.random.default_rng(0)
    ys = rng.normal(size=(400, 500, 2)) @ np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
    ys[:, :220, 0] = np.nan
    ys[:, 280:, 1] = np.nan
    ys[0, 220, 0] = np.nan
    with pytest.warns(jf.DataWarning, match="1 had bad input"):
        fits = jf.fit_batch(CCC(GARCH(1, 0)), ys, missing="skip")
    assert "share 59 dates" in fits.status[0]
    lower, upper = fits.conf_int()[1:, -1].T
    assert np.mean((lower <= 0.5) & (upper >= 0.5)) > 0.9


# A batch


def test_a_suspect_sample_of_a_batch_has_it_as_its_status(fit):
    ys = {"good": Y, "halted": spoiled(Y, HALT, 0), "back": Y[::-1]}
    with warned(jf.DataWarning, match=f"2 had bad input(.|\n)*{DATES[200]:%F}") as caught:
        fits = jf.fit_batch(GARCH(), ys)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert [status[:9] for status in fits.status] == ["converged", "bad input", "bad input"]
    assert fits.params.iloc[1:].isna().all(axis=None) and fits["good"].params.equals(fit.params)


def test_a_batch_skips_and_keeps_as_its_samples_would():
    ys = pd.DataFrame(garch_samples(40, 500, seed=1).T, Y.index)
    ys.iloc[HALT, 3] = 0
    ys.iloc[50, 5] = np.nan
    with pytest.warns(jf.DataWarning, match="1 had bad input(.|\n)*NaN at row 50"):
        fits = jf.fit_batch(GARCH(), ys, suspect="skip")
    for column in (0, 3):
        alone = jf.fit(GARCH(), ys[column], suspect="skip")
        assert fits.status[column] == alone.status
        assert_allclose(fits.params.loc[column], alone.params, rtol=1e-6)
    kept = jf.fit_batch(GARCH(), ys.drop(columns=5), suspect="keep")
    assert (
        kept.converged.all() and "Suspect data, as each one's status explains: 3." in kept.summary()
    )


# Rolling windows


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (spoiled(WHOLE, slice(530, 540), 0), f"from row 530 \\({DATES[530]:%F}\\) to row 539"),
        (spoiled(WHOLE, 590, 230), "row 590"),  # which is in no window
        (spoiled(WHOLE, slice(0, 120, 2), 0), "stale prices"),  # only within a window
        (WHOLE.set_axis(DATES.strftime("%m/%d/%Y"))[::-1], "increasing order"),
        (PRICES, "prices"),
    ],
)
def test_rolling_refuses_a_fault_anywhere(y, words):
    with pytest.raises(ValueError, match=words):
        jf.rolling(GARCH(), y, 200, step=100)


def test_rolling_skips_and_keeps():
    y = spoiled(WHOLE, slice(490, 520), 0)
    skipped = jf.rolling(GARCH(), y, 500, step=50, suspect="skip")
    missing = jf.rolling(GARCH(), y.where(y != 0), 500, step=50, missing="skip")
    assert skipped.volatility.equals(missing.volatility) and skipped.y[:20].isna().all()
    assert jf.rolling(GARCH(), y, 500, step=50, suspect="keep").y.equals(y[500:])
    with pytest.raises(ValueError, match="future would predict the past, but row 1 "):
        jf.rolling(GARCH(), WHOLE[::-1], 500, suspect="keep")


# New rows


@pytest.mark.parametrize("count", [1, 2, 5, 100])
def test_prices_passed_to_filter(fit, count):
    with pytest.raises(ValueError, match="looks like prices"):
        fit.filter(2 * PRICES[500 : 500 + count])
    assert len(fit.filter(LATER[:count].abs()).y) == count


def test_filter_knows_low_prices_and_gross_returns(fit):
    with pytest.raises(ValueError, match="wanders"):
        fit.filter(PRICES[500:520] / 100 + np.linspace(0, 1, 20))
    assert len(fit.filter(PRICES[500:519] / 100 + np.linspace(0, 1, 19)).y) == 19
    with pytest.raises(ValueError, match="gross returns"):
        fit.filter(1 + LATER[:8] / 100)


@pytest.mark.parametrize(("factor", "fewest"), [(0.01, 6), (100, 3)])
def test_new_rows_in_other_units(factor, fewest):
    fit = jf.fit(GARCH(), Y / max(factor, 1))
    new = LATER.abs().clip(0.3, 2) * np.resize([1, -1], 100) / max(factor, 1)
    for rows in (new, new[:fewest]):
        with pytest.raises(ValueError, match=r"other units.*percent or decimals"):
            fit.filter(rows * factor, suspect="skip")
    assert len(fit.filter(new * factor, suspect="keep").y) == 100
    assert (
        len(fit.filter(new * factor**0.5 * 1.1 ** np.sign(1 - factor)).y) == 100
    )  # a crisis, or a calm


def test_small_rows_are_caught_a_date_at_a_time(fit):
    filtered = fit
    for value in (0.01, -0.004, 0.007, -0.012, 0.002):
        filtered = filtered.filter(value)
    with pytest.raises(ValueError, match="other units"):
        filtered.filter(-0.006)


def test_one_date_of_many_series_in_other_units():
    ys = pd.DataFrame(garch_samples(12, 501, seed=1).T, DATES[:501])
    fits = jf.fit_batch(GARCH(), ys[:500])
    with pytest.raises(ValueError, match="across 12 series"):
        fits.filter(ys[500:] / 100)
    assert np.isfinite(fits.filter(ys[500:] - 20).y).all()  # a crash


def test_real_returns_carry_on_without_a_fault(reference):
    dow = 100 * reference("dji30ret.csv", index_col=0, parse_dates=True)
    dow = dow.drop(columns=["HD", "MSFT"])  # whose prices were stale in 1987
    filtered = jf.fit_batch(
        GARCH(), dow[:150], fixed={"mu": 0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    )
    # October 1987 and the autumn of 2008 come day by day.
    ends = [*range(150, 170), *range(5420, 5460), len(dow)]
    for first, stop in itertools.pairwise(ends):
        filtered = filtered.filter(dow[first:stop])
    assert np.isfinite(filtered.volatility).all()


def test_filter_sees_a_run_or_a_split_a_date_at_a_time(fit):
    with pytest.raises(ValueError, match="unadjusted split"):
        fit.filter(-69.0)
    assert fit.filter(-25.0).y == -25
    filtered = fit
    for _ in range(9):
        filtered = filtered.filter(0.0)
    with pytest.raises(ValueError, match="10 dates in a row"):
        filtered.filter(0.0)
    filtered = filtered.filter(0.0, suspect="keep")
    assert len(filtered.filter(LATER.to_numpy()).y) == 100  # what is past is not named again


def test_filter_skips_a_halt(fit):
    new = spoiled(LATER, slice(80, None), 0)
    skipped = fit.filter(new, suspect="skip")
    assert skipped.volatility.equals(fit.filter(new.where(new != 0), missing="skip").volatility)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y"])
def test_filter_checks_dates_of_other_types(spelling):
    y = WHOLE.set_axis(DATES.strftime(spelling))
    fit = jf.fit(GARCH(), y[:500])
    assert len(fit.filter(y[500:]).y) == len(fit.filter(LATER).y) == 100
    assert len(fit.filter(y[500:501]).filter(y[501:502]).y) == 1
    with pytest.raises(ValueError, match="increasing order"):
        fit.filter(y[:499:-1])
    with pytest.raises(ValueError, match=f"sample ends on {y.index[499]}"):
        fit.filter(y[499:])


CALENDARS = {
    "month starts": pd.date_range("1970-01-01", periods=510, freq="MS"),
    "last trading days": pd.date_range("1970-01-01", periods=510, freq="BME"),
    "quarter ends": pd.date_range("1890-01-01", periods=510, freq="QE"),
    "quarters": pd.period_range("1890", periods=510, freq="Q"),
    "years": pd.period_range("1680", periods=510, freq="Y"),
    "numbers": pd.period_range("1970", periods=510, freq="M").strftime("%Y%m").astype(int),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_periods_that_are_left_out(calendar):
    y = WHOLE[:510].set_axis(CALENDARS[calendar])
    fit = jf.fit(GARCH(), y.iloc[:500])
    assert len(fit.filter(y.iloc[500:501]).filter(y.iloc[501:]).y) == 9
    with pytest.raises(ValueError, match=r"leaves out 2 \w+s before .* where the sample ends"):
        fit.filter(y.iloc[502:])
    with pytest.raises(ValueError, match=r"leaves out 1 (month|quarter|year) before"):
        fit.filter(y.iloc[500:501]).filter(y.iloc[[501, 503]])
    if calendar != "numbers":
        skipped = fit.filter(y.iloc[[502, 503, 505]], suspect="skip")
        given = fit.filter(spoiled(y.iloc[500:506], [0, 1, 4], np.nan), missing="skip")
        assert np.array_equal(skipped.volatility, given.volatility)


def test_a_batch_goes_on_without_its_suspect_samples():
    fits = jf.fit_batch(GARCH(), dict.fromkeys("abc", Y))
    new = {"a": LATER, "b": PRICES[500:], "c": spoiled(LATER, 5, np.nan)}
    with pytest.warns(jf.DataWarning, match="2 of 3 samples are left as NaN\n  b: .* prices"):
        filtered = fits.filter(new)
    assert np.isnan(filtered.volatility).all(axis=1).tolist() == [False, True, True]


# Pure JAX


@pytest.mark.internals
def test_estimate_reports_suspect_values_under_jit(fit):
    ys = np.array([Y, spoiled(Y, HALT, 0), PRICES[:500], 1 + Y / 100])
    estimates = jax.jit(jax.vmap(lambda y: jf.estimate(GARCH(), y)))(ys)
    assert estimates.converged.tolist() == [True, False, False, False]
    assert all("suspect" in words for words in jf.Estimate.explain(estimates.code[1:]))
    assert_allclose(estimates.loglik[0], fit.loglik)
    with pytest.raises(ValueError, match="increasing order"):
        jf.estimate(GARCH(), Y[::-1])


@pytest.mark.long
def test_estimate_keeps_them_on_request():
    y = spoiled(Y, HALT, 0)
    kept = jf.estimate(GARCH(), y, suspect="keep")
    assert_allclose(kept.loglik, jf.fit(GARCH(), y, suspect="keep").loglik)
