"""How often a GARCH(1,1) fit misses the highest maximum that a grid of 19 starts finds.

python benchmarks/local_maxima.py [--series 512]
"""

import argparse

import arch.data.sp500
import jax
import numpy as np

import jaxfactor as jf

MODEL = jf.models.GARCH()
DESIGNS = {  # alpha, beta and the number of observations
    "strong, T = 2000": (0.08, 0.9, 2000),
    "strong, T = 250": (0.08, 0.9, 250),
    "weak, T = 1000": (0.03, 0.75, 1000),
    "none, T = 1000": (0.0, 0.0, 1000),
}
GRID = [
    (alpha, beta)
    for alpha in (0.005, 0.05, 0.15, 0.4)
    for beta in (0, 0.3, 0.55, 0.8, 0.94, 0.99)
    if alpha + beta < 1
] + [(0.8, 0.0)]


def simulated(count: int, alpha: float, beta: float, length: int) -> np.ndarray:
    theta = {"mu": 0.0, "omega": 1 - alpha - beta, "alpha": alpha, "beta": beta, "eta": 1 / 7}
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.vmap(lambda key: jf.simulate(MODEL, theta, length, key, "t"))(keys))


def report(name: str, ys: np.ndarray) -> None:
    ys = ys / ys.std(axis=1, keepdims=True)
    found = jf.fit_batch(MODEL, ys, "t", axis=0).loglik
    starts = [{"alpha": a, "beta": b, "omega": 1 - a - b} for a, b in GRID]
    peaks = np.array([jf.fit_batch(MODEL, ys, "t", axis=0, start=s).loglik for s in starts])
    short = peaks.max(axis=0) - found
    several, missed = 100 * (np.ptp(peaks, axis=0) > 0.01).mean(), 100 * (short > 0.01).mean()
    print(f"{name:20}{len(ys):8}{several:19.1f}{missed:11.1f}{max(short.max(), 0):15.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=512)
    count = parser.parse_args().series
    jax.config.update("jax_enable_x64", True)
    print(f"{'':20}{'series':>8}{'several maxima, %':>19}{'missed, %':>11}{'largest loss':>15}")
    for name, design in DESIGNS.items():
        report(name, simulated(count, *design))
    returns = np.diff(np.log(arch.data.sp500.load()["Adj Close"].to_numpy()))
    report("S&P 500, T = 250", np.lib.stride_tricks.sliding_window_view(returns, 250)[::10])


if __name__ == "__main__":
    main()
