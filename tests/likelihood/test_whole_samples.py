"""What follows a fit gives the same numbers as a kernel that it gives in plain JAX or NumPy."""

import dataclasses
import logging

import declared
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CASES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfactor as jf
from jaxfactor import diagnostics as d
from jaxfactor._batches.filters import Filter
from jaxfactor._core.sample import Sample
from jaxfactor._likelihood import design, native, per_observation, whole_samples
from jaxfactor._likelihood.functions import prepare
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.per_observation import observation_scores
from jaxfactor.diagnostics import _mapping
from jaxfactor.diagnostics._statistics import sample_passes
from jaxfactor.diagnostics._statistics.tails import bridge_tail, chi_squared_tail

GARCH = jf.models.GARCH()
THETA = {"mu": 0.1, "omega": 0.1, "alpha": 0.12, "beta": 0.78}
YS = declared.garch_samples(6, 300, seed=0)
LENGTHS = [300, 140, 299, 60, 25, 200]
RAGGED = [y[:length] for y, length in zip(YS, LENGTHS, strict=True)]


def calls_a_kernel(function, *args):
    return "jaxfactor_program" in jax.jit(function).lower(*args).as_text()


def variances(y, first):
    out = [first]
    for value in y:
        out.append(0.1 + 0.12 * (value - 0.1) ** 2 + 0.78 * out[-1])
    return np.array(out)


@pytest.fixture
def ragged():
    likelihood, flat, *_ = prepare(declared.garch(presample=None), THETA, YS[0], None, None)
    samples = [Sample(y[:, None], None) for y in RAGGED] + [None]
    theta = np.tile(flat, (len(samples), 1))
    theta[2] = np.nan
    return Filter(likelihood, theta, samples, unbatched=False)


def test_the_filter_of_a_ragged_batch_and_of_one_more_date(ragged):
    assert ragged.kernel(per_observation.volatilities) is not None
    volatilities = ragged.compute(per_observation.volatilities, 1, per_observation=True)[..., 0]
    later = ragged.continued([Sample(np.array([[2.0]]), None)] * 7)
    assert later.kernel(per_observation.volatilities, shortest=1) is not None
    for i in (0, 1, 3, 4, 5):
        expected = variances([*RAGGED[i], 2.0], 1.0)
        assert_allclose(volatilities[i, : LENGTHS[i]] ** 2, expected[:-2], rtol=1e-13)
        assert np.isnan(volatilities[i, LENGTHS[i] :]).all()
        assert_allclose([ragged.last[i], later.last[i]], expected[-2:], rtol=1e-13)
    assert np.isnan(volatilities[[2, 6]]).all()
    assert_allclose(ragged.states(), volatilities**2, rtol=1e-13)


def test_a_sample_has_the_same_bits_in_any_batch(ragged):
    alone = dataclasses.replace(ragged, theta=ragged.theta[3:4], samples=ragged.samples[3:4])
    together = ragged.compute(per_observation.outer_product, 4, 4)
    assert_array_equal(alone.compute(per_observation.outer_product, 4, 4)[0], together[3])


def test_a_model_that_is_not_trusted_is_left_to_xla(ragged, monkeypatch):
    expected = ragged.states()
    monkeypatch.setattr(native, "_DISTRUSTED", {hash(ragged.likelihood.model)})
    assert ragged.kernel(per_observation.states) is None
    assert_allclose(ragged.states(), expected, rtol=1e-13)


def _medians(likelihood, flat, sample):
    return jnp.median(per_observation.means(likelihood, flat, sample))


def test_a_function_that_does_not_unroll_is_left_to_xla_with_a_note(ragged, caplog):
    with caplog.at_level(logging.INFO, "jaxfactor"):
        assert_allclose(ragged.compute(_medians)[ragged.present], 0.1)
    assert "a pass over the sample is left to XLA" in caplog.text


PASSES = [
    per_observation.standardised,
    per_observation.covariances,
    per_observation.outer_product,
    observation_scores,
    Likelihood.hessian,
]
WITHOUT_GAPS = [
    sample_passes.derivatives,
    sample_passes.asymmetry_sums,
    design.radial,
    design.under_empirical,
]


@pytest.mark.parametrize(
    ("name", "gaps"),
    [
        pytest.param("GARCH", True, marks=pytest.mark.exhaustive),
        pytest.param("GARCH in mean, regressors", False, marks=pytest.mark.exhaustive),
        pytest.param("EGARCH", False, marks=pytest.mark.exhaustive),
        pytest.param("LatentFactorGARCH", False, marks=pytest.mark.exhaustive),
        pytest.param("BEKK, scalar", True, marks=pytest.mark.exhaustive),
    ],
)
def test_each_pass_against_plain_jax(name, gaps):
    case = CASES[name]
    theta = case.theta | {"eta": 0.1}
    x = np.random.default_rng(0).uniform(size=(80, case.regressors)) if case.regressors else None
    y = np.array(jf.simulate(case.model, case.theta, 80, 0, x=x)).reshape(80, -1)
    if gaps:
        y[[5, 6, 40], 0] = np.nan
    likelihood, flat, sample = prepare(case.model, theta, y, "t", x, "skip" if gaps else None)
    for function in PASSES if gaps else PASSES + WITHOUT_GAPS:
        ours = whole_samples.in_jax(function, likelihood, flat, sample)
        assert ours is not None, function
        plain = declared.quick_jit(function, 1)(likelihood, flat, sample.with_length())
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
            assert_allclose(a, b, rtol=1e-9, atol=1e-9, err_msg=str(function))


