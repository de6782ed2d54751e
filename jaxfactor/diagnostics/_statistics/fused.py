"""A statistic joined to the passes that it reads, so that a kernel stores no date's values."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._core.sample import Sample
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor.diagnostics._statistics.sample_passes import Dated, observations, regressors

# A trace with a symbolic length needs a lower bound on it, to know that the sample outlasts the
# lags. It gets the largest of these that the sample reaches, so all lengths share a few kernels.
SHORTEST = (32, 128)


@dataclasses.dataclass(frozen=True)
class WithOptions:
    """A function with its options bound. It is hashable even if they hold NumPy arrays.

    Equal ones share their compiled code.
    """

    key: Hashable
    function: Callable[..., PyTree] = dataclasses.field(compare=False)


def with_options(function: Callable[..., PyTree], options: dict[str, object]) -> WithOptions:
    leaves, structure = jax.tree.flatten(options)
    values = [(a.dtype, a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a for a in leaves]
    return WithOptions((function, structure, *values), functools.partial(function, **options))


def reads_the_filter(arguments: Sequence[PyTree]) -> bool:
    """Whether any argument is computed by running the model over the sample."""
    passes = {a.function for a in arguments if isinstance(a, Dated)}
    return bool(passes - {observations, regressors})


@dataclasses.dataclass(frozen=True)
class Fused:
    """A function for `whole_samples`: it runs the passes, then the statistic on their values.

    `dated` has an entry for each of the statistic's arguments: None if the caller gives it.
    """

    key: Hashable
    statistic: WithOptions
    dated: tuple[Dated | None, ...] = dataclasses.field(compare=False)

    def __call__(
        self,
        likelihood: Likelihood,
        flat: Array,
        sample: Sample,
        *supplied: PyTree,
    ) -> PyTree:
        run = functools.cache(lambda function: function(likelihood, flat, sample))
        arguments = [
            argument if dated is None else dated.of(run(dated.function))
            for dated, argument in zip(self.dated, supplied, strict=True)
        ]
        return self.statistic.function(*arguments)


def fused(statistic: WithOptions, arguments: Sequence[PyTree]) -> tuple[Fused, tuple]:
    """The fused function, and the arguments to call it with: None in place of each `Dated`."""
    dated = tuple(a if isinstance(a, Dated) else None for a in arguments)
    # The part goes in as text, since a slice may have no hash.
    key = tuple(None if a is None else (a.function, repr(a.part)) for a in dated)
    supplied = tuple(None if isinstance(a, Dated) else a for a in arguments)
    return Fused(key, statistic, dated), supplied
