"""Sample moments, and the inverses of weight matrices that may be singular."""

import numpy as np
from scipy.linalg import lapack

from jaxfactor._core.algebra import diagonal, negligible
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.linalg import root_and_inverse
from jaxfactor._estimators.inversion import whitened

_SINGULAR = 1e-10


def centred(values: AnyArray) -> AnyArray:
    """Of (T, ...) values."""
    return values - values.mean(axis=0)


def second_moments(values: AnyArray) -> AnyArray:
    """Of (T, k) values."""
    return values.T @ values / values.shape[0]


def sample_kurtosis(squared_norms: AnyArray, n: int) -> AnyArray:
    """Mardia's excess kurtosis."""
    return squared_norms @ squared_norms / (squared_norms.shape[0] * n * (n + 2)) - 1


def _inverse_root(matrix: AnyArray) -> AnyArray:
    """The inverse of Cholesky's lower root, or NaN if there is none."""
    if not isinstance(matrix, np.ndarray):
        return root_and_inverse(matrix)[1]
    root, failed = lapack.dpotrf(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else lapack.dtrtri(root, lower=True)[0]


def whitening(matrix: AnyArray, size: AnyArray | None = None) -> tuple[AnyArray, AnyArray]:
    """A triangular W with W' matrix W = I, and whether the matrix is singular. Then W = I.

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
    half, singular = whitening(matrix, size)
    return half @ half.T, singular


def quadratic_form(
    vectors: AnyArray, cov: AnyArray, size: AnyArray | None = None
) -> tuple[AnyArray, AnyArray]:
    """v' cov^-1 v, summed over the rows if there are several, and whether `cov` is singular."""
    half, singular = whitening(cov, size)
    return ((vectors @ half) ** 2).sum(), singular


def inverse_on_range(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A generalised inverse of a semidefinite matrix, and its rank; zero if it is not finite."""
    root, kept, _ = whitened(matrix, namespace(matrix).isfinite(matrix).all())
    return root @ root.T, kept.sum()
