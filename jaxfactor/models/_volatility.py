"""The base of the volatility models of one series: their mean, presample and risk premium."""

import abc
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfactor._arrays import AnyArray, typical_squares
from jaxfactor._core.argument_checks import one_of
from jaxfactor._core.mixins import MeanDynamics, Nested, Nesting, SeveralMaxima, VarianceRecursion
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Axes, Samples
from jaxfactor.models._arma import ARMA, Lags, as_mean
from jaxfactor.models._shared import kept, last_at_zero, with_fields

_PRESAMPLES = ("sample", "unconditional", "backcast")
_BACKCAST_DECAY = 0.94
_BACKCAST_LENGTH = 75
_IN_MEAN = {"variance": lambda variance: variance, "volatility": jnp.sqrt, "log": jnp.log}


def check_one_series(family: AbstractModel, n_series: int) -> None:
    if n_series != 1:
        raise ValueError(
            f"{type(family).__name__} describes one series, but y has {n_series} columns; "
            "to fit each column use fit_batch"
        )


def as_presample(presample: str | float) -> str | float:
    if isinstance(presample, numbers.Real) and not isinstance(presample, bool):
        if 0 < float(presample) < math.inf:
            return float(presample)
    elif presample in _PRESAMPLES:
        return presample
    raise ValueError(
        f"presample must be one of {_PRESAMPLES} or a positive variance, got {presample!r}"
    )


def as_in_mean(in_mean: str | None) -> str | None:
    return one_of("in_mean", in_mean, (None, *_IN_MEAN))


