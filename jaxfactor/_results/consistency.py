"""Checking that the parts of a saved fit agree, before anything is built from them.

Checksums show that a file is as it was written, and not that jaxfactor wrote it.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfactor._data.labels import Labels
from jaxfactor._estimators.methods import METHODS
from jaxfactor._search.solutions import Caveat
from jaxfactor._solver.types import Status

# Each array's kind of number, and its axes: B samples, p parameters, or any length.
_ARRAYS = {
    "theta": ("f", "Bp"),
    "loglik": ("f", "B"),
    "score": ("f", "Bp"),
    "information": ("f", "B?p"),
    "binding": ("b", "B?"),
    "inert": ("b", "Bp"),
    "status": ("i", "B"),
    "iterations": ("i", "B"),
    "fixed": ("b", "p"),
    "lengths": ("i", "B"),
    "rows": ("i", "?"),
}
_OPTIONAL_ARRAYS = {
    "covariance": ("f", "Bpp"),
    "caveat": ("i", "B"),
    "y": ("f", "?N"),
    "x": ("f", "??"),
    "witnessed": ("i", "?"),
    "witness": ("f", "?"),
}
_MOST_WITHOUT_PARAMETERS = 10_000  # for an argument that need not add any, such as a truncation


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _is_count(value: object, least: int = 0) -> bool:
    return type(value) is int and least <= value < 2**62


def _are_texts(values: object, count: int) -> bool:
    return isinstance(values, list) and len(values) == count and set(map(type, values)) <= {str}


def _whole_numbers(described: object) -> Iterator[int]:
    """Those among the arguments of a built-in model or distribution."""
    if isinstance(described, dict):
        for name, value in described.get("arguments", {}).items():
            if isinstance(value, int) and name != "presample":
                yield value
            yield from _whole_numbers(value)


def check_parts(header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    """The file holds each sample's estimates, so its size bounds the model's."""
    _require(np.ndim(arrays.get("theta", 0)) == 2, "it has no table of estimates")
    count, p = arrays["theta"].shape
    n = header["n_series"]
    _require(count and (count == 1 or header["index"]), "its samples lack labels")
    _require(_is_count(n, 1), "its number of series is not a whole number")
    sizes = {"B": count, "p": p, "N": n}
    for name, (kind, axes) in (_ARRAYS | _OPTIONAL_ARRAYS).items():
        if (array := arrays.get(name)) is None:
            _require(name in _OPTIONAL_ARRAYS, f"it lacks the array {name!r}")
            continue
        shaped = array.ndim == len(axes) and all(
            sizes.get(axis, size) == size for axis, size in zip(axes, array.shape, strict=True)
        )
        typed = array.dtype.kind == kind and (kind != "f" or array.dtype == np.float64)
        _require(shaped and typed, f"the array {name!r} has the wrong shape or type")
    _require(arrays["information"].shape[1] in (1, p), "its information has the wrong shape")
    _require(_is_count(header.get("gaps", 0)), "its longest gap is not a whole number")
    lengths = arrays["lengths"].tolist()
    rows = len(arrays.get("y", ()))
    _require(min(lengths) >= 0 and sum(lengths) == rows, "its samples differ from their lengths")
    _require(len(arrays.get("x", range(rows))) == rows, "its regressors and data differ in length")
    _require(all(np.isfinite(arrays.get(own, 0)).all() for own in "yx"), "its data are not finite")
    _require(np.isin(arrays["status"], list(Status)).all(), "it has an unknown status")
    _require(np.isin(arrays.get("caveat", 0), [0, *Caveat]).all(), "it has an unknown caveat")
    _require(_are_texts(header["statuses"], count), "its statuses differ from its samples")
    _require(_are_texts(header["names"], p), "its names differ from its parameters")
    _require(header["method"] in METHODS, f"it names the method {header['method']!r}")
    bandwidth = header["bandwidth"]
    smoothed = header["method"] in ("ssp", "sp")
    sound = isinstance(bandwidth, int | float) and 0 < bandwidth < np.inf
    _require(sound if smoothed else bandwidth is None, "its bandwidth does not suit its method")
    orders = [*_whole_numbers(header["model"]), *_whole_numbers(header["dist"])]
    widest = p if header["model"] else arrays["y"].shape[1] if rows else _MOST_WITHOUT_PARAMETERS
    fits = max(orders, default=0) <= max(p, _MOST_WITHOUT_PARAMETERS) and n in range(widest + 1)
    _require(fits, "its model is larger than its estimates")


def check_labels(
    labels: Sequence[Labels], lengths: np.ndarray, index: pd.Index | None, n_series: int
) -> None:
    count = len(lengths)
    _require(
        len(labels) == count == (1 if index is None else len(index)), "its parts differ in size"
    )
    for own, length in zip(labels, lengths.tolist(), strict=True):
        fault = "its labels do not match its samples"
        _require(_is_count(own.n_given) and isinstance(own.warning, str | None), fault)
        _require(own.dates is None or len(own.dates) == own.n_given, fault)
        _require(isinstance(own.rows, slice | np.ndarray), fault)
        _require(len(rows := own.positions) == length, fault)
        _require(not len(rows) or 0 <= rows[0] <= rows[-1] < own.n_given, fault)
        _require(isinstance(rows, range) or (np.diff(rows) > 0).all(), fault)
        if length:  # a sample that was refused may have had any width
            _require(
                own.columns is None or len(own.columns) == len({*own.columns}) == n_series, fault
            )
