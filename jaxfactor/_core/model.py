"""The declaration of a conditional mean and covariance."""

from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx

from jaxfactor._core.closures import by_value
from jaxfactor._core.params import Layout, Param
from jaxfactor._core.specification import Specification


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

    @property
    def _functions(self) -> tuple[Any, ...]:
        return self.mean, self.cov, self.update, self.init, self.constraints, self.presample

    def __reduce__(self) -> Any:
        return by_value(Model, dict(self.params), *self._functions)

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
