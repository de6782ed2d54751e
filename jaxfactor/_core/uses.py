"""Calling all of a declaration's functions once, and what that shows of their use of the shape."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfactor._compiler.jaxprs import Listing
from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import State
from jaxfactor._core.gaps import parted
from jaxfactor._core.model import Declaration
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.simulation import any_observation

LONG_SAMPLE = 4096
_DECOY = "\N{EMPTY SET}"  # a name that only a loop over all the parameters reads


class ShapeUse(NamedTuple):
    """Whether the model `reads` the distribution's constant parameters, and which it moves."""

    reads: bool = False
    moving: tuple[str, ...] = ()

    def shown(self, model: Declaration, shape: Layout) -> Layout:
        """The parameters in the model's `p`."""
        if not (self.reads or self.moving):
            return model.params
        return model.params + Layout(tuple(e for e in shape.entries if e[0] not in self.moving))


def abstract(layout: Layout) -> Theta:
    real = jax.dtypes.result_type(float)
    return {name: jax.ShapeDtypeStruct(own.shape, real) for name, own in layout.items()}


def rows(n_series: int | None, n_regressors: int | None, *dates: object) -> list[PyTree]:
    """Abstract y and x."""
    real = jax.dtypes.result_type(float)
    sizes = (n_series or 1, n_regressors)
    return [None if n is None else jax.ShapeDtypeStruct((*dates, n), real) for n in sizes]


def at_one_date(model: Declaration, p: Theta, state: State, y: Array, x: Array | None) -> Theta:
    """What each function that describes a date's distribution gives."""
    given = model._functions
    found = dict[str, PyTree]()
    own = cast(Array, parted(cast(Array, x), model._masked)[0]) if model._masked else x
    if "mean" in given:
        found["moments"] = filtering.moments(model, p, state, x, len(y))
    if "shape" in given:
        found["shape"] = filtering.moving_shape(model, p, state, x)
    if "logpdf" in given:
        found["logpdf"] = filtering.log_density(model, p, state, y, x)
    if "cdf" in given:
        found["cdf"] = filtering.chances_below(model, p, state, y, x)
    if "sample" in given:
        key = jax.random.key(0, impl="threefry2x32")
        found["sample"] = filtering.drawn(model, key, p, state, x, len(y))
    if "skip" in given:
        found["skip"] = filtering.across_gaps(model._masking(0), p, state, y, y == y, own)
    return found


def two_dates(
    model: Declaration, n_series: int | None, p: Theta, state: State, y: Array, x: Array | None
) -> list[PyTree]:
    """From a first state. With `n_series` None there are no data, and the model sets their size."""
    state = jax.tree.map(jnp.asarray, state)
    y = any_observation(model, p, state, x) if n_series is None else y
    first = at_one_date(model, p, state, y, x)
    state = filtering.advance(model, p, filtering.settle(model, p, state, y, x), y, x)
    return [first, state, at_one_date(model, p, state, y, x)]


def _everything(
    model: Declaration, n_series: int | None, p: Theta, y: Array, x: Array | None
) -> list[PyTree]:
    first = (
        filtering.initial_state
        if n_series is None
        else functools.partial(filtering.first_state, y=y, x=x)
    )
    state = first(model, p)
    dates = two_dates(model, n_series, p, state, y[0], None if x is None else x[0])
    return [*dates, filtering.constraint_values(model, p)]


def shape_use(
    model: Declaration,
    shape: Layout,
    n_series: int | None,
    n_regressors: int | None,
    length: int | None,
) -> ShapeUse:
    """A model that loops over `p` sees its own parameters alone, unless it fails without the rest.

    One that fails either way is given them all, so that its real use names the true cause.
    """
    moves = "shape" in model._functions
    if not (shape or moves):
        return ShapeUse()
    data = rows(n_series, n_regressors, length or LONG_SAMPLE)
    own = abstract(model.params)
    extra = abstract(model.params + shape)
    everything = functools.partial(_everything, model, n_series)
    if moves:
        return ShapeUse(True, tuple(jax.eval_shape(everything, extra, *data)[0]["shape"]))
    extra = {name: extra[name] for name in shape}
    try:
        traced = jax.make_jaxpr(lambda a, b, c, *data: everything(c | b | a, *data))(
            {_DECOY: next(iter(extra.values()))}, extra, own, *data
        )
    except filtering.USUAL_MISTAKES:
        return ShapeUse(_fails(everything, own, *data))
    used = (listing := Listing(traced)).sources(listing.results, {})
    if 0 in used:
        return ShapeUse(_fails(everything, own, *data))
    return ShapeUse(not used.isdisjoint(range(1, 1 + len(extra))))


def _fails(function: functools.partial[list[PyTree]], *arguments: PyTree) -> bool:
    try:
        jax.eval_shape(function, *arguments)
    except filtering.USUAL_MISTAKES:
        return True
    return False
