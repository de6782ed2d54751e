"""Imports point down the layers, and importing changes no global setting."""

import re
import subprocess
import sys
from pathlib import Path

import jaxfactor

LAYERS = [  # from the bottom
    "_compiler", "_solver", "_core", "_distributions", "distributions", "models", "_likelihood",
    "_search", "_estimators", "_statistics", "_forecasts", "_batches", "_data", "_reading",
    "_results", "_fitting", "_checking", "diagnostics", "factors", "_studies", "plots", "_command",
]  # fmt: skip
ROOT = Path(jaxfactor.__file__).parent


def sources(package):
    return [file.read_text(encoding="utf-8") for file in (ROOT / package).glob("*.py")]


def imported_by(package):
    """Those that only annotate, under `TYPE_CHECKING`, never run and do not count."""
    annotating = re.compile(r"^if TYPE_CHECKING:\n(?: .*\n)+", re.MULTILINE)
    pattern = re.compile(r"^\s*(?:from|import) jaxfactor(?:\.| import )(\w+)", re.MULTILINE)
    return {
        name for source in sources(package) for name in pattern.findall(annotating.sub("", source))
    }


def test_imports_point_down():
    assert {file.parent.name for file in ROOT.glob("*/__init__.py")} <= {*LAYERS, "analytic"}
    for height, package in enumerate(LAYERS):
        assert imported_by(package) - {"analytic"} <= set(LAYERS[: height + 1]), package


def test_the_compiler_and_the_solver_know_no_econometrics():
    assert imported_by("_compiler") == {"_compiler"}
    assert imported_by("_solver") == {"_solver"}


def test_nothing_below_the_batches_warns_or_starts_a_thread():
    for package in LAYERS[: LAYERS.index("_batches")]:
        assert not re.search(r"\bwarn\(|concurrent\.futures|Thread\(", "".join(sources(package)))


def test_the_closed_forms_stand_apart():
    assert imported_by("analytic") == {"analytic"}
    assert [package for package in LAYERS if "analytic" in imported_by(package)] == ["_checking"]


def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); from jaxfactor import *; "
    code += "assert all(jax.config.values[key] == a[key] for key in a)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
