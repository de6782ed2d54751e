"""A study's truth, its coverage and its failures are those of the fits that it returns."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from internals import options_for

import jaxfactor as jf
from jaxfactor._likelihood.names import parameter_names
from jaxfactor._studies.truths import Fits, Fitted, true_values
from jaxfactor.models import DCC, GARCH, SVAR, MarkovSwitching, StaticFactor

WEAK = {"mu": 0.0, "omega": 0.2, "alpha": [0.04], "beta": [0.75]}
REVERSED = {"mu": [-0.2, 0.1], "variance": [4.0, 0.5], "transition": [0.06, 0.03]}


def draw(key):
    return jf.simulate(GARCH(), WEAK, 300, key)


def fit_garch(ys):
    return {"fit": jf.fit_batch(GARCH(), ys, axis=0)}


def truths(model, truth, n_series=1, columns=None, dist=None):
    """The true values of the columns that a fit of this model would give."""
    options = options_for(model, dist, n_series)
    model, likelihood = options.specification, options.likelihood
    names = parameter_names(model, likelihood, columns)
    fitted = Fitted(model, likelihood, (False,) * len(names), tuple(names))
    results = pd.DataFrame(np.ones((1, len(names))), columns=[f"f.{name}" for name in names])
    values = true_values(truth, results, Fits({"f": fitted}, []))
    return {name[2:]: value for name, value in values.items()}


def test_regimes_are_put_in_the_order_of_their_variances():
    expected = {"mu[1]": 0.1, "mu[2]": -0.2, "variance[1]": 0.5, "variance[2]": 4.0}
    expected |= {"transition[1->2]": 0.03, "transition[2->1]": 0.06}
    assert truths(MarkovSwitching(), REVERSED) == pytest.approx(expected)
    assert truths(MarkovSwitching(), pd.Series(expected)) == pytest.approx(expected)
    assert truths(MarkovSwitching(), {"variance": [4, 0.5]}) == {
        "variance[1]": 0.5,
        "variance[2]": 4,
    }
    assert truths(MarkovSwitching(), REVERSED | {"f.mu[1]": 9})["mu[1]"] == 9


def test_every_rotation_of_factors_has_one_truth():
    loadings = np.random.default_rng(0).normal(size=(6, 2))
    turn = np.array([[0.6, 0.8], [0.8, -0.6]])
    rest = {"mu": np.zeros(6), "specific": np.ones(6)}
    first, second = (
        truths(StaticFactor(2), rest | {"loadings": given}, 6, list("abcdef"))
        for given in (loadings, loadings @ turn)
    )
    assert len(first) == 24 and first == pytest.approx(second)
    settled = np.array([[first[f"loadings[{i},{j}]"] for j in (1, 2)] for i in "abcdef"])
    np.testing.assert_allclose(settled @ settled.T, loadings @ loadings.T, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "dist"), [(DCC(), "t"), (SVAR(), "t"), (MarkovSwitching(3), None)]
)
def test_every_parameter_has_a_true_value(model, dist):
    n_series = 1 if isinstance(model, MarkovSwitching) else 3
    layout = options_for(model, dist, n_series).likelihood.layout
    assert len(truths(model, layout.example(), n_series, list("abc"), dist)) == layout.size


def test_trees_and_smaller_models():
    tree = jf.Model(
        {"v": {"a": jf.Param(1.0, 0)}}, lambda p, s, x: 0.0, lambda p, s, x: p["v"]["a"]
    )
    assert truths(tree, {"v": {"a": 2.0}}) == {"v.a": 2.0}
    assert truths(GARCH(2, 1), WEAK | {"eta": 0.1}).keys() == {"mu", "omega", "alpha[1]", "beta[1]"}


@pytest.mark.long
def test_estimates_that_are_returned_as_plain_columns_get_the_same_truth(tmp_path):
    model = MarkovSwitching()

    def analyse(ys):
        fits = jf.fit_batch(model, ys, axis=0)
        return {"table": fits.params, "arrays": fits.theta}

    for _ in ("run", "read"):
        study = jf.monte_carlo(
            lambda key: jf.simulate(model, REVERSED, 1500, key), analyse, 16, out=tmp_path
        )
        summary = pickle.loads(pickle.dumps(study)).summary(REVERSED)
        assert len(summary) == 12 and (summary["bias"].abs() < 4 * summary["bias_mcse"]).all()


@pytest.fixture(scope="module")
def fits():
    return fit_garch(jf.monte_carlo(draw, lambda ys: {"y": ys}, 24).results.to_numpy())["fit"]


def covered(fits, level):
    limits = fits.conf_int(level)
    true = np.hstack(list(WEAK.values()))[None]
    inside = (limits[..., 0] <= true) & (true <= limits[..., 1])
    return inside.sum(axis=0) / (~np.isnan(limits).any(axis=2)).sum(axis=0)


@pytest.mark.long
def test_coverage_is_that_of_conf_int_at_any_level(fits):
    arch = 1
    study = jf.monte_carlo(draw, lambda ys: {"fit": jf.fit_batch(GARCH(arch), ys, axis=0)}, 24)
    arch = 2  # as in a loop over designs
    for level in (0.95, 0.5):
        np.testing.assert_allclose(study.summary(WEAK, level)["coverage"], covered(fits, level))
    assert "coverage" not in study.summary(WEAK, None)
    copy = pickle.loads(pickle.dumps(study))
    np.testing.assert_allclose(copy.summary(WEAK, 0.8)["coverage"], covered(fits, 0.8))


@pytest.mark.long
def test_a_folder_keeps_the_intervals(fits, tmp_path, monkeypatch):
    jf.monte_carlo(draw, fit_garch, 24, chunk=12, out=tmp_path)
    study = jf.monte_carlo(draw, fit_garch, 24, out=tmp_path)
    expected = covered(fits, 0.95)
    monkeypatch.delattr(jf.FitBatch, "conf_int")
    np.testing.assert_allclose(study.summary(WEAK)["coverage"], expected)


@pytest.mark.long
def test_a_study_that_cannot_be_run_again_says_that_its_coverage_is_walds():
    noise = np.random.default_rng(0)
    lock = threading.Lock()
    study = jf.monte_carlo(draw, lambda ys: lock and fit_garch(ys * noise.uniform(0.9, 1.1)), 8)
    errors = study.results["fit.mu"].abs() / study.results["fit.mu.se"]
    copy = pickle.loads(pickle.dumps(study))
    for version, words in ((study, "give other fits"), (copy, "could not be pickled")):
        with pytest.warns(jf.DataWarning, match=f"Wald's.*{words}.*levels=.0.5."):
            summary = version.summary(WEAK, 0.5)
        assert summary.loc["fit.mu", "coverage"] == (errors < 0.67449).mean()


@pytest.mark.filterwarnings("ignore::jaxfactor.ConvergenceWarning")
def test_failures_on_any_thread_are_counted():
    def analyse(ys):
        with ThreadPoolExecutor(1) as pool:
            return {
                "in": {"fit": pool.submit(jf.fit_batch, GARCH(), ys, axis=0, max_iter=6).result()}
            }

    study = jf.monte_carlo(draw, analyse, 24)
    assert 0 < study.failed.sum() < 24
    assert (study.failed == ~study.results["in.fit.converged"]).all()


@pytest.mark.long
def test_a_failure_among_several_estimates_of_a_sample_is_counted():
    def analyse(ys):
        pairs = jnp.stack([ys, jnp.where(ys[:, :1] > 0, jnp.nan, ys)], axis=1)
        model = jf.models.Regression(x=False)
        return {"fit": jax.vmap(jax.vmap(lambda y: jf.estimate(model, y)))(pairs), "y": ys[:, 0]}

    with pytest.warns(jf.ConvergenceWarning):
        study = jf.monte_carlo(draw, analyse, 8)
    assert (study.failed == (study.results["y"] > 0)).all()


@pytest.mark.long
@pytest.mark.parametrize("per_sample", [False, True])
def test_a_constant_outside_its_bounds_is_refused_inside_draw(per_sample):
    def draw(key):
        return jf.simulate(GARCH(), WEAK | {"alpha": jnp.array([0.1]) - 0.11}, 10, key)

    with pytest.raises(ValueError, match=r"alpha\[1\] = -0.01"):
        jf.monte_carlo(draw, lambda y: {"y": y}, 4, per_sample=per_sample)
