"""The cost of the factor tests on a batch, beside the cost of fitting it, on one core.

python benchmarks/factor_tests.py [--samples 2048] [--rounds 3]
"""

import argparse
import warnings

from harness import Targets, machine, pin_to_cores, timed

pin_to_cores(1)  # before any library counts the cores

from factor_design import samples  # noqa: E402

import jaxfactor as jf  # noqa: E402


def nine_tests(fits: jf.FitBatch) -> None:
    for against in ("ar", "arch", "garch"):
        for where in ("common", "specific", "joint"):
            jf.diagnostics.factor_dynamics(fits, against, where)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("samples", 2048), ("rounds", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    ys, model, shares = samples(options.samples, nu=6), jf.models.StaticFactor(), {}
    warnings.simplefilter("ignore", jf.DataWarning)  # a few very high fitted kurtoses
    print(machine("jax", "numpy"))
    print(f"\n{'ms a sample':12}{'fit':>8}{'nine tests':>12}")
    for dist in ("normal", "t"):
        fitting, testing = [], []
        for _ in range(1 + options.rounds):  # the first compiles
            took, fits = timed(jf.fit_batch, model, ys, dist, progress=False)
            fitting.append(took)
            testing.append(timed(nine_tests, fits)[0])
        fit, tests = (1000 * sum(t[1:]) / options.rounds / len(ys) for t in (fitting, testing))
        print(f"{dist:12}{fit:8.3f}{tests:12.3f}")
        shares[dist] = tests / fit
    targets = Targets()
    for dist, share in shares.items():
        targets.at_most(f"nine tests over the fit, {dist}", share, 0.5 if dist == "t" else 1)
    targets.finish()


if __name__ == "__main__":
    main()
