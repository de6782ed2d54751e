"""What an option picks, by name or by position."""

from collections import defaultdict
from collections.abc import Sequence

Key = str | int


class Typed(str):
    """From a command line, where a position is text too."""


def as_position(key: Key | None, count: int) -> int | None:
    key = int(key) if isinstance(key, Typed) and key.isdecimal() else key
    return key if isinstance(key, int) and not isinstance(key, bool) and 0 <= key < count else None


def as_name(key: Key) -> str:
    return " ".join(str(key).split())


def numbered(names: list[str]) -> list[str]:
    """With .1, .2 and so on after a name that comes again."""
    taken, found = set(names), []
    counts: defaultdict[str, int] = defaultdict(int)
    for name in names:
        own = name
        while name and counts[name] and (own := f"{name}.{counts[name]}") in taken:
            counts[name] += 1
        counts[name] += 1
        found.append(own)
    return found


def listed(names: Sequence[str]) -> str:
    """The first few, for a message."""
    shown = [name[:60] for name in dict.fromkeys(names) if name]
    return str(shown[:20]) + f" and {len(shown) - 20} more" * (len(shown) > 20)


def chosen(option: str, given: Key | None, names: Sequence[str]) -> int:
    """A position, a name, or a part of just one name."""
    if given not in names and (place := as_position(given, len(names))) is not None:
        return place
    if isinstance(given, str):
        found = [i for i, name in enumerate(names) if name == given]
        found = found or [i for i, name in enumerate(names) if given.lower() in name.lower()]
        if len(found) == 1:
            return found[0]
    raise ValueError(f"{option}={given!r} does not pick one of {dict(enumerate(names[:100]))}")
