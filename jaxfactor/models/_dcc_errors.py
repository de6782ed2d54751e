"""Each date's influence on the estimates in steps of a model of correlations.

Each step sets a sum over dates to zero: a series' Gaussian scores, a pair's misfit to its
correlation, and the score of the last step. So the estimates' error is a sum of influences, and
their covariance is the sum of the outer products. Every pass over the data here is O(N) or O(N^2) a
date, however many parameters there are.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfactor._arrays import constant, finite
from jaxfactor._core.mixins import Observed
from jaxfactor._core.model import Model
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import Declaration
from jaxfactor._linalg.semidefinite import pinv
from jaxfactor._linalg.stacks import diagonal
from jaxfactor.models import _dcc
from jaxfactor.models._symmetric import symmetric, triangle


class _Margins(NamedTuple):
    z: Float[Array, "T N"]  # zero where there is no observation
    slopes: Float[Array, "T N b"]  # of z in that series' parameters
    influences: Float[Array, "T N b"]


class LastSteps(NamedTuple):
    """The models of the standardised residuals whose likelihoods follow the correlations."""

    final: Declaration  # under the fit's distribution
    gaussian: Declaration | None = None  # gives the dynamics first, and leaves `final` the shape


def _inverse(hessian: Array, scores: Array, free: np.ndarray) -> Array:
    """The inverse of -hessian among the free parameters whose scores, dates first, are not zero."""
    squares = constant((scores**2).sum(axis=0))
    unit = jnp.where(free & (squares > 0), finite(squares**-0.5), 0)
    units = unit[..., :, None] * unit[..., None, :]
    return units * pinv(-finite(hessian) * units, 1e-12)


def _margins(one: Model, p: Theta, free: Theta, sample: Observed) -> _Margins:
    def series(theta: Array, y: Array, seen: Array | None) -> tuple[Array, ...]:
        def densities(theta: Array) -> tuple[Array, Array]:
            return sample.evaluate(one, one.params.unflatten(theta), y, sample.x, seen, True)

        scores, slopes = jax.jacfwd(densities)(theta)
        hessian = jax.jacfwd(jax.jacfwd(lambda theta: densities(theta)[0].sum()))(theta)
        _, z = densities(theta)
        return z[:, 0], slopes[:, 0], scores, hessian

    n = sample.y.shape[1]
    flat = jnp.concatenate([p[name].reshape(n, -1) for name in one.params], axis=1)
    used = np.concatenate([free[name].reshape(n, -1) for name in one.params], axis=1)
    columns = jax.tree.map(lambda a: a.T[:, :, None], (sample.y, sample.seen))
    z, slopes, scores, hessian = jax.vmap(series, out_axes=(1, 1, 1, 0))(flat, *columns)
    influences = jnp.einsum("iab,tib->tia", _inverse(hessian, scores, used), scores)
    return _Margins(z, jnp.where(used[None], slopes, 0), influences)


def _last_step(
    model: Declaration, p: Theta, last: Theta, z: Array, sample: Observed, gaussian: bool
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The (L, T) scores of `last`, and their sums' derivatives in it, z and the correlations."""
    theta, unravel = ravel_pytree(last)
    # The whole likelihood skips the gaps, whereas that of pairs reads their mask from x.
    x = None
    seen = sample.seen
    if seen is not None and not isinstance(model, Model):
        x = seen.astype(z.dtype)
        seen = None

    def row(direction: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        def score(theta: Array, z: Array, correlation: Array) -> tuple[Array, Array]:
            def densities(theta: Array) -> Array:
                named = p | unravel(theta) | {"correlation": correlation}
                logs, _ = sample.evaluate(model, named, z, x, seen, gaussian)
                return logs

            _, scores = jax.jvp(densities, (theta,), (direction,))
            return scores.sum(), scores

        derivatives, scores = jax.grad(score, (0, 1, 2), has_aux=True)(theta, z, p["correlation"])
        return scores, derivatives

    return jax.vmap(row)(jnp.eye(len(theta), dtype=theta.dtype))


def _last_steps(
    steps: LastSteps, p: Theta, last: Theta, z: Array, sample: Observed
) -> tuple[Array, tuple[Array, Array, Array]]:
    """As `_last_step`, with each parameter's row from the step that estimates it."""
    final = _last_step(steps.final, p, last, z, sample, False)
    if steps.gaussian is None:
        return final
    earlier = np.concatenate(
        [np.full(last[name].size, name in steps.gaussian.params) for name in sorted(last)]
    )
    choose = partial(jax.vmap(jnp.where), earlier)
    return jax.tree.map(choose, _last_step(steps.gaussian, p, last, z, sample, True), final)


def _misfit(target: Array, products: Array) -> Array:
    """Each pair's product, less its correlation times the mean of its two squares."""
    squares = diagonal(products)
    return products - target * (squares[:, None] + squares[None]) / 2


def _innovations(p: Theta, target: Array, q: Array, z: Array, staying: Array | float) -> Array:
    """Martingale differences with the long-run sums of the misfits, to first order.

    A surprise also moves later correlations, of which the share `staying` is observed.
    """
    now = _dcc.normalised(q)
    surprise = _misfit(target, jnp.outer(z, z) - now)
    if "dcc_alpha" not in p:
        return surprise
    news = p["dcc_alpha"] * surprise
    slack = 1 - p["dcc_alpha"] - p["dcc_beta"]
    if "dcc_gamma" in p:
        news += p["dcc_gamma"] * _misfit(target, _dcc.bad_news(z) - _dcc.usual_bad_news(now))
        off_diagonal = jnp.where(np.eye(len(z), dtype=bool), 0, target)
        slack -= p["dcc_gamma"] * jnp.arccos(-off_diagonal) / (2 * np.pi)
    return surprise + staying * news / jnp.maximum(slack, 1e-8)


def influences(
    one: Model, steps: LastSteps, p: Theta, free: Theta, sample: Observed, squared: bool
) -> Theta:
    """As `Steps.influences`. `one` is the model of one series."""
    z, slopes, of_margins = _margins(one, p, free, sample)
    n = sample.y.shape[1]
    inside = jnp.broadcast_to((jnp.arange(len(z)) < sample.length)[:, None], z.shape)
    mask = (inside if sample.seen is None else inside & sample.seen).astype(z.dtype)
    target = _dcc.as_matrix(p["correlation"], n)
    squares = (z * z).T @ mask
    runs = mask[1:] * mask[:-1]
    staying = 1.0 if sample.seen is None else runs.T @ runs / (mask.T @ mask)
    # The derivative of each pair's misfit in the parameters of its first series.
    through = jnp.einsum("tia,tj->aij", slopes, z)
    through -= target[None] * jnp.einsum("tia,tj->aij", slopes * z[..., None], mask)

    last = {name: p[name] for name in p if name not in one.params and name != "correlation"}
    if last:
        padded = jnp.where(inside, z, 1)  # since some densities have no derivative at zero
        scores, (hessian, by_z, by_pair) = _last_steps(steps, p, last, padded, sample)
        masks = jax.tree.leaves({name: free[name] for name in last})
        inverse = _inverse(hessian, scores.T, np.concatenate([np.ravel(mask) for mask in masks]))
        by_margins = jnp.einsum("lti,tia->lia", by_z, slopes)
        direct = scores.T + jnp.einsum("lia,tia->tl", by_margins, of_margins)
        by_pair = jax.vmap(lambda entries: symmetric(entries, n, diagonal=False) / 2)(by_pair)

    def date(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        q, total = carry
        z_t, mask_t, margins_t = row
        moved = (through * margins_t.T[:, :, None]).sum(axis=0)
        innovations = jnp.outer(mask_t, mask_t) * _innovations(p, target, q, z_t, staying)
        influence = (moved + moved.T + innovations) * (2 / (squares + squares.T))
        if "dcc_alpha" in p:
            next_q = partial(_dcc.following, p, target, q, z_t)
            if sample.seen is None:
                q = next_q()
            else:
                q = lax.cond(mask_t.all(), next_q, partial(next_q, mask_t > 0))
        onward = (by_pair * influence[None]).sum(axis=(1, 2)) if last else None
        if squared:  # summed as it goes, since T matrices of N^2 entries may not fit in memory
            return (q, total + influence * influence), (None, onward)
        return (q, total), (triangle(influence, diagonal=False), onward)

    start = target, jnp.zeros_like(target)
    (_, total), (pairs, onward) = lax.scan(date, start, (z, mask, of_margins))
    by_name = one.params.unflatten(of_margins)
    if last:
        _, unravel = ravel_pytree(last)
        by_name |= jax.vmap(unravel)((direct + onward) @ inverse.T)
    if not squared:
        return by_name | {"correlation": pairs}
    sums = {name: (values * values).sum(axis=0) for name, values in by_name.items()}
    return sums | {"correlation": triangle(total, diagonal=False)}
