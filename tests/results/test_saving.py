"""Saved and pickled fits, and their tables as HTML and LaTeX."""

import errno
import io
import json
import pickle
import zipfile
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from catalogue import CASES
from declared import GARCH, garch, garch_samples

import jaxfactor as jf
from jaxfactor import distributions
from jaxfactor._results import builtin_codec, index_codec
from jaxfactor._results.files import Damaged, read_arrays, write_arrays

STORED = Path(__file__).parents[1] / "stored"
DATES = pd.bdate_range("2020-01-01", periods=300, tz="Europe/Madrid", name="day")
YS = pd.DataFrame(garch_samples(2, 300, 3, alpha=0.2, beta=0.7).T, DATES, ["a", "b"])


@pytest.fixture(scope="module")
def fit():
    return jf.fit(jf.models.GARCH(), YS["a"], "t")


@pytest.fixture(scope="module")
def declared():
    return jf.fit(GARCH, YS["a"].to_numpy())


def assert_same(one, other):
    assert type(one) is type(other) and one.model == other.model and one.dist == other.dist
    assert one.summary() == other.summary()
    for field in ("params", "volatility", "y"):
        a, b = getattr(one, field), getattr(other, field)
        assert a.equals(b) if hasattr(a, "equals") else np.array_equal(a, b, equal_nan=True)


def test_a_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for copy in (jf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_same(fit, copy)
        assert copy.forecast(2).dates.equals(fit.forecast(2).dates)


def test_a_batch_with_gaps_failures_and_regressors_comes_back_whole(tmp_path):
    ys = YS.assign(flat=0.0)
    ys.iloc[:20, 0] = ys.iloc[100, 1] = np.nan
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), DATES, ["u", 7])
    with pytest.warns(jf.DataWarning):
        fits = jf.fit_batch(
            jf.models.VAR(x=[7, "u"]), ys, x=x, missing="drop", fixed={"intercept": 0}
        )
    fits.save(tmp_path / "fits")
    copy = jf.load(tmp_path / "fits")
    assert_same(fits, copy)
    assert_same(fits["b"], copy["b"])
    assert list(copy.status) == list(fits.status)


def test_every_built_in_is_rebuilt_from_its_arguments():
    others = [
        jf.models.SVAR(zeros=np.triu(np.ones((2, 2), bool), 1)),
        jf.models.FactorGARCH([0.3, 0.7]),
        jf.models.DCC(jf.models.GJR(presample=2.0)),
        jf.models.VAR(2, False, "diagonal"),
        distributions.Independent(distributions.GED(), root="symmetric"),
        distributions.Laguerre(2),
        *(
            getattr(distributions, name)()
            for name in distributions.__all__
            if name not in ("Spherical", "AbstractDistribution")
        ),
    ]
    for own in [case.model for case in CASES.values()] + others:
        assert builtin_codec.build(json.loads(json.dumps(builtin_codec.describe(own)))) == own


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize(None).as_unit("s")[[0, 3, 4]],
        pd.date_range("2020", periods=3, freq="ME", tz="+05:30"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.RangeIndex(3, 30, 3, name=2),
        pd.Index([195301, 195302]),
        pd.Index(["x", "y"]),
        pd.Index(DATES.date[:2]),
        pd.MultiIndex.from_product([["x"], pd.to_datetime(["2020-01-02"])], names=["p", "q"]),
    ],
)
def test_labels_come_back(index):
    arrays = {}
    stored = json.loads(json.dumps(index_codec.encode_index(index, "k", arrays)))
    pd.testing.assert_index_equal(index_codec.decode_index(stored, "k", arrays), index, exact=False)


def test_a_declared_model_is_passed_again_and_checked(declared, fit, tmp_path):
    declared.save(path := tmp_path / "own")
    assert_same(declared, jf.load(path, GARCH))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(declared)).volatility, declared.volatility
    )
    for model, words in [
        (None, "user-declared.*pass it as model="),
        (jf.models.GJR(), "its parameters are"),
        (garch(init=lambda p: 1.0), "not the one fitted: the log-likelihood at"),
        (garch(constraints=None), "another number of constraints"),
    ]:
        with pytest.raises(ValueError, match=words):
            jf.load(path, model)
    fit.save(path)
    with pytest.raises(ValueError, match=r"it is a fit of GARCH\(1,1\).*is another"):
        jf.load(path, jf.models.GARCH(presample="backcast"))


