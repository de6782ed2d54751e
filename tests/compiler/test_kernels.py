"""Machine code computes what XLA computes."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxfactor._compiler import emit, jaxprs
from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.lanes import LaneLoop
from jaxfactor._compiler.pieces import inline, loop_sums
from jaxfactor._compiler.rows import Iteration
from jaxfactor._compiler.windows import Windows
from jaxfactor._core.compiling import jit

pytestmark = pytest.mark.internals

NUMBER = jax.ShapeDtypeStruct((), float)
AWKWARD = [0.0, 1.0, -1.0, 0.5, -2.5, 0.1, 49.0, 300.0, np.inf, -np.inf, np.nan]
ROWS = np.array(list(itertools.product(AWKWARD, repeat=3)))


def interpreted(function, rows):
    example = jax.ShapeDtypeStruct(rows.shape[1:], float)
    declared = functools.partial(inline, function, declared=lambda result: result)
    return Kernel(declared, (example,), most_nodes=10**5)(rows)


def summed(function, samples):
    """The sum of `function` over the dates of each (T, ...) sample, by a compiled loop."""
    row, count = jax.ShapeDtypeStruct(samples.shape[2:], float), len(samples)
    loop = LaneLoop(lambda _, c, row: (c, *[function(row)] * 2), NUMBER, (), row, 10**5)

    def build(fixed, data):
        return loop_sums(loop, fixed, (), data)

    kernel = Kernel(build, (NUMBER,), row, most_nodes=10**5)
    return kernel(np.zeros(count), data=Windows.whole(samples))


def in_a_loop(function, rows):
    return summed(function, np.ascontiguousarray(rows[:, None]))


def of_lax(kinds, names):
    return {name: (kinds, getattr(lax, name)) for name in names.split()}


# The kinds of the arguments and the result: real, whole, truth value, vector. An "a" is
# approximate, and feeds nothing.
OPERATIONS = {
    **of_lax("rr", "abs neg sqrt square floor ceil round sign stop_gradient"),
    **of_lax("rrr", "add sub mul div rem max min"),
    **of_lax("rrt", "lt le gt ge eq ne"),
    **of_lax("ttt", "bitwise_and bitwise_or bitwise_xor"),
    **of_lax("ra", " ".join(sorted(emit.APPROXIMATED - {"pow", "atan2", "log2", "polygamma"}))),
    **of_lax("rra", "pow atan2"),
    **{
        f"whole {name}": own
        for name, own in of_lax("www", "add sub mul max min bitwise_and").items()
    },
    "log2": ("ra", jnp.log2),
    "digamma": ("ra", lambda x: lax.digamma(jnp.where(x == 0, -1, x))),  # at 0, versions differ
    # At infinity it is zero, where JAX 0.10 gives NaN.
    "trigamma": ("ra", lambda x: lax.polygamma(1.0, jnp.where(x == np.inf, 2, x))),
    "slope of tanh": ("ra", jax.grad(jnp.tanh)),
    "slope of erf": ("ra", jax.grad(lax.erf)),
    "over itself": ("rr", lambda x: 1 - x / x),
    "over a constant": ("rr", lambda x: x / 49),
    "times zero": ("rr", lambda x: 0 * x),
    "from zero": ("rr", lambda x: 1 / (0 - x)),
    "to even": ("rr", jnp.round),
    "cube": ("rr", lambda x: x**3),
    "inverse square": ("rr", lambda x: x**-2),
    "clamp": ("rrr", lambda x, y: lax.clamp(-1.0, x, jnp.abs(y))),
    "is_finite": ("rt", lax.is_finite),
    "to truth": ("rt", lambda x: x.astype(bool)),
    "to int32": ("rw", lambda x: x.astype(jnp.int32)),
    "saturating": ("ra", lambda x: (x * 1e8).astype(jnp.int32)),
    "to int64": ("rr", lambda x: x.astype(jnp.int64).astype(float)),
    "whole to real": ("wr", lambda n: n.astype(float)),
    "whole neg": ("ww", lax.neg),
    "whole lt": ("wwt", lax.lt),
    "not": ("tt", lax.bitwise_not),
    "truth gt": ("ttt", lax.gt),
    "dummy": ("trr", lambda flag, x: flag * x),
    "where": ("trrr", jnp.where),
    "cond": ("trrr", lambda flag, x, y: lax.cond(flag, lambda: x / y, lambda: y - x)),
    "stack": ("rrrv", lambda *parts: jnp.stack(parts)),
    "moves": ("vv", lambda v: jnp.pad(v[::-1], 1).reshape(5, 1).T[0, :3]),
    "gather": ("vv", lambda v: v[np.array([2, 2, 0])]),
    "scatter": ("vrv", lambda v, x: v.at[1].set(x)),
    "iota": ("vv", lambda v: v + jnp.arange(3)),
    "sum": ("va", jnp.sum),
    "product": ("va", jnp.prod),
    "dot": ("vva", jnp.dot),
    "largest": ("vr", jnp.max),
    "smallest": ("vr", jnp.min),
    "all": ("vt", lambda v: (v > 0).all()),
    "any": ("vt", lambda v: (v > 0).any()),
    "argmax": ("vw", lambda v: lax.argmax(v, 0, jnp.int32)),
    "argmin": ("vw", lambda v: lax.argmin(v, 0, jnp.int32)),
}


def program(order, random):
    """Every operation once, on the inputs or on earlier results."""
    picks = {name: [random.random() for _ in OPERATIONS[name][0]] for name in order}

    def run(row):
        pool = {
            "r": list(row),
            "w": [row[0].astype(jnp.int32)],
            "t": [row[1] > row[2]],
            "v": [row],
            "a": [],
        }
        results = {}
        for name in order:
            (*given, kind), function = OPERATIONS[name]
            chosen = (
                pool[k][int(len(pool[k]) * u**2)] for k, u in zip(given, picks[name], strict=False)
            )
            pool[kind].append(value := function(*chosen))
            results[name] = value.astype(float)
        return results

    return run


def close(left, right):
    with np.errstate(invalid="ignore"):
        return np.isclose(left, right, rtol=1e-11, atol=1e-13, equal_nan=True)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.permutations(list(OPERATIONS)), st.randoms(use_true_random=True))
def test_random_programs_agree_with_xla(order, random):
    """XLA may regroup several operations. Where that changes its answer, there is no one right."""
    run = program(order, random)
    fused, stepwise = jit(jax.vmap(run))(ROWS), jax.vmap(run)(jnp.asarray(ROWS))
    for found in (interpreted(run, ROWS), in_a_loop(run, ROWS)):
        for name in order:
            settled = close(fused[name], stepwise[name])
            wrong = (settled & ~close(found[name], fused[name])).reshape(len(ROWS), -1).any(axis=1)
            assert not wrong.any(), (
                name,
                ROWS[wrong][0],
                found[name][wrong][0],
                fused[name][wrong][0],
            )
            assert settled.mean() > 0.5, name


def test_the_random_programs_use_every_elementwise_primitive():
    traced = jax.make_jaxpr(program(list(OPERATIONS), np.random.default_rng(0)))(ROWS[0])
    used = {eqn.primitive.name for eqn in jaxprs.equations(traced)}
    aliases = {"add_any", "fma", "fmuladd"}
    since_jax_0_12 = {"bitcast_convert_type", "log2", "one_minus_square", "polynomial"}
    assert jaxprs.ELEMENTWISE - used <= aliases | since_jax_0_12


def test_a_product_and_a_sum_are_rounded_as_xla_rounds_them():
    """Without a fused multiply-add, half of these would be ties."""
    y = np.arange(1, 200.0)

    def above(row):
        return (row[1] + row[0] / 100 > 0).astype(float)

    rows = np.column_stack([y, -y * 0.01])
    assert_array_equal(in_a_loop(above, rows), jit(jax.vmap(above))(rows))


def test_a_dummy_times_nan_is_zero_as_in_xla():
    def dummy(row):
        return (row[0] > 0) * jnp.sqrt(row[0])

    assert_array_equal(in_a_loop(dummy, ROWS), jit(jax.vmap(dummy))(ROWS))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda row: jnp.floor(jnp.log2(row[0])), "of the data, which is then compared or rounded"),
        (lambda row: 1.0 * (jnp.tanh(row[0]) > row[1]), "tanh of the data"),
        (lambda row: row.at[0].apply(jnp.log1p), "a scatter that applies a function"),
        (lambda row: row.at[row[:2].astype(int)].set(0), "at a position that is not constant"),
        (lambda row: row.astype(jnp.float32).astype(float), "float32"),
        (jnp.sort, "sort"),
    ],
)
def test_what_would_differ_from_xla_is_refused(function, cause):
    with pytest.raises(CannotUnroll, match=cause):
        in_a_loop(function, ROWS)


def test_a_sum_of_logarithms_keeps_zeros_infinities_and_extremes():
    values = [0.0, 0.3, 7.0, 1.7e308, 2.3e-308, -1.0, np.inf, np.nan]
    samples = np.array(list(itertools.product(values, repeat=3)))
    with np.errstate(all="ignore"):
        assert_allclose(
            summed(jnp.log, samples), np.log(samples).sum(axis=1), rtol=1e-14, atol=1e-12
        )


def test_factors_and_substitutions_equal_those_of_numpy():
    def solved(matrix):
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        solve = functools.partial(lax.linalg.triangular_solve, root, left_side=True, lower=True)
        return root, solve(solve(jnp.eye(6)), transpose_a=True)

    halves = np.random.default_rng(0).normal(size=(11, 6, 9))
    roots, inverses = interpreted(solved, matrices := halves @ halves.mT)
    assert_allclose(roots, np.linalg.cholesky(matrices), atol=1e-13)
    assert_allclose(inverses, np.linalg.inv(matrices), rtol=1e-10)


def collatz(state):
    n, steps = state
    return lax.cond(n % 2 == 0, lambda: n / 2, lambda: 3 * n + 1), steps + 1


@pytest.mark.parametrize("count", [0, 1, 3, 8, 100])
def test_each_row_leaves_a_loop_in_its_own_time(count):
    def by_python(n):
        return 0 if n == 1 else 1 + by_python(n // 2 if n % 2 == 0 else 3 * n + 1)

    def by_while(n):
        return lax.while_loop(lambda state: state[0] > 1, collatz, (n, 0))[1]

    starts, expected = np.arange(1.0, count + 1), [by_python(n + 1) for n in range(count)]
    iteration = Iteration(
        lambda n: (n, 0),
        lambda state, n: inline(collatz, state),
        lambda s: s[0] == 1,
        lambda s: s[1],
    )
    refilling = Kernel(iteration, (NUMBER,), most_nodes=1000)
    assert_array_equal(interpreted(by_while, starts), expected)
    assert_array_equal(refilling(starts), expected)
    assert_array_equal(jax.jit(jax.vmap(refilling.traced))(starts), expected)


def test_a_kernel_runs_under_nested_vmaps_in_single_precision():
    example = jax.ShapeDtypeStruct((3,), np.float32)
    kernel = Kernel(
        functools.partial(inline, lambda a, b: (a @ b, a > b)), (example,) * 2, most_nodes=99
    )
    a, b = (np.random.default_rng(i).normal(size=(5 + i, 3)).astype(np.float32) for i in range(2))
    with jax.enable_x64(False):
        products, above = jax.jit(jax.vmap(jax.vmap(kernel.traced, (None, 0)), (0, None)))(a, b)
    assert_array_equal(products, (a.astype(float) @ b.T.astype(float)).astype(np.float32))
    assert_array_equal(above, a[:, None] > b[None])
