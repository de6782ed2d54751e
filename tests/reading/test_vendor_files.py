"""The layouts that vendors export give the table that they hold, in every format."""

import bz2
import gzip
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from warned import warned

import jaxfactor as jf
from jaxfactor._reading import cells, largest, text, workbooks

DAYS = pd.bdate_range("2023-03-13", periods=8, name="date", unit="us")
PRICES = pd.DataFrame(
    {"KO": 60 + np.arange(8) * 0.25 * (-1) ** np.arange(8), "NA": 95.5 + np.arange(8) ** 2 / 8},
    DAYS,
)
FORMATS = ["csv", "xlsx", "parquet"]
SCALES = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def write(folder, frame, kind, **options):
    """A frame's columns alone, unless `index=True`."""
    path, options = folder / f"table.{kind}", {"index": False} | options
    if kind == "dta":
        frame.to_stata(path, write_index=False, version=options.get("version", 118))
    else:
        writer = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[kind]
        writer(path, **options)
    return path


def quietly(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.DataWarning)
        return jf.read_returns(path, **options)


def assert_same(found, expected):
    assert list(found) == list(expected) and list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return jf.read_returns(path, **options)

    return read


def as_long(wide, name="ticker", values="close"):
    long = wide.melt(var_name=name, value_name=values, ignore_index=False)
    return long.dropna().reset_index()


def as_pairs(wide):
    """Each series with its own dates, from the top."""
    parts = [wide[name].dropna().reset_index() for name in wide]
    return pd.concat(parts, axis=1)


def as_levels(wide, ticker_first=False):
    both = pd.concat({"Close": wide, "Open": wide + 1}, axis=1, names=["Price", "Ticker"])
    return both.swaplevel(axis=1)[list(wide)] if ticker_first else both


def epochs(dates, unit):
    return dates.as_unit("s").asi8 * SCALES[unit]


@st.composite
def panels(draw):
    """Prices with holidays. The first date is the 13th, so that no spelling is ambiguous."""
    names = st.sampled_from(["KO", "BRK.B", "NA", "7203.T", "Société A", "^GSPC", "x-y"])
    names = draw(st.lists(names, min_size=2, max_size=4, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    steps = rng.integers(1, 4, draw(st.integers(4, 40)))
    start = pd.Timestamp(draw(st.sampled_from(["1987-10-13", "2024-02-13"])))
    dates = pd.DatetimeIndex(start + pd.to_timedelta(steps.cumsum() - steps[0], "D"), name="date")
    values = (rng.uniform(1, 90, (len(dates), len(names))) + 1e-4).round(draw(st.integers(4, 12)))
    values[3:, 1:][rng.random((len(dates) - 3, len(names) - 1)) < 0.2] = np.nan
    return pd.DataFrame(values, dates, names)


def laid_out(wide, layout, kind):
    """The frame to write, the options for writing it, and those for reading it."""
    if layout.startswith("long"):
        long = as_long(wide)
        long = long.sort_values("date", kind="stable") if layout == "long by date" else long
        if layout == "long with fields":
            return long.assign(open=long["close"] + 1), {}, {"values": "close"}
        return long, {}, {}
    if layout.endswith("above"):
        return as_levels(wide, layout == "ticker above"), {"index": True}, {"values": "Close"}
    if layout == "pairs":
        pairs = as_pairs(wide)
        if kind in ("parquet", "dta"):  # they take no name twice
            pairs.columns = [f"date{j}" if j % 2 == 0 else own for j, own in enumerate(pairs)]
        return pairs, {}, {}
    if layout in SCALES:
        return wide.set_axis(epochs(wide.index, layout)).reset_index(names="t")[::-1], {}, {}
    return wide.reset_index(), {}, {}


LAYOUTS = ["wide", "long", "long by date", "long with fields", "field above", "ticker above"]
LAYOUTS += ["pairs", *SCALES]
DIALECTS = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "date_format": "%d.%m.%Y"}]
DIALECTS += [{"date_format": "%Y%m%d"}, {"quoting": 1, "encoding": "utf-16"}]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", [*FORMATS, "dta", "gz", "zip"])
@settings(max_examples=5)
@given(wide=panels(), dialect=st.sampled_from(DIALECTS))
def test_round_trip(tmp_path_factory, kind, layout, wide, dialect):
    if kind == "dta":  # it has one row of names, and few signs in them
        wide.columns, layout = list("abcd")[: wide.shape[1]], layout.replace("above", "")
    frame, writing, reading = laid_out(wide, layout, kind)
    if kind == "dta" and layout in SCALES:
        frame = frame.astype({"t": float})
    if kind in ("csv", "gz", "zip"):
        packing = {"csv": None, "gz": "gzip", "zip": "zip"}[kind]
        kind, writing = "csv", writing | dialect | {"compression": packing}
    path = write(tmp_path_factory.mktemp("trip"), frame, kind, **writing)
    assert_same(quietly(path, **reading), wide)


