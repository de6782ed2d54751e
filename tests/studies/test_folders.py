"""A folder never mixes two studies, and an unchanged one resumes."""

import errno
import importlib
import json
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfactor as jf
from jaxfactor._studies import folder
from jaxfactor._studies.description import describe
from jaxfactor._studies.facts import Match, differences

STORED = Path(__file__).parents[1] / "stored"
SCRIPT = '''
import argparse, dataclasses, functools, logging, threading
import jax, numpy as np, pandas as pd
from scipy import stats
import jaxfactor as jf
import study_settings

CRITICAL = 1.96
WEIGHTS = np.linspace(0, 1, 100_000)
TABLE = pd.DataFrame({"a": [1.0, 2.0]}, ["x", "y"])
ARGS = argparse.Namespace(lags=12, reps=100)
MODEL = jf.models.GARCH(arch=1)
DECLARED = jf.Model({"v": jf.Param(1.0, 0)}, lambda p, s, x: 0.25, lambda p, s, x: p["v"])
FROZEN, LOCK, LOG, FILE = stats.t(5), threading.Lock(), logging.getLogger("a"), "/data/here"
KEY, REDUCE = jax.random.key(7), np.mean
UNRELATED = 1

@dataclasses.dataclass
class Rule:
    power: int = 2
    def __call__(self, z):
        return z ** self.power

@jax.jit
def helper(z, shift=0.5):
    return z - shift

def make(scale):
    def analyse(ys):
        """Some words."""
        from study_settings import OTHER
        used = TABLE, MODEL, DECLARED, FROZEN, LOCK, LOG, FILE, KEY, ARGS.lags, WEIGHTS
        z = REDUCE([RULE(helper(y)) for y in ys], axis=1) * scale  # a comment
        return {f"z{OTHER:>2}": PART(z) > CRITICAL * study_settings.FACTOR}
    return analyse

RULE, PART = Rule(), functools.partial(np.round, decimals=8)
analyse = make(3.0)
'''
SETTINGS = "FACTOR = 1.25\nOTHER = 4\nUNUSED = 6\n"


@pytest.fixture
def described(tmp_path, monkeypatch):
    """The description of the script after one edit, from a file of its own."""

    def described(old="", new=""):
        place = tmp_path / str(len(list(tmp_path.iterdir())))
        place.mkdir()
        assert old in SCRIPT + SETTINGS
        (place / "study_script.py").write_text(SCRIPT.replace(old, new))
        (place / "study_settings.py").write_text(SETTINGS.replace(old, new))
        monkeypatch.syspath_prepend(place)
        try:
            facts = describe(analyse=importlib.import_module("study_script").analyse)
        finally:
            del sys.modules["study_script"], sys.modules["study_settings"]
        return facts

    return described


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("1.96", "1.9601", "analyse.CRITICAL"),
        ("> CRITICAL", ">= CRITICAL", "analyse"),
        ("make(3.0)", "make(3.5)", "analyse.scale"),
        ("z - shift", "shift - z", "analyse.helper"),
        ("shift=0.5", "shift=0.6", "analyse.helper.shift"),
        ("UNRELATED = 1", "WEIGHTS[777] += 0.001", "analyse.WEIGHTS"),
        ("[1.0, 2.0]", "[2.0, 1.0]", "analyse.TABLE.values"),
        ("lags=12", "lags=13", "analyse.ARGS.lags"),
        ("arch=1", "arch=2", "analyse.MODEL.arch"),
        ("0.25", "0.26", "analyse.DECLARED.mean"),
        ("Param(1.0, 0)", "Param(1.0, 0.1)", "analyse.DECLARED.params.entries[0][1].lower"),
        ("key(7)", "key(8)", "analyse.KEY"),
        ("np.mean", "np.median", "analyse.REDUCE"),
        ("Rule(),", "Rule(3),", "analyse.RULE.power"),
        ("z ** self", "z * self", "analyse.RULE.__class__.__call__"),
        ("decimals=8", "decimals=7", "analyse.PART.decimals"),
        ("1.25", "1.5", "analyse.import study_settings.FACTOR"),
        ("OTHER = 4", "OTHER = 5", "analyse.import study_settings.OTHER"),
    ],
)
def test_each_kind_of_change_is_seen_and_named(described, old, new, name):
    assert differences(described(), described(old, new)) == {name: Match.CHANGED}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("# a comment", "# another\n\n"),
        ("Some words.", "Other words."),
        ("axis=1)", "\n    axis=1,\n)"),
        ("def analyse(ys):", "def analyse(ys: np.ndarray) -> dict:"),
        ("UNRELATED = 1", "UNRELATED = 2"),
        ("UNUSED = 6", "UNUSED = 7"),
        ("/data/here", "/data/there"),
        ("UNRELATED = 1", "WEIGHTS *= 1 + 1e-14; CRITICAL += 1e-14"),  # another machine's rounding
    ],
)
def test_what_changes_nothing_is_not_seen(described, old, new):
    assert differences(described(), described(old, new)) == {}