def rewritten(path, change, members=()):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()} | dict(members)
    parts["header.json"] = json.dumps(json.loads(parts["header.json"]) | change)
    with zipfile.ZipFile(path.with_suffix(".changed"), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path.with_suffix(".changed")


def test_damaged_and_newer_files_are_named(fit, tmp_path):
    fit.save(path := tmp_path / "fit")
    with pytest.raises(ValueError, match="version 3 of the format, from a newer jaxfactor"):
        jf.load(rewritten(path, {"version": 3}))
    with pytest.raises(ValueError, match="'eval', which this jaxfactor does not have"):
        jf.load(rewritten(path, {"model": {"name": "eval", "arguments": {}}}))
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        jf.load(rewritten(path, {}, {"y.npy": (tmp_path / "objects.npy").read_bytes()}))
    whole = path.read_bytes()
    middle = whole.index(fit.y.to_numpy().tobytes()[:64])
    for content in (b"", whole[:100], whole[:-30], whole[:middle] + b"x" + whole[middle + 1 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="fit is damaged or cut short"):
            jf.load(path)


@pytest.mark.parametrize(
    ("change", "arrays", "words"),
    [
        ({"n_series": 10**9}, {}, "'y' has the wrong shape"),
        (
            {"model": {"name": "GARCH", "arguments": {"arch": 10**9}}},
            {},
            "larger than its estimates",
        ),
        ({"method": "guess"}, {}, "names the method 'guess'"),
        ({"statuses": []}, {}, "statuses differ"),
        ({"regressors": [[1]]}, {}, "a label is a list"),
        ({}, {"information": np.eye(5)}, "'information' has the wrong shape"),
        ({}, {"lengths": np.array([299])}, "samples differ from their lengths"),
        ({}, {"y": np.full((300, 1), np.nan)}, "not finite"),
        ({}, {"x": np.ones((300, 1))}, "regressors differ"),
        ({}, {"dates0": np.datetime64("2020", "s")}, "array of labels has the wrong shape"),
        ({}, {"dates0": DATES[:1].tz_convert(None).to_numpy()}, "labels do not match"),
    ],
)
def test_parts_that_disagree_are_damage(fit, tmp_path, change, arrays, words):
    fit.save(path := tmp_path / "fit")
    members = {}
    for name, array in arrays.items():
        np.save(content := io.BytesIO(), array)
        members[f"{name}.npy"] = content.getvalue()
    with pytest.raises(Damaged, match=words):
        jf.load(rewritten(path, change, members))


def test_a_refused_sample_of_a_batch_is_saved_too(tmp_path):
    with pytest.warns(jf.DataWarning):
        refused = jf.fit_batch(jf.models.GARCH(), YS * 0)["a"]
    refused.save(tmp_path / "fit")
    assert jf.load(tmp_path / "fit").status == refused.status


def test_any_changed_byte_is_harmless_or_called_damage(tmp_path):
    write_arrays(path := tmp_path / "file", "kind", 1, {}, {"y": np.arange(600.0)})
    whole, damaged = path.read_bytes(), 0
    for place in (*range(300), *range(len(whole) - 200, len(whole))):
        for byte in (whole[place] ^ 1, 12, 57, 255):
            path.write_bytes(whole[:place] + bytes([byte]) + whole[place + 1 :])
            try:
                arrays = read_arrays(path, "kind", 1)[1]
            except Damaged:
                damaged += 1
            else:
                assert all(np.array_equal(own, np.arange(600.0)) for own in arrays.values())
    assert damaged > 1000


def test_an_array_that_claims_more_than_it_holds_is_damage(fit, tmp_path):
    fit.save(path := tmp_path / "fit")
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(claim := io.BytesIO(), header)
    with pytest.raises(ValueError, match=r"damaged.*too short for its shape"):
        jf.load(rewritten(path, {}, {"y.npy": claim.getvalue()}))


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")])
def test_a_failure_of_the_machine_is_not_called_damage(error, fit, tmp_path, monkeypatch):
    def fail(*args, **options):
        raise error

    fit.save(path := tmp_path / "fit")
    monkeypatch.setattr(np.lib.format, "read_array", fail)
    with pytest.raises(type(error)):
        jf.load(path)


def test_an_interrupted_save_leaves_the_old_file(fit, declared, tmp_path, monkeypatch):
    fit.save(path := tmp_path / "fit")

    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        declared.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(fit, jf.load(path))


def test_files_of_version_1_open(fit, declared):
    fits = jf.load(STORED / "batch-1.jaxfactor")
    assert list(fits.params.index) == ["a", "b"] and fits["a"].y.equals(YS["a"])
    np.testing.assert_allclose(fits["a"].params, fit.params, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(fits["a"].se("sandwich"), fit.se("sandwich"), rtol=1e-3)
    own = jf.load(STORED / "declared-1.jaxfactor", GARCH)
    np.testing.assert_allclose(own.volatility, declared.volatility, rtol=1e-4)


def test_what_follows_a_fit_pickles_too(fit):
    new = fit.filter(np.array([0.5, -1.0]))
    assert np.array_equal(pickle.loads(pickle.dumps(new)).value_at_risk(), new.value_at_risk())
    assert pickle.loads(pickle.dumps(fit.summary())).as_html() == fit.summary().as_html()


def test_names_stay_text(fit):
    name = r"<script>&$x_1$ \input{a} 5%"
    table = jf.compare({name: fit, "normal": jf.fit(fit.model, YS["a"], fixed={"mu": 0})})
    seen, tags, reader = [], set(), HTMLParser()
    reader.handle_data, reader.handle_starttag = seen.append, lambda tag, _: tags.add(tag)
    reader.feed(table._repr_html_())
    assert name in seen and tags == {"table", "caption", "tr", "th", "td"}
    escaped = r"\textless{}script\textgreater{}\&\$x\_1\$ \textbackslash{}input\{a\} 5\%"
    assert escaped in table.as_latex() and r"\input" not in table.as_latex()
    lines = table.splitlines()
    assert lines[4].split() == ["mu", f"{fit.params['mu']:#.4g}", "0.000"]
    assert lines[5].split() == [f"({fit.se()['mu']:#.3g})", "(fixed)"]
    assert "samples differ" in jf.compare([fit, jf.fit(fit.model, YS["b"], "t")])
