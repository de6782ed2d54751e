"""Machine code kept between processes, in JAX's compilation cache if that has been set up."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import jax

_CHECKSUM_BYTES = 32


def _checksum(code: bytes) -> bytes:
    return hashlib.sha256(code).digest()


class Entry:
    """The file for one piece of code. `facts` must hold all that the code depends on.

    A file that is damaged or cannot be reached is ignored. `read` and `write` are llvmlite's hooks,
    which are also passed the module.
    """

    def __init__(self, *facts: object) -> None:
        config: Any = jax.config
        folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
        self._path: Path | None = None
        if folder and "://" not in str(folder):  # only a local folder is used
            digest = _checksum(repr(facts).encode()).hex()
            self._path = Path(folder) / f"jaxfactor-{digest}.o"

    def read(self, _: object) -> bytes | None:
        if self._path is None:
            return None
        try:
            stored = self._path.read_bytes()
        except OSError:
            return None
        code = stored[_CHECKSUM_BYTES:]
        return code if stored[:_CHECKSUM_BYTES] == _checksum(code) else None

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
