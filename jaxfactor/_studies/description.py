"""Describing a study by the code of its functions, and by every value that they can reach.

The user's functions, classes and modules are followed. A library's are known by name alone, so
that a description outlives its versions. Paths, and what is read from files, are left out.
"""

import argparse
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import importlib
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Hashable, Mapping
from pathlib import Path
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfactor
from jaxfactor._core.foreign_frames import from_polars
from jaxfactor._core.frozen import Frozen
from jaxfactor._estimators.estimates import Estimates
from jaxfactor._results.fits import Results
from jaxfactor._studies.code import code_of, instructions
from jaxfactor._studies.facts import Description, Fact, of_array, of_text

_MOST_FACTS = 20_000
_DEEPEST = 80
_BY_REPR = (
    *(type(None), type(...), bool, int, bytes, bytearray, range, slice, np.dtype),
    *(decimal.Decimal, fractions.Fraction),
)
_BY_STR = enum.Enum, datetime.date, datetime.time, datetime.timedelta, pd.Period
_OURS = Path(jaxfactor.__file__).resolve().parent


@functools.cache
def _is_installed(file: str) -> bool:
    """Whether it is part of Python, of an installed package, or of jaxfactor."""
    if file.startswith("<"):
        return file.startswith("<frozen")
    folders = [str(_OURS), sysconfig.get_path("stdlib"), *site.getsitepackages()]
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(
        path.is_relative_to(Path(folder).resolve()) for folder in folders
    )


def _is_a_library(name: str) -> bool:
    """Whether the module of this name is installed, rather than the user's own."""
    if name in ("__main__", "__mp_main__"):  # the second is a script that a process pool restarted
        return False
    package = name.partition(".")[0]
    module = sys.modules.get(package)
    spec = getattr(module, "__spec__", None) if module else importlib.util.find_spec(package)
    if spec is None:
        return False
    locations = [spec.origin] if spec.origin else list(spec.submodule_search_locations or [])
    return spec.origin in ("built-in", "frozen") or any(map(_is_installed, locations))


