"""A type checker for jaxtyping's import hook, which checks shapes and nothing else.

A full one would refuse sound calls: the library passes NumPy arrays and Python numbers where its
annotations name JAX's arrays.
"""

import functools
import inspect
import numbers
import re
import types
import typing

import jaxtyping
import numpy as np

# Those whose annotations have shapes. The hook slows every call, even of a function with none.
PACKAGES = [
    "_core", "_distributions", "_fitting", "_forecasts", "_likelihood", "_linalg", "_results",
    "_solver", "diagnostics", "models",
]  # fmt: skip

# These take a record and return a larger one of the same type, whose axes have the same names.
_RESIZING = {"_cut_region"}

n_checked = 0  # arrays so far, from which a test sees that the hook is on


def install():
    """It must come before the library is imported."""
    jaxtyping.install_import_hook([f"jaxfactor.{name}" for name in PACKAGES], "shapes.checked")


def checked(function):
    """jaxtyping passes a stand-in for each function, whose last argument may be the result."""
    if function.__name__ in _RESIZING:
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checking(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            if not has_shape(value, signature.parameters[name].annotation):
                raise TypeError(f"{name} has the wrong shape")
        result = function(*args, **kwargs)
        if not has_shape(result, signature.return_annotation):
            raise TypeError("the result has the wrong shape")
        return result

    return checking


def has_shape(value, annotation, leading=""):
    """False only if an array in the value contradicts a shape in the annotation.

    A record may hold a batch, so its fields may have further `leading` axes, the same for all.
    """
    origin = typing.get_origin(annotation)
    parts = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        shaped = [part for part in parts if _is_shaped(part)]
        return not shaped or any(has_shape(value, part, leading) for part in shaped)
    if origin is tuple and isinstance(value, tuple) and ... not in parts:
        return all(map(has_shape, value, parts))
    if _is_record(annotation) and isinstance(value, annotation):
        fields = annotation.__annotations__.items()
        batch = f"*batch_of_{id(value)}"
        return all(has_shape(getattr(value, name), field, batch) for name, field in fields)
    if isinstance(value, numbers.Number):
        value = np.asarray(value)
    if _is_shaped(annotation) and hasattr(value, "shape") and hasattr(value, "dtype"):
        global n_checked
        n_checked += 1
        return isinstance(value, _of_any_array(annotation.dim_str, leading))
    return True


def _is_shaped(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)


def _is_record(annotation):
    return inspect.isclass(annotation) and hasattr(annotation, "_fields")


def _of_any_array(axes, leading):
    """An axis such as "N+2" may have any length, since no argument need have an axis N."""
    names = ["_" if re.search(r"\w[-+*]", axis) else axis for axis in axes.split()]
    if not any(name.startswith(("*", "...")) for name in names):
        names.insert(0, leading)
    return jaxtyping.Shaped[typing.Any, " ".join(names)]
