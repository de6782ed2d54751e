"""All that touches an NVIDIA GPU: finding it, and launching a kernel there from a JAX program.

The launch is XLA's custom call for PTX, which hands the text to the driver. It is not a public
interface, but it is the only one that sits inside a caller's program and needs no compiled library.
So a kernel is tried before it is trusted; see `trials`. Tests put a stand-in in place of `DRIVER`.
"""

import json
from collections.abc import Sequence

import jax
import numpy as np

from jaxfactor._compiler.machine import as_ptx
from jaxfactor._compiler.threads import BLOCK, ENTRY


class Driver:
    """Finds the GPUs, and compiles and launches kernels for them."""

    platform = "cuda"  # as JAX names it when it lowers a program

    def device(self) -> jax.Device | None:
        """JAX's default device, if that is one of this platform."""
        chosen = jax.default_device.value
        if chosen is None or isinstance(chosen, str):  # a string names a platform
            chosen = jax.local_devices(backend=chosen)[0]
        return chosen if chosen in self.devices() else None

    def devices(self) -> list[jax.Device]:
        try:
            return list(jax.local_devices(backend=self.platform))
        except RuntimeError:  # JAX has no such back end
            return []

    def compiled(self, text: str) -> object:
        """The code that `launch` takes, from `threads.scalar_text`. Raises `CannotUnroll`."""
        # XLA reads the call's settings as an MLIR attribute, whose strings PTX can quote as JSON's.
        return json.dumps(as_ptx(text))

    def launch(
        self,
        code: object,
        threads: int,
        operands: Sequence[jax.Array | np.ndarray],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> Sequence[jax.Array]:
        """Add a launch to the current trace. The kernel takes the operands and then the results."""
        settings = {
            "name": f'"{ENTRY}"',
            "kernel_type": '"ptx"',
            "kernel_data": code,
            "grid_x": -(-threads // BLOCK),
            "grid_y": 1,
            "grid_z": 1,
            "block_x": BLOCK,
            "block_y": 1,
            "block_z": 1,
            "shared_mem_bytes": 0,
            "output_indices": list(range(len(operands), len(operands) + len(results))),
        }
        attributes = ", ".join(f"{name} = {value}" for name, value in settings.items())
        call = jax.ffi.ffi_call(
            "__gpu$xla.gpu.ptx",
            list(results),
            custom_call_api_version=2,
            legacy_backend_config=f"{{{attributes}}}",
        )
        return call(*operands)


DRIVER = Driver()
