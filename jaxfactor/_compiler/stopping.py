"""Stopping work on other threads. Python gives Ctrl-C to the main one alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

# A thread obeys the caller that started it, and all who started that one.
_ORDERS: ContextVar[tuple[Event, ...]] = ContextVar("orders", default=())


class Stopped(BaseException):
    """Nobody waits for this work any more. Like `KeyboardInterrupt`, it passes error handlers."""


def orders() -> tuple[Event, ...]:
    """The events that stop the current work, to pass on to the threads that it starts."""
    return _ORDERS.get()


@contextmanager
def obeying(*events: Event) -> Iterator[None]:
    """Inside, `chance_to_stop` raises `Stopped` once any of these events is set."""
    token = _ORDERS.set(events)
    try:
        yield
    finally:
        _ORDERS.reset(token)


def chance_to_stop() -> None:
    """Raise `Stopped` if told to stop. Long work calls this between calls of compiled code."""
    if any(event.is_set() for event in _ORDERS.get()):
        raise Stopped
