"""What the volatility models of one series share: a mean, and a variance before the sample."""

import abc
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfactor._core.arrays import AnyArray, typical_squares
from jaxfactor._core.mixins import MeanDynamics, Nested, Nesting, SeveralMaxima
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Axes, Samples
from jaxfactor.models._arma import ARMA, as_mean
from jaxfactor.models._shared import kept, last_at_zero, replaced

_PRESAMPLES = ("sample", "unconditional", "backcast")
_BACKCAST_DECAY = 0.94
_BACKCAST_LENGTH = 75


def check_one_series(family: AbstractModel, n_series: int) -> None:
    if n_series != 1:
        raise ValueError(
            f"{type(family).__name__} describes one series, but y has {n_series} columns; "
            "to fit each column use fit_batch"
        )


class Volatility(AbstractModel, MeanDynamics, Nesting, SeveralMaxima):
    """`mean` and `presample` are described under `GARCH`."""

    mean: ARMA
    presample: str | float = eqx.field(static=True)

    def __init__(self, mean: str | ARMA, presample: str | float) -> None:
        is_number = isinstance(presample, numbers.Real) and not isinstance(presample, bool)
        if not (0 < float(presample) < math.inf if is_number else presample in _PRESAMPLES):
            raise ValueError(
                f"presample must be one of {_PRESAMPLES} or a positive variance, got {presample!r}"
            )
        self.mean = as_mean(mean)
        self.presample = float(presample) if is_number else presample

    @abc.abstractmethod
    def _own_params(self) -> dict[str, Param]:
        """Those of the variance."""

    @abc.abstractmethod
    def _own_constraints(self, p: Theta) -> list[Array]: ...

    @abc.abstractmethod
    def _own_constraint_names(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def _family(self) -> str: ...

    def _earlier(
        self, p: Theta, y: Array, x: Array | None, in_mean: bool = False
    ) -> tuple[Array, Array | None]:
        """The variance before the sample, unless that is the unconditional one; and any residuals.

        `in_mean` says that the mean has a premium too, which is not known yet.
        """
        mean = self.mean
        if self.presample == "sample":
            residuals = mean.residuals(p, y, x)
            residuals = residuals - residuals.mean() if in_mean else residuals
            return jnp.mean(residuals**2), residuals
        if self.presample != "backcast":
            return jnp.asarray(self.presample, y.dtype), None
        early = y - y.mean() if mean.constant or in_mean else y
        if mean.x.positions:
            early = mean.residuals(p, y, x)
        elif mean.orders:
            early = mean.residuals(p | {"mu": 0.0}, early, x)
        dates = jnp.arange(y.shape[0], dtype=y.dtype)
        weights = jnp.where(dates < _BACKCAST_LENGTH, jnp.exp(dates * math.log(_BACKCAST_DECAY)), 0)
        return (weights * early**2).sum() / weights.sum(), None

    def _mean_starts(self, samples: Samples) -> tuple[Theta, AnyArray]:
        """One candidate for the mean, and the (B, 1) variances of its residuals."""

        def moments(y: AnyArray, x: AnyArray | None) -> tuple[Theta, AnyArray]:
            start, residuals = self.mean.starts(y, x)
            return start, typical_squares(residuals)

        return samples.by_length(moments)

    def with_regressors(self, count: int | None, names: Sequence[Hashable] | None) -> Self:
        return replaced(self, mean=self.mean.with_regressors(count, names))

    def takes_levels(self) -> bool:
        return self.mean.varies

    def nested(self, n_series: int) -> list[Nested]:
        """A lone AR(1) is spared: least squares starts it where a constant mean would lead."""
        orders = self.mean.orders
        if orders == {"ar": 1}:
            return []
        smaller = []
        for name, lags in orders.items():
            mean = replaced(self.mean, **{name: lags - 1})
            smaller.append(Nested({name: last_at_zero(lags)}, replaced(self, mean=mean)))
        return smaller

    def distant_starts(self) -> Callable[[Samples], Theta] | None:
        cycles = self.mean.cyclical_starts()
        return (lambda samples: cycles) if cycles else None

    def n_mean_lags(self, fixed: Theta) -> int:
        return self.mean.n_estimated_lags(fixed)

    def axis_labels(self, series: Sequence[str]) -> Axes:
        return self.mean.axis_labels(None)

    def constraint_names(self, n_series: int) -> tuple[str, ...]:
        return self.mean.constraint_names(1) + self._own_constraint_names()

    def title(self) -> str:
        return f"{self._family()}, {self.mean.title()}"


class WithOwnState(Volatility):
    """A family whose variance has a state of any form, which the residuals move."""

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = Volatility.__init__

    @abc.abstractmethod
    def _variance(self, p: Theta, state: PyTree) -> Array: ...

    @abc.abstractmethod
    def _following(self, p: Theta, state: PyTree, residual: Array) -> PyTree: ...

    @abc.abstractmethod
    def _after(self, p: Theta, variance: Array) -> PyTree:
        """The state after dates with this variance, and the usual residuals."""

    @abc.abstractmethod
    def _usual_variance(self, p: Theta) -> Array:
        """The one that `_after` keeps."""

    def declare(self, n_series: int) -> Model:
        check_one_series(self, n_series)
        return _declaration(self)


@kept
def _declaration(family: WithOwnState) -> Model:
    mean = family.mean

    def update(p: Theta, state: PyTree, y: Array, x: Array | None) -> PyTree:
        lags, residual = mean.update(p, state[0], y, x)
        return lags, family._following(p, state[1], residual)

    def after(p: Theta, variance: Array) -> PyTree:
        return mean.first_lags(variance), family._after(p, variance)

    def init(p: Theta) -> PyTree:
        """With no unconditional variance, a simulation starts from 1."""
        usual = family._usual_variance(p)
        return after(p, jnp.where((usual > 0) & (usual < jnp.inf), usual, 1))

    def presample(p: Theta, y: Array, x: Array | None) -> PyTree:
        if family.presample == "unconditional":
            return after(p, family._usual_variance(p))
        return after(p, family._earlier(p, y, x)[0])

    return Model(
        params=mean.parameters(()) | family._own_params(),
        mean=lambda p, state, x: mean.predict(p, state[0], x),
        cov=lambda p, state, x: family._variance(p, state[1]),
        update=update,
        init=init,
        constraints=lambda p: mean.constraints(p) + family._own_constraints(p),
        presample=presample,
    )
