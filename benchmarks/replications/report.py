"""What the replications share: their options, and tables that set our figures beside a paper's."""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxfactor as jf

FAR = 4  # combined standard errors
Estimate = tuple[float, float]  # a figure and its Monte Carlo error


def options(doc: str | None, reps: int | None, **flags: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--reps", type=int, default=reps, help="replications of each design")
    parser.add_argument("--out", type=Path, help="a folder for checkpoints and pictures")
    for flag, words in flags.items():
        parser.add_argument(f"--{flag.replace('_', '-')}", action="store_true", help=words)
    return parser.parse_args()


def run(
    name: str, draw: Any, analyse: Any, reps: int, out: Path | None, per_sample: bool = True
) -> jf.Study:
    """All designs have one seed, so they share their random numbers as the papers' do."""
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # failures are counted below
        study = jf.monte_carlo(draw, analyse, reps, out=out and out / name, per_sample=per_sample)
    print(f"{name}: {reps} replications, a fit failed in {study.failed.sum()}", flush=True)
    return study


def resampled(figure: Callable[[np.ndarray], Any], rows: Any) -> Estimate:
    """Any function of the replications, with its error from 200 resamples of them."""
    rows, rng = np.asarray(rows, dtype=float), np.random.default_rng(0)
    draws = [figure(rows[rng.integers(len(rows), size=len(rows))]) for _ in range(200)]
    return float(figure(rows)), float(np.std(draws))


def iqr(values: np.ndarray) -> float:
    return float(np.subtract(*np.quantile(values, [0.75, 0.25])))


def _short(value: float, digits: int) -> str:
    text = f"{value:.{digits}f}"
    return text.replace("0.", ".", 1) if text.lstrip("-").startswith("0.") else text


def cell(ours: Estimate, digits: int, paper: float = np.nan, ratio: float = 1) -> str:
    """`ours (error in its last digits) / the paper's`, in bold if they are far apart.

    The paper's error is taken to be ours, scaled by `ratio`, our replications over its own.
    """
    value, error = ours
    text = f"{_short(value, digits)} ({error * 10**digits:.0f})"
    if np.isnan(paper):
        return text
    combined = np.sqrt(error**2 * (1 + ratio) + 10.0 ** (-2 * digits) / 12)
    text += f" / {_short(paper, digits)}"
    return f"**{text}**" if abs(value - paper) > FAR * combined else text


def published(text: str) -> list[list[float]]:
    return [[float(word) for word in line.split()] for line in text.strip().splitlines()]


def show(title: str, rows: Mapping[str, Sequence[str]], columns: Sequence[str]) -> None:
    table = pd.DataFrame.from_dict(dict(rows), orient="index", columns=list(columns))
    lines = [["", *columns], ["---"] * (len(columns) + 1), *table.itertuples()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)
