"""A volatility model for each series, joined by constant or dynamic correlations."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfactor._core import arrays
from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.covariance import Diagonal
from jaxfactor._core.filter import called, constraint_values
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import AbstractModel, Axes, Samples
from jaxfactor._core.traits import EstimatedInSteps, Fitter, MeanDynamics, Steps, VarianceRecursion
from jaxfactor.models._arma import WithMean
from jaxfactor.models._garch import GARCH
from jaxfactor.models._latent_variances import diagonal, starts, without_idle_betas
from jaxfactor.models._matrices import diagonals
from jaxfactor.models._pieces import flag, kept, replaced, several
from jaxfactor.models._symmetric import pair_labels, symmetric, triangle

_DYNAMICS = ((0.02, 0.95), (0.05, 0.6), (0.004, 0.992))
_OWN = ("dcc_alpha", "dcc_beta")


def _dcc_params(asymmetric: bool) -> dict[str, Param]:
    own = {name: Param(value, lower=0) for name, value in zip(_OWN, _DYNAMICS[0], strict=True)}
    return own | {"dcc_gamma": Param(0.002, lower=0)} if asymmetric else own


def _normalised(q: Array) -> Array:
    scale = jax.lax.rsqrt(diagonal(q))
    return q * jnp.outer(scale, scale)


def _bad_news(z: Array) -> Array:
    return jnp.outer(jnp.minimum(z, 0), jnp.minimum(z, 0))


def _usual_bad_news(correlations: Array) -> Array:
    """Its mean, which is the same under every spherical distribution."""
    own = np.eye(len(correlations), dtype=bool)
    rho = jnp.where(own, 0, correlations)
    return jnp.where(own, 0.5, (rho * jnp.arccos(-rho) + jnp.sqrt(1 - rho * rho)) / (2 * np.pi))


def _following(p: Theta, target: Array, q: Array, z: Array) -> Array:
    new = target + p["dcc_alpha"] * (jnp.outer(z, z) - target) + p["dcc_beta"] * (q - target)
    if "dcc_gamma" not in p:
        return new
    return new + p["dcc_gamma"] * (_bad_news(z) - _usual_bad_news(target))


def _slack(p: Theta) -> Array:
    plain = 1 - p["dcc_alpha"] - p["dcc_beta"]
    return plain - p["dcc_gamma"] / 2 if "dcc_gamma" in p else plain


def _without_idle_beta(theta: Theta, fixed: Theta) -> Theta:
    plain = without_idle_betas(theta, fixed, "dcc_")
    if "dcc_gamma" not in theta:
        return plain
    beta = namespace(theta).where(theta["dcc_gamma"] == 0, plain["dcc_beta"], theta["dcc_beta"])
    return theta | {"dcc_beta": beta}


@final
class _SecondStep(AbstractModel):
    """The correlations of standardised residuals, about their own sample correlation."""

    asymmetric: bool

    def declare(self, n_series: int) -> Model:
        return _second_step(self.asymmetric)

    def starts(self, samples: Samples) -> Theta:
        return starts("dcc_", _DYNAMICS, 0)

    def normalise(self, theta: Theta, fixed: Theta) -> Theta:
        return _without_idle_beta(theta, fixed)


@functools.cache
def _second_step(asymmetric: bool) -> Model:
    return Model(
        params=_dcc_params(asymmetric),
        mean=lambda p, state, x: 0.0,
        cov=lambda p, state, x: _normalised(state[1]),
        update=lambda p, state, z, x: (state[0], _following(p, state[0], state[1], z)),
        constraints=_slack,
        presample=lambda p, z, x: (_normalised(z.T @ z),) * 2,
    )


class _Correlations(AbstractModel, EstimatedInSteps, MeanDynamics, VarianceRecursion):
    margins: AbstractModel
    _IS_DYNAMIC: ClassVar[bool] = False

    def __init__(self, margins: AbstractModel | None = None) -> None:
        self.margins = GARCH() if margins is None else margins
        if (
            not isinstance(self.margins, AbstractModel)
            or isinstance(self.margins, WithMean | _Correlations)
            or EstimatedInSteps.of(self.margins).steps(1)
            or MeanDynamics.of(self.margins).n_initial()
        ):
            raise TypeError(
                "margins must be a model of one series without targeting, such as GJR(); "
                f"got {margins!r}"
            )

    @property
    def _is_asymmetric(self) -> bool:
        return False

    def with_regressors(self, count: int | None, names: Any) -> Self:
        return replaced(self, margins=self.margins.with_regressors(count, names))

    def nonnegative_regressors(self) -> Sequence[int]:
        return VarianceRecursion.of(self.margins).nonnegative_regressors()

    def declare(self, n_series: int) -> Model:
        several(self, n_series)
        return _declaration(self, n_series)

    def count_series(self, theta: Mapping[str, Any]) -> int:
        return round((np.sqrt(8 * np.size(theta.get("correlation", 0)) + 1) + 1) / 2)

    def _each(self, hook: Callable[..., Theta], theta: Theta, fixed: Theta, out: Theta) -> Theta:
        """`out`, updated by `hook(theta, fixed, series)` with the series taken for samples.

        Series with the same parameters fixed go together.
        """
        names = list(self.margins.declare(1).params)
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

    def normalise(self, theta: Theta, fixed: Theta) -> Theta:
        theta = _without_idle_beta(theta, fixed)
        return self._each(lambda p, mask, _: self.margins.normalise(p, mask), theta, fixed, theta)

    def unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        xp = namespace(theta)
        none = {name: xp.zeros(theta[name].shape, bool) for name in self.margins.declare(1).params}
        return self._each(lambda p, mask, _: self.margins.unidentified(p, mask), theta, fixed, none)

    def n_mean_lags(self, fixed: Theta) -> int:
        return MeanDynamics.of(self.margins).n_mean_lags(fixed)

    def steps(self, n_series: int) -> Steps:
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
            if not self._IS_DYNAMIC:
                return surprise
            news, slack = p["dcc_alpha"] * surprise, 1 - p["dcc_alpha"] - p["dcc_beta"]
            if self._is_asymmetric:
                usual = _usual_bad_news(_normalised(cov._dense()))
                news += p["dcc_gamma"] * misfit(p, _bad_news(z) - usual)
                slack -= p["dcc_gamma"] * jnp.arccos(-p["correlation"]) / (2 * np.pi)
            return surprise + news / jnp.maximum(slack, 1e-8)

        run = functools.partial(_in_steps, self)
        return Steps(run, _margins(self.margins, n_series), "correlation", moments, innovations)

    def axis_labels(self, series: Sequence[str]) -> Axes:
        own = self.margins.axis_labels(())
        axes = {name: (series, *own.get(name, ())) for name in self.margins.declare(1).params}
        return axes | {"correlation": (pair_labels(series, diagonal=False),)}

    def constraint_names(self, n_series: int) -> tuple[str, ...] | None:
        own = self.margins.constraint_names(1)
        if own is None:
            return None
        names = tuple(f"{name} in series {i + 1}" for i in range(n_series) for name in own)
        return (
            names
            + (f"dcc_alpha + dcc_beta{' + dcc_gamma/2' * self._is_asymmetric} <= 1",)
            * self._IS_DYNAMIC
        )

    def title(self) -> str:
        family = "Asymmetric " * self._is_asymmetric + type(self).__name__
        return f"{family} with {self.margins.title()}"


@final
class CCC(_Correlations):
    """Constant conditional correlations (Bollerslev, 1990): Sigma_t = D_t `correlation` D_t.

    It is estimated in steps unless `fit` is given `method="ml"`.

    Args:
        margins: each series' mean and volatility D_t, by default `GARCH()`. It may be your own. Its
            parameters gain a first axis over the series. It is declared as under the normal.
    """

    if TYPE_CHECKING:  # or a checker would take the fields for the arguments
        __init__ = _Correlations.__init__


@final
class DCC(_Correlations):
    """Dynamic conditional correlations (Engle, 2002).

    With z_t the standardised residuals, Q_t+1 = (1 - a - b) `correlation` + a z_t z_t' + b Q_t from
    Q_1 = `correlation`, and Q_t is scaled to a unit diagonal. a and b are `dcc_alpha` and
    `dcc_beta`. It is estimated in steps unless `fit` is given `method="ml"`.

    Args:
        margins: as in `CCC`.
        asymmetric: add `dcc_gamma` (n_t n_t' - N), where n_t = min(z_t, 0) (Cappiello, Engle and
            Sheppard, 2006). N is the mean of n_t n_t' that `correlation` implies under any
            spherical distribution, and not the sample's, so that the model can be simulated.
    """

    asymmetric: bool
    _IS_DYNAMIC: ClassVar[bool] = True

    def __init__(self, margins: AbstractModel | None = None, *, asymmetric: bool = False) -> None:
        super().__init__(margins)
        self.asymmetric = flag("asymmetric", asymmetric)

    @property
    def _is_asymmetric(self) -> bool:
        return self.asymmetric


@kept
def _margins(spec: AbstractModel, n: int) -> Model:
    """The same model for each of n uncorrelated series."""
    one = spec.declare(1)
    if not isinstance(one, Model) or one.shape is not None:
        raise TypeError(
            "margins must declare a mean and a variance, and leave the distribution to the joint "
            f"model; that is not so for: {spec.title()}"
        )

    def each(name: str, *axes: int | None) -> Callable[..., PyTree]:
        mapped = jax.vmap(functools.partial(called, one, name), (0, *axes))
        return lambda p, *rest: mapped({name: p[name] for name in one.params}, *rest)

    def scalars(name: str) -> Callable[..., Array]:
        return lambda *arguments: each(name, 0, None)(*arguments).reshape(n)

    def constraints(p: Theta) -> Array:
        own = {name: p[name] for name in one.params}
        return jax.vmap(functools.partial(constraint_values, one))(own)

    params = {
        name: Param(np.broadcast_to(p.start, (n, *p.shape)), p.lower, p.upper)
        for name, p in one.params.items()
    }
    return Model(
        params=params,
        mean=scalars("mean"),
        cov=lambda p, state, x: Diagonal(scalars("cov")(p, state, x)),
        update=each("update", 0, 0, None) if one.update else lambda p, state, y, x: state,
        init=each("init") if one.init else lambda p: _no_first_state(one),
        constraints=constraints,
        presample=each("presample", 1, None) if one.presample else None,
    )


def _no_first_state(margins: Model) -> tuple[()]:
    if margins.presample is not None:
        raise ValueError("simulation starts from the margins' init, and they have none")
    return ()


@kept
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
            **(_dcc_params(spec._is_asymmetric) if spec._IS_DYNAMIC else {}),
        },
        mean=lambda p, state, x: margins.mean(p, state[0], x),
        cov=cov,
        update=update,
        init=lambda p: first(p, margins.init(p)),
        constraints=lambda p: [margins.constraints(p), *([_slack(p)] if spec._IS_DYNAMIC else [])],
        presample=margins.presample and (lambda p, y, x: first(p, margins.presample(p, y, x))),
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
    return theta | fitter.fit(_SecondStep(spec._is_asymmetric), second, False)
