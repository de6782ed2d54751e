"""Data that would make a fit meaningless get one warning, and ordinary data get none."""

import datetime
import re

import jax
import numpy as np
import pandas as pd
import pytest
from declared import garch_samples
from warned import warned

import jaxfactor as jf
from jaxfactor._compiler.kernels import Windows
from jaxfactor._data import suspect
from jaxfactor._data.checks import checked
from jaxfactor._data.tables import as_table
from jaxfactor._estimators import screening
from jaxfactor.models import GARCH, VAR, StaticFactor

DATES = pd.bdate_range("2020-01-01", periods=600)
WHOLE = pd.Series(garch_samples(1, 600, seed=0)[0], DATES, name="ACME")
Y, LATER = WHOLE[:500], WHOLE[500:]
PRICES = 50 * np.exp(WHOLE.cumsum() / 100)
EVEN = pd.Series(np.resize([1.0, -1.0], 500) * np.linspace(0.999, 1.001, 500), Y.index)
HALTED, STALE, SPLIT, ORDER = "halted", "stale prices", "unadjusted split", "increasing order"


def spoiled(data, place, value):
    data = data.copy()
    data.iloc[place] = value
    return data


def warning_of(y, levels=False, missing="raise"):
    """What `fit` would say, or "" if nothing."""
    return checked(as_table(y, "y"), None, missing, 4, 0, levels)[1].warning or ""


