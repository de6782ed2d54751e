"""The estimates that a function makes, even if it does not return them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jax.extend.core import get_opaque_trace_state

_WATCH: ContextVar[tuple[object, list[Any]] | None] = ContextVar("watch", default=None)


@contextmanager
def watching() -> Iterator[list[Any]]:
    """Each `Estimate` in this trace. One from an inner trace could not be used outside it."""
    seen: list[Any] = []
    token = _WATCH.set((get_opaque_trace_state(), seen))
    try:
        yield seen
    finally:
        _WATCH.reset(token)


def note_estimate(estimate: object) -> None:
    """Add it to the list of any `watching` that is open in this very trace."""
    watch = _WATCH.get()
    if watch is None:
        return
    trace, seen = watch
    if trace == get_opaque_trace_state():
        seen.append(estimate)
