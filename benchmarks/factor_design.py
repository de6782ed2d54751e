"""The null design of Fiorentini and Sentana (2009, section 4.1): five series, one static factor."""

import numpy as np

N_OBS = 720
LOADINGS, SPECIFIC = np.array([5.0, 4, 5, 4, 5]), np.array([5.0, 9, 5, 9, 5])


def samples(count: int, nu: float | None = None) -> np.ndarray:
    """Normal, or spherical t with `nu` degrees of freedom."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(count, N_OBS, 1)) * LOADINGS
    y += rng.normal(size=y.shape) * np.sqrt(SPECIFIC)
    if nu is not None:
        y *= np.sqrt((nu - 2) / rng.chisquare(nu, (count, N_OBS, 1)))
    return y + LOADINGS / 10
