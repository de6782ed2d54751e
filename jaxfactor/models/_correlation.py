"""A volatility model for each series, joined by constant or dynamic correlations."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core import arrays
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.covariance import Diagonal
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Axes, Fitter, Samples, Specification, Steps
from jaxfactor.models._garch import GARCH
from jaxfactor.models._latent_variances import diagonal, starts, without_idle_betas
from jaxfactor.models._matrices import diagonals
from jaxfactor.models._pieces import candidates, replaced, several
from jaxfactor.models._symmetric import pair_labels, symmetric, triangle
from jaxfactor.models._univariate import Univariate

_DYNAMICS = ((0.02, 0.95), (0.05, 0.6), (0.004, 0.992))
_OWN = ("dcc_alpha", "dcc_beta")


def _dcc_params() -> dict[str, Param]:
    return {name: Param(value, lower=0) for name, value in zip(_OWN, _DYNAMICS[0], strict=True)}


def _normalised(q: Array) -> Array:
    scale = jax.lax.rsqrt(diagonal(q))
    return q * jnp.outer(scale, scale)


def _following(p: Theta, target: Array, q: Array, z: Array) -> Array:
    return target + p["dcc_alpha"] * (jnp.outer(z, z) - target) + p["dcc_beta"] * (q - target)


def _slack(p: Theta) -> Array:
    return 1 - p["dcc_alpha"] - p["dcc_beta"]


@final
class _SecondStep(Specification):
    """The correlations of standardised residuals, about their own sample correlation."""

    def _declare(self, n_series: int) -> Model:
        return _SECOND_STEP

    def _starts(self, samples: Samples) -> Theta:
        return candidates(self, samples, starts("dcc_", _DYNAMICS, 0))

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        return without_idle_betas(theta, fixed, "dcc_")


_SECOND_STEP = Model(
    params=_dcc_params(),
    mean=lambda p, state, x: 0.0,
    cov=lambda p, state, x: _normalised(state[1]),
    update=lambda p, state, z, x: (state[0], _following(p, state[0], state[1], z)),
    constraints=_slack,
    presample=lambda p, z, x: (_normalised(z.T @ z),) * 2,
)


class _Correlations(Specification):
    margins: Univariate
    _IS_DYNAMIC: ClassVar[bool] = False

    def __init__(self, margins: Univariate | None = None) -> None:
        self.margins = GARCH() if margins is None else margins
        if not isinstance(self.margins, Univariate) or self.margins.targeting:
            raise TypeError(
                "margins must be a model of one series without targeting, such as GJR(); "
                f"got {margins!r}"
            )

    def _with_regressors(self, count: int | None, names: Any) -> Self:
        return replaced(self, margins=self.margins._with_regressors(count, names))

    def _nonnegative_regressors(self) -> Sequence[int]:
        return self.margins._nonnegative_regressors()

    def _declare(self, n_series: int) -> Model:
        several(self, n_series)
        return _declaration(self, n_series)

    def _n_series(self, theta: Mapping[str, Any]) -> int:
        return round((np.sqrt(8 * np.size(theta.get("correlation", 0)) + 1) + 1) / 2)

    def _each(self, hook: Callable[..., Theta], theta: Theta, fixed: Theta, out: Theta) -> Theta:
        """`out`, updated by `hook(theta, fixed, series)` with the series taken for samples.

        Series with the same parameters fixed go together.
        """
        names = list(self.margins._declare(1).params)
        count, n = theta[names[0]].shape[:2]
        masks = np.hstack([fixed[name].reshape(n, -1) for name in names])
        for pattern in np.unique(masks, axis=0):
            own = np.flatnonzero((masks == pattern).all(axis=1))
            part = {
                k: theta[k][:, own].reshape(count * len(own), *fixed[k].shape[1:]) for k in names
            }
            for name, value in hook(part, {k: fixed[k][own[0]] for k in names}, own).items():
                value = value.reshape(count, len(own), *value.shape[1:])
                out = out | {name: arrays.replaced(out[name], np.s_[:, own], value)}
        return out

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        theta = without_idle_betas(theta, fixed, "dcc_")
        return self._each(lambda p, mask, _: self.margins._normalise(p, mask), theta, fixed, theta)

    def _unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        xp = namespace(theta)
        none = {name: xp.zeros(theta[name].shape, bool) for name in self.margins._declare(1).params}
        return self._each(
            lambda p, mask, _: self.margins._unidentified(p, mask), theta, fixed, none
        )

    def _n_mean_lags(self, fixed: Theta) -> int:
        return self.margins._n_mean_lags(fixed)

    def _steps(self, n_series: int) -> Steps:
        """Gaussian fits of each series, the correlation of their residuals, then the rest."""

        def misfit(p: Theta, products: Array) -> Array:
            squares = triangle(
                diagonal(products)[:, None] + diagonal(products)[None], diagonal=False
            )
            return triangle(products, diagonal=False) - p["correlation"] * squares / 2

        def moments(p: Theta, residuals: Array, variances: Array, length: Array) -> Array:
            z = residuals * jax.lax.rsqrt(variances)
            return misfit(p, z.T @ z)

        def innovations(p: Theta, y: Array, mean: Array, cov: Any) -> Array:
            z = (y - mean) * jax.lax.rsqrt(cov._variances())
            surprise = misfit(p, jnp.outer(z, z) - _normalised(cov._dense()))
            memory = 1 + p["dcc_alpha"] / jnp.maximum(_slack(p), 1e-8) if self._IS_DYNAMIC else 1
            return memory * surprise

        run = functools.partial(_in_steps, self)
        return Steps(run, _margins(self.margins, n_series), "correlation", moments, innovations)

    def _axes(self, series: Sequence[str]) -> Axes:
        own = self.margins._axes(())
        axes = {name: (series, *own.get(name, ())) for name in self.margins._declare(1).params}
        return axes | {"correlation": (pair_labels(series, diagonal=False),)}

    def _constraint_names(self, n_series: int) -> tuple[str, ...]:
        own = self.margins._constraint_names(1)
        names = tuple(f"{name} in series {i + 1}" for i in range(n_series) for name in own)
        return names + ("dcc_alpha + dcc_beta <= 1",) * self._IS_DYNAMIC

    def _title(self) -> str:
        return f"{type(self).__name__} with {self.margins._title()}"


@final
class CCC(_Correlations):
    """Constant conditional correlations (Bollerslev, 1990): Sigma_t = D_t `correlation` D_t.

    It is estimated in steps unless `fit` is given `method="ml"`.

    Args:
        margins: each series' mean and volatility D_t, by default `GARCH()`. Its parameters gain a
            first axis over the series.
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = _Correlations.__init__


