"""A user's `AbstractDistribution`, in the parts that the likelihood takes.

Its expectations are sums over a quadrature rule for one series, and over seeded draws for several.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._core.closures import by_value
from jaxfactor._core.compiling import jitted
from jaxfactor._core.filter import USUAL_MISTAKES, explained
from jaxfactor._core.frozen import Frozen, recording
from jaxfactor._core.params import Layout, as_layout
from jaxfactor._distributions.base import AbstractDistribution
from jaxfactor._distributions.marginal import rule_for_one_side
from jaxfactor._distributions.quadrature import weighted_rows
from jaxfactor._distributions.skewed import Blocks, NonSpherical, as_blocks, root_choice

_DRAWS = 2**16
_MOST_SERIES = 12
_OFF, _STANDARD_ERRORS = 1e-3, 7  # how far a moment may be from its value, by rule and by draws
_FAR = 1e13  # a moment that still gains beyond here is infinite


@dataclasses.dataclass(frozen=True)
class _Source:
    """Once its methods are frozen, they and the `key` say which are equal."""

    dist: AbstractDistribution = dataclasses.field(compare=False)
    key: Hashable


@final
class Subclassed(NonSpherical):
    source: _Source = eqx.field(static=True)
    methods: tuple[Callable[..., Array], ...] = eqx.field(static=True)

    def __init__(self, dist: AbstractDistribution, n: int | None = None) -> None:
        """Given the number of series, it freezes the methods as they stand now."""
        self.root = root_choice(getattr(dist, "root", None))
        methods: list[Callable[..., Array]] = [dist.logpdf, dist.sample]
        if type(dist).information is not AbstractDistribution.information:
            methods.append(dist.information)
        if n is None:
            self.source = _Source(dist, dist)
            self.methods = tuple(methods)
            return
        frozen = [Frozen(own, (n, jax.enable_x64.value)) for own in methods]
        self.source = _Source(dist, (type(dist), dist.title(), as_layout(dist.parameters(n))))
        self.methods = tuple(frozen)

    def __reduce__(self) -> tuple[object, ...]:
        return by_value(Subclassed, self.source.dist)

    @property
    def _public(self) -> AbstractDistribution:
        return self.source.dist

    @property
    def _title(self) -> str:
        return self._public.title()

    @property
    def _domain(self) -> str:
        return "the values must lie within their bounds"

    @property
    def _is_declared(self) -> bool:
        return True

    def _frozen(self, n: int) -> "Subclassed":
        first = self.methods[0]
        if isinstance(first, Frozen) and first.setting == (n, jax.enable_x64.value):
            return self
        now = Subclassed(self._public, n)
        start = self._params(n).vector("start")

        def use(shape: Array) -> None:
            now._log_shock(jnp.zeros(n, shape.dtype), shape)
            now._sample(jax.random.key(0, impl="threefry2x32"), shape, 2, n)
            if len(now.methods) > 2:
                now._information_weights(shape, n)

        with recording([own for own in now.methods if isinstance(own, Frozen)]):
            jax.eval_shape(use, start)
        _check_standardised(now, n)
        return now

    def _params(self, n: int) -> Layout:
        if n > _MOST_SERIES:
            raise ValueError(
                f"a subclass of AbstractDistribution takes at most {_MOST_SERIES} series, not {n}; "
                "distributions.Spherical and distributions.Independent take any number"
            )
        return as_layout(self._public.parameters(n))

    def _inside(self, shape: Array, n: int) -> Array:
        layout = self._params(n)
        return ((shape >= layout.vector("lower")) & (shape <= layout.vector("upper"))).all()

    def _call(
        self, place: int, size: tuple[int, ...], shape: Array, n: int, *first: object
    ) -> Array:
        name = f"{self._title}.{('logpdf', 'sample', 'information')[place]}"
        layout = self._params(n)
        options = {"n_series": n} if place else {}
        try:
            found = self.methods[place](*first, layout.nested(layout.unflatten(shape)), **options)
        except USUAL_MISTAKES as error:
            raise ValueError(f"{name} failed with {explained(error, layout)}") from error
        if jnp.shape(found) != size:
            raise ValueError(f"{name} returned shape {jnp.shape(found)}, expected {size}")
        return jnp.asarray(found, shape.dtype)

    def _log_constant(self, shape: Array, n: int) -> Array:
        return 0 * shape.sum()  # which is NaN outside the domain

    def _log_shock(self, shock: Array, derived: Array) -> Array:
        n = len(shock)
        return self._call(0, (1,), derived, n, shock if n == 1 else shock[None])[0]

    def _sample(self, key: Array, shape: Array, n_obs: int, n: int) -> Array:
        size = (n_obs,) if n == 1 else (n_obs, n)
        return self._call(1, size, shape, n, key, n_obs).reshape(n_obs, n)

    def _draws(self, shape: Array, n: int) -> Array:
        return self._sample(jax.random.key(0, impl="threefry2x32"), shape, _DRAWS, n)

    def _rule(self, shape: Array, n: int) -> tuple[Array, Array]:
        """(K, N) points, and the logarithms of their probabilities."""
        if n > 1:
            draws = self._draws(jax.lax.stop_gradient(shape), n)
            logs = jax.vmap(self._log_shock, (0, None))(draws, shape)
            return draws, logs - jax.lax.stop_gradient(logs) - float(np.log(_DRAWS))
        side, weights = (own.astype(shape.dtype) for own in rule_for_one_side())
        points = jnp.concatenate([-side, side])[:, None]
        logs = jax.vmap(self._log_shock, (0, None))(points, jax.lax.stop_gradient(shape))
        usable = logs > np.log(jnp.finfo(shape.dtype).tiny)
        points = jnp.where(usable[:, None], points, points[jnp.nanargmax(logs)][None])
        logs = jax.vmap(self._log_shock, (0, None))(points, shape) + np.log(np.tile(weights, 2))
        return points, jnp.where(usable, logs, -jnp.inf)

    def _information_weights(self, shape: Array, n: int) -> Blocks:
        if len(self.methods) > 2:
            return as_blocks(self._call(2, (n + n * n + len(shape),) * 2, shape, n), n)
        points, masses = self._rule(shape, n)
        location, scores = self._slopes(points, shape)
        scale = location[:, :, None] * points[:, None] - np.eye(n, dtype=shape.dtype)[None]
        rows = weighted_rows(masses, jnp.hstack([location, scale.reshape(-1, n * n), scores]))
        return as_blocks(rows.T @ rows, n)

    def _tensors(self, shape: Array, n: int) -> tuple[Array, Array]:
        points, masses = self._rule(shape, n)
        pairs = weighted_rows(masses, (points[:, :, None] * points[:, None]).reshape(-1, n * n))
        third = weighted_rows(masses, points).T @ pairs
        fourth = pairs.T @ pairs
        far = jnp.where(
            jnp.abs(points[:, 0]) > _FAR, jnp.exp(masses + 3 * jnp.log(jnp.abs(points[:, 0]))), 0
        )
        third = jnp.where(far.sum() > _OFF, jnp.nan, third)
        fourth = jnp.where(far @ jnp.abs(points[:, 0]) > _OFF, jnp.inf, fourth)
        return third.reshape((n,) * 3), fourth.reshape((n,) * 4)


@jitted(2)
def _evidence(dist: Subclassed, n: int, shape: Array) -> tuple[Array | None, Array]:
    """For one series the density's first three moments; and how far the draws are from it.

    If they follow the density, their scores have mean zero.
    """
    draws = dist._draws(shape, n)
    location, scores = dist._slopes(draws, shape)
    rows = jnp.hstack([draws, location * draws - 1, *[scores] * (n > 1), *[draws**2 - 1] * (n > 1)])
    gaps = jnp.abs(rows.mean(axis=0)) / (rows.std(axis=0) / _DRAWS**0.5 + _OFF)
    if n > 1:
        return None, gaps.max()
    points, masses = dist._rule(shape, n)
    return jnp.exp(masses) @ jnp.vander(points[:, 0], 3, increasing=True), gaps.max()


@functools.lru_cache(maxsize=256)
def _check_standardised(dist: Subclassed, n: int) -> None:
    """At the declared start. Any other scale would pass for a change in the model's variance."""
    with jax.core.eval_context():
        moments, gap = _evidence(dist, n, jnp.asarray(dist._params(n).vector("start")))
        if moments is not None and not np.allclose(moments, [1, 0, 1], 0, _OFF):
            mass, mean, square = np.asarray(moments).round(4) + 0
            raise ValueError(
                f"{dist._title}.logpdf must be a density with mean 0 and variance 1, but at its "
                f"declared start it integrates to {mass:g}, with mean {mean:g} and mean square "
                f"{square:g}"
            )
        if gap > _STANDARD_ERRORS:
            raise ValueError(
                f"{dist._title}.sample must draw from logpdf, with mean 0 and identity covariance, "
                f"but at the declared start a moment of its draws is {float(gap):.0f} standard "
                "errors from its value"
            )
