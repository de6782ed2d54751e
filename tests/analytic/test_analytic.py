"""Autodiff equals the papers' closed forms."""

import ast
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from arch import arch_model
from declared import quick_jit
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf
from jaxfactor import analytic
from jaxfactor.models import ARMA, GARCH, LatentFactorGARCH, StaticFactor

T, N = 90, 4
RNG = np.random.default_rng(0)
Y = RNG.standard_t(6, (T, N)) + RNG.normal(size=(T, 1))
X = RNG.normal(size=(T, 2))
ETAS = {"normal": [None], "t": [0.0, 1e-6, 0.15, 0.499]}


def with_eta(theta, eta):
    theta = {name: np.asarray(value, dtype=float) for name, value in theta.items()}
    return theta if eta is None else theta | {"eta": np.asarray(eta)}


def autodiff(model, y, dist, x=None, functions=(jf.loglik, jf.scores, jf.hessian, jf.information)):
    return quick_jit(lambda theta: [f(model, theta, y, dist, x) for f in functions])


def closed_forms(moments, y, eta):
    return [
        analytic.log_density(moments, y, eta=eta).sum(),
        analytic.scores(moments, y, eta=eta),
        analytic.hessian(moments, y, eta=eta),
        analytic.information(moments, eta=eta),
    ]


def assert_equal(ours, expected):
    for a, b in zip(ours, expected, strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=False)


GARCH_CASES = [
    (GARCH(), "normal"),
    (GARCH(), "t"),
    (GARCH(0, 0), "t"),
    (GARCH(3, 0, "zero", "backcast"), "normal"),
    (GARCH(1, 2, ARMA(ar=2), "unconditional"), "normal"),
    (GARCH(2, 1, ARMA(ma=1, constant=False), 1.7), "t"),
    (GARCH(1, 1, ARMA(1, 1), "backcast"), "normal"),
    (GARCH(2, 2, ARMA(2, 2)), "t"),
]


@pytest.mark.long
@pytest.mark.parametrize(("model", "dist"), GARCH_CASES, ids=lambda a: getattr(a, "presample", a))
def test_garch_equals_its_recursions(model, dist):
    values = {
        "mu": 0.2,
        "ar": [0.3, -0.1][: model.mean.ar],
        "ma": [-0.4, 0.2][: model.mean.ma],
        "omega": 0.3,
        "alpha": [0.1, 0.0, 0.05][: model.arch],
        "beta": [0.5, 0.2][: model.garch],
    }
    y, evaluate = Y[:, 0], autodiff(model, Y[:, 0], dist)
    for eta in ETAS[dist]:
        theta = with_eta({name: values[name] for name in model.declare(1).params}, eta)
        moments = analytic.garch_moments(theta, y, presample=model.presample)
        assert_equal(evaluate(theta), closed_forms(moments, y, eta))


def test_garch_recursion_and_density_equal_the_arch_package():
    y = Y[:, 0]
    theta = {"mu": 0.2, "omega": 0.3, "alpha": [0.1, 0.05], "beta": [0.5, 0.2]}
    peer = arch_model(y, p=2, q=2, dist="t").fix([0.2, 0.3, 0.1, 0.05, 0.5, 0.2, 8.0])
    moments = analytic.garch_moments(theta, y, presample="backcast")
    assert_allclose(moments.cov[:, 0, 0], peer.conditional_volatility**2, rtol=1e-12)
    assert analytic.log_density(moments, y, eta=1 / 8).sum() == pytest.approx(peer.loglikelihood)


def factor_theta(model):
    rng = np.random.default_rng(1)
    ranges = {"loadings": (0.3, 1.5), "specific": (0.5, 2), "alpha": (0.1, 0.2), "beta": (0.5, 0.8)}
    params = model.declare(N).params
    return {k: rng.uniform(*ranges.get(k, (-0.3, 0.3)), p.shape) for k, p in params.items()}


FACTOR_CASES = [
    (StaticFactor(1), "normal"),
    (StaticFactor(2, ARMA(ar=1)), "t"),
    (LatentFactorGARCH(1, ARMA(1, 2)), "normal"),
    (LatentFactorGARCH(1), "t"),
    (LatentFactorGARCH(2, "zero"), "normal"),
    (LatentFactorGARCH(2), "t"),
]


@pytest.mark.long
@pytest.mark.parametrize(("model", "dist"), FACTOR_CASES)
def test_factor_models_equal_their_expressions(model, dist):
    evaluate = autodiff(model, Y, dist, functions=(jf.scores, jf.information))
    for eta in ETAS[dist]:
        for zeros in (0, model.factors):
            theta = with_eta(factor_theta(model), eta)
            theta["specific"][1 : 1 + zeros] = 0
            expected = analytic.factor_scores(theta, Y), analytic.factor_information(theta, Y)
            assert_equal(evaluate(theta), expected)


