"""The information when Sigma_t = C Lambda_t C' + Gamma, and only Lambda_t moves with the date.

Let P be the inverse of the first date's Sigma, U = P C, G = C'U, and D_t = Lambda_t - Lambda_1.
With R_t = (I + D_t G)^-1, K_t = R_t D_t and F_t = R_t Lambda_t,

    Sigma_t^-1 = P - U K_t U',    Sigma_t^-1 C Lambda_t = U F_t,    C' Sigma_t^-1 C = G R_t.

So the blocks of Sentana and Fiorentini (1997, appendix B) need only sums over dates of k x k
matrices, and anything of the size of the data is assembled once.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfactor._core import filter as filtering
from jaxfactor._core.filter import State
from jaxfactor._core.lowrank import LowRank
from jaxfactor._core.params import Theta
from jaxfactor._distributions.spherical import InformationWeights
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._linalg.arithmetic import eliminate


class Reference(NamedTuple):
    """Lambda_1 and G, of the first date."""

    factor_cov: Array
    overlap: Array


class Sums(NamedTuple):
    """One date's share, or the sum. z_t stacks 1, F_t and K_t; E_t is Lambda_t's derivative."""

    outer: Array  # z_t z_t'
    weighted: Array  # Lambda_t G R_t Lambda_t times z_t
    direct: Array  # the information through E_t alone, (m, m)
    mixed: Array  # what pairs E_t with the derivatives of C and Gamma, (z, m)
    level: Array  # half the derivative of log |Sigma_t| through E_t


def moments(
    likelihood: Likelihood, p: Theta, state: State, x: Array | None
) -> tuple[Array, LowRank]:
    mean, cov = filtering.moments(likelihood.model, p, state, x, likelihood.n_series)
    return mean, cast(LowRank, cov)


def reference(cov: LowRank) -> Reference:
    return Reference(cov.as_matrix(cov.factor_cov), cov.solve(cov.loadings.T) @ cov.loadings)


def shrinking(first: Reference, factor_cov: Array) -> Array:
    """R_t, from Lambda_t as a matrix."""
    identity = np.eye(len(factor_cov), dtype=factor_cov.dtype)
    change = factor_cov - first.factor_cov
    inverse, _ = eliminate(identity + change @ first.overlap, swap=True)
    return inverse


def small_terms(first: Reference, factor_cov: Array, scale: Array) -> Sums:
    """One date's sums, as if the entries of Lambda_t were the parameters. `scale` is M_ss."""
    k = len(first.overlap)
    size = factor_cov.size
    dtype = factor_cov.dtype
    identity = np.eye(k, dtype=dtype)
    if factor_cov.ndim == 1:
        now = identity * factor_cov[None]
        basis = identity[:, None] * identity[:, :, None]
    else:
        basis = np.eye(size, dtype=dtype).reshape(size, k, k)
        now = (factor_cov + factor_cov.T) / 2
        basis = (basis + basis.mT) / 2
    change = now - first.factor_cov
    r = shrinking(first, now)
    overlap = first.overlap @ r
    f = r @ now
    z = jnp.concatenate([jnp.ones(1, dtype), f.ravel(), (r @ change).ravel()])

    turned = jnp.einsum("ab,vbc->vac", overlap, basis)
    moved = jnp.einsum("ab,vbc->vac", r, basis)
    level = (turned * identity[None]).sum(axis=(1, 2)) / 2
    traces = scale / 2 * jnp.einsum("uab,vba->uv", turned, turned)
    parts = jnp.zeros((size, 1), dtype), moved @ (overlap @ now), -moved @ r.T
    mixed = jnp.concatenate([part.reshape(size, -1) for part in parts], axis=1).T
    return Sums(
        outer=jnp.outer(z, z),
        weighted=jnp.outer(now @ overlap @ now, z),
        direct=traces + (scale - 1) * jnp.outer(level, level),
        mixed=scale * mixed + (scale - 1) * jnp.outer(z, level),
        level=level,
    )


def summed(small: Sums, derivatives: Array) -> Sums:
    """Over the dates of `small_terms`, given their (T, m, entries) derivatives of Lambda_t."""
    return Sums(
        outer=small.outer.sum(axis=0),
        weighted=small.weighted.sum(axis=0),
        direct=jnp.einsum("tiv,tjv->ij", derivatives @ small.direct, derivatives),
        mixed=jnp.einsum("tzv,tiv->zi", small.mixed, derivatives),
        level=jnp.einsum("tv,tiv->i", small.level, derivatives),
    )