class AbstractVolatility(AbstractModel, MeanDynamics, VarianceRecursion, Nesting, SeveralMaxima):
    """The base class of a variance model of one series. It supplies the mean and the presample.

    A subclass needs only `variance_parameters` and `next_state`. The state is the variance itself,
    unless `variance` and `first_state` say otherwise. The optional methods are
    `unconditional_variance`, `variance_constraints`, `variance_constraint_names` and
    `variance_starts`. Further options are annotated fields, as in `AbstractModel`.

    Every subclass takes these as keywords.

    Attributes:
        mean: `"constant"`, `"zero"` or an `ARMA`, which may have regressors.
        presample: the variance before the sample, as in `GARCH`.
        in_mean: adds `premium` times the `"variance"`, `"volatility"` or `"log"` variance to the
            mean.

    Examples:
        >>> class Smoothed(jf.models.AbstractVolatility):
        ...     def variance_parameters(self):
        ...         return {"decay": jf.Param(0.9, lower=0, upper=1)}
        ...     def next_state(self, p, variance, residual, x):
        ...         return p["decay"] * variance + (1 - p["decay"]) * residual**2
        >>> jf.fit(Smoothed(mean=jf.models.ARMA(ar=1)), returns).params.round(2).to_dict()
        {'mu': 0.06, 'ar[1]': -0.05, 'decay': 0.94}
    """

    mean: ARMA = eqx.field(default="constant", converter=as_mean, kw_only=True)
    presample: str | float = eqx.field(
        default="sample", converter=as_presample, static=True, kw_only=True
    )
    in_mean: str | None = eqx.field(default=None, converter=as_in_mean, static=True, kw_only=True)

    @abc.abstractmethod
    def variance_parameters(self) -> Mapping[str, Param]:
        """The variance's parameters by name. They follow those of the mean."""

    @abc.abstractmethod
    def next_state(self, p: Theta, state: PyTree, residual: Array, x: Array | None) -> PyTree:
        """The next date's state, after this date's residual and row of x."""

    def variance(self, p: Theta, state: PyTree, x: Array | None) -> Array:
        """The variance at a date with this state. By default it is the state."""
        variance: Array = state
        return variance

    def first_state(self, p: Theta, variance: Array) -> PyTree:
        """The first date's state, if the dates before it had this variance. By default, that."""
        return variance

    def unconditional_variance(self, p: Theta) -> Array | None:
        """For `presample="unconditional"`, and to start a simulation, which else starts from 1."""
        return None

    def variance_constraints(self, p: Theta) -> PyTree:
        """An array, or a list of arrays, whose every element must be at least zero."""
        return []

    def variance_constraint_names(self) -> Sequence[str] | None:
        """A name for each of those elements. With None, the model's constraints are numbered."""
        has_none = type(self).variance_constraints is AbstractVolatility.variance_constraints
        return () if has_none else None

    def variance_starts(self, variance: AnyArray) -> Theta | None:
        """As `starts`, given the (sample, 1) variances of the mean's least-squares residuals.

        With None the declared starts are rescaled to the units of the data.
        """
        return None

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> Self:
        return with_fields(self, mean=self.mean.with_regressors(count, names))

    def declare(self, n_series: int) -> Model:
        check_one_series(self, n_series)
        return _declaration(self)

    def starts(self, samples: Samples) -> Theta | None:
        means, variance = self._mean_starts(samples)
        variances = self.variance_starts(variance)
        return None if variances is None else means | variances

    def distant_starts(self) -> Callable[[Samples], Theta] | None:
        return self._distant_means if self.mean.varies else None

    def nested(self, n_series: int) -> list[Nested]:
        smaller = []
        # A lone AR(1) needs none: least squares starts it where a constant mean would lead.
        if self.mean.orders != {"ar": 1}:
            for name, lags in self.mean.orders.items():
                shorter = with_fields(self.mean, **{name: lags - 1})
                smaller.append(Nested({name: last_at_zero(lags)}, with_fields(self, mean=shorter)))
        if self.in_mean:
            smaller.append(Nested({"premium": 0.0}, with_fields(self, in_mean=None)))
        return smaller

    def takes_levels(self) -> bool:
        return self.mean.varies

    def n_mean_lags(self, fixed: Theta) -> int:
        return self.mean.n_estimated_lags(fixed)

    def variance_premium(self) -> str | None:
        return "premium" if self.in_mean == "variance" else None

    def axis_labels(self, series: Sequence[str]) -> Axes:
        return self.mean.axis_labels(None)

    def constraint_names(self, n_series: int) -> tuple[str, ...] | None:
        names = self.variance_constraint_names()
        return None if names is None else (*self.mean.constraint_names(1), *names)

    def title(self) -> str:
        family = f"{self._family()}-in-mean" if self.in_mean else self._family()
        return f"{family}, {self.mean.title()}"

    def _family(self) -> str:
        return type(self).__name__

    def _simulation_state(self, p: Theta) -> PyTree:
        """The first state of a simulation."""
        variance = self.unconditional_variance(p)
        if variance is None:
            return self.first_state(p, jnp.ones((), jnp.result_type(*jax.tree.leaves(p))))
        exists = (variance > 0) & (variance < jnp.inf)
        return self.first_state(p, jnp.where(exists, variance, 1))

    def _presample_state(self, p: Theta, y: Array, x: Array | None) -> PyTree:
        """The first state of the likelihood."""
        if self.presample != "unconditional":
            variance, _ = self._presample_variance(p, y, x)
            return self.first_state(p, variance)
        unconditional = self.unconditional_variance(p)
        if unconditional is None:
            raise ValueError(
                f"presample='unconditional' needs {type(self).__name__}.unconditional_variance(p); "
                "write it, or choose another presample"
            )
        return self.first_state(p, unconditional)

    def _presample_variance(
        self, p: Theta, y: Array, x: Array | None
    ) -> tuple[Array, Array | None]:
        """For any `presample` but "unconditional". Under "sample" it gives the residuals too.

        A premium in the mean depends on variances that are not known yet, so a constant stands in.
        """
        mean = self.mean
        if self.presample == "sample":
            residuals = mean.residuals(p, y, x)
            if self.in_mean:
                residuals = residuals - residuals.mean()
            return jnp.mean(residuals**2), residuals
        if self.presample != "backcast":
            return jnp.asarray(self.presample, y.dtype), None

        early = y - y.mean() if mean.constant or self.in_mean else y
        if mean.x.positions:
            early = mean.residuals(p, y, x)
        elif mean.orders:
            early = mean.residuals(p | {"mu": 0.0}, early, x)
        dates = jnp.arange(y.shape[0], dtype=y.dtype)
        weights = jnp.where(dates < _BACKCAST_LENGTH, jnp.exp(dates * math.log(_BACKCAST_DECAY)), 0)
        return (weights * early**2).sum() / weights.sum(), None

    def _mean_starts(self, samples: Samples) -> tuple[Theta, AnyArray]:
        """One candidate for the mean, and the (sample, 1) variances of its residuals."""

        def least_squares(y: AnyArray, x: AnyArray | None) -> tuple[Theta, AnyArray]:
            start, residuals = self.mean.starts(y, x)
            unused = {"mu": not self.mean.constant, "ar": not self.mean.ar, "ma": not self.mean.ma}
            start = {name: value for name, value in start.items() if not unused.get(name)}
            return start, typical_squares(residuals)

        return samples.by_length(least_squares)

    def _distant_means(self, samples: Samples) -> Theta:
        """The least-squares start of the mean, and those that lead to its other maxima."""
        xp = samples.xp
        starts, _ = self._mean_starts(samples)
        if self.mean.ar and self.mean.ma:
            starts = self.mean.with_ridge_starts(starts, 1)
        for name, cycles in self.mean.cyclical_starts().items():
            by_sample = xp.broadcast_to(cycles, (len(samples.y), *cycles.shape))
            starts[name] = xp.concatenate([starts[name], by_sample], axis=1)
        return starts


