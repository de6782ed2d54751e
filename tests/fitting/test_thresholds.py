"""Every model gives the same results on both sides of each size at which the code path changes."""

import contextlib
import inspect
import sys

import jax
import numpy as np
import pytest
from catalogue import CASES, regressors, truth
from declared import factor_samples
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor._core import devices
from jaxfactor._inference import covariances
from jaxfactor._likelihood import blocks, likelihood, samples, structure, sweeps, wide
from jaxfactor._linalg import definite
from jaxfactor._search import stages
from jaxfactor.models import _em

pytestmark = pytest.mark.long

LENGTH, LATER = 600, 5
PAST_THE_FIRST = {
    (sweeps, "_MOST_UNROLLED"): 0,
    (sweeps, "_MOST_UNROLLED_FACTORED"): 0,
    (blocks, "_SMALL_MODEL"): 0,
    (definite, "SMALL"): 1,
    (likelihood, "_TANGENTS_AT_ONCE"): 3,
    (wide, "_DATES_AT_ONCE"): 50,
    (samples, "_MANY_SERIES"): 1,
    (_em, "_WIDE"): 2,
}
# These change only the search and the sweep, which the estimates and their errors show.
FURTHER = {
    "large": {
        (sweeps, "_LARGE_MODEL"): 0,
        (sweeps, "_LARGE_CHEAP_MODEL"): 0,
        (structure, "_SMALL_STATE"): -1,
    },
    "step in XLA": {(stages, "_MOST_UNROLLED"): 0},
    "accelerator": {(devices, "on_accelerator"): lambda: True},
}
ALWAYS = {("StaticFactor", "normal")}


def forget():
    """Compiled code does not know the thresholds that it was traced under."""
    jax.clear_caches()
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("jaxfactor._likelihood") else ():
            getattr(value, "cache_clear", lambda: None)()
    stages.solving.cache_clear()


@contextlib.contextmanager
def lowered(thresholds):
    with pytest.MonkeyPatch.context() as patch:
        for (module, name), value in thresholds.items():
            patch.setattr(module, name, value)
        forget()
        try:
            yield
        finally:
            forget()


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()


class Example:
    def __init__(self, name, dist):
        case, burn = CASES[name], 0 if name == "EWMA" or "trend" in name else 100
        theta, x = truth(case, 0.1 if dist == "t" else None), regressors(case, LENGTH + LATER)
        y = np.asarray(jf.simulate(case.model, theta, LENGTH + LATER, 1, dist, x, burn))
        self.y, self.new = y[:LENGTH], y[LENGTH:]
        self.x, self.new_x = (None, None) if x is None else (x[:LENGTH], x[LENGTH:])
        self.model, self.dist = case.model, dist

    def fit(self):
        return jf.fit(self.model, self.y, self.dist, self.x)


def everything(fit, new, new_x, path):
    """Every public member of a fit, as text or numbers."""
    n = new[0].size
    risk = {"weights": np.ones(n) / n} if n > 1 else {}
    kinds = [None]
    if not fit._estimates.likelihood.has_information:
        kinds = ["hessian", "opg", "sandwich", "hac"]
    elif fit.method == "ml":
        kinds = [
            k for k in covariances.KINDS if fit.dist == jf.Normal() or k not in ("spherical", "iid")
        ]
    if n > 30 and "iid" in kinds:
        with pytest.raises(ValueError, match="limits it to 30 series"):
            fit.se(kinds.pop(kinds.index("iid")))
    calls = {
        "conf_int": fit.conf_int,
        "cov": lambda: np.nan_to_num(fit.cov() / np.outer(fit.se(), fit.se())),
        "se": lambda: [fit.se(kind) for kind in kinds],
        "summary": lambda: str(fit.summary()).splitlines()[0],
        "filter": lambda: fit.filter(new, new_x).conditional_cov,
        "forecast": lambda: fit.forecast(2, None if new_x is None else new_x[:2], paths=500).cov,
        "influence": lambda: 0.0,  # it compiles a whole `estimate`, and has tests of its own
        "states": lambda: np.concatenate([[0.0], *map(np.ravel, jax.tree.leaves(fit.states))]),
        "save": lambda: fit.save(path) or jf.load(path).params,
        "pit": lambda: fit.pit(**risk),
        "value_at_risk": lambda: fit.value_at_risk(**risk),
        "expected_shortfall": lambda: fit.expected_shortfall(**risk),
        "theta": lambda: np.concatenate([np.ravel(a) for a in fit.theta.values()]),
    }
    found = {
        name: calls.get(name, lambda n=name: getattr(fit, n))()
        for name in dir(fit)
        if name[0] != "_"
    }
    assert not any(map(inspect.ismethod, found.values())), "a new method needs a call above"
    return found


def assert_same(found, expected):
    for name, value in expected.items():
        if name in ("at_bound", "unidentified", "model", "dist") or isinstance(value, str | bool):
            assert found[name] == value, name
        else:
            scale = np.nanmax(np.abs(np.asarray(value)))
            assert_allclose(found[name], value, rtol=2e-5, atol=2e-6 * scale, err_msg=name)


@pytest.mark.parametrize(
    ("name", "dist"),
    [
        pytest.param(name, dist, marks=[] if (name, dist) in ALWAYS else [pytest.mark.exhaustive])
        for name in CASES
        for dist in ("normal", "t")
    ],
)
def test_every_member_of_a_fit_is_the_same_past_the_thresholds(name, dist, tmp_path):
    example = Example(name, dist)
    first, rest = example.fit(), (example.new, example.new_x, tmp_path / "fit")
    expected = everything(first, *rest)
    with lowered(PAST_THE_FIRST):
        assert_same(everything(example.fit(), *rest), expected)
    # Over the two distributions, each model meets L-BFGS and one of the other two drivers.
    position = list(CASES).index(name)
    further = "large" if (position + (dist == "t")) % 2 else list(FURTHER)[1 + position // 2 % 2]
    with lowered(FURTHER[further]):
        fit = example.fit()
        assert_same(
            {"params": fit.params, "se": fit.se()}, {"params": first.params, "se": first.se()}
        )


@pytest.mark.parametrize(
    ("n_series", "dist"),
    [
        (12, "normal"),
        *(
            pytest.param(n, d, marks=pytest.mark.exhaustive)
            for n, d in [(10, "t"), (21, "t"), (70, "normal")]
        ),
    ],
)
def test_a_static_factor_model_of_real_size_has_every_member(n_series, dist, tmp_path):
    """The standard error of a mean is known: the root of its variance over the information in T."""
    rng = np.random.default_rng(0)
    y = factor_samples(1, 505, 0, rng.uniform(0.5, 1.5, n_series), np.ones(n_series), nu=8)[0]
    fit = jf.fit(jf.models.StaticFactor(), y[:500], dist)
    assert everything(fit, y[500:], None, tmp_path / "fit")["converged"]
    nu = 1 / fit.params.get("eta", 1e-12)
    gain = nu * (nu + n_series) / ((nu - 2) * (nu + n_series + 2))
    expected = np.sqrt(np.diag(fit.conditional_cov[0]) / (500 * gain))
    assert_allclose(fit.se("information")[:n_series], expected, rtol=1e-6)
