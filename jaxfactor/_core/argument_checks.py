"""Checks of a single argument, each of which returns it in its plain type."""

import numbers
from collections.abc import Collection
from typing import TypeVar

Choice = TypeVar("Choice")


def whole_number(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be a whole number {allowed}, got {value!r}")


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(name: str, value: object, choices: Collection[Choice]) -> Choice:
    is_text = isinstance(value, str)  # an array would be compared element by element
    for choice in choices:
        if value is choice or (is_text and value == choice):
            return choice
    raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")


def probability(name: str, value: float) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a probability between 0 and 1, got {value!r}")
    return float(value)
