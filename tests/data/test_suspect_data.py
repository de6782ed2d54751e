"""Data that would make a fit meaningless are refused, and ordinary data are not."""

import datetime
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declared import garch_samples

import jaxfactor as jf
from jaxfactor._compiler.windows import Windows
from jaxfactor._data import screening, suspect
from jaxfactor._data.checks import checked
from jaxfactor._data.expected import Expected, is_suspect
from jaxfactor._data.user_tables import BadInput, as_table
from jaxfactor.models import (
    ARMA,
    CCC,
    DCC,
    GARCH,
    VAR,
    MarkovSwitching,
    RealizedGARCH,
    StaticFactor,
)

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


def fault_of(y, model=GARCH(), missing="raise"):  # noqa: B008
    """What `fit` would say, or "" if nothing."""
    table = as_table(y, "y")
    try:
        checked(table, None, missing, 4, 0, Expected.of(model, table.values.shape[1]), "raise")
    except BadInput as fault:
        return str(fault)
    return ""


# Thresholds


@pytest.mark.parametrize("value", [0.0, -0.03])
@pytest.mark.parametrize(("first", "length"), [(0, 15), (203, 15), (490, 10)])
def test_a_long_run(first, length, value):
    found = fault_of(spoiled(Y, slice(first, first + length), value))
    assert f"'ACME' of y looks like a {HALTED}" in found and f"{length} dates in a row" in found
    assert (
        f"({DATES[first]:%F}) to row {first + length - 1} ({DATES[first + length - 1]:%F})" in found
    )
    assert not fault_of(spoiled(Y, slice(first + 1, first + length), value))


@pytest.mark.parametrize("mean", [0, 0.02])
def test_many_zeros(mean):
    places = np.random.default_rng(0).permutation(500)
    assert "on 125 of 500 dates" in fault_of(spoiled(Y, places[:125], 0) - mean)
    assert not fault_of(spoiled(Y, places[:124], 0) - mean)


def test_weekends_filled_forward_and_zeros_that_never_touch():
    assert STALE in fault_of(np.log(PRICES.asfreq("D").ffill()).diff())
    assert STALE in fault_of(spoiled(Y, slice(0, None, 3), 0))
    assert STALE in fault_of(spoiled(Y[:30], slice(0, None, 2), 0))
    assert not fault_of(spoiled(Y[:28], slice(0, None, 2), 0))


@pytest.mark.parametrize("place", [0, 250, 499])
@pytest.mark.parametrize(
    ("usual", "real", "named"),
    [
        (1, -44, -49),  # two for one, as a simple return in percent
        (1, -58, -69),  # and as a log return
        (0.01, -0.44, -0.49),  # the same in decimals
        (0.01, -0.58, -0.69),
        (1, -125, -110),  # three for one
        (1, 55, 69),  # one for two
        (1, -420, -460),  # pounds among pence
        (3.4, -67, -69),  # twenty times its neighbours
        (1, 85, 130),  # a price, of over 100%
        (0.01, 0.85, 23.5),
        (0.5, 49, 51),  # or of a hundred times its neighbours
        (0.1, 30, 46),
        (0.01, -19, -99.99),  # a peg that breaks, and a vendor's code
    ],
)
def test_an_isolated_return(place, usual, real, named):
    found = fault_of(spoiled(usual * EVEN, place, named))
    assert SPLIT in found and f"at row {place} ({DATES[place]:%F})" in found
    assert not fault_of(spoiled(usual * EVEN, place, real))
    assert not fault_of(spoiled(usual * EVEN, place, named).to_numpy())  # it may be simulated


def test_turbulence_on_either_side_makes_it_a_crash():
    fall = spoiled(Y, 250, -69)
    assert SPLIT in fault_of(fall)
    assert not fault_of(spoiled(fall, [251, 252, 254], [20, -12, 9]))
    assert not fault_of(spoiled(fall, [246, 248, 249], [9, -12, -20]))


def test_errors_do_not_hide_each_other():
    assert "and 229 at row 251" in fault_of(spoiled(Y, [250, 251], [-230, 229]))  # a bad price
    assert "with 8 more" in fault_of(spoiled(Y, slice(20, 500, 40), -69))
    assert SPLIT in fault_of(spoiled(Y, [7, 8, 9], -99.99))
    both = fault_of(spoiled(spoiled(Y, 9, 230), slice(100, 130), 0)[::-1])
    assert all(kind in both for kind in (HALTED, SPLIT, ORDER))


