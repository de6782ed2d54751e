"""Labels and pandas indexes as JSON and plain arrays, so that a file needs no pickle."""

import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxfactor._data.warnings import DataWarning, warn


def encode_label(label: Any) -> Any:
    if isinstance(label, np.generic) and not isinstance(label, np.datetime64):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, datetime.datetime | np.datetime64):
        return {"time": pd.Timestamp(label).isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    warn(f"labels of type {type(label).__name__} are saved as text", DataWarning)
    return str(label)


def decode_label(stored: Any) -> Any:
    if isinstance(stored, list):
        raise ValueError("a label is a list")
    if not isinstance(stored, dict):
        return stored
    ((kind, value),) = stored.items()
    return {
        "tuple": lambda: tuple(map(decode_label, value)),
        "period": lambda: pd.Period(ordinal=value[0], freq=value[1]),
        "time": lambda: pd.Timestamp(value),
        "date": lambda: datetime.date.fromisoformat(value),
    }[kind]()


def _zone(index: pd.DatetimeIndex) -> str | None:
    """The time zone's name, or else UTC, which keeps the instants."""
    if index.tz is None:
        return None
    try:
        if index.tz_convert(str(index.tz)).tz_localize(None).equals(index.tz_localize(None)):
            return str(index.tz)
    except (KeyError, ValueError, OSError):
        pass
    warn(f"the time zone {index.tz} has no name, so the dates are saved in UTC", DataWarning)
    return "UTC"


def _frequency(index: pd.DatetimeIndex) -> str | Literal[False]:
    """The frequency's name, or False if there is none or the name would not rebuild it."""
    if index.freq is None or "=" in index.freqstr:
        return False
    is_rebuilt = index.freq == pd.tseries.frequencies.to_offset(index.freqstr)
    return index.freqstr if is_rebuilt else False


def encode_index(index: pd.Index, key: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The index's description for the header. Any numbers go into `arrays` under `key`."""
    common: dict[str, Any] = {"names": [encode_label(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return common | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        arrays[key] = index.asi8
        return common | {"kind": "periods", "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        arrays[key] = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        return common | {"kind": "times", "zone": _zone(index), "freq": _frequency(index)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufm":
        arrays[key] = index.to_numpy()
        return common | {"kind": "numbers"}
    return common | {"kind": "labels", "labels": [encode_label(label) for label in index]}


def _vector(array: np.ndarray, kinds: str) -> np.ndarray:
    """pandas takes its arrays on trust, and can crash on one with no axis."""
    if array.ndim != 1 or array.dtype.kind not in kinds:
        raise ValueError("an array of labels has the wrong shape or type")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def decode_index(stored: dict[str, Any], key: str, arrays: dict[str, np.ndarray]) -> pd.Index:
    kind = stored["kind"]
    names = [decode_label(name) for name in stored["names"]]
    if kind == "range":
        index = pd.RangeIndex(*stored["range"])
    elif kind == "periods":
        index = pd.PeriodIndex.from_ordinals(_vector(arrays[key], "i"), freq=stored["freq"])
    elif kind == "times":
        index = pd.DatetimeIndex(_vector(arrays[key], "M"))
        if stored["zone"]:
            index = index.tz_localize("UTC").tz_convert(stored["zone"])
        index = pd.DatetimeIndex(index, freq=stored["freq"] or None)
    elif kind == "numbers":
        index = pd.Index(_vector(arrays[key], "biufm"))
    else:
        labels = [decode_label(label) for label in stored["labels"]]
        index = pd.Index(labels, tupleize_cols=len(names) > 1)
    return index.set_names(names)
