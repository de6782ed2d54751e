"""The one check for a real GPU: its results beside the CPU's, and its times.

    python benchmarks/accelerator.py [--series 100000] [--length 2000] [--stand-in] [case ...]

It needs only jaxfactor's own dependencies and jax[cuda]. The exit status is 1 if a result differs,
if a kernel was refused, or if there is no GPU. A missed time is shown, and fails nothing.
"""

import argparse
import contextlib
import logging
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [str(ROOT), str(ROOT / "tests")]  # the checkout need not be installed

import jax  # noqa: E402
import numpy as np  # noqa: E402
from gpu.stand_in import standing_in  # noqa: E402
from harness import timed  # noqa: E402
from jobs.garch import DECLARED, GARCH, TRUTH  # noqa: E402
from jobs.race import samples  # noqa: E402

import jaxfactor as jf  # noqa: E402
from jaxfactor._compiler import cuda, gpu  # noqa: E402

DISTINCT = 2000  # samples that the CPU fits. The GPU's batch repeats them.
CLOSE = 1e-3  # standard errors. A maximum on a kink is found to about 1e-4.
MAY_DIFFER = 0.002  # the share of searches that rounding may send to another maximum
LAST_START = (
    390  # seconds after which no case is begun, so that the whole takes under eight minutes
)
on_the_cpu = partial(jax.default_device, "cpu")


class Fits(NamedTuple):
    """With a row a sample."""

    params: np.ndarray
    errors: np.ndarray
    converged: np.ndarray


class Outcome(NamedTuple):
    first: float  # seconds, with compiling and the kernels' trials
    rate: float  # a second
    cpu_rate: float
    difference: str | None
    largest_gap: float


def compared(ours: Fits, theirs: Fits) -> tuple[str | None, float]:
    """What differs, if anything, and the largest gap in standard errors. Ours may repeat theirs."""
    count = len(theirs.params)
    repeated = np.arange(len(ours.params)) % count
    if not np.allclose(ours.params, ours.params[repeated], rtol=1e-9, atol=1e-12, equal_nan=True):
        return "copies of one sample got different estimates", np.nan
    params, errors, converged = (np.asarray(array[:count]) for array in ours)
    units = np.where(theirs.errors > 0, theirs.errors, 1e-3)  # a parameter on a bound has no error
    gaps = (np.abs(params - theirs.params) / units).max(axis=1)
    same_errors = np.isclose(errors, theirs.errors, rtol=10 * CLOSE, equal_nan=True).all(axis=1)
    differs = theirs.converged & ~(converged & (gaps <= CLOSE) & same_errors)
    largest = float(gaps[theirs.converged].max(initial=0))
    if theirs.converged.mean() < 0.9:
        return f"the CPU's fits converged in only {theirs.converged.sum()} of {count}", largest
    if differs.mean() > MAY_DIFFER:
        return f"{differs.sum()} of {count} fits differ", largest
    return None, largest


def measured(run: Callable[[Any], Fits], few: Any, many: Any, count: int) -> Outcome:  # noqa: ANN401
    with on_the_cpu():
        theirs = run(few)
        cpu_seconds = timed(run, few)[0]
    first = timed(run, many)[0]
    seconds, ours = timed(run, many)
    return Outcome(
        first, count / seconds, len(theirs.params) / cpu_seconds, *compared(ours, theirs)
    )


