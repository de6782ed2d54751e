"""How often the intervals of `forecast(uncertainty=True)` cover the true forecast, in percent.

python benchmarks/forecast_intervals.py [--samples 500] [--resamples 199]
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxfactor as jf

MU, OMEGA, ALPHA, BETA, NU = 0.05, 0.05, 0.1, 0.85, 7
LENGTH, HORIZON, LEVEL = 1000, 10, 0.01


def true_forecasts(ys: np.ndarray) -> dict[str, np.ndarray]:
    """A row a sample, and a column a step."""
    variance = np.full(len(ys), usual := OMEGA / (1 - ALPHA - BETA))
    for y in ys.T:
        variance = OMEGA + ALPHA * (y - MU) ** 2 + BETA * variance
    volatility = np.sqrt(usual + np.outer(variance - usual, (ALPHA + BETA) ** np.arange(HORIZON)))
    scale, quantile = volatility[:, :1] * np.sqrt(1 - 2 / NU), stats.t.isf(LEVEL, NU)
    beyond = stats.t.pdf(quantile, NU) * (NU + quantile**2) / (NU - 1) / LEVEL
    return {
        "volatility": volatility,
        "value_at_risk": scale * quantile - MU,
        "expected_shortfall": scale * beyond - MU,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("samples", 500), ("resamples", 199)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jf.DataWarning)
    model = jf.models.GARCH()
    theta = {"mu": MU, "omega": OMEGA, "alpha": ALPHA, "beta": BETA, "eta": 1 / NU}
    keys = jax.random.split(jax.random.key(0), options.samples)
    ys = np.asarray(jax.vmap(lambda key: jf.simulate(model, theta, LENGTH, key, "t"))(keys))
    truth, covered = true_forecasts(ys), {}
    for seed, y in enumerate(ys):
        fit = jf.fit(model, y, "t")
        near, far = (
            fit.forecast(steps, seed=seed, uncertainty=options.resamples) for steps in (1, HORIZON)
        )
        for field, values in truth.items():
            for coverage in (0.9, 0.95):
                low, high = (far if field == "volatility" else near).interval(field, coverage).T
                for step in {0, len(low) - 1}:
                    inside = low[step] <= values[seed, step] <= high[step]
                    covered.setdefault((field, step + 1, coverage), []).append(inside)
    shares = 100 * pd.DataFrame(covered).mean().rename_axis(["field", "step", "nominal"])
    print(shares.unstack().round(1).to_string())


if __name__ == "__main__":
    main()
