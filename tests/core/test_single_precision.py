"""A user's functions under JAX's default, single precision. A fit is in double precision even then,
so the same function, with the same NumPy arrays, is traced in both."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf

pytestmark = [pytest.mark.internals, pytest.mark.usefixtures("single_precision")]

X = np.random.default_rng(0).normal(size=(200, 2))
Y = X @ [1.0, -0.5] + np.random.default_rng(1).normal(size=200)
WEIGHTS = (0.1, 0.7)  # which single precision cannot hold
UNIT = {"b": np.ones(2), "variance": 1.0}


def regression(weighted):
    return jf.Model(
        {"b": jf.Param(np.ones(2)), "variance": jf.Param(1.0, lower=0)},
        mean=lambda p, state, x: weighted(p["b"]) @ x,
        cov=lambda p, state, x: p["variance"],
    )


def in_a_variable():
    weights = np.array(WEIGHTS)
    return weights, lambda b: b * weights


def in_a_module():
    module = types.ModuleType("weights_of_a_user")
    module.weights = np.array(WEIGHTS)
    return module.weights, lambda b: b * module.weights


def in_a_loop():
    weights = np.array(WEIGHTS)

    def step(b, _):
        return b * weights, None

    return weights, lambda b: jax.lax.scan(step, b, length=1)[0]


def beside_a_derivative_rule():
    weights, weighted = in_a_module()
    same = jax.custom_jvp(lambda b: b)
    same.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    return weights, lambda b: same(weighted(b))


def held_by_the_user_s_jit():
    weights, weighted = in_a_variable()
    compiled = jax.jit(weighted)
    compiled(jnp.ones(2))
    weighted.compiled = compiled  # which keeps its trace alive
    return weights, weighted


PLACES = [in_a_variable, in_a_module, in_a_loop, beside_a_derivative_rule, held_by_the_user_s_jit]


@pytest.mark.parametrize("dist", [None, "t"])
@pytest.mark.parametrize("place", PLACES)
def test_an_array_is_read_as_it_stands_in_each_precision(place, dist):
    weights, weighted = place()
    model = regression(weighted)
    theta = UNIT | {"eta": 0.25} if dist else UNIT
    law = stats.t(4, scale=0.5**0.5) if dist else stats.norm
    for double, scale in (False, 1), (True, 1), (False, 3):
        weights *= scale
        with jax.enable_x64(double):
            value = jf.loglik(model, theta, Y, dist, X)
        assert value.dtype == (np.float64 if double else np.float32)
        assert_allclose(value, law.logpdf(Y - X @ weights).sum(), rtol=1e-13 if double else 1e-5)


def test_estimate_of_a_matrix_product_is_least_squares():
    estimate = jf.estimate(regression(lambda b: b), Y, x=X)
    assert_allclose(estimate.theta["b"], np.linalg.lstsq(X, Y)[0], atol=2e-3)


@pytest.mark.parametrize(
    "place", [in_a_variable, *(pytest.param(place, marks=pytest.mark.long) for place in PLACES[1:])]
)
def test_a_fit_between_two_simulations_is_in_double_precision(place):
    weights, weighted = place()
    model = regression(weighted)
    without_noise = UNIT | {"variance": 1e-20}
    assert_allclose(jf.simulate(model, without_noise, 200, 0, x=X), X @ weights, atol=1e-6)
    fit = jf.fit(model, Y, x=X)
    assert_allclose(fit.theta["b"], np.linalg.lstsq(X * weights, Y)[0], rtol=1e-6)
    assert_allclose(fit.conditional_mean, X @ (fit.theta["b"] * weights), atol=1e-13)
    draws = jf.simulate(model, fit.theta | {"variance": 1e-20}, 200, 0, x=X)
    assert_allclose(draws, fit.conditional_mean, atol=1e-5)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        jax.disable_jit,
    ],
)
def test_a_setting_of_jax_is_not_taken_for_a_changed_value(setting):
    model = regression(lambda b: (jnp.eye(2) * b * jnp.arange(1, 3)).sum(axis=0))
    with jax.numpy_rank_promotion("allow"):
        fit = jf.fit(model, Y, x=X)
    with setting():
        packed = pickle.dumps(fit)
    with jax.numpy_rank_promotion("allow"):
        assert_allclose(pickle.loads(packed).conditional_mean, fit.conditional_mean)


def test_a_user_s_distribution_reads_its_arrays_in_each_precision():
    means, shares = np.array([-0.3, 0.7]), np.array([0.7, 0.3])
    spread = (1 - shares @ means**2) ** 0.5

    class Mixture(jf.distributions.AbstractDistribution):
        def parameters(self, n_series):
            return {}

        def logpdf(self, shocks, theta=None):
            parts = jax.scipy.stats.norm.pdf(shocks[:, None], means[None], spread)
            return jnp.log(parts @ shares)

        def sample(self, key, n_obs, theta=None, *, n_series=1):
            first, second = jax.random.split(key)
            centres = jax.random.choice(first, means, (n_obs,), p=shares)
            return centres + spread * jax.random.normal(second, (n_obs,))

    expected = np.log(stats.norm.pdf(Y[:, None], means, spread) @ shares).sum()
    for double in False, True, False:
        with jax.enable_x64(double):
            value = jf.loglik(jf.models.GARCH(0, 0), {"mu": 0.0, "omega": 1.0}, Y, Mixture())
        assert_allclose(value, expected, rtol=1e-13 if double else 1e-5)


def test_arguments_that_a_compiled_function_holds_are_read_afresh():
    model = regression(lambda b: b)
    y = Y.copy()
    slopes = np.array(WEIGHTS)

    def height():
        return jf.loglik(model, UNIT | {"b": slopes}, y, x=X)

    compiled = jax.jit(height)
    compiled()
    y += 1
    with jax.enable_x64(True):
        assert_allclose(jax.jit(lambda: height())(), stats.norm.logpdf(y - X @ slopes).sum(), 1e-13)
