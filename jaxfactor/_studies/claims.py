"""The two files that say which study owns a folder. The first process to come writes each."""

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfactor._results.files import Damaged, write_atomically
from jaxfactor._studies.facts import Description, Fact
from jaxfactor._studies.replications import Design

MANIFEST = "study.json"
FUNCTIONS = "functions.json"
_FORMATS = {MANIFEST: "jaxfactor study", FUNCTIONS: "jaxfactor study functions"}
_VERSION = 1
_PROBED_NUMBERS = 64
_PATIENCE = 10  # seconds, for another process to fill a file that it has just made


class Manifest(NamedTuple):
    """What identifies a study, apart from its functions.

    For each array of the first sample, `first_sample` has its `shape` and its `values`: a few
    entries, followed by the sum of all the absolute values.
    """

    id: str
    seed: int
    first_sample: list[dict[str, Any]]


def manifest_of(design: Design) -> Manifest:
    def summary(leaf: np.ndarray) -> dict[str, Any]:
        flat = np.nan_to_num(leaf.ravel().astype(float), posinf=0, neginf=0)
        places = np.linspace(0, len(flat) - 1, min(len(flat), _PROBED_NUMBERS)).astype(int)
        return {"shape": list(leaf.shape[1:]), "values": [*flat[places], np.abs(flat).sum()]}

    leaves = jax.tree.leaves(design.samples(0, 1))
    first_sample = [summary(leaf) for leaf in leaves]
    return Manifest(id=uuid.uuid4().hex, seed=design.seed, first_sample=first_sample)


def write_once(path: Path, contents: dict[str, Any]) -> bool:
    """Write the file unless it exists, and return whether this call made it.

    An empty file claims the name first, since some file systems have no hard links.
    """
    if path.exists():
        return False
    text = json.dumps({"format": _FORMATS[path.name], "version": _VERSION, **contents})
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    try:
        write_atomically(path, lambda file: file.write(text.encode()))
    except BaseException:
        path.unlink()
        raise
    return True


@contextmanager
def _reading(path: Path) -> Iterator[dict[str, Any]]:
    """The file's contents. A field that the caller then fails to read also counts as damage."""
    deadline = time.monotonic() + _PATIENCE
    while not path.stat().st_size and time.monotonic() < deadline:
        time.sleep(0.02)
    kind = _FORMATS[path.name]
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != kind:
            raise ValueError(f"it is a {stored['format']}")
        if stored["version"] <= _VERSION:
            yield stored
            return
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise Damaged(f"{path} is damaged, or is not a {kind}: {error}") from None
    raise ValueError(
        f"{path} is in version {stored['version']} of the format, from a newer jaxfactor; this "
        f"one reads up to version {_VERSION}, so upgrade it"
    )


def read_manifest(path: Path) -> Manifest:
    with _reading(path) as stored:
        arrays = [{k: array[k] for k in ("shape", "values")} for array in stored["first_sample"]]
        return Manifest(id=str(stored["id"]), seed=stored["seed"], first_sample=arrays)


def read_functions(path: Path) -> Description:
    with _reading(path) as stored:
        return {name: Fact(*fields) for name, fields in stored["facts"].items()}
