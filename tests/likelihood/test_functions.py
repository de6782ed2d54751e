"""The pure functions under JAX's transformations, and their errors."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declared import quick_jit
from numpy.testing import assert_allclose, assert_array_equal

import jaxfactor as jf
from jaxfactor import analytic

DECLARATION = {
    "params": {
        "mu": jf.Param(0.0),
        "omega": jf.Param(0.05, lower=0),
        "alpha": jf.Param(0.1, lower=0),
        "beta": jf.Param(0.85, lower=0),
    },
    "mean": lambda p, h, x: p["mu"],
    "cov": lambda p, h, x: h,
    "update": lambda p, h, y, x: p["omega"] + p["alpha"] * (y - p["mu"]) ** 2 + p["beta"] * h,
    "init": lambda p: p["omega"] / (1 - p["alpha"] - p["beta"]),
}
GARCH = jf.Model(**DECLARATION)
NORMAL = {"mu": 0.1, "omega": 0.2, "alpha": 0.1, "beta": 0.7}
THETA = NORMAL | {"eta": 0.1}
YS = np.random.default_rng(0).standard_t(6, (3, 60))
FUNCTIONS = jf.loglik, jf.scores, jf.hessian, jf.information


def everything(theta, y):
    return [function(GARCH, theta, y, "t") for function in FUNCTIONS]


def expected(theta, y):
    moments, eta = analytic.garch_moments(theta, y, presample="unconditional"), theta["eta"]
    return [
        analytic.log_density(moments, y, eta=eta).sum(),
        analytic.scores(moments, y, eta=eta),
        analytic.hessian(moments, y, eta=eta),
        analytic.information(moments, eta=eta),
    ]


def test_plain_calls_take_pandas_and_any_order_of_names():
    ours = everything(dict(reversed(THETA.items())), pd.Series(YS[0]))
    for a, b in zip(ours, expected(THETA, YS[0]), strict=True):
        assert_allclose(a, b, rtol=1e-10, atol=1e-12)
    assert jf.loglik(GARCH, THETA, pd.DataFrame(YS[0]), jf.StudentT()) == ours[0]


def test_jit_of_vmap_over_parameters_and_samples():
    thetas = [THETA | {"eta": eta, "alpha": a} for eta, a in [(0.0, 0.2), (0.1, 0.0), (0.4, 0.1)]]
    batched = quick_jit(jax.vmap(everything))(jax.tree.map(lambda *v: np.array(v), *thetas), YS)
    for i, theta in enumerate(thetas):
        for a, b in zip(batched, expected(theta, YS[i]), strict=True):
            assert_allclose(a[i], b, rtol=1e-10, atol=1e-12)


@pytest.mark.long
def test_vmap_of_grad_of_every_function():
    def totals(theta, y):
        return jnp.stack([value.sum() for value in everything(theta, y)])

    slopes = quick_jit(jax.vmap(jax.jacrev(totals), (None, 0)))(THETA, YS)
    for name, value in THETA.items():
        above, below = (
            np.array([part.sum() for part in expected(THETA | {name: value + step}, YS[2])])
            for step in (1e-6, -1e-6)
        )
        assert_allclose(slopes[name][2], (above - below) / 2e-6, rtol=1e-6)


def test_single_precision_follows_the_callers_setting():
    with jax.enable_x64(False):
        ours = quick_jit(everything)(THETA, YS[0])
        assert quick_jit(lambda: jf.simulate(GARCH, THETA, 5, 0, "t"))().dtype == np.float32
    for a, b in zip(ours, expected(THETA, YS[0]), strict=True):
        assert a.dtype == np.float32
        assert_allclose(a, b, rtol=1e-4, atol=1e-5 * np.abs(b).max())


def test_new_values_do_not_trace_again():
    traces = []
    model = jf.Model(**DECLARATION | {"mean": lambda p, h, x: traces.append(1) or p["mu"]})
    jf.loglik(model, NORMAL, YS[0])
    count = len(traces)
    jf.loglik(model, NORMAL | {"mu": np.array(1), "beta": np.array([0.5])}, YS[1])
    assert len(traces) == count > 0


def test_importing_changes_no_global_setting():
    program = (
        "import jax, numpy; before = dict(jax.config.values), numpy.geterr(); import jaxfactor; "
        "assert all(jax.config.values[k] == v for k, v in before[0].items()); "
        "assert numpy.geterr() == before[1] and not jax.config.jax_enable_x64"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    assert subprocess.run([sys.executable, "-c", program], env=environment).returncode == 0


def test_simulation_runs_the_recursion_on_the_keys_shocks():
    shocks, variance, y = np.asarray(jax.random.normal(jax.random.key(3), (30,))), 1.0, []
    for shock in shocks:
        y.append(0.1 + variance**0.5 * shock)
        variance = 0.2 + 0.1 * variance * shock**2 + 0.7 * variance
    assert_allclose(jf.simulate(GARCH, NORMAL, 20, 3, burn=10), y[10:], rtol=1e-12)
    for key in (jax.random.key(3), jax.random.PRNGKey(3), np.int64(3)):
        assert_allclose(jf.simulate(jf.models.GARCH(), NORMAL, 30, key, burn=0), y, rtol=1e-12)


def test_simulation_under_vmap_and_grad():
    def mean_square(omega, key):
        return (jf.simulate(GARCH, THETA | {"mu": 0.0, "omega": omega}, 2000, key, "t") ** 2).mean()

    keys = jax.random.split(jax.random.key(0), 40)
    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(mean_square), (None, 0)))(0.2, keys)
    assert len(np.unique(values)) == 40
    assert values.mean() == pytest.approx(1, abs=0.04)
    assert_allclose(slopes, values / 0.2)  # the whole path scales with the root of omega


def test_scores_of_simulated_factor_garch_have_zero_mean_and_the_information_as_variance():
    model, n_obs = jf.models.LatentFactorGARCH(), 40_000
    theta = {"mu": np.array([1.0, 0, -1]), "loadings": np.array([1.0, 2, 1])}
    theta |= {"specific": np.array([1.0, 0.5, 2]), "alpha": 0.2, "beta": 0.6, "eta": 0.1}

    def draw():
        y = jf.simulate(model, theta, n_obs, 0, "t")
        return jf.scores(model, theta, y, "t"), jf.information(model, theta, y, "t")

    scores, information = quick_jit(draw)()
    whitened = np.linalg.solve(np.linalg.cholesky(information), np.asarray(scores).T)
    assert np.abs(whitened.sum(axis=1)).max() < 4
    assert_allclose(whitened @ whitened.T, np.eye(12), atol=0.08)


def test_simulated_regressors_line_up_with_their_dates():
    model = jf.Model({"b": jf.Param(1.0)}, lambda p, s, x: p["b"] * x[0], lambda p, s, x: 1e-30)
    assert_allclose(jf.simulate(model, {"b": 2.0}, 60, 0, x=YS[0]), 2 * YS[0])
    assert_allclose(jf.simulate(model, {"b": 2.0}, 50, 0, x=YS[0], burn=10), 2 * YS[0, 10:])


def test_a_state_may_hold_counters_and_start_from_integers():
    model = jf.Model(
        {"mu": jf.Param(0.0)},
        mean=lambda p, state, x: p["mu"] * (state["date"] % 2) + state["last"] / 2,
        cov=lambda p, state, x: 1,
        update=lambda p, state, y, x: {"date": state["date"] + 1, "last": y},
        init=lambda p: {"date": 0, "last": 0},
    )
    y, odd = YS[0], np.arange(60) % 2
    scores, hessian, information = quick_jit(
        lambda: [function(model, {"mu": 0.3}, y) for function in FUNCTIONS[1:]]
    )()
    assert_allclose(scores[:, 0], odd * (y - 0.3 - np.append(0, y[:-1]) / 2))
    assert_array_equal([-hessian, information], np.full((2, 1, 1), 30))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": lambda p, h, x: jnp.zeros(2)}, r"mean returned shape \(2,\)"),
        ({"mean": lambda p, h, x: p["nu"]}, "mean.*KeyError.*the parameters are"),
        ({"mean": lambda p, h, x: x[0]}, "pass x="),
        ({"mean": lambda p, h: 0.0}, r"mean\(p, state, x\) failed"),
        ({"cov": lambda p, h, x: jnp.ones(3)}, r"cov returned shape \(3,\)"),
        ({"cov": lambda p, h, x: jnp.eye(2)}, "but y has 1 series"),
        ({"cov": lambda p, h, x: h if h > 0 else 1.0}, "jnp.where"),
        ({"cov": lambda p, h, x: np.exp(h)}, "use jax.numpy"),
        ({"cov": lambda p, h, x: None}, "cov.*returned None"),
        ({"update": lambda p, h, y, x: (h, h)}, "update returned"),
        ({"update": lambda p, h, y, x: jnp.ones(2)}, "changed the shape of state"),
        ({"init": None}, "needs init or presample"),
    ],
)
def test_a_bad_declaration_is_named(change, message):
    for function in FUNCTIONS:
        with pytest.raises(ValueError, match=message):
            function(jf.Model(**DECLARATION | change), NORMAL, YS[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.Param(np.nan), "must be finite"),
        (lambda: jf.Param(-1, lower=0), "outside its bounds"),
        (lambda: jf.Param(0, lower=0, upper=0), "below its upper bound"),
        (lambda: jf.Param([0, 0], lower=[0, 0, 0]), "does not fit"),
        (lambda: jf.Model(**DECLARATION | {"params": {"mu": 0.0}}), "must be a Param"),
        (lambda: jf.Model(**DECLARATION | {"mean": 0.0}), "mean must be a function"),
        (lambda: jf.loglik(jf.models.GARCH, NORMAL, YS[0]), "call it first"),
        (lambda: jf.loglik(GARCH, NORMAL, YS[0], "t"), r"lacks \['eta'\]"),
        (lambda: jf.loglik(GARCH, THETA, YS[0]), r"unknown names \['eta'\]"),
        (lambda: jf.loglik(GARCH, NORMAL | {"mu": np.ones(2)}, YS[0]), "'mu'.*shape"),
        (lambda: jf.loglik(GARCH, np.ones(4), YS[0]), "must be a dict"),
        (lambda: jf.loglik(GARCH, NORMAL, YS[0], "cauchy"), "unknown dist"),
        (lambda: jf.loglik(GARCH, NORMAL, YS[0, :0]), "no observations"),
        (lambda: jf.loglik(GARCH, NORMAL, YS[None]), "a row a date"),
        (lambda: jf.loglik(GARCH, NORMAL, YS[0] + 1j), "y must be real"),
        (lambda: jf.loglik(GARCH, NORMAL, YS[0], x=YS[0, 1:]), "x has 59 rows"),
        (lambda: jf.simulate(GARCH, NORMAL, 0, 0), "n_obs must be"),
        (lambda: jf.simulate(GARCH, NORMAL, 9, 0.5), "key must be"),
        (lambda: jf.simulate(GARCH, NORMAL, 9, jax.random.split(jax.random.key(0))), "one JAX key"),
        (lambda: jf.simulate(GARCH, NORMAL, 9, np.array([1, 2])), "one JAX key"),
        (lambda: jf.simulate(GARCH, NORMAL, 9, 0, x=YS[0]), "x has 60 rows"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
