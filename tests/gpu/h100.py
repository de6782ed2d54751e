"""Compile a JAX program for an H100 on a machine with no GPU, and count what it would launch.

This takes JAX's CUDA plugin and the CUDA compiler, with the environment that `make test-cuda` sets.
Nothing is run. A launch here is one instruction of XLA's final program: a kernel, a copy or a call
of a library, which may itself launch several kernels.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
import re
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

# What XLA would ask the driver, for the SXM card with 80 GB.
_DEVICE = {
    "name": '"NVIDIA H100 80GB HBM3"',
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352_320_000_000,
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
    "compile_time_toolkit_version": '"13.0.0"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
# These name or order buffers, or wait for what was launched before.
_FREE = {
    "add-dependency",
    "after-all",
    "async-done",
    "bitcast",
    "constant",
    "copy-done",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
_FOR_A_GPU = jax.make_user_context(False)  # keeps those traces apart in JAX's caches


@functools.cache
def why_unavailable() -> str | None:
    """What this process lacks to compile for an H100, if anything."""
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        return "JAX's CUDA plugin is not installed; `make test-cuda` installs it"
    toolkit = os.environ.get("CUDA_ROOT")
    if not toolkit:
        return "CUDA_ROOT does not name a CUDA toolkit; `make test-cuda` sets it"
    for part in ("bin/ptxas", "nvvm/libdevice/libdevice.10.bc"):
        if not Path(toolkit, part).exists():
            return f"the CUDA compiler is absent: there is no {Path(toolkit, part)}"
    try:
        ctypes.CDLL("libcudart.so.13")
    except OSError:
        return "the runtime of CUDA 13, libcudart.so.13, is not on LD_LIBRARY_PATH"
    return None


@functools.cache
def device() -> jax.Device:
    """An H100 that programs can be compiled for, and not run on."""
    reason = why_unavailable()
    if reason:
        raise RuntimeError(f"cannot compile for an H100: {reason}")
    jax.devices()  # JAX finds its plugins when it first needs a device
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f'platform_name: "CUDA" device_description_str: {_DEVICE["name"]} '
        f"dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {fields} }}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


@contextlib.contextmanager
def gpu_by_default():
    """Loops over dates are traced as on a machine whose default device is a GPU."""
    with _FOR_A_GPU(True), mock.patch("jaxfactor._compiler.turns.default_platform", lambda: "gpu"):
        yield


def compiled_for_h100(function, *shapes) -> jax.stages.Compiled:
    """Each of `shapes` is an argument: an array, a `jax.ShapeDtypeStruct`, or a pytree of them."""
    mesh = jax.sharding.Mesh(np.array([device()]), ("device",))
    placement = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())

    def placed(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=placement)

    with gpu_by_default():
        return jax.jit(function).lower(*jax.tree.map(placed, shapes)).compile()


@dataclass(frozen=True)
class Launches:
    """What one pass through a program, or through a part of it, launches.

    `fixed` is certain, and counts the body of a loop of known length once a turn. The rest depends
    on the data. Each of `open_loops` is one turn of a loop of unknown length, with its test, and
    each of `choices` holds the branches of a conditional. The host waits for the device at each
    such turn and each such choice. `repeats` is how often loops of known length reach this part in
    one pass through its parent.
    """

    fixed: int = 0
    open_loops: tuple["Launches", ...] = ()
    choices: tuple[tuple["Launches", ...], ...] = ()
    repeats: int = 1

    def total(self, turns: int = 1) -> int:
        """If each loop of unknown length takes so many turns, and each choice its worst branch."""
        in_loops = sum(turns * loop.total(turns) for loop in self.open_loops)
        in_choices = sum(max(branch.total(turns) for branch in choice) for choice in self.choices)
        return self.repeats * (self.fixed + in_loops + in_choices)

    def __str__(self) -> str:
        return "\n".join(self._lines("program"))

    def _lines(self, label: str) -> list[str]:
        reached = f", reached {self.repeats} times" if self.repeats != 1 else ""
        below = []
        for loop in self.open_loops:
            below += loop._lines("a turn of a loop that waits for the host")
        for choice in self.choices:
            for number, branch in enumerate(choice, start=1):
                below += branch._lines(f"branch {number} of {len(choice)}")
        return [f"{label}{reached}: {self.fixed} launches", *(f"  {line}" for line in below)]

    def _then(self, other: "Launches") -> "Launches":
        return Launches(
            self.fixed + other.fixed,
            self.open_loops + other.open_loops,
            self.choices + other.choices,
        )

    def _times(self, turns: int) -> "Launches":
        def repeated(part: Launches) -> Launches:
            return Launches(part.fixed, part.open_loops, part.choices, part.repeats * turns)

        return Launches(
            self.fixed * turns,
            tuple(map(repeated, self.open_loops)),
            tuple(tuple(map(repeated, choice)) for choice in self.choices),
        )


def launches(compiled: jax.stages.Compiled) -> Launches:
    """The launches of a program from `compiled_for_h100`. Print the result to see its tree."""
    return launches_in_text(compiled.as_text())


def launches_in_text(hlo: str) -> Launches:
    """The same, from the text of XLA's optimised program."""
    computations = {}
    entry = None
    instructions = None
    for line in hlo.splitlines():
        heading = re.match(r"(ENTRY )?%(\S+) .*\{$", line)
        if heading:
            instructions = computations.setdefault(heading[2], [])
            entry = heading[2] if heading[1] else entry
        elif line == "}":
            instructions = None
        elif instructions is not None and re.match(r"\s+(ROOT )?%\S+ = ", line):
            instructions.append(line)

    @functools.cache
    def of_computation(name: str) -> Launches:
        return functools.reduce(Launches._then, map(of_instruction, computations[name]), Launches())

    def of_instruction(line: str) -> Launches:
        def called(attribute: str) -> Launches:
            return of_computation(re.search(rf"\b{attribute}=%([\w.-]+)", line)[1])

        # No shape has a space before a word and a bracket, so the first such word is the operation.
        operation = re.search(r" ([a-z][a-z0-9-]*)\(", line)[1]
        if operation == "while":
            length = re.search(r'"known_trip_count":\{(?:"n":"(\d+)")?\}', line)
            if length:  # XLA counts these turns on the host, and never runs the test
                return called("body")._times(int(length[1] or 0))
            return Launches(open_loops=(called("condition")._then(called("body")),))
        if operation == "conditional":
            listed = re.search(r"branch_computations=\{(.*?)\}", line)
            if listed is None:
                return Launches(
                    choices=((called("false_computation"), called("true_computation")),)
                )
            names = re.findall(r"%([\w.-]+)", listed[1])
            return Launches(choices=(tuple(map(of_computation, names)),))
        if operation == "call":
            return called("to_apply")
        return Launches(fixed=int(operation not in _FREE))

    return of_computation(entry)
