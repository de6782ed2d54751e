"""Features in pairs: each value of one meets each value of every other, in a few fits.

Each fit is held against the plain `loglik` of one sample in float64, and against its gradient.
"""

import functools
import itertools
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from declared import quick_jit

import jaxfactor as jf

LENGTH = 400


class Features(NamedTuple):
    model: str
    gaps: bool
    width: int
    dist: str
    dtype: str
    batch: bool
    jit: bool


def declared_arch(width):
    """Series with variances of their own, and one ARCH coefficient."""
    return jf.Model(
        {"omega": jf.Param(np.ones(width), lower=0), "alpha": jf.Param(0.1, lower=0, upper=1)},
        mean=lambda p, state, x: jnp.zeros(width),
        cov=lambda p, state, x: jf.Diagonal(state),
        update=lambda p, state, y, x: p["omega"] + p["alpha"] * y**2,
        init=lambda p: p["omega"],
    )


def model_and_truth(name, width):
    ones = np.ones(width)
    factors = {"loadings": ones[:, None], "specific": 0.5 * ones}
    dynamics = {"alpha": np.array([0.2]), "beta": np.array([0.6])}
    return {
        "GARCH": (jf.models.GARCH(), {"mu": 0.1, "omega": 0.2} | dynamics),
        "static": (jf.models.StaticFactor(), {"mu": 0.1 * ones} | factors),
        "latent": (jf.models.LatentFactorGARCH(mean="zero"), factors | dynamics),
        "declared": (declared_arch(width), {"omega": ones, "alpha": 0.3}),
    }[name]


# Beyond 6 series, a covariance's algebra is no longer unrolled.
WIDTHS = {"GARCH": [1], "static": [3, 8], "latent": [3, 8], "declared": [1, 3, 8]}
ALLOWED = [
    Features(model=model, gaps=gaps, width=width, dist=dist, dtype=dtype, batch=batch, jit=jit)
    for model, widths in WIDTHS.items()
    for width, dist, dtype in itertools.product(widths, ["normal", "t"], ["float64", "float32"])
    for gaps, batch, jit in itertools.product([False, True], repeat=3)
]


def pairs_in(features):
    return set(itertools.combinations(features._asdict().items(), 2))


def covering(seed):
    """Time and again, the combination with the most pairs that are not yet covered."""
    chance = random.Random(seed)
    candidates = {each: pairs_in(each) for each in sorted(ALLOWED, key=lambda _: chance.random())}
    left = set().union(*candidates.values())
    chosen = []
    while left:
        best = max(candidates, key=lambda features: len(candidates[features] & left))
        chosen.append(best)
        left -= candidates[best]
    return chosen


SWEEP = covering(seed=0)


def test_every_allowed_pair_is_in_the_sweep():
    for first, second in itertools.combinations(Features._fields, 2):
        swept, allowed = (
            {(getattr(each, first), getattr(each, second)) for each in cases}
            for cases in (SWEEP, ALLOWED)
        )
        assert swept == allowed
    assert len(SWEEP) <= 14


def samples_of(features, model, theta):
    keys = range(2 if features.batch else 1)
    ys = np.array([jf.simulate(model, theta, LENGTH, key, features.dist) for key in keys])
    if features.gaps:
        is_missing = np.random.default_rng(0).random(ys.shape) < 0.05
        is_missing[:, [0, -1]] = False  # `fit` would cut such a row off
        ys[is_missing] = np.nan
    return ys.astype(features.dtype)


def fitted(features, model, ys):
    """Whether each sample converged, its log-likelihood, and its estimates by name."""
    options = {"dist": features.dist} | ({"missing": "skip"} if features.gaps else {})

    def summary(result):
        return result.converged, result.loglik, dict(result.theta)

    def estimated(y):
        return summary(jf.estimate(model, y, **options))

    if features.jit and features.batch:
        return quick_jit(jax.vmap(estimated))(ys)
    if features.batch:
        return summary(jf.fit_batch(model, list(ys), dtype=features.dtype, **options))
    if features.jit:
        single = quick_jit(estimated)(ys[0])
    else:
        single = summary(jf.fit(model, ys[0], dtype=features.dtype, **options))
    return jax.tree.map(lambda value: np.asarray(value)[None], single)


def label(features):
    flags = [name for name in ("gaps", "batch", "jit") if getattr(features, name)]
    return "-".join([features.model, str(features.width), features.dist, features.dtype, *flags])


@pytest.mark.long
@pytest.mark.parametrize("features", SWEEP, ids=label)
def test_the_estimates_maximise_the_plain_likelihood(features):
    model, truth = model_and_truth(features.model, features.width)
    truth |= {"eta": 0.15} if features.dist == "t" else {}
    ys = samples_of(features, model, truth)
    with jax.enable_x64(features.dtype == "float64"):
        converged, logliks, thetas = fitted(features, model, ys)
    assert np.all(converged)

    missing = "skip" if features.gaps else None
    plain = functools.partial(jf.loglik, model, dist=features.dist, missing=missing)
    value_and_score = quick_jit(jax.value_and_grad(plain))
    # In float32 every search stops sooner, but only `estimate` reports its results in it.
    is_single = features.dtype == "float32"
    rounding = 1e-5 if is_single and features.jit else 1e-10
    for row, y in enumerate(ys.astype(float)):
        theta = {name: np.asarray(values, float)[row] for name, values in thetas.items()}
        loglik, score = value_and_score(theta, y)
        assert np.asarray(logliks)[row] == pytest.approx(float(loglik), rel=rounding)
        # The maxima are interior, and away from one a score is of the order of the root of T.
        largest = max(np.abs(part).max() for part in score.values())
        assert largest / np.sqrt(LENGTH) < (0.02 if is_single else 1e-4)
        at_truth, _ = value_and_score({name: np.asarray(truth[name]) for name in theta}, y)
        assert loglik > at_truth
