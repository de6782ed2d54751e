"""`filter` and `states`, against recursions written out in NumPy."""

import jax
import numpy as np
import pytest
from declared import factor_samples, garch, garch_samples
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf

THETA = {"mu": 0.02, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
YS = garch_samples(2, 300, seed=1)


def variances(theta, y):
    found = [theta["omega"] / (1 - theta["alpha"] - theta["beta"])]
    for shock in y[:-1] - theta["mu"]:
        found.append(theta["omega"] + theta["alpha"] * shock**2 + theta["beta"] * found[-1])
    return np.array(found)


def test_one_series_under_jit_vmap_and_grad():
    found = jax.jit(jax.vmap(lambda y: jf.filter(garch(), THETA | {"eta": 0.1}, y, dist="t")))(YS)
    expected = [variances(THETA, y) for y in YS]
    assert_allclose(found.cov, expected, rtol=1e-13)
    assert_allclose(found.states, expected, rtol=1e-13)
    assert_allclose(found.mean, np.full((2, 300), 0.02))
    slope = jax.grad(lambda y: jf.filter(garch(), THETA, y).cov[-1])(YS[0])
    assert_allclose(slope[-3:], np.array([0.85 * 0.2, 0.2, 0]) * (YS[0, -3:] - 0.02))


@pytest.mark.parametrize(
    ("model", "skipped"), [(jf.models.StaticFactor(), 0), (jf.models.VAR(1), 1)], ids=repr
)
def test_the_moments_of_several_series_give_the_likelihood(model, skipped):
    y = factor_samples(1, 80, 0, [1.0, 0.8, 1.2], np.ones(3))[0]
    fit = jf.fit(model, y)
    found = jf.filter(model, fit.theta, y)
    rows = zip(y[skipped:], np.asarray(found.mean), np.asarray(found.cov), strict=True)
    assert sum(stats.multivariate_normal.logpdf(*row) for row in rows) == pytest.approx(fit.loglik)
    assert jax.tree.all(jax.tree.map(np.allclose, fit.states, found.states))


def test_the_states_of_a_fit_of_new_data_and_of_a_ragged_batch():
    fit = jf.fit(garch(), YS[0, :250])
    expected = variances(fit.theta, YS[0])
    assert_allclose(fit.states, expected[:250])
    assert_allclose(fit.filter(YS[0, 250:]).states, expected[250:])
    states = jf.fit_batch(garch(), [YS[0, :250], YS[1]]).states
    assert_allclose(states[0], [*expected[:250], *[np.nan] * 50], rtol=1e-5)


def test_a_star_import_leaves_pythons_own_filter():
    exec("from jaxfactor import *", names := {})
    assert "filter" not in names and "filter" in dir(jf)
