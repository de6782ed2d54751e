"""`estimate` under each transformation, against `fit` and against refitting."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CASES, regressors, truth
from declared import REGRESSION, factor_samples, garch, garch_samples
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor import distributions, models

pytestmark = [pytest.mark.internals, pytest.mark.filterwarnings("ignore::jaxfactor.DataWarning")]
exhaustive = functools.partial(pytest.param, marks=pytest.mark.exhaustive)

GARCH = models.GARCH()
YS = garch_samples(3, 400, 1, 0.1, 0.15, 0.75, nu=10)
Y = YS[0]
X = np.random.default_rng(0).normal(size=(60, 2))
Z = X @ [1.0, -0.5] + np.random.default_rng(1).normal(size=60)
LATENT = models.LatentFactorGARCH(mean="zero")
PANEL = YS[1][:, None] + 0.7 * np.random.default_rng(2).normal(size=(400, 3))


def flat(named, batch=()):
    return jnp.concatenate([value.reshape(*batch, -1) for value in named.values()], axis=-1)


def with_loglik(est):
    return jnp.append(flat(est.theta), est.loglik)


def direction(like, seed=0):
    return np.random.default_rng(seed).normal(size=np.shape(like))


def assert_is_the_fit(est, fit, kinds=(None,)):
    assert fit.converged and est.converged
    assert list(est.theta) == list(fit.theta)
    assert_allclose(flat(est.theta), fit.params, rtol=1e-5, atol=1e-6)
    assert_allclose(est.loglik, fit.loglik, rtol=1e-8)
    for kind in kinds:
        assert_allclose(flat(est.se(kind)), fit.se(kind), rtol=1e-4)


def refitted(model, y, change, step=1e-4, **options):
    """The central difference of the estimates and the log-likelihood."""
    up, down = (jf.fit(model, y + h * change, **options) for h in (step, -step))
    assert up.at_bound == down.at_bound
    return np.append(up.params - down.params, up.loglik - down.loglik) / (2 * step)


def pushed(model, y, change, **options):
    return jax.jvp(lambda y: with_loglik(jf.estimate(model, y, **options)), (y,), (change,))[1]


def assert_moves_as_refits_do(model, y, step=1e-4, rtol=1e-3, **options):
    change = direction(y)
    expected = refitted(model, y, change, step, **options)
    assert_allclose(pushed(model, y, change, **options), expected, rtol=rtol, atol=rtol / 50)


# The numbers of `fit`


def test_the_fields_are_those_of_fit():
    est, fit = jf.estimate(GARCH, Y), jf.fit(GARCH, Y)
    assert_is_the_fit(est, fit)
    assert_allclose(est.scores, fit.scores, atol=1e-4)
    assert est.explain(est.code) == fit.status and est.n_steps > 0


@pytest.mark.exhaustive
def test_the_other_kinds_of_covariance_are_those_of_fit():
    est, fit = jf.estimate(GARCH, Y), jf.fit(GARCH, Y)
    kinds = "information", "hessian", "opg", "sandwich", "hac", "spherical", "iid"
    assert_is_the_fit(est, fit, kinds)
    assert_allclose(est.cov("hac", lags=3), fit.cov("hac", lags=3), rtol=1e-4)


METHODS = [
    (GARCH, Y, "t", "sequential"),
    (GARCH, Y, None, "ssp"),
    (models.GARCH(targeting=True), Y, None, None),
    exhaustive(GARCH, Y, "t", "sequential-mm"),
    exhaustive(GARCH, Y, "t", "sequential-orthogonal"),
    exhaustive(GARCH, Y, "t", "one-step"),
    exhaustive(models.StaticFactor(), PANEL, None, "ssp"),
    exhaustive(LATENT, PANEL, None, "two-step"),
    exhaustive(models.DCC(), PANEL[:, :2], "t", None),
    exhaustive(models.CCC(), PANEL[:, :2], None, "ml"),
]


@pytest.mark.long
@pytest.mark.parametrize(("model", "y", "dist", "method"), METHODS)
def test_each_method_is_that_of_fit(model, y, dist, method):
    est = jax.jit(lambda y: jf.estimate(model, y, dist, method=method))(y)
    assert_is_the_fit(est, jf.fit(model, y, dist, method=method))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_every_built_in_model_is_fitted_as_by_fit(name):
    case = CASES[name]
    x, burn = regressors(case, 600), 0 if name == "EWMA" or "trend" in name else 100
    y = jf.simulate(case.model, truth(case), 600, 1, x=x, burn=burn)
    assert_is_the_fit(jf.estimate(case.model, y, x=x), jf.fit(case.model, y, x=x))


@pytest.mark.exhaustive
@pytest.mark.parametrize("dist", ["ged", "skew-t", distributions.ScaleMixture()])
def test_other_distributions_are_fitted_as_by_fit(dist):
    y = garch_samples(1, 800, 3, 0.1, 0.15, 0.75, nu=8)[0]
    est = jf.estimate(GARCH, y, dist, method="sequential")
    assert_is_the_fit(est, jf.fit(GARCH, y, dist, method="sequential"))


@pytest.mark.exhaustive
def test_what_is_fixed_or_unidentified_has_no_standard_error():
    y = np.tile([2.0, -0.1, -2, 0.1], 100) + 0.1 * direction(Y)  # large moves follow small ones
    est, fit = (run(GARCH, y, fixed={"mu": 0}) for run in (jf.estimate, jf.fit))
    assert fit.unidentified == ["omega", "beta[1]"]
    assert np.isnan(flat(est.se())).tolist() == fit.se().isna().tolist() == [1, 1, 0, 1]


# jit and vmap


def test_vmap_gives_the_numbers_of_fit_batch_and_isolates_bad_data():
    ys = np.vstack([YS, Y, Y, np.full(400, 0.3)])
    ys[3, 7], ys[4, 0] = np.nan, np.inf
    est = jax.jit(jax.vmap(jax.vmap(lambda y: jf.estimate(GARCH, y))))(ys.reshape(2, 3, -1))
    fits = jf.fit_batch(GARCH, YS, axis=0)
    assert est.converged.tolist() == [[True] * 3, [False] * 3]
    assert all(words.startswith("bad input") for words in est.explain(est.code)[1])
    for ours, theirs in [(flat(est.theta, (2, 3)), fits.params), (est.cov(), fits.cov())]:
        assert_allclose(ours[0], theirs, rtol=1e-4, atol=1e-7)
        assert np.isnan(ours[1]).all()
    assert est.scores.shape == (2, 3, 400, 4) and np.isnan(est.loglik[1]).all()


@pytest.mark.exhaustive
def test_vmap_over_fixed_values_and_starts():
    def profile(beta, alpha):
        return jf.estimate(GARCH, Y, fixed={"beta": [beta]}, start={"alpha[1]": alpha})

    betas, alphas = np.array([0.6, 0.8, -0.1, np.nan, 1.5, 0.6]), np.array([0.1] * 5 + [-1])
    est = jax.vmap(profile)(betas, alphas)
    expected = [jf.fit(GARCH, Y, fixed={"beta": beta}).loglik for beta in betas[:2]]
    assert_allclose(est.loglik, expected + [np.nan] * 4)
    assert set(est.explain(est.code[2:])) == {"bad input: the start or fixed values are infeasible"}


@pytest.mark.exhaustive
def test_faults_of_the_regressors_and_of_the_search_are_codes():
    xs = np.array([X, X[:, [0, 0]], X * [1, 0], X * [1, np.nan]])
    est = jax.vmap(lambda x: jf.estimate(REGRESSION, Z, x=x))(xs)
    assert est.converged.tolist() == [True, False, False, False]
    stopped = jf.estimate(GARCH, Y, max_iter=1)
    assert stopped.explain(stopped.code).startswith("not converged: the iteration limit")
    assert np.isfinite(stopped.loglik) and np.isnan(stopped.cov()).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"betta": 0.8}}, "Did you mean 'beta'"),
        ({"start": {"alpha": [0.1, 0.1]}}, "has shape"),
        ({"method": "sp"}, "does not offer method='sp'"),
        ({"method": "sequential"}, "none is free"),
        ({"x": X}, "x has 60 rows"),
        ({"x": Y}, "does not use regressors"),
        ({"dist": distributions.Kotz()}, "mu moves the mean"),
        ({"y": Y[:5]}, "too few observations"),
        ({"max_iter": -1}, "max_iter"),
    ],
)
def test_shapes_and_names_raise(options, words):
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda: jf.estimate(GARCH, **{"y": Y} | options))()


def test_a_faulty_declaration_raises_under_jit():
    params, lopsided = {"v": jf.Param(1.0, lower=0)}, np.array([[1, 0.5], [0, 1]])
    model = jf.Model(params, lambda *_: 0.0, lambda p, *_: p["v"] * lopsided)
    with pytest.raises(ValueError, match="not symmetric"):
        jax.jit(lambda y: jf.estimate(model, y))(X)


@pytest.mark.exhaustive
def test_estimates_errors_and_gradients_lower_for_cuda_with_no_callback():
    def program(y):
        est = jf.estimate(GARCH, y)
        return est.theta["beta"][0], est.se()

    traced = jax.jit(jax.vmap(jax.value_and_grad(program, has_aux=True))).trace(YS)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text


@pytest.mark.parametrize("x64", [exhaustive(True), False])
def test_float32(x64):
    fit = jf.fit(GARCH, Y)
    with jax.enable_x64(x64):
        est = jf.estimate(GARCH, Y.astype(np.float32))
        errors = flat(est.se())
        assert flat(est.theta).dtype == est.loglik.dtype == errors.dtype == np.float32
        gaps = np.asarray(flat(est.theta)) - fit.params
    assert (gaps.abs() < 0.02 * fit.se()).all()
    assert_allclose(errors, fit.se(), rtol=0.02)


# Derivatives


@pytest.mark.long
def test_jvp_inside_on_a_bound_and_on_a_constraint():
    model = models.GARCH(2, 1, "zero")
    ys = garch_samples(12, 400, 0, 0.1, 0.15, 0.75)
    ys[6:] *= np.exp(np.linspace(0, 3, 400))
    places = jf.fit_batch(model, ys, axis=0).at_bound
    wanted = [], ["alpha[2]"], ["alpha + beta <= 1"]
    ys = ys[[places.index(own) for own in wanted]]
    changes = direction(ys)
    found = jax.vmap(functools.partial(pushed, model))(ys, changes)
    expected = [refitted(model, *pair) for pair in zip(ys, changes, strict=True)]
    assert_allclose(found, expected, rtol=1e-3, atol=2e-5)
    assert found[1, 2] == 0 and abs(found[2, 1:4].sum()) < 1e-10


@pytest.mark.long
def test_grad_in_the_data_the_regressors_and_a_fixed_value_is_that_of_least_squares():
    def ours(y, x, a):
        return with_loglik(jf.estimate(REGRESSION, y, x=x, fixed={"a": a}))

    def closed_form(y, x, a):
        b = jnp.linalg.solve(x.T @ x, x.T @ (y - a))
        variance = jnp.mean((y - a - x @ b) ** 2)
        return jnp.hstack([a, b, variance, -30 * (jnp.log(2 * jnp.pi * variance) + 1)])

    found, expected = (jax.jit(jax.jacrev(f, (0, 1, 2)))(Z, X, 0.3) for f in (ours, closed_form))
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-6)


DISC = jf.Model(
    {"b": jf.Param(np.zeros(2)), "variance": jf.Param(1.0, lower=0)},
    mean=lambda p, state, x: p["b"] @ x,
    cov=lambda p, state, x: p["variance"],
    constraints=lambda p: 0.25 - p["b"] @ p["b"],
)


@pytest.mark.exhaustive
def test_jvp_on_a_curved_constraint():
    assert jf.fit(DISC, Z, x=X).at_bound == ["constraint[1]"]
    assert_moves_as_refits_do(DISC, Z, x=X)


@pytest.mark.long
def test_grad_of_a_failed_fit_is_nan_and_reaches_no_other():
    ys = np.array([Z, Z * np.nan, Z * 0])

    def slopes(x):
        return jax.vmap(lambda y: jf.estimate(REGRESSION, y, x=x).theta["b"][0])(ys)

    jacobian = jax.jit(jax.jacrev(slopes))(X)
    change = direction(X)
    up, down = (jf.fit(REGRESSION, Z, x=X + h * change).theta["b"][0] for h in (1e-4, -1e-4))
    assert_allclose((jacobian[0] * change).sum(), (up - down) / 2e-4, rtol=1e-3)
    assert np.isnan(jacobian[1:]).all()


@pytest.mark.parametrize(
    ("model", "y", "dist", "method"),
    [exhaustive(*getattr(case, "values", case)) for case in METHODS],
)
def test_jvp_of_each_method(model, y, dist, method):
    assert_moves_as_refits_do(model, y, dist=dist, method=method)


@pytest.mark.exhaustive
def test_jvp_on_a_kink():
    model, ys = models.EGARCH(), garch_samples(30, 400, 0, 0.1, 0.15, 0.75)[:12]
    fits = jf.fit_batch(model, ys, axis=0)
    gaps = np.abs(ys - fits.theta["mu"][:, None])
    row = np.flatnonzero((gaps.min(axis=1) < 1e-7) & fits.converged)[0]
    change = direction(ys[row])
    found = pushed(model, ys[row], change)
    assert_allclose(found[0], change[gaps[row].argmin()])
    assert_allclose(found, refitted(model, ys[row], change), rtol=0.01, atol=0.002)


@pytest.mark.exhaustive
def test_jvp_keeps_a_rotation_normalised():
    loadings = [[1.5, 0.1], [1.4, 0.3], [1.2, 0.2], [0.2, 1.0], [0.3, 0.9], [0.5, 0.8]]
    y = factor_samples(1, 300, 0, loadings, np.full(6, 0.3))[0]
    assert_moves_as_refits_do(models.StaticFactor(2, "zero"), y)


@pytest.mark.exhaustive
def test_grad_leaves_out_what_is_unidentified():
    params = {"a": jf.Param(0.0), "b": jf.Param(0.0), "variance": jf.Param(1.0, lower=0)}
    model = jf.Model(params, lambda p, *_: p["a"] + p["b"], lambda p, *_: p["variance"])
    found = jax.jacrev(lambda y: jf.estimate(model, y).theta)(Z)
    assert np.isnan(found["a"]).all() and np.isnan(found["b"]).all()
    assert_allclose(found["variance"], (Z - Z.mean()) / 30, atol=1e-7)


@pytest.mark.exhaustive
def test_second_derivatives_and_those_of_standard_errors():
    def errors(c):
        return jf.estimate(REGRESSION, Z + c * X[:, 0] ** 2, x=X).se()["b"][0]

    def slope(c):
        return jf.estimate(DISC, Z + c * X[:, 0] ** 2, x=X).theta["b"][0]

    assert_allclose(jax.grad(errors)(0.0), (errors(1e-4) - errors(-1e-4)) / 2e-4, rtol=1e-4)
    expected = (slope(0.01) - 2 * slope(0.0) + slope(-0.01)) / 1e-4
    assert_allclose(jax.hessian(slope)(0.0), expected, rtol=1e-2)


@pytest.mark.exhaustive
def test_a_declared_garch_has_the_same_gradient_in_float32():
    gradient = jax.grad(lambda y: jf.estimate(garch(), y).theta["beta"])
    double = gradient(Y)
    assert_allclose(double @ direction(Y), refitted(garch(), Y, direction(Y))[3], rtol=1e-3)
    assert_allclose(gradient(Y.astype(np.float32)), double, atol=0.03 * np.abs(double).max())


@pytest.mark.exhaustive
def test_a_step_onto_a_curved_constraint_has_no_derivative():
    assert jf.estimate(DISC, Z, x=X, method="ssp").converged
    assert np.isnan(pushed(DISC, Z, direction(Z), x=X, method="ssp")).all()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (garch(constraints=lambda p: 0.5 - p["beta"]), "declared start is infeasible.*beta"),
        (models.GARCH(arch=101), "arch=101 is over the limit of 100"),
    ],
)
def test_a_declaration_is_refused_in_the_words_of_fit(model, words):
    with pytest.raises(ValueError, match=words) as of_fit:
        jf.fit(model, Y)
    with pytest.raises(ValueError, match=words) as of_estimate:
        jax.jit(lambda y: jf.estimate(model, y))(Y)
    assert str(of_estimate.value) == str(of_fit.value)
