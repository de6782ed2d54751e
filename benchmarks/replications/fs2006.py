"""Fiorentini and Sentana (2006, section 6): the estimators' sampling distributions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxfactor as jf
from jaxfactor.distributions import AsymmetricT, NormalGamma

N_OBS, AR = 1000, jf.models.ARMA(ar=1)
ESTIMATORS = {
    "ML": {"dist": "t"},
    "SSP": {"method": "ssp"},
    "SP": {"method": "sp"},
    "PML": {},
    "sequential ML": {"dist": "t", "method": "sequential"},
    "sequential MM": {"dist": "t", "method": "sequential-mm"},
}
DYNAMICS = {"mu": 0.0, "ar": [0.5], "omega": 0.05, "alpha": [0.15], "beta": [0.8]}
PANEL = {
    "mu": np.zeros(6),
    "ar": np.full((6, 1), 0.01),
    "loadings": np.ones((6, 1)),
    "specific": np.full(6, 2.0),
}
# The model, its parameters, the default replications, and the estimators that apply.
DESIGNS = {
    "one series": (jf.models.GARCH(mean=AR), DYNAMICS, 10_000, list(ESTIMATORS)),
    "six series": (
        jf.models.LatentFactorGARCH(mean=AR),
        {"alpha": [0.15], "beta": [0.8]} | PANEL,
        2000,
        ["ML", "SSP", "PML"],
    ),
}


def shocks(n: int) -> dict[str, Any]:
    """The last two have the kurtosis of the t(8), and the asymmetric t the most skewness it can."""
    found = {
        name: ("t", {"eta": eta}) for name, eta in {"normal": 0, "t8": 1 / 8, "t4": 1 / 4}.items()
    }
    found["normal-gamma"] = NormalGamma(), {"kappa": 0.5}
    low, high, dist = 0.001, 0.1249, AsymmetricT(root="cholesky")
    for _ in range(30):
        shape = {"eta": (low + high) / 2, "skew": np.full(n, -1e6)}
        too_fat = dist.moments(shape, n_series=n).mardia > 0.5
        low, high = (low, shape["eta"]) if too_fat else (shape["eta"], high)
    return found | {"asymmetric t": (dist, shape)}


def analyse(model: Any, names: list[str], ys: np.ndarray) -> dict[str, Any]:
    found = {}
    for name in names:
        fits = jf.fit_batch(model, ys, axis=0, **ESTIMATORS[name])
        kept = {k: v.reshape(len(ys), -1)[:, 0] for k, v in fits.theta.items()}
        found[name] = {k: np.where(fits.converged, v, np.nan) for k, v in kept.items()}
    return found


def per_sample(model: Any, names: list[str], y: jax.Array) -> dict[str, Any]:
    fits = {name: jf.estimate(model, y, **ESTIMATORS[name]) for name in names}
    return {
        name: {k: jnp.where(est.converged, v.ravel()[0], jnp.nan) for k, v in est.theta.items()}
        for name, est in fits.items()
    }


def main() -> None:
    given = report.options(__doc__, None)
    for title, (model, theta, reps, names) in DESIGNS.items():
        columns = {}
        for name, (dist, shape) in shocks(np.size(theta["mu"])).items():
            draw = partial(jf.simulate, model, theta | shape, N_OBS, dist=dist)
            on_device = "SP" not in names  # which `estimate` does not offer
            work = partial(per_sample if on_device else analyse, model, names)
            study = report.run(
                f"{title}, {name}", draw, work, given.reps or reps, given.out, on_device
            )
            table, cells = study.summary(), {}
            for what in ("ar", "alpha", "beta", "eta"):
                for own in names:
                    if (key := f"{own}.{what}") in table.index and (
                        what == "eta" or own in list(ESTIMATORS)[:4]
                    ):
                        row = table.loc[key]
                        both = (report.cell(row[[k, f"{k}_mcse"]], 3) for k in ("median", "iqr"))
                        cells[f"{what}, {own}"] = "; ".join(both)
            for own in names:
                if (key := f"{own}.eta") in table.index:
                    zero = report.resampled(np.mean, study.results[key].dropna() == 0)
                    cells[f"share with eta = 0, {own}"] = report.cell(zero, 3)
            columns[name] = cells
        rows = {row: [own[row] for own in columns.values()] for row in cells}
        report.show(f"{title.capitalize()}: median; interquartile range", rows, list(columns))


if __name__ == "__main__":
    main()
