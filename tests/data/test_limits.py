"""What is too large is refused before the work, and long forecasts stay small."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from declared import garch_samples

import jaxfactor as jf
from jaxfactor._data import limits, memory
from jaxfactor._forecasts import forecaster
from jaxfactor.models import ARMA, BEKK, DCC, FIGARCH, GARCH, GJR, VAR, DynamicFactor, StaticFactor

Y = garch_samples(1, 300, 0)[0]
THETA = {"mu": 0.05, "omega": 0.05, "alpha": 0.08, "beta": 0.9}
ORDERS = {
    "arch": (100, lambda count: GARCH(arch=count)),
    "garch": (100, lambda count: DCC(GJR(garch=count))),
    "ar": (60, lambda count: DCC(GARCH(mean=ARMA(ar=count)))),
    "ma": (60, lambda count: StaticFactor(mean=ARMA(ma=count))),
    "factor_ar": (60, lambda count: DynamicFactor(factor_ar=count)),
    "specific_ar": (60, lambda count: DynamicFactor(specific_ar=count)),
    "factor_ma": (60, lambda count: DynamicFactor(factor_ma=count)),
    "specific_ma": (60, lambda count: DynamicFactor(specific_ma=count)),
    "lags": (1000, VAR),
    "factors": (200, StaticFactor),
}


@pytest.mark.parametrize("name", ORDERS)
def test_the_limit_on_each_order(name):
    most, model = ORDERS[name]
    limits.check_model(model(most), 1)
    for count in (most + 1, 10**9):
        with pytest.raises(ValueError, match=f"^{name}={count} is over the limit of {most:,}"):
            jf.fit(model(count), Y)


@pytest.mark.parametrize("family", [*limits.MOST_SERIES, "full"])
def test_the_limit_on_the_series_of_each_model(family):
    special = {"full": BEKK("full"), "BEKK": BEKK("scalar")}
    x = np.ones(2) if family == "Regression" else None
    model = special.get(family) or getattr(jf.models, family)()
    most = limits.MOST_SERIES.get(family, limits.MOST_SERIES_OF_FULL_BEKK)
    limits.check_model(model, most)
    with pytest.raises(ValueError, match=f"y has {most + 1:,} series, over the limit of {most:,}"):
        jf.fit(model, np.zeros((2, most + 1)), x=x)
    assert f"| {most:,} |" in (Path(__file__).parents[2] / "docs/limits.md").read_text("utf-8")


def test_lags_that_no_memory_holds_are_named():
    with pytest.raises(MemoryError, match=r"lags=1000 with 200 series.*take fewer lags"):
        jf.fit(VAR(1000), np.zeros((2, 200)))


@pytest.fixture(scope="module")
def fit():
    return jf.fit(GARCH(), Y, fixed=THETA)


def test_the_limit_on_the_horizon(fit):
    assert fit.forecast(25_000).volatility[-1] == pytest.approx(2.5**0.5)
    with pytest.raises(ValueError, match="horizon=25001 is over the limit of 25,000"):
        fit.forecast(25_001)


def test_paths_carry_on_from_one_stretch_to_the_next(monkeypatch):
    """The sum of AR(1) returns with a trend is normal, with a known mean and variance."""
    model, x = GARCH(0, 0, ARMA(ar=1, x=True)), np.arange(311.0) % 7
    theta = {"mu": 0.0, "ar": 0.8, "slopes": 0.5, "omega": 1.0}
    fit = jf.fit(model, Y, x=x[:300], fixed=theta)
    monkeypatch.setattr(forecaster, "_MOST_STEPS", 4)
    monkeypatch.setattr(forecaster, "_BLOCK_NUMBERS", 2**16)
    ahead = fit.forecast(11, x[300:], method="parametric", paths=50_000)
    spread = np.sqrt(np.cumsum(np.cumsum(0.8 ** np.arange(11)) ** 2))
    for found, tail in (
        (ahead.value_at_risk(0.05), 1.644854),
        (ahead.expected_shortfall(0.05), 2.062713),
    ):
        np.testing.assert_allclose((found + ahead.mean.cumsum()) / spread, tail, atol=0.04)
    own = ahead.value_at_risk(0.05, cumulative=False)
    np.testing.assert_allclose((own + ahead.mean) / ahead.volatility, 1.644854, atol=0.04)


def test_a_simulation_holds_no_more_for_a_longer_horizon(fit):
    def largest(horizon):
        sizes = [
            own.shape for own in fit.forecast(horizon, paths=100)._forecaster.stretches(0, None)
        ]
        assert sum(steps for steps, *_ in sizes) == horizon
        return max(map(np.prod, sizes))

    assert largest(64) == largest(6400) == 6400 > largest(65)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/a/b", "a/memory.max"),
        ("0::/", "memory.max"),
        ("4:memory:/a", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_a_container_limits_memory(tmp_path, monkeypatch, line, file):
    (tmp_path / "cgroup").write_text(f"3:cpuset:/\n{line}\n")
    (tmp_path / "status").write_text("VmRSS:\t  100000 kB\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("302400000\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory.check_size("this", 25_000_000, "do less")
    with pytest.raises(
        MemoryError, match=r"the container's limit leaves room for 0\.20 GB; do less"
    ):
        memory.check_size("this", 25_000_001, "do less")
    (tmp_path / file).write_text("max\n")
    memory.check_size("this", 25_000_001, "do less")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("kind", "flag"), [("AS", "-v"), ("DATA", "-d")])
def test_ulimit_limits_memory(kind, flag):
    code = f"""
