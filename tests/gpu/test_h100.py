"""The count of launches, on programs whose launches are plain to see."""

import jax
import jax.numpy as jnp
import pytest
from gpu.h100 import compiled_for_h100, launches
from jax import lax

pytestmark = pytest.mark.cuda
VECTOR = jax.ShapeDtypeStruct((4096,), "float64")


def counted(function):
    return launches(compiled_for_h100(function, VECTOR))


def repeated(turns, step):
    return lambda x: lax.fori_loop(0, turns, lambda _, carried: step(carried), x)


def halved_until_small(x):
    return lax.while_loop(lambda carried: carried.max() > 1, lambda carried: carried / 2, x)


def test_elementwise_arithmetic_is_one_launch():
    count = counted(lambda x: jnp.exp(x) * x + 1)
    assert (count.fixed, count.open_loops, count.choices) == (1, (), ())


def test_loops_of_known_length_multiply():
    short = counted(repeated(10, repeated(100, jnp.sin)))
    long = counted(repeated(10, repeated(200, jnp.sin)))
    assert not long.open_loops
    # A turn launches the sine, and the increment of the counter unless XLA fuses the two.
    assert long.fixed - short.fixed in (1000, 2000)


def test_a_loop_of_unknown_length_is_kept_apart():
    count = counted(repeated(50, lambda x: 3 * halved_until_small(x)))
    (loop,) = count.open_loops
    assert loop.repeats == 50
    assert loop.fixed >= 2  # the test and the division
    assert count.total(turns=7) == count.fixed + 50 * 7 * loop.fixed
    assert "waits for the host, reached 50 times" in str(count)


def test_branches_are_kept_apart():
    count = counted(lambda x: lax.cond(x[0] > 0, repeated(100, jnp.sin), jnp.cos, x))
    (branches,) = count.choices
    cheap, dear = sorted(branch.fixed for branch in branches)
    assert cheap < 5
    assert dear >= 100
    assert count.total() == count.fixed + dear
