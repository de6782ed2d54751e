"""The GPU's kernels, as NVIDIA's compiler and XLA's see them. Nothing here is run."""

import functools
import json
import os
import re
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiler import test_kernels as plain
from compiler import test_over_dates as dated
from declared import GARCH as DECLARED
from gpu.h100 import compiled_for_h100, launches
from gpu.samples import LATENT, ftse_returns

import jaxfactor as jf
from jaxfactor._batches import chunks
from jaxfactor._compiler import windows
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.pieces import inline
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood.declaring import declared
from jaxfactor._likelihood.plan import plan_for
from jaxfactor._search import one_sample, stages

GARCH = jf.models.GARCH()
ROW = jax.ShapeDtypeStruct((3,), float)


def ptx_of(kernel):
    assert kernel.on_gpu._is_built(), kernel.on_gpu.refusal
    return json.loads(kernel.on_gpu._code)


def as_written(function):
    joined = functools.partial(inline, function, declared=lambda result: result)
    return Kernel(joined, (ROW,), most_nodes=10**5)


def likelihood_of(model, dist="t", n_series=1):
    family = jf.distributions.StudentT() if dist == "t" else jf.distributions.Normal()
    return declared(model, family, n_series, None)


def solver_of(likelihood):
    return stages.solving(plan_for(likelihood, None), 3, np.dtype(float))


def assembled(kernel, folder, architecture="sm_90"):
    """The assembler's report."""
    (folder / "kernel.ptx").write_text(ptx_of(kernel))
    ptxas = Path(os.environ["CUDA_ROOT"], "bin", "ptxas")
    command = [ptxas, "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stderr


def every_operation():
    order = [name for name in plain.OPERATIONS if name != "rem"]
    return as_written(plain.program(order, np.random.default_rng(0)))


@pytest.mark.internals
def test_the_ptx_calls_no_library_and_names_the_memory_of_each_access():
    for kernel in (every_operation(), dated.kernel_of(dated.variances)):
        ptx = ptx_of(kernel)
        assert ".extern" not in ptx
        assert not re.search(r"\.(approx|ftz)\b", ptx)
        assert set(re.findall(r"^\s*(?:ld|st)\.(\w+)", ptx, re.M)) == {"global", "local", "param"}


@pytest.mark.internals
def test_the_driver_may_not_fuse_what_is_computed_as_written():
    """It fuses a product and a sum unless they name their rounding."""
    ptx = ptx_of(as_written(lambda row: (row[0] * row[1], row[0] * row[1] + row[2])))
    assert re.findall(r"(?:mul|add|fma)[.\w]*\.f64", ptx) == ["mul.rn.f64", "add.rn.f64"]


@pytest.mark.cuda
@pytest.mark.parametrize("architecture", ["sm_75", "sm_90", "sm_120"])
def test_every_operation_assembles_for_the_oldest_gpu_and_the_newest(architecture, tmp_path):
    assert f"for '{architecture}'" in assembled(every_operation(), tmp_path, architecture)


@pytest.mark.cuda
@pytest.mark.parametrize(
    "arguments",
    [
        (GARCH,),
        (DECLARED, "normal"),
        pytest.param((jf.models.EGARCH(),), marks=pytest.mark.exhaustive),
    ],
    ids=["GARCH-t", "declared", "EGARCH-t"],
)
def test_a_fit_spills_nothing_in_its_loops_over_dates(arguments, tmp_path):
    report = assembled(solver_of(likelihood_of(*arguments)), tmp_path)
    stored = re.findall(r"for dates\d+\n.* (\d+) bytes spill stores", report)
    assert set(stored) == {"0"}


@pytest.mark.cuda
@pytest.mark.exhaustive
def test_a_latent_factor_assembles(tmp_path):
    """Its loop holds more values than a thread has registers, and does spill."""
    assert "for dates" in assembled(solver_of(likelihood_of(LATENT, "normal", 3)), tmp_path)


@pytest.mark.cuda
@pytest.mark.parametrize(("count", "length"), [(100_000, 2000), (3, 250)])
def test_a_search_is_one_launch_and_the_copies_that_put_samples_last(count, length):
    likelihood = likelihood_of(GARCH)
    plan = plan_for(likelihood, None)
    task = stages.sizes_of(plan, 3).task()
    shapes = task, jax.ShapeDtypeStruct((length, 1), float)
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), shapes)
    search = jax.vmap(lambda task, y: one_sample.solve(plan, task, Sample(y)))
    compiled = compiled_for_h100(search, *batch)
    counted = launches(compiled)
    assert compiled.as_text().count('custom_call_target="__gpu$xla.gpu.ptx"') == 1
    assert (counted.open_loops, counted.choices) == ((), ())
    assert counted.fixed <= 16


@pytest.mark.cuda
def test_the_program_for_the_ftse_stocks_compiles(reference):
    samples = [Sample(y[:, None], None) for y in ftse_returns(reference).values()]
    likelihood = likelihood_of(GARCH)
    kernel = solver_of(likelihood)
    ptx_of(kernel)
    length = max(part.padded_length for _, part in chunks.split(likelihood, samples, np.arange(64)))

    def program(rows, firsts, lengths, args):
        data = windows._samples_last(length, [rows], firsts)
        return kernel.on_gpu._with_blanks(jnp.int32(64), args, lengths, data)

    args = [jax.ShapeDtypeStruct((64, *a.shape), a.dtype) for a in kernel.inputs]
    rows = np.concatenate([sample.y for sample in samples])
    compiled = compiled_for_h100(program, rows, np.zeros(64, int), np.zeros(64, np.int32), args)
    assert compiled.as_text().count('custom_call_target="__gpu$xla.gpu.ptx"') == 1
    assert launches(compiled).total() <= 20
