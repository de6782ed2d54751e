"""Models that a user might declare, and samples drawn without the library."""

import jax.numpy as jnp
import numpy as np

import jaxfactor as jf
from jaxfactor._core.compiling import QUICK, jit


def garch(**changes):
    """The GARCH(1,1) of the README. It starts from the unconditional variance."""
    parts = {
        "params": {
            "mu": jf.Param(0.0),
            "omega": jf.Param(0.05, lower=0),
            "alpha": jf.Param(0.1, lower=0),
            "beta": jf.Param(0.85, lower=0),
        },
        "mean": lambda p, state, x: p["mu"],
        "cov": lambda p, state, x: state,
        "update": lambda p, state, y, x: (
            p["omega"] + p["alpha"] * (y - p["mu"]) ** 2 + p["beta"] * state
        ),
        "init": lambda p: p["omega"] / (1 - p["alpha"] - p["beta"]),
        "constraints": lambda p: 1 - p["alpha"] - p["beta"],
    }
    return jf.Model(**parts | changes)


GARCH = garch()
LOADINGS, SPECIFIC = np.array([5.0, 4, 5, 4, 5]), np.array([5.0, 9, 5, 9, 5])

REGRESSION = jf.Model(
    params={"a": jf.Param(0.0), "b": jf.Param(np.zeros(2)), "variance": jf.Param(1.0, lower=0)},
    mean=lambda p, state, x: p["a"] + jnp.dot(p["b"], x),
    cov=lambda p, state, x: p["variance"],
)


def garch_samples(count, n_obs, seed, omega=0.05, alpha=0.08, beta=0.9, nu=7.0):
    """(count, n_obs) zero-mean GARCH(1,1) samples; `nu` None gives normal shocks."""
    rng, shape = np.random.default_rng(seed), (n_obs + 200, count)
    y = rng.normal(size=shape) if nu is None else rng.standard_t(nu, shape) * np.sqrt(1 - 2 / nu)
    variance = np.full(count, omega / (1 - alpha - beta))
    for row in y:
        row *= np.sqrt(variance)
        variance = omega + alpha * row**2 + beta * variance
    return y[200:].T.copy()


def factor_samples(count, n_obs, seed, loadings, specific, nu=None):
    """(count, n_obs, N) draws of a static factor model, spherical t if `nu` is given."""
    rng, loadings = np.random.default_rng(seed), np.reshape(loadings, (len(specific), -1))
    y = rng.normal(size=(count, n_obs, loadings.shape[1])) @ loadings.T
    y += np.sqrt(specific) * rng.normal(size=y.shape)
    return y if nu is None else y * np.sqrt((nu - 2) / rng.chisquare(nu, (count, n_obs, 1)))


def with_covariance(cov, n_obs):
    """A sample whose mean is exactly zero and whose covariance, over n_obs, is exactly `cov`."""
    z = np.random.default_rng(0).normal(size=(n_obs, len(cov)))
    return np.sqrt(n_obs) * np.linalg.qr(z - z.mean(axis=0))[0] @ np.linalg.cholesky(cov).T


def dynamic_factor_samples(count, n_obs, seed, rho=(0, 0), alpha=(0, 0), beta=0, nu=None):
    """The design of Fiorentini and Sentana (2009, section 4.1), with ARCH in the latent squares.

    `rho` and `alpha` are pairs, for the common factor and for each specific one.
    """
    rng = np.random.default_rng(seed)
    rho, alpha = (np.repeat(pair, [1, 5]) for pair in (rho, alpha))
    latent = rng.normal(size=(n_obs + 50, count, 6))
    if nu is not None:
        latent *= np.sqrt((nu - 2) / rng.chisquare(nu, (n_obs + 50, count, 1)))
    variance = level = np.ones(6)
    for row in latent:
        row *= np.sqrt(variance)
        variance = 1 + alpha * (row**2 - 1) + beta * (variance - 1)
        row += rho * level
        level = row
    y = 0.5 + latent[50:, :, :1] * LOADINGS + latent[50:, :, 1:] * np.sqrt(SPECIFIC)
    return y.swapaxes(0, 1).copy()


def rejections(test):
    assert np.isfinite(test.pvalue).mean() > 0.99
    return (test.pvalue < 0.05).mean()


def near_nominal(pvalues, level=0.05, slack=0.0):
    """Whether a rejection rate is within 3.3 binomial standard errors of the level."""
    assert np.isfinite(pvalues).mean() > 0.99
    return abs((pvalues < level).mean() - level) < slack + 3.3 * np.sqrt(
        level * (1 - level) / len(pvalues)
    )


def quick_jit(function, n_static=0):
    """For a function that runs once or twice, where the compiler is most of the cost."""
    return jit(function, n_static, **QUICK)
