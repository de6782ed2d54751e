"""Gaps in seven or more series, whose matrices are inverted by other routines than small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf
from jaxfactor._linalg import definite

N = definite.SMALL + 1
BELOW = np.tril_indices(N, -1)
TRUTH = {
    "mu": np.linspace(-0.1, 0.1, N),
    "omega": np.linspace(0.1, 0.2, N),
    "alpha": np.full((N, 1), 0.15),
    "beta": np.full((N, 1), 0.7),
    "correlation": np.linspace(0.25, 0.45, len(BELOW[0])),
    "dcc_alpha": 0.05,
    "dcc_beta": 0.85,
}
DCC = jf.models.DCC(jf.models.GARCH(presample=1.0))


@pytest.mark.internals
@pytest.mark.parametrize("n", [definite.SMALL + 1, definite.MOST_ELIMINATED + 1])
def test_large_matrices_are_factorised_in_a_branch_that_differs_between_samples(n):
    draws = np.random.default_rng(0).normal(size=(3, n, 2 * n))
    matrices = draws @ draws.mT / n
    vector = np.linspace(-1, 1, n)

    def factorised(matrix):
        return (
            *definite.inverse_and_log_det(matrix),
            *definite.log_det_and_squared_norm(matrix, jnp.asarray(vector)),
            definite.root_and_inverse(matrix)[0],
        )

    def either(doubled, matrix):
        return jax.lax.cond(doubled, lambda: factorised(2 * matrix), lambda: factorised(matrix))

    doubled = np.array([True, False, True])
    results = jax.jit(jax.vmap(either))(doubled, matrices)
    taken = np.where(doubled[:, None, None], 2 * matrices, matrices)
    inverses = np.linalg.inv(taken)
    log_dets = np.linalg.slogdet(taken)[1]
    expected = inverses, log_dets, log_dets, inverses @ vector @ vector, np.linalg.cholesky(taken)
    for result, value in zip(results, expected, strict=True):
        assert_allclose(result, value, atol=1e-10)


def with_gaps(n_obs):
    y = np.array(jf.simulate(DCC, TRUTH, n_obs, 0))
    y[10, 0] = y[20] = y[30:33, 2:5] = np.nan
    return y


def dcc_by_numpy(p, y):
    """The log-likelihood, and the covariance of each date and of the next."""
    alpha = p["alpha"][:, 0]
    beta = p["beta"][:, 0]
    target = np.eye(N)
    target[BELOW] = target.T[BELOW] = p["correlation"]
    q = target
    variances = p["omega"] + alpha + beta
    total = 0.0
    covariances = []
    for residual in np.vstack([y - p["mu"], np.full(N, np.nan)]):
        seen = ~np.isnan(residual)
        among = np.ix_(seen, seen)
        correlations = q / np.sqrt(np.outer(np.diag(q), np.diag(q)))
        covariances.append(correlations * np.sqrt(np.outer(variances, variances)))
        if seen.any():
            total += stats.multivariate_normal.logpdf(residual[seen], cov=covariances[-1][among])
        gain = correlations[:, seen] @ np.linalg.inv(correlations[among])
        z = gain @ (residual / np.sqrt(variances))[seen]
        products = np.outer(z, z) + correlations - gain @ correlations[seen]
        q = target + p["dcc_alpha"] * (products - target) + p["dcc_beta"] * (q - target)
        variances = p["omega"] + alpha * np.where(seen, residual**2, variances) + beta * variances
    return total, np.array(covariances)


def test_the_dcc_likelihood_of_each_sample_is_that_of_its_observed_cells():
    y = with_gaps(50)
    samples = np.stack([y, y[::-1]])
    values = jax.jit(jax.vmap(lambda y: jf.loglik(DCC, TRUTH, y, missing="skip")))(samples)
    assert_allclose(values, [dcc_by_numpy(TRUTH, sample)[0] for sample in samples], rtol=1e-12)


@pytest.mark.long
def test_dcc_is_fitted_filtered_and_forecast_across_gaps():
    y = with_gaps(500)
    fit = jf.fit(DCC, y, missing="skip")
    total, covariances = dcc_by_numpy(fit.theta, y)
    assert fit.converged and fit.loglik == pytest.approx(total, abs=1e-8)
    assert fit.theta["dcc_alpha"] == pytest.approx(TRUTH["dcc_alpha"], abs=0.02)
    assert_allclose(fit.conditional_cov, covariances[:-1], rtol=1e-10)
    later = fit.filter(y[:40], missing="skip")
    covariances = dcc_by_numpy(fit.theta, np.vstack([y, y[:40]]))[1]
    assert_allclose(later.conditional_cov, covariances[500:-1], rtol=1e-10)
    assert_allclose(later.forecast().cov[0], covariances[-1], rtol=1e-10)
