"""Figures 1 to 5 of Fiorentini and Sentana (2009): power against local alternatives."""

import numpy as np
import pandas as pd
import report

from jaxfactor.diagnostics import local_power

# The alternative, a factor on the specific variances, the common and the specific coefficient as
# multiples of the horizontal axis, and eta.
PANELS = {
    "1a": ("ar", 1, 1, 1.5, 0),
    "1b": ("ar", 10, 1, 1.5, 0),
    "1c": ("ar", 0.2, 1, 1.5, 0),
    "2a": ("ar", 1, 1, 0, 0),
    "2b": ("ar", 1, 0, 1, 0),
    "5a": ("ar", 1, 1, 1.5, 1 / 6),
    "3a": ("arch", 1, 1, 1, 0),
    "3b": ("arch", 10, 1, 1, 0),
    "3c": ("arch", 0.2, 1, 1, 0),
    "4a": ("arch", 1, 1, 0, 0),
    "4b": ("arch", 1, 0, 1, 0),
    "5b": ("arch", 1, 1, 1, 1 / 6),
}
SIZES = np.linspace(0, 0.1, 11)


def add(page: report.Page, loadings: np.ndarray, specific: np.ndarray, n_obs: int) -> None:
    for against, numbers in {"ar": "1, 2 and 5a", "arch": "3, 4 and 5b"}.items():
        (figure, axes), midway = report.panels(2, 3, sharex=True, sharey=True), {}
        own = {name: design for name, design in PANELS.items() if design[0] == against}
        for ax, (name, (_, noise, common, each, eta)) in zip(axes.flat, own.items(), strict=True):
            curves = pd.DataFrame({
                size: local_power(
                    loadings, noise * specific, n_obs, against,
                    in_common=common * size, in_specific=each * size, eta=eta,
                )["power"]
                for size in SIZES
            }).T  # fmt: skip
            for test, curve in curves.items():
                colour = list(curves).index(test.removesuffix(", t fit"))
                if not eta or colour < 3:
                    ax.plot(curve, "--" if "t fit" in test else "-", color=f"C{colour}", label=test)
            ratio = loadings[:, 0] ** 2 @ (1 / (noise * specific))
            title = f"{name}: " + ("t(6)" if eta else f"signal {ratio / (1 + ratio):.2f}")
            title += {0: ", specific only"}.get(common, "") + {0: ", common only"}.get(each, "")
            ax.set(title=title, xlabel="coefficient", ylabel="power")
            ax.label_outer()
            midway[name] = curves.iloc[len(SIZES) // 2]
        for row in axes:
            report.one_legend(row)
        page.figure(
            f"power-{against}", f"Figures {numbers}: local power against {against.upper()}", figure
        )
        table = pd.DataFrame(midway).loc[list(curves)]
        rows = {
            k: ["" if np.isnan(v) else report.short(v, 3) for v in row]
            for k, row in table.iterrows()
        }
        note = "These are closed forms at the 5% level, so they have no Monte Carlo error."
        page.table(
            f"The same against {against.upper()}, at a coefficient of .05", rows, list(table), note
        )
