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
from numpy.testing import assert_allclose, assert_array_equal

import jaxfactor as jf
from jaxfactor import distributions
from jaxfactor._results import builtin_codec, index_codec, saving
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
        a = getattr(one, field)
        b = getattr(other, field)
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
    for built_in in [case.model for case in CASES.values()] + others:
        stored = json.dumps(builtin_codec.describe(built_in))
        assert builtin_codec.build(json.loads(stored)) == built_in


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
    path = tmp_path / "fit"
    declared.save(path)
    assert_same(declared, jf.load(path, GARCH))
    assert_array_equal(pickle.loads(pickle.dumps(declared)).volatility, declared.volatility)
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
    path = tmp_path / "fit"
    fit.save(path)
    newer = saving.VERSION + 1
    with pytest.raises(ValueError, match=f"version {newer} of the format, from a newer jaxfactor"):
        jf.load(rewritten(path, {"version": newer}))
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
        ({"max_iter": -1}, {}, "no valid limits"),
        ({"dtype": "float16"}, {}, "names the dtype 'float16'"),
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
    path = tmp_path / "fit"
    fit.save(path)
    members = {}
    for name, array in arrays.items():
        content = io.BytesIO()
        np.save(content, array)
        members[f"{name}.npy"] = content.getvalue()
    with pytest.raises(Damaged, match=words):
        jf.load(rewritten(path, change, members))


def test_a_refused_sample_of_a_batch_is_saved_too(tmp_path):
    with pytest.warns(jf.DataWarning):
        refused = jf.fit_batch(jf.models.GARCH(), YS * 0)["a"]
    refused.save(tmp_path / "fit")
    assert jf.load(tmp_path / "fit").status == refused.status


def test_any_changed_byte_is_harmless_or_called_damage(tmp_path):
    path = tmp_path / "file"
    write_arrays(path, "kind", 1, {}, {"y": np.arange(600.0)})
    whole = path.read_bytes()
    damaged = 0
    for place in (*range(300), *range(len(whole) - 200, len(whole))):
        for byte in (whole[place] ^ 1, 12, 57, 255):
            path.write_bytes(whole[:place] + bytes([byte]) + whole[place + 1 :])
            try:
                _, arrays = read_arrays(path, "kind", 1)
            except Damaged:
                damaged += 1
            else:
                assert all(np.array_equal(array, np.arange(600.0)) for array in arrays.values())
    assert damaged > 1000


def test_an_array_that_claims_more_than_it_holds_is_damage(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, header)
    with pytest.raises(ValueError, match=r"damaged.*too short for its shape"):
        jf.load(rewritten(path, {}, {"y.npy": claim.getvalue()}))


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")])
def test_a_failure_of_the_machine_is_not_called_damage(error, fit, tmp_path, monkeypatch):
    def fail(*args, **options):
        raise error

    path = tmp_path / "fit"
    fit.save(path)
    monkeypatch.setattr(np.lib.format, "read_array", fail)
    with pytest.raises(type(error)):
        jf.load(path)


