"""A user's variance model on `AbstractVolatility` gets what a built-in one gets."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfactor as jf
from jaxfactor import Param
from jaxfactor.models import ARMA, GARCH, AbstractVolatility

THETA = {"mu": 0.1, "ar": [0.5], "ma": [0.3], "slopes": [0.7], "omega": 0.1}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(600, 1)), columns=["rate"])
MEAN = ARMA(1, 1, x=["rate"])
SETTINGS = {"weight": 1.0}


class Bare(AbstractVolatility):
    def variance_parameters(self):
        return {"omega": Param(0.05, 0), "alpha": Param(0.1, 0), "beta": Param(0.8, 0)}

    def next_state(self, p, state, residual, x):
        return p["omega"] + p["alpha"] * residual**2 + p["beta"] * state


class Mine(Bare):
    def first_state(self, p, variance):
        return p["omega"] + (p["alpha"] + p["beta"]) * variance

    def unconditional_variance(self, p):
        return p["omega"] / (1 - p["alpha"] - p["beta"])

    def variance_constraints(self, p):
        return 1 - p["alpha"] - p["beta"]


class Started(Mine):
    def variance_starts(self, variance):
        return {"omega": 0.1 * variance}

    def variance_constraint_names(self):
        return ["alpha + beta <= 1"]


class Weighted(Bare):
    lags: int = 5000  # over the limit for a built-in model

    def next_state(self, p, state, residual, x):
        return super().next_state(p, state, SETTINGS["weight"] * residual, x)


def simulated(model):
    return jf.simulate(model, THETA | {"alpha": 0.15, "beta": 0.75}, len(X), 1, x=X)


@pytest.fixture(scope="module")
def y():
    return np.asarray(simulated(GARCH(mean=MEAN)))


def test_it_simulates_as_the_built_in_model(y):
    assert_allclose(simulated(Mine(mean=MEAN)), y, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "options", "gaps"),
    [
        (Mine, {"mean": MEAN}, True),
        pytest.param(Started, {"mean": MEAN, "in_mean": "log"}, False, marks=pytest.mark.long),
    ],
)
def test_it_fits_and_forecasts_as_the_built_in_model(y, kind, options, gaps):
    y = y / 100  # far from the units of the declared starts
    if gaps:
        y[[40, 41, 300]] = np.nan
    fit = jf.fit(kind(**options), y, x=X, missing="skip")
    expected = jf.fit(GARCH(**options), y, x=X, missing="skip")
    assert fit.converged and list(fit.params.index[:2]) == ["mu", "slopes[rate]"]
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-10)
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    assert_allclose(fit.se(), expected.se(), rtol=1e-4)

    ahead = fit.forecast(3, x=X[:3])
    expected_ahead = expected.forecast(3, x=X[:3])
    assert_allclose(ahead.mean, expected_ahead.mean, rtol=1e-4)
    assert_allclose(ahead.volatility, expected_ahead.volatility, rtol=1e-4)


@pytest.mark.parametrize("presample", ["sample", "backcast", "unconditional", 2.0])
def test_each_presample_is_that_of_the_built_in_model(y, presample):
    options = {"mean": ARMA(1, constant=False), "presample": presample, "in_mean": "variance"}
    theta = {"ar": [0.4], "premium": 0.1, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    assert_allclose(jf.loglik(Mine(**options), theta, y), jf.loglik(GARCH(**options), theta, y))


def test_it_has_the_mean_s_other_starts(y):
    samples = jf.traits.Samples([y[:, None]] * 2, [None] * 2, {}, {})
    starts = Mine(mean=ARMA(2, 2, constant=False)).distant_starts()(samples)
    assert {name: a.shape for name, a in starts.items()} == {"ar": (2, 11, 2), "ma": (2, 11, 2)}
    assert Started(mean=ARMA(1, constant=False)).starts(samples).keys() == {"ar", "omega"}


@pytest.mark.long
def test_it_is_estimated_in_pure_jax(y):
    estimate = jax.jit(lambda y: jf.estimate(Mine(mean=ARMA(1)), y).loglik)
    y = y - THETA["slopes"] * X["rate"].to_numpy()
    assert_allclose(estimate(y), jf.fit(GARCH(mean=ARMA(1)), y).loglik, rtol=1e-9)


def test_it_counts_as_a_user_s_model(y, tmp_path, monkeypatch):
    fit = jf.fit(Weighted(), y)
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="user-declared"):
        jf.load(tmp_path / "fit")
    for again in (jf.load(tmp_path / "fit", Weighted()), pickle.loads(pickle.dumps(fit))):
        assert_allclose(again.volatility, fit.volatility)

    monkeypatch.setitem(SETTINGS, "weight", 2.0)
    assert_allclose(4 * jf.fit(Weighted(), y).theta["alpha"], fit.theta["alpha"], rtol=1e-4)


def test_a_state_of_any_form_and_an_option():
    class Window(AbstractVolatility):
        lags: int

        def variance_parameters(self):
            return {"omega": Param(0.5, 0), "alpha": Param(0.5, 0, 1)}

        def variance(self, p, state, x):
            return p["omega"] + p["alpha"] * state.mean()

        def next_state(self, p, state, residual, x):
            return jnp.append(residual**2, state[:-1])

        def first_state(self, p, variance):
            return jnp.full(self.lags, variance)

    model = Window(2, mean="zero", presample=1.0)
    y = jf.simulate(model, {"omega": 0.4, "alpha": 0.6}, 50, 0)
    assert_allclose(
        jf.loglik(model, {"omega": 0.4, "alpha": 0.6}, y),
        jf.loglik(GARCH(2, 0, "zero", 1.0), {"omega": 0.4, "alpha": [0.3, 0.3]}, y),
    )
    assert model.title() == "Window, zero mean"


def test_constraints_keep_the_names_that_there_are():
    of_mean = ("stationarity of ar",) * 2
    assert Bare(mean=ARMA(1)).constraint_names(1) == of_mean
    assert Started(mean=ARMA(1)).constraint_names(1) == (*of_mean, "alpha + beta <= 1")
    assert Mine(mean=ARMA(1)).constraint_names(1) is None


def test_faults_are_named(y):
    class Clashing(Bare):
        def variance_parameters(self):
            return {"mu": Param(1.0)}

    for option in ("mean", "presample", "in_mean"):
        with pytest.raises(ValueError, match=f"{option} must be"):
            Bare(**{option: "other"})
    with pytest.raises(ValueError, match=r"names \['mu'\], which the mean uses"):
        jf.fit(Clashing(mean="zero"), y)
    with pytest.raises(ValueError, match=r"needs Bare\.unconditional_variance"):
        jf.fit(Bare(presample="unconditional"), y)
    with pytest.raises(ValueError, match="Bare describes one series"):
        jf.fit(Bare(), RNG.normal(size=(100, 2)))
