"""The work of each subcommand."""

import contextlib
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfactor as jf
from jaxfactor._command import choices, data
from jaxfactor._command.output import Report, tabulated
from jaxfactor._data.user_tables import date_text
from jaxfactor._forecasts.holding import Compounded, Holding, Summed
from jaxfactor._results.summary import fit_title

_SHOCKS = {
    "parametric": "the fitted distribution",
    "historical": "the residuals",
    "evt": "the residuals with Pareto tails",
}


def _keep_compiled_code() -> None:
    """In JAX's own cache. A folder that cannot be written just means no cache."""
    with contextlib.suppress(OSError, RuntimeError):
        if not jax.config.values["jax_compilation_cache_dir"]:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfactor"
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def run(given: Namespace, y: pd.DataFrame, x: pd.DataFrame | None) -> Report:
    if given.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_compiled_code()
    if given.command == "forecast" and given.historical and given.risk not in (None, "historical"):
        raise ValueError(f"--historical contradicts --risk {given.risk}")
    future = data.future(given, x) if given.command == "forecast" else None
    estimate: Any = jf.fit_batch if given.command == "batch" else jf.fit
    fixed = choices.assignments("--fixed", given.fixed)
    how = {"x": x, "fixed": fixed, "method": given.method, "missing": given.missing}
    how["suspect"] = given.suspect
    how["restarts"] = given.restarts
    fit = estimate(choices.model(given), y, choices.distribution(given), **how)
    if given.save:
        fit.save(given.save)
    if given.command == "batch":
        return _batch(fit, given.se)
    report = _fit(fit, given.se)
    if given.command == "fit":
        return report
    if not fit.converged:
        raise ValueError(f"the fit has {fit.status}")
    return (
        _diagnose(fit, report)
        if given.command == "diagnose"
        else _forecast(fit, report, given, future)
    )


def _facts(fit: jf.Fit | jf.FitBatch) -> dict[str, Any]:
    fields = "loglik", "aic", "bic", "n_obs", "converged", "status"
    absent = ("aic", "bic") if isinstance(fit, jf.Fit) and not fit.converged else ()
    return {name: None if name in absent else getattr(fit, name) for name in fields}


def _fit(fit: jf.Fit, kind: str | None) -> Report:
    table = pd.concat(
        [fit.params.rename("estimate"), fit.se(kind), fit.conf_int(0.95, kind)], axis=1
    )
    facts = {"model": fit_title(fit), "params": fit.params, "se": table["se"], **_facts(fit)}
    facts |= {"at_bound": fit.at_bound, "unidentified": fit.unidentified}
    return Report(fit.summary(kind), table.rename_axis("parameter"), facts, fit.converged)


def _batch(fits: jf.FitBatch, kind: str | None) -> Report:
    params = fits.params.rename_axis("series")
    se = fits.se(kind)
    others = pd.DataFrame(_facts(fits), params.index)
    facts = {"model": fit_title(fits), "params": params, "se": se, **dict(others.items())}
    facts["at_bound"] = dict(zip(params.index, fits.at_bound, strict=True))
    brief = params.assign(loglik=fits.loglik, status=[s.partition(":")[0] for s in fits.status])
    table = pd.concat([params, se.add_prefix("se "), others], axis=1).rename_axis("series")
    return Report(tabulated(fit_title(fits), brief, []), table, facts, bool(fits.converged.any()))


def _diagnose(fit: jf.Fit, report: Report) -> Report:
    table = jf.diagnose(fit)
    notes = [f"{test}: {note}." for test, note in table["note"].items() if note]
    summary = tabulated(f"Tests of {fit_title(fit)}", table.drop(columns="note"), notes)
    return Report(summary, table, report.facts | {"tests": table}, True)


def _forecast(fit: jf.Fit, report: Report, given: Namespace, x: pd.DataFrame | None) -> Report:
    try:
        weights = given.weights and [float(own) for own in data.listed(given.weights)]
    except ValueError:
        raise ValueError(f"--weights takes numbers, as in 0.6,0.4; got {given.weights!r}") from None
    method = "historical" if given.historical else given.risk
    ahead = fit.forecast(given.horizon, x, method=method, seed=given.seed)
    found: dict[str, pd.Series] = {"mean": ahead.mean, "volatility": ahead.volatility}
    if weights:
        own = np.array(weights)
        fit._weights(own)  # checks them
        cov = np.reshape(np.asarray(ahead.cov), (given.horizon, len(own), -1))
        mean = np.reshape(np.asarray(ahead.mean), (given.horizon, -1)) @ own
        moments = {"mean": mean, "volatility": np.sqrt(cov @ own @ own)}
        found = {name: pd.Series(values, found["mean"].index) for name, values in moments.items()}
    unit = 1 if given.percent is False else 100
    holding: Holding = Compounded(unit) if given.simple else Summed(cumulative=True)
    found["value_at_risk"] = ahead._loss("quantile", given.level, weights, holding)
    found["expected_shortfall"] = ahead._loss("tail_mean", given.level, weights, holding)
    dated = isinstance(fit._labels[0].dates, pd.DatetimeIndex)
    origin = date_text(ahead.origin) if dated else f"row {ahead.origin}"
    dates = list(map(date_text, ahead.dates)) if dated and ahead.dates is not None else None
    if several := found["mean"].ndim == 2:
        table = pd.concat({k: v.stack() for k, v in found.items()}, axis=1)
        table = table.rename_axis(["step", "series"]).reset_index("series")
    else:
        table = pd.DataFrame(found)
    if dates:
        table.insert(0, "date", np.array(dates)[table.index - 1])
    facts = {"origin": origin, "dates": dates, "level": given.level, "exact": ahead.exact}
    facts |= {
        k: {s: c.tolist() for s, c in v.items()} if several else v.tolist()
        for k, v in found.items()
    }
    method = method or fit._for_risk
    facts |= {"risk": method, "compounded": given.simple}
    total = "the compounded simple returns" if given.simple else "the sum of the log returns"
    notes = [
        f"Step 1 is the first date after {origin}. The risk is that of {total} up to each step, at "
        f"level {given.level:g}, from {_SHOCKS[method]}, and is simulated beyond step 1."
    ]
    if not (given.simple or given.prices) and given.horizon > 1:
        notes.append(
            "If the file holds simple returns, pass --simple with --percent or --no-percent."
        )
    title = f"Forecast of {'a portfolio under ' * bool(weights)}{fit_title(fit)}"
    return Report(tabulated(title, table, notes), table, report.facts | facts, True)
