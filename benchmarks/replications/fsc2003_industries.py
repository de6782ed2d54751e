"""Section 5 of Fiorentini, Sentana and Calzolari (2003), on US industries in place of British."""

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxfactor as jf
from jaxfactor import diagnostics

MODEL = jf.models.LatentFactorGARCH(mean="zero", asymmetric=True)
TABLE_1 = {
    "alpha": (".111 (.075)", ".053 (.026)"),
    "beta": (".670 (.258)", ".675 (.120)"),
    "rho": (".951 (.629)", "1.0"),
    "eta": ("", ".103 (.012)"),
}


def _dynamics(p: dict[str, jax.Array]) -> list[jax.Array]:
    rho = p["gamma"] * jnp.sqrt(p["alpha"] / (1 - p["alpha"] - p["beta"]))
    return [p["alpha"], p["beta"], rho, *([p["eta"]] if "eta" in p else [])]


def _estimates(fit: jf.Fit) -> list[str]:
    """A rho on its bound has no standard error."""
    value, se, _ = diagnostics.delta_method(fit, _dynamics)
    cells = [f"{report.short(a, 3)} ({report.short(b, 3)})" for a, b in zip(value, se, strict=True)]
    cells[2] = "1.0" if np.isclose(value[2], 1) else cells[2]
    return cells + [""] * (4 - len(cells))


def add(page: report.Page) -> None:
    if not (file := page.reference("49_Industry_Portfolios_201512.CSV", "The application")):
        return
    rate = jf.read_returns(file.parent / "F-F_Research_Data_Factors_201606.CSV", panel=0)["RF"]
    returns = jf.read_returns(file, panel=0).sub(rate, axis=0).loc["1971-02":"1990-10"]
    returns = (returns - returns.mean()).iloc[:, : 3 if page.quick else None]
    fits = {dist: jf.fit(MODEL, returns, dist) for dist in ("normal", "t")}
    weights = np.full(returns.shape[1], 1 / returns.shape[1])
    spreads = [
        np.sqrt(np.asarray(own.conditional_cov) @ weights @ weights) for own in fits.values()
    ]

    ours = zip(*map(_estimates, fits.values()), strict=True)
    rows = {name: [*own, *paper] for (name, paper), own in zip(TABLE_1.items(), ours, strict=True)}
    kurtosis = (np.asarray(fits["normal"].std_resid) ** 2).sum(axis=1) ** 2
    kurtosis = kurtosis.mean() / (len(weights) * (len(weights) + 2)) - 1
    rows |= {
        "log-likelihood": [
            *(f"{own.loglik:.3f}" for own in fits.values()),
            "-4471.216",
            "-4221.162",
        ],
        "normality test, as a t ratio": [
            f"{diagnostics.normality(fits['normal']).statistic ** 0.5:.2f}",
            "",
            "54.43",
            "",
        ],
        "eta from the kurtosis": [report.short(kurtosis / (4 * kurtosis + 2), 3), "", ".106", ""],
        "correlation of the two volatilities": [
            "",
            report.short(np.corrcoef(spreads)[0, 1], 3),
            "",
            ".976",
        ],
    }
    note = (
        f"The paper's 26 British sectors are not public. We use {returns.shape[1]} US industries "
        f"from Kenneth French's Data Library, over the same {len(returns)} months of 1971-1990, so "
        "only the pattern can be compared. Standard errors are in brackets."
    )
    page.table("Table 1: a GQARCH factor", rows, ["normal", "t", "paper, normal", "paper, t"], note)

    rows = {}
    for level in (0.01, 0.05):
        risks = [
            np.asarray(own.value_at_risk(level, weights, method="parametric"))
            for own in fits.values()
        ]
        counts = [f"{(returns.to_numpy() @ weights < -own).sum()}" for own in risks]
        rows[f"{level:.0%}"] = [
            f"{level * len(returns):.1f}",
            *counts,
            *(f"{own.mean():.2f}" for own in risks),
        ]
    columns = ["breaches expected", "normal", "t", "mean value at risk, normal", "t"]
    page.table("Value at risk of the equally weighted portfolio", rows, columns)

    figure, (axes,) = report.panels(1, 3)
    for name, spread in zip(fits, spreads, strict=True):
        axes[0].plot(np.arange(len(spread)) / 12 + 1971 + 1 / 12, spread, lw=1, label=name)
    axes[0].set(
        title="Volatility, percent a month", ylim=(0, None), xticks=[1975, 1980, 1985, 1990]
    )
    axes[0].legend(frameon=False)
    jf.plots.pit(fits, weights=weights, ax=axes[1]).set(title="Probability integral transforms")
    jf.plots.breaches(fits["t"], 0.01, weights=weights, ax=axes[2]).set(title="Value at risk, t")
    page.figure("industries", "Figures 6 and 7: the equally weighted portfolio", figure)
