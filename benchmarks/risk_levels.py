"""How often the value at risk of a Gaussian GARCH is breached out of sample, in percent.

    JAXFACTOR_REFERENCE_DATA=folder python benchmarks/risk_levels.py [--paths 2000]

Each Dow and FTSE stock is fitted on 1,000 days, again every ten days. One day's risk is tested on
every day, and that of ten days on each ten that follow a fit, so that none overlap. Halts,
stale prices and splits are skipped.
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfactor as jf

WINDOW = 1000
DAYS = 10
LEVELS = 0.05, 0.01, 0.001
METHODS = "parametric", "historical", "evt"


def stocks() -> Iterator[tuple[str, np.ndarray]]:
    """Log returns in percent."""
    folder = Path(os.environ["JAXFACTOR_REFERENCE_DATA"])
    for _, returns in pd.read_csv(folder / "dji30ret.csv", index_col=0).items():
        yield "Dow", 100 * returns.to_numpy()
    for _, prices in pd.read_csv(folder / "ftse64_prices.csv.gz", index_col=0).items():
        yield "FTSE", 100 * np.diff(np.log(prices.dropna().to_numpy()))


def breaches(y: np.ndarray, paths: int, seed: int) -> Iterator[tuple[tuple, np.ndarray]]:
    """For each number of days, method and level: whether each period with a risk was a breach."""
    rolled = jf.rolling(jf.models.GARCH(), y, WINDOW, step=DAYS, suspect="skip", progress=False)
    later = np.asarray(rolled.y)
    sums = np.pad(later, (0, -len(later) % DAYS), constant_values=np.nan).reshape(-1, DAYS).sum(1)
    for method in METHODS:
        simulated = rolled.forecast(DAYS, method=method, paths=paths, seed=seed).paths.sum(axis=2)
        # A further draw falls below this quantile with just its level, however few the paths.
        quantiles = np.quantile(simulated, LEVELS, axis=1, method="weibull")
        for level, floors in zip(LEVELS, quantiles, strict=True):
            if (method, level) == ("historical", 0.001):  # a window with a gap has no such quantile
                continue
            margins = later + rolled.value_at_risk(level, method=method)
            for days, margin in (1, margins), (DAYS, sums - floors):
                yield (days, method, level), margin[np.isfinite(margin)] < 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=2000)
    paths = parser.parse_args().paths
    warnings.simplefilter("ignore", jf.DataWarning)
    warnings.simplefilter("ignore", jf.ConvergenceWarning)
    rows = [
        (market, *key, hits.sum(), len(hits))
        for seed, (market, y) in enumerate(stocks())
        for key, hits in breaches(y, paths, seed)
    ]
    table = pd.DataFrame(rows, columns=["market", "days", "method", "level", "breaches", "periods"])
    totals = table.groupby(["days", "method", "market", "level"], sort=False).sum()
    shares = (100 * totals["breaches"] / totals["periods"]).unstack(["market", "level"], sort=False)
    print(shares.sort_index(level="days", sort_remaining=False).round(2).to_string())
    print("\nPeriods", totals["periods"].groupby(["days", "market"]).max().to_string(), sep="\n")


if __name__ == "__main__":
    main()
