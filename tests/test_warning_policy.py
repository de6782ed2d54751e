"""Which warnings fail a test."""

import ast
import builtins
import warnings
from pathlib import Path

import numpy as np
import pytest
from warned import warned

import jaxfactor as jf


def categories_that_the_library_issues():
    names = set()
    for file in Path(jf.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "warn":
                names |= {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    names = {name for name in names if name.endswith("Warning")}
    return {getattr(builtins, name, None) or getattr(jf, name) for name in names}


def test_every_warning_of_the_library_fails_a_test():
    categories = categories_that_the_library_issues()
    assert {jf.DataWarning, jf.ConvergenceWarning} <= categories
    for category in categories:
        with pytest.raises(category):
            warnings.warn("ours", category, stacklevel=1)


def test_a_numerical_warning_fails_a_test():
    with pytest.raises(RuntimeWarning, match="divide by zero"):
        np.log(0.0)


@pytest.mark.parametrize(
    "category",
    [
        DeprecationWarning,
        PendingDeprecationWarning,
        FutureWarning,
        np.exceptions.VisibleDeprecationWarning,
    ],
)
def test_a_deprecation_is_shown_and_fails_nothing(category, pytestconfig):
    if pytestconfig.getoption("pythonwarnings"):
        pytest.skip("-W overrides the policy")
    with warnings.catch_warnings(record=True) as shown, warned(jf.DataWarning) as counted:
        warnings.warn("theirs", category, stacklevel=1)
        warnings.warn("ours", jf.DataWarning, stacklevel=1)
    assert [warning.category for warning in shown] == [category]
    assert [warning.category for warning in counted] == [jf.DataWarning]
