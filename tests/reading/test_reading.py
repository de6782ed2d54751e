"""One dated sample, saved in the ways that people do, reads the same or names the cause."""

import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfactor as jf
from jaxfactor._reading import largest

DATES = pd.bdate_range("1999-12-01", periods=60, name="date", unit="us")
NAMES = ["Société", "B 2", "c"]
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)).round(4), DATES, NAMES)


def csv(frame=FRAME, **options):
    return frame.to_csv(lineterminator="\n", **options)


LINES = csv().splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "returns.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return jf.read_returns(path, **options)

    return read


def assert_same(found, expected=FRAME):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, check_exact=True)


SAME = {
    **{name: csv().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": csv().replace("\n", "\r\n"),
    "old mac": csv().replace("\n", "\r"),
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "spaces": csv(sep=" ").replace(" -", "   -"),
    "semicolons": csv(sep=";", decimal=","),
    "hint": "sep=;\n" + csv(sep=";"),
    "quoted commas": csv(decimal=","),
    "quotes after spaces": csv(quoting=1, date_format="%B %d, %Y").replace('","', '", "'),
    "a line end in a name": csv().replace("B 2", '"B\n2"'),
    "zeros at the end": csv() + "\0" * 100,
    "decomposed accents": csv().replace("é", "e\u0301"),
    "all quoted": csv(quoting=1),
    "padded": csv().replace(",", " , "),
    "trailing separators": csv().replace("\n", ",,\n"),
    "titles": "Returns, daily\nExported,2024-01-05,,\n2024\n\n" + csv(),
    "units": "".join([LINES[0], ",%,%,%\n", *LINES[1:]]),
    "footers": csv() + "\nTotal,1.5,2.5,3.5\nSource: a vendor, 2024\n",
    "blank rows": "".join([*LINES[:9], "\n,,,\n", *LINES[9:]]),
    "repeated header": "".join([*LINES[:9], LINES[0], *LINES[9:]]),
    "newest first": csv(FRAME[::-1]),
    "row numbers": csv(FRAME.reset_index()),
    "dates last": csv(FRAME.assign(date=DATES), index=False),
    "no name over the dates": csv().removeprefix("date,"),
    "minus signs": csv(date_format="%Y%m%d").replace("-", "\u2212"),
    "accounting": csv(FRAME.map(lambda v: f"({-v})" if v < 0 else f"+{v}")),
    "exponents": csv(float_format="%.6E", sep=";", decimal=","),
    **{
        spelling: csv(date_format=spelling)
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%Y",
            "%d%b%Y",
            "%B %d, %Y",
            "%a %d %B %Y",
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %H:%M:%S-05:00",
            "%m/%d/%Y %I:%M %p",
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_sample(read, name):
    assert_same(read(SAME[name]))


NOTICED = {
    "encoding=": (csv().encode("cp1252"), {"encoding": "cp1252"}),
    "percent=": (csv(FRAME.map("{}%".format)), {"percent": True}),
    "date_format=": (csv(date_format="%d/%m/%y"), {"date_format": "%d/%m/%y"}),
    "columns=": (csv(FRAME.assign(day2="x")), {"columns": NAMES}),
    "panel=": (csv() + "\nSecond\n" + csv(-FRAME), {"panel": 0}),
    "rows are sorted": (csv(FRAME.sample(frac=1, random_state=0)), None),
    "line 62 is not data": (csv() + "Benchmark,1.5,2.5,3.5\n", None),
    "spreadsheet's day numbers": (
        csv(FRAME.set_axis((DATES - pd.Timestamp("1899-12-30")).days)),
        None,
    ),
}


@pytest.mark.parametrize("words", NOTICED)
def test_a_guess_is_noticed(read, words):
    content, options = NOTICED[words]
    with pytest.warns(jf.DataWarning, match=words):
        assert_same(read(content))
    if options:
        assert_same(read(content, **options))


def spoilt(line):
    return "".join([*LINES[:9], line + "\n", *LINES[10:]])


REFUSED = {
    "ambiguous: '01/12/1999'.*dayfirst=": csv(FRAME[:8], date_format="%d/%m/%Y"),
    "'1,234' are ambiguous.*decimal=": "a;b\n1,234;2,345\n3,456;4,567\n",
    "line 10, column 'B 2': 'abc' is not a number": spoilt("1999-12-13,0.1,abc,0.2"),
    "line 10.*decimal mark": spoilt('1999-12-13,0.1,"0,5",0.2'),
    "line 10: '1999-12-32' is no date": spoilt("1999-12-32,0.1,0.1,0.2"),
    "line 10: 'soon' is not a date": spoilt("soon,0.1,0.1,0.2"),
    "line 10 has 3 cells": spoilt("1999-12-13,0.1,0.2"),
    "line 10.*not closed": spoilt('1999-12-13,"0.1,0.2,0.3'),
    "line 59.*not closed": "".join([*LINES[:58], '"', *LINES[58:]]),
    "line 2 has 7 cells": csv().replace(".", ","),
    "lines 9 and 10 both": spoilt("1999-12-10,0.1,0.1,0.2"),
    "lacks the % sign": spoilt("1999-12-13,0.1%,0.1,0.2"),
    "two columns are named 'c'": csv().replace("B 2", "c"),
    "names or data; pass header=": csv(FRAME.set_axis([0, 1, 2], axis=1), index=False),
    "line 3: 'oops' is not a number": "ret\n0.1\noops\n0.3\n0.2\n",
    "line 11, column 'c'": spoilt("1999-12-13,0.1,0.2,x").replace("B 2", '"B\n2"'),
    "line 10: .* no real time": spoilt("1999-12-13 25:00,0.1,0.1,0.2"),
    "pass its encoding=": csv(FRAME[:9]).replace("Société,B 2", "終値,始値").encode("shift_jis"),
    "is empty": "\n",
    "no table of numbers": LINES[0],
    "not text": bytes(range(256)),
    "damaged": b"PK\x03\x04" + bytes(50),
    "HTML": "<html><table>",
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_cause_is_named(read, words):
    with pytest.raises(ValueError, match=f"returns.csv: .*{words}"):
        read(REFUSED[words])


def test_options_settle_what_is_ambiguous(read):
    assert_same(read(csv(FRAME[:8], date_format="%d/%m/%Y"), dayfirst=True), FRAME[:8])
    assert read("a;b\n1,234;2,345\n3,456;4,567\n", decimal=".")["a"].tolist() == [1234, 3456]
    assert read("ret\n0,5\n-1,25\n2\n")["ret"].tolist() == [0.5, -1.25, 2]
    assert read("a\n1.5%\n2%\n", percent=False)["a"].tolist() == [0.015, 0.02]
    assert list(read("0.5,0.25\n0.1,0.2\n")) == ["y1", "y2"]
    assert list(read("7,9\n0.5,0.25\n0.1,0.2\n", header=True)) == ["7", "9"]
    assert list(read("date,101,102\n20200102,0.1,0.2\n20200103,0.3,0.4\n")) == ["101", "102"]
    assert read("Year,Month,r\n2000,12,0.5\n2001,1,0.25\n").index[1] == pd.Timestamp("2001-01")
    assert read("q,r\n2000Q4,0.5\n2001Q1,0.25\n").index[0] == pd.Timestamp("2000-10")


def test_missing_values(read):
    for word in ("", "NA", "#N/A", ".", "null"):
        assert read(spoilt(f"1999-12-13,0.1,{word},0.2")).isna().sum().tolist() == [0, 1, 0]
    coded = spoilt("1999-12-13,-999,-99.990,0.2")
    with pytest.warns(jf.DataWarning, match="-99.99 and -999 is read as missing"):
        assert read(coded).isna().sum().tolist() == [1, 1, 0]
    assert read(coded, na_values=[]).min().min() == -999
    assert read(coded, na_values=-99.99).isna().sum().tolist() == [0, 1, 0]


def test_prices(read):
    prices = 1000 * np.exp(FRAME.cumsum() / 100)
    found = read(csv(prices[::-1].map("${:,.10f}".format)), prices=True)
    pd.testing.assert_frame_equal(found, FRAME[1:], check_freq=False)
    prices.iloc[5] = np.nan
    simple = read(csv(prices), prices="simple", percent=False)
    pd.testing.assert_frame_equal(simple, prices.dropna().pct_change()[1:])
    with pytest.raises(ValueError, match=r"line 2, column 'B 2': the price -0\.1321 is not"):
        read(csv(), prices=True)


def test_excel_and_parquet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["text"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Daily", startrow=3, startcol=1)
        book.sheets["Daily"]["A1"] = "Returns"
        (-FRAME).to_excel(book, sheet_name="Negated")
    with pytest.warns(jf.DataWarning, match="'Daily' is read; sheet="):
        assert_same(jf.read_returns(path))
    assert_same(jf.read_returns(path, sheet=2), -FRAME)
    for frame in (
        FRAME,
        FRAME[::-1].reset_index(),
        FRAME.set_axis(DATES.strftime("%Y%m%d").astype(int)),
    ):
        frame.to_parquet(path := tmp_path / "table.parquet")
        assert_same(jf.read_returns(path))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"table\.parquet: .*Parquet"):
        jf.read_returns(path)


def test_limits(read, tmp_path, monkeypatch):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(largest.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="bytes, over the limit"):
        jf.read_returns(path)
    with pytest.raises(ValueError, match="columns, over the limit"):
        read("1," * 300_000)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path := tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="cells, over the limit"):
        jf.read_returns(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(10**6))
    monkeypatch.setattr(largest, "MOST_BYTES", 10**5)
    with pytest.raises(ValueError, match="unpacks to"):
        jf.read_returns(path)


def test_the_french_files(reference):
    folder = Path(os.environ["JAXFACTOR_REFERENCE_DATA"])
    with pytest.warns(jf.DataWarning, match="first of 8 tables.*1: Average Equal Weighted"):
        wide = jf.read_returns(folder / "49_Industry_Portfolios_201512.CSV")
    plain = reference("49_Industry_Portfolios_201512.CSV", skiprows=11, nrows=1074, index_col=0)
    np.testing.assert_array_equal(wide, plain.replace(-99.99, np.nan))
    assert wide["Soda"].first_valid_index() == pd.Timestamp("1963-07")
    five = jf.read_returns(folder / "5_Industry_Portfolios_201712.CSV", panel=0)
    rates = jf.read_returns(path := folder / "F-F_Research_Data_Factors_201606.CSV", panel=0)["RF"]
    excess = five.sub(rates, axis=0).loc["1952":"2008"]
    np.testing.assert_allclose(
        excess, reference("ind5_excess_1952_2008.csv", index_col=0), atol=1e-9
    )
    assert jf.read_returns(path, panel="annual").index[0] == pd.Timestamp("1927")


@given(st.lists(st.tuples(st.integers(0, 400), st.text('0123456789,;.-/"%e: \nQa', max_size=4))))
def test_any_damage_gives_a_table_or_a_message(tmp_path_factory, edits):
    import warnings

    content = csv(FRAME[:12])
    for place, text in edits:
        content = content[:place] + text + content[place + 2 :]
    (path := tmp_path_factory.mktemp("any") / "any.csv").write_text(content, encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.DataWarning)
        try:
            assert (jf.read_returns(path).dtypes == "float64").all()
        except ValueError as error:
            assert str(error).startswith(str(path))


def test_arrow_tables_keep_their_names_and_dates():
    model = jf.models.Regression(x=False)
    theirs = jf.fit(model, FRAME).std_resid
    days = pa.table({"date": DATES.date, **{name: FRAME[name].to_numpy() for name in NAMES}})
    for table in (days, pa.Table.from_pandas(FRAME), days.to_batches()[0]):
        ours = jf.fit(model, table).std_resid
        assert list(ours) == NAMES and list(ours.index) == list(DATES)
        np.testing.assert_array_equal(ours, theirs)


def test_no_move_of_the_ftse_stocks_is_lost(reference):
    prices = reference("ftse64_prices.csv.gz", index_col=0)
    path = Path(os.environ["JAXFACTOR_REFERENCE_DATA"]) / "ftse64_prices.csv.gz"
    spanned = jf.read_returns(path, prices=True)
    whole = 100 * np.log(prices.ffill().iloc[-1] / prices.bfill().iloc[0])
    np.testing.assert_allclose(spanned.sum(), whole, atol=1e-9)
    lost = jf.read_returns(path, prices=True, gaps="missing").isna() & spanned.notna()
    assert lost.sum().sum() == 29


def test_polars_frames_stand_for_pandas_ones():
    frame, model = pl.from_pandas(FRAME.reset_index()), jf.models.Regression()
    ours = jf.fit(model, frame.drop("c"), x=frame.select("date", "c"))
    theirs = jf.fit(model, FRAME.drop(columns="c"), x=FRAME[["c"]])
    assert ours.params.equals(theirs.params) and ours.std_resid.equals(theirs.std_resid)
    value = jf.loglik(model, ours.theta, frame.drop("c"), x=frame["c"])
    assert float(value) == pytest.approx(theirs.loglik)
    fits = jf.fit_batch(jf.models.Regression(x=False), frame.lazy())
    np.testing.assert_allclose(fits.params.iloc[:, 0][NAMES], FRAME.mean())
