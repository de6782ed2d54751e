"""A kernel on an NVIDIA GPU: built when it is first needed, and tried before it is trusted."""

import contextlib
import functools
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxfactor._compiler import cuda, trials
from jaxfactor._compiler.escaping import outside_any_trace
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.threads import scalar_text
from jaxfactor._compiler.trials import Arrays
from jaxfactor._compiler.windows import Windows, padded

if TYPE_CHECKING:
    from jaxfactor._compiler.kernels import Kernel

_LOG = logging.getLogger("jaxfactor")
_TRYING = threading.RLock()  # so that threads neither build nor try one kernel twice
_ANNOUNCED: set[str] = set()  # one cause may stop every kernel
TALLY: Counter[str] = Counter()  # how often a kernel that was asked for was "used", or "refused"


@contextlib.contextmanager
def _outside_any_program() -> Iterator[None]:
    with outside_any_trace(), jax.enable_x64(True), jax.debug_nans(False):
        yield


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """Make the CPU JAX's default device, unless JAX was told to do without it."""
    try:
        jax.devices("cpu")
    except RuntimeError:
        yield
        return
    with jax.default_device("cpu"):
        yield


class GpuKernel:
    """Once it has a `refusal`, it is never launched again."""

    def __init__(self, kernel: "Kernel", driver: cuda.Driver) -> None:
        self.driver = driver
        self.refusal: str | None = None
        self.was_used = False
        self._kernel = kernel
        self._code: object = None
        self._tried: set[jax.Device] = set()  # on made-up samples
        self._checked: set[jax.Device] = set()  # on the user's
        self._compiled = jax.jit(self._with_blanks)

    def _refuse(self, cause: str) -> None:
        with _TRYING:
            if self.refusal is None and cause not in _ANNOUNCED:
                _ANNOUNCED.add(cause)
                _LOG.warning(
                    "A kernel is not used on the GPU, because %s. Plain XLA or the CPU takes over, "
                    "and gives the right results more slowly.",
                    cause,
                )
            self.refusal = self.refusal or cause

    def _serves(self) -> bool:
        """The last word on one request."""
        with _TRYING:
            serves = self.refusal is None
            self.was_used |= serves
            TALLY["used" if serves else "refused"] += 1
            return serves

    @contextlib.contextmanager
    def _refused_if_it_fails(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            said = str(error).partition("\n")[0][:300]
            self._refuse(f"it cannot be launched (JAX {jax.__version__} said: {said})")

    def _is_built(self) -> bool:
        kernel = self._kernel
        with _TRYING:
            if self._code is None and self.refusal is None:
                spans = [np.empty(3, np.int32)] if kernel.rows else []
                results = [result.of_length(1) for result in kernel.results]
                arrays = [*kernel.inputs, *spans, *kernel.rows, *results]
                itemsizes = [array.dtype.itemsize if array.size else 0 for array in arrays]
                try:
                    self._code = self.driver.compiled(scalar_text(kernel.graph, itemsizes))
                except CannotUnroll as error:
                    self._refuse(f"it cannot be built (it has {error})")
            return self.refusal is None

    def launch(
        self,
        count: jax.typing.ArrayLike,
        args: Sequence[jax.Array],
        lengths: jax.Array,
        data: Sequence[jax.Array],
    ) -> list[jax.Array]:
        """Inside a trace, on the first `count` samples. Only the data have the samples last."""
        width = len(lengths)
        assert all(array.shape[-1] == width for array in data)
        operands = [jnp.array([count, width], np.int32), *(jnp.moveaxis(a, 0, -1) for a in args)]
        if data:  # a sample's span skips no dates
            operands += [jnp.pad(lengths[None], ((2, 0), (0, 0))), *data]
        examples = [
            result.of_length(len(data[0]) if data else 0) for result in self._kernel.results
        ]
        shapes = [jax.ShapeDtypeStruct((*a.shape, width), a.dtype) for a in examples]
        filled = [a for a in operands if a.size], [a for a in shapes if a.size]
        written = iter(self.driver.launch(self._code, width, *filled))
        results = [next(written) if a.size else jnp.zeros(a.shape, a.dtype) for a in shapes]
        return [jnp.moveaxis(a, -1, 0) for a in results]

    def _with_blanks(
        self, count: jax.Array, args: list[jax.Array], lengths: jax.Array, data: list[jax.Array]
    ) -> list[jax.Array]:
        """After a sample's end, its results are as the CPU's kernel leaves them."""
        results = self.launch(count, args, lengths, data)
        for i, result in enumerate(self._kernel.results):
            if result.dated:
                shape = results[i].shape
                ends = lax.broadcast_in_dim(lengths, shape, (0,))
                inside = lax.broadcasted_iota(np.int32, shape, 1) < ends
                results[i] = lax.select(inside, results[i], jnp.full_like(results[i], result.blank))
        return results

    def _on_the_device(self, *operands: PyTree[jax.Array]) -> list[jax.Array]:
        return list(self._compiled(*operands))

    def _run(
        self, args: Arrays, lengths: np.ndarray, data: list[jax.Array], device: jax.Device
    ) -> Arrays:
        count = len(lengths)
        wide = [padded(array, array.dtype) for array in args], padded(lengths, np.dtype(np.int32))
        # The other arrays follow the count to its device.
        results = self._on_the_device(jax.device_put(np.int32(count), device), *wide, data)
        pairs = zip(jax.device_get(results), self._kernel.results, strict=True)
        # A copy, since JAX's own arrays cannot be written to.
        return [np.array(a[:count, : lengths.max()] if r.dated else a[:count]) for a, r in pairs]

    def __call__(
        self,
        args: Arrays,
        data: Windows | None,
        plain: Callable[[np.ndarray], Arrays] | None,
        device: jax.Device,
    ) -> Arrays | None:
        """The results, or None if it is refused. Any data must have a copy on the device.

        `plain(rows)` gives XLA's results for some of the samples.
        """
        results = []
        lengths = np.zeros(len(args[0]), int) if data is None else data.lengths
        if self._is_built():
            with _outside_any_program(), self._refused_if_it_fails():
                results = self._run(args, lengths, [] if data is None else data.sent(), device)
        if self.refusal is None and device not in self._checked:
            self._check(args, data, results, plain, device)
        return results if self._serves() else None

    def _check(
        self,
        args: Arrays,
        data: Windows | None,
        results: Arrays,
        plain: Callable[[np.ndarray], Arrays] | None,
        device: jax.Device,
    ) -> None:
        """Some rows of the launch itself, so that its copying and its grid are checked too."""
        rows = np.unique(np.linspace(0, len(results[0]) - 1, trials.N_SAMPLES).astype(int))
        few = None if data is None else data.some(rows)
        longest = 0 if few is None else few.lengths.max()
        pairs = zip(results, self._kernel.results, strict=True)
        ours = [a[rows, :longest] if result.dated else a[rows] for a, result in pairs]
        with _TRYING:
            if device in self._checked or self.refusal is not None:
                return
            with on_the_cpu():
                theirs = None if plain is None else plain(rows)
            cause = trials.difference(self._kernel, [a[rows] for a in args], few, ours, theirs)
            if cause is not None:
                self._refuse(f"{cause} on a few of the samples")
            self._checked.add(device)

    def serves_a_program(self, dates: int, plain: Callable[[Arrays, Arrays], Arrays]) -> bool:
        """Whether a program that is being lowered may launch it. Its samples cannot be seen yet.

        So it is tried on made-up ones, on each kind of GPU that this process has.
        `plain(args, data)` gives XLA's results for them.
        """
        with _TRYING:
            if self._is_built():
                # One of a kind, and the default first, since JAX takes the memory of any it uses.
                devices = [*reversed(self.driver.devices()), self.driver.device()]
                kinds = {device.device_kind: device for device in devices if device is not None}
                known = {device.device_kind for device in self._tried | self._checked}
                untried = [device for kind, device in kinds.items() if kind not in known]
                if untried:
                    with _outside_any_program():
                        self._try(untried, dates, plain)
            return self._serves()

    def _try(
        self, devices: list[jax.Device], dates: int, plain: Callable[[Arrays, Arrays], Arrays]
    ) -> None:
        args, data = trials.made_up(self._kernel, dates)
        lengths = np.full(trials.N_SAMPLES, dates)
        windows = Windows.whole(data) if data else None

        @functools.cache
        def theirs() -> Arrays:
            with on_the_cpu():
                return plain(args, data)

        for device in devices:
            with self._refused_if_it_fails():
                samples_last = jax.device_put(
                    [np.moveaxis(padded(a, a.dtype), 0, -1) for a in data], device
                )
                ours = self._run(args, lengths, samples_last, device)
            if self.refusal is not None:
                return
            cause = trials.difference(self._kernel, args, windows, ours, theirs())
            if cause is not None:
                self._refuse(f"{cause} on made-up samples")
            self._tried.add(device)
