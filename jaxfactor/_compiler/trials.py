"""Comparing what a GPU gave for a few samples with what is known to be right.

Rounding differs between devices, and a kernel can amplify it without limit: a score at a maximum is
all rounding. So a difference counts only where the sample has one clear answer.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.windows import Windows

if TYPE_CHECKING:
    from jaxfactor._compiler.kernels import Kernel

Arrays: TypeAlias = list[np.ndarray]  # the leaves of the arguments or results, with a row a sample

N_SAMPLES = 8
_N_NUDGES = 8
# For each type of result: a relative move of the inputs far above its rounding, and the tolerances
# relative to an entry and to the largest of its array.
_NUDGE = {"float64": 1e-11, "float32": 1e-5}
_TOLERANCE = {"float64": 1e-8, "float32": 1e-3}
_FLOOR = {"float64": 1e-12, "float32": 1e-6}


class Checking(NamedTuple):
    """How to try a kernel that has special needs. Every array has a row a sample.

    `agree(args, ours, theirs)` is a mask of the samples whose two results are as good as equal.
    `made_up(data)` gives arguments that set the kernel to work on these (B, T, ...) arrays.
    `strays` is how many samples rounding may lead to another answer, if more agree.
    """

    agree: Callable[[tuple[PyTree, ...], PyTree, PyTree], np.ndarray] | None = None
    made_up: Callable[[PyTree], tuple[PyTree, ...]] | None = None
    strays: int = 0


def _clustered(random: np.random.Generator, dates: int, row: tuple[int, ...]) -> np.ndarray:
    """Made-up returns whose columns move together and whose volatility clusters.

    On plain noise the likelihood would be too flat for a search to have one clear answer.
    """
    columns = math.prod(row)
    values = random.standard_t(8, (dates, N_SAMPLES, columns + 1))
    common = values[..., :1] if columns > 1 else 0.0
    values = (values[..., 1:] + common) / 2
    variance = np.ones((N_SAMPLES, 1))
    for date in values:
        date *= np.sqrt(variance)
        variance = 0.4 + 0.3 * np.mean(date**2, axis=1, keepdims=True) + 0.7 * variance
    return np.ascontiguousarray(values.swapaxes(0, 1)).reshape(N_SAMPLES, dates, *row)


def made_up(kernel: "Kernel", dates: int) -> tuple[Arrays, Arrays]:
    """Arguments and (B, T, ...) data, for when the user's cannot be seen."""
    random = np.random.default_rng(0)
    data = [_clustered(random, dates, a.shape).astype(a.dtype) for a in kernel.rows]
    if kernel.checking.made_up is not None:
        args = jax.tree.leaves(kernel.checking.made_up(data))
        return [np.asarray(a, b.dtype) for a, b in zip(args, kernel.inputs, strict=True)], data

    def argument(example: jax.ShapeDtypeStruct) -> np.ndarray:
        shape = (N_SAMPLES, *example.shape)
        if example.dtype.kind == "f":  # such parameters suit most models
            return random.uniform(0.05, 0.3, shape).astype(example.dtype)
        # A whole number is most often a length.
        return np.full(shape, max(dates, 1)).astype(example.dtype)

    return list(map(argument, kernel.inputs)), data


def _as_rows(array: np.ndarray) -> np.ndarray:
    return array.astype(float).reshape(len(array), -1)


def _within_rounding(
    kernel: "Kernel", args: Arrays, data: Windows | None, on_cpu: Arrays
) -> Callable[[Arrays, Arrays], np.ndarray]:
    """A test of which samples agree in two sets of results.

    They agree if they are close, or if a slight move of the inputs changes them as much.
    """
    real = kernel.real.name
    random = np.random.default_rng(1)

    def nudged(array: np.ndarray) -> np.ndarray:
        if array.dtype.kind != "f":
            return array
        return (array * (1 + _NUDGE[real] * random.normal(size=array.shape))).astype(array.dtype)

    exact = list(map(_as_rows, on_cpu))
    # What is zero but for rounding has no size of its own to be measured by.
    sizes = [np.abs(a).max(axis=1, keepdims=True, initial=1, where=np.isfinite(a)) for a in exact]
    noises = [
        np.broadcast_to(_FLOOR[real] * size, a.shape) for size, a in zip(sizes, exact, strict=True)
    ]
    for _ in range(_N_NUDGES):
        nearby = None if data is None else data._replace(arrays=jax.tree.map(nudged, data.arrays))
        moved = map(_as_rows, kernel.on_the_cpu(list(map(nudged, args)), nearby))
        changes = (10 * np.abs(a - b) for a, b in zip(moved, exact, strict=True))
        noises = list(map(np.fmax, noises, changes))

    def close(ours: np.ndarray, theirs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        ours = _as_rows(ours)
        theirs = _as_rows(theirs)
        allowed = _TOLERANCE[real] * np.abs(theirs) + noise
        near = np.isfinite(theirs) & (np.abs(ours - theirs) <= allowed)
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        return (near | same).all(axis=1)

    return lambda ours, theirs: np.all(list(map(close, ours, theirs, noises)), axis=0)


def difference(
    kernel: "Kernel", args: Arrays, data: Windows | None, on_gpu: Arrays, plain: Arrays | None
) -> str | None:
    """What is wrong with the GPU's results, if anything. `plain` holds XLA's, if it has any."""
    data = None if data is None else data.packed()
    on_cpu = kernel.on_the_cpu(args, data)
    custom_rule = kernel.checking.agree

    def by_custom_rule(ours: Arrays, theirs: Arrays) -> np.ndarray:
        assert custom_rule is not None
        return custom_rule(kernel.as_arguments(args), *map(kernel.as_results, (ours, theirs)))

    with np.errstate(all="ignore"):
        agree = by_custom_rule if custom_rule else _within_rounding(kernel, args, data, on_cpu)
        # Where XLA and the CPU's kernel differ, as in the sign of an eigenvector, neither is wrong.
        settled = None if plain is None else agree(on_cpu, plain)
        if plain is not None and settled is not None and settled.any():
            agrees = agree(on_gpu, plain)[settled]
            reference = "plain XLA"
        else:
            agrees = agree(on_gpu, on_cpu)
            reference = "the CPU's kernel"
    n_agreeing = agrees.sum()
    n_strays = (~agrees).sum()
    if n_strays <= kernel.checking.strays and n_strays < n_agreeing:
        return None
    return f"its results differ from those of {reference}"
