"""Facts about a study's functions, in a form that JSON holds and another machine can compare."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfactor._studies.code import Code, digest

_MOST_LISTED = 256  # numbers; a larger array is known by weighted sums
_SUMS = 4
_LONGEST_TEXT = 60
_TOLERANCE = 1e-8  # for what another machine has worked out, such as a truth that was estimated


class Fact(NamedTuple):
    """`kind` is "code", "exact", "reals" or "unknown".

    A fact is not `decisive` if it may differ in an unchanged study, as a library's inner state may.
    """

    kind: str
    value: Any
    decisive: bool = True


Description = dict[str, Fact]  # by the names through which `draw` and `analyse` reach each


class Match(enum.Enum):
    SAME = enum.auto()
    IN_DOUBT = enum.auto()
    CHANGED = enum.auto()


def of_text(text: str) -> Fact:
    return Fact("exact", text if len(text) <= _LONGEST_TEXT else f"<text {digest(text)}>")


def of_array(array: np.ndarray) -> Fact:
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    if array.dtype.kind != "f":
        return of_text(ascii(array.tolist()))
    tolerance = max(_TOLERANCE, 16 * float(np.finfo(array.dtype).eps))
    values = array.astype(float).ravel()
    finite = np.isfinite(values)
    gaps = digest(ascii([np.flatnonzero(~finite).tolist(), values[~finite].tolist()]))
    values[~finite] = 0
    if len(values) <= _MOST_LISTED:
        slack = tolerance * (np.abs(values) + _TOLERANCE * np.abs(values).max(initial=0))
    else:
        generator = np.random.RandomState(0)  # whose stream NumPy promises never to change
        slack = np.full(_SUMS, tolerance * np.linalg.norm(values))
        values = np.array([values @ generator.uniform(-1, 1, len(values)) for _ in range(_SUMS)])
    shape = list(array.shape)
    summary = {"shape": shape, "gaps": gaps, "values": values.tolist(), "slack": slack.tolist()}
    return Fact("reals", summary)


def _is_same(old: Fact, new: Fact) -> bool | None:
    """None if that cannot be told."""
    if old.kind != new.kind or new.kind == "unknown":
        return None
    if new.kind == "code":
        return Code(*old.value).is_same(Code(*new.value))
    if new.kind == "exact":
        return bool(old.value == new.value)
    if any(old.value[field] != new.value[field] for field in ("shape", "gaps")):
        return False
    distance = np.abs(np.subtract(old.value["values"], new.value["values"]))
    return bool((distance <= np.maximum(old.value["slack"], new.value["slack"])).all())


def match(old: Fact | None, new: Fact | None) -> Match:
    """A fact that only one side has may be an entry of a cache, so it decides nothing."""
    if old is None or new is None:
        return Match.IN_DOUBT
    same = _is_same(old, new)
    if same:
        return Match.SAME
    if same is False and old.decisive and new.decisive:
        return Match.CHANGED
    return Match.IN_DOUBT


def differences(old: Mapping[str, Fact], new: Mapping[str, Fact]) -> dict[str, Match]:
    matches = {name: match(old.get(name), new.get(name)) for name in {**old, **new}}
    return {name: verdict for name, verdict in matches.items() if verdict is not Match.SAME}


def _shown(fact: Fact) -> str | None:
    """The fact's value for a message, or None if it is hashed or long."""
    if fact.kind == "exact":
        return None if fact.value.startswith("<text") else str(fact.value)
    values = fact.value["values"]
    is_few = len(values) == np.prod(fact.value["shape"]) <= 6
    return str(np.reshape(values, fact.value["shape"]).tolist()) if is_few else None


def in_words(name: str, old: Fact, new: Fact) -> str:
    """How a fact has changed."""
    if new.kind == "code":
        return f"the code of {name} has changed"
    before = _shown(old)
    now = _shown(new)
    if before is None or now is None or before == now:
        return f"{name} has changed"
    return f"{name} was {before}, and is now {now}"