import resource
from jaxfactor._data.memory import check_size
resource.setrlimit(resource.RLIMIT_{kind}, (2**29, 2**29))
check_size("half", 2**25, "")
check_size("all", 2**26, "")
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f"MemoryError: all would take 0.54 GB, and ulimit {flag} leaves room" in run.stderr


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.simulate(GARCH(), THETA, 10**8 + 1, 0), "n_obs=100000001 .* 100,000,000 dates"),
        (lambda: jf.simulate(GARCH(), THETA, 10, 0, burn=10**30), "burn=1.* 100,000,000 dates"),
        (lambda: jf.efficiency_bounds(GARCH(), THETA, n_obs=10**7 + 1), "10,000,000 dates for eff"),
        (lambda: jf.robustness(GARCH(), THETA, n_obs=10**9), "10,000,000 dates for robustness"),
        (lambda: jf.monte_carlo(normals, dict, 100_001, chunk=1), "100,000 chunks.* at least 2$"),
        (lambda: jf.monte_carlo(normals, dict, 2**32), "chunk=2048 is over the limit of 100,000"),
    ],
)
def test_the_limits_on_simulations(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def normals(key):
    return jax.random.normal(key, (20,))


ASYMMETRIC = THETA | {"gamma": 0.0}
LONG_MEMORY = {"mu": 0.0, "omega": 0.05, "phi": 0.2, "d": 0.4, "beta": 0.4}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.simulate(GARCH(), THETA, 10**8, 0), "simulating n_obs=100000000"),
        (
            lambda: jf.efficiency_bounds(GJR(), ASYMMETRIC, n_obs=5_200_000),
            "bounds with n_obs=5200000",
        ),
        (lambda: jf.filter(FIGARCH(), LONG_MEMORY, np.ones(10**5)), "states of 100,000 dates"),
        (lambda: jf.monte_carlo(normals, dict, 10**7, chunk=10**7), "chunk of 10,000,000 samples"),
        (lambda: jf.monte_carlo(normals, lambda ys: {"y": ys}, 10**7), "results of reps=10000000"),
    ],
)
def test_what_is_within_a_limit_must_still_fit_in_memory(call, words, monkeypatch):
    monkeypatch.setattr(memory, "_allowances", lambda: [(5 * 10**8, "this machine")])
    with pytest.raises(MemoryError, match=words):
        call()


@pytest.mark.long
@pytest.mark.parametrize("function", [jf.loglik, jf.hessian])
def test_a_long_memory_is_not_stored_for_each_date(function):
    run = jax.jit(lambda y: function(FIGARCH(), LONG_MEMORY, y))
    compiled = run.lower(jax.ShapeDtypeStruct((10**5,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 10**5  # a state takes 8,000
