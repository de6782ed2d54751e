"""A user's functions as values, equal when they trace to the same program and constants.

Python compares functions by identity, so a model built again would compile again, and one that
reads a changed setting would not. So each call of the library traces the functions afresh,
unless it was given this very model before and `readings` shows that nothing can have changed.
"""

import functools
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.fingerprints import Recording
from jaxfactor._compiler.padding import NEEDS_A_LENGTH
from jaxfactor._core import filter as filtering
from jaxfactor._core.closures import by_value, snapshot
from jaxfactor._core.model import Model
from jaxfactor._core.readings import reading

_LONG_SAMPLE = 4096


class Frozen:
    """A function as it stood when it was recorded. `setting` says for which sizes that was."""

    def __init__(self, function: Callable[..., PyTree], setting: Hashable) -> None:
        self.function = function.unchanged() if isinstance(function, Frozen) else snapshot(function)
        self.setting, self._recording = setting, True
        self._current = self.function if isinstance(function, Frozen) else function
        self._recorded: dict[Hashable, tuple[Recording, Callable[[], Recording]]] = {}
        self._key: Hashable = None

    def unchanged(self) -> Callable[..., PyTree]:
        """The Python function, once it is seen to give what was recorded."""
        if any(again().key != recorded.key for recorded, again in self._recorded.values()):
            raise RuntimeError(
                "a value that a declared function reads from a module or a class has changed since "
                "the fit began; restore it, or fit again with the value in a variable or a dict"
            )
        return self.function

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        examples = [
            a if type(a) is int else jax.ShapeDtypeStruct(np.shape(a), jax.dtypes.result_type(a))
            for a in leaves
        ]
        signature = structure, str(examples), (x64 := jax.enable_x64.value)
        arrays = [a for a in leaves if type(a) is not int]

        def of_arrays(*own: jax.Array) -> PyTree:  # a number of series stays a Python int
            given = iter(own)
            return self._current(
                *jax.tree.unflatten(
                    structure, [a if type(a) is int else next(given) for a in examples]
                )
            )

        def record() -> Recording:
            with jax.enable_x64(x64):
                return Recording(of_arrays, [a for a in examples if type(a) is not int])

        if self._recording and signature not in self._recorded:
            self._recorded[signature] = record(), record
        if signature in self._recorded and self._recorded[signature][0].stands_alone:
            return self._recorded[signature][0](*arrays)
        return (self._current if self._recording else self.unchanged())(*args)

    def close(self, also: Hashable) -> None:
        self._recording, self._current = False, self.function
        self._key = also, *((signature, own[0].key) for signature, own in self._recorded.items())
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Frozen) and self._key == other._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_value(snapshot, self.unchanged())


@contextmanager
def recording(functions: Sequence[Frozen]) -> Iterator[list[Hashable]]:
    """Record what is called inside. Whatever is added to the list joins each function's key.

    A function that fails is equal to no other. It fails again in its real use, which explains why.
    """
    also: list[Hashable] = []
    try:
        yield also
    except filtering.USUAL_MISTAKES:
        also.append(object())
    for function in functions:
        function.close(tuple(also))


def _contents(function: Frozen) -> Hashable:
    try:
        return by_value(snapshot, function.function)[1]
    except (pickle.PicklingError, TypeError):
        return object()


def frozen(
    model: Model, n_series: int | None, n_regressors: int | None, length: int | None
) -> Model:
    """The model as it stands now, for samples of this length or, with None, of any.

    With `n_series` None there are no data, and the model is for simulation alone.
    """
    setting = n_series, n_regressors, length, jax.enable_x64.value
    if isinstance(model.mean, Frozen) and model.mean.setting == setting:
        return model
    if (before := reading(model._functions)) is None:
        return _recorded(model, *setting)
    last = _last_recorded(model, setting)
    if (found := last.get(before)) is None:
        found = _recorded(model, *setting)
        last.clear()
        last[reading(model._functions)] = found
    return found


@functools.lru_cache(maxsize=64)
def _last_recorded(model: Model, setting: Hashable) -> dict[Hashable, Model]:
    """Under what its functions could read then. Equal models have the same functions."""
    return {}


def _recorded(
    model: Model, n_series: int | None, n_regressors: int | None, length: int | None, x64: bool
) -> Model:
    setting = n_series, n_regressors, length, x64
    functions: list[Any] = [None if f is None else Frozen(f, setting) for f in model._functions]
    model, real = Model(dict(model.params), *functions), jax.dtypes.result_type(float)
    p = {name: jax.ShapeDtypeStruct(own.shape, real) for name, own in model.params.items()}

    def rows(*dates: object) -> list[jax.ShapeDtypeStruct | None]:
        sizes = n_series or 1, n_regressors
        return [None if n is None else jax.ShapeDtypeStruct((*dates, n), real) for n in sizes]

    def from_state(p: PyTree, state: PyTree, x: jax.Array | None) -> None:
        y = filtering.moments(model, p, jax.tree.map(jax.numpy.asarray, state), x, n_series)[0]
        state = filtering.settle(model, p, state, y, x)
        filtering.moments(model, p, filtering.advance(model, p, state, y, x), x, n_series)

    def first_state(dates: object) -> PyTree:
        return jax.eval_shape(lambda *args: filtering.first_state(model, *args), p, *rows(dates))

    with recording([f for f in functions if f is not None]) as also:
        jax.eval_shape(lambda p: filtering.constraint_values(model, p), p)
        if model.presample is not None and n_series is not None:
            try:
                state = first_state(
                    length or jax.export.symbolic_shape("T", constraints=["T >= 2"])[0]
                )
            except NEEDS_A_LENGTH:  # one length does not show all, so the code must be equal too
                state = first_state(length or _LONG_SAMPLE)
                also.append(_contents(functions[-1]))
            jax.eval_shape(from_state, p, state, rows()[1])
        if model.presample is None or n_series is None:
            jax.eval_shape(
                lambda p, x: from_state(p, filtering.initial_state(model, p), x), p, rows()[1]
            )
        elif model.init is not None:
            jax.eval_shape(lambda p: filtering.initial_state(model, p), p)
    return model
