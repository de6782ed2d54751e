"""Models of several series, beside their peers or the plain JAX baseline."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from harness import Targets, timed

import jaxfactor as jf
from jobs import baseline
from jobs.race import TIE, logliks, race, require_as_good, samples, with_errors

LATENT = jf.models.LatentFactorGARCH()


def factor_truth(n: int, k: int = 1) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.6, 1.4, n), 0.6 * rng.normal(size=(n, k - 1))])
    return {"mu": np.zeros(n), "loadings": loadings, "specific": rng.uniform(0.5, 1.5, n)}


def _latent(n: int, n_obs: int, count: int, share: int, dynamics: tuple[float, float]) -> float:
    truth = factor_truth(n) | dict(zip(("alpha", "beta"), dynamics, strict=True))
    ys = samples(LATENT, truth, count, n_obs)
    if count == 1:
        ours, ys = partial(jf.fit, LATENT, ys[0]), [ys[0]] * share
    else:
        ours = partial(jf.fit_batch, LATENT, ys, progress=False)
    fits, ratios, found = race(ours, count, {"baseline": baseline.fit}, ys[:share])
    theirs = logliks(LATENT, found["baseline"], ys[:share])
    require_as_good("the baseline", np.resize(fits.loglik, share), theirs)
    return ratios["baseline"]


def latent3(targets: Targets) -> None:
    """2,048 latent factor GARCH fits, N = 3, T = 240"""
    targets.at_least("times as fast as the baseline", _latent(3, 240, 2048, 128, (0.2, 0.6)), 75)


def latent5(targets: Targets) -> None:
    """2,048 latent factor GARCH fits, N = 5, T = 720"""
    targets.at_least("times as fast as the baseline", _latent(5, 720, 2048, 64, (0.1, 0.85)), 60)


def latent30(targets: Targets) -> None:
    """one latent factor GARCH fit, N = 30, T = 2500"""
    targets.at_least("times as fast as the baseline", _latent(30, 2500, 1, 4, (0.1, 0.85)), 10)


def study(targets: Targets) -> None:
    """8,000 replications of the one-factor study of Sentana and Fiorentini (1997)"""
    model, reps = jf.models.LatentFactorGARCH(mean="zero"), 8000
    truth = {"loadings": np.ones((3, 1)), "specific": np.full(3, 0.5), "alpha": 0.2, "beta": 0.6}
    draw = partial(jf.simulate, model, truth, 240)
    ys, peers = samples(model, truth, 128, 240), {"baseline": partial(baseline.fit, constant=False)}

    def analyse(y: jax.Array) -> dict[str, jf.Estimate]:
        return {"fit": jf.estimate(model, y)}

    def on_host(ys: np.ndarray) -> dict[str, jf.FitBatch]:
        return {"fit": jf.fit_batch(model, ys)}

    for name, function in {"per sample": analyse, "in batches": on_host}.items():
        run = partial(
            jf.monte_carlo, draw, function, progress=False, per_sample=function is analyse
        )
        found, ratios, estimates = race(
            partial(run, reps), reps, peers, ys, 2, setup=partial(run, 1)
        )
        theirs = logliks(model, estimates["baseline"], ys)
        require_as_good("the baseline", found.results["fit.loglik"][: len(ys)], theirs)
        targets.at_least(f"{name}: times as fast as the baseline", ratios["baseline"], 75)
    fat = partial(samples, model, truth | {"eta": 0.2}, n_obs=240, dist="t")
    ys = fat(reps)
    drawing = timed(fat, 4 * reps)[0] - timed(fat, 1)[0]  # each call compiles
    drawing, fitting = drawing / 4, timed(jf.fit_batch, model, ys, progress=False)[0]
    targets.at_most("drawing t samples over fitting", drawing / fitting, 0.5)


def static(targets: Targets) -> None:
    """one static factor model, N = 500, k = 3, T = 2500"""
    from sklearn.decomposition import FactorAnalysis

    model = jf.models.StaticFactor(3)
    ys = [samples(model, factor_truth(500, 3), 1, 2500)[0]] * 4

    def theirs(y: np.ndarray) -> dict[str, Any]:
        fit = FactorAnalysis(3, tol=1e-6, svd_method="lapack").fit(y)
        return {"mu": fit.mean_, "loadings": fit.components_.T, "specific": fit.noise_variance_}

    fit, ratios, found = race(partial(jf.fit, model, ys[0]), 1, {"scikit-learn": theirs}, ys)
    require_as_good("scikit-learn", fit.loglik, logliks(model, found["scikit-learn"], ys))
    targets.at_least("times as fast as scikit-learn", ratios["scikit-learn"], 5)
    ratios = race(lambda: with_errors(jf.fit(model, ys[0])), 1, {"scikit-learn": theirs}, ys)[1]
    targets.at_least("the same, with our standard errors", ratios["scikit-learn"], 2)


def _reference(name: str) -> pd.DataFrame:
    if "JAXFACTOR_REFERENCE_DATA" not in os.environ:
        raise SystemExit(f"  this needs {name}, in the folder named by JAXFACTOR_REFERENCE_DATA")
    return jf.read_returns(Path(os.environ["JAXFACTOR_REFERENCE_DATA"]) / name)


def dynamic(targets: Targets) -> None:
    """one dynamic factor model of five industries, with AR(1) factor and errors, T = 672"""
    from statsmodels.tsa.api import DynamicFactor

    y = _reference("ind5_excess_1952_2008.csv").loc["1953":].to_numpy()
    model, ys = jf.models.DynamicFactor(mean="zero"), [y - y.mean(axis=0)] * 4

    def theirs(y: np.ndarray) -> dict[str, Any]:
        fit = DynamicFactor(y, 1, 1, error_order=1).fit(disp=False, maxiter=1000)
        assert len(fit.bse)
        names = "loadings", "specific", "factor_ar", "specific_ar"
        return dict(zip(names, np.split(fit.params, [5, 10, 11]), strict=True))

    peers = {"statsmodels": theirs}
    fit, ratios, found = race(lambda: with_errors(jf.fit(model, ys[0])), 1, peers, ys)
    require_as_good("statsmodels", fit.loglik, logliks(model, found["statsmodels"], ys))
    targets.at_least("times as fast as statsmodels", ratios["statsmodels"], 20)


def dcc(targets: Targets) -> None:
    """DCC in two steps on 30 Dow stocks, T = 5521"""
    import multiarch

    y = 100 * _reference("dji30ret.csv")
    model = jf.models.DCC(jf.models.GARCH(presample="backcast"))

    def theirs(y: pd.DataFrame) -> np.ndarray:
        fit = multiarch.DCC(y).fit()
        assert len(fit.std_err)
        return np.asarray(fit.params)

    peers = {"multiarch": theirs}
    fit, ratios, found = race(
        lambda: with_errors(jf.fit(model, y, method="two-step")), 1, peers, [y], 1, warm=False
    )
    (estimates,), names = found["multiarch"], ("mu", "omega", "alpha", "beta")
    margins = [dict(zip(names, row, strict=True)) for row in estimates[:120].reshape(30, 4)]
    ours = [{name: fit.theta[name][i] for name in names} for i in range(30)]
    first = [logliks(model.margins, own, y.to_numpy().T) for own in (ours, margins)]
    inside = np.array([own["alpha"] + own["beta"] <= 1 + TIE for own in margins])
    require_as_good("in the first step, multiarch", first[0][inside], first[1][inside])
    with jax.enable_x64(True):
        dynamics = dict(zip(("dcc_alpha", "dcc_beta"), estimates[120:], strict=True))
        second = jf.loglik(model, fit.theta | dynamics, y)
    require_as_good("in the second, multiarch", fit.loglik, second)
    targets.at_least("times as fast as multiarch", ratios["multiarch"], 25)
