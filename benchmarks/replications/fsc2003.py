"""Fiorentini, Sentana and Calzolari (2003, section 4): Wald sizes by the kind of covariance."""

from functools import partial
from typing import Any

import numpy as np
import report
from scipy.special import chdtrc

import jaxfactor as jf

MODEL, N_OBS = jf.models.GARCH(mean=jf.models.ARMA(ar=1)), 1000
TRUTH = {"mu": 2.0, "ar": [0.5], "omega": 0.05, "alpha": [0.15], "beta": [0.8]}
KINDS, LEVELS = ("information", "hessian", "opg"), (0.01, 0.05, 0.1)


def analyse(eta: float, ys: np.ndarray) -> dict[str, Any]:
    """The null is that all six parameters are true, with the paper's intercept in place of mu."""
    fits = jf.fit_batch(MODEL, ys, "t", axis=0)
    mu, rho, *rest = fits.params.to_numpy().T
    gaps = np.column_stack([mu * (1 - rho), rho, *rest]) - [1, 0.5, 0.05, 0.15, 0.8, eta]
    jacobian = np.tile(np.eye(6), (len(ys), 1, 1))
    jacobian[:, 0, 0], jacobian[:, 0, 1] = 1 - rho, -mu
    found = {}
    for kind in KINDS:
        cov = jacobian @ np.nan_to_num(fits.cov(kind)) @ jacobian.mT
        wald = np.einsum("bi,bij,bj->b", gaps, np.linalg.pinv(cov, hermitian=True), gaps)
        pvalue = chdtrc(6, wald) if eta else (chdtrc(5, wald) + chdtrc(6, wald)) / 2
        found[f"{kind}.pvalue"] = np.where(
            fits.se(kind).iloc[:, :5].notna().all(axis=1), pvalue, np.nan
        )
    return found


def main() -> None:
    given, rows = report.options(__doc__, 10_000), {}
    for eta in (0.0, 0.04, 0.1):
        draw = partial(jf.simulate, MODEL, TRUTH | {"eta": eta}, N_OBS, dist="t")
        study = report.run(f"eta-{eta}", draw, partial(analyse, eta), given.reps, given.out)
        for level in LEVELS:
            rates = study.rejections(level)[["rate", "rate_mcse"]].to_numpy()
            rows[f"eta {eta:g}, level {level:.0%}"] = [report.cell(own, 3) for own in rates]
        print("without a statistic:", study.rejections()["missing"].to_dict())
    report.show("Rejection rates of the Wald test", rows, KINDS)


if __name__ == "__main__":
    main()
