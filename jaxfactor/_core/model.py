"""The declaration of a conditional mean and covariance."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import numpy as np

from jaxfactor._core.params import Layout, Param, Theta


class Specification(eqx.Module):
    """What every function that takes a model accepts: a `Model`, or a built-in family.

    A family becomes a `Model` once the number of series is known. The remaining methods advise
    the estimator and the labels. They work in NumPy and never enter the likelihood.
    """

    @abc.abstractmethod
    def _declare(self, n_series: int) -> "Model":
        """The declaration for this many series. Equal calls return equal models."""

    def _n_series(self, theta: Mapping[str, Any]) -> int:
        """The number of series to declare when there are no data, as in simulation."""
        return 1

    def _check_estimable(self, n_series: int, fixed: Theta) -> None:
        """Raise if no sample of this width could identify the model.

        Here and below, `fixed` holds a mask for each parameter.
        """

    def _starts(self, samples: list[np.ndarray]) -> Theta | None:
        """Starting points for (T, N) samples, as arrays with leading axes (sample, candidate).

        None leaves the estimator to derive them from the declared starts.
        """
        return None

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        """The conventional one among points of equal likelihood, with `fixed` entries unmoved.

        Here and below, `theta` has a leading batch axis.
        """
        return theta

    def _unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        """Masks of the parameters that only the start-up of the recursion pins down.

        The rank of the information cannot reveal these.
        """
        return {}

    def _n_redundant(self, fixed: Theta) -> int:
        """How many free parameters never affect the likelihood, such as a rotation's."""
        return 0

    def _n_mean_lags(self, fixed: Theta) -> int:
        """How many autoregressive and moving-average coefficients the mean estimates."""
        return 0

    def _series_axes(self) -> tuple[str, ...]:
        """The parameters whose first axis runs over the series."""
        return ()

    def _constraint_names(self, n_series: int) -> tuple[str, ...] | None:
        return None

    def _title(self) -> str:
        return "User-declared model"


@final
class Model(Specification):
    """A conditional mean and covariance, declared as pure functions.

    Args:
        params: name to `Param`, in the order that scores and tables will follow.
        mean: `(p, state, x)` to a scalar or an (N,) array.
        cov: `(p, state, x)` to a scalar, an (N, N) array, `Diagonal`, `LowRank` or `Root`.
        update: `(p, state, y, x)` to the next date's state, any pytree of arrays.
        init: `(p)` to the first date's state.
        constraints: `(p)` to an array whose every element must be at least zero.
        presample: `(p, y, x)` to the first date's state, from the whole sample. It replaces
            `init` in the likelihood; simulation always uses `init`.
    """

    params: Layout = eqx.field(static=True)
    mean: Callable[..., Any] = eqx.field(static=True)
    cov: Callable[..., Any] = eqx.field(static=True)
    update: Callable[..., Any] | None = eqx.field(static=True)
    init: Callable[..., Any] | None = eqx.field(static=True)
    constraints: Callable[..., Any] | None = eqx.field(static=True)
    presample: Callable[..., Any] | None = eqx.field(static=True)

    def __init__(
        self,
        params: Mapping[str, Param],
        mean: Callable[..., Any],
        cov: Callable[..., Any],
        update: Callable[..., Any] | None = None,
        init: Callable[..., Any] | None = None,
        constraints: Callable[..., Any] | None = None,
        presample: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(params, Mapping) or not params:
            raise TypeError("params must be a dict of at least one name and its Param")
        for name, param in params.items():
            if not isinstance(name, str) or not isinstance(param, Param):
                raise TypeError(
                    f"params[{name!r}] must be a Param under a string name, as in "
                    f"{{'mu': Param(0.0)}}; got {param!r}"
                )
        optional = {
            "update": update,
            "init": init,
            "constraints": constraints,
            "presample": presample,
        }
        given = {name: f for name, f in optional.items() if f is not None}
        for name, function in {"mean": mean, "cov": cov, **given}.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        if update is not None and init is None and presample is None:
            raise ValueError("a model with update needs init or presample to give its first state")
        self.params = Layout(tuple(params.items()))
        self.mean, self.cov, self.update = mean, cov, update
        self.init, self.constraints, self.presample = init, constraints, presample

    def _declare(self, n_series: int) -> "Model":
        return self


def as_specification(model: Any) -> Specification:
    if isinstance(model, Specification):
        return model
    if isinstance(model, type) and issubclass(model, Specification):
        raise TypeError(f"model is a class; call it first, as in {model.__name__}()")
    raise TypeError(
        f"model must be a jaxfactor.Model or one of jaxfactor.models, got {type(model).__name__}"
    )
