"""ARMA common and specific factors (Fiorentini and Sentana, 2009, equation 10 and appendix B)."""

import functools
from collections.abc import Callable, Sequence
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxfactor._arrays import AnyArray, namespace
from jaxfactor._core.argument_checks import flag, one_of, whole_number
from jaxfactor._core.filter import EveryDate
from jaxfactor._core.mixins import SeveralMaxima, StateSpace
from jaxfactor._core.model import Model
from jaxfactor._core.params import Param, Theta
from jaxfactor._core.specification import Axes, Samples
from jaxfactor._linalg.stacks import identity, mean_products
from jaxfactor.models import _latent_variances as variances
from jaxfactor.models import _rotations as rotations
from jaxfactor.models._arma import ARMA, as_mean, stability
from jaxfactor.models._em import factor_starts
from jaxfactor.models._factor import FactorModel, scores_of, signs, strengths, unconditional
from jaxfactor.models._kalman import Kalman, State
from jaxfactor.models._least_squares import hannan_rissanen, regress
from jaxfactor.models._shared import DYNAMICS, any_fixed_nonzero, with_fields

_LAGS = ("factor_ar", "specific_ar", "factor_ma", "specific_ma")
_LONG_GAP = 100  # every longer one has the same filter
# The factors' first lags in the distant starts.
_PERSISTENT = 0.9
_ALTERNATING = -0.5
_PREFIXES = {None: (), "common": ("",), "specific": ("specific_",), "both": ("", "specific_")}


