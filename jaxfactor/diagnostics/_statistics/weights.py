"""Sample moments, and the inverses of weight matrices that may be singular."""

import numpy as np
from scipy.linalg import lapack

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._linalg.definite import root_and_inverse
from jaxfactor._linalg.precision import negligible
from jaxfactor._linalg.semidefinite import whitened
from jaxfactor._linalg.stacks import diagonal

_SINGULAR = 1e-10


def centred(values: AnyArray) -> AnyArray:
    """(T, ...) values, less their mean over the dates."""
    return values - values.mean(axis=0)


def second_moments(values: AnyArray) -> AnyArray:
    """The mean outer product of the rows of (T, k) values."""
    return values.T @ values / values.shape[0]


def sample_kurtosis(squared_norms: AnyArray, n: int) -> AnyArray:
    """Mardia's excess kurtosis."""
    return squared_norms @ squared_norms / (squared_norms.shape[0] * n * (n + 2)) - 1


def _inverse_root(matrix: AnyArray) -> AnyArray:
    """The inverse of Cholesky's lower root, or NaN if there is none."""
    if not isinstance(matrix, np.ndarray):
        _, inverse = root_and_inverse(matrix)
        return inverse
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.full_like(matrix, np.nan)
    inverse, _ = lapack.dtrtri(root, lower=True)
    return inverse


def whitening(matrix: AnyArray, size: AnyArray | None = None) -> tuple[AnyArray, AnyArray]:
    """A triangular W with W' matrix W = I, and whether the matrix is singular. If so, W = I.

    Each row is judged against its entry of `size`, by default its own diagonal, so that units do
    not matter. A matrix that is indefinite or not finite counts as singular.
    """
    unit = (diagonal(matrix) if size is None else size) ** -0.5
    inverse = _inverse_root(matrix * unit[:, None] * unit)
    singular = ~((inverse**2).sum() * negligible(_SINGULAR, matrix) < 1)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return namespace(matrix).where(singular, identity, unit[:, None] * inverse.T), singular


def invert(matrix: AnyArray, size: AnyArray | None = None) -> tuple[AnyArray, AnyArray]:
    """The inverse, and whether the matrix is singular, as in `whitening`."""
    white, singular = whitening(matrix, size)
    return white @ white.T, singular


def quadratic_form(
    vectors: AnyArray, cov: AnyArray, size: AnyArray | None = None
) -> tuple[AnyArray, AnyArray]:
    """v' cov^-1 v, summed over the rows if there are several, and whether `cov` is singular."""
    white, singular = whitening(cov, size)
    return ((vectors @ white) ** 2).sum(), singular


def inverse_on_range(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A generalised inverse of a semidefinite matrix, and its rank; zero if it is not finite."""
    root, kept, _ = whitened(matrix, namespace(matrix).isfinite(matrix).all())
    return root @ root.T, kept.sum()
