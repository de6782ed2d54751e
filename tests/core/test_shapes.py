"""The shapes in the library's annotations are those that it computes with.

The checks run in a process of their own, since the hook must be on when the library is imported,
and slows every call. Most of them only trace, which shows every shape and compiles nothing.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]


def run_with_shapes_checked(function):
    program = (
        "import shapes; shapes.install(); import jax; jax.config.update('jax_enable_x64', True); "
        f"from core import under_the_hook; under_the_hook.{function}(); assert shapes.n_checked"
    )
    path = os.pathsep.join([str(TESTS), str(TESTS.parent)])
    process = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr[-5000:]


@pytest.mark.long
def test_a_wrong_shape_is_caught():
    run_with_shapes_checked("wrong_shapes")


@pytest.mark.long
def test_models_distributions_and_the_solver_have_their_annotated_shapes():
    run_with_shapes_checked("right_shapes")
