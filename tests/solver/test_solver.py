"""The solver's parts against SciPy, and its maxima against a wider search."""

import declared
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from declared import factor_samples, garch_samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxfactor as jf
from jaxfactor._solver.quadratic import Region, maximise_quadratic
from jaxfactor.models import ARMA, GARCH, LatentFactorGARCH, StaticFactor


@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(0, 4))
def test_quadratic_programmes_equal_those_of_scipy(seed, p, m):
    rng = np.random.default_rng(seed)
    root, slope, jacobian = (
        rng.normal(size=(p, p + 1)),
        3 * rng.normal(size=p),
        rng.normal(size=(m, p)),
    )
    curvature = root @ root.T
    jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True)
    low, high = -rng.choice([0, 0.3, np.inf], p), rng.choice([0.5, np.inf], p)
    slack = rng.choice([0, 0.2], m)
    step = np.asarray(maximise_quadratic(slope, curvature, Region(low, high, slack, jacobian)).step)

    def loss(d):
        return d @ curvature @ d / 2 - slope @ d

    constraints = [{"type": "ineq", "fun": lambda d: slack + jacobian @ d}] * bool(m)
    bounds = list(zip(low, high, strict=True))
    peer = minimize(
        loss, np.zeros(p), method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-12
    )
    assert ((step >= low - 1e-12) & (step <= high + 1e-12)).all()
    assert (slack + jacobian @ step > -1e-12).all()
    assert loss(step) <= peer.fun + 1e-6 * (1 + abs(peer.fun))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_curved_constraint_is_met_exactly(sign):
    """A mean confined to the unit disc, or kept out of it, is the sample mean's direction."""
    y = np.random.default_rng(0).normal(size=(300, 2)) + np.array([3, 4]) * 5.0 ** (sign - 1)
    model = jf.Model(
        {"mu": jf.Param([1 - sign / 2, 0])},
        mean=lambda p, s, x: p["mu"],
        cov=lambda p, s, x: jnp.eye(2),
        constraints=lambda p: sign * (1 - p["mu"] @ p["mu"]),
    )
    fit = jf.fit(model, y)
    assert fit.at_bound == ["constraint[1]"]
    assert_allclose(fit.params, y.mean(axis=0) / np.linalg.norm(y.mean(axis=0)), rtol=1e-8)


def test_an_upper_bound_and_a_repeated_constraint():
    y = garch_samples(1, 2000, seed=0)[0]
    twice = declared.garch(constraints=lambda p: jnp.stack([0.96 - p["alpha"] - p["beta"]] * 2))
    params = {**twice.params, "alpha": jf.Param(0.02, lower=0, upper=0.03)}
    fit = jf.fit(declared.garch(params=params, constraints=twice.constraints), y)
    assert fit.converged
    assert fit.params["alpha"] == 0.03
    assert fit.params["beta"] == pytest.approx(0.93, abs=1e-14)


def test_an_explosive_autoregression_stops_on_the_stationarity_constraint():
    shocks, y = np.random.default_rng(1).normal(size=250), np.zeros(250)
    for t in range(1, 250):
        y[t] = -1.02 * y[t - 1] + shocks[t]
    fit = jf.fit(GARCH(0, 0, mean=ARMA(ar=3, constant=False)), y)
    assert fit.at_bound == ["stationarity of ar"]
    assert np.abs(np.roots([1, *-fit.theta["ar"]])).max() == pytest.approx(1, abs=1e-12)


def test_weak_garch_finds_the_peak_that_a_grid_of_starts_finds():
    """About a fifth of these likelihoods have more than one peak."""
    ys = garch_samples(128, 1000, seed=2, omega=0.2, alpha=0.03, beta=0.75)
    fits = jf.fit_batch(GARCH(), ys, dist="t", axis=0)
    assert fits.converged.all()
    grid = [(a, b) for a in (0.005, 0.1) for b in (0, 0.4, 0.7, 0.89)] + [(0.005, 0.99)]
    starts = [{"alpha": a, "beta": b, "omega": 1 - a - b} for a, b in grid]
    peaks = np.array([jf.fit_batch(GARCH(), ys, "t", axis=0, start=s).loglik for s in starts])
    assert (np.ptp(peaks, axis=0) > 0.01).mean() > 0.1
    assert (peaks.max(axis=0) > fits.loglik + 0.01).mean() < 0.04


@pytest.mark.exhaustive
def test_a_large_dynamic_model_meets_the_first_order_conditions():
    """With over 60 parameters, L-BFGS does most of the climbing."""
    rng, model = np.random.default_rng(3), LatentFactorGARCH()
    truth = {"mu": np.zeros(22), "loadings": rng.uniform(0.5, 1.5, 22), "specific": np.ones(22)}
    y = jf.simulate(model, truth | {"alpha": 0.1, "beta": 0.85}, 500, 0)
    fit = jf.fit(model, y)
    score = jax.grad(lambda theta: jf.loglik(model, theta, y))(fit.theta)
    flat = np.concatenate([score[name].ravel() for name in fit.theta])
    assert fit.converged
    assert np.abs(flat * fit.se()).max() < 1e-6


@pytest.mark.long
def test_a_large_static_model_is_a_fixed_point_of_the_likelihood_equations():
    """Lawley's equations: S Sigma^-1 C = C, and diag(S) = diag(Sigma)."""
    rng = np.random.default_rng(4)
    y = factor_samples(1, 256, 4, rng.normal(size=(60, 2)), rng.uniform(0.2, 1, 60))[0]
    fit = jf.fit(StaticFactor(2), y)
    sample, loadings, cov = np.cov(y.T, bias=True), fit.theta["loadings"], fit.conditional_cov[0]
    assert_allclose(sample @ np.linalg.solve(cov, loadings), loadings, atol=1e-8)
    assert_allclose(np.diag(cov), np.diag(sample), rtol=1e-8)


def test_alpha_stays_at_zero_only_if_no_starting_beta_lets_it_rise():
    """Without ARCH, beta has no effect at alpha = 0, but the slope in alpha depends on it."""
    model = LatentFactorGARCH(mean="zero")
    ys = np.random.default_rng(0).normal(size=(1024, 120, 4)) @ np.vstack([np.ones(3), np.eye(3)])
    fits = jf.fit_batch(model, ys, progress=False)
    still = fits.theta["alpha"][:, 0] == 0
    assert still.sum() > 200

    def height(theta, y, beta):
        return jf.loglik(model, theta | {"alpha": jnp.full(1, 1e-6), "beta": beta[None]}, y)

    heights = jax.jit(jax.vmap(jax.vmap(height, (0, 0, None)), (None, None, 0)))
    theta = {name: values[still] for name, values in fits.theta.items()}
    near = heights(theta, ys[still], jnp.array([0.25, 0.88, 0.98]))
    assert (near.max(axis=0) - fits.loglik[still]).max() < 1e-9