def drawn(
    model: jf.AbstractModel, truth: dict[str, Any], count: int, length: int, dist: str
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct samples, and the whole batch."""
    with on_the_cpu():
        few = samples(model, truth, min(count, DISTINCT), length, dist)
    return few, few[np.arange(count) % len(few)]


def batch(
    model: jf.AbstractModel, truth: dict[str, Any], count: int, length: int, dist: str = "t"
) -> Outcome:
    def run(ys: np.ndarray) -> Fits:
        fits = jf.fit_batch(model, ys, dist, axis=0, progress=False)
        return Fits(*map(np.asarray, (fits.params, fits.se(), fits.converged)))

    return measured(run, *drawn(model, truth, count, length, dist), count)


def flat(named: dict[str, jax.Array]) -> jax.Array:
    return jax.numpy.concatenate([value.ravel() for value in named.values()])


def on_the_device(count: int, length: int) -> Outcome:
    @jax.jit
    @jax.vmap
    def estimated(y: jax.Array) -> Fits:
        fit = jf.estimate(GARCH, y, "t")
        return Fits(flat(fit.theta), flat(fit.se()), fit.converged)

    few, many = drawn(GARCH, TRUTH, count, length, "t")
    there = jax.block_until_ready(jax.device_put(many))
    return measured(lambda ys: jax.device_get(estimated(ys)), few, there, count)


def study(count: int, length: int) -> Outcome:
    """Its rates include compiling, which every study does afresh."""

    def analyse(y: jax.Array) -> dict[str, Any]:
        fit = jf.estimate(GARCH, y, "t")
        return {
            "params": flat(fit.theta),
            "errors": flat(fit.se()),
            "converged": fit.converged,
            "normality": jf.diagnostics.normality(jf.estimate(GARCH, y)).statistic,
        }

    def run(reps: int) -> Fits:
        draw = partial(jf.simulate, GARCH, TRUTH, length, dist="t")
        results = jf.monte_carlo(draw, analyse, reps, per_sample=True, progress=False).results
        params, errors, converged, statistic = (
            results.filter(like=name).to_numpy(float)[:DISTINCT]
            for name in ("params", "errors", "converged", "normality")
        )
        # The statistic is held to a share of its size.
        both = np.hstack([params, statistic]), np.hstack([errors, 1 + statistic])
        return Fits(*both, converged[:, 0] > 0)

    with on_the_cpu():
        cpu_seconds, theirs = timed(run, min(count, DISTINCT))
    seconds, ours = timed(run, count)
    cpu_rate = len(theirs.params) / cpu_seconds
    return Outcome(seconds, count / seconds, cpu_rate, *compared(ours, theirs))


def latent(count: int, length: int) -> Outcome:
    truth = {"mu": np.zeros(3), "loadings": np.ones((3, 1)), "specific": np.full(3, 0.5)}
    truth |= {"alpha": 0.2, "beta": 0.6}
    return batch(jf.models.LatentFactorGARCH(), truth, count, min(length, 240), "normal")


GJR = TRUTH | {"alpha": 0.04, "gamma": 0.08}
EGARCH = TRUTH | {"omega": 0.02, "alpha": 0.15, "gamma": -0.06, "beta": 0.97}
# Each one's title, its function of the count and the length, and its target on an H100.
CASES: dict[str, tuple[str, Callable[[int, int], Outcome], int | None]] = {
    "garch": ("GARCH-t by fit_batch, from NumPy", partial(batch, GARCH, TRUTH), 100_000),
    "device": ("GARCH-t by jit(vmap(estimate)), from the device", on_the_device, 400_000),
    "study": ("a study as one program: draw, GARCH-t, normality; compiling counts", study, None),
    "declared": ("a declared GARCH-t", partial(batch, DECLARED, TRUTH), None),
    "gjr": ("GJR-t", partial(batch, jf.models.GJR(), GJR), None),
    "egarch": ("EGARCH-t", partial(batch, jf.models.EGARCH(), EGARCH), None),
    "latent": ("a latent GARCH factor of three series, T = 240", latent, None),
}


def passes(name: str, count: int, length: int) -> bool:
    title, case, target = CASES[name]
    print(f"\n{name}: {title}", flush=True)
    gpu.TALLY.clear()
    outcome = case(count, length)
    if gpu.TALLY["refused"]:
        print("  the FALLBACK ran, as a kernel was refused")
    else:
        print("  the kernels ran" if gpu.TALLY["used"] else "  NO KERNEL ran on a GPU")
    verdict = f"DIFFERENT: {outcome.difference}" if outcome.difference else "as on the CPU"
    print(f"  results {verdict}; the largest gap is {outcome.largest_gap:.1e} standard errors")
    print(f"  {outcome.rate:,.0f} a second, and {outcome.cpu_rate:,.0f} on the CPU's cores")
    print(f"  {outcome.first:.1f} s the first time, with compiling and trials", flush=True)
    if target is not None:
        met = "met" if outcome.rate >= target else "MISSED"
        print(f"  the target for an H100 at the default size is {target:,} a second: {met}")
    return outcome.difference is None and gpu.TALLY["used"] > 0 and not gpu.TALLY["refused"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="case", help=f"of {', '.join(CASES)}")
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--length", type=int, default=2000)
    parser.add_argument("--stand-in", action="store_true", help="run the GPU's code on the CPU")
    given = parser.parse_args()
    unknown = set(given.cases) - CASES.keys()
    if unknown:
        parser.error(f"there is no case {unknown.pop()!r}")
    began = time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    logging.basicConfig(stream=sys.stdout, format="  %(levelname)s: %(message)s")
    warnings.simplefilter("ignore", jf.ConvergenceWarning)  # `compared` counts them

    failed = []
    with standing_in(fewest=8) if given.stand_in else contextlib.nullcontext():
        device = cuda.DRIVER.device()
        if device is None:
            raise SystemExit("JAX finds no NVIDIA GPU. Install jax[cuda], or try --stand-in.")
        print(f"{len(cuda.DRIVER.devices())} x {device.device_kind}, jax {jax.__version__}")
        print(f"{given.series:,} samples of {given.length:,} dates")
        for name in given.cases or CASES:
            if not given.cases and time.perf_counter() - began > LAST_START:
                print(f"\n{name}: NOT RUN, for lack of time. Name it to run it alone.")
                failed.append(name)
            elif not passes(name, given.series, given.length):
                failed.append(name)
    summary = f"FAILED: {', '.join(failed)}" if failed else "All agree with the CPU"
    print(f"\n{summary}, after {time.perf_counter() - began:.0f} s")
    raise SystemExit(int(bool(failed)))


if __name__ == "__main__":
    main()
