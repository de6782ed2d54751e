"""What an option picks, by name or by position."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

Key = str | int


class Typed(str):
    """From a command line, where a position is text too."""


def as_position(key: Key | None, count: int) -> int | None:
    key = int(key) if isinstance(key, Typed) and key.isdecimal() else key
    return key if isinstance(key, int) and not isinstance(key, bool) and 0 <= key < count else None


def composed(key: Key) -> str:
    """In one of Unicode's forms, since an accent may be part of its letter or follow it."""
    return unicodedata.normalize("NFC", str(key).strip())


def as_name(key: Key) -> str:
    return " ".join(composed(key).split())


def numbered(names: list[str]) -> list[str]:
    """With .1, .2 and so on after a name that comes again."""
    taken = set(names)
    counts: Counter[str] = Counter()
    unique = []
    for name in names:
        while name and counts[name] and f"{name}.{counts[name]}" in taken:
            counts[name] += 1
        unique.append(f"{name}.{counts[name]}" if name and counts[name] else name)
        counts[name] += 1
    return unique


def listed(names: Sequence[str]) -> str:
    """The first few, for a message."""
    shown = [name[:60] for name in dict.fromkeys(names) if name]
    return str(shown[:20]) + (f" and {len(shown) - 20} more" if len(shown) > 20 else "")


def chosen(option: str, given: Key | None, names: Sequence[str]) -> int:
    """A position, a name, or a part of just one name."""
    position = as_position(given, len(names))
    if given not in names and position is not None:
        return position
    if isinstance(given, str):
        exact = [i for i, name in enumerate(names) if name == given]
        places = exact or [i for i, name in enumerate(names) if given.lower() in name.lower()]
        if len(places) == 1:
            return places[0]
    raise ValueError(f"{option}={given!r} does not pick one of {dict(enumerate(names[:100]))}")
