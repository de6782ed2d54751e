"""What the score, Wald and likelihood-ratio tests share: a null's words, Jacobian and boundary."""

import numpy as np

from jaxfactor._arrays import AnyArray
from jaxfactor._inference import covariances
from jaxfactor.diagnostics._statistics import cones
from jaxfactor.diagnostics._subject import Subject

_MOST_LISTED = 8


def listed(items: list[str]) -> str:
    """The first few items, and a count of the rest."""
    text = ", ".join(items[:_MOST_LISTED])
    if len(items) > _MOST_LISTED:
        text += f" and {len(items) - _MOST_LISTED} more"
    return text


def null_in_words(subject: Subject, theta: AnyArray, usable: AnyArray, tested: np.ndarray) -> str:
    """The `tested` parameters, with their values in the first `usable` sample, if known."""
    names = [subject.names[i] for i in np.flatnonzero(tested)]
    if subject.is_traced:
        return f"{listed(names)} as in the restricted fit"
    values = theta[usable.argmax()][tested]
    return listed([f"{name} = {value:g}" for name, value in zip(names, values, strict=True)])


def selection_jacobian(tested: np.ndarray, theta: AnyArray) -> np.ndarray:
    """Each sample's Jacobian of the restrictions that fix the `tested` parameters."""
    rows = np.eye(len(tested), dtype=theta.dtype)[tested]
    return np.broadcast_to(rows, (len(theta), *rows.shape))


def one_sided_test(
    subject: Subject,
    statistic: AnyArray,
    cov: AnyArray,
    estimate: AnyArray | None = None,
    *,
    theta: AnyArray,
    jacobian: AnyArray,
    moving: np.ndarray,
    usable: AnyArray,
) -> tuple[AnyArray, AnyArray, bool]:
    """Apply `cones.confined` to each sample, at the point `theta` that meets the restrictions.

    Returns the statistics, their p-values, and whether any null is known to lie on a boundary.
    """
    slack, gradients = subject.constraints(theta)
    unit = covariances.units(subject.estimates)
    null = cones.Null(theta=theta, jacobian=jacobian, slack=slack, gradients=gradients, unit=unit)
    layout = subject.likelihood.layout
    statistic, pvalue, on_boundary = subject.each(
        cones.confined,
        statistic,
        cov,
        estimate,
        null,
        usable,
        width=len(moving),
        moving=moving,
        lower=layout.vector("lower").astype(theta.dtype),
        upper=layout.vector("upper").astype(theta.dtype),
    )
    return statistic, pvalue, not subject.is_traced and bool(on_boundary.any())
