"""Every covariance structure against dense algebra."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from declared import quick_jit
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor._core.covariance import Dense
from jaxfactor._linalg import definite

SEEDS, LOG_UNITS = st.integers(0, 2**32), st.integers(0, 4)
BUILD = {"diagonal": jf.Diagonal, "dense": Dense, "root": jf.Root, "low rank": jf.LowRank}


def low_rank(loadings, factor_cov, specific):
    middle = factor_cov if factor_cov.ndim == 2 else factor_cov * np.eye(loadings.shape[1])
    return loadings @ (middle + middle.T) / 2 @ loadings.T + np.diag(specific)


MATRIX = {
    "diagonal": np.diag,
    "dense": lambda matrix: (matrix + matrix.T) / 2,
    "root": lambda b: b @ b.T,
    "low rank": low_rank,
}


@functools.partial(quick_jit, n_static=1)
def operations(kind, parts, tangents, residual):
    def density(*parts):
        return jnp.stack(BUILD[kind](*parts).log_det_and_squared_norm(residual))

    cov = BUILD[kind](*parts)
    d_cov = jax.vmap(lambda *d: jax.jvp(BUILD[kind], parts, d)[1])(*tangents)
    return {
        "dense": cov.dense(),
        "variances": cov.variances(),
        "density": density(*parts),
        "slopes": jax.vmap(lambda *d: jax.jvp(density, parts, d)[1])(*tangents),
        "solved": cov.solve(residual[None])[0],
        "traces": cov.trace_products(d_cov),
        "whitened": cov.whiten(residual),
        "restored": cov.colour(cov.whiten(residual)),
    }


def assert_equals_dense_algebra(kind, parts, sizes, units, rng):
    """`sizes` scales the directions of the derivatives, and `units` the series."""
    tangents = tuple(
        np.array([rng.normal(size=part.shape) * size for _ in range(3)])
        for part, size in zip(parts, sizes, strict=True)
    )
    e, both = rng.normal(size=len(units)), np.outer(units, units)
    ours = jax.tree.map(np.asarray, operations(kind, parts, tangents, e * units))

    def stepped(i):
        return MATRIX[kind](*(a + 1e-30j * d[i] for a, d in zip(parts, tangents, strict=True)))

    cov = MATRIX[kind](*parts) / both
    d_cov = np.array([stepped(i).imag * 1e30 / both for i in range(3)])
    solved, relative = np.linalg.solve(cov, e), np.linalg.inv(cov) @ d_cov
    root = parts[0] / units[:, None] if kind == "root" else np.linalg.cholesky(cov)
    pairs = {
        "dense": (both, cov),
        "variances": (units**2, np.diag(cov)),
        "density": (1, [np.linalg.slogdet(cov)[1] + 2 * np.log(units).sum(), e @ solved]),
        "slopes": (1, np.column_stack([np.einsum("iaa->i", relative), -d_cov @ solved @ solved])),
        "solved": (1 / units, solved),
        "traces": (1, np.einsum("iab,jba->ij", relative, relative)),
        "whitened": (1, np.linalg.solve(root, e)),
        "restored": (units, e),
    }
    for name, (unit, expected) in pairs.items():
        tolerance = 1e-12 * np.linalg.cond(cov) * max(np.abs(expected).max(), 1)
        assert_allclose(ours[name] / unit, expected, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize(
    ("kind", "n"),
    [("diagonal", 1), ("diagonal", 4), ("dense", 3), ("dense", 8), ("root", 2), ("root", 8)],
)
@given(seed=SEEDS, log_units=LOG_UNITS)
def test_full_structures(kind, n, seed, log_units):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-log_units, log_units, n)
    b = rng.normal(size=(n, n))
    size = {"diagonal": units**2, "dense": np.outer(units, units), "root": units[:, None]}[kind]
    value = {"diagonal": rng.uniform(0.1, 2, n), "dense": b @ b.T + np.eye(n), "root": b}[kind]
    assert_equals_dense_algebra(kind, (value * size,), (size,), units, rng)


@pytest.mark.internals
@pytest.mark.parametrize(
    ("n", "count"),
    [(7, 2), (8, 5), (41, 2), (definite.MOST_ELIMINATED, 4), (definite.MOST_ELIMINATED + 1, 2)],
)
def test_one_inverse_gives_a_dates_derivatives(n, count):
    rng = np.random.default_rng(n)
    b, moves = rng.normal(size=(n, n)), rng.normal(size=(count, n, n))
    cov, e, d_mean = b @ b.T + np.eye(n), rng.normal(size=n), rng.normal(size=(count, n))

    @jax.jit
    def ours(cov, moves):
        own = Dense(cov).linearised(e, 0 * e, d_mean, Dense(moves))
        return *own[:2], own.gradient(0, 1), own.log_det_gradient(), own.location(), own.traces()

    inverse, symmetric = np.linalg.inv(cov), (moves + moves.mT) / 2
    weights, relative = inverse @ e, inverse @ symmetric
    expected = (
        np.linalg.slogdet(cov)[1],
        e @ weights,
        -(2 * d_mean + symmetric @ weights) @ weights,
        np.einsum("iaa->i", relative),
        d_mean @ inverse @ d_mean.T,
        np.einsum("iab,jba->ij", relative, relative),
    )
    for found, own in zip(ours(cov, moves), expected, strict=True):
        assert_allclose(found, own, rtol=1e-10)
    slope = jax.grad(lambda size: ours(cov, size * moves)[-1].sum())(1.0)
    assert slope == pytest.approx(2 * expected[-1].sum(), rel=1e-10)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_an_inverse_loses_no_more_digits_than_its_condition_explains(condition):
    rng = np.random.default_rng(0)
    turn, units = np.linalg.qr(rng.normal(size=(11, 11)))[0], 2.0 ** rng.integers(-40, 40, 11)
    matrix = turn * np.geomspace(1, 1 / condition, 11) @ turn.T
    matrix, both = (matrix + matrix.T) / 2, np.outer(units, units)
    with mpmath.workdps(50):
        exact = mpmath.matrix(matrix.tolist())
        inverse, log_det = np.array((exact**-1).tolist(), float), mpmath.log(mpmath.det(exact))
    found, tolerance = definite.inverse_and_log_det(matrix * both), 1e-15 * condition
    assert_allclose(found[0] * both, inverse, rtol=0, atol=tolerance * np.abs(inverse).max())
    assert found[1] - 2 * np.log(units).sum() == pytest.approx(float(log_det), abs=tolerance)


@pytest.mark.parametrize("n", [7, 8, definite.MOST_ELIMINATED + 1])
@pytest.mark.parametrize("last", [(1, 0), (1, -1), (-1, -1)])
def test_a_matrix_that_is_not_definite_has_no_inverse(n, last):
    inverse, log_det = definite.inverse_and_log_det(np.diag([*np.ones(n - 2), *last]))
    assert np.isnan(inverse).any() and not np.isfinite(log_det)


@pytest.mark.long
@pytest.mark.parametrize(
    ("n", "k", "factor_axes"), [(3, 1, 0), (5, 2, 0), (5, 2, 1), (8, 3, 2), (2, 3, 1)]
)
@given(
    seed=SEEDS,
    log_units=LOG_UNITS,
    n_small=st.integers(0, 3),
    small=st.sampled_from([0.0, 1e-14, 1e-7]),
)
def test_low_rank_with_up_to_k_vanishing_specific_variances(
    n, k, factor_axes, seed, log_units, n_small, small
):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-log_units, log_units, n)
    specific, half = rng.uniform(0.2, 2, n), rng.normal(size=(k, k))
    specific[rng.permutation(n)[: min(n_small, k)]] = small
    factor_cov = [np.array(1.7), rng.uniform(0.2, 2, k), half @ half.T + np.eye(k) / 5][factor_axes]
    parts = rng.normal(size=(n, k)) * units[:, None], factor_cov, specific * units**2
    assert_equals_dense_algebra("low rank", parts, (units[:, None], 1, units**2), units, rng)


@pytest.mark.parametrize(
    ("loadings", "factor_cov", "specific"),
    [
        ([[1, 0], [0, 0], [2, 0], [1, 0], [-1, 0]], [1, 2], [1, 1, 0, 2, 1]),
        (np.zeros((5, 2)), [1, 2], [1, 1, 3, 2, 1]),
        ([[1, 2], [1, 2], [1, 2], [0, 1], [3, 0]], [1, 2], [1, 1, 1, 0, 0]),
        ([[1, 2], [1, 1], [2, 2], [0, 1], [3, 0]], [1, 0], [0, 1, 1, 1, 1]),
    ],
    ids=["unused factor", "no loadings", "equal rows", "factor without variance"],
)
def test_low_rank_with_degenerate_parts(loadings, factor_cov, specific):
    parts = tuple(np.array(part, dtype=float) for part in (loadings, factor_cov, specific))
    assert_equals_dense_algebra("low rank", parts, (1, 1, 1), np.ones(5), np.random.default_rng(0))


@pytest.mark.parametrize("specific", [[1.0, 0.5, 2.0, 1.0], [1.0, 0.0, 2.0, 0.0]])
def test_posterior_is_the_linear_projection(specific):
    rng = np.random.default_rng(0)
    c, e, factor_cov = rng.normal(size=(4, 2)), rng.normal(size=4), np.array([[2, 0.6], [0.6, 1]])
    gain = np.linalg.solve(low_rank(c, factor_cov, specific), c @ factor_cov).T
    factors, mse = quick_jit(lambda: jf.LowRank(c, factor_cov, specific).posterior(e))()
    assert_allclose(factors, gain @ e, atol=1e-12)
    assert_allclose(mse, factor_cov - gain @ c @ factor_cov, atol=1e-12)


LOADINGS = np.array([[1.0, 0.5], [0.3, 1.0], [1.0, 1.0], [2.0, -1.0]])
NOT_POSITIVE_DEFINITE = {
    "negative variances": lambda: jf.Diagonal([-1.0, -1.0, 1.0, 1.0]),
    "two negative eigenvalues": lambda: Dense(jnp.diag(jnp.array([-1.0, -1.0, 1.0, 1.0]))),
    "too many zeros": lambda: jf.LowRank(LOADINGS, 1.0, [0.0, 0.0, 0.0, 1.0]),
    "negative specific variances": lambda: jf.LowRank(LOADINGS, 1.0, [-9.0, -9.0, 1.0, 1.0]),
    "negative factor variances": lambda: jf.LowRank(LOADINGS, [-9.0, -9.0], 1.0),
    "indefinite factors": lambda: jf.LowRank(LOADINGS, [[1.0, 9.0], [9.0, 1.0]], 1.0),
}


@pytest.mark.parametrize("name", NOT_POSITIVE_DEFINITE)
def test_a_matrix_that_is_not_positive_definite_has_no_density(name):
    def evaluate():
        cov = NOT_POSITIVE_DEFINITE[name]()
        return cov.dense(), sum(cov.log_det_and_squared_norm(jnp.ones(4)))

    matrix, density = quick_jit(evaluate)()
    assert np.linalg.eigvalsh(matrix)[0] < 1e-12
    assert not np.isfinite(density)


def shapes(jaxpr):
    yield from (var.aval.shape for eqn in jaxpr.eqns for var in eqn.outvars)
    for inner in subjaxprs(jaxpr):
        yield from shapes(inner)


def test_the_low_rank_likelihood_its_gradient_and_simulation_form_no_square_array():
    n, model = 37, jf.models.LatentFactorGARCH(2)
    theta = {name: param.start for name, param in model.declare(n).params.items()}

    def both(theta):
        y = jf.simulate(model, theta, 5, 0)
        return jax.value_and_grad(lambda theta: jf.loglik(model, theta, y))(theta)

    found = set(shapes(jax.make_jaxpr(both)(theta).jaxpr))
    assert (n, 2) in found
    assert not [shape for shape in found if shape.count(n) > 1 or n * n in shape]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.Diagonal(np.eye(2)), r"\(N,\) array"),
        (lambda: jf.Root(np.ones((3, 2))), r"\(N, N\) matrix"),
        (lambda: jf.LowRank(1.0, 1.0, 1.0), "loadings must be"),
        (lambda: jf.LowRank(LOADINGS, np.ones(3), 1.0), "factor_cov has shape"),
        (lambda: jf.LowRank(LOADINGS, 1.0, np.ones(3)), "specific has shape"),
    ],
)
def test_wrong_shapes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_wide_dense_covariance_makes_no_batched_lapack_call():
    """On few cores, two such calls at once hang the process."""
    n = definite.MOST_ELIMINATED + 1
    model = jf.Model(
        {"v": jf.Param(np.ones(2))},
        mean=lambda p, state, x: 0.0,
        cov=lambda p, state, x: p["v"][0] * np.eye(n) + p["v"][1] * x[0] * np.ones((n, n)),
    )
    theta, y, x = {"v": jnp.ones(2)}, np.ones((3, 50, n)), np.ones((50, 1))
    for function in (
        jf.hessian,
        jf.information,
        lambda m, t, y, x: jf.simulate(m, t, 50, 0, x=x) + y,
    ):
        program = (
            jax.jit(jax.vmap(lambda y, f=function: f(model, theta, y, x=x))).lower(y).as_text()
        )
        calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
        assert calls
        assert all(f"(tensor<{n}x{n}xf64>" in line for line in calls)
