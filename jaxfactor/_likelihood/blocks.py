"""The likelihoods of some samples, as functions of NumPy arrays with a row a sample."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.kernels import Kernel
from jaxfactor._core import devices
from jaxfactor._core.compiling import jitted
from jaxfactor._likelihood import native
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Padded, block_width, in_blocks
from jaxfactor._likelihood.stack import Chunk
from jaxfactor._likelihood.sweeps import MOST_XLA_OPERATIONS, Sweep, Totals
from jaxfactor._solver.types import Evaluation

_WIDTH = 16  # a wider block costs less a sample, but is mostly idle once few samples are left
_MOST_NATIVE_OPERATIONS = 30_000
_SMALL_MODEL = 32  # parameters; beyond it the information costs more than compiling reverse mode


def choose_sweep(likelihood: Likelihood, regressors: int | None, in_kernels: bool = True) -> Sweep:
    """The one place that chooses a likelihood's layout.

    With `in_kernels`, what does not unroll is written for a CPU. Without, all is for XLA anywhere.
    """
    most = _MOST_NATIVE_OPERATIONS if in_kernels else MOST_XLA_OPERATIONS
    return Sweep(likelihood, regressors, most * native.is_trusted(likelihood), in_kernels)


def for_any_device(sweep: Sweep) -> Sweep:
    """The same sweep in plain XLA, with nothing that is tied to a CPU."""
    most = min(sweep.most_operations, MOST_XLA_OPERATIONS)
    return dataclasses.replace(sweep, most_operations=most, native=False)


def has_cheap_gradient(sweep: Sweep) -> bool:
    """Whether a score alone is better had in reverse mode than from a sweep."""
    return sweep.likelihood.layout.size > _SMALL_MODEL and not (sweep.native and sweep.lanes)


@jitted(2)
def _each(method: str, sweep: Sweep, *arrays: PyTree) -> PyTree:
    if method == "gradient":
        return jax.vmap(jax.value_and_grad(sweep.likelihood.total))(*arrays)
    return sweep(*arrays) if method == "sweep" else jax.vmap(getattr(sweep, method))(*arrays)


@functools.lru_cache(maxsize=64)
def _sweep_bytes(sweep: Sweep, length: int) -> int:
    """The memory that XLA's sweep of one sample needs."""
    flat, _, row = sweep.examples()
    rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, length, *a.shape), a.dtype), row)
    flat = jax.ShapeDtypeStruct((1, *flat.shape), flat.dtype)
    return devices.working_bytes(sweep, flat, *rows, np.array([length], np.int32))


@jitted(1)
def _constraints(likelihood: Likelihood, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(likelihood.constraints_and_jacobian)(flat)


def constraints_at(
    likelihood: Likelihood, theta: np.ndarray, singly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The (B, m) values and (B, m, p) Jacobians."""
    if not likelihood.is_constrained:
        return np.zeros((len(theta), 0)), np.zeros((len(theta), 0, theta.shape[1]))
    if native.is_trusted(likelihood) and (kernel := native.constraints(likelihood)) is not None:
        return kernel(theta)
    return in_blocks(functools.partial(_constraints, likelihood), 1 if singly else 256, theta)


@dataclasses.dataclass(frozen=True)
class Problem:
    """`fixed` masks the parameters that stay as they start. `unbatched` is a batch of one."""

    sweep: Sweep
    chunk: Chunk
    fixed: np.ndarray
    unbatched: bool

    @property
    def likelihood(self) -> Likelihood:
        return self.sweep.likelihood

    @property
    def data(self) -> Padded:
        return self.chunk.padded

    @property
    def xla_sweep(self) -> Sweep:
        """For what is left to XLA on the current device."""
        return for_any_device(self.sweep) if devices.on_accelerator() else self.sweep

    @functools.cached_property
    def width(self) -> int:
        """Of the blocks left to XLA. One sample's Fourier transforms fill a CPU's cache."""
        if self.unbatched:
            return 1
        width = block_width(_WIDTH, self.chunk.sample_bytes, len(self.chunk.samples))
        if devices.on_accelerator():
            room = devices.how_many_fit(_sweep_bytes(self.sweep, self.chunk.padded_length))
            if room is not None:
                return min(width, room)
        return 1 if self.sweep.is_large or self.sweep.structure.long_memory else width

    def _by_xla(
        self, method: str, theta: np.ndarray, data: PyTree, rows: np.ndarray | None = None
    ) -> PyTree:
        return in_blocks(
            functools.partial(_each, method, self.xla_sweep), self.width, theta, data, rows
        )

    def totals(self, rows: np.ndarray, theta: np.ndarray) -> Totals:
        lengths = self.chunk.lengths[rows]

        def run(kernel: Kernel, *carry: PyTree) -> PyTree:
            return kernel(theta, *carry, data=self.chunk.windows.some(rows))

        found = native.staged(
            self.sweep,
            run,
            lambda: self._by_xla("begin", theta, self.data, rows),
            lambda first, sums: self._by_xla("complete", theta, (first, sums, lengths)),
        )
        return self._by_xla("sweep", theta, self.data, rows) if found is None else found

    def evaluate(self, rows: np.ndarray, theta: np.ndarray, informed: np.ndarray) -> Evaluation:
        """The information is zero where it is dear, unless the row is to be `informed`."""
        if informed.all() or not has_cheap_gradient(self.sweep):
            return Evaluation(*self.totals(rows, theta)[:3])
        value = np.empty(len(rows))
        gradient = np.empty_like(theta)
        information = np.zeros((*theta.shape, theta.shape[1]))
        value[~informed], gradient[~informed] = self._by_xla(
            "gradient", theta[~informed], self.data, rows[~informed]
        )
        if informed.any():
            found = self.totals(rows[informed], theta[informed])
            value[informed], gradient[informed], information[informed] = found[:3]
        return Evaluation(value, gradient, information)  # type: ignore[arg-type]

    def constraints(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return constraints_at(self.likelihood, theta, self.width == 1)
