"""Imports point down the layers, and importing changes no global setting."""

import re
import subprocess
import sys
from pathlib import Path

import jaxfactor

LAYERS = {
    "_compiler": -2,
    "_solver": -1,
    "_core": 0,
    "models": 1,
    "_distributions": 1,
    "_derivatives": 2,
    "_estimation": 3,
    "_front": 4,
    "_reading": 4,
    "distributions": 1,
    "_checking": 5,
    "diagnostics": 5,
    "factors": 6,
    "_studies": 6,
    "plots": 7,
    "_command": 7,
}


def imported_by(package):
    files = (Path(jaxfactor.__file__).parent / package).glob("*.py")
    pattern = re.compile(r"^\s*(?:from|import) jaxfactor(?:\.| import )(\w+)", re.MULTILINE)
    return {name for file in files for name in pattern.findall(file.read_text(encoding="utf-8"))}


def test_imports_point_down():
    for package, height in LAYERS.items():
        assert all(LAYERS[name] <= height for name in imported_by(package) - {"analytic"}), package


def test_the_closed_forms_stand_apart():
    assert imported_by("analytic") == {"analytic"}
    assert [package for package in LAYERS if "analytic" in imported_by(package)] == ["_checking"]


def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); from jaxfactor import *; "
    code += "assert all(jax.config.values[key] == a[key] for key in a)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
