"""Each layout of the tuned sweep gives what plain autodiff of the unpadded sample gives."""

import dataclasses

import declared
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.padded import pad
from jaxfactor._likelihood.plan import Device, SweepLayout, plan_for
from jaxfactor._likelihood.problem import Problem
from jaxfactor._likelihood.stack import Chunk
from jaxfactor._likelihood.thresholds import Thresholds
from jaxfactor._search.units import generic_point
from jaxfactor.models import ARMA, EGARCH, GARCH, LatentFactorGARCH, StaticFactor

pytestmark = pytest.mark.internals

THRESHOLD = jf.Model(
    {"b": jf.Param([0.1, -0.2]), "w": jf.Param([0.3, 0.1, 0.2], lower=0)},
    mean=lambda p, state, x: p["b"] @ x + 0.1 * jnp.tanh(state["variance"]),
    cov=lambda p, state, x: state["variance"] * jnp.exp(0.1 * (state["day"] > 5)),
    update=lambda p, state, y, x: {
        "variance": p["w"][0] + jnp.where(y < 0, p["w"][1], p["w"][2]) * jnp.abs(y) ** 1.5,
        "day": state["day"] + 1,
    },
    presample=lambda p, y, x: {"variance": jnp.mean((y - x @ p["b"]) ** 2), "day": 0},
)
# A factor model of the user's own: tiny factor variances, a regressor in them, a Heywood case.
SCALED = jf.Model(
    {"c": jf.Param([1.0, 0.5, -0.7]), "g": jf.Param([0.3, 0.4]), "a": jf.Param(0.3)},
    mean=lambda p, state, x: p["a"] * p["c"],
    cov=lambda p, state, x: jf.LowRank(
        1e3 * p["c"], 1e-6 * (state + x[0] ** 2), jnp.append(p["g"] ** 2, 0)
    ),
    update=lambda p, state, y, x: p["g"][0] + p["a"] * (y @ p["c"]) ** 2,
    init=lambda p: 1 + p["a"],
)
EXHAUSTIVE = pytest.mark.exhaustive


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "n", "k", "layouts"),
    [
        (GARCH(2, 1, mean=ARMA(1, 1)), 1, None, "native lanes arrays"),
        (EGARCH(mean=ARMA(2)), 1, None, "native"),
        (THRESHOLD, 1, 2, "native lanes"),
        (SCALED, 3, 1, "native reverse"),
        (LatentFactorGARCH(2, oblique=True), 3, None, "reverse"),
        (LatentFactorGARCH(in_mean=True), 2, None, "native"),
        pytest.param(
            LatentFactorGARCH(2, in_mean=True), 3, None, "native arrays", marks=EXHAUSTIVE
        ),
        (StaticFactor(2), 4, None, "static"),
        (declared.REGRESSION, 1, 2, "native"),
    ],
)
def test_layouts(model, n, k, layouts):
    rng = np.random.default_rng(0)
    likelihood = Likelihood(model.declare(n), jf.StudentT(), n)
    samples = [Sample(rng.normal(size=(t, n)), k and rng.normal(size=(t, k))) for t in (64, 41)]
    flat = np.append(generic_point(likelihood.model), 0.15)

    @declared.quick_jit
    def plain(flat, sample):
        scores = jax.jacfwd(likelihood.by_date)(flat, sample)
        information = likelihood.information(flat, sample)
        return likelihood.total(flat, sample), scores.sum(0), information, scores.T @ scores

    expected = plain(flat, samples[1])
    both = np.stack([flat, flat])
    for name in layouts.split():
        unrolled = name in ("native", "lanes")
        operations = 30_000 if unrolled else 0
        thresholds = Thresholds(kernel_operations=operations, xla_operations=operations)
        device = Device.WITH_KERNELS if name == "native" else Device.ANY
        with_limits = dataclasses.replace(likelihood, thresholds=thresholds)
        plan = plan_for(with_limits, k, device).with_sweep(outer=True)
        assert plan.sweep_layout is (SweepLayout.LANES if unrolled else SweepLayout[name.upper()])
        if name == "native":
            problem = Problem(plan, Chunk(samples, 64), np.zeros(len(flat), bool), False)
            totals = problem.totals(np.arange(2), both)
        else:
            totals = declared.quick_jit(plan.totals)(both, pad(samples, 64))
        for found, wanted in zip(totals, expected, strict=True):
            assert_allclose(found[1], wanted, rtol=1e-10, atol=1e-10)


def test_a_regressor_that_only_the_presample_reads():
    model = declared.garch(presample=lambda p, y, x: x.mean())
    y, x = declared.garch_samples(1, 250, seed=0)[0], np.linspace(1, 3, 250)
    expected = jf.fit(declared.garch(init=lambda p: 2.0), y)
    assert_allclose(jf.fit(model, y, x=x).params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    "variance",
    [
        lambda p, s, x: jnp.linalg.cholesky(s * s * jnp.eye(2))[0, 0],
        lambda p, s, x: jnp.exp(jax.lax.lgamma(s + 1) - jax.lax.lgamma(s)),
    ],
)
def test_a_step_without_machine_code_is_left_to_xla(variance):
    y = declared.garch_samples(1, 250, seed=0)[0]
    expected = jf.fit(declared.GARCH, y).params
    assert_allclose(jf.fit(declared.garch(cov=variance), y).params, expected, rtol=1e-6)
