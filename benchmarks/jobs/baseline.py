"""Latent factor GARCH in plain JAX, which has no peer to stand for it.

A dense Cholesky factor in a scan, `jit(value_and_grad)`, and SciPy's L-BFGS-B, a sample at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize


def _named(flat: jax.Array, n: int) -> dict[str, Any]:
    """Beta is searched as its share of 1 - alpha, which makes stationarity a bound."""
    alpha, share = flat[-2:]
    theta = {"loadings": flat[:n], "specific": flat[n : 2 * n]}
    theta |= {"alpha": alpha, "beta": share * (1 - alpha)}
    return theta | ({"mu": flat[2 * n : -2]} if len(flat) > 2 * n + 2 else {})


@jax.jit
@jax.value_and_grad
def _loss(flat: jax.Array, y: jax.Array) -> jax.Array:
    p = _named(flat, y.shape[1])
    c = p["loadings"]

    def step(variance: jax.Array, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = jnp.linalg.cholesky(variance * jnp.outer(c, c) + jnp.diag(p["specific"]))
        z, w = jax.scipy.linalg.solve_triangular(root, jnp.stack([residual, c], 1), lower=True).T
        square = (variance * w @ z) ** 2 + variance - variance**2 * w @ w
        following = 1 + p["alpha"] * (square - 1) + p["beta"] * (variance - 1)
        return following, jnp.log(jnp.diag(root)).sum() + z @ z / 2

    return jax.lax.scan(step, 1.0, y - p.get("mu", 0.0))[1].sum()


def fit(y: np.ndarray, constant: bool = True) -> dict[str, Any]:
    n, variances = y.shape[1], y.var(axis=0)
    start = [*np.sqrt(variances / 2), *variances / 2, *y.mean(axis=0)[: n * constant], 0.1, 0.8]
    bounds = [(None, None)] * n + [(1e-6, None)] * n + [(None, None)] * (n * constant)
    with jax.enable_x64(True):
        data = jnp.asarray(y)
        found = minimize(
            lambda flat: jax.device_get(_loss(flat, data)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [(0, 0.999)] * 2,
        )
    return _named(found.x, n)
