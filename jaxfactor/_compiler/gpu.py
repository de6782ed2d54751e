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
_TRIAL_LOCK = threading.RLock()  # so that threads neither build nor try one kernel twice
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
    """A `Kernel` as one driver runs it. Once it has a `refusal`, it is never launched again."""

    def __init__(self, kernel: "Kernel", driver: cuda.Driver) -> None:
        self.driver = driver
        self.refusal: str | None = None
        self.was_used = False
        self._kernel = kernel
        self._code: object = None
        self._tried_on_made_up: set[jax.Device] = set()
        self._tried_on_real: set[jax.Device] = set()
        self._compiled = jax.jit(self._with_blanks)

    def _refuse(self, cause: str) -> None:
        """Stop using the kernel, and warn once of each cause."""
        with _TRIAL_LOCK:
            if self.refusal is None and cause not in _ANNOUNCED:
                _ANNOUNCED.add(cause)
                _LOG.warning(
                    "A kernel is not used on the GPU, because %s. Plain XLA or the CPU takes over, "
                    "and gives the right results more slowly.",
                    cause,
                )
            self.refusal = self.refusal or cause

    def _tally_request(self) -> bool:
        """Count one request in `TALLY`, and return whether the kernel serves it."""
        with _TRIAL_LOCK:
            serves = self.refusal is None
            self.was_used |= serves
            TALLY["used" if serves else "refused"] += 1
            return serves

    @contextlib.contextmanager
    def _refused_if_it_fails(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            first_line = str(error).partition("\n")[0][:300]
            self._refuse(f"it cannot be launched (JAX {jax.__version__} said: {first_line})")

    def _is_built(self) -> bool:
        """Build the kernel if that is still to do, and return whether it may be launched."""
        kernel = self._kernel
        with _TRIAL_LOCK:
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
        """Add a launch on the first `count` samples to the current trace.

        The data have the samples last. The arguments and the results have them first.
        """
        width = len(lengths)
        assert all(array.shape[-1] == width for array in data)
        operands = [jnp.array([count, width], np.int32), *(jnp.moveaxis(a, 0, -1) for a in args)]
        if data:  # a sample's span skips no dates
            operands += [jnp.pad(lengths[None], ((2, 0), (0, 0))), *data]
        dates = len(data[0]) if data else 0
        examples = [result.of_length(dates) for result in self._kernel.results]
        shapes = [jax.ShapeDtypeStruct((*a.shape, width), a.dtype) for a in examples]
        # The kernel has no parameter for an empty array.
        nonempty_operands = [a for a in operands if a.size]
        nonempty_shapes = [a for a in shapes if a.size]
        outputs = iter(self.driver.launch(self._code, width, nonempty_operands, nonempty_shapes))
        results = [next(outputs) if a.size else jnp.zeros(a.shape, a.dtype) for a in shapes]
        return [jnp.moveaxis(a, -1, 0) for a in results]

    def _with_blanks(
        self, count: jax.Array, args: list[jax.Array], lengths: jax.Array, data: list[jax.Array]
    ) -> list[jax.Array]:
        """`launch`, with the dates after a sample's end filled as the CPU's kernel fills them."""
        results = self.launch(count, args, lengths, data)
        for i, result in enumerate(self._kernel.results):
            if result.dated:
                shape = results[i].shape
                ends = lax.broadcast_in_dim(lengths, shape, (0,))
                inside = lax.broadcasted_iota(np.int32, shape, 1) < ends
                results[i] = lax.select(inside, results[i], jnp.full_like(results[i], result.blank))
        return results

    def _on_the_device(self, *operands: PyTree[jax.Array]) -> list[jax.Array]:
        """The one place where a batch's launch runs, which tests watch or replace."""
        return list(self._compiled(*operands))

    def _run(
        self, args: Arrays, lengths: np.ndarray, data: list[jax.Array], device: jax.Device
    ) -> Arrays:
        count = len(lengths)
        padded_args = [padded(array, array.dtype) for array in args]
        padded_lengths = padded(lengths, np.dtype(np.int32))
        # The other arrays follow the count to its device.
        placed_count = jax.device_put(np.int32(count), device)
        results = self._on_the_device(placed_count, padded_args, padded_lengths, data)
        pairs = zip(jax.device_get(results), self._kernel.results, strict=True)
        # A copy, since JAX's own arrays cannot be written to.
        return [
            np.array(array[:count, : lengths.max()] if result.dated else array[:count])
            for array, result in pairs
        ]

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
        if self.refusal is None and device not in self._tried_on_real:
            self._try_on_real(args, data, results, plain, device)
        return results if self._tally_request() else None

    def _try_on_real(
        self,
        args: Arrays,
        data: Windows | None,
        results: Arrays,
        plain: Callable[[np.ndarray], Arrays] | None,
        device: jax.Device,
    ) -> None:
        """Check a few rows of a real launch, so that its copying and its grid are checked too."""
        rows = np.unique(np.linspace(0, len(results[0]) - 1, trials.N_SAMPLES).astype(int))
        chosen_data = None if data is None else data.some(rows)
        longest = 0 if chosen_data is None else chosen_data.lengths.max()
        pairs = zip(results, self._kernel.results, strict=True)
        on_gpu = [a[rows, :longest] if result.dated else a[rows] for a, result in pairs]
        with _TRIAL_LOCK:
            if device in self._tried_on_real or self.refusal is not None:
                return
            with on_the_cpu():
                by_xla = None if plain is None else plain(rows)
            chosen_args = [array[rows] for array in args]
            cause = trials.difference(self._kernel, chosen_args, chosen_data, on_gpu, by_xla)
            if cause is not None:
                self._refuse(f"{cause} on a few of the samples")
            self._tried_on_real.add(device)

    def serves_a_program(self, dates: int, plain: Callable[[Arrays, Arrays], Arrays]) -> bool:
        """Whether a program that is being lowered may launch it. Its samples cannot be seen yet.

        So it is tried on made-up ones, on each kind of GPU that this process has.
        `plain(args, data)` gives XLA's results for them.
        """
        with _TRIAL_LOCK:
            if self._is_built():
                # One device of each kind, since JAX takes the memory of any that it uses. The
                # last listed wins, so the default device is preferred.
                devices = [*reversed(self.driver.devices()), self.driver.device()]
                kinds = {device.device_kind: device for device in devices if device is not None}
                tried = self._tried_on_made_up | self._tried_on_real
                known = {device.device_kind for device in tried}
                untried = [device for kind, device in kinds.items() if kind not in known]
                if untried:
                    with _outside_any_program():
                        self._try_on_made_up(untried, dates, plain)
            return self._tally_request()

    def _try_on_made_up(
        self, devices: list[jax.Device], dates: int, plain: Callable[[Arrays, Arrays], Arrays]
    ) -> None:
        args, data = trials.made_up(self._kernel, dates)
        lengths = np.full(trials.N_SAMPLES, dates)
        windows = Windows.whole(data) if data else None

        @functools.cache
        def by_xla() -> Arrays:
            with on_the_cpu():
                return plain(args, data)

        for device in devices:
            with self._refused_if_it_fails():
                samples_last = jax.device_put(
                    [np.moveaxis(padded(a, a.dtype), 0, -1) for a in data], device
                )
                on_gpu = self._run(args, lengths, samples_last, device)
            if self.refusal is not None:
                return
            cause = trials.difference(self._kernel, args, windows, on_gpu, by_xla())
            if cause is not None:
                self._refuse(f"{cause} on made-up samples")
            self._tried_on_made_up.add(device)
