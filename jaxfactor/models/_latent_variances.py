"""GARCH(1,1) for latent variables, about their unconditional variance.

An unobserved square is replaced by its filtered value: the square of the estimate plus its mean
square error (Harvey, Ruiz and Sentana, 1992).
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfactor._arrays import namespace
from jaxfactor._core.params import Param, Theta
from jaxfactor.models._shared import DYNAMICS


def params(prefix: str, shape: tuple[int, ...]) -> dict[str, Param]:
    pairs = zip(("alpha", "beta"), DYNAMICS[0], strict=True)
    return {prefix + name: Param(np.full(shape, value), lower=0) for name, value in pairs}


def following(p: Theta, prefix: str, usual: Array | float, square: Array, variance: Array) -> Array:
    return usual + p[prefix + "alpha"] * (square - usual) + p[prefix + "beta"] * (variance - usual)


def constraints(p: Theta, prefix: str) -> list[Array]:
    return [1 - p[prefix + "alpha"] - p[prefix + "beta"]] if prefix + "alpha" in p else []


def constraint_names(prefix: str, count: int | None) -> tuple[str, ...]:
    """`count` is None for one shared pair."""
    places = [""] if count is None else [f"[{j}]" for j in range(1, count + 1)]
    return tuple(f"{prefix}alpha{place} + {prefix}beta{place} <= 1" for place in places)


def starts(prefix: str, dynamics: Sequence[tuple[float, float]], ndim: int = 1) -> Theta:
    """`dynamics` holds an alpha and a beta for each candidate. `ndim` counts each one's axes."""
    alpha, beta = np.transpose(dynamics).reshape(2, -1, *[1] * ndim)
    return {prefix + "alpha": alpha, prefix + "beta": beta}


def without_idle_betas(theta: Theta, fixed: Theta, prefix: str) -> Theta:
    """A beta has no effect when its alphas are zero, and is then reported as zero."""
    name = prefix + "beta"
    if name not in theta:
        return theta
    idle = ~theta[prefix + "alpha"].reshape(*theta[name].shape, -1).any(axis=-1)
    return theta | {name: namespace(theta).where(idle & ~fixed[name][None], 0, theta[name])}


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` branches on the platform, which would keep a step from being unrolled."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)


def on_diagonal(vector: Array) -> Array:
    return jnp.where(np.eye(len(vector), dtype=bool), vector[None], 0)