def test_the_loadings_block_of_the_information_has_two_distinct_terms():
    """Sentana and Fiorentini (1997) print twice the first; the scores' variance decides."""
    c, specific = np.array([1.0, 2.0, 0.5]), np.ones(3)
    cov = np.outer(c, c) + np.diag(specific)
    precision, theta = np.linalg.inv(cov), {"loadings": c, "specific": specific}
    first, second = c @ precision @ c * precision, np.outer(precision @ c, precision @ c)
    assert_allclose(analytic.factor_information(theta, np.zeros((1, 3)))[:3, :3], first + second)

    nodes, weights = np.polynomial.hermite_e.hermegauss(3)  # exact for fourth moments
    grid = np.indices((3, 3, 3)).reshape(3, -1).T
    scores = analytic.factor_scores(theta, nodes[grid] @ np.linalg.cholesky(cov).T)[:, :3]
    variance = scores.T * (weights / weights.sum())[grid].prod(axis=1) @ scores
    assert_allclose(variance, first + second)
    assert np.abs(variance - 2 * first).max() > 0.5


# Each covariance is written twice: as a structure, and as the matrix that it stands for.
B = np.tril(RNG.uniform(0.2, 1, (N, N)))


def root(xp, v):
    return B * v[0] + xp.eye(N) + v[1] * B.T / 4


def factors(xp, v):
    return B[:, :2] * v[1], xp.eye(2) * v[0] + v[1] / 3, B[-1] * v[0] * v[1] + 0.1


def low_rank(loadings, factor_cov, specific):
    return loadings @ factor_cov @ loadings.T + np.diag(specific)


STRUCTURES = {
    "dense": (
        lambda v: root(jnp, v) @ root(jnp, v).T,
        lambda v: root(np, v) @ root(np, v).T,
    ),
    "root": (lambda v: jf.Root(root(jnp, v)), lambda v: root(np, v) @ root(np, v).T),
    "diagonal": (
        lambda v: jf.Diagonal(B[-1] * v[0] + v[1] ** 2),
        lambda v: np.diag(B[-1] * v[0] + v[1] ** 2),
    ),
    "low rank": (lambda v: jf.LowRank(*factors(jnp, v)), lambda v: low_rank(*factors(np, v))),
}


def expansion(function, point):
    """The value and two derivatives of a polynomial of low degree, exact by Cauchy's formula."""
    circle, basis = np.exp(2j * np.pi * np.arange(8) / 8), np.eye(len(point))

    def along(direction, order):
        return np.mean([function(point + z * direction) / z**order for z in circle], axis=0).real

    second = [[(along(a + b, 2) - along(a - b, 2)) / 2 for b in basis] for a in basis]
    return function(point), np.array([along(a, 1) for a in basis]), np.array(second)


@pytest.mark.long
@pytest.mark.parametrize("dist", ETAS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_declared_model_with_regressors_equals_the_general_formulas(structure, dist):
    declared, dense = STRUCTURES[structure]
    model = jf.Model(
        {"w": jf.Param(np.zeros(3))},
        mean=lambda p, lag, x: p["w"][0] * p["w"][2] * lag + p["w"][1] * x[0],
        cov=lambda p, lag, x: declared(p["w"][:2] + p["w"][2] * x[1] ** 2),
        update=lambda p, lag, y, x: y,
        init=lambda p: jnp.zeros(N),
    )
    w, y, x = np.array([0.7, 0.4, 0.2]), Y[:12], X[:12]
    lags = np.vstack([np.zeros(N), y[:-1]])
    means = expansion(lambda w: w[0] * w[2] * lags + w[1] * x[:, :1], w)
    covs = expansion(lambda w: np.array([dense(w[:2] + w[2] * z**2) for z in x[:, 1]]), w)
    (mean, d_mean, d2_mean), (cov, d_cov, d2_cov) = (
        [np.moveaxis(part, order, 0) for order, part in enumerate(parts)] for parts in (means, covs)
    )
    moments = analytic.Moments(mean, cov, d_mean, d_cov, d2_mean=d2_mean, d2_cov=d2_cov)
    evaluate = autodiff(model, y, dist, x)
    for eta in ETAS[dist]:
        assert_equal(evaluate(with_eta({"w": w}, eta)), closed_forms(moments, y, eta))
    peer = stats.multivariate_t(mean[3], cov[3] * 3 / 5, df=5).logpdf(y[3])
    assert analytic.log_density(moments, y, eta=0.2)[3] == pytest.approx(peer, rel=1e-12)


def test_the_closed_forms_import_nothing_that_they_check():
    for path in Path(analytic.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                assert not module.startswith("jax") or module.startswith("jaxfactor.analytic")


def moments_of(cov):
    return analytic.Moments(np.zeros(3), cov, np.zeros((3, 1)), np.ones((3, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: moments_of(np.ones(4)), "cov has shape"),
        (lambda: analytic.information(moments_of([1, 1, -1])), "row 2 is not positive definite"),
        (lambda: analytic.scores(moments_of(np.ones(3)), np.zeros(4)), "y has shape"),
        (lambda: analytic.hessian(moments_of(np.ones(3)), np.zeros(3)), "d2_mean and d2_cov"),
        (lambda: analytic.garch_moments({"omega": 1, "alfa": 0.1}, Y[:, 0]), "unknown.*alfa"),
        (lambda: analytic.garch_moments({"omega": 1}, Y), "one series"),
        (lambda: analytic.garch_moments({"omega": 1}, Y[:, 0], presample="x"), "presample"),
        (lambda: analytic.factor_scores({"loadings": B, "specific": [1]}, Y), "specific"),
        (lambda: analytic.factor_scores({"loadings": B, "specific": 1, "alpha": 0}, Y), "beta"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
