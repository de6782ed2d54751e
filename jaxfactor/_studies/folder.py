"""A study's folder: the files that say whose it is, and one for each finished chunk.

A study may enter if its seed, its first sample and the description of its functions are those that
are stored, and a few replications come out as they did. Many are run again if the description
leaves a doubt, as it does in a folder that has none.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from jaxfactor._data.warnings import DataWarning, warn
from jaxfactor._results.files import Damaged, read_arrays, write_arrays
from jaxfactor._studies import claims, facts
from jaxfactor._studies.claims import FUNCTIONS, MANIFEST, Manifest
from jaxfactor._studies.description import describe
from jaxfactor._studies.facts import Description, Match
from jaxfactor._studies.replications import Chunk, Design

_CHUNK = "jaxfactor study chunk"
VERSION = 2
_FEW = 8  # replications that are always run again, to see a change in a file or a library
_MANY = 2048
Run = Callable[[list[tuple[int, int]]], Iterator[Chunk]]


class _Stored(NamedTuple):
    chunk: Chunk
    in_doubt: bool  # whether the functions that made it were, when it was made


def _close(left: Any, right: Any, tolerance: float) -> bool:  # noqa: ANN401
    left = np.asarray(left)
    right = np.asarray(right)
    if left.shape != right.shape or "U" in (left.dtype.kind, right.dtype.kind):
        return np.array_equal(left, right)
    right = right.astype(float)
    size = np.abs(right[np.isfinite(right)]).sum() / max(right.size, 1)
    return np.allclose(left.astype(float), right, tolerance, tolerance * size, equal_nan=True)


class Folder:
    """A study that ends in an error, with nothing stored, gives up a folder that it had claimed."""

    def __init__(self, path: str | os.PathLike[str], design: Design) -> None:
        self._path = Path(path)
        if self._path.exists() and not self._path.is_dir():
            raise ValueError(f"out must be a folder, and {self._path} is a file")
        self._design = design
        self._functions = self._described()  # before they run, and change any state of their own
        self._manifest = claims.manifest_of(design)
        self._owner = self._functions  # as the folder describes them
        self._has_claimed = False
        self._in_doubt = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._has_claimed and not self._chunk_files():
            for name in (FUNCTIONS, MANIFEST):
                (self._path / name).unlink(missing_ok=True)
            if self._chunk_files():  # another process of this study has just stored one
                self._hold()

    def _described(self) -> Description:
        return describe(draw=self._design.draw, analyse=self._design.analyse)

    def _chunk_files(self) -> list[Path]:
        return sorted(self._path.glob("chunk-*.npz"))

    def _foreign(self, difference: str) -> ValueError:
        remedy = "give this one a folder of its own"
        if not self._chunk_files():
            remedy += ". That one has no results yet, so delete its folder if it is not running"
        return ValueError(f"{self._path} holds another study: {difference}; {remedy}")

    def enter(self, run: Run) -> list[Chunk]:
        """The sound chunks, once they are known to be this study's."""
        self._path.mkdir(parents=True, exist_ok=True)
        files = self._chunk_files()
        if files and not (self._path / MANIFEST).exists():
            raise ValueError(f"{self._path} holds a study's chunks, but its {MANIFEST} is missing")
        claims.write_once(self._path / MANIFEST, self._manifest._asdict())
        self._recognise(claims.read_manifest(self._path / MANIFEST))
        if not files and claims.write_once(self._path / FUNCTIONS, {"facts": self._functions}):
            self._has_claimed = True
            return []

        stored = []
        damaged = {}
        for path in files:
            try:
                stored.append(self._read(path))
            except Damaged as fault:
                damaged[path] = fault
            except FileNotFoundError:  # another process has set it aside
                continue
        finished = self._vetted(stored, run)
        for path, reason in damaged.items():
            with suppress(FileNotFoundError):
                path.replace(path.with_suffix(".damaged"))
            warn(f"{reason}. It is set aside, and its replications run again", DataWarning)
        return finished

    def _recognise(self, theirs: Manifest) -> None:
        ours = self._manifest
        if theirs.seed != ours.seed:
            raise self._foreign(f"its seed is {theirs.seed}, not {ours.seed}")
        old, new = ([array["shape"] for array in side.first_sample] for side in (theirs, ours))
        if old != new:
            raise self._foreign(f"its samples have shapes {old}, not {new}")
        for before, now in zip(theirs.first_sample, ours.first_sample, strict=True):
            parts = np.s_[:-1, -1:]
            if not all(_close(before["values"][s], now["values"][s], 1e-8) for s in parts):
                raise self._foreign("its draw gives other samples")
        self._manifest = theirs

    def _vetted(self, stored: list[_Stored], run: Run) -> list[Chunk]:
        finished = [chunk for chunk, _ in stored]
        is_described = (self._path / FUNCTIONS).exists()
        if is_described:
            self._owner = claims.read_functions(self._path / FUNCTIONS)
        differences = facts.differences(self._owner, self._functions)
        if finished:
            again = self._run_again(finished[:1], _FEW, run)
            finished[0] = finished[0]._replace(fits=again[0].fits)
        elif differences:
            next(run([(0, _FEW)]))

        doubt = self._doubt(differences) if is_described else "does not describe its functions"
        if doubt and is_described and not finished:
            raise self._foreign(f"it {doubt}")
        self._in_doubt = is_described and doubt is not None
        doubtful = [chunk for chunk, in_doubt in stored if in_doubt or doubt]
        self._run_again(doubtful, _MANY, run)
        count = sum(len(chunk.failed) for chunk in doubtful)
        if count > _MANY:
            warn(
                f"{self._path} {doubt or 'was extended by functions that were in doubt'}, so "
                f"{_MANY:,} of its {count:,} replications were run again. They agree, and the "
                "study resumes; a change that affects none of them would go unseen",
                DataWarning,
            )
        return finished

    def _doubt(self, differences: dict[str, Match]) -> str | None:
        """Raises if the functions have changed. They must have run since they were described.

        What they alter by running, such as a count of calls, a log or a cache, is no setting.
        """
        if not differences:
            return None
        now = self._described()
        altered = [k for k in {**now, **self._functions} if now.get(k) != self._functions.get(k)]
        # An entry that has come or gone speaks for its list or dict.
        wholes = [k.rpartition("[")[0] for k in altered if (k in now) != (k in self._functions)]
        containers = tuple(f"{whole}[" for whole in wholes if whole)
        settings = [k for k in differences if k not in altered and not k.startswith(containers)]
        for name in settings:
            if differences[name] is Match.CHANGED:
                raise self._foreign(facts.in_words(name, self._owner[name], self._functions[name]))
        return f"may differ from this study in {settings[0]}" if settings else None

    def _run_again(self, finished: list[Chunk], most: int, run: Run) -> list[Chunk]:
        """The first `most` replications of these chunks, which must come out as they did."""
        by_first: dict[int, Chunk] = {}
        tasks = []
        for chunk in finished:
            if most and chunk.first not in by_first:
                count = min(most, len(chunk.failed))
                by_first[chunk.first] = chunk
                tasks.append((chunk.first, chunk.first + count))
                most -= count
        repeats = []
        for again in run(tasks):
            before = by_first[again.first]
            odd = sorted(again.columns.keys() ^ before.columns.keys())
            if odd:
                raise self._foreign(f"only one of the two analyses returns {odd[:5]}")
            count = len(again.failed)
            # Where a search gives up depends on the machine's rounding.
            rows = ~(again.failed & before.failed[:count])
            for name, column in again.columns.items():
                if not _close(column[rows], before.columns[name][:count][rows], 1e-4):
                    raise self._foreign(f"its analyse gives other values of {name!r}")
            repeats.append(again)
        return repeats

    def _hold(self) -> None:
        """The claim may have been given up by another process, or never made by an old release."""
        claims.write_once(self._path / MANIFEST, self._manifest._asdict())
        if claims.read_manifest(self._path / MANIFEST).id != self._manifest.id:
            raise self._foreign("it has claimed the folder since this one began")
        claims.write_once(self._path / FUNCTIONS, {"facts": self._owner})
        theirs = claims.read_functions(self._path / FUNCTIONS)
        if theirs != self._owner:
            self._owner = theirs
            doubt = self._doubt(facts.differences(theirs, self._functions))
            self._in_doubt = self._in_doubt or doubt is not None

    def _read(self, path: Path) -> _Stored:
        header, arrays = read_arrays(path, _CHUNK, VERSION)
        try:
            identity = header["study"]
            columns = {name: arrays[str(i)] for i, name in enumerate(header["columns"])}
            limited = enumerate(header.get("intervals", []))
            chunk = Chunk(
                first=int(header["first"]),
                columns=columns,
                intervals={(name, level): arrays[f"intervals.{i}"] for i, (name, level) in limited},
                failed=arrays["failed"],
                warnings=header["warnings"],
            )
            if any(column.shape != chunk.failed.shape for column in columns.values()):
                raise ValueError("its columns differ in length")
        except (KeyError, TypeError, ValueError) as error:
            raise Damaged(f"{path} is damaged: {error}") from None
        if identity != self._manifest.id:
            raise ValueError(f"{path} is a chunk of another study; move it out of this folder")
        return _Stored(chunk, bool(header.get("in_doubt")))

    def store(self, chunk: Chunk) -> None:
        self._hold()
        path = self._path / f"chunk-{chunk.first:010d}-{chunk.stop:010d}.npz"
        if path.exists():  # another process of this study was quicker
            return
        header = {
            "study": self._manifest.id,
            "first": chunk.first,
            "columns": list(chunk.columns),
            "intervals": list(chunk.intervals),
            "warnings": chunk.warnings,
            "in_doubt": self._in_doubt,
        }
        arrays = {str(i): column for i, column in enumerate(chunk.columns.values())}
        arrays |= {f"intervals.{i}": limits for i, limits in enumerate(chunk.intervals.values())}
        write_arrays(path, _CHUNK, VERSION, header, arrays | {"failed": chunk.failed})
