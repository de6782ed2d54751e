"""Quadratic forms in the inverse of a weight matrix, for a batch in which some may be singular."""

import numpy as np

_SINGULAR = 1e-10


def invert(matrix: np.ndarray, size: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The inverses, and which matrices are not positive definite. Those get the identity.

    Each row is judged against its entry of `size`, by default its own diagonal, so that units do
    not matter.
    """
    identity = np.eye(matrix.shape[-1])
    size = np.diagonal(matrix, axis1=1, axis2=2) if size is None else size
    with np.errstate(all="ignore"):
        unit = size**-0.5
        scaled = matrix * unit[:, :, None] * unit[:, None]
    singular = ~np.isfinite(scaled).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(singular[:, None, None], identity, scaled))
    singular |= values[:, 0] <= _SINGULAR
    values[singular], unit[singular] = 1, 1
    half = unit[:, :, None] * vectors / np.sqrt(values)[:, None]
    return half @ half.mT, singular


def quadratic_form(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bij,bj->b", vector, matrix, vector)