def test_overnight_gaps_are_not_splits():
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2024-01-02 09:30", periods=60, normalize=False)
    minutes = days.repeat(390) + pd.to_timedelta(np.tile(np.arange(390), 60), "min")
    y = pd.Series(0.03 * rng.standard_t(6, len(minutes)), minutes)
    y.iloc[::390] = 0.6 * rng.normal(size=60)
    assert not fault_of(y) and not fault_of(y / 100) and not fault_of(y.to_numpy())
    news = spoiled(y[1:390], 200, 1.0)
    assert not fault_of(news)
    assert SPLIT in fault_of(spoiled(y, 3900, -69))
    assert SPLIT in fault_of(spoiled(y, 3900, -69) / 100)


def test_rows_are_counted_as_given():
    y = spoiled(spoiled(Y, [0, 1, 50], np.nan), 250, -69)
    assert f"row 250 ({DATES[250]:%F})" in fault_of(y, missing="drop")
    halted = spoiled(y, slice(100, 120), 0).to_numpy()
    assert re.match("y looks like .* from row 100 to row 119", fault_of(halted, missing="drop"))


def test_a_model_of_levels_takes_a_rate_that_stays_put():
    rate = spoiled(PRICES[:500], slice(100, 180), PRICES.iloc[100])
    assert jf.fit(VAR(), pd.DataFrame({"rate": rate, "y": Y})).status == "converged"
    assert HALTED in fault_of(spoiled(Y, slice(100, 180), 0), VAR())


# Prices

GROSS = np.exp(Y / 100)


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (PRICES, "prices"),
        (PRICES.to_numpy(), "prices"),
        (np.log(PRICES), "prices"),
        (PRICES[:25], "prices"),
        (spoiled(PRICES, [300, 400], [0, -3]), "prices"),
        (GROSS, "gross returns"),
        (100 * GROSS, "gross returns"),
    ],
)
def test_prices_are_refused_only_by_models_of_returns(y, kind):
    for model in (GARCH(), GARCH(mean="zero"), MarkovSwitching(mean="constant")):
        assert re.search(f"looks like {kind}.* logarithm first", fault_of(y, model))
    declared = GARCH().declare(1)
    lagged, regression = GARCH(mean=ARMA(ar=1)), GARCH(mean=ARMA(x=True))
    for model in (lagged, regression, VAR(), MarkovSwitching(), declared):
        assert not fault_of(y, model)


def test_each_column_is_judged_by_its_role():
    measure = np.exp(Y.rolling(50, min_periods=1).mean())
    assert not fault_of(pd.DataFrame({"r": Y, "rv": measure}), RealizedGARCH())
    both = pd.DataFrame({"r": PRICES[:500], "rv": measure})
    assert re.match("column 'r' of y looks like prices[^;]*; take", fault_of(both, RealizedGARCH()))
    assert "so does column 'rv'" in fault_of(both, DCC())
    assert not fault_of(both, DCC(GARCH(mean=ARMA(ar=1))))


def test_a_positive_mean_or_a_persistent_factor_makes_no_price():
    assert not fault_of(Y + 10) and not fault_of(Y.abs()) and not fault_of(Y.cumsum() - Y.sum() / 2)


# Series that hardly overlap