@pytest.mark.parametrize(("old", "new"), [("reps=100", "reps=200"), ("t(5)", "t(6)")])
def test_what_may_not_matter_is_in_doubt(described, old, new):
    assert set(differences(described(), described(old, new)).values()) == {Match.IN_DOUBT}


def test_a_file_edited_since_its_import_does_not_speak_for_the_code(tmp_path):
    def syntax(source, on_disk):
        file = tmp_path / f"{len(list(tmp_path.iterdir()))}.py"
        file.write_text(on_disk)
        exec(compile(source, file, "exec"), names := {})
        return [describe(f=names[name])["f"].value[2] for name in "fg"]

    old = "f, g = lambda z: z + 1, lambda z: z + 2"
    first, second = syntax(old, old)
    assert None not in (first, second) and first != second
    assert syntax(old, old.replace("2", "3")) == [first, None]


def draw(key):
    return jax.random.normal(key, (20,))


def means(ys):
    return {"mean": ys.mean(axis=1)}


def capped(cap):
    """No sample reaches such a cap, so no number of replications tells two of these apart."""
    return lambda ys: {"mean": np.minimum(ys.mean(axis=1), cap)}


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_a_change_that_no_replication_shows_is_refused_and_harms_nothing(tmp_path):
    jf.monte_carlo(draw, capped(5.0), 30, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"another study: analyse.cap was 5.0, and is now 6.0"):
        jf.monte_carlo(draw, capped(6.0), 60, out=tmp_path)
    with pytest.raises(ValueError, match="another study: the code of draw has changed"):
        jf.monte_carlo(lambda key: 1.0 * draw(key), capped(5.0), 60, out=tmp_path)
    assert contents(tmp_path) == before


def test_what_a_study_alters_by_running_is_no_setting(tmp_path):
    log = []
    state = {"calls": 0}
    total = 0

    def analyse(ys):
        nonlocal total
        total += len(ys)
        state["calls"] += 1
        log.append(len(ys))
        return means(ys)

    for reps in (100, 150, 20):
        study = jf.monte_carlo(draw, analyse, reps, out=tmp_path)
    assert log == [100, 8, 50, 8]
    assert study.results.equals(jf.monte_carlo(draw, means, 20).results)


def test_a_second_study_cannot_enter_before_the_first_chunk_is_stored(tmp_path):
    inside = threading.Event()
    leave = threading.Event()

    def analysis(cap):
        def analyse(ys):
            if not inside.is_set():
                inside.set()
                leave.wait(60)
            return capped(cap)(ys)

        return analyse

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(jf.monte_carlo, draw, analysis(5.0), 40, chunk=10, out=tmp_path)
        try:
            assert inside.wait(60)
            with pytest.raises(ValueError, match=r"another study: analyse.cap.*no results yet"):
                jf.monte_carlo(draw, analysis(6.0), 40, out=tmp_path)
            twin = jf.monte_carlo(draw, analysis(5.0), 20, chunk=10, out=tmp_path)
            stored = {file: file.stat().st_ino for file in tmp_path.iterdir()}
        finally:
            leave.set()
    assert first.result().results[:20].equals(twin.results)
    assert all(file.stat().st_ino == inode for file, inode in stored.items())  # none was replaced


