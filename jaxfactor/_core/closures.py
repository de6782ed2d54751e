"""A user's functions as values, which can be pickled."""

import pickle
from collections.abc import Callable
from typing import Any


def _rebuilt(packed: bytes) -> Any:
    constructor, arguments = pickle.loads(packed)
    return constructor(*arguments)


def by_value(constructor: Callable[..., Any], *arguments: Any) -> Any:
    """What `__reduce__` returns for an object whose arguments may be lambdas."""
    import cloudpickle

    return _rebuilt, (cloudpickle.dumps((constructor, arguments)),)
