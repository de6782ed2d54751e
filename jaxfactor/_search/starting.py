"""A sample's starts, from one kernel wherever the model's own code for them unrolls.

Otherwise that same code runs in NumPy, or in XLA under `estimate`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._core.specification import AbstractModel, is_built_in
from jaxfactor._core.tangents import tracing
from jaxfactor._likelihood import native
from jaxfactor._likelihood.blocks import Problem, choose_sweep
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample, as_named, n_regressors
from jaxfactor._likelihood.stack import some_of
from jaxfactor._search.starts import candidates

SHORTEST = 64  # dates; the code may then take lags, as a long autoregression does
_MOST_NODES = 20_000  # beyond them, arrays are as quick as a kernel


@tracing()
def _of_one_sample(
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: Array,
    data: tuple[Array, Array | None],
) -> Array:
    named = as_named(likelihood, [Sample._make(data)], given[None], fixed)
    return jnp.asarray(candidates(specification, likelihood, named, given[None])[0])


@native.if_it_unrolls("the choice of starts")
def _built(
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: tuple[bool, ...],
    regressors: int | None,
    real: np.dtype,
) -> Kernel:
    if likelihood.n_series > native.MOST_COLUMNS:
        raise CannotUnroll(f"more than {native.MOST_COLUMNS} series")
    function = functools.partial(_of_one_sample, specification, likelihood, np.array(fixed))
    given = jax.ShapeDtypeStruct((len(fixed),), real)
    row = native.row_of(likelihood.n_series, regressors, real)
    return Kernel.of(function, (given,), row, most_nodes=_MOST_NODES, shortest=SHORTEST)


def _kernel(
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    regressors: int | None,
    real: np.dtype,
) -> Kernel | None:
    if choose_sweep(likelihood, regressors, True).lanes is None:
        return None
    if type(specification).starts is AbstractModel.starts:
        specification = likelihood.model  # which, unlike a user's, is equal only if it traces alike
    elif not is_built_in(specification):
        return None  # a kernel would not notice a change in what a user's `starts` reads
    return _built(specification, likelihood, tuple(fixed.tolist()), regressors, real)


def starts_of_batch(
    specification: AbstractModel, problem: Problem, given: np.ndarray
) -> np.ndarray:
    """(B, C, p), which keep what is not NaN in `given`."""
    likelihood = problem.likelihood
    chunk = problem.chunk

    def in_numpy(rows: np.ndarray) -> np.ndarray:
        named = as_named(likelihood, some_of(chunk.samples, rows), given[rows], problem.fixed)
        return np.asarray(candidates(specification, likelihood, named, given[rows]))

    short = np.flatnonzero(chunk.lengths < SHORTEST)
    kernel = None
    if len(short) < len(given):
        regressors = n_regressors(chunk.samples[0])
        kernel = _kernel(specification, likelihood, problem.fixed, regressors, np.dtype(float))
    if kernel is None:
        return in_numpy(np.arange(len(given)))
    starts = kernel(given, data=chunk.windows)
    if short.size:
        starts[short] = in_numpy(short)
    return starts


def traced_starts(
    specification: AbstractModel,
    likelihood: Likelihood,
    fixed: np.ndarray,
    given: Array,
    y: Array,
    x: Array | None,
) -> Array:
    """(C, p), for one sample. They have no derivative."""
    plain = functools.partial(_of_one_sample, specification, likelihood, fixed)
    kernel = None
    if len(y) >= SHORTEST:
        regressors = None if x is None else x.shape[1]
        kernel = _kernel(specification, likelihood, fixed, regressors, np.dtype(y.dtype))
    if kernel is None:
        return plain(given, (y, x))
    return kernel.traced(given, data=(y, x), otherwise=plain)
