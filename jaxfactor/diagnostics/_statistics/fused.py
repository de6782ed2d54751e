"""A statistic joined to the passes that it reads, so that a kernel stores no date's values."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor.diagnostics._statistics.sample_passes import Dated, observations, regressors

# A trace with a symbolic length must know that the sample outlasts the lags. It is told the last
# of these that the sample reaches, so that all lengths share a few kernels.
SHORTEST = (32, 128)


@dataclasses.dataclass(frozen=True)
class WithOptions:
    """Equal ones share their compiled code. The options may hold NumPy arrays."""

    key: Hashable
    function: Callable[..., PyTree] = dataclasses.field(compare=False)


def with_options(function: Callable[..., PyTree], options: dict[str, object]) -> WithOptions:
    leaves, structure = jax.tree.flatten(options)
    values = [(a.dtype, a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a for a in leaves]
    return WithOptions((function, structure, *values), functools.partial(function, **options))


def reads_the_filter(arguments: Sequence[PyTree]) -> bool:
    passes = {a.function for a in arguments if isinstance(a, Dated)}
    return bool(passes - {observations, regressors})


@dataclasses.dataclass(frozen=True)
class Fused:
    """A function for `whole_samples`. It is given the statistic's arguments, but for the dated."""

    key: Hashable
    statistic: WithOptions
    dated: tuple[Dated | None, ...] = dataclasses.field(compare=False)

    def __call__(
        self,
        likelihood: Likelihood,
        flat: Array,
        y: Array,
        x: Array | None,
        length: None,
        *given: PyTree,
    ) -> PyTree:
        run = functools.cache(lambda function: function(likelihood, flat, y, x, length))
        pairs = zip(self.dated, given, strict=True)
        arguments = [a if dated is None else dated.of(run(dated.function)) for dated, a in pairs]
        return self.statistic.function(*arguments)


def fused(statistic: WithOptions, arguments: Sequence[PyTree]) -> tuple[Fused, tuple]:
    """The function, and what it is to be given."""
    dated = tuple(a if isinstance(a, Dated) else None for a in arguments)
    key = tuple(a and (a.function, repr(a.part)) for a in dated)  # a slice may have no hash
    given = tuple(None if isinstance(a, Dated) else a for a in arguments)
    return Fused(key, statistic, dated), given
