"""The filter from which factor scores and regime probabilities are computed."""

from jaxfactor._batches.filters import Filter
from jaxfactor._results.dated import PerObservation


def filter_of(results: object, what: str) -> Filter:
    if not isinstance(results, PerObservation):
        raise TypeError(
            f"{what} need the result of fit, fit_batch, filter or rolling, got "
            f"{type(results).__name__}"
        )
    return results._sound_filter(what)