@pytest.mark.parametrize("layout", ["wide", "long", "pairs", "ms"])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_chunks_of_any_size_give_the_same(tmp_path, monkeypatch, kind, layout):
    wide = pd.DataFrame(np.random.default_rng(0).uniform(size=(90, 3)).round(9), columns=[*"abc"])
    wide.index = pd.date_range("2021-05-03 09:30", periods=90, freq="97min", name="date")
    wide.iloc[40:75, 1] = np.nan
    path = write(tmp_path, laid_out(wide, layout, kind)[0], kind)
    monkeypatch.setattr(cells, "STEP", 7)
    monkeypatch.setattr(text, "_LEAST_BLOCK", 1)
    monkeypatch.setattr(workbooks, "_CELLS_AT_ONCE", 1)
    assert_same(quietly(path), wide)


def test_a_sheet_keeps_its_lines_and_positions(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Data & more")
    for i in range(3, 2000):
        sheet.cell(i, 2, "r" if i == 3 else "oops" if i == 1900 else i / 8)
        sheet.cell(i, 3, "s" if i == 3 else 0.5)
    book.save(path := tmp_path / "book.xlsx")
    monkeypatch.setattr(workbooks, "_CELLS_AT_ONCE", 1000)
    assert list(jf.read_returns(path, columns=2, sheet=1)) == ["s"]
    with pytest.raises(ValueError, match="line 1900, column 'r': 'oops'"):
        jf.read_returns(path)


@pytest.mark.parametrize("kind", [*FORMATS, "dta"])
def test_a_long_table_needs_options_only_where_it_is_ambiguous(tmp_path, kind):
    long = as_long(PRICES)
    assert_same(jf.read_returns(write(tmp_path, long, kind)), PRICES)
    full = long.assign(permno=np.repeat([11308, 59176], 8), volume=1000)
    path = write(tmp_path, full, kind)
    with pytest.raises(ValueError, match=r"series= with one of \['ticker', 'permno'\]"):
        jf.read_returns(path)
    with pytest.raises(ValueError, match=r"values= with one of \['close', 'volume'\]"):
        jf.read_returns(path, series="ticker")
    found = jf.read_returns(path, series="permno", values="close", columns=[59176, 0])
    assert_same(found, PRICES[["NA", "KO"]].set_axis(["59176", "11308"], axis=1))
    with pytest.raises(ValueError, match=r"columns= names 'PEP', but the series are \['KO', 'NA'"):
        jf.read_returns(path, series="ticker", values="close", columns="PEP")


@pytest.mark.parametrize("kind", FORMATS)
def test_crsp(tmp_path, kind):
    returns = ["C", "0.01", "-66", "-0.5", "0.02", ".B", "-99.0", "0.03"]
    days = [19990104, 19990105, 19990106, 19990107] * 2
    long = pd.DataFrame({"PERMNO": [200011] * 4 + [93436] * 4, "date": days, "RET": returns})
    path = write(tmp_path, long, kind)
    with warned(jf.DataWarning) as caught:
        found = jf.read_returns(path)
    assert ["-66 and -99" in str(caught[0].message), len(caught)] == [True, 2]
    assert "letter codes ['.B', 'C'] in ['RET']" in str(caught[1].message)
    np.testing.assert_array_equal(
        found.T, [[np.nan, 0.01, np.nan, -0.5], [0.02, np.nan, np.nan, 0.03]]
    )
    assert jf.read_returns(path, na_values=["C", ".B", -66, -99]).equals(found)
    with pytest.warns(jf.DataWarning, match="a minus is dropped"):
        quotes = write(tmp_path, as_long(PRICES * [1, -1], values="PRC"), kind)
        assert_same(jf.read_returns(quotes, prices=True), 100 * np.log1p(changes(PRICES)))


def changes(prices):
    return (prices.diff() / prices.shift())[1:]


def test_a_loss_of_66_percent_is_no_code(read):
    text = as_long(pd.DataFrame({"a": [-66, 2.5, -3], "b": 1.5}, DAYS[:3])).to_csv(index=False)
    assert read(text).min().min() == -66


def test_rows_of_a_long_table_that_repeat_or_lack_a_name(read):
    text = as_long(PRICES).to_csv(index=False)
    with pytest.warns(jf.DataWarning, match="lines 2 and 18 both have 'KO' on 2023-03-13"):
        assert_same(read(text + "2023-03-13,KO,60\n"), PRICES)
    with pytest.raises(ValueError, match=r"lines 2 and 18 .* with different values"):
        read(text + "2023-03-13,KO,61\n")
    with pytest.raises(ValueError, match="line 18 names no series"):
        read(text + "2023-03-13,,61\n")
    with pytest.raises(ValueError, match="line 18, series 'NA': the price 0 is not positive"):
        read(text + "2023-03-23,NA,0\n", prices=True)


def test_what_only_looks_long(read):
    hours = as_long(PRICES.set_axis([9, 10], axis=1), "hour").to_csv(index=False)
    with pytest.warns(jf.DataWarning, match="a series for each value of 'hour'"):
        assert list(read(hours)) == ["9", "10"]
    slip = PRICES.assign(note=[*"ababcdab"]).set_axis(DAYS[[0, 1, 2, 2, 4, 5, 6, 7]])
    with pytest.raises(ValueError, match="lines 4 and 5 both have the date"):
        read(slip.to_csv())
    one = as_long(PRICES[["KO"]]).to_csv(index=False)
    assert_same(read(one, values="close"), PRICES[["KO"]])
    with pytest.warns(jf.DataWarning, match="columns of text"):
        assert list(read(one)) == ["close"]


def test_long_tables_of_years_zones_and_row_labels(read):
    years = read("firm,year,r\na,2001,0.5\nb,2001,0.25\na,2003,1.5\nb,2003,2.5\n")
    assert years.loc["2003-01-01"].tolist() == [1.5, 2.5]
    zones = [f"{day:%F} 00:00:00{zone}" for zone in ("-05:00", "+09:00") for day in DAYS]
    assert_same(read(as_long(PRICES).assign(date=zones).to_csv(index=False)), PRICES)
    assert_same(read(as_long(PRICES).set_axis([*range(8)] * 2).to_csv()), PRICES)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("ticker_first", [False, True])
def test_two_levels(tmp_path, kind, ticker_first):
    both = as_levels(PRICES, ticker_first)
    path = write(tmp_path, both, kind, index=True)
    found = jf.read_returns(path)
    assert_same(found, both.set_axis(list(map(" ".join, both)), axis=1))
    assert found.index.name == "date"
    assert_same(jf.read_returns(path, values="Open", columns="NA"), PRICES[["NA"]] + 1)
    assert list(jf.read_returns(path, values="KO")) == ["Close", "Open"]
    with pytest.raises(ValueError, match="values= names 'Last', but the header has"):
        jf.read_returns(path, values="Last")
    with pytest.raises(ValueError, match="part of several names; pass it as values="):
        jf.read_returns(path, columns="Close")
    path = write(tmp_path, as_levels(PRICES[["KO"]], ticker_first), kind, index=True)
    assert list(jf.read_returns(path)) == ["Close", "Open"]
    assert_same(jf.read_returns(path, values="Close"), PRICES[["KO"]])


RAGGED = PRICES.mask(np.array([[0, 0, 0, 1, 1, 1, 1, 1], [1, 0, 1, 0, 0, 0, 0, 0]], bool).T)


@pytest.mark.parametrize(
    "header",
    [
        "Date,KO,Date,NA",
        "KO_date,KO,NA_date,NA",
        "KO,,NA,\nDate,PX_LAST,Date,PX_LAST",
        "KO,,NA,",
        "Name,KO,Name,NA\nCURRENCY,U$,CURRENCY,C$",
    ],
)
def test_each_series_keeps_its_own_dates(read, header):
    text = header + "\n" + as_pairs(RAGGED).to_csv(index=False, header=False)
    assert_same(read(text), RAGGED)
    assert_same(read(text, columns="NA"), RAGGED[["NA"]].dropna())
    with pytest.raises(ValueError, match="has no date for 'KO'"):
        read(text + ",61.5,2023-04-03,99.5\n")


def test_a_second_column_of_dates_that_may_mean_something_else(read):
    bond = PRICES.reset_index()
    bond.insert(2, "settlement", DAYS + pd.Timedelta(days=2))
    with pytest.warns(jf.DataWarning, match="'NA' takes its dates from 'date', and not from"):
        assert_same(read(bond.to_csv(index=False), columns=["KO", "NA"]), PRICES)
    assert_same(read(bond.to_csv(index=False), columns=["KO", "NA"], dates="date"), PRICES)


@pytest.mark.parametrize("unit", SCALES)
def test_bars_with_no_header(read, unit):
    opens = epochs(DAYS, unit)
    bars = pd.DataFrame({0: opens, 1: PRICES["KO"], 2: opens + 86400 * SCALES[unit] - 1, 3: 0.5})
    text = bars.to_csv(index=False, header=False)
    with warned(jf.DataWarning, match="Unix times|'y2' holds times too") as caught:
        assert_same(read(text), bars[[1, 3]].set_axis(["y1", "y3"], axis=1))
    assert len(caught) == 2
    with pytest.warns(jf.DataWarning, match="Unix times"):
        assert read(text, dates=0, columns="y1")["y1"].tolist() == PRICES["KO"].tolist()
    assert read(text, dates=False).columns.tolist() == ["y0", "y1", "y2", "y3"]


def test_unix_times_that_change_their_unit(read):
    stamps = np.append(epochs(DAYS[:5], "ms"), epochs(DAYS[5:], "us"))
    with pytest.warns(jf.DataWarning, match="Unix times, from 2023-03-13"):
        assert_same(read(PRICES.set_axis(stamps).to_csv(index_label="t")), PRICES)


def test_a_series_named_like_the_dates_is_a_series(read):
    found = read("Year,a,10 Year,b\n2001,0.5,5.25,1.5\n2002,0.25,4.5,2.5\n")
    assert found.loc["2002-01-01"].to_dict() == {"a": 0.25, "10 Year": 4.5, "b": 2.5}


def test_a_clock_is_never_a_series_in_silence(read):
    serials = pd.DataFrame({"n": (DAYS - pd.Timestamp("1899-12-30")).days, "r": 0.5})[::-1]
    with pytest.warns(jf.DataWarning, match="'n' rises or falls like a clock"):
        read(serials.to_csv(index=False), columns="r")
    with pytest.warns(jf.DataWarning, match="'ts' holds times too"):
        assert_same(read(PRICES.assign(ts=epochs(DAYS, "ms")).to_csv()), PRICES)
    with pytest.warns(jf.DataWarning, match="'trade' is read as dates"):
        packed = PRICES.assign(trade=DAYS.strftime("%Y%m%d"))
        assert_same(read(packed.to_csv(index=False)), PRICES)
    with pytest.warns(jf.DataWarning, match="dates with their times"):
        assert_same(read(PRICES.to_csv(date_format="%Y%m%d%H%M")), PRICES)
    volumes = PRICES.assign(v=np.random.default_rng(0).integers(10**9, 2 * 10**9, 8))
    assert list(read(volumes.to_csv(index=False))) == ["KO", "NA", "v"]
    rising = volumes.assign(v=np.sort(volumes["v"]))
    assert read(rising.to_csv(index=False), columns="v")["v"].tolist() == rising["v"].tolist()


@pytest.mark.parametrize("kind", FORMATS)
def test_suffixes_and_a_stray_intraday_row(tmp_path, kind):
    volumes = ["unch", "7K", "2.15M", "-", "1,040.5K", "($1.1B)", "0.25T", "12", "3 bn"]
    frame = pd.DataFrame({"date": ["15:45", *DAYS.strftime("%F")], "p": 0.5, "v": volumes})
    with pytest.warns(jf.DataWarning, match="has the time '15:45' and no date, and is left out"):
        found = jf.read_returns(write(tmp_path, frame, kind))
    expected = [7e3, 2.15e6, np.nan, 1040.5e3, -1.1e9, 0.25e12, 12, 3e9]
    assert_same(found, pd.DataFrame({"p": 0.5, "v": expected}, DAYS))


def test_intraday_rows_and_tenors(read):
    with pytest.warns(jf.DataWarning, match="line 10 is an intraday row"):
        assert_same(read(PRICES.to_csv() + "2023-03-22 15:59:00,1.5,2.5\n"), PRICES)
    with pytest.raises(ValueError, match="line 10: '10:00' is not a date"):
        read(PRICES.to_csv() + "10:00,1.5,2.5\n11:00,1.5,2.5\n12:00,1.5,2.5\n")
    assert list(read(PRICES.to_csv(header=["3M", "6M"]))) == ["3M", "6M"]
    with pytest.warns(jf.DataWarning, match=r"text are left out: \['tenor'\]"):
        assert_same(read(PRICES.assign(tenor="3M").to_csv()), PRICES)


def test_repeated_names(read):
    with pytest.warns(jf.DataWarning, match=r"come twice are read once: \['KO'\]"):
        assert_same(read(PRICES[["KO", "NA", "KO"]].to_csv()), PRICES)
    text = PRICES.to_csv(header=["p", "p"])
    with pytest.raises(ValueError, match=r"columns=, where these have the positions \[1, 2\]"):
        read(text, columns="p")
    assert_same(read(text, columns=[1, "p.1"]), PRICES.set_axis(["p", "p.1"], axis=1))


def test_gaps(read):
    prices = PRICES.copy()
    prices.iloc[[0, 3, 4], 0] = prices.iloc[6] = np.nan
    text, traded = prices.to_csv(), prices.dropna(how="all")
    assert_same(read(text, prices="simple", percent=False, gaps="missing"), changes(traded))
    spanned = read(text, prices=True)
    assert_same(read(text, prices=True, gaps="span"), spanned)
    assert spanned["KO"].isna().tolist() == [True, False, True, True, False, False]
    whole = 100 * np.log(PRICES.iloc[-1] / [PRICES["KO"].iloc[1], PRICES["NA"].iloc[0]])
    np.testing.assert_allclose(spanned.sum(), whole)
    with pytest.raises(ValueError, match="goes with prices="):
        read(text, gaps="span")
    with pytest.raises(ValueError, match=r"'v': the price 0 is not positive; .* with columns="):
        read(PRICES.assign(v=0).to_csv(), prices=True)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_with_labelled_numbers(tmp_path, version):
    long = as_long(PRICES).astype({"ticker": "category"})
    assert_same(jf.read_returns(path := write(tmp_path, long, "dta", version=version)), PRICES)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged, or not a Stata file"):
        jf.read_returns(path)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files(tmp_path, kind, pack):
    packed = pack(write(tmp_path, PRICES, kind, index=True).read_bytes())
    (path := tmp_path / "packed").write_bytes(packed)
    assert_same(jf.read_returns(path), PRICES)
    path.write_bytes(packed[:-12])
    with pytest.raises(ValueError, match="damaged, cut short"):
        jf.read_returns(path)


def test_zip_archives(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("__MACOSX/._a.csv", "README.txt", "daily/"):
            archive.writestr(name, "")
        archive.writestr("daily/a.csv", PRICES.to_csv())
    assert_same(jf.read_returns(path), PRICES)
    with zipfile.ZipFile(path, "a") as archive:
        archive.write(write(tmp_path, -PRICES, "xlsx", index=True), "b.xlsx")
    with pytest.raises(ValueError, match=r"sheet= picks one of \['daily/a.csv', 'b.xlsx'\]"):
        jf.read_returns(path)
    assert_same(jf.read_returns(path, sheet="b.xlsx"), -PRICES)


@pytest.mark.parametrize("packing", ["gzip", "bz2", "zip"])
def test_the_limit_on_unpacked_size(tmp_path, monkeypatch, packing):
    frame = pd.DataFrame({"r": [0.5] * 5000})
    path = write(tmp_path, frame, "csv", compression=packing, lineterminator="\n")
    monkeypatch.setattr(largest, "MOST_BYTES", 20_002)
    assert_same(jf.read_returns(path), frame)
    monkeypatch.setattr(largest, "MOST_BYTES", 20_001)
    with pytest.raises(ValueError, match=r"unpacks to.* over the limit"):
        jf.read_returns(path)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_the_limit_on_a_cell(tmp_path, kind):
    def with_note(length):
        return write(tmp_path, PRICES.assign(note=["x" * length, *"abcdefg"]), kind, index=True)

    assert_same(quietly(with_note(largest.MOST_CHARACTERS)), PRICES)
    for length in (largest.MOST_CHARACTERS + 1, 10**6):
        with pytest.raises(ValueError, match="131,072 characters, which is the limit for a cell"):
            jf.read_returns(with_note(length))


def test_the_limit_on_dates_times_series(read, monkeypatch):
    text = as_long(PRICES).to_csv(index=False)
    monkeypatch.setattr(largest, "MOST_PIVOTED_CELLS", 16)
    assert_same(read(text), PRICES)
    monkeypatch.setattr(largest, "MOST_PIVOTED_CELLS", 15)
    with pytest.raises(ValueError, match="8 dates and 2 series is over the limit"):
        read(text)
    assert_same(read(text, columns="KO"), PRICES[["KO"]])
