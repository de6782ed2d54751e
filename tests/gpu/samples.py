"""Data that the tests of the GPU's kernels share."""

import numpy as np
from declared import garch_samples

import jaxfactor as jf

LATENT = jf.models.LatentFactorGARCH()


def latent_samples(count):
    """Three series with one GARCH factor."""
    factor = garch_samples(count, 240, seed=0, omega=0.2, alpha=0.2, beta=0.6, nu=None)
    return factor[..., None] + 0.7 * np.random.default_rng(1).normal(size=(count, 240, 3))


def ftse_returns(reference):
    """In percent, by name. Their lengths differ."""
    prices = reference("ftse64_prices.csv.gz", index_col=0)
    return {name: 100 * np.diff(np.log(column.dropna())) for name, column in prices.items()}
