"""Fiorentini and Sentana (2009, section 4): the size plots, and the powers of Table 1."""

from functools import partial
from typing import Any

import jax
import numpy as np
import report

import jaxfactor as jf
from jaxfactor.diagnostics import factor_dynamics, hosking, vech
from jaxfactor.distributions import AsymmetricT, ScaleMixture

PAPER_REPS, N_OBS = 20_000, 720
C, GAMMA = np.array([[5.0], [4], [5], [4], [5]]), np.array([5.0, 9, 5, 9, 5])
STATIC = {"mu": C[:, 0] / 10, "loadings": C, "specific": GAMMA}
AR = {
    "loadings": C * np.sqrt(1 - 0.03**2),
    "specific": GAMMA * (1 - 0.045**2),
    "factor_ar": [[0.03]],
    "specific_ar": np.full((5, 1), 0.045),
}
GARCH = {"alpha": [0.05], "beta": [0.75], "specific_alpha": 0.05, "specific_beta": 0.75}
DYNAMICS = {
    "null": (jf.models.StaticFactor(), STATIC, ("ar", "arch", "garch")),
    "ar": (jf.models.DynamicFactor(), STATIC | AR, ("ar",)),
    "garch": (
        jf.models.LatentFactorGARCH(specific_garch="shared"),
        STATIC | GARCH,
        ("arch", "garch"),
    ),
}
SHOCKS = {
    "normal": ("normal", {}),
    "t6": ("t", {"eta": 1 / 6}),
    "mixture": (ScaleMixture(), {"probability": 0.05, "ratio": 0.1438}),
    "asymmetric": (AsymmetricT(root="cholesky"), {"eta": 1 / 6, "skew": np.full(5, -1e6)}),
}
FITS = {"PML": {}, "ML": {"dist": "t"}, "SSP": {"method": "ssp"}}
RIVALS = {
    "ar": (hosking, {"general": "full", "vecd": "diagonal", "portfolio": "portfolio"}),
    "arch": (vech, {"general": "full", "vech": "vech", "vecd": "vecd", "portfolio": "portfolio"}),
    "garch": (None, {}),
}
# Raw rates and then size-adjusted ones, with the tests in the order of `tests`.
TABLE_1 = {
    ("ar", "normal"): """
        .121 .121 .126 .395 .396 .401 .402 .402 .411 .203 .110 .121
        .116 .115 .117 .390 .391 .376 .398 .399 .381 .209 .109 .117""",
    ("ar", "t6"): """
        .120 .143 .155 .391 .500 .524 .397 .509 .539 .202 .110 .120
        .119 .143 .138 .394 .502 .479 .399 .511 .489 .206 .110 .118""",
    ("arch", "normal"): """
        .263 .261 .228 .391 .391 .315 .469 .473 .389 .279 .197 .219 .259
        .270 .270 .264 .401 .405 .391 .480 .487 .475 .215 .192 .222 .265""",
    ("arch", "t6"): """
        .229 .238 .259 .377 .397 .444 .438 .484 .543 .510 .293 .258 .226
        .265 .267 .268 .339 .384 .423 .390 .467 .517 .196 .189 .223 .265""",
    ("garch", "normal"): """
        .321 .321 .292 .499 .499 .437 .592 .594 .525
        .358 .355 .350 .538 .540 .533 .631 .635 .622""",
    ("garch", "t6"): """
        .286 .330 .352 .456 .545 .600 .530 .652 .714
        .337 .372 .380 .511 .554 .612 .574 .662 .726""",
}


def tests(against: str) -> list[str]:
    own = [f"{where} {fit}" for where in ("common", "specific", "joint") for fit in FITS]
    return [f"{against} {name}" for name in (*own, *RIVALS[against][1])]


def analyse(alternatives: tuple[str, ...], y: jax.Array) -> dict[str, Any]:
    fits = {name: jf.estimate(jf.models.StaticFactor(), y, **how) for name, how in FITS.items()}
    found = {}
    for against in alternatives:
        rival, forms = RIVALS[against]
        for name in tests(against):
            _, what, *fit = name.split()
            if fit:
                found[name] = factor_dynamics(fits[fit[0]], against, what)
            else:
                found[name] = rival(fits["PML"], form=forms[what])
    return found


def main() -> None:
    given = report.options(__doc__, PAPER_REPS)
    studies = {}
    for dynamics, (model, theta, alternatives) in DYNAMICS.items():
        for shocks, (dist, shape) in list(SHOCKS.items())[: 4 if dynamics == "null" else 2]:
            draw = partial(jf.simulate, model, theta | shape, N_OBS, dist=dist)
            studies[dynamics, shocks] = report.run(
                f"{dynamics}-{shocks}", draw, partial(analyse, alternatives), given.reps, given.out
            )

    for against in RIVALS:
        columns, rows = [], {name.partition(" ")[2]: [] for name in tests(against)}
        for shocks in ("normal", "t6"):
            study = studies["ar" if against == "ar" else "garch", shocks]
            rates = study.rejections(null=studies["null", shocks], columns=tests(against))
            papers = report.published(TABLE_1[against, shocks])
            for kind, paper in zip(("rate", "adjusted"), papers, strict=True):
                columns.append(f"{shocks}, {'raw' if kind == 'rate' else kind}")
                ours = rates[[kind, f"{kind}_mcse"]].to_numpy()
                for row, own, theirs in zip(rows.values(), ours, paper, strict=True):
                    row.append(report.cell(own, 3, theirs, given.reps / PAPER_REPS))
        report.show(f"Table 1, tests against {against.upper()}", rows, columns)

    sizes = {shocks: studies["null", shocks].rejections() for shocks in SHOCKS}
    rows = {
        name: [report.cell(own.loc[name, ["rate", "rate_mcse"]], 3) for own in sizes.values()]
        for against in RIVALS
        for name in tests(against)
        if "common" not in name and "specific" not in name
    }
    report.show("Sizes at the 5% level", rows, list(SHOCKS))
    if given.out:
        plot_sizes({shocks: studies["null", shocks] for shocks in SHOCKS}, given.out)


def plot_sizes(nulls: dict[str, jf.Study], folder: Any) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        3, 4, figsize=(14, 8), sharex=True, sharey=True, layout="constrained"
    )
    for row, against in zip(axes, RIVALS, strict=True):
        shown = [name for name in tests(against) if "joint" in name or name.count(" ") == 1]
        for ax, (shocks, study) in zip(row, nulls.items(), strict=True):
            jf.plots.discrepancy(study, shown, ax=ax)
            ax.set(
                title=f"{against.upper()} tests, {shocks}",
                ylim=(-0.1, 0.2),
                xticks=[0, 0.05, 0.1, 0.15],
            )
            ax.get_legend().remove()
            ax.label_outer()
        row[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(folder / "fs2009-sizes.png", dpi=80)


if __name__ == "__main__":
    main()
