"""Each layout of the tuned sweep gives what plain autodiff of the unpadded sample gives."""

import declared
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfactor as jf
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._derivatives.native import vector_log
from jaxfactor._derivatives.sweeps import Sweep
from jaxfactor._estimation.samples import Sample, pad
from jaxfactor._estimation.units import generic_point
from jaxfactor.models import ARMA, GARCH, LatentFactorGARCH, StaticFactor

THRESHOLD = jf.Model(
    {"b": jf.Param([0.1, -0.2]), "w": jf.Param([0.3, 0.1, 0.2], lower=0)},
    mean=lambda p, state, x: p["b"] @ x + 0.1 * jnp.tanh(state["variance"]),
    cov=lambda p, state, x: state["variance"] * jnp.exp(0.1 * (state["day"] % 5)),
    update=lambda p, state, y, x: {
        "variance": p["w"][0] + jnp.where(y < 0, p["w"][1], p["w"][2]) * jnp.abs(y) ** 1.5,
        "day": state["day"] + 1,
    },
    presample=lambda p, y, x: {"variance": jnp.mean((y - x @ p["b"]) ** 2), "day": 0},
)
LAYOUTS = {"native": (6000, True), "portable": (6000, False), "arrays": (0, False)}


@pytest.mark.parametrize(
    ("model", "n", "k", "layouts"),
    [
        (GARCH(2, 1, mean=ARMA(1, 1)), 1, None, LAYOUTS),
        (THRESHOLD, 1, 2, LAYOUTS),
        (LatentFactorGARCH(mean="zero"), 2, None, ["native", "arrays"]),
        (StaticFactor(), 3, None, ["arrays"]),
        (declared.REGRESSION, 1, 2, ["native"]),
    ],
)
def test_layouts(model, n, k, layouts):
    rng = np.random.default_rng(0)
    likelihood = Likelihood(model._declare(n), jf.StudentT(), n)
    samples = [Sample(rng.normal(size=(t, n)), k and rng.normal(size=(t, k))) for t in (64, 41)]
    flat = np.append(generic_point(likelihood.model), 0.15)
    scores = np.asarray(jax.jit(jax.jacfwd(likelihood.by_date))(flat, *samples[1]))
    arguments = model, likelihood.layout.unflatten(flat), samples[1].y, "t", samples[1].x
    expected = jf.loglik(*arguments), scores.sum(0), jf.information(*arguments), scores.T @ scores
    for name in layouts:
        sweep = Sweep(likelihood, True, *LAYOUTS[name])
        assert (sweep.lanes(k) is None) == (name == "arrays")
        totals = jax.jit(sweep.__call__)(np.stack([flat, flat]), *pad(samples, 64))
        for found, wanted in zip(totals, expected, strict=True):
            assert_allclose(found[1], wanted, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("count", [1, 2])
def test_a_regressor_that_only_the_presample_reads(count):
    """The native kernel then has an argument that it does not need, which can make XLA abort."""
    model = declared.garch(presample=lambda p, y, x: x.mean())
    y, x = declared.garch_samples(1, 250, seed=0)[0], np.linspace(1, 3, 250)
    fit = jf.fit(model, y, x=x) if count == 1 else jf.fit_batch(model, [y, y], x=x)[1]
    expected = jf.fit(declared.garch(init=lambda p: 2.0), y)
    assert_allclose(fit.params, expected.params, rtol=1e-6)


def test_a_step_that_calls_lapack_falls_back_to_arrays():
    model = declared.garch(cov=lambda p, s, x: jnp.linalg.cholesky(s * s * jnp.eye(2))[0, 0])
    y = declared.garch_samples(1, 250, seed=0)[0]
    assert_allclose(jf.fit(model, y).params, jf.fit(declared.GARCH, y).params, rtol=1e-6)


def test_the_vector_log_is_within_two_units_of_the_last_place():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 500)), 1 + rng.uniform(-0.4, 0.5, 500)])
    with mpmath.workdps(30):
        exact = np.array([float(mpmath.log(value)) for value in x])
    assert (np.abs(jax.jit(vector_log)(x) - exact) <= 2 * np.spacing(np.abs(exact))).all()
    special = jnp.array([0, -1, np.inf, np.nan, 1])
    assert_array_equal(jax.jit(vector_log)(special), [-np.inf, np.nan, np.inf, np.nan, 0])
