"""Every start's whole climb as one compiled loop, for accelerators and for float32.

The host's solver visits the device at each iteration. This one does not, and calls nothing that is
tied to a CPU. It takes scoring steps with a secant correction, an active set and damping. The
host's solver then judges each sample's highest point, and finishes any that is not a maximum.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfactor._core.compiling import jitted
from jaxfactor._derivatives.sweeps import MOST_XLA_OPERATIONS, Sweep
from jaxfactor._estimation import device_step
from jaxfactor._estimation.feasible import restore
from jaxfactor._estimation.problem import Point, Problem
from jaxfactor._estimation.samples import in_blocks

_MOST_ITERATIONS = 60  # the whole block waits for its slowest climb
_CPU_WIDTH = 16


class Peaks(NamedTuple):
    """Each sample's highest point."""

    theta: Any
    loglik: Any
    binding: Any


def _evaluate(sweep: Sweep, fixed: Any, theta: Any, *data: Any) -> Point:
    loglik, score, information, _ = sweep(theta, *data)
    slack, normals = jax.vmap(sweep.likelihood.walls)(theta)
    score = jnp.where(fixed[None], 0, score)
    information = jnp.where((fixed[:, None] | fixed[None])[None], 0, information)
    finite = (
        jnp.isfinite(loglik) & jnp.isfinite(score).all(1) & jnp.isfinite(information).all((1, 2))
    )
    return Point(theta, jnp.where(finite, loglik, -jnp.inf), score, information, slack, normals)


def highest_peaks(
    sweep: Sweep, fixed: Any, most: Any, starts: Any, usable: Any, y: Any, x: Any, lengths: Any
) -> Peaks:
    """Pure JAX. `starts` is (B, C, p), and all B C climbs go side by side."""
    count, each, p = starts.shape
    data = jax.tree.map(lambda a: jnp.repeat(a, each, axis=0), (y, x, lengths))
    first = _evaluate(sweep, fixed, starts.reshape(-1, p), *data)
    first = first._replace(loglik=jnp.where(usable.ravel(), first.loglik, -jnp.inf))

    def iterate(carried: Any) -> Any:
        iteration, climbs = carried
        trials = jax.vmap(functools.partial(device_step.propose, sweep.likelihood, fixed))(climbs)
        new = _evaluate(sweep, fixed, trials.theta, *data)
        return iteration + 1, jax.vmap(device_step.judge)(climbs, trials, new, data[2])

    climbs = lax.while_loop(
        lambda carried: (carried[0] < most) & ~carried[1].done.all(),
        iterate,
        (jnp.zeros_like(most), jax.vmap(device_step.begin)(first)),
    )[1]
    best = each * jnp.arange(count) + climbs.point.loglik.reshape(count, each).argmax(axis=1)
    return Peaks(climbs.point.theta[best], climbs.point.loglik[best], climbs.binding[best])


_compiled = jitted(1)(highest_peaks)


def climbed(
    problem: Problem, starts: np.ndarray, usable: np.ndarray, max_iter: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's peak as its only start. A sample that reached none keeps its starts."""
    count, dtype = len(starts), problem.dtype
    sweep = dataclasses.replace(problem.sweep, most_operations=MOST_XLA_OPERATIONS, dtype=dtype)
    width = _CPU_WIDTH if sweep.native else 1 << (count - 1).bit_length()
    with jax.enable_x64(dtype == "float64"):
        kernel = functools.partial(
            _compiled, sweep, problem.fixed, np.int32(min(max_iter, _MOST_ITERATIONS))
        )
        peaks = in_blocks(kernel, 1 if problem.alone else width, starts, (usable, *problem.data))
    theta = peaks.theta.astype(float)
    for bound in (problem.lower, problem.upper):
        theta = np.where(peaks.theta == bound.astype(dtype), bound, theta)
    still = problem.fixed | (theta == problem.lower) | (theta == problem.upper)
    theta = np.where(problem.fixed, starts[:, 0], theta)
    theta, feasible = restore(problem, theta, np.where(still, 0, np.abs(theta)), peaks.binding)
    found = feasible & np.isfinite(peaks.loglik)
    first = np.arange(usable.shape[1]) == 0
    return (
        np.where(found[:, None, None], theta[:, None], starts),
        np.where(found[:, None], first, usable),
    )
