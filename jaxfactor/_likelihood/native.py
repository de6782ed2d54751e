"""A likelihood's sweep and constraints as machine code, wherever they unroll."""

import functools
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.escaping import outside_any_trace
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.machine import LOCK
from jaxfactor._compiler.pieces import Nodes, inline, length_of, over_dates
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.sweeps import Sweep, Totals, left_to_xla

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

MOST_NODES = 600_000
MOST_COLUMNS = 8  # of the data, in a kernel that sums the product of each pair
_MOST_SWEEP_NODES = 60_000
_DISTRUSTED: set[int] = set()  # the hashes of models whose kernels differed from plain JAX


def row_of(n_series: int, regressors: int | None, real: np.dtype) -> PyTree[jax.ShapeDtypeStruct]:
    """One date's y and x, as abstract values."""
    x = None if regressors is None else jax.ShapeDtypeStruct((regressors,), real)
    return jax.ShapeDtypeStruct((n_series,), real), x


def distrust(likelihood: Likelihood) -> None:
    _DISTRUSTED.add(hash(likelihood.model))


def is_trusted(likelihood: Likelihood) -> bool:
    return not _DISTRUSTED or hash(likelihood.model) not in _DISTRUSTED


class _Built(Generic[Parameters, Result]):
    def __init__(self, what: str | None, build: Callable[Parameters, Result]) -> None:
        self._what = what
        self._build = build
        self._cached = functools.lru_cache(maxsize=256)(self._attempt)
        self.cache_clear = self._cached.cache_clear

    def _attempt(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result | None:
        try:
            with outside_any_trace(), jax.enable_x64(True):
                return self._build(*args, **kwargs)
        except CannotUnroll as error:
            if self._what is not None:
                left_to_xla(self._what, error)
            return None

    def __call__(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result | None:
        with LOCK:  # so that two threads do not compile the same kernel
            return self._cached(*args, **kwargs)  # type: ignore[arg-type]


def if_it_unrolls(
    what: str | None,
) -> Callable[[Callable[Parameters, Result]], _Built[Parameters, Result]]:
    """Build once, in float64 and outside any trace. A failure gives None, and `what` is logged."""
    return functools.partial(_Built, what)


@if_it_unrolls("the constraints' evaluation")
def constraints(likelihood: Likelihood) -> Kernel:
    """Their values and Jacobian."""
    function = functools.partial(
        inline, likelihood.constraints_and_jacobian, declared=lambda result: result[0]
    )
    theta = jax.ShapeDtypeStruct((likelihood.layout.size,), float)
    if 3 * theta.size**2 > _MOST_SWEEP_NODES:
        raise CannotUnroll(f"{theta.size} parameters")
    return Kernel(function, (theta,), most_nodes=_MOST_SWEEP_NODES)


def _first_carry(sweep: Sweep, theta: Nodes, data: PyTree[Nodes]) -> PyTree[Nodes]:
    begin = functools.partial(sweep.begin, length=None)
    return inline(begin, theta, *data, declared=lambda result: result[0].state)


def _sums(sweep: Sweep, theta: Nodes, carry: PyTree, data: PyTree) -> PyTree[Nodes]:
    assert sweep.lanes is not None
    return over_dates(sweep.lanes, theta, carry, data)


def _from_carry(sweep: Sweep, theta: Nodes, carry: PyTree, data: PyTree) -> Totals:
    sums = _sums(sweep, theta, carry, data)
    return inline(sweep.complete, theta, carry[1], sums, length_of(data))


def totals(sweep: Sweep, theta: Nodes, data: PyTree[Nodes]) -> Totals:
    """The whole sweep, as a piece of a kernel."""
    return _from_carry(sweep, theta, _first_carry(sweep, theta, data), data)


def _kernel(sweep: Sweep, function: Callable[..., PyTree], takes_carry: bool) -> Kernel:
    flat, carry, row = sweep.examples()
    examples = (flat, carry) if takes_carry else (flat,)
    return Kernel(functools.partial(function, sweep), examples, row, most_nodes=_MOST_SWEEP_NODES)


_whole = if_it_unrolls("the first state, or the work after the loop over dates,")(_kernel)
_after_first = if_it_unrolls("the work after the loop over dates")(_kernel)
_loop_alone = if_it_unrolls("the loop over dates")(_kernel)


def whole(sweep: Sweep) -> Kernel | None:
    """The sweep as one kernel of the parameters and the data, if all of it unrolls."""
    return _whole(sweep, totals, False) if sweep.native and sweep.lanes is not None else None


def staged(
    sweep: Sweep,
    run: Callable[..., PyTree],
    begin: Callable[[], PyTree],
    complete: Callable[[PyTree, PyTree], Totals],
) -> Totals | None:
    """The sweep with as much in machine code as unrolls, or None if its loop does not.

    `run(kernel, *carry)` calls a kernel. `begin()` and `complete(first, sums)` are XLA's.
    """
    if not sweep.native or sweep.lanes is None:
        return None
    if (kernel := whole(sweep)) is not None:
        return run(kernel)
    if (kernel := _after_first(sweep, _from_carry, True)) is not None:
        return run(kernel, begin())
    if (kernel := _loop_alone(sweep, _sums, True)) is not None:
        carry = begin()
        return complete(carry[1], run(kernel, carry))
    return None