def one_warning(call, *args, **options):
    with warned(jf.DataWarning) as caught:
        result = call(*args, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result, str(caught[0].message)


@pytest.fixture(scope="module")
def fit():
    return jf.fit(GARCH(), Y)


# Thresholds


@pytest.mark.parametrize("value", [0.0, -0.03])
@pytest.mark.parametrize(("first", "length"), [(0, 15), (203, 15), (490, 10)])
def test_a_long_run(first, length, value):
    found = warning_of(spoiled(Y, slice(first, first + length), value))
    assert f"'ACME' of y looks like a {HALTED}" in found and f"{length} dates in a row" in found
    assert (
        f"({DATES[first]:%F}) to row {first + length - 1} ({DATES[first + length - 1]:%F})" in found
    )
    assert not warning_of(spoiled(Y, slice(first + 1, first + length), value))


@pytest.mark.parametrize("mean", [0, 0.02])
def test_many_zeros(mean):
    places = np.random.default_rng(0).permutation(500)
    assert "on 125 of 500 dates" in warning_of(spoiled(Y, places[:125], 0) - mean)
    assert not warning_of(spoiled(Y, places[:124], 0) - mean)


def test_weekends_filled_forward_and_zeros_that_never_touch():
    assert STALE in warning_of(np.log(PRICES.asfreq("D").ffill()).diff())
    assert STALE in warning_of(spoiled(Y, slice(0, None, 3), 0))
    assert STALE in warning_of(spoiled(Y[:30], slice(0, None, 2), 0))
    assert not warning_of(spoiled(Y[:28], slice(0, None, 2), 0))


@pytest.mark.parametrize("place", [0, 250, 499])
@pytest.mark.parametrize(
    ("usual", "quiet", "named"),
    [
        (1, -44, -46),  # the size of a split, in percent
        (0.01, -0.44, -0.46),  # and in decimals
        (3, -59, -61),  # twenty times its neighbours
        (0.03, 0.59, 0.61),
        (0.1, 9.9, 10.1),  # a hundred times, in any units
        (1e-4, 0.0099, 0.0101),
        (100, 9900, 10100),
    ],
)
def test_an_isolated_return(place, usual, quiet, named):
    found = warning_of(spoiled(usual * EVEN, place, named))
    assert SPLIT in found and f"at row {place} ({DATES[place]:%F})" in found
    assert not warning_of(spoiled(usual * EVEN, place, quiet))


def test_turbulence_on_either_side_makes_it_a_crash():
    fall = spoiled(Y, 250, -69)
    assert SPLIT in warning_of(fall)
    assert not warning_of(spoiled(fall, [251, 252, 254], [20, -12, 9]))
    assert not warning_of(spoiled(fall, [246, 248, 249], [9, -12, -20]))


def test_errors_do_not_hide_each_other():
    assert "and 229 at row 251" in warning_of(spoiled(Y, [250, 251], [-230, 229]))  # a bad price
    assert "with 8 more" in warning_of(spoiled(Y, slice(20, 500, 40), -69))
    assert SPLIT in warning_of(spoiled(Y, [7, 8, 9], -99.99))
    both = warning_of(spoiled(spoiled(Y, 9, 230), slice(100, 130), 0)[::-1])
    assert all(kind in both for kind in (HALTED, SPLIT, ORDER))


def test_overnight_gaps_are_not_splits():
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2024-01-02 09:30", periods=60, normalize=False)
    minutes = days.repeat(390) + pd.to_timedelta(np.tile(np.arange(390), 60), "min")
    y = pd.Series(0.03 * rng.standard_t(6, len(minutes)), minutes)
    y.iloc[::390] = 0.6 * rng.normal(size=60)
    assert not warning_of(y) and not warning_of(y / 100) and not warning_of(y.to_numpy())
    news = spoiled(y[1:390], 200, 1.0)
    assert not warning_of(news)
    assert SPLIT in warning_of(news.to_numpy())  # undated, it reads as a daily return of 100%
    assert SPLIT in warning_of(spoiled(y, 3900, -69))


def test_rows_are_counted_as_given():
    y = spoiled(spoiled(Y, [0, 1, 50], np.nan), 250, -69)
    assert f"row 250 ({DATES[250]:%F})" in warning_of(y, missing="drop")
    assert warning_of(y.to_numpy(), missing="drop").startswith("y looks like")


def test_a_model_of_levels_takes_a_rate_that_stays_put():
    rate = spoiled(PRICES[:500], slice(100, 180), PRICES.iloc[100])
    assert jf.fit(VAR(), pd.DataFrame({"rate": rate, "y": Y})).status == "converged"
    assert HALTED in warning_of(spoiled(Y, slice(100, 180), 0), levels=True)


# Dates

INDEXES = {
    "timestamps": lambda d: d,
    "zoned": lambda d: d.tz_localize("Europe/Madrid"),
    "periods": lambda d: d.to_period("D"),
    "boxed periods": lambda d: d.to_period("D").astype(object),
    "dates": lambda d: pd.Index(d.date),
    "arrow": lambda d: pd.Index(d.date, dtype="date32[pyarrow]"),
    "text": lambda d: d.strftime("%Y-%m-%d"),
    "text with times": lambda d: d.strftime("%Y-%m-%dT16:00:00+01:00"),
    "slashes": lambda d: d.strftime("%Y/%m/%d"),
    "categories": lambda d: pd.CategoricalIndex(d.strftime("%Y-%m-%d")),
    "numbers": lambda d: d.strftime("%Y%m%d").astype(int),
    "date, ticker": lambda d: pd.MultiIndex.from_arrays([d, ["A"] * len(d)]),
    "ticker, text": lambda d: pd.MultiIndex.from_arrays([["A"] * len(d), d.strftime("%Y-%m-%d")]),
    "tuples": lambda d: pd.Index([(own, "A") for own in d.date], tupleize_cols=False),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_dates_of_every_type(kind):
    def with_dates(rows):
        return warning_of(Y.set_axis(INDEXES[kind](DATES[rows])))

    rows = np.arange(500)
    assert not with_dates(rows)
    assert re.search("row 1 .* follows row 0 .*oldest first", with_dates(rows[::-1]))
    assert re.search("row 8 .* follows row 7 ", with_dates(np.r_[:7, 8, 7, 9:500]))
    assert re.search("repeat.*row 8 .* date of row 7, and 1 of", with_dates(np.r_[:8, 7:499]))


def test_stacked_tickers_in_either_order():
    long = pd.DataFrame({"A": Y, "B": -Y}).stack()
    assert "row 1 (2020-01-01, B) has the date of row 0" in warning_of(long)
    assert "500 of 1000 rows repeat" in warning_of(long.swaplevel().sort_index())


@pytest.mark.parametrize(
    "clock",
    [["09:30", "16:00"], [datetime.time(9), datetime.time(16)], pd.to_timedelta([9, 16], "h")],
)
def test_a_date_and_a_time_of_day_are_one_instant(clock):
    y = Y.set_axis(pd.MultiIndex.from_product([DATES[:250], clock]))
    assert not warning_of(y)
    assert not warning_of(
        y.set_axis(pd.MultiIndex.from_product([Y[:250].to_period("D").index, clock]))
    )
    assert ORDER in warning_of(y.iloc[np.r_[1, 0, 2:500]])


def test_labels_that_are_not_dates_may_come_in_any_order():
    rows = np.arange(500)[::-1]
    for index in (rows, rows + 200_001, rows / 2, rows.astype(str), Y.index.strftime("%d/%m/%Y")):
        assert not warning_of(Y.set_axis(index))
    assert not warning_of(Y.set_axis([f"{1000 + i}-{i % 50:02}" for i in rows]))
    months = pd.period_range("1970-01", periods=500, freq="M").strftime("%Y%m").astype(int)
    assert ORDER in warning_of(Y.set_axis(months[::-1]))
    assert "row 3 (NaT) has no valid date" in warning_of(Y.set_axis(Y.index.where(rows != 496)))


# Ordinary data


def test_real_crashes_and_other_real_returns_are_quiet(reference, dmbp, industries):
    dow = reference("dji30ret.csv", index_col=0)
    for y in (dow, np.expm1(dow), 100 * dow, dmbp, industries, industries / 100):
        assert not warning_of(y)
    assert not warning_of(reference("nikkei.csv")["ret"])
    assert not warning_of(dow.drop(columns=["MSFT", "HD"])[:"1987-10-19"])
    for _, prices in reference("ragged20_prices.csv.gz", index_col=0).items():
        assert not warning_of(np.log(prices.dropna()).diff())


def test_a_split_is_found_in_most_real_stocks(reference):
    dow = 100 * reference("dji30ret.csv", index_col=0)
    dow.loc["2005-06-15"] += 100 * np.log(1 / 2)
    missed = {name for name in dow if "(2005-06-15)" not in warning_of(dow[name])}
    assert missed <= {"AIG"}  # it has ten real returns of over a third of that size


def test_a_shock_to_every_series_is_no_split():
    y, model = garch_samples(3, 500, seed=0).T.copy(), jf.models.StaticFactor()
    y[:, 1:] += y[:, :1]
    y[250] = -69, -30, -40
    assert jf.fit(model, y, "t").status == "converged"
    y[250, 1:] = 0.5
    with pytest.warns(jf.DataWarning, match="column 0 of y.*split"):
        jf.fit(model, y, "t")


def test_few_ftse_windows_are_suspect(reference):
    found = []
    for name, prices in reference("ftse64_prices.csv.gz", index_col=0).items():
        y = np.diff(np.log(prices.dropna()))
        found += [(name, warning_of(y[t : t + 1000])) for t in range(0, len(y) - 999, 1000)]
    named = {name for name, warning in found if warning}
    assert len(found) == 320 and sum(bool(warning) for _, warning in found) <= 16
    assert named >= {"BDEV.L", "JD.L"} and not named & {"NWG.L", "BARC.L", "AHT.L", "PSON.L"}


@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.9), (0.1, 0.899)])
def test_fat_tailed_garch_is_quiet(alpha, beta):
    assert not any(map(warning_of, garch_samples(500, 1000, 0, 0.02, alpha, beta, nu=3.0)))


