"""Holding the machine code of a user's model against plain JAX, when it is first fitted."""

import jax
import numpy as np

from jaxfactor._batches.estimates import Estimates
from jaxfactor._core import devices
from jaxfactor._core.compiling import jitted
from jaxfactor._core.frozen import is_frozen
from jaxfactor._likelihood import native
from jaxfactor._likelihood.blocks import Problem
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.stack import Chunk

_ROUNDING = 1e-11  # of a log-likelihood, relative to its size and the sample's
_AGREED: set[int] = set()  # the hashes of likelihoods


@jitted(1)
def _plain(
    likelihood: Likelihood, theta: jax.Array, y: jax.Array, x: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    return likelihood.total(theta, y, x), likelihood.constraints(theta)


def discrepancy(estimates: Estimates) -> str | None:
    """How the two differ at one sample's estimates, or None if they agree or need no check."""
    likelihood = estimates.likelihood
    solution = estimates.solution
    declared = is_frozen(likelihood.model) or likelihood.dist._is_declared
    reached = np.isfinite(solution.theta).all(axis=1)
    if (
        not (declared and reached.any() and estimates.sweep.most_operations)
        or hash(likelihood) in _AGREED
    ):
        return None
    row = int(np.argmax(reached.astype(int) + np.isfinite(solution.loglik)))
    theta = solution.theta[row]
    found = solution.loglik[row]
    sample = estimates.samples[row]
    with devices.numerics():
        kernel = native.constraints(likelihood) if likelihood.is_constrained else None
        if kernel is None and estimates.sweep.lanes is None:
            return None
        loglik, constraints = map(np.asarray, _plain(likelihood, theta, *sample))
        if kernel is not None:
            (values,), _ = kernel(theta[None])
            if not np.allclose(values, constraints, 1e-9, 1e-12, equal_nan=True):
                return f"constraints of {values} against {constraints}"
        if np.isnan(found):  # a missing derivative also does this, so ask the kernel itself
            problem = Problem(
                estimates.sweep, Chunk([sample], len(sample.y)), estimates.fixed, True
            )
            found = problem.totals(np.arange(1), theta[None]).loglik[0]
    if not np.isfinite(np.array([found, loglik])).any():
        return None
    if not abs(found - loglik) <= _ROUNDING * (min(abs(found), abs(loglik)) + sample.y.size):
        return f"a log-likelihood of {found:.12g} against {loglik:.12g}"
    _AGREED.add(hash(likelihood))
    return None
