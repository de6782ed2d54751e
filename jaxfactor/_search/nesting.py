"""The smaller models within a model, as parameters of its own likelihood that are held still.

So a nested model is fitted by code that is already compiled.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._core.mixins import Nested, Nesting
from jaxfactor._core.params import Layout, Theta
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import AbstractDistribution, as_distribution
from jaxfactor._likelihood.likelihood import Likelihood


class Part(NamedTuple):
    """A model or a distribution, and where its parameters lie in the whole likelihood's vector."""

    source: AbstractModel | AbstractDistribution | None  # None if it only holds parameters
    params: Layout
    places: np.ndarray


class Member(NamedTuple):
    """A model under a distribution. The masks and values are laid out as the whole likelihood's."""

    model: Part
    dist: Part
    held: np.ndarray
    values: np.ndarray  # NaN unless held at a value of its own
    nests: tuple[int, ...] = ()  # the positions of the members that are one step smaller


def _params_of(source: AbstractModel | AbstractDistribution, n_series: int) -> Layout:
    if isinstance(source, AbstractModel):
        return source.declare(n_series).params
    return as_distribution(source)._params(n_series)


def _flat(part: Part, named: Theta, absent: float) -> np.ndarray:
    """Values by name as a flat vector of the part's parameters, with `absent` for the rest."""
    named = part.params.by_leaf(named)
    unknown = [name for name in named if name not in part.params]
    if unknown:
        raise ValueError(f"nested gave {unknown}, but the parameters are {list(part.params)}")
    flat = np.full(part.params.size, absent)
    for name, value in named.items():
        shape = part.params[name].shape
        flat[part.params.slices[name]] = np.broadcast_to(value, shape).ravel()
    return flat


def _within(member: Member, side: str, nested: Nested, n_series: int) -> Member:
    """The member with its model or its distribution replaced by a smaller one."""
    part: Part = getattr(member, side)
    values = _flat(part, nested.held, np.nan)
    if ((values < part.params.vector("lower")) | (values > part.params.vector("upper"))).any():
        raise ValueError(f"nested holds {nested.held}, which is outside the parameters' bounds")
    stays = ~np.isnan(values) | _flat(part, nested.idle or {}, False)
    smaller = Part(None, Layout(()), part.places[:0])
    if nested.smaller is not None:
        smaller = Part(nested.smaller, _params_of(nested.smaller, n_series), part.places[~stays])
    if smaller.params.size != len(smaller.places):
        raise ValueError(
            f"nested leaves {len(smaller.places)} of the parameters {list(part.params)} free, but "
            f"the smaller one has {smaller.params.size}: {list(smaller.params)}"
        )
    held = member.held.copy()
    held[part.places] = stays
    all_values = member.values.copy()
    all_values[part.places] = values
    member = member._replace(held=held, values=all_values)
    return member._replace(model=smaller) if side == "model" else member._replace(dist=smaller)


def family_of(
    specification: AbstractModel, likelihood: Likelihood, fixed: np.ndarray
) -> list[Member]:
    """Every member comes after those that it nests, so the last is the whole model.

    Members that differ only in what the user has fixed are one.
    """
    family: list[Member] = []
    positions: dict[bytes, int] = {}

    def position_of(member: Member) -> int:
        key = (member.held | fixed).tobytes()
        if key not in positions:
            family.append(member._replace(nests=tuple(sorted(nested_in(member)))))
            positions[key] = len(family) - 1
        return positions[key]

    def nested_in(member: Member) -> set[int]:
        nests = set()
        for side, n_series in (("model", likelihood.n_series), ("dist", likelihood.n_shocks)):
            for nested in Nesting.of(getattr(member, side).source).nested(n_series):
                smaller = _within(member, side, nested, n_series)
                if (smaller.held & ~member.held & ~fixed).any():
                    nests.add(position_of(smaller))
                elif (smaller.held & ~member.held).any():
                    nests |= nested_in(smaller)
        return nests

    places = np.arange(len(fixed))
    model = Part(specification, likelihood.model.params, places[: likelihood.n_model])
    dist = Part(None, Layout(()), places[:0])
    if not likelihood.moving:  # a shape that moves is the model's to nest
        shape = Layout(likelihood.layout.entries[len(model.params) :])
        dist = Part(likelihood.dist._public, shape, places[likelihood.n_model :])
    position_of(Member(model, dist, np.zeros(len(fixed), bool), np.full(len(fixed), np.nan)))
    return family