def test_a_study_does_not_question_its_own_draws():
    def draw(key):
        return jax.random.normal(key, (500,)).at[250].set(-69)

    def analyse(ys):
        return {"noted": [";" in status for status in jf.fit_batch(GARCH(), ys, axis=0).status]}

    assert not jf.monte_carlo(draw, analyse, 3).results["noted"].any()
    assert SPLIT in warning_of(draw(jax.random.key(0)))


def test_the_quick_screen_hides_nothing(monkeypatch):
    rng, tables = np.random.default_rng(0), []
    for y in garch_samples(600, 500, seed=1):
        first = rng.choice([rng.integers(480), rng.integers(485, 495)])
        y[first : first + rng.integers(18)] = rng.choice([0, 0.1])
        y[rng.random(500) < rng.choice([0, 0, 0.24])] = 0
        y[rng.integers(500)] *= rng.choice([1, 30, 100])
        tables.append(as_table(y * 10.0 ** rng.integers(-3, 3), "y"))
    rules = screening.Rules((), 0, False, np.dtype(float))
    data = Windows.whole((np.array([table.values for table in tables]), None))
    passed = screening.kernel(rules, 1, None)(data=data).plain
    screened = [warning_of(table.values) for table in tables]
    monkeypatch.setattr(suspect, "plainly_continued", lambda series, known: np.zeros(1, bool))
    full = [suspect.value_warning(table, slice(None), False) or "" for table in tables]
    assert screened == full and not any(np.array(full)[passed])
    assert passed.sum() > 100
    assert all(sum(kind in text for text in full) > 20 for kind in (HALTED, STALE, SPLIT))


# Every way in


