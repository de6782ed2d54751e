"""The likelihood of the cells that were observed. `_core/gaps.py` gives the samples' form."""

from dataclasses import replace
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfactor._core import filter as filtering
from jaxfactor._core.covariance import Covariance
from jaxfactor._core.filter import State
from jaxfactor._core.params import Theta
from jaxfactor._distributions import SphericalFamily
from jaxfactor._distributions.spherical import InformationWeights
from jaxfactor._likelihood import densities
from jaxfactor._likelihood.densities import Date, Terms
from jaxfactor._likelihood.inseparable import MovingShape, OwnDensity, ReadsShape, WholeTerms
from jaxfactor._likelihood.likelihood import Carry, Likelihood


class _WithGaps(Likelihood):
    def seen(self, x: Array | None) -> Array:
        return cast(Array, x)[..., -self.n_series :] > 0

    def check_separable(self, what: str) -> None:
        raise ValueError(
            f"{what} does not allow for missing cells, and this sample has some; fit a stretch "
            "without any, or use missing='drop'"
        )

    def onward(self, flat: Array, state: State, noise: Array, x: Array | None) -> Array:
        """What is not observed still happens."""
        return super().onward(flat, state, noise, jnp.asarray(x).at[:, -self.n_series :].set(1))


class _OneSeries(_WithGaps):
    """A date is whole or absent, so any density serves. The terms also count the dates."""

    def by_date(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        return jnp.where(self.seen(x)[:, 0], super().by_date(flat, y, x, length), 0)

    def scores(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        return jnp.where(self.seen(x), super().scores(flat, y, x, length), 0)

    def step(
        self, flat: Array, carry: Carry, y: Array, x: Array | None
    ) -> tuple[Carry, Terms, PyTree[Array]]:
        carry, terms, values = super().step(flat, carry, y, x)
        seen = self.seen(x)[0]
        terms = terms._replace(cross=(terms.cross, jnp.ones((), flat.dtype)))
        return carry, jax.tree.map(lambda a: jnp.where(seen, a, 0), terms), values

    def counted(self, sums: Terms, length: Array | int) -> Array:
        return sums.cross[1]

    def complete(self, flat: Array, sums: Terms, length: Array | int) -> tuple[Array, Array, Array]:
        return super().complete(flat, sums._replace(cross=sums.cross[0]), sums.cross[1])


class _ReadsShape(_OneSeries, ReadsShape):
    pass


class _MovingShape(_OneSeries, MovingShape):
    pass


class _OwnDensity(_OneSeries, OwnDensity):
    pass


class _Several(_WithGaps, WholeTerms):
    """The observed cells have the marginal distribution of their number."""

    has_iid_shocks: ClassVar[bool] = True

    def _marginal(self, shape: Array, n: Array) -> tuple[Array, InformationWeights]:
        tables = cast(SphericalFamily, self.dist)._marginals(shape, self.n_series)
        chosen = (np.arange(self.n_series + 1) == n).astype(shape.dtype)
        return jax.tree.map(lambda a: jnp.tensordot(chosen, a, 1), tables)

    def weights(self, shape: Array, x: Array | None) -> InformationWeights:
        return self._marginal(shape, self.seen(x).sum())[1]

    def by_date(self, flat: Array, y: Array, x: Array | None, length: Array | None = None) -> Array:
        dist = cast(SphericalFamily, self.dist)
        shape = flat[self.n_model :]

        def date(p: Theta, state: State, y_t: Array, x_t: Array | None) -> Array:
            mean, cov = filtering.moments(self.model, p, state, x_t, self.n_series)
            y_t, mean, cov = self.observed(y_t, mean, cov, x_t)
            log_det, squared_norm = cov.log_det_and_squared_norm(y_t - mean)
            n = self.seen(x_t).sum().astype(flat.dtype)
            return dist._log_kernel(squared_norm, shape, cast(int, n)) - log_det / 2

        constants = dist._marginals(shape, self.n_series)[0][self.seen(x).sum(axis=1)]
        return self.each_date(date, flat, y, x, length) + constants

    def step(
        self, flat: Array, carry: Carry, y: Array, x: Array | None
    ) -> tuple[Carry, Terms, PyTree[Array]]:
        def moments(p: Theta, state: State) -> tuple[Array, Covariance]:
            whole = filtering.moments(self.model, p, state, x, self.n_series)
            return self.observed(y, *whole, x)[1:]

        dist = cast(SphericalFamily, self.dist)
        shape = flat[self.n_model :]
        m = self.n_model
        carry, values, derivatives = self.pushed(flat, carry, y, x, moments)
        date = Date(jnp.where(self.seen(x), y, 0), *values, *derivatives)
        n = self.seen(x).astype(flat.dtype).sum()
        constant, weights = self._marginal(shape, n)
        by_shape = jax.jacfwd(lambda shape: self._marginal(shape, n)[0])(shape)
        terms = densities.spherical_terms(dist, shape, None, date, weights, cast(int, n))
        cross = densities.with_shape(dist, weights, terms.cross)
        whole = Terms(
            terms.loglik + constant,
            terms.score + jnp.pad(by_shape, (m, 0)),
            jnp.block([[terms.information, cross], [cross.T, weights.shape]]),
            None,
        )
        return carry, whole, values


_OF_ONE_SERIES: dict[type[Likelihood], type[Likelihood]] = {
    Likelihood: _OneSeries,
    ReadsShape: _ReadsShape,
    MovingShape: _MovingShape,
    OwnDensity: _OwnDensity,
}


def with_gaps(whole: Likelihood, longest: int) -> Likelihood:
    """Raises if the observed cells have no density that is known."""
    model = whole.model
    dist = whole.dist
    n = whole.n_series
    if n > 1 and not whole.is_separable:
        raise ValueError(
            f"missing='skip' needs the marginal density of the observed cells, but "
            f"{whole.entanglement}; use missing='drop'"
        )
    if n > 1 and not (isinstance(dist, SphericalFamily) and dist._HAS_MARGINALS):
        raise ValueError(
            "missing='skip' needs the marginal density of the observed cells, which for several "
            f"series is known under the normal and the t, but not the {dist._title}"
        )
    if not whole.has_information and model.update is not None and model.skip is None:
        raise ValueError(
            "a DensityModel has no expected shock to put in a gap, so missing='skip' needs its "
            "skip=, a function of (p, state, y, seen, x) that gives the next state"
        )
    kind = _OF_ONE_SERIES[type(whole)] if n == 1 else _Several
    return replace(kind(model._masking(n), dist, n, whole.moving), gaps=longest)


def whole(likelihood: Likelihood) -> Likelihood:
    """The same for samples with no gaps, and so no mask."""
    if not likelihood.gaps:
        return likelihood
    kind = next((k for k, own in _OF_ONE_SERIES.items() if own is type(likelihood)), Likelihood)
    return kind(
        likelihood.model._masking(0), likelihood.dist, likelihood.n_series, likelihood.moving
    )
