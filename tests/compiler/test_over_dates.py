"""Functions of a whole sample, as kernels, compute what JAX computes on the sample alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.windows import Windows

pytestmark = pytest.mark.internals

PAIR = jax.ShapeDtypeStruct((2,), float)
LENGTHS = np.array([20, 8, 13, 20, 9, 20, 8, 17, 20, 11, 12])
SAMPLES = np.random.default_rng(0).normal(size=(len(LENGTHS), 20, 2))
THETAS = np.random.default_rng(1).uniform(0.1, 0.4, (len(LENGTHS), 2))


def kernel_of(function):
    return Kernel.of(function, (PAIR,), PAIR, most_nodes=10**5, shortest=8)


def passes(kernel):
    return [node.detail.work for node in kernel.graph.nodes if node.op == "call"]


def variances(theta, y):
    def step(variance, row):
        return 0.1 + theta[0] * row**2 + theta[1] * variance, variance

    return lax.scan(step, y.var(axis=0), y)


def loglik(theta, y):
    variance = variances(theta, y)[1]
    return -(jnp.log(variance) + y**2 / variance).sum()


def lagged(y, lag):
    return jnp.concatenate([jnp.zeros_like(y[:lag]), y[:-lag]])


def moments(theta, y):
    centred = y - y.mean(axis=0, keepdims=True)
    return y.var(), centred.T @ centred, (centred**3).mean(axis=0), y.shape[0] * theta


def extremes(theta, y):
    counts = (y > theta[None]).sum(axis=0), (y > 1).astype(int).max(), y.astype(jnp.int32).min()
    return y.min(axis=0), y.max(), y.prod(), (y > -2).all(axis=0), (y > 2).any(), counts


def lags(theta, y):
    runs = (y[2:] > 0) & (y[1:-1] > 0) & (y[:-2] > 0)
    padded = jnp.pad(y, ((2, 0), (0, 0)), constant_values=0.5)[:-2]
    fronted = jnp.concatenate([theta[None], 2 * theta[None], y[3:]])
    shifted = y[1:].T @ y[:-1], runs.sum(), jnp.diff(y, axis=0).max(), (y * lagged(y, 3)).sum()
    return shifted, padded, (fronted * y[:-1]).sum(axis=0), y[2:-3].sum(), y[1:].min()


def picks(theta, y):
    anywhere = y[(30 * theta[0]).astype(int) - 6]
    return y[0], y[-1], y[:3, 1], y[-2:], y[2:][1], anywhere, lax.dynamic_slice_in_dim(y, 15, 2)


def running(theta, y):
    dates = jnp.arange(y.shape[0])
    totals = jnp.cumsum(y - y.mean(axis=0, keepdims=True), axis=0)
    return (totals**2).sum(), lax.cummax(y), dates, dates[1:] @ jnp.cumsum(y[1:, 0])


def within_dates(theta, y):
    def date(row):
        root = jnp.linalg.cholesky(jnp.outer(row, row) + jnp.diag(theta))
        chosen = lax.cond(row[0] > 0, jnp.cumsum, jnp.flip, row)
        return jnp.diagonal(root) + chosen.at[1].set(row[jnp.argmax(row)])

    return jax.vmap(date)(y), jnp.stack([y, -y], axis=2).reshape(-1, 4).T[1:3].T


def scans(theta, y):
    def step(carry, row):
        total, count, older = carry
        return (theta[0] * total + row[0] @ row[1], count + 1, row[0]), older

    shorter = lax.scan(step, (0.0, 0, theta), (y[1:-1], y[2:]))
    return variances(theta, y), shorter[0], shorter[1].sum(axis=0)


def derivatives(theta, y):
    return jax.jacfwd(loglik)(theta, y), jax.jacfwd(jax.jacfwd(loglik))(theta, y)


def passes_in_branches(theta, y):
    def shrink(state):
        return state[0] + 1, jnp.clip(y, -state[1], state[1]).std()

    looped = lax.while_loop(lambda state: (state[1] > 0.5) & (state[0] < 9), shrink, (0, 9.0))
    chosen = lax.cond(theta[0] > 0.25, lambda: y.sum(), lambda: y.std())
    return looped, chosen, lax.fori_loop(0, 70, lambda i, a: a * theta[0] + i, y[0])


@pytest.mark.parametrize(
    "function",
    [moments, extremes, lags, picks, running, within_dates, scans, derivatives, passes_in_branches],
)
def test_each_sample_gets_what_it_would_get_alone(function):
    found = kernel_of(function)(THETAS, data=Windows.whole(SAMPLES)._replace(lengths=LENGTHS))
    alone = jax.jit(function)
    for i in np.flatnonzero(np.isin(LENGTHS, (8, 20))):
        expected = jax.tree.leaves(alone(THETAS[i], SAMPLES[i, : LENGTHS[i]]))
        for ours, theirs in zip(jax.tree.leaves(found), expected, strict=True):
            assert ours.dtype == theirs.dtype
            own = ours[i, : len(theirs)] if theirs.ndim else ours[i]
            assert_allclose(own, theirs, rtol=1e-11, atol=1e-13)


def test_dates_after_a_samples_end_are_nan_and_windows_may_overlap():
    series = SAMPLES.reshape(-1, 2)
    firsts = 7 * np.arange(len(LENGTHS))
    found = kernel_of(lambda theta, y: 2 * y)(THETAS, data=Windows(series, firsts, LENGTHS))
    for first, length, doubled in zip(firsts, LENGTHS, found, strict=True):
        assert_array_equal(doubled[:length], 2 * series[first : first + length])
        assert np.isnan(doubled[length:]).all()


@pytest.mark.parametrize(("first", "length"), [(13, 8), (-1, 8), (0, 21), (0, 0)])
def test_a_window_outside_the_data_is_refused(first, length):
    with pytest.raises(ValueError, match="a kernel for dates"):
        kernel_of(moments)(THETAS[:1], data=Windows(SAMPLES[0], *np.array([[first], [length]])))


def test_inside_xla_it_gives_the_same():
    kernel = kernel_of(variances)

    def traced(theta, y):
        return kernel.traced(theta, data=y, otherwise=variances)

    found = jax.jit(jax.vmap(traced))(THETAS, SAMPLES)
    jax.tree.map(assert_array_equal, found, kernel(THETAS, data=Windows.whole(SAMPLES)))


def test_sums_share_a_pass_and_zero_derivatives_are_not_carried():
    assert len(passes(kernel_of(moments))) == 2

    def with_an_idle_parameter(theta, y):
        return jax.jacfwd(lambda own: loglik(own[:2], y))(jnp.append(theta, jnp.ones(3)))

    carried = passes(kernel_of(with_an_idle_parameter))[-1].carried
    assert len(carried) == 6  # for each series, the variance and two derivatives


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda theta, y: y.sum() / len(y), "needs to know the length"),
        (lambda theta, y: jnp.sort(y, axis=0), "sort across dates"),
        (lambda theta, y: y[::-1], "rev across dates"),
        (lambda theta, y: y.argmax(axis=0), "argmax across dates"),
        (lambda theta, y: y[::2].sum(), "an axis of size"),
        (lambda theta, y: (y @ y.T).sum(), "an array of shape"),
        (lambda theta, y: y.ravel().cumsum().max(), "an array of shape"),
        (lambda theta, y: jnp.concatenate([y[1:], y[:1]]), "entries after the last date"),
        (lambda theta, y: jnp.concatenate([y[:1], y]).sum(), "longer than the sample"),
        (lambda theta, y: y[1:], "a result of shape"),
        (lambda theta, y: lax.cumsum(y, reverse=True), "cumsum across dates"),
        (jax.grad(loglik), "a scan that looks at later dates"),
    ],
)
def test_what_one_pass_forwards_cannot_do_is_refused(function, cause):
    with pytest.raises(CannotUnroll, match=cause):
        kernel_of(function)


@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_eigenvalues_and_vectors_are_those_of_lapack(n):
    halves = np.random.default_rng(n).normal(size=(9, n, n))
    matrices = halves + halves.mT
    matrices[0] = 0
    matrices[1] = np.eye(n)
    matrices[2] = 1  # of rank one
    matrices[3] *= 1e-100
    matrices[4] = np.nan
    example = jax.ShapeDtypeStruct((n, n), float)
    values, vectors = Kernel.of(jnp.linalg.eigh, (example,), most_nodes=10**5)(matrices)
    assert np.isnan(values[4]).all()
    for matrix, value, vector in zip(
        *(np.delete(a, 4, 0) for a in (matrices, values, vectors)), strict=True
    ):
        rounding = 2e-14 * np.abs(matrix).max()
        assert_allclose(value, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding)
        assert_allclose(vector * value[None] @ vector.T, matrix, rtol=0, atol=rounding)
        assert_allclose(vector.T @ vector, np.eye(n), atol=1e-14)
