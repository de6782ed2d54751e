"""A wide batch of GARCH(1,1)-t fits on whatever device JAX has, in both precisions.

python benchmarks/accelerator.py [--series 16384] [--length 2000]
"""

import argparse

import jax
from harness import timed
from jobs.garch import GARCH, TRUTH
from jobs.race import samples

import jaxfactor as jf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=16384)
    parser.add_argument("--length", type=int, default=2000)
    given, fits = parser.parse_args(), {}
    ys = samples(GARCH, TRUTH, given.series, given.length, "t")
    print(
        f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}, jax {jax.__version__}"
    )
    for dtype in ("float64", "float32"):
        options = {"axis": 0, "dtype": dtype, "progress": False}
        first = timed(jf.fit_batch, GARCH, ys, "t", **options)[0]
        took, fits[dtype] = timed(jf.fit_batch, GARCH, ys, "t", **options)
        print(
            f"{dtype}: {1000 * took / len(ys):.3g} ms a fit, {first - took:.1f} s compiling, "
            f"{fits[dtype].converged.sum()} of {len(ys)} converged"
        )
    double, single = fits.values()
    gaps = ((single.params - double.params) / double.se()).abs().max(axis=1)
    print(
        f"float32's error in standard errors: median {gaps.median():.1e}, largest {gaps.max():.1e}"
    )
    print(f"and in the log-likelihood: largest {abs(single.loglik - double.loglik).max():.1e}")


if __name__ == "__main__":
    main()
