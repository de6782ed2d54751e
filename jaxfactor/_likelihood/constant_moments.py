"""The layout with no recursion: one date gives the information, and reverse mode the score."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfactor._core.sample import Sample
from jaxfactor._likelihood import reverse_mode
from jaxfactor._likelihood.likelihood import Totals
from jaxfactor._likelihood.per_observation import observation_scores
from jaxfactor._likelihood.sweeps import Sweep


def totals(sweep: Sweep, flat: Array, sample: Sample) -> Totals:
    likelihood = sweep.likelihood
    loglik, score = jax.value_and_grad(likelihood.total)(flat, sample)
    if sweep.structure.factored:
        p, _ = likelihood.split(flat)
        terms = reverse_mode.static_terms(likelihood, flat, likelihood.first_state(p, sample))
    else:
        _, terms, _ = likelihood.step(flat, likelihood.first_carry(flat, sample), sample.first)
    outer = None
    if sweep.outer:
        scores = jnp.where(sample.inside[:, None], observation_scores(likelihood, flat, sample), 0)
        outer = scores.T @ scores
    information = sample.n_dates * likelihood.complete(flat, terms, 1).information
    return Totals(loglik, score, information, outer)