def _is_the_users(kind: type) -> bool:
    if kind.__module__ == "builtins":  # as is a class that `exec` has made
        return any(isinstance(member, FunctionType) for member in vars(kind).values())
    return not _is_a_library(str(kind.__module__))


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _attributes(value: object) -> dict[str, object]:
    """An object's attributes, without its cached properties."""
    kind = type(value)
    if dataclasses.is_dataclass(kind):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(kind)}
    slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
    stored = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    return {
        name: part
        for name, part in stored.items()
        if not _is_dunder(name)
        and not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def _words_in(constant: object) -> set[str]:
    if isinstance(constant, tuple | frozenset):
        return set().union(*map(_words_in, constant))
    return {constant} if isinstance(constant, str) else set()


class _Walk:
    """One pass over all that some values can reach, which collects a fact about each.

    `words` are the attributes and strings that the user's code is known to mention, and
    `met_words` are those that this pass has come across.
    """

    def __init__(self, words: frozenset[str]) -> None:
        self.facts: Description = {}
        self.words = words
        self.met_words: set[str] = set()
        # By id, each value and whether it was decisive. Holding it keeps its id from being reused.
        self._seen: dict[int, tuple[object, bool]] = {}
        self._depth = 0

    def add(self, name: str, value: object, decisive: bool = True) -> None:
        if len(self.facts) >= _MOST_FACTS or self._depth >= _DEEPEST:
            self.facts["the rest, which is too much to describe"] = Fact("unknown", None)
            return
        is_a_path = isinstance(value, str) and os.path.isabs(value)
        if is_a_path or isinstance(value, os.PathLike) or value is os.environ:
            return
        fact = _plain_fact(value)
        if fact is not None:
            self._note(name, fact, decisive)
            return
        if type(value) is not tuple:  # whether equal tuples are one object depends on the Python
            if id(value) in self._seen:
                _, was_decisive = self._seen[id(value)]
                if was_decisive or not decisive:
                    return
            self._seen[id(value)] = value, decisive
        self._depth += 1
        self._look_inside(name, from_polars(value), decisive)
        self._depth -= 1

    def _note(self, name: str, fact: Fact, decisive: bool) -> None:
        self.facts[name] = fact._replace(decisive=decisive)

    def _add_all(self, name: str, parts: Mapping[str, object], decisive: bool) -> None:
        for key in sorted(parts):
            self.add(f"{name}.{key}", parts[key], decisive)

    def _which_are_read(self, keys: list[Hashable]) -> list[bool]:
        """Which entries the code may read: those that it names, or all if it names none.

        The others may be unrelated settings, such as `reps`.
        """
        named = [isinstance(key, str) and key in self.words for key in keys]
        return named if any(named) else [True] * len(keys)

    def _look_inside(self, name: str, value: Any, decisive: bool) -> None:  # noqa: ANN401
        if isinstance(value, FunctionType):
            self._add_function(name, value, decisive)
        elif isinstance(value, ModuleType):
            self._add_module(name, value, decisive)
        elif isinstance(value, type):
            self._add_class(name, value, decisive)
        elif isinstance(value, Mapping) and not dataclasses.is_dataclass(value):
            are_read = self._which_are_read(list(value))
            for (key, part), is_read in zip(value.items(), are_read, strict=True):
                self.add(f"{name}[{_label(key)}]", part, decisive and is_read)
        elif isinstance(value, tuple) and hasattr(value, "_fields"):
            self._add_record(name, value, dict(zip(value._fields, value, strict=True)), decisive)
        elif isinstance(value, list | tuple | deque | set | frozenset):
            items = sorted(value, key=_label) if isinstance(value, set | frozenset) else value
            for i, item in enumerate(items):
                self.add(f"{name}[{i}]", item, decisive)
        else:
            parts = _parts(value)
            if parts is None:
                self._add_object(name, value, decisive)
            else:
                self._add_all(name, parts, decisive)

    def _add_function(self, name: str, function: FunctionType, decisive: bool) -> None:
        code = function.__code__
        cells = {}
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                cells[key] = cell.cell_contents
            except ValueError:  # a name that is not yet assigned
                continue
        if _is_installed(code.co_filename):
            if hasattr(function, "__wrapped__"):  # as by `jax.vmap`
                self.add(name, function.__wrapped__, decisive)
                return
            self._note(name, of_text(function.__name__), decisive)
            is_ours = Path(code.co_filename).resolve().is_relative_to(_OURS)
            self._add_all(name, cells, decisive and is_ours)
            return

        self._note(name, Fact("code", list(code_of(function))), decisive)
        trailing_defaults = function.__defaults__ or ()
        positional = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(reversed(positional), reversed(trailing_defaults), strict=False))
        inputs = cells | defaults | (function.__kwdefaults__ or {})
        for instruction in instructions(code):
            word = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                if word in function.__globals__ and not _is_dunder(word):
                    inputs[word] = function.__globals__[word]
            elif instruction.opname == "IMPORT_NAME" and word and not _is_a_library(word):
                inputs[f"import {word}"] = _imported(word, function)
            elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM", "LOAD_CONST"):
                self.met_words |= _words_in(word)
        self._add_all(name, inputs | _attributes(function), decisive)

    def _add_module(self, name: str, module: ModuleType, decisive: bool) -> None:
        if not _is_a_library(module.__name__):
            named = {
                key: member
                for key, member in vars(module).items()
                if key in self.words and not _is_dunder(key)
            }
            self._add_all(name, named, decisive)

    def _add_class(self, name: str, kind: type, decisive: bool) -> None:
        if not _is_the_users(kind):
            self._note(name, of_text(kind.__name__), decisive)
            return
        for base in kind.__mro__:
            if not _is_the_users(base):
                continue
            written = {
                key: member
                for key, member in vars(base).items()
                if not _is_dunder(key) or _is_written_in(base, member)
            }
            self._add_all(name if base is kind else f"{name}.{base.__name__}", written, decisive)

    def _add_record(
        self, name: str, value: object, parts: dict[str, object], decisive: bool
    ) -> None:
        self.add(f"{name}.__class__", type(value), decisive)
        keys = sorted(parts)
        is_ours = type(value).__module__.startswith("jaxfactor.")
        for key, is_read in zip(keys, self._which_are_read(list(keys)), strict=True):
            self.add(f"{name}.{key}", parts[key], decisive and (is_read or is_ours))

    def _add_object(self, name: str, value: Any, decisive: bool) -> None:  # noqa: ANN401
        package = str(type(value).__module__).partition(".")[0]
        if _is_the_users(type(value)) or package == "jaxfactor" or dataclasses.is_dataclass(value):
            self._add_record(name, value, _attributes(value), decisive)
        elif hasattr(value, "__wrapped__"):  # as by `jax.jit` or `functools.cache`
            self.add(name, value.__wrapped__, decisive)
        elif isinstance(value, SimpleNamespace | argparse.Namespace):
            self._add_record(name, value, vars(value), decisive)
        elif callable(value) and isinstance(getattr(value, "__name__", None), str):
            self._note(name, of_text(value.__name__), decisive)
        elif package not in sys.stdlib_module_names:  # Python's others are locks, files and loggers
            self._note(name, of_text(type(value).__name__), decisive=False)
            public = {
                key: part for key, part in _attributes(value).items() if not key.startswith("_")
            }
            self._add_all(name, public, decisive=False)


