"""Figures 1 to 4 of Sentana and Fiorentini (1997): the ARCH test and the likelihood-ratio test."""

import numpy as np
import report
from scipy import stats

import jaxfactor as jf

Design = tuple[int, float, float, float, float]  # factors, small loading, alpha, beta, gamma

FORMS = {
    f"{name}, {sides}": {"form": form, "one_sided": sides == "one-sided"}
    for name, form in {"Hessian": "hessian", "outer product": "outer-product"}.items()
    for sides in ("one-sided", "two-sided")
}


def statistics(ys: np.ndarray, fits: dict[str, dict[str, np.ndarray]]) -> dict[str, object]:
    if "R" in fits:
        ratio = 2 * np.maximum(fits["ML"]["loglik"] - fits["R"]["loglik"], 0)
        return {"LR.pvalue": stats.chi2.sf(ratio, 1)}
    static = jf.fit_batch(jf.models.StaticFactor(mean="zero"), ys)
    return {name: jf.diagnostics.factor_arch(static, **how) for name, how in FORMS.items()}


def _null(design: Design) -> Design:
    """The nearest design in which the test's null holds."""
    return (1, 0, 0.0, 0.0, design[4]) if design[0] == 1 else (2, 0, *design[2:])


def _label(design: Design) -> str:
    return "alpha {:g}, beta {:g}, gamma {:g}".format(*design[2:])


def _rates(
    page: report.Page, title: str, studies: dict[Design, jf.Study], columns: list[str]
) -> None:
    rows = {}
    for design, study in studies.items():
        kind = "rate" if design == _null(design) else "adjusted"
        rates = study.rejections(null=studies[_null(design)], columns=columns)
        name = f"{'size' if kind == 'rate' else 'power'}: {_label(design)}"
        rows[name] = [page.cell(own, 3) for own in rates[[kind, f"{kind}_mcse"]].to_numpy()]
    page.table(title, rows, columns, "At the 5% level. Powers are adjusted for size.")


def add(page: report.Page, studies: dict[Design, jf.Study]) -> None:
    one, two = ({k: v for k, v in studies.items() if k[0] == count} for count in (1, 2))
    _rates(page, "The test for ARCH in the common factor", one, list(FORMS))
    nulls = [design for design in one if design == _null(design)]
    figure, axes = report.panels(2, len(nulls), sharey="row")
    for (top, bottom), null in zip(axes.T, nulls, strict=True):
        jf.plots.discrepancy(one[null], list(FORMS), ax=top).set(title=f"Size, gamma {null[4]:g}")
        for colour, design in enumerate(k for k in one if k != null == _null(k)):
            curves = one[design].size_power(one[null], list(FORMS)[:2], up_to=0.15)
            for (name, curve), style in zip(curves.items(), ("-", "--"), strict=True):
                label = f"alpha {design[2]:g}, {name.split(', ')[1]}"
                bottom.plot(curve, style, color=f"C{colour}", label=label)
        bottom.set(title=f"Power, gamma {null[4]:g}", xlabel="actual size", ylabel="power")
    for row in axes:
        report.one_legend(row)
    page.figure("arch", "Figures 1 and 2: size and power of the ARCH test", figure)
    if not two:
        return
    _rates(page, "The likelihood-ratio test of the zero loading", two, ["LR"])
    figure, ((size, power),) = report.panels(1, 2)
    for design, study in two.items():
        if design == _null(design):
            size.plot(study.discrepancy("LR", up_to=1)["LR"])
        else:
            power.plot(study.size_power(two[_null(design)], "LR")["LR"], label=_label(design))
    size.axhline(0, color="0.6", lw=0.8)
    size.set(title="Size", xlabel="nominal size", ylabel="actual less nominal size")
    power.set(title="Power", xlabel="actual size", ylabel="power")
    power.legend(frameon=False)
    page.figure("lr", "Figures 3 and 4: size and power of the likelihood-ratio test", figure)