@final
class DynamicFactor(FactorModel, SeveralMaxima):
    """y_t = mean + loadings @ x_t + u_t, with ARMA processes x_t and u_t, by the Kalman filter.

    The factors' innovations have unit variance, and those of u_t have variances `specific`. The
    filter starts from the stationary distribution.

    Args:
        factors: the number of common factors.
        factor_ar: their autoregressive order.
        specific_ar: that of each specific factor.
        mean: `"constant"`, `"zero"`, or `ARMA(x=...)` for regressors.
        var: let each factor respond to the others' lags. `factor_ar` is then (lag, k, k), not (k,
            lag).
        garch: GARCH(1,1) in the innovations: `"common"`, `"specific"` or `"both"`.
        trends: make the factors common trends, whose changes have the order `factor_ar`. They are
            zero before the sample, so `mu` is the series' level then.
        factor_ma: the order of each factor's moving average, which is kept invertible. It goes with
            neither `var` nor `trends`.
        specific_ma: that of each specific factor. A date then costs O(N^3), not O(N).

    Examples:
        >>> found = jf.fit(jf.models.DynamicFactor(specific_ar=0), panel.iloc[:, :3])
        >>> found.theta["factor_ar"].round(2).tolist()
        [[0.08]]
    """

    factor_ar: int = eqx.field(static=True)
    specific_ar: int = eqx.field(static=True)
    var: bool = eqx.field(static=True)
    garch: str | None = eqx.field(static=True)
    trends: bool = eqx.field(static=True)
    factor_ma: int = eqx.field(static=True)
    specific_ma: int = eqx.field(static=True)
    _longest: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        factors: int = 1,
        factor_ar: int = 1,
        specific_ar: int = 1,
        mean: str | ARMA = "constant",
        *,
        var: bool = False,
        garch: str | None = None,
        trends: bool = False,
        factor_ma: int = 0,
        specific_ma: int = 0,
    ) -> None:
        self.factors = whole_number("factors", factors, least=1)
        self.mean = as_mean(mean)
        self.factor_ar = whole_number("factor_ar", factor_ar)
        self.specific_ar = whole_number("specific_ar", specific_ar)
        self.var = flag("var", var)
        self.trends = flag("trends", trends)
        self.garch = one_of("garch", garch, (None, "common", "specific", "both"))
        self.factor_ma = whole_number("factor_ma", factor_ma)
        self.specific_ma = whole_number("specific_ma", specific_ma)
        if self.mean.orders:
            raise ValueError(
                "DynamicFactor's mean takes no ar or ma; use factor_ar and specific_ar"
            )
        if self.factor_ma and (var or trends):
            raise ValueError(f"factor_ma cannot be combined with {'var' if var else 'trends'}=True")

    @property
    def _prefixes(self) -> tuple[str, ...]:
        """What the names of each set of GARCH parameters begin with."""
        return _PREFIXES[self.garch]

    @property
    def _rotates(self) -> bool:
        """Whether the declared dynamics look the same after any rotation of the factors."""
        return (self.var or not (self.factor_ar or self.factor_ma)) and "" not in self._prefixes

    def declare(self, n_series: int) -> Model:
        return _declaration(self, n_series)

    def takes_levels(self) -> bool:
        return True

    def with_gaps(self, longest: int) -> Self:
        matters = self.specific_ar and not self.specific_ma and longest > 1
        return with_fields(self, _longest=min(longest, _LONG_GAP) if matters else 0)

    def _kalman(self, n: int) -> Kalman:
        if self.specific_ma:
            depth = max(self.specific_ar, self.specific_ma + 1)
            return Kalman(var=self.var, trends=self.trends, order=depth, lags=None)
        return Kalman.across(
            self._longest, n, self.factors, var=self.var, trends=self.trends, order=self.specific_ar
        )

    def state_space(self, p: Theta, state: State) -> StateSpace:
        if self.specific_ma:
            return self._kalman(len(p["specific"])).state_space(p, state)
        lags: int | None = 0
        if state.filters:
            lags = state.filters.deviations.shape[1]
        elif self.specific_ar:
            lags = None
        kalman = Kalman(var=self.var, trends=self.trends, order=self.specific_ar, lags=lags)
        return kalman.state_space(p, state)

    def starts(self, samples: Samples) -> Theta:
        def covariance(y: AnyArray, x: AnyArray | None) -> AnyArray:
            _, e = self.mean.starts(y, x)
            return mean_products(e[:, 1:] - e[:, :-1] if self.trends else e)

        k = self.factors
        n_seeded = 2 if k > 1 and not self._rotates else 0
        turns = np.array([np.eye(k), *rotations.seeded(n_seeded, k)])
        loadings, specific = factor_starts(samples.by_length(covariance), k, 1)
        loadings = rotations.toward_fixed(loadings @ turns, samples)
        starts = samples.by_length(self._dynamic_starts, loadings, specific)
        for prefix in self._prefixes:
            starts |= variances.starts(prefix, DYNAMICS[:1])
        return starts

    def distant_starts(self) -> Callable[[Samples], Theta] | None:
        is_ambiguous = self.factors > 1 and self.factor_ar and not self.trends
        return self._moved_dynamics if is_ambiguous else None

    def _moved_dynamics(self, samples: Samples) -> Theta:
        """Five starts, since a static model cannot tell what persists.

        In turn: the first factor persists; the last does; the last does, in another rotation; only
        the specific terms do; and the last factor alternates in sign.
        """
        k = self.factors
        first_lags = np.full((5, k), np.nan)
        first_lags[[0, 1, 2], [0, -1, -1]] = _PERSISTENT
        first_lags[3] = 0
        first_lags[4, -1] = _ALTERNATING
        usual = self.starts(samples)["loadings"]
        loadings = usual[:, np.array([0, 0, min(1, usual.shape[1] - 1), 0, 0])]
        shrinking = np.sqrt(1 - np.nan_to_num(first_lags) ** 2)  # keeps each factor's variance
        lags = first_lags[..., None] * np.eye(1, self.factor_ar)
        starts = {
            "loadings": loadings * shrinking[None, :, None],
            "factor_ar": lags.mT[..., None] * np.eye(k) if self.var else lags,
        }
        if self.specific_ar:
            specific = np.array([0, 0, 0, 0.8, np.nan])[:, None, None]
            starts["specific_ar"] = specific * np.eye(1, self.specific_ar)
        return starts

    def _dynamic_starts(
        self, y: AnyArray, x: AnyArray | None, loadings: AnyArray, specific: AnyArray
    ) -> Theta:
        """Autoregressions of the scores of a static model, which has axes (sample, candidate)."""
        xp = namespace(y)
        means, e = self.mean.starts(y, x)
        starts = {name: value[:, None] for name, value in means.items()}
        e = e[:, None]
        spread = xp.sqrt(specific)[..., None]
        scores, errors = regress(e.mT / spread, loadings / spread)
        if self.trends:
            starts["mu"] = starts["mu"] + (loadings @ scores[..., :1])[..., 0]
        if self.factor_ar or self.factor_ma:
            moves = xp.diff(scores) if self.trends else scores_of(e, loadings, specific).mT
            ar, ma, shocks = hannan_rissanen(moves, self.factor_ar, self.factor_ma)
            loadings = loadings * (shocks.std(axis=-1) / moves.std(axis=-1))[..., None, :]
            starts["factor_ar"] = ar.mT[..., None] * identity(loadings)[None] if self.var else ar
            starts["factor_ma"] = ma
        share = 1
        if self.specific_ar or self.specific_ma:
            ar, ma, _ = hannan_rissanen(errors, self.specific_ar, self.specific_ma)
            starts |= {"specific_ar": ar, "specific_ma": ma}
            share = xp.maximum(1 - (ar**2).sum(axis=-1), 0.05) / (1 + (ma**2).sum(axis=-1))
        starts = {name: value for name, value in starts.items() if value.size}
        return starts | {
            "loadings": loadings,
            "specific": specific * (0.5 if self.trends else share),
        }

    def normalise(self, theta: Theta, fixed: Theta) -> Theta:
        for prefix in self._prefixes:
            theta = variances.without_idle_betas(theta, fixed, prefix)
        xp = namespace(theta)
        k = self.factors
        loadings = theta["loadings"]
        axes = {"loadings": 2, "alpha": 1, "beta": 1, "factor_ma": 1}
        if not self.var:
            axes["factor_ar"] = 1
        turn = identity(loadings)
        if k > 1 and not any(fixed[name].any() for name in (*axes, "factor_ar") if name in fixed):
            if self._rotates:
                turn = rotations.canonical(loadings, unconditional(theta), np.ones((1, k), bool))
            else:
                place = xp.argsort(-strengths(theta), stable=True)
                theta = rotations.reordered(theta, place, axes)
                turn = xp.asarray(turn[0])[place].mT
        loadings = loadings @ turn
        sign = signs({"loadings": loadings}, fixed)
        if self.var and self.factor_ar:
            pinned = any_fixed_nonzero(theta["factor_ar"], fixed["factor_ar"])
            sign = xp.where(pinned[:, None], 1, sign)
            turn = (turn * sign[:, None])[:, None]
            theta = theta | {"factor_ar": turn.mT @ theta["factor_ar"] @ turn}
        return theta | {"loadings": loadings * sign[:, None] + 0.0}

    def n_redundant(self, fixed: Theta) -> int:
        return rotations.rotations_left(fixed["loadings"]) if self._rotates else 0

    def n_mean_lags(self, fixed: Theta) -> int:
        return sum(int((~fixed[name]).sum()) for name in _LAGS if name in fixed)

    def axis_labels(self, series: Sequence[str]) -> Axes:
        by_series = ("specific_ar", "specific_ma", "specific_alpha", "specific_beta")
        return super().axis_labels(series) | dict.fromkeys(by_series, (series,))

    def constraint_names(self, n_series: int) -> tuple[str, ...]:
        parts = (
            ("stationarity of factor_ar", 0 if self.var else self.factors, self.factor_ar),
            ("stationarity of specific_ar", n_series, self.specific_ar),
            ("invertibility of factor_ma", self.factors, self.factor_ma),
            ("invertibility of specific_ma", n_series, self.specific_ma),
        )
        names = tuple(
            f"{name}[{i + 1}]"
            for name, count, lags in parts
            for i in range(count)
            for _ in range(2 * lags)
        )
        for prefix in self._prefixes:
            names += variances.constraint_names(prefix, n_series if prefix else self.factors)
        return names

    def title(self) -> str:
        kind = "trends" if self.trends else "factors"
        vector = "V" if self.var else ""
        common = f"{vector}{_process(self.factor_ar, self.factor_ma)} {kind}"
        specific = f"{_process(self.specific_ar, self.specific_ma)} errors"
        garch = f", GARCH in {self.garch} innovations" if self.garch else ""
        return f"{self._named('Dynamic factor model')}, {common}, {specific}{garch}"


