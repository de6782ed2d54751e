"""Derivatives in forward mode, in the forms that the likelihood's code takes again and again."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree


def derivative_along(
    function: Callable[[Array], PyTree], point: Array
) -> Callable[[PyTree], PyTree]:
    """The function's derivative at the point, as a function of the direction."""

    def along(direction: PyTree) -> PyTree:
        _, derivative = jax.jvp(function, (point,), (direction,))
        return derivative

    return along


def unit_directions(point: Array, dtype: DTypeLike) -> np.ndarray:
    """A direction for each entry of the point, on a leading axis."""
    return np.eye(point.size, dtype=dtype).reshape(point.size, *point.shape)


def value_and_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Both from one evaluation."""

    def twice(point: Array) -> tuple[Array, Array]:
        value = function(point)
        return value, value

    jacobian, value = jax.jacfwd(twice, has_aux=True)(point)
    return value, jacobian