def of_mean(
    likelihood: Likelihood, flat: Array, state: State, x: Array | None, sums: Sums
) -> Array:
    """The sum of d mean' Sigma_t^-1 d mean, for a mean that is the same at every date."""

    def mean_and_cov(of_model: Array) -> tuple[Array, LowRank]:
        return moments(likelihood, likelihood.model.params.unflatten(of_model), state, x)

    _, pull_back, cov = jax.vjp(mean_and_cov, flat[: likelihood.n_model], has_aux=True)
    n, k = cov.loadings.shape
    pulled = jax.vmap(lambda row: pull_back(row)[0])
    first_inverse = cov.solve(cast(Array, np.eye(n, dtype=flat.dtype)))
    u = cov.solve(cov.loadings.T)
    summed_k = sums.outer[0, 1 + k * k :].reshape(k, k)
    total = sums.outer[0, 0] * first_inverse - u.T @ summed_k @ u
    return pulled(pulled(total).T)


def assembled(
    likelihood: Likelihood,
    flat: Array,
    state: State,
    x: Array | None,
    sums: Sums,
    weights: InformationWeights,
    with_mean: bool,
) -> tuple[Array, Array]:
    """The model's part of the information, and the summed derivative of log |Sigma_t|.

    `state` and `x` are the first date's. The mean's share is included only `with_mean`.
    """
    model = likelihood.model
    n = likelihood.n_series

    def steady(of_model: Array) -> tuple[tuple[Array, Array], LowRank]:
        """C and Gamma, and the whole covariance."""
        _, cov = moments(likelihood, model.params.unflatten(of_model), state, x)
        return (cov.loadings, cov.specific), cov

    _, pull_back, cov = jax.vjp(steady, flat[: likelihood.n_model], has_aux=True)

    def pulled(loadings: Array, specific: Array) -> Array:
        """Rows in terms of the moments, as rows in terms of the parameters."""
        (rows,) = jax.vmap(pull_back)((loadings, specific))
        return rows

    k = cov.loadings.shape[1]
    scale = weights.scale
    first_inverse = cov.solve(cast(Array, np.eye(n, dtype=flat.dtype)))
    u = cov.solve(cov.loadings.T).T
    f = slice(1, 1 + k * k)  # where z_t has F_t
    kk = slice(1 + k * k, None)  # and K_t
    pairs = (u[:, :, None] * u[:, None]).reshape(n, k * k)

    def precision(along_z: Array) -> Array:
        """Sums of Sigma_t^-1 times numbers, from the (..., z) sums of z_t times them."""
        small = along_z[..., kk].reshape(-1, k, k)
        total = along_z[..., 0].reshape(-1, 1, 1) * first_inverse[None]
        return total - jnp.einsum("ia,vab,jb->vij", u, small, u)

    with_f = precision(sums.outer[f]).reshape(k, k, n, n)
    loadings = precision(sums.weighted).reshape(k, k, n, n).transpose(2, 0, 3, 1)
    loadings += jnp.einsum("ic,cbda,jd->iajb", u, sums.outer[f, f].reshape(k, k, k, k), u)
    between = jnp.einsum("jc,caij->jia", u, with_f)
    plain = precision(sums.outer[0])[0]
    squares = sums.outer[kk, kk].reshape(k, k, k, k).transpose(0, 2, 1, 3).reshape(k * k, k * k)
    through_first = first_inverse * (2 * plain - sums.outer[0, 0] * first_inverse)
    specific = (through_first + pairs @ squares @ pairs.T) / 2

    by_loading = pulled(loadings.reshape(n * k, n, k), between.reshape(n, n * k).T)
    by_specific = pulled(between, specific)
    information = scale * pulled(by_loading.T.reshape(-1, n, k), by_specific.T)
    if with_mean:
        location = of_mean(likelihood, flat, state, x, sums)
        information += jnp.where(location == 0, 0, weights.location * location)

    # Half the derivative of log |Sigma_t| through C and Gamma is z_t times these rows.
    of_f = jnp.einsum("ic,ab->caib", u, np.eye(k, dtype=flat.dtype)).reshape(k * k, n, k)
    diagonal = (first_inverse * np.eye(n, dtype=bool)).sum(axis=1)
    rows = pulled(
        jnp.pad(of_f, ((1, k * k), (0, 0), (0, 0))),
        jnp.concatenate([diagonal[None], jnp.zeros_like(pairs.T), -pairs.T]) / 2,
    )
    half = rows.T @ ((scale - 1) / 2 * sums.outer @ rows + sums.mixed)
    information = information + half + half.T + sums.direct
    return information, 2 * (sums.outer[0] @ rows + sums.level)
