"""A study's folder: `study.json`, and a file for each finished chunk.

Functions cannot be compared across processes, so a study is known by what it does: its seed, a few
numbers of its first sample, and its results for the first few stored replications.
"""

import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfactor._data.warnings import DataWarning, warn
from jaxfactor._results.files import Damaged, read_arrays, write_arrays, write_atomically
from jaxfactor._studies.replications import Chunk, Design

_MANIFEST, _STUDY, _CHUNK, VERSION = "study.json", "jaxfactor study", "jaxfactor study chunk", 1
_PROBED_NUMBERS, _PROBED_REPLICATIONS = 64, 8


def _probe(design: Design) -> list[dict[str, Any]]:
    def summary(leaf: np.ndarray) -> dict[str, Any]:
        flat = np.nan_to_num(leaf.ravel().astype(float), posinf=0, neginf=0)
        places = np.linspace(0, len(flat) - 1, min(len(flat), _PROBED_NUMBERS)).astype(int)
        return {"shape": list(leaf.shape[1:]), "values": [*flat[places], np.abs(flat).sum()]}

    return [summary(leaf) for leaf in jax.tree.leaves(design.samples(0, 1))]


def _close(left: Any, right: Any, tolerance: float) -> bool:  # noqa: ANN401
    left, right = np.asarray(left), np.asarray(right)
    if left.shape != right.shape or "U" in (left.dtype.kind, right.dtype.kind):
        return np.array_equal(left, right)
    left, right = left.astype(float), right.astype(float)
    size = np.abs(right[np.isfinite(right)]).sum() / max(right.size, 1)
    return np.allclose(left, right, tolerance, tolerance * size, equal_nan=True)


class Folder:
    def __init__(self, path: str | os.PathLike[str], design: Design) -> None:
        self._path = Path(path)
        if self._path.exists() and not self._path.is_dir():
            raise ValueError(f"out must be a folder, and {self._path} is a file")
        self._path.mkdir(parents=True, exist_ok=True)
        manifest, sample = self._path / _MANIFEST, _probe(design)
        if manifest.exists():
            self._id = self._recognise(manifest, design.seed, sample)
            return
        if any(self._path.glob("chunk-*.npz")):
            raise ValueError(f"{self._path} holds a study's chunks, but its {_MANIFEST} is missing")
        self._id = uuid.uuid4().hex
        facts = {"format": _STUDY, "version": VERSION, "id": self._id, "seed": design.seed}
        text = json.dumps(facts | {"first_sample": sample})
        write_atomically(manifest, lambda file: file.write(text.encode()))

    def _foreign(self, difference: str) -> ValueError:
        return ValueError(
            f"{self._path} holds another study: {difference}; give this one a folder of its own"
        )

    def _recognise(self, manifest: Path, seed: int, sample: list[dict[str, Any]]) -> str:
        try:
            stored = json.loads(manifest.read_bytes())
            if stored["format"] != _STUDY:
                raise ValueError(f"it is a {stored['format']}")
            if not (newer := stored["version"] > VERSION):
                identity, own_seed = str(stored["id"]), stored["seed"]
                shapes, values = ([s[k] for s in stored["first_sample"]] for k in sample[0])
        except (ValueError, KeyError, TypeError) as error:
            raise Damaged(f"{manifest} is damaged, or is not a {_STUDY}: {error}") from None
        if newer:
            raise ValueError(
                f"{manifest} is in version {stored['version']} of the format, from a newer "
                f"jaxfactor; this one reads up to version {VERSION}, so upgrade it"
            )
        if own_seed != seed:
            raise self._foreign(f"its seed is {own_seed}, not {seed}")
        if shapes != (own := [s["shape"] for s in sample]):
            raise self._foreign(f"its samples have shapes {shapes}, not {own}")
        for theirs, ours in zip(values, sample, strict=True):
            if not all(_close(theirs[s], ours["values"][s], 1e-8) for s in np.s_[:-1, -1:]):
                raise self._foreign("its draw gives other samples")
        return identity

    def chunks(self, analyse: Callable[[int, int], Chunk]) -> list[Chunk]:
        """The sound ones, once `analyse` has been seen to give the same results."""
        found, damaged = [], {}
        for path in sorted(self._path.glob("chunk-*.npz")):
            try:
                found.append(self._read(path))
            except Damaged as fault:
                damaged[path] = fault
        if found:
            first = found[0]
            again = analyse(first.first, min(first.stop, first.first + _PROBED_REPLICATIONS))
            if odd := sorted(again.columns.keys() ^ first.columns.keys()):
                raise self._foreign(f"only one of the two analyses returns {odd[:5]}")
            for name, column in again.columns.items():
                if not _close(column, first.columns[name][: len(column)], 1e-4):
                    raise self._foreign(f"its analyse gives other values of {name!r}")
        for path, reason in damaged.items():
            path.replace(path.with_suffix(".damaged"))
            warn(f"{reason}. It is set aside, and its replications run again", DataWarning)
        return found

    def _read(self, path: Path) -> Chunk:
        header, arrays = read_arrays(path, _CHUNK, VERSION)
        try:
            identity, names = header["study"], header["columns"]
            columns = {name: arrays[str(i)] for i, name in enumerate(names)}
            chunk = Chunk(int(header["first"]), columns, arrays["failed"], header["warnings"])
            if any(column.shape != chunk.failed.shape for column in columns.values()):
                raise ValueError("its columns differ in length")
        except (KeyError, TypeError, ValueError) as error:
            raise Damaged(f"{path} is damaged: {error}") from None
        if identity != self._id:
            raise ValueError(f"{path} is a chunk of another study; move it out of this folder")
        return chunk

    def store(self, chunk: Chunk) -> None:
        header = {
            "study": self._id,
            "first": chunk.first,
            "columns": list(chunk.columns),
            "warnings": chunk.warnings,
        }
        arrays = {str(i): column for i, column in enumerate(chunk.columns.values())}
        path = self._path / f"chunk-{chunk.first:010d}-{chunk.stop:010d}.npz"
        write_arrays(path, _CHUNK, VERSION, header, arrays | {"failed": chunk.failed})
