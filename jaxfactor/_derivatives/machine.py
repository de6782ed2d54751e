"""Turning LLVM text into a function of this processor's own code."""

import ctypes
import functools
import re
import threading
from typing import Any

import numpy as np

from jaxfactor._derivatives.emit import FROM_LIBRARY
from jaxfactor._derivatives.object_cache import Entry
from jaxfactor._derivatives.unroll import CannotUnroll

_LOCK = threading.RLock()
# As XLA does, count subnormal numbers as zero. Some processors are a hundred times slower on them.
_FLUSHING = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define void @entry(i64 %count, ptr %table) {
  %old = alloca i32
  %new = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %old)
  %before = load i32, ptr %old
  %after = or i32 %before, 32832
  store i32 %after, ptr %new
  call void @llvm.x86.sse.ldmxcsr(ptr %new)
  call void @kernel(i64 %count, ptr %table)
  call void @llvm.x86.sse.ldmxcsr(ptr %old)
  ret void
}
"""


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    with _LOCK:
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
    return 8 if "+avx512f" in _features() else 4


class Routine:
    """The text's `void kernel(i64 count, ptr table)`, where the table holds arrays' addresses."""

    def __init__(self, text: str, quick: bool = False) -> None:
        llvm = _llvm()
        with _LOCK:
            flushing = llvm.get_process_triple().startswith("x86_64")
            target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                llvm.get_host_cpu_name(), _features(), opt=0 if quick else 1, jit=True
            )
            module = llvm.parse_assembly(text + _FLUSHING * flushing)
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, target)
            processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), _features()
            entry = Entry(text, _FLUSHING, quick, processor, llvm.llvm_version_info)
            self._engine.set_object_cache(entry.write, entry.read)
            for name in set(re.findall(r"declare double @(\w+)\(", text)) & set(FROM_LIBRARY):
                if not llvm.address_of_symbol(name):
                    raise CannotUnroll(f"{name}, which the C library lacks")
            self._engine.finalize_object()
            address = self._engine.get_function_address("entry" if flushing else "kernel")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(address)

    def __call__(self, count: int, *arrays: np.ndarray) -> None:
        """The arrays must be C-contiguous. The call frees the GIL."""
        addresses = (array.__array_interface__["data"][0] for array in arrays)
        self._function(count, (ctypes.c_void_p * len(arrays))(*addresses))
