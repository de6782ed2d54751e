"""Fiorentini, Sentana and Calzolari (2003, section 4): Wald sizes by the kind of covariance."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import report
from jax.scipy.stats import chi2

import jaxfactor as jf

MODEL, N_OBS = jf.models.GARCH(mean=jf.models.ARMA(ar=1)), 1000
TRUTH = {"mu": 2.0, "ar": [0.5], "omega": 0.05, "alpha": [0.15], "beta": [0.8]}
KINDS, LEVELS = ("information", "hessian", "opg"), (0.01, 0.05, 0.1)


def analyse(eta: float, y: jax.Array) -> dict[str, Any]:
    """The null is that all six parameters are true, with the paper's intercept in place of mu."""
    est = jf.estimate(MODEL, y, "t")
    mu, rho, *rest = (est.theta[name].squeeze() for name in (*TRUTH, "eta"))
    gaps = jnp.array([mu * (1 - rho), rho, *rest]) - jnp.array([1, 0.5, 0.05, 0.15, 0.8, eta])
    jacobian = jnp.eye(6).at[0, :2].set(jnp.array([1 - rho, -mu]))
    found = {}
    for kind in KINDS:
        cov = est.cov(kind)
        weights = jnp.linalg.pinv(jacobian @ jnp.nan_to_num(cov) @ jacobian.T, hermitian=True)
        wald = gaps @ weights @ gaps
        pvalue = chi2.sf(wald, 6) if eta else (chi2.sf(wald, 5) + chi2.sf(wald, 6)) / 2
        found[f"{kind}.pvalue"] = jnp.where(jnp.isnan(jnp.diag(cov)[:5]).any(), jnp.nan, pvalue)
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
