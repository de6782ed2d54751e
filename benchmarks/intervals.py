"""How often each estimator's 95% intervals cover the truth, in percent.

python benchmarks/intervals.py [--samples 2000]
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfactor as jf

GARCH = {"mu": 0.05, "omega": 0.1, "alpha": 0.15, "beta": 0.75, "eta": 1 / 12}
FACTOR = {"loadings": np.ones((3, 1)), "specific": np.full(3, 0.5), "alpha": 0.2, "beta": 0.6}
LENGTH = 2000


def coverage(fits: jf.FitBatch, truth: dict[str, Any], kind: str | None = None) -> pd.Series:
    """Averaged over each parameter's entries, and over the samples that have an interval."""
    values = pd.Series({name: np.mean(truth[name.partition("[")[0]]) for name in fits.params})
    z = (fits.params - values).abs() / fits.se(kind)
    shares = (z < 1.959964).sum() / z.notna().sum()
    return 100 * shares.groupby(lambda name: name.partition("[")[0], sort=False).mean()


def samples(model: jf.AbstractModel, truth: dict[str, Any], dist: str, count: int) -> np.ndarray:
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.vmap(lambda key: jf.simulate(model, truth, LENGTH, key, dist))(keys))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    count = parser.parse_args().samples
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)

    model = jf.models.GARCH()
    ys = samples(model, GARCH, "t", count)
    runs = {"ml": {"dist": "t"}, "restricted ml": {"dist": "t", "fixed": {"eta": GARCH["eta"]}}}
    for method in ("sequential", "sequential-mm", "sequential-orthogonal", "one-step"):
        runs[method] = {"dist": "t", "method": method}
    runs |= {"ssp": {"method": "ssp"}, "sp": {"method": "sp"}}
    rows = {
        name: coverage(jf.fit_batch(model, ys, axis=0, progress=False, **options), GARCH)
        for name, options in runs.items()
    }
    gaussian = jf.fit_batch(model, ys, axis=0, progress=False)
    for kind in ("bollerslev-wooldridge", "spherical", "iid"):
        rows[f"normal, {kind}"] = coverage(gaussian, GARCH, kind)
    print(pd.DataFrame(rows).T.round(1).to_string(), end="\n\n")

    model = jf.models.LatentFactorGARCH(mean="zero")
    ys = samples(model, FACTOR, "normal", count)
    rows = {
        method: coverage(jf.fit_batch(model, ys, method=method, progress=False), FACTOR)
        for method in ("ml", "two-step")
    }
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