def _imported(name: str, function: FunctionType) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:  # it is relative, or only a worker has it
        return sys.modules.get(f"{function.__globals__.get('__package__')}.{name}")


def _is_written_in(kind: type, member: Any) -> bool:  # noqa: ANN401
    """Whether a method was written in the class, rather than added by `dataclass`.

    The code of an added one differs from one Python to the next.
    """
    code = getattr(inspect.unwrap(member), "__code__", None) if callable(member) else None
    return code is not None and f"{kind.__name__}." in code.co_qualname


def _label(key: object) -> str:
    """A key as text, without any address in memory."""
    if isinstance(key, tuple):
        return f"({', '.join(map(_label, key))})"
    text = repr(key.item() if isinstance(key, np.generic) else key)
    return getattr(key, "__name__", type(key).__name__) if " at 0x" in text else text


def _plain_fact(value: Any) -> Fact | None:  # noqa: ANN401
    """The fact about a value that holds no other values, or None for any other."""
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        value = np.asarray(jax.random.key_data(value) if is_key else value)
    if isinstance(value, _BY_STR):
        return of_text(str(value))
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return None if array.dtype.hasobject else of_array(array)
    if isinstance(value, (str, *_BY_REPR)):
        return of_text(ascii(value))
    # A short list goes item by item, so that one which has grown is in doubt and not changed.
    if type(value) in (list, tuple) and len(value) > 64 and {*map(type, value)} <= {int, float}:
        return of_array(np.array(value))
    return None


def _parts(value: Any) -> dict[str, object] | None:  # noqa: ANN401
    """What decides how an object of a known kind behaves."""
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, **value.keywords}
    if isinstance(value, MethodType):
        return {"__func__": value.__func__, "__self__": value.__self__}
    if isinstance(value, BuiltinMethodType) and not isinstance(value.__self__, ModuleType | None):
        return {"__name__": value.__name__, "__self__": value.__self__}
    if isinstance(value, staticmethod | classmethod):
        return {"__func__": value.__func__}
    if isinstance(value, property):
        return {"fget": value.fget}
    if isinstance(value, functools.cached_property):
        return {"func": value.func}
    if isinstance(value, np.ndarray):
        return {"items": value.tolist()}
    if isinstance(value, pd.Index):
        return {"labels": "\n".join(map(str, value))}
    if isinstance(value, pd.Series):
        values = value.to_numpy()
        values = pd.Index(value) if values.dtype.kind in "OMm" else values
        return {"index": value.index, "values": values}
    if isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes("number").to_numpy(float, na_value=np.nan)
        others = [column for _, column in value.select_dtypes(exclude="number").items()]
        return {"index": value.index, "columns": value.columns, "values": numbers, "rest": others}
    if isinstance(value, Frozen):
        return {"function": value.function}
    if isinstance(value, Results):
        return {"fit": value._estimates}
    if isinstance(value, Estimates):  # whose scores at the maximum are nothing but rounding
        return {
            "model": value.options.as_fitted,
            "dist": value.likelihood.dist,
            "method": value.estimator,
            "fixed": value.fixed,
            "theta": value.solution.theta,
            "samples": list(value.samples),
        }
    return None


def describe(**functions: object) -> Description:
    """The facts about these functions, each under its keyword.

    Which members of a module matter depends on code that is found only by following them. So the
    walk is repeated until it meets no new words.
    """
    words = frozenset[str]()
    while True:
        walk = _Walk(words)
        for name, function in functions.items():
            walk.add(name, function)
        if walk.met_words <= words:
            version = Fact("exact", jaxfactor.__version__, decisive=False)
            return walk.facts | {"jaxfactor's version": version}

        words |= walk.met_words