def test_a_fit_keeps_its_warning(tmp_path, fit):
    found, text = one_warning(jf.fit, GARCH(), spoiled(Y, slice(200, 220), 0))
    assert found.converged and found.status == f"converged; {text}"
    found.save(tmp_path / "fit")
    loaded = jf.load(tmp_path / "fit")
    for summary in (found.summary(), loaded.summary(), jf.compare([fit, loaded])):
        assert text in " ".join(summary.split())
    resamples = jf.bootstrap(found, lambda own: np.char.count(np.array(own.status, str), ";"), 3)
    assert resamples.statistic > 0 and not resamples.statistics.any()


def test_a_panel_names_every_column():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame(rng.normal(size=(500, 9)) + rng.normal(size=(500, 1)), Y.index)
    panel = spoiled(panel.set_axis(list("abcdefghi"), axis=1), (slice(100, 120), slice(2, 9)), 0)
    _, text = one_warning(jf.fit, StaticFactor(), spoiled(panel, (300, 1), -69))
    assert "'a'" not in text and all(f"'{name}'" in text for name in "bcdefghi")


def test_a_batch_warns_once_and_marks_each_sample(fit):
    ys = {"good": Y, "halted": spoiled(Y, slice(200, 220), 0), "back": Y[::-1]}
    fits, text = one_warning(jf.fit_batch, GARCH(), ys)
    assert "2 have suspect data" in text and f"{DATES[200]:%F}" in text
    assert list(fits.status) == [
        "converged",
        *(f"converged; {warning_of(ys[k])}" for k in list(ys)[1:]),
    ]
    assert "Suspect data" in fits.summary() and "halted, back" in fits.summary()
    assert fits["good"].params.equals(fit.params)


def test_rolling_gives_the_dates_of_the_whole_sample():
    rolled, text = one_warning(
        jf.rolling, GARCH(), spoiled(WHOLE, slice(530, 550), 0), 500, step=25
    )
    place = f"from row 530 ({DATES[530]:%F}) to row 549"
    assert place in text
    assert [place in status for status in rolled.fits.status] == [False, False, True, True]


def test_rolling_checks_the_order_and_the_dates_in_no_window():
    rolled, text = one_warning(jf.rolling, GARCH(), spoiled(WHOLE, 590, 230), 500, step=50)
    assert "row 590" in text and set(rolled.fits.status) == {"converged"}
    backwards = WHOLE.set_axis(DATES.date[::-1])
    rolled, text = one_warning(jf.rolling, GARCH(), backwards, 500, step=50)
    assert ORDER in text and all(ORDER in status for status in rolled.fits.status)


@pytest.mark.parametrize("count", [1, 2, 5, 100])
def test_prices_passed_to_filter(fit, count):
    assert "looks like prices" in one_warning(fit.filter, 2 * PRICES[500 : 500 + count])[1]
    assert len(fit.filter(LATER[:count].abs()).y) == count


def test_filter_knows_low_prices_by_their_wandering(fit):
    assert "wanders" in one_warning(fit.filter, PRICES[500:520] / 100 + np.linspace(0, 1, 20))[1]
    assert len(fit.filter(PRICES[500:519] / 100 + np.linspace(0, 1, 19)).y) == 19


def test_filter_sees_a_run_or_a_split_a_date_at_a_time(fit):
    assert SPLIT in one_warning(fit.filter, -69.0)[1]
    assert fit.filter(-25.0).y == -25
    filtered = fit
    for _ in range(9):
        filtered = filtered.filter(0.0)
    filtered, text = one_warning(filtered.filter, 0.0)
    assert "10 dates in a row" in text
    assert len(filtered.filter(LATER.to_numpy()).y) == 100  # what is past is not named again


def test_filter_checks_dates_of_other_types():
    y = WHOLE.set_axis(DATES.strftime("%Y-%m-%d"))
    fit = jf.fit(GARCH(), y[:500])
    assert len(fit.filter(y[500:]).y) == len(fit.filter(LATER).y) == 100
    assert ORDER in one_warning(fit.filter, y[:499:-1])[1]
    assert f"sample ends on {DATES[499]:%F}" in one_warning(fit.filter, y[499:])[1]


def test_a_batch_filter_warns_once():
    fits = jf.fit_batch(GARCH(), dict.fromkeys("abc", Y))
    new = {"a": LATER, "b": PRICES[500:], "c": spoiled(LATER, 5, np.nan)}
    text = one_warning(fits.filter, new)[1]
    assert "1 of 3 samples are left as NaN\n  c:" in text
    assert "1 of 3 samples have suspect data\n  b:" in text