@final
class DCC(_Correlations):
    """Dynamic conditional correlations (Engle, 2002). The argument is that of `CCC`.

    With z_t the standardised residuals, Q_t+1 = (1 - a - b) `correlation` + a z_t z_t' + b Q_t from
    Q_1 = `correlation`, and Q_t is scaled to a unit diagonal. a and b are `dcc_alpha` and
    `dcc_beta`. It is estimated in steps unless `fit` is given `method="ml"`.
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = _Correlations.__init__

    _IS_DYNAMIC: ClassVar[bool] = True


@functools.cache
def _margins(spec: Univariate, n: int) -> Model:
    """The same model for each of n uncorrelated series."""
    one: Any = spec._declare(1)

    def each(function: Any, *axes: Any) -> Any:
        mapped = jax.vmap(function, (0, *axes))
        return lambda p, *rest: mapped({name: p[name] for name in one.params}, *rest)

    def constraints(p: Theta) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, one.constraints(p))])

    params = {
        name: Param(np.broadcast_to(p.start, (n, *p.shape)), p.lower, p.upper)
        for name, p in one.params.items()
    }
    variances = each(one.cov, 0, None)
    return Model(
        params=params,
        mean=each(one.mean, 0, None),
        cov=lambda p, state, x: Diagonal(variances(p, state, x)),
        update=each(one.update, 0, 0, None),
        init=each(one.init),
        constraints=each(constraints),
        presample=each(one.presample, 1, None),
    )


@functools.cache
def _declaration(spec: _Correlations, n: int) -> Model:
    margins: Any = _margins(spec.margins, n)

    def target(p: Theta) -> Array:
        return symmetric(p["correlation"], n, diagonal=False) + np.eye(
            n, dtype=p["correlation"].dtype
        )

    def cov(p: Theta, state: Any, x: Any) -> Array:
        spread = jnp.sqrt(margins.cov(p, state[0], x).v)
        return (_normalised(state[1]) if spec._IS_DYNAMIC else target(p)) * jnp.outer(
            spread, spread
        )

    def update(p: Theta, state: Any, y: Array, x: Any) -> Any:
        own, q = state
        if spec._IS_DYNAMIC:
            z = (y - margins.mean(p, own, x)) * jax.lax.rsqrt(margins.cov(p, own, x).v)
            q = _following(p, target(p), q, z)
        return margins.update(p, own, y, x), q

    def first(p: Theta, own: Any) -> Any:
        return own, target(p) if spec._IS_DYNAMIC else None

    correlation = Param(np.zeros(n * (n - 1) // 2), lower=-1, upper=1)
    return Model(
        params={
            **margins.params,
            "correlation": correlation,
            **(_dcc_params() if spec._IS_DYNAMIC else {}),
        },
        mean=lambda p, state, x: margins.mean(p, state[0], x),
        cov=cov,
        update=update,
        init=lambda p: first(p, margins.init(p)),
        constraints=lambda p: [margins.constraints(p), *([_slack(p)] if spec._IS_DYNAMIC else [])],
        presample=lambda p, y, x: first(p, margins.presample(p, y, x)),
    )


def _in_steps(spec: _Correlations, samples: Samples, fitter: Fitter) -> Theta:
    def margins(given: Theta, fixed: Theta, series: np.ndarray) -> Theta:
        ys = [y[:, i : i + 1] for y in samples.y for i in series]
        xs = [x for x in samples.x for _ in series]
        return fitter.fit(spec.margins, Samples(ys, xs, given, fixed), True)

    def correlation(z: AnyArray, x: None) -> AnyArray:
        products = z.mT @ z
        scale = diagonals(products) ** -0.5
        return triangle(products * scale[:, None] * scale[..., None], diagonal=False)

    given, fixed, model = (
        samples.given,
        samples.fixed,
        _margins(spec.margins, samples.y[0].shape[1]),
    )
    theta = spec._each(margins, given, fixed, {name: given[name] for name in model.params})
    z = list(fitter.standardised(model, theta, samples))
    if not spec._IS_DYNAMIC:
        given = given | dict.fromkeys(_OWN, samples.xp.zeros(len(z), z[0].dtype))
        fixed = fixed | dict.fromkeys(_OWN, np.array(True))
    second: Samples[AnyArray] = Samples(z, [None] * len(z), given, fixed)
    theta["correlation"] = second.by_length(correlation)
    return theta | fitter.fit(_SecondStep(), second, False)
