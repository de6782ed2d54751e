"""A function of a padded sample equals the function of the sample, or is reported unsupported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor._compiler.padding import ignoring_padding, least_padded_length
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood.functions import prepare

pytestmark = pytest.mark.internals

PADDED, LENGTHS = 160, (2, 17, 131, 160)
A = np.array(0.3)
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=PADDED), RNG.normal(size=(PADDED, 2))


def smoothed(a, y, reverse):
    return lax.scan(lambda level, y_t: (a * level + y_t, level), a, y, reverse=reverse)


def later(y):
    return jnp.arange(y.shape[0]) + 3


SUPPORTED = {
    "variance": lambda a, y, x: jnp.var(y - a, ddof=1),
    "columns": lambda a, y, x: (x.mean(axis=0), jnp.std(a * x, axis=0)),
    "covariance": lambda a, y, x: (x - a).T @ (x - a) / x.shape[0],
    "least squares": lambda a, y, x: jnp.linalg.solve(x.T @ x + a * np.eye(2), x.T @ y),
    "extremes": lambda a, y, x: (jnp.max(a * y), jnp.min(y), jnp.all(y < 9), jnp.any(y > 9)),
    "product": lambda a, y, x: jnp.prod(1 + a * y / 100),
    "count": lambda a, y, x: (y > a).sum(),
    "first": lambda a, y, x: (y[0], a * y[:75].var()),
    "last": lambda a, y, x: (a * y[-1], x[-2]),
    "last few": lambda a, y, x: (a * y[-10:], x[-5:-2, 1]),
    "last few by slice": lambda a, y, x: a * lax.slice(y, [y.shape[0] - 7], y.shape, [2]),
    "autocovariance": lambda a, y, x: a * (y[1:] * y[:-1]).mean(),
    "weights from the end": lambda a, y, x: a ** (y.shape[0] - jnp.arange(y.shape[0])) @ y,
    "running sum": lambda a, y, x: (jnp.cumsum(a * y) ** 2).mean(),
    "prepended": lambda a, y, x: (jnp.concatenate([a[None], y[:-1]]) * y).sum(),
    "scan": lambda a, y, x: (smoothed(a, y, False)[0], smoothed(a, y, False)[1].var()),
    "reverse scan": lambda a, y, x: (smoothed(a, y, True)[0], smoothed(a, y, True)[1].var()),
    "window past the end": lambda a, y, x: a * lax.dynamic_slice_in_dim(y, 140, 2),
    "clipped indices": lambda a, y, x: a * jnp.take(y, later(y), mode="clip").sum(),
    "filled indices": lambda a, y, x: a * jnp.take(x, later(y), 0, fill_value=2.0).sum(axis=0),
    "indices past the end": lambda a, y, x: y[later(y)].sum() + a,
    "singular on padding": lambda a, y, x: jnp.sqrt(a * jnp.diff(y) ** 2).mean(),
}
MAYBE = {
    "median": lambda a, y, x: a * jnp.median(y),
    "sorted": lambda a, y, x: a * jnp.sort(y)[0],
    "reversed": lambda a, y, x: a * y[::-1][0],
    "largest's position": lambda a, y, x: a * jnp.argmax(y),
    "largest integer": lambda a, y, x: a * jnp.max(y.astype(int)),
    "every other": lambda a, y, x: a * y[::2].mean(),
    "first half": lambda a, y, x: a * y[: y.shape[0] // 2].mean(),
    "rolled": lambda a, y, x: a * (jnp.roll(y, 1) * y).sum(),
    "appended": lambda a, y, x: (jnp.append(y[1:], a) * y).sum(),
    "flattened": lambda a, y, x: a * x.T.ravel().var(),
    "reverse running sum": lambda a, y, x: a * lax.cumsum(y, reverse=True)[0],
    "convolved": lambda a, y, x: a * jnp.convolve(y, jnp.ones(2), "same").sum(),
    "loop": lambda a, y, x: lax.fori_loop(0, y.shape[0], lambda t, s: a * s + y[t], a),
    "branch": lambda a, y, x: lax.cond(a > 0, jnp.mean, jnp.var, y),
    "length in a branch": lambda a, y, x: lax.cond(a > 0, lambda: a * y.shape[0], lambda: a),
    "python length": lambda a, y, x: a * y.sum() / len(y),
    "overwritten": lambda a, y, x: y.at[-1].set(a).sum(),
    "numpy's covariance": lambda a, y, x: a * jnp.cov(x, rowvar=False),
    "missing skipped": lambda a, y, x: a * jnp.nanvar(y),
}


def padded(values, length, fill):
    return np.concatenate([values[:length], np.full_like(values[length:], fill)])


def with_slope(function):
    """The values, and the gradient of their sum."""

    def total(a, *args):
        values = function(a, *args)
        return sum(jnp.sum(leaf * 1.0) for leaf in jax.tree.leaves(values)), values

    return jax.jit(jax.grad(total, has_aux=True))


@pytest.mark.parametrize("name", SUPPORTED | MAYBE)
def test_padding_changes_neither_value_nor_gradient(name):
    function = (SUPPORTED | MAYBE)[name]
    least = least_padded_length(function, A, (Y, X))
    if least is None:
        assert name in MAYBE
        return
    replay = with_slope(lambda a, rows, length: ignoring_padding(function, a, rows, length))
    for length in [n for n in LENGTHS if n >= least][:2]:
        rows = padded(Y, length, 50.0), padded(X, length, -50.0)
        expected = with_slope(function)(A, Y[:length], X[:length])
        pairs = zip(*map(jax.tree.leaves, (replay(A, rows, length), expected)), strict=True)
        for ours, theirs in pairs:
            assert_allclose(ours, theirs, rtol=1e-12, atol=1e-13, equal_nan=False)


def test_a_result_with_a_time_axis_is_unsupported():
    assert least_padded_length(lambda a, y: a * y, A, (Y,)) is None


def test_a_sample_too_short_for_the_trace_is_served_unpadded():
    def function(a, y):
        return a * y[:75].mean()

    assert least_padded_length(function, A, (Y,)) >= 75
    assert_allclose(ignoring_padding(function, A, (Y[:20],), 20), A * Y[:20].mean())


@pytest.mark.parametrize("presample", ["sample", "backcast"])
def test_padded_garch_likelihood_equals_the_closed_form(presample):
    model = jf.models.GARCH(mean=jf.models.ARMA(ma=1), presample=presample)
    theta = {"mu": 0.1, "ma": 0.3, "omega": 0.2, "alpha": 0.1, "beta": 0.7}
    likelihood, flat, _ = prepare(model, theta, Y, None, None)
    evaluate = jax.jit(jax.value_and_grad(likelihood.total))
    for length in LENGTHS:
        value, score = evaluate(flat, Sample(padded(Y, length, 50.0)[:, None], length=length))
        moments = jf.analytic.garch_moments(theta, Y[:length], presample=presample)
        assert_allclose(value, jf.analytic.log_density(moments, Y[:length]).sum(), rtol=1e-12)
        assert_allclose(score, jf.analytic.scores(moments, Y[:length]).sum(axis=0), rtol=1e-10)
