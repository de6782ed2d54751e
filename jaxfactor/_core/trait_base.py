"""The base of the mixins, and the check that a class which has a mixin's method inherits it."""

import functools
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import ClassVar, Self

# A user's method of one of these names may well have nothing to do with the mixin.
_EVERYDAY_NAMES = frozenset(
    ("cusps", "fixed_values", "nested", "state_space", "steps", "warm_start", "with_gaps")
)


class Trait:
    _IS_PUBLIC: ClassVar[bool] = True  # whether `jaxfactor.traits` exports it

    @classmethod
    def of(cls, model: object) -> Self:
        """The model if it has this trait, and else the trait's defaults."""
        return model if isinstance(model, cls) else cls()


@functools.lru_cache(maxsize=256)
def check_mixins(kind: type, *traits: type[Trait]) -> None:
    """Raise if a class has the method of a trait that it lacks, since nothing would call it.

    By default it checks every public trait. A method that the class calls itself is taken for a
    helper, and so is one with other arguments than the trait's.
    """
    for trait in traits or _public_traits():
        if issubclass(kind, trait):
            continue
        for name, hook in vars(trait).items():
            method = inspect.getattr_static(kind, name, None)
            if _looks_like(method, hook) and name not in _names_read_by(kind):
                raise TypeError(
                    f"{kind.__name__} defines {name}(), which has no effect without its mixin: add "
                    f"jaxfactor.traits.{trait.__name__} to the bases of {kind.__name__}, or give "
                    "the method another name if it is meant for something else"
                )


def _public_traits() -> list[type[Trait]]:
    return [trait for trait in Trait.__subclasses__() if trait._IS_PUBLIC]


def _looks_like(method: object, hook: object) -> bool:
    """It must take as many arguments as the hook, and if its name is an everyday one, the same."""
    if not isinstance(method, FunctionType) or not isinstance(hook, FunctionType):
        return False
    taken = list(inspect.signature(method).parameters)
    expected = list(inspect.signature(hook).parameters)
    if hook.__name__ in _EVERYDAY_NAMES:
        return taken[1:] == expected[1:]
    return len(taken) == len(expected)


def _names_read_by(kind: type) -> set[str]:
    """The attributes and globals that the methods of the user's own classes mention."""
    names: set[str] = set()
    for base in kind.__mro__:
        if base.__module__.startswith(("jaxfactor.", "equinox.")):
            continue
        for member in vars(base).values():
            function = member.fget if isinstance(member, property) else member
            if callable(function):
                function = inspect.unwrap(function)
            if isinstance(function, FunctionType):
                names.update(_names_in(function.__code__))
    return names


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a lambda or an inner function
            yield from _names_in(constant)
