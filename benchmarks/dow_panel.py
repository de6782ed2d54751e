"""Fit DCC and three-factor latent GARCH, under the t, to the daily returns of 30 Dow stocks.

    JAXFACTOR_REFERENCE_DATA=... python benchmarks/dow_panel.py

The exit status is 1 unless both converge.
"""

import os
from pathlib import Path

import pandas as pd
from harness import machine, timed

import jaxfactor as jf


def main() -> None:
    panel = pd.read_csv(Path(os.environ["JAXFACTOR_REFERENCE_DATA"]) / "dji30ret.csv", index_col=0)
    print(machine("jax"))
    converged = True
    for model in (jf.models.DCC(), jf.models.LatentFactorGARCH(3)):
        seconds, fit = timed(jf.fit, model, panel, "t")
        print(f"{fit}: {len(fit.params)} parameters, {seconds:.0f} s with compiling")
        converged &= fit.converged
    raise SystemExit(int(not converged))


if __name__ == "__main__":
    main()
