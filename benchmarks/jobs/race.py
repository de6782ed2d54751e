"""Timing jaxfactor and its peers in turns."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import timed
from numpy.typing import ArrayLike

import jaxfactor as jf

TIE = 1e-6  # in the log-likelihood


def peak_gigabytes() -> float:
    """Of this process alone. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def samples(
    model: jf.AbstractModel,
    theta: dict[str, ArrayLike],
    count: int,
    n_obs: int,
    dist: str = "normal",
) -> np.ndarray:
    study = []
    jf.monte_carlo(
        lambda key: jf.simulate(model, theta, n_obs, key, dist),
        lambda ys: study.append(ys) or {"first": ys[:, 0]},
        count,
        progress=False,
    )
    return np.concatenate(study)


def with_errors(fit: jf.Fit | jf.FitBatch) -> jf.Fit | jf.FitBatch:
    fit.se()
    return fit


def race(
    ours: Callable[[], Any],
    count: int,
    peers: Mapping[str, Callable[[Any], Any]],
    cases: Sequence[Any],
    rounds: int = 4,
    warm: bool = True,
    setup: Callable[[], Any] = lambda: None,
) -> tuple[Any, dict[str, float], dict[str, list[Any]]]:
    """Our result, how many times as fast it came as each peer's, and their results.

    In each round `ours` makes all of its `count` fits, and each peer fits its share of `cases`.
    The time of `setup` is taken off ours. It is for the compiling that each study does afresh.
    """
    first, result = timed(ours)
    memory, own = peak_gigabytes(), 0.0
    seconds, found = dict.fromkeys(peers, 0.0), {name: [] for name in peers}
    for share in np.array_split(np.arange(len(cases)), rounds):
        own += (timed(ours)[0] - timed(setup)[0]) / rounds
        for name, peer in peers.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if warm and not found[name]:
                    peer(cases[0])
                for i in share:
                    took, estimates = timed(peer, cases[i])
                    seconds[name] += took / len(cases)
                    found[name].append(estimates)
    each = ", ".join(f"{name} {1000 * took:.4g}" for name, took in seconds.items())
    print(f"  ms a fit: jaxfactor {1000 * own / count:.4g}, {each}")
    print(f"  compiling {first - own:.1f} s, peak memory {memory:.2f} GB")
    return result, {name: took * count / own for name, took in seconds.items()}, found


def require_as_good(name: str, ours: ArrayLike, theirs: ArrayLike) -> None:
    """Both are log-likelihoods, as we define them."""
    lead = np.atleast_1d(np.asarray(theirs) - np.asarray(ours))
    print(f"  {name}'s estimates beat ours in {(lead > TIE).sum()} of {len(lead)} fits")
    if (lead > TIE).any() or np.isnan(lead).mean() > 0.1:
        raise SystemExit(f"  by up to {np.max(lead):.3g}, so no ratio is given")


def logliks(
    model: jf.AbstractModel, thetas: list[dict[str, Any]], ys: ArrayLike, dist: str = "normal"
) -> np.ndarray:
    with jax.enable_x64(True):
        return np.array([jf.loglik(model, *own, dist) for own in zip(thetas, ys, strict=True)])
