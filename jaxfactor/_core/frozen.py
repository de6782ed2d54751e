"""A user's functions as values, equal when they trace to the same program and constants.

Python compares functions by identity, so a model built again would compile again, and one that
reads a changed setting would not. So each call of the library traces the functions afresh,
unless it was given this very model before and `readings` shows that nothing can have changed.
"""

import functools
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from jaxfactor._compiler.fingerprints import Recording, call_with_copies
from jaxfactor._compiler.padding import NEEDS_A_LENGTH
from jaxfactor._core import filter as filtering
from jaxfactor._core.closures import by_value, snapshot, with_new_arrays
from jaxfactor._core.model import Declaration
from jaxfactor._core.params import Layout
from jaxfactor._core.readings import reading
from jaxfactor._core.uses import LONG_SAMPLE, ShapeUse, abstract, rows, shape_use, two_dates

# JAX's settings that change a trace. Tracing again under others would look like a changed value.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.default_prng_impl,
    jax.threefry_partitionable,
)


@contextmanager
def _tracing(values: Sequence[object]) -> Iterator[None]:
    """Under these values of the settings, and with products in full precision on any device."""
    with ExitStack() as stack, jax.default_matmul_precision("highest"), jax.disable_jit(False):
        for setting, value in zip(_SETTINGS, values, strict=True):
            stack.enter_context(setting(value))
        yield


def _is_array(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and hasattr(leaf, "shape")


def _is_example(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


class Frozen:
    """A function as it stood when it was recorded. `setting` says for which sizes that was."""

    def __init__(self, function: Callable[..., PyTree], setting: tuple[Any, ...]) -> None:
        self.function = function.unchanged() if isinstance(function, Frozen) else snapshot(function)
        self.setting = setting
        self._recording = True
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

    def __call__(self, *args: PyTree, **options: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((args, options))
        examples = [
            jax.ShapeDtypeStruct(a.shape, jax.dtypes.result_type(a)) if _is_array(a) else a
            for a in leaves
        ]
        signature = structure, str(examples), jax.enable_x64.value
        settings = [setting.value for setting in _SETTINGS]
        arrays = list(filter(_is_array, leaves))

        def of_arrays(*own: jax.Array) -> PyTree:  # any other leaf stays a Python value
            given = iter(own)
            args, options = jax.tree.unflatten(
                structure, [next(given) if _is_example(a) else a for a in examples]
            )
            return with_new_arrays(self._current)(*args, **options)

        def record() -> Recording:
            with _tracing(settings):
                return Recording(of_arrays, list(filter(_is_example, examples)))

        if self._recording and signature not in self._recorded:
            self._recorded[signature] = record(), record
        if signature in self._recorded and self._recorded[signature][0].stands_alone:
            return self._recorded[signature][0](*arrays)
        if not self._recording:
            self.unchanged()
        with _tracing(settings):
            return call_with_copies(of_arrays, arrays)

    def close(self, also: Hashable) -> None:
        self._recording = False
        self._current = self.function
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


def is_frozen(model: Declaration) -> bool:
    return isinstance(next(iter(model._functions.values())), Frozen)


class _Setting(NamedTuple):
    shape: Layout
    n_series: int | None
    n_regressors: int | None
    length: int | None
    x64: bool


def frozen(
    model: Declaration,
    shape: Layout,
    n_series: int | None,
    n_regressors: int | None,
    length: int | None,
) -> tuple[Declaration, ShapeUse]:
    """The model as it stands now, and its use of a distribution with these `shape` parameters.

    It is for samples of this length or, with None, of any. With `n_series` None there are no data,
    and it is for simulation alone.
    """
    setting = _Setting(shape, n_series, n_regressors, length, jax.enable_x64.value)
    functions = tuple(model._functions.values())
    if isinstance(first := functions[0], Frozen) and first.setting[0] == setting:
        return model, first.setting[1]
    within = (*functions, *(tree.constants for tree in model.params.trees))
    if (before := reading(within)) is None:
        return _recorded(model, setting)
    last = _last_recorded(model, setting)
    if (found := last.get(before)) is None:
        found = _recorded(model, setting)
        last.clear()
        last[reading(within)] = found
    return found


@functools.lru_cache(maxsize=64)
def _last_recorded(
    model: Declaration, setting: _Setting
) -> dict[Hashable, tuple[Declaration, ShapeUse]]:
    """Under what its functions could read then. Equal models have the same functions."""
    return {}


def _recorded(model: Declaration, setting: _Setting) -> tuple[Declaration, ShapeUse]:
    shape, n_series, n_regressors, length, _ = setting
    copies = {
        name: function if isinstance(function, Frozen) else with_new_arrays(function)
        for name, function in model._functions.items()
    }
    use = shape_use(model._with(copies), shape, n_series, n_regressors, length)
    functions = {name: Frozen(f, (setting, use)) for name, f in model._functions.items()}
    model, p = model._with(functions), abstract(use.shown(model, shape))
    from_state = functools.partial(two_dates, model, n_series)
    row = rows(n_series, n_regressors)

    def first_state(dates: object) -> PyTree:
        data = rows(n_series, n_regressors, dates)
        return jax.eval_shape(functools.partial(filtering.first_state, model), p, *data)

    with recording(list(functions.values())) as also:
        jax.eval_shape(lambda p: filtering.constraint_values(model, p), p)
        if model.presample is not None and n_series is not None:
            try:
                state = first_state(
                    length or jax.export.symbolic_shape("T", constraints=["T >= 2"])[0]
                )
            except NEEDS_A_LENGTH:  # one length does not show all, so the code must be equal too
                state = first_state(length or LONG_SAMPLE)
                also.append(_contents(functions["presample"]))
            jax.eval_shape(from_state, p, state, *row)
        if model.presample is None or n_series is None:
            jax.eval_shape(
                lambda p, *row: from_state(p, filtering.initial_state(model, p), *row), p, *row
            )
    return model, use