def overlapping(shared, length=300):
    y = pd.DataFrame(garch_samples(3, length, seed=2).T, DATES[:length], ["new", "old", "other"])
    y.iloc[: length // 2 - shared, 0] = np.nan
    y.iloc[length // 2 :, 1] = np.nan
    return y


@pytest.mark.parametrize("model", [CCC(), DCC()])
def test_a_correlation_needs_sixty_common_dates(model):
    found = fault_of(overlapping(59), model, "skip")
    assert f"'new' and column 'old' of y share 59 dates, from row 91 ({DATES[91]:%F})" in found
    assert "share 0 dates" in fault_of(overlapping(0), model, "skip")
    assert not fault_of(overlapping(60), model, "skip")
    assert not fault_of(overlapping(0), StaticFactor(), "skip")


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
    "American": lambda d: d.strftime("%m/%d/%Y"),
    "European": lambda d: d.strftime("%d.%m.%Y"),
    "short years": lambda d: d.strftime("%d/%m/%y"),
    "no zeros": lambda d: pd.Index([f"{day.month}/{day.day}/{day.year} 4:00 PM" for day in d]),
    "month names": lambda d: d.strftime("%d-%b-%Y"),
    "in words": lambda d: d.strftime("%A, %B %d, %Y"),
    "Stata": lambda d: d.strftime("%d%b%Y").str.lower(),
    "digits": lambda d: d.strftime("%Y%m%d"),
    "bytes": lambda d: pd.Index(d.strftime("%Y-%m-%d").str.encode("ascii")),
    "floats": lambda d: d.strftime("%Y%m%d").astype(float),
    "seconds": lambda d: (d - pd.Timestamp(0)) // pd.Timedelta(seconds=1),
    "elapsed": lambda d: d - DATES[0],
    "decimal years": lambda d: d.year + (d.day_of_year - 1) / 366,
    "year, month, day": lambda d: pd.MultiIndex.from_arrays([d.year, d.month, d.day]),
    "numbers": lambda d: d.strftime("%Y%m%d").astype(int),
    "date, ticker": lambda d: pd.MultiIndex.from_arrays([d, ["A"] * len(d)]),
    "ticker, text": lambda d: pd.MultiIndex.from_arrays([["A"] * len(d), d.strftime("%Y-%m-%d")]),
    "tuples": lambda d: pd.Index([(own, "A") for own in d.date], tupleize_cols=False),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_dates_of_every_type(kind):
    def with_dates(rows):
        return fault_of(Y.set_axis(INDEXES[kind](DATES[rows])))

    rows = np.arange(500)
    assert not with_dates(rows)
    assert re.search("row 1 .* follows row 0 .*oldest first", with_dates(rows[::-1]))
    assert re.search("row 8 .* follows row 7 ", with_dates(np.r_[:7, 8, 7, 9:500]))
    assert re.search("repeat.*row 8 .* date of row 7, and 1 of", with_dates(np.r_[:8, 7:499]))


@pytest.mark.parametrize(
    ("freq", "spelling"),
    [
        *(("M", form) for form in ("%Y-%m", "%YM%m", "%b-%y", "%B %Y", "%m/%Y", "%m/1/%Y")),
        *(("Q", form) for form in ("%YQ%q", "%Y-Q%q", "Q%q %Y")),
        ("Y", "%Y"),
    ],
)
def test_months_quarters_and_years(freq, spelling):
    labels = pd.period_range(end="2020-06", periods=100 if freq == "Y" else 250, freq=freq)
    y = Y[: len(labels)].set_axis(labels.strftime(spelling))
    assert not fault_of(y)
    assert re.search("row 1 .* follows row 0 ", fault_of(y[::-1]))


def test_a_level_of_years_and_one_of_months():
    months = pd.period_range("1970-01", periods=500, freq="M")
    for level in (months.month, months.strftime("%B")):
        y = Y.set_axis(pd.MultiIndex.from_arrays([months.year, level]))
        assert not fault_of(y) and ORDER in fault_of(y[::-1])
    october_as_a_tenth = [f"{month.year + month.month / 100:g}" for month in months]
    assert not fault_of(Y.set_axis(october_as_a_tenth))


def test_weeks():
    y = Y.set_axis(pd.date_range("2010-01-04", periods=500, freq="7D").strftime("%G-W%V"))
    assert not fault_of(y) and ORDER in fault_of(y[::-1])


def test_years_of_two_digits_run_on_across_a_century():
    y = Y.set_axis(pd.date_range("1926-01-01", periods=500, freq="2MS").strftime("%d-%b-%y"))
    assert not fault_of(y) and ORDER in fault_of(y[::-1])
    assert ORDER in fault_of(Y[:100].set_axis(pd.RangeIndex(2020, 1920, -1)))


def test_stacked_tickers_in_either_order():
    long = pd.DataFrame({"A": Y, "B": -Y}).stack()
    assert "row 1 (2020-01-01, B) has the date of row 0" in fault_of(long)
    assert "500 of 1000 rows repeat" in fault_of(long.swaplevel().sort_index())


@pytest.mark.parametrize(
    "clock",
    [["09:30", "16:00"], [datetime.time(9), datetime.time(16)], pd.to_timedelta([9, 16], "h")],
)
def test_a_date_and_a_time_of_day_are_one_instant(clock):
    y = Y.set_axis(pd.MultiIndex.from_product([DATES[:250], clock]))
    assert not fault_of(y)
    assert not fault_of(
        y.set_axis(pd.MultiIndex.from_product([Y[:250].to_period("D").index, clock]))
    )
    assert ORDER in fault_of(y.iloc[np.r_[1, 0, 2:500]])


def test_labels_that_are_not_dates_may_come_in_any_order():
    rows = np.arange(500)[::-1]
    for index in (rows, rows + 200_001, rows / 2, rows.astype(str), pd.RangeIndex(500)[::-1]):
        assert not fault_of(Y.set_axis(index))
    assert not fault_of(Y.set_axis([f"{1000 + i}-{i % 50:02}" for i in rows]))
    months = pd.period_range("1970-01", periods=500, freq="M").strftime("%Y%m").astype(int)
    assert ORDER in fault_of(Y.set_axis(months[::-1]))
    assert "row 3 (NaT) has no valid date" in fault_of(Y.set_axis(Y.index.where(rows != 496)))


# Ordinary data


def test_real_crashes_and_other_real_returns_are_quiet(reference, dmbp, industries):
    dow = reference("dji30ret.csv", index_col=0)
    for y in (dow, np.expm1(dow), 100 * dow, dmbp, industries, industries / 100):
        assert not fault_of(y)
    assert not fault_of(reference("nikkei.csv")["ret"])
    assert not fault_of(dow.drop(columns=["MSFT", "HD"])[:"1987-10-19"])
    for _, prices in reference("ragged20_prices.csv.gz", index_col=0).items():
        assert not fault_of(np.log(prices.dropna()).diff())


def test_a_split_is_found_in_most_real_stocks(reference):
    dow = 100 * reference("dji30ret.csv", index_col=0)
    dow.loc["2005-06-15"] += 100 * np.log(1 / 2)
    missed = {name for name in dow if "(2005-06-15)" not in fault_of(dow[name])}
    assert missed <= {"AIG"}  # it has ten real returns of over a third of that size


def test_a_shock_to_every_series_is_no_split():
    y = pd.DataFrame(garch_samples(3, 500, seed=0).T, Y.index)
    assert not fault_of(spoiled(y, 250, [-69, -30, -40]), StaticFactor())
    assert SPLIT in fault_of(spoiled(y, 250, [-69, 0.5, 0.5]), StaticFactor())


def test_few_ftse_windows_are_refused(reference):
    refused = []
    for name, prices in reference("ftse64_prices.csv.gz", index_col=0).items():
        y = np.log(prices.dropna()).diff().dropna()
        refused += [name for t in range(0, 5000, 1000) if fault_of(y.iloc[t : t + 1000])]
    assert len(refused) <= 0.04 * 320
    assert set(refused) >= {"BDEV.L", "JD.L"}
    assert not set(refused) & {"NWG.L", "BARC.L", "AHT.L", "PSON.L"}  # real falls of up to 67%


@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.9), (0.1, 0.899)])
def test_fat_tailed_garch_is_never_refused(alpha, beta):
    dates = pd.bdate_range("2020-01-01", periods=1000)
    for y in garch_samples(500, 1000, 0, 0.02, alpha, beta, nu=3.0):
        assert not fault_of(y) and not fault_of(pd.Series(y, dates))


