"""Starts in which the last regime is unlike the others, and most often short-lived.

The highest maximum often gives one regime to a few outliers, or to dates that alternate quickly
with those of another. The rows below were picked from larger grids, as those that reached the most
maxima of daily, monthly and quarterly series. `benchmarks/local_maxima.py` tries them on others.
"""

from typing import NamedTuple

import numpy as np

from jaxfactor._core.params import Theta

# A regime's alpha and beta.
_SLOW = (0.02, 0.97)
_USUAL = (0.07, 0.88)
_QUICK = (0.3, 0.5)

# Which of the other regimes are the hosts.
_CALMEST = slice(0, 1)
_WILDEST = slice(-1, None)
_EVERY = slice(None)

# The chances of the moves that a start does not set.
_AMONG_OTHERS = 0.02  # to a regime other than the last
_STRAYING = 0.002  # to the last regime, from one that is not a host


class _Unusual(NamedTuple):
    """The last regime, beside its *hosts*: those that it is entered from and returns to."""

    mean: float  # less the hosts', in their standard deviations
    ratio: float  # of its variance to theirs
    entering: float
    leaving: float
    hosts: slice = _EVERY
    others_garch: tuple[float, float] = _USUAL
    garch: tuple[float, float] = _USUAL


# Each row gives the mean, the ratio, and the chances of entering and of leaving.
_WITHOUT_GARCH = (
    _Unusual(0, 8, 0.01, 0.8),
    _Unusual(0, 4, 0.005, 0.05),
    _Unusual(0, 0.1, 0.1, 0.8),
    _Unusual(0, 4, 0.1, 0.9, _CALMEST),
    _Unusual(-1, 2, 0.7, 0.8, _WILDEST),
    *(
        start
        for sign in (-1, 1)
        for start in (
            _Unusual(sign * 3, 0.3, 0.01, 0.8),
            _Unusual(sign * 1.5, 0.3, 0.01, 0.8),
            _Unusual(sign * 1.5, 0.3, 0.05, 0.6),
            _Unusual(sign * 1.3, 0.5, 0.1, 0.9, _CALMEST),
            _Unusual(sign * 1.3, 0.5, 0.03, 0.15, _CALMEST),
        )
    ),
)
_WITH_GARCH = (
    _Unusual(0, 6, 0.03, 0.9, _EVERY, _USUAL, _QUICK),
    _Unusual(0, 6, 0.03, 0.9, _EVERY, _SLOW, _QUICK),
    _Unusual(0, 6, 0.03, 0.9, _EVERY, _SLOW, _SLOW),
    _Unusual(0, 6, 0.03, 0.9, _EVERY, _QUICK, _SLOW),
    _Unusual(0, 4, 0.2, 0.8, _EVERY, _USUAL, _QUICK),
    _Unusual(0, 3, 0.7, 0.9, _EVERY, _SLOW, _USUAL),
    _Unusual(0, 3, 0.03, 0.15, _EVERY, _SLOW, _USUAL),
    _Unusual(0, 3, 0.03, 0.15, _EVERY, _USUAL, _SLOW),
    _Unusual(0, 2, 0.002, 0.002, _EVERY, _SLOW, _QUICK),
    _Unusual(0, 2, 0.04, 0.03, _EVERY, _SLOW, _QUICK),
    _Unusual(0, 2, 0.005, 0.01, _EVERY, _QUICK, _USUAL),
    _Unusual(0, 2, 0.85, 0.98, _EVERY, _QUICK, _USUAL),
    _Unusual(0, 2, 0.8, 0.98, _EVERY, _SLOW, _QUICK),
    _Unusual(-3, 1, 0.01, 0.8),
    _Unusual(-1.5, 1, 0.05, 0.6),
    _Unusual(-1.5, 1, 0.05, 0.6, _EVERY, _SLOW, _QUICK),
    _Unusual(1.5, 1, 0.05, 0.8, _EVERY, _SLOW, _QUICK),
    _Unusual(-1, 1, 0.03, 0.1, _EVERY, _SLOW, _QUICK),
)


def _one_start(regimes: int, unusual: _Unusual) -> Theta:
    """The hosts are adjusted, so that mixed with the last regime they keep their usual moments."""
    others = regimes - 1
    is_host = np.zeros(others, bool)
    is_host[unusual.hosts] = True
    chain = np.full((regimes, regimes), _AMONG_OTHERS / max(others - 1, 1))
    chain[:-1, -1] = np.where(is_host, unusual.entering, _STRAYING)
    returns = np.where(is_host, 1, _AMONG_OTHERS)
    chain[-1, :-1] = unusual.leaving * returns / returns.sum()

    share = unusual.entering / (unusual.entering + unusual.leaving)
    mixed = 1 - share + share * unusual.ratio
    variances = np.geomspace(0.5, 2, others) if others > 1 else np.ones(1)
    size = 1.0 if is_host.all() else variances[is_host].mean()
    variances = np.append(variances / np.where(is_host, mixed, 1), size * unusual.ratio / mixed)
    alpha, beta = np.transpose([unusual.others_garch] * others + [unusual.garch])
    return {
        "mu": np.append(-share * is_host, 1 - share) * unusual.mean * np.sqrt(size),
        "variance": variances,
        "omega": variances * (1 - alpha - beta),
        "alpha": alpha,
        "beta": beta,
        "transition": chain[~np.eye(regimes, dtype=bool)],
    }


def unusual_regimes(regimes: int, means_switch: bool, garch: bool) -> Theta:
    """(candidate, regime) starts, for data of zero mean and unit variance."""
    table = _WITH_GARCH if garch else _WITHOUT_GARCH
    starts = [_one_start(regimes, row) for row in table if means_switch or not row.mean]
    return {name: np.array([start[name] for start in starts]) for name in starts[0]}