def _tests(fit):
    return [
        d.normality(fit, "hessian"),
        d.jarque_bera(fit),
        d.asymmetry(fit),
        d.ljung_box(fit, 3, robust="arch"),
        d.ljung_box(fit, 8, squared=True),
        d.arch_lm(fit, 7, adjust=True),
        d.sign_bias(fit, adjust=True),
        d.nyblom(fit),
    ]


@pytest.mark.filterwarnings("ignore:.*too short")
def test_statistics_that_are_fused_with_the_filter_against_numpy(monkeypatch):
    fits = jf.fit_batch(GARCH, [RAGGED[i] for i in (0, 1, 2, 3, 5)], progress=False)
    expected = _tests(fits)
    fits._estimates.shared.clear()
    monkeypatch.setattr(_mapping, "_WORTH_COMPILING", 2)  # the sample of 60 dates stays with NumPy
    rows = []
    of_chunks = _mapping._of_chunks

    def counted(filter, *args):
        rows.append(filter.present.tolist())
        return of_chunks(filter, *args)

    monkeypatch.setattr(_mapping, "_of_chunks", counted)
    for ours, theirs in zip(_tests(fits), expected, strict=True):
        assert np.isfinite(theirs.statistic).all()
        assert_allclose(ours.statistic, theirs.statistic, rtol=1e-8, err_msg=ours.name)
    assert rows == [[0, 1, 2, 4]] * len(expected)


def _last_square(theta, key, model=GARCH):
    return jf.simulate(model, theta, 20, key, burn=5)[-1] ** 2


def test_simulation_under_vmap_is_a_kernel_with_the_same_draws():
    draw = jax.vmap(lambda key: jf.simulate(GARCH, THETA, 50, key, burn=0))
    assert calls_a_kernel(draw, np.arange(3))
    for key, y in enumerate(np.asarray(draw(np.arange(3)))):
        shocks = jax.random.normal(jax.random.key(key), (50, 1))[:, 0]
        assert_allclose((y - 0.1) / np.sqrt(variances(y, 1.0)[:-1]), shocks, rtol=1e-12)


@pytest.mark.long
def test_simulation_keeps_its_derivatives_and_its_precision():
    def of_alpha(alpha):
        return _last_square(THETA | {"alpha": alpha}, 0)

    low, middle, high = (float(of_alpha(0.12 + step)) for step in (-1e-5, 0, 1e-5))
    assert calls_a_kernel(of_alpha, 0.12)
    assert_allclose(jax.grad(of_alpha)(0.12), (high - low) / 2e-5, rtol=1e-6)
    assert_allclose(jax.hessian(of_alpha)(0.12), (high + low - 2 * middle) / 1e-10, rtol=1e-4)
    with jax.enable_x64(False):
        single = jax.jit(of_alpha)(0.12)
        assert single.dtype == np.float32
        assert_allclose(single, of_alpha(0.12), rtol=1e-5)


@pytest.mark.long
def test_a_test_of_an_estimate_in_float32_is_a_kernel():
    with jax.enable_x64(False):
        estimate = jf.estimate(GARCH, YS[0].astype(np.float32))
        assert calls_a_kernel(lambda estimate: d.nyblom(estimate).statistic, estimate)
        ours = d.nyblom(estimate)
    expected = d.nyblom(jf.fit(GARCH, YS[0]))
    assert ours.pvalue.dtype == np.float32 and ours.df == expected.df
    assert_allclose([ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue], rtol=0.01)


@pytest.mark.parametrize("df", [1, 2, 5, 64])
def test_the_chi_squared_tail_in_jax_has_no_loop(df):
    values = np.array([0, 1e-9, 0.5, df, 3 * df, 900, np.inf])
    tail = jax.jit(lambda values: chi_squared_tail(values, df))
    assert "while" not in tail.lower(values).as_text()
    assert_allclose(tail(values), stats.chi2.sf(values, df), rtol=1e-12)


def test_the_bridges_tail_of_a_batch_is_that_of_each_sample():
    values = np.random.default_rng(0).uniform(0.05, 3, 1500)
    df = 1 + np.arange(1500) % 3
    # With two bridges the tail is a series of exponentials.
    k = np.arange(1, 60)[:, None]
    exact = 2 * ((-1.0) ** (k + 1) * np.exp(-(k**2) * np.pi**2 * values / 2)).sum(axis=0)
    assert_allclose(bridge_tail(values, df)[df == 2], exact[df == 2], rtol=1e-8)
