"""A built-in model or distribution as its public name and arguments, which every release keeps.

Reading one calls only the constructors listed in `jaxfactor.models` and `jaxfactor.distributions`.
"""

import inspect
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx

from jaxfactor import distributions, models
from jaxfactor._core.specification import AbstractModel
from jaxfactor._results.index_codec import decode_label, encode_label
from jaxfactor.models._columns import Columns

_BUILT_IN = {
    name: getattr(module, name)
    for module in (models, distributions)
    for name in module.__all__
    if name not in ("Spherical", "AbstractDistribution", "AbstractVolatility")
}


class Declared(Exception):
    """The object holds a user's functions, which cannot be saved."""


def describe(value: Any) -> Any:
    if isinstance(value, Columns):
        asked = value.asked
        return asked if isinstance(asked, bool) else {"columns": list(map(encode_label, asked))}
    if not isinstance(value, eqx.Module):
        return value
    name = type(value).__name__
    if _BUILT_IN.get(name) is not type(value):
        raise Declared
    fields = dict(vars(value))
    if "diagonal" in fields:
        fields["cov"] = "diagonal" if fields["diagonal"] else "full"
    arguments = inspect.signature(type(value).__init__).parameters
    described = {key: describe(fields[key]) for key in arguments if key in fields}
    return {"name": name, "arguments": described}


def build(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "columns" in stored:
        return list(map(decode_label, stored["columns"]))
    if stored["name"] not in _BUILT_IN:
        raise ValueError(f"it names {stored['name']!r}, which this jaxfactor does not have")
    arguments = {name: build(value) for name, value in stored["arguments"].items()}
    return _BUILT_IN[stored["name"]](**arguments)


def _columns(value: object) -> Iterator[Columns]:
    if isinstance(value, Columns):
        yield value
    elif isinstance(value, eqx.Module):
        for field in vars(value).values():
            yield from _columns(field)


def regressor_names(specification: AbstractModel, count: int) -> list[Hashable]:
    """Names for the columns of x under which the model finds and labels them as it has done."""
    names: list[Hashable] = [None] * count
    for columns in _columns(specification):
        keys = [None] * count if isinstance(columns.asked, bool) else columns.asked
        for key, position, label in zip(keys, columns.positions, columns.labels, strict=False):
            names[position] = key if str(key) == label and key != position else label
    return names
