"""Quadratic forms in the inverse of a weight matrix, for a batch in which some may be singular."""

import numpy as np

_SINGULAR = 1e-10


def invert(matrix: np.ndarray, size: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The inverses, and which matrices are not positive definite. The arguments are as below."""
    half, singular = whitening(matrix, size)
    return half @ half.mT, singular


def whitening(matrix: np.ndarray, size: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """W with W' matrix W = I, and which matrices are not positive definite. Those get a stand-in.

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
    return unit[:, :, None] * vectors / np.sqrt(values)[:, None], singular


def inverse_on_range(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Generalised inverses of positive semidefinite matrices, and their ranks."""
    matrix = np.where(np.isfinite(matrix).all(axis=(1, 2), keepdims=True), matrix, 0)
    size = np.diagonal(matrix, axis1=1, axis2=2)
    unit = np.where(size > 0, size, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix * unit[:, :, None] * unit[:, None])
    kept = values > _SINGULAR
    half = unit[:, :, None] * vectors / np.sqrt(np.where(kept, values, np.inf))[:, None]
    return half @ half.mT, kept.sum(axis=1)


def quadratic_form(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bij,bj->b", vector, matrix, vector)
