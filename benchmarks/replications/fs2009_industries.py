"""Section 5 of Fiorentini and Sentana (2009): five industry portfolios, and then ten."""

import numpy as np
import pandas as pd
import report
from linearmodels.datasets import french

import jaxfactor as jf
from jaxfactor import diagnostics

# Means, standard deviations and the lower triangle of the correlations.
TABLE_2 = """
    .566 4.481
    .543 4.178 .804
    .497 5.320 .734 .718
    .733 4.995 .710 .668 .634
    .500 4.998 .878 .848 .739 .708"""
# Loadings and then specific variances, each by PML, ML and SSP.
TABLE_3 = """
    4.130 4.309 4.292 3.024 3.263 3.215
    3.708 3.840 3.847 3.710 3.683 3.705
    4.223 4.337 4.342 10.465 8.453 8.997
    3.791 4.120 4.075 10.574 10.915 10.870
    4.740 4.900 4.909 2.518 3.105 3.062"""
# P-values in percent: common, specific and joint, each by PML, ML and SSP.
TABLE_4 = {
    ("ar", 1): ".35 2.64 1.35 1.46 2.70 1.45 .11 .87 .30",
    ("ar", 3): "19.75 35.49 24.04 1.40 8.84 4.11 1.52 11.31 4.71",
    ("ar", 12): "39.59 53.85 59.63 .06 0 0 .11 0 0",
    ("arch", 1): ".36 6.12 1.79 0 0 0 0 0 0",
    ("garch", 1): "0 .26 .01 0 0 0 0 0 0",
}
Options = dict[str, dict[str, str]]


def ten_industries() -> pd.DataFrame:
    """From French's twelve. His ten merge two pairs of them by value, and these equally."""
    table = 100 * french.load().set_index("dates").loc["1952":"2008"]
    twelve = table.loc[:, "NoDur":"Other"].sub(table["RF"], axis=0)
    for name, other in {"Manuf": "Chems", "Other": "Money"}.items():
        twelve[name] = (twelve[name] + twelve.pop(other)) / 2
    return twelve


def _tests(
    page: report.Page, title: str, returns: pd.DataFrame, fits: dict[str, jf.Fit], note: str
) -> None:
    rows = {}
    for (against, lags), text in TABLE_4.items():
        paper = iter(report.published(text)[0] if returns.shape[1] == 5 else [np.nan] * 9)
        for where in ("common", "specific", "joint"):
            tests = (
                diagnostics.factor_dynamics(
                    own, against, where, lags, True, robust="full", presample=returns[:12]
                )
                for own in fits.values()
            )
            name = f"{against.upper()}({'1,1' if against == 'garch' else lags}), {where}"
            rows[name] = [report.beside(100 * own.pvalue, next(paper), 2) for own in tests]
    page.table(title, rows, list(fits), f"P-values in percent. {note}")


def _fitted(returns: pd.DataFrame, options: Options) -> dict[str, jf.Fit]:
    return {k: jf.fit(jf.models.StaticFactor(), returns[12:], **how) for k, how in options.items()}


def _five(page: report.Page, returns: pd.DataFrame, options: Options) -> None:
    sample, fits = returns[12:], _fitted(returns, options)
    ours = pd.concat([sample.mean(), sample.std(), sample.corr().iloc[:, :4]], axis=1)
    rows = {
        name: [*map(report.beside, own, paper, [3] * 6), *[""] * (6 - len(paper))]
        for (name, own), paper in zip(ours.iterrows(), report.published(TABLE_2), strict=True)
    }
    note = "Monthly excess returns for 1953-2008, from a later vintage than the paper's."
    page.table("Table 2: the five industries", rows, ["mean", "sd", *sample.columns[:4]], note)

    keys = [(what, fit) for what in ("loadings", "specific") for fit in fits]
    rows = {
        name: [
            report.beside(fits[fit].theta[what].flat[i], own, 3)
            for (what, fit), own in zip(keys, paper, strict=True)
        ]
        for i, (name, paper) in enumerate(zip(sample, report.published(TABLE_3), strict=True))
    }
    page.table("Table 3: the static factor model", rows, [", ".join(key) for key in keys])

    cov, theta = sample.cov(ddof=0).to_numpy(), fits["PML"].theta
    fitted = theta["loadings"] @ theta["loadings"].T + np.diag(theta["specific"])
    figures = {
        "first principal component's share": (np.linalg.eigvalsh(cov)[-1] / cov.trace(), 0.79, 2),
        "percent of the squared covariances fitted": (
            100 * (fitted**2).sum() / (cov**2).sum(),
            99.47,
            2,
        ),
        "normality test": (diagnostics.normality(fits["PML"]).statistic, 1478.9, 1),
        "asymmetry test, normal": (
            diagnostics.asymmetry(fits["PML"], robust="none").statistic,
            7.01,
            2,
        ),
        "eta": (fits["ML"].theta["eta"], 0.189, 3),
        "asymmetry test, t": (diagnostics.asymmetry(fits["ML"]).statistic, 3.83, 2),
    }
    rows = {name: [report.beside(*own)] for name, own in figures.items()}
    page.table("The figures in the text of section 5", rows, ["ours / the paper's"])
    _tests(
        page,
        "Table 4: the tests",
        returns,
        fits,
        "AR(3) and AR(12) have one coefficient for all lags.",
    )


def add(page: report.Page, options: Options) -> None:
    if file := page.reference("ind5_excess_1952_2008.csv", "The application to five industries"):
        _five(page, pd.read_csv(file, index_col="yyyymm"), options)
    if not page.quick:
        returns = ten_industries()
        note = (
            "The paper prints none, and calls them rather similar. These ten are French's twelve, "
            "with chemicals averaged into manufacturing and finance into the rest."
        )
        _tests(page, "The tests on ten industries", returns, _fitted(returns, options), note)