@pytest.mark.long
def test_a_study_that_fails_at_once_leaves_the_folder_free(tmp_path):
    with pytest.raises(AttributeError):
        jf.monte_carlo(draw, lambda ys: {"mean": ys.maen(axis=1)}, 10, out=tmp_path)
    assert len(jf.monte_carlo(draw, means, 10, out=tmp_path).results) == 10


@pytest.mark.long
def test_a_full_disk_is_named_and_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    jf.monte_carlo(draw, means, 10, out=tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device.*chunk-0000000010"):
        jf.monte_carlo(draw, means, 20, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.long
def test_a_folder_without_a_description_is_run_again_and_then_gets_one(tmp_path, monkeypatch):
    path = shutil.copytree(STORED / "study-1", tmp_path / "study")
    before = contents(path)
    means_of = jf.monte_carlo(draw, means, 30).results["mean"]
    assert means_of.argmax() >= 8  # so the first eight agree
    with pytest.raises(ValueError, match="other values of 'mean'"):
        jf.monte_carlo(draw, capped(means_of.max() - 0.01), 40, out=path)
    monkeypatch.setattr(folder, "_MANY", 15)
    with pytest.warns(jf.DataWarning, match="does not describe its functions, so 15 of its 30"):
        jf.monte_carlo(draw, capped(5.0), 40, out=path)
    jf.monte_carlo(draw, capped(5.0), 50, out=path)
    with pytest.raises(ValueError, match=r"analyse\.cap was 5\.0"):
        jf.monte_carlo(draw, capped(6.0), 60, out=path)
    assert before.items() <= contents(path).items()


@pytest.mark.long
def test_chunks_that_were_added_in_doubt_are_never_trusted(tmp_path):
    def analysis(*caps):
        return lambda ys: capped(min(caps))(ys)

    means_of = jf.monte_carlo(draw, means, 200).results["mean"]
    cap = means_of[:2].max() + 0.01
    assert means_of.max() > cap + 0.01
    jf.monte_carlo(draw, analysis(5.0), 2, out=tmp_path)
    longer = jf.monte_carlo(draw, analysis(5.0, cap), 200, out=tmp_path)
    assert longer.results["mean"].equals(means_of.clip(upper=cap))
    with pytest.raises(ValueError, match="other values of 'mean'"):
        jf.monte_carlo(draw, analysis(5.0), 200, out=tmp_path)


@pytest.mark.long
def test_code_without_source_from_another_python_is_run_again(tmp_path):
    exec("def analyse(ys): log.append(len(ys)); return {'y': ys[:, 0]}", names := {"log": []})
    jf.monte_carlo(draw, names["analyse"], 30, out=tmp_path)
    stored = json.loads((tmp_path / "functions.json").read_text())
    stored["facts"]["analyse"][1][:2] = "2.7.18", "other bytecode"
    (tmp_path / "functions.json").write_text(json.dumps(stored))
    jf.monte_carlo(draw, names["analyse"], 35, out=tmp_path)
    assert names["log"] == [30, 8, 30, 5]


def test_a_folder_of_version_2_from_python_3_11_resumes_on_its_description(tmp_path, monkeypatch):
    path = shutil.copytree(STORED / "study-2", tmp_path / "study")
    stored = json.loads((path / "functions.json").read_text())["facts"]
    monkeypatch.setattr(jf, "__version__", stored["jaxfactor's version"][1])
    monkeypatch.setattr(folder, "_MANY", 0)  # so that any doubt would warn
    study = jf.monte_carlo(draw, capped(5.0), 40, out=path)
    np.testing.assert_allclose(study.results, jf.monte_carlo(draw, means, 40).results, rtol=1e-12)
