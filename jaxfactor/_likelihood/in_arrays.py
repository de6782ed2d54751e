"""The layout that serves any recursion: `vmap` of its step over the samples, in one loop."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxfactor._compiler.hoisting import hoisted
from jaxfactor._compiler.turns import loop_in_turns
from jaxfactor._core.sample import Row, Sample
from jaxfactor._likelihood.likelihood import Totals
from jaxfactor._likelihood.sweeps import Carried, Sums, Sweep


def totals(sweep: Sweep, flat: Array, samples: Sample, n_steps: Array | int) -> Totals:
    """Every argument and result has the samples first."""

    rows = samples.rows

    def rows_at(t: Array | int) -> Row:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, 1, keepdims=False), rows)

    def step_of_each(carried: Carried, row: Row) -> tuple[Carried, Sums]:
        carried, terms, _ = jax.vmap(sweep.step)(flat, carried, row)
        return carried, terms

    def date(t: Array, so_far: tuple[Carried, Sums]) -> PyTree[Array]:
        carried, sums = so_far
        carried, terms = step(carried, rows_at(t))
        add = jax.vmap(lambda inside, total, term: jnp.where(inside, total + term, total))
        return carried, jax.tree.map(lambda a, b: add(t < samples.n_dates, a, b), sums, terms)

    carried = jax.vmap(sweep.begin)(flat, samples)
    step, traced = hoisted(step_of_each, carried, rows_at(0))
    _, shapes = jax.eval_shape(step, carried, rows_at(0))
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    _, sums = loop_in_turns(n_steps, date, (carried, zeros), traced)
    _, first = carried
    return jax.vmap(sweep.complete)(flat, first, sums, samples.n_dates)
