"""Machine code kept between processes, in JAX's compilation cache if that has been set up."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import jax


def _checksum(code: bytes) -> bytes:
    return hashlib.sha256(code).digest()


class Entry:
    """`facts` must hold all that the code depends on. A file that cannot be used is passed over."""

    def __init__(self, *facts: object) -> None:
        config: Any = jax.config
        folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
        name = f"jaxfactor-{_checksum(repr(facts).encode()).hex()}.o" if folder else ""
        self._path = Path(folder) / name if folder and "://" not in str(folder) else None

    def read(self, _: object) -> bytes | None:
        with contextlib.suppress(OSError):
            stored = self._path.read_bytes() if self._path else b""
            return stored[32:] if stored[:32] == _checksum(stored[32:]) else None
        return None

    def write(self, _: object, code: bytes) -> None:
        if self._path is None:
            return
        draft = self._path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(_checksum(code) + code)
                os.replace(draft, self._path)
            finally:
                draft.unlink(missing_ok=True)
