"""Names for the entries of the flat parameter vector, and values given under those names."""

import difflib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfactor._arrays import AnyArray, replaced
from jaxfactor._core.mixins import Identification
from jaxfactor._core.params import Layout, same_up_to_unit_axes
from jaxfactor._core.sample import AnyValues
from jaxfactor._core.specification import AbstractModel
from jaxfactor._likelihood.likelihood import Likelihood

Values: TypeAlias = Mapping[str, ArrayLike] | pd.Series | None


def series_names(n_series: int, columns: Sequence[Hashable] | None) -> list[str]:
    """The columns' labels, or numbers from 1 if there are none or there is only one series."""
    if columns is None or n_series == 1:
        return [str(number) for number in range(1, n_series + 1)]
    return [str(name) for name in columns]


def parameter_names(
    specification: AbstractModel, likelihood: Likelihood, columns: Sequence[Hashable] | None
) -> list[str]:
    """`omega`, `alpha[1]`, `loadings[Hlth,1]`: positions count from 1, and series go by name."""
    names = []
    axes = specification.axis_labels(series_names(likelihood.n_series, columns))
    for name, param in likelihood.layout.items():
        labels = (*axes.get(name, ()), *[None] * len(param.shape))
        for position in np.ndindex(param.shape):
            pairs = zip(position, labels, strict=False)
            parts = [str(i + 1) if axis is None else axis[i] for i, axis in pairs]
            names.append(f"{name}[{','.join(parts)}]" if parts else name)
    return names


def entries(
    what: str, given: Values, layout: Layout, names: list[str]
) -> Iterator[tuple[str, slice, AnyArray]]:
    """Each key of `start` or `fixed`, its place in the flat vector, and its value, traced or not.

    A key is a parameter's name, with an array or one number for all its entries, or one entry's.
    """
    if given is None:
        return
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{what} must be a dict of names and values, got {type(given).__name__}")
    places = {name: i for i, name in enumerate(names)}
    slices = layout.slices
    by_key = layout.by_leaf(dict(given.items()))
    # Whole parameters come first, so that a value for one of their entries takes precedence.
    for key in sorted(by_key, key=lambda key: key not in layout):
        value = by_key[key]
        entry = key if key in places else str(key).replace(", ", ",")
        if key in layout:
            place = slices[key]
            shape = layout[key].shape
            value = _in_series_order(key, value, names[place])
        elif entry in places:
            place = slice(places[entry], places[entry] + 1)
            shape = ()
        else:
            raise ValueError(_unknown(what, key, layout, names))
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        xp = jnp if is_traced else np
        try:
            array = xp.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"{what}[{key!r}] must be numeric, got {value!r}") from None
        if array.ndim and not same_up_to_unit_axes(array.shape, shape):
            raise ValueError(f"{what}[{key!r}] has shape {array.shape}, expected {shape}")
        yield key, place, array


def flat_values(what: str, given: Values, layout: Layout, names: list[str]) -> np.ndarray:
    """`start` or `fixed`, checked, as a flat vector that is NaN where nothing was given."""
    flat = np.full(layout.size, np.nan)
    for key, place, array in entries(what, given, layout, names):
        if not np.isfinite(np.asarray(array)).all():
            raise ValueError(f"{what}[{key!r}] must be finite, got {array.tolist()}")
        flat[place] = array.ravel()
    lower = layout.vector("lower")
    upper = layout.vector("upper")
    outside = (flat < lower) | (flat > upper)
    if outside.any():
        i = outside.argmax()
        raise ValueError(
            f"{what} value {names[i]} = {flat[i]:g} is infeasible: "
            f"its bounds are [{lower[i]:g}, {upper[i]:g}]"
        )
    return flat


def selection(
    what: str, chosen: str | Sequence[str], layout: Layout, names: list[str]
) -> np.ndarray:
    """A mask of the entries that one name, or a list of names of either kind, picks out."""
    mask = np.zeros(layout.size, bool)
    keys = [chosen] if isinstance(chosen, str) else chosen
    for key in keys:
        leaves = [leaf for tree in layout.trees if tree.name == key for leaf in tree.names if leaf]
        for name in leaves or [key]:
            if name in layout:
                mask[layout.slices[name]] = True
            elif name in names:
                mask[names.index(name)] = True
            else:
                raise ValueError(_unknown(what, name, layout, names))
    if not mask.any():
        raise ValueError(f"{what} names no parameter")
    return mask


def _in_series_order(key: str, value: ArrayLike, names: list[str]) -> ArrayLike:
    """Line up a pandas value with the series, when its labels are theirs."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    places = {}
    for label in value.index:
        first_entries = [name for name in (f"{key}[{label}]", f"{key}[{label},1]") if name in names]
        if not first_entries:
            return value
        places[label] = names.index(first_entries[0])
    return value.loc[sorted(places, key=places.__getitem__)]


def _unknown(what: str, key: Hashable, layout: Layout, names: list[str]) -> str:
    close = difflib.get_close_matches(str(key), [*layout, *names], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if key in ("nu", "eta"):
        hint = " The t's parameter is eta = 1 / nu, and it needs dist='t'."
    known = names if len(names) <= 12 else list(layout)
    return f"{what} has an unknown name {key!r}; the parameters are {known}.{hint}"


def constraint_names(specification: AbstractModel, likelihood: Likelihood, count: int) -> list[str]:
    """Names for `count` constraints: the model's, and then the shape's."""
    of_shape = likelihood.shape_constraints
    numbered = [f"constraint[{i + 1}]" for i in range(count - len(of_shape))]
    of_model = specification.constraint_names(likelihood.n_series) or numbered
    if len(of_model) != len(numbered):
        raise ValueError(
            f"constraint_names gave {len(of_model)} names for {len(numbered)} constraints"
        )
    return [*of_model, *of_shape]


def fixed_by_model(specification: AbstractModel, likelihood: Likelihood) -> np.ndarray:
    """The values that the family itself fixes, flat, and NaN for the other parameters."""
    flat = np.full(likelihood.layout.size, np.nan)
    for name, values in Identification.of(specification).fixed_values(likelihood.n_series).items():
        flat[likelihood.layout.slices[name]] = values.ravel()
    return flat


def laid_over(
    base: np.ndarray, what: str, given: Values, layout: Layout, names: list[str]
) -> tuple[np.ndarray, AnyValues]:
    """Which entries `base` or `given` has a value for, and those values. They may be traced."""
    mask = ~np.isnan(base)
    values: AnyValues = base
    for _, place, value in entries(what, given, layout, names):
        mask[place] = True
        values = replaced(values, place, value.ravel())
    return mask, values
