"""The Student t against the textbook formulas in 150 digits, and against quadrature."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from declared import quick_jit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxfactor as jf

SIZES = (1, 2, 3, 12, 51)
ETAS = (0, 1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.0238, 0.0239, 0.0833, 0.1, 0.25, 0.4, 0.499)
NORMS = (0.0, 1e-8, 0.3, 4.0, 30.0, 1e4)


def spherical(n):
    return jf.Model(
        {"scale": jf.Param(1.0)},
        mean=lambda p, state, x: 0.0,
        cov=lambda p, state, x: jf.Diagonal(jnp.full(n, p["scale"])),
    )


def with_norm(s, n):
    return np.full((1, n), np.sqrt(s / n))


def unit_moments(n):
    return jf.analytic.Moments(
        np.zeros((1, n)),
        np.eye(n)[None],
        np.zeros((1, 1, n)),
        np.eye(n)[None, None],
        d2_mean=np.zeros((1, 1, 1, n)),
        d2_cov=np.zeros((1, 1, 1, n, n)),
    )


@functools.cache
def exact(eta, s, n):
    """The log density, its first two derivatives in eta, and the information in eta."""

    def density(e):
        nu = 1 / e
        gammas = mp.loggamma((nu + n) / 2) - mp.loggamma(nu / 2)
        return gammas - n * mp.log((nu - 2) * mp.pi) / 2 - (nu + n) / 2 * mp.log1p(s / (nu - 2))

    with mp.workdps(150):
        e, h = mp.mpf(eta or 1e-25), mp.mpf(1e-35)
        below, value, above = density(e - h), density(e), density(e + h)
        nu = 1 / e
        rational = n * (nu**2 + n * (nu - 4) - 8) / (2 * (nu - 2) ** 2 * (n + nu) * (n + nu + 2))
        information = nu**4 * ((mp.psi(1, nu / 2) - mp.psi(1, (n + nu) / 2)) / 4 - rational)
        slope, curvature = (above - below) / (2 * h), (above - 2 * value + below) / h**2
        return [float(v) for v in (value, slope, curvature, information)]


def by_autodiff(n):
    model = spherical(n)

    @quick_jit
    def evaluate(eta, y):
        args = model, {"scale": jnp.ones_like(eta), "eta": eta}, y, "t"
        matrices = jf.scores(*args), jf.hessian(*args), jf.information(*args)
        return jnp.stack([jf.loglik(*args), *(matrix[-1, -1] for matrix in matrices)])

    return evaluate


def by_closed_forms(n):
    def evaluate(eta, y):
        moments = unit_moments(n)
        return [
            jf.analytic.log_density(moments, y, eta=eta)[0],
            jf.analytic.scores(moments, y, eta=eta)[0, -1],
            jf.analytic.hessian(moments, y, eta=eta)[-1, -1],
            jf.analytic.information(moments, eta=eta)[-1, -1],
        ]

    return evaluate


@pytest.mark.parametrize("source", [by_autodiff, by_closed_forms])
@pytest.mark.parametrize("n", SIZES)
def test_density_derivatives_and_information_equal_mpmath(source, n):
    evaluate = source(n)
    ours = [evaluate(np.float64(eta), with_norm(s, n)) for eta in ETAS for s in NORMS]
    expected = [exact(eta, s, n) for eta in ETAS for s in NORMS]
    assert_allclose(ours, expected, rtol=1e-11, atol=1e-11)


def test_second_derivative_where_the_textbook_formula_loses_every_digit():
    hessian = jf.hessian(spherical(1), {"scale": 1.0, "eta": 1e-6}, np.array([2.0]), "t")
    assert hessian[1, 1] == pytest.approx(-3.3333, abs=1e-4)
    assert hessian[1, 1] == pytest.approx(exact(1e-6, 4.0, 1)[2], rel=1e-12)


def test_single_precision_keeps_most_of_its_digits():
    with jax.enable_x64(False):
        evaluate = by_autodiff(1)
        ours = np.array([evaluate(np.float32(eta), np.float32([[2.0]])) for eta in ETAS[:-1]])
    assert ours.dtype == np.float32
    assert_allclose(ours, [exact(eta, 4.0, 1) for eta in ETAS[:-1]], rtol=1e-4, atol=1e-4)


def norm_distribution(eta, n):
    return stats.f(n, 1 / eta, scale=n * (1 - 2 * eta)) if eta else stats.chi2(n)


@pytest.mark.parametrize(("eta", "n"), [(0, 2), (0.05, 1), (0.3, 3)])
def test_information_is_the_variance_of_the_score_and_minus_the_mean_hessian(eta, n):
    moments, norms = unit_moments(n), norm_distribution(eta, n)

    def integrand(radius):
        y = with_norm(radius**2, n)
        score = jf.analytic.scores(moments, y, eta=eta)[0]
        terms = np.outer(score, score), -jf.analytic.hessian(moments, y, eta=eta)
        return np.array(terms) * norms.pdf(radius**2) * 2 * radius

    information = jf.analytic.information(moments, eta=eta)
    for expectation in integrate.quad_vec(integrand, 0, np.inf, epsrel=1e-8)[0]:
        assert_allclose(expectation, information, rtol=1e-7, atol=1e-7)


def test_draws_have_the_moments_and_the_norm_of_a_standardised_t():
    model, n_obs = spherical(3), 200_000
    for eta in (0.0, 1e-9, 0.08, 0.45):
        y = np.asarray(jf.simulate(model, {"scale": 1.0, "eta": eta}, n_obs, 1, "t"))
        squares = (y * y).sum(axis=1)
        assert stats.kstest(squares, norm_distribution(eta * (eta > 1e-6), 3).cdf).pvalue > 1e-3
        assert_allclose(y.mean(axis=0), 0, atol=4 / n_obs**0.5)
        if eta < 0.1:
            assert_allclose(np.cov(y.T), np.eye(3), atol=0.015)
            assert (squares**2).mean() == pytest.approx(15 * (1 - 2 * eta) / (1 - 4 * eta), 0.03)
        if eta == 0:
            assert_array_equal(y, jf.simulate(model, {"scale": 1.0}, n_obs, 1))


def test_eta_outside_its_domain_gives_no_number():
    model, y = spherical(1), np.array([0.5])
    for eta in (-1e-3, 0.5, 5.0):
        assert np.isnan(jf.loglik(model, {"scale": 1.0, "eta": eta}, y, "t"))
        with pytest.raises(ValueError, match="eta must be in"):
            jf.analytic.log_density(unit_moments(1), y, eta=eta)
