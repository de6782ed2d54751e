"""The program for accelerators, run on several CPU devices and lowered for CUDA."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from declared import garch_samples
from gpu.stand_in import NotNvidia, standing_in

import jaxfactor as jf
from jaxfactor._search import drivers

pytestmark = pytest.mark.internals

ON_FOUR_DEVICES = """
import sys, jax, numpy as np, jaxfactor as jf
from gpu.stand_in import NotNvidia, standing_in
from jaxfactor._compiler.gpu import GpuKernel
from jaxfactor._search import drivers

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
ys, model, four = np.load(sys.argv[1]), jf.models.GARCH(), jax.local_devices()
expected = jf.fit_batch(model, ys, "t", axis=0)

def assert_same(theta, se):
    for name, values in expected.theta.items():
        np.testing.assert_allclose(theta[name], values, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(se, expected.se()["omega"], rtol=1e-6)

def estimated(y):
    found = jf.estimate(model, y, "t")
    return found.theta, found.se()["omega"]

rows = jax.NamedSharding(jax.sharding.Mesh(np.array(four), ("rows",)), jax.P("rows"))
theta, se = jax.jit(jax.vmap(estimated))(jax.device_put(ys, rows))
assert se.sharding.device_set == set(four)
assert_same(theta, se)

used, solve = [], drivers.solve_sharded
def watched(*arguments):
    found = solve(*arguments)
    used.append(found.status.sharding.device_set)
    return found

drivers.solve_sharded = watched
with standing_in(NotNvidia(), fewest=8):
    fits = jf.fit_batch(model, ys, "t", axis=0)
    assert_same(fits.theta, fits.se()["omega"])
    assert used.pop() == set(four)
    with jax.default_device(four[2]):
        assert jf.fit_batch(model, ys, "t", axis=0).converged.all()
    assert used.pop() == {four[2]}

launched_on = set()
launch = GpuKernel._on_the_device
def watched(self, *operands):
    results = launch(self, *operands)
    launched_on.update(results[0].devices())
    return results

GpuKernel._on_the_device = watched
with standing_in(fewest=2):
    fits = jf.fit_batch(model, ys, "t", axis=0)
    assert_same(fits.theta, fits.se()["omega"])
    assert launched_on == set(four)
"""


@pytest.mark.exhaustive
def test_four_devices_share_a_batch_and_the_default_one_is_respected(tmp_path):
    np.save(tmp_path / "ys", garch_samples(8, 600, seed=0))
    command = [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "ys.npy"]
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    settings = {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": path}
    subprocess.run(command, check=True, env=os.environ | settings)


def test_the_search_for_an_accelerator_never_visits_the_host(monkeypatch):
    class Lowered(Exception):
        pass

    def lower(sweep, mesh, *arrays):
        program = jax.jit(lambda *own: solve(sweep, mesh, *own)).trace(*arrays)
        raise Lowered(program.lower(lowering_platforms=("cuda",)).as_text())

    solve = drivers.solve_sharded
    monkeypatch.setattr(drivers, "solve_sharded", lower)
    with standing_in(NotNvidia(), fewest=2), pytest.raises(Lowered) as caught:
        jf.fit_batch(jf.models.GARCH(), garch_samples(4, 300, seed=0), "t", axis=0)
    text = str(caught.value)
    assert "stablehlo.while" in text
    assert "callback" not in text and "jaxfactor" not in text


@pytest.mark.exhaustive
def test_a_search_in_float32_ends_within_a_hundredth_of_a_standard_error():
    ys, model = garch_samples(8, 1000, seed=1), jf.models.GARCH()
    expected = jf.fit_batch(model, ys, "t", axis=0)
    with standing_in(NotNvidia(), fewest=2):
        fits = jf.fit_batch(model, ys, "t", axis=0, dtype="float32")
    assert fits.converged.all()
    assert ((fits.params - expected.params).abs() < 0.01 * expected.se()).all(axis=None)
