"""The solver for one unpadded sample, open to `jit` and `vmap`, by a call back to the host.

These functions have no derivative. `fixed` is a (p,) mask, and an `Outcome` has no batch axis.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxfactor._core.specification import Specification
from jaxfactor._derivatives.likelihood import Likelihood
from jaxfactor._estimation.estimates import Outcome
from jaxfactor._estimation.host import HostBatch
from jaxfactor._estimation.samples import Sample
from jaxfactor._estimation.updates import stepped_on_host


def _on_host(function: Callable, shapes: object, *arrays: Array | None) -> object:
    def call(*arrays: Array | None) -> object:
        found = function(*jax.tree.map(lambda a: np.array(a, float), arrays))
        return jax.tree.map(lambda a, shape: a[0].astype(shape.dtype), found, shapes)

    return jax.pure_callback(call, shapes, *arrays, vmap_method="sequential")


def _outcome(
    function: Callable, likelihood: Likelihood, y: Array, *arrays: Array | None
) -> Outcome:
    p, m, real = likelihood.layout.size, likelihood.n_constraints, y.dtype
    kinds = [((p,), real), ((), real), ((p,), real), ((p, p), real), ((m,), bool), ((p,), bool)]
    shapes = Outcome(*(jax.ShapeDtypeStruct(*k) for k in [*kinds, *[((), np.int32)] * 2]))  # type: ignore[arg-type]
    return _on_host(function, shapes, y, *arrays)  # type: ignore[return-value]


def _batch(y: np.ndarray, x: np.ndarray | None, max_iter: int) -> HostBatch:
    sound = np.isfinite(y).all() and (x is None or np.isfinite(x).all())
    return HostBatch([Sample(y, x) if sound else None], None, True, max_iter)


def maximised(
    specification: Specification,
    likelihood: Likelihood,
    y: Array,
    x: Array | None,
    fixed: np.ndarray,
    given: Array,
    max_iter: int,
) -> Outcome:
    """Starts, search and normalisation. `given` is NaN where there is no start or fixed value."""

    def run(y: np.ndarray, x: np.ndarray | None, given: np.ndarray) -> Outcome:
        return (
            _batch(y, x, max_iter).maximised(specification, likelihood, fixed, given[None]).outcome
        )

    return _outcome(run, likelihood, y, x, given)


def evaluated(
    likelihood: Likelihood, y: Array, x: Array | None, fixed: np.ndarray, theta: Array
) -> Outcome:
    """As if these were the estimates. The log-likelihood is NaN where they are infeasible."""

    def run(y: np.ndarray, x: np.ndarray | None, theta: np.ndarray) -> Outcome:
        placed = _batch(y, x, 0).placed(likelihood.model, likelihood, fixed, theta)
        placed.outcome.loglik[:] = 0 if placed.filter.present.size else np.nan
        return placed.at(theta[None]).outcome

    return _outcome(run, likelihood, y, x, theta)


def stepped(
    specification: Specification,
    likelihood: Likelihood,
    fixed: np.ndarray,
    theta: Array,
    score: Array,
    information: Array,
) -> Array:
    """Where the constrained scoring step leads, normalised."""

    def run(theta: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        y, free = np.ones((300, likelihood.n_series)), ~fixed
        placed = _batch(y, None, 0).placed(specification, likelihood, fixed, theta)
        usable = np.isfinite(score[free].sum() + information[np.ix_(free, free)].sum())
        return stepped_on_host(placed, usable[None], score[None], information[None])

    shape = jax.ShapeDtypeStruct(theta.shape, theta.dtype)
    return _on_host(run, shape, theta, score, information)  # type: ignore[return-value]
