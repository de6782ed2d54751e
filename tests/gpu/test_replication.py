"""A whole replication, compiled for an H100, makes few launches whatever its length."""

import jax
import numpy as np
import pytest
from gpu.h100 import compiled_for_h100, launches

import jaxfactor as jf
from jaxfactor._inference.covariances import KINDS
from jaxfactor._search import normalising

pytestmark = [pytest.mark.cuda, pytest.mark.internals]

GARCH = jf.models.GARCH()
TRUTH = {"mu": 0.0, "omega": 0.05, "alpha": 0.08, "beta": 0.9, "eta": 1 / 7}
COUNT = 4096
# Under one gamma variate in twenty is refused, so this many redraws leave under one in 10**11.
REDRAWS = 8


@pytest.mark.parametrize("length", [250, 8000])
def test_a_draw_a_fit_and_a_test_of_normality(length):
    def replication(seed):
        estimate = jf.estimate(GARCH, jf.simulate(GARCH, TRUTH, length, seed, "t"), "t")
        return estimate.theta, jf.diagnostics.jarque_bera(estimate).pvalue

    seeds = jax.ShapeDtypeStruct((COUNT,), np.uint32)
    counted = launches(compiled_for_h100(jax.vmap(replication), seeds))
    # Any loop after the draw's searches again from a maximum that was normalised.
    redraw, *searches = counted.open_loops
    assert len(searches) <= 1 and not any(loop.open_loops for loop in counted.open_loops), counted
    most = (
        counted.total(normalising._MOST_TURNS)
        + (REDRAWS - normalising._MOST_TURNS) * redraw.total()
    )
    assert most <= 300, counted


def _errors(estimate):
    return [estimate.se(kind) for kind in KINDS if kind != "hac"]


def _tests(estimate):
    tests = jf.diagnostics
    results = [
        tests.normality(estimate),
        tests.asymmetry(estimate),
        tests.ljung_box(estimate),
        tests.arch_lm(estimate, 10, adjust=True),
        tests.sign_bias(estimate, adjust=True),
        tests.nyblom(estimate),
    ]
    return [result.pvalue for result in results]


@pytest.mark.parametrize("function", [_errors, _tests])
def test_what_follows_a_fit_has_no_loop(function):
    samples = jax.ShapeDtypeStruct((COUNT, 2000), float)
    estimates = jax.eval_shape(jax.vmap(lambda y: jf.estimate(GARCH, y)), samples)
    counted = launches(compiled_for_h100(function, estimates))
    assert counted.open_loops == (), counted
    assert counted.total() <= 300, counted  # a loop of known length would have thousands
