"""Branches, short loops, small solves and variable indices in machine code, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg
from test_kernels import in_a_loop, interpreted

pytestmark = pytest.mark.internals

ROWS = np.random.default_rng(0).normal(size=(40, 3, 3))
ROWS[0, 0, 0] = 0  # which needs a pivot


def definite(a):
    return a @ a.T + jnp.eye(3)


def place(a):
    return (3 * a[0, 0]).astype(jnp.int32)


FUNCTIONS = {
    "cond": lambda a: lax.cond(a[0, 0] > 0, lambda: jnp.sqrt(a[0, 0]) * a[1], lambda: a[2]),
    "switch": lambda a: lax.switch(place(a), [jnp.sin, jnp.exp, lambda v: v * v], a[1]),
    "scan": lambda a: jnp.hstack(lax.scan(lambda c, v: (c * v + 1, c @ v), a[0], a, reverse=True)),
    "fori": lambda a: lax.fori_loop(0, 3, lambda i, c: c * a[i] + i, a[0]),
    "running": lambda a: jnp.cumsum(a, 0) * lax.cumprod(a, 1, True) + lax.cummax(a, 1),
    "solve": lambda a: jnp.linalg.solve(a, a[0] ** 2),
    "inverse": jnp.linalg.inv,
    "cholesky": lambda a: linalg.cho_solve(linalg.cho_factor(definite(a)), a[0]),
    "triangles": lambda a: lax.linalg.triangular_solve(definite(a), a, transpose_a=True),
    "index": lambda a: a[place(a)] + a[place(a), place(a.T[::-1])] + a[0][(3 * a[1]).astype(int)],
    "update": lambda a: lax.dynamic_update_slice(a[0], a[1, :2], (place(a),)),
    "set": lambda a: a[0].at[place(a)].set(a[1, 1]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives(name):
    def both(a):
        push = jax.vmap(lambda d: jax.jvp(FUNCTIONS[name], (a,), (d,)), out_axes=(None, 0))
        return jnp.concatenate([own.ravel() for own in push(ROWS[1:3])])

    expected = jax.jit(lambda rows: lax.map(both, rows))(ROWS)
    for found in (in_a_loop(both, ROWS), interpreted(both, ROWS)):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
