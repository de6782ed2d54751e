"""GARCH(1,1)-t with standard errors on many series, beside `arch` and `scivol`, on one core.

    python benchmarks/garch_batch.py [--series 2048] [--length 2000] [--rounds 4]

The contenders take turns, so that a drift in the machine's speed falls on all alike. In each round
jaxfactor fits every series and each peer fits its share. A missed target gives exit status 1.
"""

import argparse
import warnings
from collections import defaultdict

from harness import Targets, machine, pin_to_cores, timed

pin_to_cores(1)  # before any library counts the cores

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import scivol  # noqa: E402
from arch import arch_model  # noqa: E402

import jaxfactor as jf  # noqa: E402

TRUTH = {"mu": 0.0, "omega": 0.05, "alpha": 0.08, "beta": 0.9, "eta": 1 / 7}
TIE = 1e-7  # in the log-likelihood

DECLARED = jf.Model(
    params={
        "mu": jf.Param(0.0),
        "omega": jf.Param(0.05, lower=0),
        "alpha": jf.Param(0.1, lower=0),
        "beta": jf.Param(0.85, lower=0),
    },
    mean=lambda p, state, x: p["mu"],
    cov=lambda p, state, x: state,
    update=lambda p, state, y, x: p["omega"] + p["alpha"] * (y - p["mu"]) ** 2 + p["beta"] * state,
    init=lambda p: p["omega"] / (1 - p["alpha"] - p["beta"]),
    constraints=lambda p: 1 - p["alpha"] - p["beta"],
    presample=lambda p, y, x: p["omega"] + (p["alpha"] + p["beta"]) * jnp.mean((y - p["mu"]) ** 2),
)
OURS = {
    "built-in": jf.models.GARCH(),
    "user-declared": DECLARED,
    "built-in, zero mean": jf.models.GARCH(mean="zero"),
}


def fit_ours(model: object, ys: np.ndarray) -> jf.FitBatch:
    fits = jf.fit_batch(model, ys, dist="t", axis=0, progress=False)
    fits.se()
    return fits


def fit_arch(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fit = arch_model(y, dist="t").fit(disp="off", cov_type="classic")
    return np.asarray(fit.params), np.asarray(fit.std_err)


def fit_scivol(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fit = (scivol.GARCH(1, 1) + scivol.StudentT()).fit(y)
    return np.asarray(fit.params), np.asarray(fit.std_errors)


def worse_than_peer(fits: jf.FitBatch, estimates: list[np.ndarray], ys: np.ndarray) -> int:
    """How many of a peer's estimates beat ours under our likelihood, once inside its constraint."""
    theta = dict(zip(fits.theta, np.transpose(estimates), strict=True))
    excess = np.maximum(theta["alpha"] + theta["beta"], 1)
    theta |= {"alpha": theta["alpha"] / excess, "beta": theta["beta"] / excess}
    theta["eta"] = 1 / theta["eta"]  # the peers report nu
    theirs = jax.vmap(lambda theta, y: jf.loglik(fits.model, theta, y, dist="t"))(theta, ys)
    return int((~(theirs <= fits.loglik + TIE)).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("series", 2048), ("length", 2000), ("rounds", 4)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), options.series)
    draw = jax.vmap(lambda key: jf.simulate(OURS["built-in"], TRUTH, options.length, key, "t"))
    ys = np.asarray(draw(keys))
    print(machine("jax", "arch", "scivol"))
    print(f"{len(ys)} series of {options.length} observations\n")

    first = {name: timed(fit_ours, model, ys)[0] for name, model in OURS.items()}
    peers = {"arch": fit_arch, "scivol": fit_scivol}
    seconds, fits, estimates = defaultdict(float), {}, defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers' notes on single series
        for peer in peers.values():
            peer(ys[0])
        for share in np.array_split(ys, options.rounds):
            for name, model in OURS.items():
                took, fits[name] = timed(fit_ours, model, ys)
                seconds[name] += took / options.rounds
            for name, peer in peers.items():
                for y in share:
                    took, (params, _) = timed(peer, y)
                    seconds[name] += took
                    estimates[name].append(params)

    print(f"{'':22}{'ms a fit':>9}{'compiling, s':>14}")
    for name, took in seconds.items():
        compiling = f"{first[name] - took:14.1f}" if name in first else ""
        print(f"{name:22}{1000 * took / len(ys):9.3f}{compiling}")

    targets, ours = Targets(), seconds["built-in"]
    targets.at_least("times as fast as arch", seconds["arch"] / ours, 50)
    targets.at_least("times as fast as scivol, which has no mean", seconds["scivol"] / ours, 6)
    targets.at_most("user-declared over built-in", seconds["user-declared"] / ours, 1.5)
    targets.at_least(
        "percent converged", min(100 * f.converged.mean() for f in fits.values()), 99.9
    )
    for peer, name in (("arch", "built-in"), ("scivol", "built-in, zero mean")):
        count = worse_than_peer(fits[name], estimates[peer], ys)
        targets.at_most(f"optima worse than {peer}'s", count, 0)
    targets.finish()


if __name__ == "__main__":
    main()
