"""Whether the estimates that a function makes converge, even if it does not return them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jax import Array
from jax.extend.core import get_opaque_trace_state

_WATCH: ContextVar[tuple[object, list[Array]] | None] = ContextVar("watch", default=None)


@contextmanager
def watching() -> Iterator[list[Array]]:
    """Each `converged` in this trace. One from an inner trace could not be used outside it."""
    seen: list[Array] = []
    token = _WATCH.set((get_opaque_trace_state(), seen))
    try:
        yield seen
    finally:
        _WATCH.reset(token)


def watchers() -> list[list[Array]]:
    watch = _WATCH.get()
    return [watch[1]] if watch is not None and watch[0] == get_opaque_trace_state() else []
