"""How often the joint factor tests and their rivals reject a true null at the 5% level.

python benchmarks/sizes.py [--samples 4000]
"""

import argparse
import warnings

import pandas as pd
from factor_design import samples

import jaxfactor as jf
from jaxfactor.diagnostics import factor_dynamics, hosking, vech


def rejections(count: int, nu: float | None) -> dict[str, float]:
    ys = samples(count, nu)
    normal, student = (jf.fit_batch(jf.models.StaticFactor(), ys, dist) for dist in ("normal", "t"))
    tests = {"AR": factor_dynamics(normal), "AR, t fit": factor_dynamics(student)}
    for robust in ("none", "kurtosis", "full"):
        tests[f"ARCH, robust={robust}"] = factor_dynamics(normal, "arch", robust=robust)
    tests |= {
        "ARCH, t fit": factor_dynamics(student, "arch"),
        "GARCH": factor_dynamics(normal, "garch"),
        "GARCH, t fit": factor_dynamics(student, "garch"),
        "Hosking": hosking(normal),
        "VECH, squares only": vech(normal, form="vecd"),
        "VECH, full": vech(normal),
    }
    return {name: 100 * (test.pvalue < 0.05).mean() for name, test in tests.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000)
    count = parser.parse_args().samples
    warnings.simplefilter("ignore", jf.DataWarning)  # they warn of the distortions measured here
    designs = {"normal": None, "t(6)": 6, "t(3)": 3}
    print(pd.DataFrame({name: rejections(count, nu) for name, nu in designs.items()}).round(1))


if __name__ == "__main__":
    main()
