"""Gaps in seven or more series, whose matrices are inverted by other routines than small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfactor._core import linalg


@pytest.mark.internals
@pytest.mark.parametrize("n", [linalg.SMALL + 1, linalg.MOST_ELIMINATED + 1])
def test_large_matrices_are_factorised_in_a_branch_that_differs_between_samples(n):
    draws = np.random.default_rng(0).normal(size=(3, n, 2 * n))
    matrices = draws @ draws.mT / n
    vector = np.linspace(-1, 1, n)

    def factorised(matrix):
        return (
            *linalg.inverse_and_log_det(matrix),
            *linalg.log_det_and_squared_norm(matrix, jnp.asarray(vector)),
            linalg.root_and_inverse(matrix)[0],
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
