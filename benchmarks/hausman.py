"""How often the Hausman tests reject at the 5% level, in percent, on GARCH(1,1) samples.

The last rows are the least coverage of any 95% interval, by each estimator.

python benchmarks/hausman.py [--samples 2000] [--length 2000]
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import jaxfactor as jf
from jaxfactor.diagnostics import hausman
from jaxfactor.distributions import AbstractDistribution, GramCharlier, ScaleMixture, SkewT

MODEL = jf.models.GARCH()
TRUTH = {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
RESTRICTED = {"eta": 1 / 8}
DESIGNS = {
    "normal": ("t", {"eta": 0.0}),
    "t(20)": ("t", {"eta": 1 / 20}),
    "t(8)": ("t", {"eta": 1 / 8}),
    "t(5)": ("t", {"eta": 1 / 5}),
    "t(3)": ("t", {"eta": 1 / 3}),
    "scale mixture": (ScaleMixture(), {"probability": 0.2, "ratio": 0.1}),
    "skewed": (GramCharlier(), {"skewness": -0.9, "kurtosis": 3.2}),
    "skewed t": (SkewT(), {"eta": 1 / 8, "skew": -0.4}),
}


def samples(
    dist: str | AbstractDistribution, shape: dict[str, float], count: int, length: int
) -> np.ndarray:
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.vmap(lambda k: jf.simulate(MODEL, TRUTH | shape, length, k, dist))(keys))


def rejections(ys: np.ndarray) -> dict[tuple[str, str], float]:
    def fits(**options: object) -> jf.FitBatch:
        return jf.fit_batch(MODEL, ys, axis=0, progress=False, **options)

    pml, ml, restricted = fits(), fits(dist="t"), fits(dist="t", fixed=RESTRICTED)
    pairs = {
        "ML, PML": (ml, pml, None),
        "ML, PML, scale": (ml, pml, "scale"),
        "ML, sequential": (ml, fits(dist="t", method="sequential"), None),
        "t(8) ML, PML": (restricted, pml, None),
        "t(8) ML, ML": (restricted, ml, None),
        "SSP, PML": (fits(method="ssp"), pml, None),
        "SP, PML": (fits(method="sp"), pml, None),
    }
    found = {
        (name, form): 100 * (hausman(efficient, robust, form, subset).pvalue < 0.05).mean()
        for name, (efficient, robust, subset) in pairs.items()
        for form in ("wald", "score")
    }
    for name in ("ML, PML", "SSP, PML", "SP, PML"):
        own, truth = pairs[name][0], list(TRUTH.values())
        errors = (own.params.iloc[:, :4] - truth) / own.se().iloc[:, :4]
        found[name.partition(",")[0], "coverage"] = 100 * (errors.abs() < 1.959964).mean().min()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--length", type=int, default=2000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # a test with no statistic does not reject
    table = {
        name: rejections(samples(*design, options.samples, options.length))
        for name, design in DESIGNS.items()
    }
    print(pd.DataFrame(table).round(1).to_string())


if __name__ == "__main__":
    main()
