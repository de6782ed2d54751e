"""Estimates that lie near a value at which other parameters are lost, as beta is at alpha = 0.

They are far from normal, and so are those others (Andrews and Cheng, 2012).
"""

import dataclasses
import math

import jax
import numpy as np

from jaxfactor._core.sample import Sample
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._inference import covariances
from jaxfactor._linalg import semidefinite

_FORGETTING = 500  # dates, after which the recursion's start no longer tells of any parameter


def _named(estimates: Estimates, theta: np.ndarray) -> np.ndarray:
    return covariances.named_unidentified(estimates.amended(theta=theta), estimates.fixed_by_name)


def by_family(estimates: Estimates, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters that are within `reach` of zero, and those that the family loses there."""
    theta = estimates.solution.theta
    near = ~estimates.fixed & ((np.abs(theta) <= reach) | (theta == 0))
    lost = _named(estimates, np.where(near, 0, theta)) & ~estimates.fixed
    return near & lost.any(axis=1, keepdims=True), lost


def _repeated(sample: Sample, copies: int) -> Sample:
    return jax.tree.map(lambda rows: np.tile(rows, (copies, 1)), sample)


def _losses(estimates: Estimates, bounded: np.ndarray) -> np.ndarray:
    """Row i masks what is lost when parameter `bounded[i]` is on its lower bound.

    That is a matter of the model's form, so any sample serves, at values with nothing special.
    """
    start, lower, upper = map(estimates.likelihood.layout.vector, ("start", "lower", "upper"))
    shares = np.random.default_rng(0).uniform(0.005, 0.02, len(start))
    generic = np.clip(np.where(start == 0, shares, start * (1 - shares)), lower, upper)
    points = np.tile(generic, (1 + len(bounded), 1))
    points[1 + np.arange(len(bounded)), bounded] = lower[bounded]

    row = int(estimates.converged.argmax())
    copies = math.ceil(_FORGETTING / int(estimates.lengths[row]))
    one = estimates.one(row)

    def information(copies: int) -> np.ndarray:
        repeated = dataclasses.replace(one, batch=one.batch.of([_repeated(one.samples[0], copies)]))
        return np.array([repeated.at(point[None]).solution.information[0] for point in points])

    with np.errstate(invalid="ignore"):  # it is infinite where a bound leaves no variance
        later = information(2 * copies) - information(copies)
    lost = semidefinite.whitened(later, True).unidentified
    evaluated = np.isfinite(later).all(axis=(1, 2))
    return lost[1:] & ~lost[0] & evaluated[1:, None] & evaluated[0]


def by_information(estimates: Estimates, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters within `reach` of a lower bound where the information loses rank; and those
    that it loses. This serves a model that names none, such as one that a user declared.
    """
    likelihood = estimates.likelihood
    lower = likelihood.layout.vector("lower")
    distance = estimates.solution.theta - lower
    near = ~estimates.fixed & estimates.converged[:, None] & ((distance <= reach) | (distance == 0))
    bounded = np.flatnonzero(near[:, : likelihood.n_model].any(axis=0))
    losses = np.zeros((len(lower), len(lower)), bool)
    if bounded.size and likelihood.model.update is not None:
        losses[bounded] = _losses(estimates, bounded) & ~estimates.fixed
    return near & losses.any(axis=1), near @ losses
