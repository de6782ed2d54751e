"""Turning LLVM text into functions of this processor's own code, or into PTX for a GPU."""

import functools
import threading
from types import ModuleType

from jaxfactor._compiler.emit import FROM_LIBRARY
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.object_cache import Entry

LOCK = threading.RLock()  # LLVM's context serves one thread at a time
# The oldest GPU that JAX supports, and the PTX of CUDA 11. The driver compiles it for the real one.
_GPU = "nvptx64-nvidia-cuda", "sm_52", "+ptx70"


@functools.cache
def _llvm() -> ModuleType:
    from llvmlite import binding

    with LOCK:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:  # some systems do not tell
        return ""


def vector_width() -> int:
    """How many samples a vector holds on this processor."""
    return 8 if "+avx512f" in _features() else 4


def is_x86() -> bool:
    return bool(_llvm().get_process_triple().startswith("x86_64"))


class Routine:
    """Compiled text. Its functions last as long as this object does."""

    def __init__(self, text: str) -> None:
        llvm = _llvm()
        with LOCK:
            triple = llvm.get_process_triple()
            cpu = llvm.get_host_cpu_name()
            target = llvm.Target.from_triple(triple)
            machine = target.create_target_machine(cpu, _features(), opt=1, jit=True)
            module = llvm.parse_assembly(text)
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            entry = Entry(text, (triple, cpu, _features()), llvm.llvm_version_info)
            self._engine.set_object_cache(entry.write, entry.read)
            for name in FROM_LIBRARY.values():
                if f"@{name}(" in text and not llvm.address_of_symbol(name):
                    raise CannotUnroll(f"{name}, which the C library lacks")
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with LOCK:
            return int(self._engine.get_function_address(name))


def as_ptx(text: str) -> str:
    """LLVM text as PTX. Neither this nor the driver fuses arithmetic unless the text allows it."""
    llvm = _llvm()
    triple, architecture, features = _GPU
    entry = Entry(text, _GPU, llvm.llvm_version_info)
    ptx = entry.read(None)
    if ptx is not None:
        return ptx.decode()
    with LOCK:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        try:
            target = llvm.Target.from_triple(triple)
        except RuntimeError as error:
            raise CannotUnroll("an llvmlite that was built without NVIDIA's target") from error
        machine = target.create_target_machine(architecture, features, opt=1, codemodel="default")
        module = llvm.parse_assembly(text)
        module.triple = triple
        module.data_layout = str(machine.target_data)
        module.verify()
        assembly = str(machine.emit_assembly(module))
    entry.write(None, assembly.encode())
    return assembly
