"""The main job on real returns: `python -m jaxfactor.demo`. It needs the `demo` extra."""

import numpy as np
import pandas as pd

import jaxfactor as jf

_INDUSTRIES = [
    "NoDur", "Durbl", "Manuf", "Enrgy", "Chems", "BusEq",
    "Telcm", "Utils", "Shops", "Hlth", "Money", "Other",
]  # fmt: skip
_WINDOW = 1000  # trading days
_STEP = 21


def _data() -> tuple[pd.DataFrame, pd.Series]:
    """Kenneth French's industries, as monthly excess returns, and the daily S&P 500, in percent."""
    try:
        from arch.data import sp500
        from linearmodels.datasets import french
    except ImportError as error:
        raise SystemExit(
            f"The demo reads its data from {error.name}: pip install arch linearmodels"
        ) from None
    monthly = french.load().set_index("dates")
    industries = 100 * monthly[_INDUSTRIES].sub(monthly["RF"], axis=0)
    return industries, 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()


def _show(heading: str, *parts: object) -> None:
    print(f"\n{heading}", *parts, sep="\n\n", flush=True)


def _main() -> None:
    industries, sp500 = _data()
    model = jf.models.LatentFactorGARCH()

    fit = jf.fit(model, industries, dist="t")
    _show("1. One latent factor with a GARCH variance behind 12 industries", fit.summary())

    gaussian = jf.fit(model, industries)
    _show("2. Would the normal have done?", jf.diagnostics.normality(gaussian))

    report = jf.check_derivatives(model, fit.theta, industries, dist="t")
    _show("3. Autodiff against the papers' closed forms, at the estimates", report)

    fits = jf.fit_batch(jf.models.GARCH(), industries, dist="t")
    _show("4. GARCH-t for each industry", fits.params.round(4), fits.summary())

    ends = reversed(range(len(sp500), _WINDOW - 1, -_STEP))  # so that the last is the latest date
    windows = {sp500.index[end - 1]: sp500.iloc[end - _WINDOW : end] for end in ends}
    moving = jf.fit_batch(jf.models.GARCH(), windows, dist="t")
    heading = f"5. GARCH-t on {len(moving)} windows of the S&P 500, by last date (every 12th shown)"
    _show(heading, moving.params.iloc[::12].round(4), moving.summary())

    if not (fit.converged and report.ok and fits.converged.all() and moving.converged.all()):
        raise SystemExit("A fit did not converge, or a derivative disagrees.")


if __name__ == "__main__":
    _main()
