"""Which regime of a Markov-switching model held at each date."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxfactor._core.argument_checks import one_of
from jaxfactor._core.params import Theta
from jaxfactor._core.sample import Row, Sample
from jaxfactor._data.user_tables import Labelled
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._results.dated import PerObservation
from jaxfactor.factors._fitted_samples import filter_of
from jaxfactor.models import MarkovSwitching
from jaxfactor.models._switching import Regimes


@dataclasses.dataclass(frozen=True)
class _Probabilities:
    family: MarkovSwitching
    method: str

    def __call__(self, likelihood: Likelihood, flat: Array, sample: Sample) -> Array:
        def date(p: Theta, state: Regimes, row: Row) -> tuple[Array, Array]:
            before = state.probabilities
            _, after = self.family._filtered(p, state, row.y[0])
            return before, after if row.seen is None else jnp.where(row.mask, after, before)

        predicted, filtered = likelihood.each_date(date, flat, sample)
        if self.method == "predicted":
            return predicted
        if self.method == "filtered":
            return filtered
        p, _ = likelihood.split(flat)
        chain = jnp.asarray(self.family._chain(p))

        def earlier(ratios: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """Kim (1994). `ratios` are the next date's smoothed over predicted probabilities."""
            predicted, filtered, in_sample = row
            smoothed = filtered * (chain @ ratios)
            return jnp.where(in_sample & (predicted > 0), smoothed / predicted, 1), smoothed

        rows = predicted, filtered, sample.inside
        _, smoothed = lax.scan(earlier, jnp.ones_like(filtered[0]), rows, reverse=True)
        return smoothed


def regime_probabilities(fit: PerObservation, method: str = "smoothed") -> Labelled:
    """The probability of each regime of a `MarkovSwitching` fit, with a row a date.

    Args:
        fit: a fit or a batch, or the result of `filter` or `rolling`.
        method: `"predicted"` uses the data before each date, `"filtered"` those up to it, and
            `"smoothed"` all of them, or under `rolling` those up to the next refit.

    Returns:
        A (T, regimes) table, or for a batch an array.

    Examples:
        >>> found = jf.fit(jf.models.MarkovSwitching(), returns)
        >>> jf.regime_probabilities(found).shape
        (2000, 2)
    """
    filter = filter_of(fit, "regime probabilities")
    method = one_of("method", method, ("predicted", "filtered", "smoothed"))
    family = fit._estimates.specification
    if not isinstance(family, MarkovSwitching):
        raise ValueError(f"regime_probabilities needs a MarkovSwitching fit, not: {family.title()}")
    values = filter.compute(_Probabilities(family, method), family.regimes, per_observation=True)
    return fit._by_date(values, list(range(1, family.regimes + 1)))