def test_an_interrupted_save_leaves_the_old_file(fit, declared, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    fit.save(path)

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
    assert_allclose(fits["a"].params, fit.params, rtol=1e-4, atol=1e-6)
    assert_allclose(fits["a"].se("sandwich"), fit.se("sandwich"), rtol=1e-3)
    loaded = jf.load(STORED / "declared-1.jaxfactor", GARCH)
    assert_allclose(loaded.volatility, declared.volatility, rtol=1e-4)


def test_a_batch_in_steps_of_version_2_has_its_errors_again():
    """Release 0.1.0 wrote the file and gave these figures. Its stored covariance is not read."""
    fits = jf.load(STORED / "in-steps-2.jaxfactor")
    assert fits.method == "sequential-mm"
    assert_allclose(fits.params["eta"], [0.067499, 0.201335, 0.129452], atol=1e-6)
    assert_allclose(fits.loglik, [-479.57969673, -383.01784099, -596.73346527])
    errors = [
        [0.03832661, 0.02955003, 0.04054609, 0.06925176, 0.05272797],
        [0.03455479, 0.01777195, 0.03664898, 0.05843834, np.nan],
        [0.05049337, 0.08949991, 0.09307851, 0.11371818, np.nan],
    ]
    assert_allclose(fits.se(), errors, rtol=1e-6)
    assert ["eighth moment" in status for status in fits.status] == [False, True, True]


@pytest.fixture(scope="module")
def wide():
    """Release 0.1.0 wrote the file, with one row of the information, and gave the figures below."""
    return jf.load(STORED / "wide-2.jaxfactor")


def test_a_wide_fit_of_version_2_opens(wide):
    assert wide.converged and wide.loglik == pytest.approx(-4501.12025795)
    assert_allclose(wide.params.tail(3), [0.56092216, 0.49425898, 0.52224889], rtol=1e-7)
    assert wide._estimates.solution.information.diagonal.shape == (1, 160)


@pytest.mark.long
def test_a_wide_fit_of_version_2_has_its_errors_again(wide):
    assert_allclose(wide.se("information").tail(3), [0.08360065, 0.07363491, 0.07807453], rtol=1e-6)
    assert_allclose(wide.se("robust").tail(3), [0.08000431, 0.08706117, 0.07628368], rtol=1e-6)
    assert len(wide.unidentified) == 79


def test_a_batch_of_version_3_opens():
    fits = jf.load(STORED / "batch-3.jaxfactor")
    assert list(fits.params) == ["intercept[1]", "slopes[1,market]", "cov[1,1]"]
    params = [[-0.08949414, 0.96684368, 1.22710475], [-0.20925756, 1.35376124, 0.96077854]]
    errors = [[0.21014301, 0.18042894, 0.32795754], [0.1822571, 0.15758572, 0.25231281]]
    assert_allclose(fits.params, params, rtol=1e-6)
    assert_allclose(fits.loglik, [-42.59548445, -40.56905296])
    assert_allclose(fits.se("information"), errors, rtol=1e-6)
    y = fits["a"].y
    assert list(y.index[y.isna()].astype(str)) == ["2020-08", "2020-09"]
    assert fits._estimates.options.max_iter == 350


def test_a_bootstrap_keeps_the_limits_of_the_search_through_a_file(tmp_path):
    fit = jf.fit(jf.models.GARCH(), YS["a"], max_iter=350, restarts=2)
    fit.save(tmp_path / "fit")
    hasty = jf.fit(fit.model, YS["a"], start=fit.params, max_iter=5)
    assert limits_of_refits(fit) == {(350, 2)}
    assert limits_of_refits(jf.load(tmp_path / "fit")) == {(350, 2)}
    assert limits_of_refits(hasty) == {(200, 0)}


def limits_of_refits(fit):
    """Each `max_iter` and `restarts` with which a bootstrap fits its resamples."""
    limits = set()

    def statistic(results):
        if isinstance(results, jf.FitBatch):
            options = results._estimates.options
            limits.add((options.max_iter, options.restarts))
        return results.loglik

    jf.bootstrap(fit, reps=19, statistic=statistic)
    return limits


def test_what_follows_a_fit_pickles_too(fit):
    new = fit.filter(np.array([0.5, -1.0]))
    assert np.array_equal(pickle.loads(pickle.dumps(new)).value_at_risk(), new.value_at_risk())
    assert pickle.loads(pickle.dumps(fit.summary())).as_html() == fit.summary().as_html()


def test_names_stay_text(fit):
    name = r"<script>&$x_1$ \input{a} 5%"
    table = jf.compare({name: fit, "normal": jf.fit(fit.model, YS["a"], fixed={"mu": 0})})
    seen = []
    tags = set()
    reader = HTMLParser()
    reader.handle_data = seen.append
    reader.handle_starttag = lambda tag, _: tags.add(tag)
    reader.feed(table._repr_html_())
    assert name in seen and tags == {"table", "caption", "tr", "th", "td"}
    escaped = r"\textless{}script\textgreater{}\&\$x\_1\$ \textbackslash{}input\{a\} 5\%"
    assert escaped in table.as_latex() and r"\input" not in table.as_latex()
    lines = table.splitlines()
    assert lines[4].split() == ["mu", f"{fit.params['mu']:#.4g}", "0.000"]
    assert lines[5].split() == [f"({fit.se()['mu']:#.3g})", "(fixed)"]
    assert "samples differ" in jf.compare([fit, jf.fit(fit.model, YS["b"], "t")])