def _process(ar: int, ma: int) -> str:
    return f"ARMA({ar},{ma})" if ma else f"AR({ar})"


@functools.cache
def _declaration(spec: DynamicFactor, n: int) -> Model:
    k = spec.factors
    kalman = spec._kalman(n)

    def skip(p: Theta, state: State, y: Array, seen: Array | None, x: Array | None) -> State:
        return kalman.update(p, state, y - spec.mean.level(p, x), seen)

    def constraints(p: Theta) -> list[Array]:
        names = [name for name in _LAGS if name in p and not (spec.var and name == "factor_ar")]
        stable = [stability(p[name] if name.endswith("ar") else -p[name]) for name in names]
        return [*stable, *variances.constraints(p, ""), *variances.constraints(p, "specific_")]

    params = spec._params(n)
    if spec.factor_ar:
        shape = (spec.factor_ar, k, k) if spec.var else (k, spec.factor_ar)
        params["factor_ar"] = Param(np.zeros(shape))
    if spec.specific_ar:
        params["specific_ar"] = Param(np.zeros((n, spec.specific_ar)))
    if spec.factor_ma:
        params["factor_ma"] = Param(np.zeros((k, spec.factor_ma)))
    if spec.specific_ma:
        params["specific_ma"] = Param(np.zeros((n, spec.specific_ma)))
    for prefix in spec._prefixes:
        params |= variances.params(prefix, (n if prefix else k,))
    return Model(
        params,
        mean=lambda p, state, x: spec.mean.level(p, x) + kalman.mean(p, state),
        cov=lambda p, state, x: kalman.cov(p, state),
        update=lambda p, state, y, x: skip(p, state, y, None, x),
        skip=EveryDate(skip),
        init=kalman.init,
        constraints=constraints,
    )
