"""Every released name, argument and flag stays as it is. New ones may be added."""

import json
import re
import tomllib
from importlib import import_module
from pathlib import Path

import interface
import pytest

import jaxfactor as jf

RELEASES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
FIRST = json.loads(RELEASES[0].read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def made():
    return interface.instances()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_has_changed(release, made):
    released = json.loads(release.read_text(encoding="utf-8"))
    assert interface.breaks(released, interface.listing(made)) == []


@pytest.mark.parametrize(
    ("replacement", "complaint"),
    [
        (lambda fits, kind=None, *, lags=None: 0, None),
        (lambda fits, kind=None, digits=4, *, stars=False, lags=None: 0, None),
        (lambda fits, kind=None: 0, r"compare\(lags\) is gone"),
        (lambda fits, cov=None, *, lags=None: 0, r"compare\(kind\) is gone"),
        (lambda fits, kind="opg", *, lags=None: 0, r"compare\(kind\) was.*opg"),
        (lambda fits, kind, *, lags=None: 0, r"compare\(kind\) was.*required"),
        (lambda fits, *, kind=None, lags=None: 0, r"compare\(kind\) was.*keyword-only"),
        (lambda fits, digits=4, kind=None, *, lags=None: 0, r"compare\(kind\) was.*'position': 2"),
        (lambda fits, kind=None, *, digits, lags=None: 0, r"compare\(digits\) is new"),
    ],
)
def test_a_changed_argument_is_seen(replacement, complaint, made, monkeypatch):
    monkeypatch.setattr(jf, "compare", replacement)
    found = interface.breaks(FIRST, interface.listing(made))
    assert len(found) == (complaint is not None)
    assert all(re.search(complaint, text) for text in found)


def test_lost_names_are_seen(made, monkeypatch):
    monkeypatch.setattr(jf.plots, "__all__", [name for name in jf.plots.__all__ if name != "qq"])
    monkeypatch.delattr(made["Rolling"], "fits")
    monkeypatch.setattr(jf.Fit, "aic", lambda self: 0, raising=False)
    found = "\n".join(interface.breaks(FIRST, interface.listing(made)))
    for text in ("jaxfactor.plots.qq is gone", "Rolling.fits is gone", "Fit.aic was"):
        assert text in found


def test_changed_flags_are_seen(made, monkeypatch):
    command = interface.parser()
    forecast = command._subparsers._group_actions[0].choices["forecast"]
    forecast.set_defaults(horizon=5)
    forecast._option_string_actions["--column"].option_strings.remove("--column")
    forecast.add_argument("--a-new-flag")
    monkeypatch.setattr(interface, "parser", lambda: command)
    gone, changed = interface.breaks(FIRST, interface.listing(made))
    assert gone == "jaxfactor forecast(--column) is gone"
    assert changed.startswith("jaxfactor forecast(--horizon) was")


def test_the_package_takes_its_version_from_the_module():
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    module, _, name = settings["tool"]["setuptools"]["dynamic"]["version"]["attr"].rpartition(".")
    assert "version" not in settings["project"]
    assert getattr(import_module(module), name) == jf.__version__
    assert re.match(r"\d+\.\d+\.\d+", jf.__version__) and "__version__" in dir(jf)