def damaged_samples():
    """On both sides of each threshold."""
    rng = np.random.default_rng(0)
    ys = garch_samples(600, 500, seed=1)
    for y in ys:
        first = rng.choice([rng.integers(480), rng.integers(485, 495)])
        y[first : first + rng.integers(18)] = rng.choice([0, 0.1])
        y[rng.random(500) < rng.choice([0, 0, 0.24])] = 0
        y[rng.integers(500)] = rng.choice([1, -30, -69, 200])
        y /= rng.choice([1, 100])
    ys[:20] = 50 * np.exp(garch_samples(20, 500, seed=2).cumsum(axis=1) / 100)
    ys[20:40] = 1 + garch_samples(20, 500, seed=3) / 100
    return ys


def test_the_quick_screen_hides_nothing(monkeypatch):
    ys = damaged_samples()
    rules = screening.Rules((), 0, False, np.dtype(float))
    passed = screening.kernel(rules, 1, None)(data=Windows.whole((ys[..., None], None))).plain
    screened = [fault_of(pd.Series(y, Y.index)) for y in ys]
    monkeypatch.setattr(suspect, "plainly_continued", lambda series, known: np.zeros(1, bool))
    monkeypatch.setattr("jaxfactor._data.checks.plainly_returns", lambda *_: False)
    full = [fault_of(pd.Series(y, Y.index)) for y in ys]
    assert screened == full and not any(np.array(full)[passed])
    assert passed.sum() > 100
    assert all(sum(kind in text for text in full) > 20 for kind in (HALTED, STALE, SPLIT))


@pytest.mark.parametrize("model", [GARCH(), VAR()])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_test_in_jax_agrees(model, gaps):
    ys = damaged_samples()
    if gaps:
        ys[np.random.default_rng(0).random(ys.shape) < 0.05] = np.nan
    expected = Expected.of(model, 1)
    in_jax = jax.jit(jax.vmap(lambda y: is_suspect(expected, y[:, None])))(jnp.asarray(ys))
    assert in_jax.tolist() == [bool(fault_of(y, model, "skip")) for y in ys]


@pytest.mark.internals
@pytest.mark.parametrize(("n_series", "gaps"), [(1, False), (2, True)])
def test_it_runs_in_the_kernel_that_screens(n_series, gaps):
    ys = damaged_samples().reshape(-1, n_series, 500).mT.copy()
    if gaps:
        ys[np.random.default_rng(0).random(ys.shape) < 0.05] = np.nan
        ys[-5:, :240, 0] = ys[-5:, 260:, 1] = np.nan
    model = CCC() if gaps else GARCH()
    rules = screening.Rules((), 0, gaps, np.dtype(float), Expected.of(model, n_series))
    taken = screening.kernel(rules, n_series, None)(data=Windows.whole((ys, None))).admissible
    assert taken.tolist() == [not fault_of(y, model, "skip") for y in ys]
