"""The derivative of a fit's estimates in its observations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfactor._core.compiling import jitted
from jaxfactor._core.mixins import MeanDynamics
from jaxfactor._estimators.estimate import _estimated, _Options
from jaxfactor._estimators.expected import Expected
from jaxfactor._estimators.ynnpack import without_ynnpack
from jaxfactor._likelihood.functions import as_given
from jaxfactor._likelihood.samples import Sample

_ESTIMATES_AT_ONCE = 16


@jitted(1)
@without_ynnpack
def derivative_in_data(
    options: _Options, theta: Array, y: Array, x: Array | None
) -> tuple[Array, Array]:
    """The estimates, found again from `theta`, and their (T, N, p) derivative."""
    initial = MeanDynamics.of(options.specification).n_initial()
    n = y.shape[1]
    first, (y, x) = jnp.zeros((0, n)), as_given(options.likelihood, Sample._make([y, x]))  # type: ignore[assignment]
    if initial and x is not None:  # undo `past_initial`
        first = x[0, -initial * n :].reshape(initial, n)
        x = x[:, : -initial * n]
        x = jnp.pad(x, ((initial, 0), (0, 0)), mode="edge") if x.shape[1] else None
    values = jnp.where(np.array(options.fixed), theta, jnp.nan)

    def estimates(y: Array) -> Array:
        rows = jnp.concatenate([first, y])
        return jnp.asarray(
            _estimated(options, 200, Expected(), rows, x, values, theta)._solution.theta
        )

    found, pull = jax.vjp(estimates, y)
    width = min(len(theta), _ESTIMATES_AT_ONCE)
    (rows,) = lax.map(pull, jnp.eye(len(theta)), batch_size=width)
    return found, jnp.moveaxis(rows, 0, -1)