class Volatility(AbstractVolatility):
    """A built-in family. Its options are positional, and its `starts` cover the mean."""

    def __init__(self, mean: str | ARMA, presample: str | float) -> None:
        self.presample = as_presample(presample)
        self.mean = as_mean(mean)

    def distant_starts(self) -> Callable[[Samples], Theta] | None:
        cycles = self.mean.cyclical_starts()
        return (lambda samples: cycles) if cycles else None


class _State(NamedTuple):
    lags: Lags | None  # of the mean
    recursion: PyTree  # the state of the variance


def _parameters(family: AbstractVolatility) -> dict[str, Param]:
    of_mean = family.mean.parameters(())
    if family.in_mean:
        of_mean["premium"] = Param(0.0)
    of_variance = family.variance_parameters()
    if not isinstance(of_variance, Mapping):
        raise TypeError(
            f"{type(family).__name__}.variance_parameters must return a dict of names and their "
            f"Param, got {type(of_variance).__name__}"
        )
    # The mean reads `mu` wherever it finds one, even if it has no constant.
    taken = sorted(of_variance.keys() & {"mu", *of_mean})
    if taken:
        raise ValueError(
            f"{type(family).__name__}.variance_parameters names {taken}, which the mean uses; "
            "choose another name"
        )
    return {**of_mean, **of_variance}


@kept
def _declaration(family: AbstractVolatility) -> Model:
    mean = family.mean

    def cov(p: Theta, state: _State, x: Array | None) -> Array:
        return family.variance(p, state.recursion, x)

    def premium(p: Theta, state: _State, x: Array | None) -> Array | float:
        if not family.in_mean:
            return 0.0
        return p["premium"] * _IN_MEAN[family.in_mean](cov(p, state, x))

    def update(p: Theta, state: _State, y: Array, x: Array | None) -> _State:
        lags, residual = mean.update(p, state.lags, y - premium(p, state, x), x)
        return _State(lags, family.next_state(p, state.recursion, residual, x))

    def with_first_lags(p: Theta, recursion: PyTree) -> _State:
        dtype = jnp.result_type(float, *(p[name] for name in mean.orders))
        return _State(mean.first_lags(np.zeros((), dtype)), recursion)

    def constraints(p: Theta) -> list[Array]:
        return mean.constraints(p) + jax.tree.leaves(family.variance_constraints(p))

    return Model(
        params=_parameters(family),
        mean=lambda p, state, x: mean.predict(p, state.lags, x) + premium(p, state, x),
        cov=cov,
        update=update,
        init=lambda p: with_first_lags(p, family._simulation_state(p)),
        constraints=constraints,
        presample=lambda p, y, x: with_first_lags(p, family._presample_state(p, y, x)),
    )
