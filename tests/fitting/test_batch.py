"""Batches: every sample gets the fit that it would get alone."""

import contextlib
from types import SimpleNamespace

import declared
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declared import factor_samples, garch_samples
from numpy.testing import assert_allclose, assert_array_equal
from warned import warned

import jaxfactor as jf
from jaxfactor._fitting import batch_fitting
from jaxfactor.models import GARCH, LatentFactorGARCH, StaticFactor

YS = garch_samples(150, 1000, seed=0)


@pytest.fixture(scope="module")
def fits():
    return jf.fit_batch(GARCH(), YS, dist="t", axis=0)


def test_a_sample_alone_equals_the_same_sample_in_a_batch(fits):
    assert fits.converged.all()
    for i in (0, 63, 64, 149):
        alone = jf.fit(GARCH(), YS[i], dist="t")
        assert_allclose(fits.params.iloc[i], alone.params, rtol=1e-8)
        assert fits.loglik[i] == pytest.approx(alone.loglik, abs=1e-9)
        assert_allclose(fits.volatility[i], alone.volatility, rtol=1e-8)
        assert_allclose(fits[i].scores, alone.scores, rtol=1e-6, atol=1e-8)
        for kind in ("information", "opg", "sandwich"):
            assert_allclose(fits.se(kind).iloc[i], alone.se(kind), rtol=1e-7)


def test_neighbours_and_position_change_nothing(fits):
    longer = garch_samples(3, 2000, seed=1)
    mixed = jf.fit_batch(GARCH(), [YS[90], *longer, 1e4 * YS[2, :100], YS[7]], dist="t")
    assert_array_equal(mixed.params.iloc[[0, -1]], fits.params.iloc[[90, 7]])


def test_shapes(fits):
    assert len(fits) == len(fits.at_bound) == len(fits.status) == 150
    assert fits.theta["alpha"].shape == (150, 1)
    assert fits.cov().shape == (150, 5, 5)
    assert fits.scores.shape == (150, 1000, 5)
    assert_allclose(fits.conf_int()[4], fits[4].conf_int())
    assert_allclose(fits.bic, 5 * np.log(1000) - 2 * fits.loglik)
    assert "150: 150 converged" in fits.summary()
    with pytest.raises(IndexError):
        fits[150]


def test_every_container_gives_the_same_fits(fits):
    frame = pd.DataFrame(YS[:3].T, columns=list("abc"))
    containers = [
        (frame, None),
        (dict(frame), None),
        (YS[:3].T, 1),
        (jnp.array(YS[:3, :, None]), None),
    ]
    for ys, axis in containers:
        assert_array_equal(jf.fit_batch(GARCH(), ys, "t", axis).params, fits.params[:3])
    named = jf.fit_batch(GARCH(), frame, dist="t")
    assert_array_equal(named["b"].params, named.params.loc["b"])
    again = jf.fit_batch(GARCH(), frame, dist="t", start=named.params, max_iter=0)
    assert again.converged.all()


def test_nans_at_the_ends_mean_a_shorter_series():
    frame = pd.DataFrame(YS[:2].T, pd.bdate_range("2010-01-01", periods=1000), ["a", "b"])
    frame.iloc[:200, 1] = frame.iloc[-50:, 1] = np.nan
    fits, alone = jf.fit_batch(GARCH(), frame, dist="t"), jf.fit(GARCH(), YS[1, 200:-50], dist="t")
    assert fits.n_obs.tolist() == [1000, 750]
    assert_allclose(fits.params.loc["b"], alone.params, rtol=1e-8)
    assert_array_equal(np.isnan(fits.volatility), frame.isna().T)
    assert_allclose(fits.volatility[1, 200:-50], alone.volatility, rtol=1e-8)
    assert fits["b"].volatility.index.equals(frame["b"].dropna().index)


def test_unequal_lengths_share_one_compilation_and_a_presample_sees_no_padding():
    traces = []

    def cov(p, state, x):
        traces.append(1)
        return state

    model = declared.garch(cov=cov, presample=lambda p, y, x: jnp.var(y))
    jf.fit_batch(model, [YS[0], YS[1, :700]])
    before = len(traces)
    ys = [y[: 300 + 17 * i] for i, y in enumerate(YS[:40])]
    fits = jf.fit_batch(model, ys)
    assert len(traces) == before
    assert_allclose(fits.conditional_cov[:, 0], [y.var() for y in ys])
    assert_allclose(fits.loglik[3], jf.loglik(model, fits[3].theta, ys[3]), rtol=1e-12)


def test_a_presample_that_padding_would_change_gets_the_true_rows():
    model = declared.garch(presample=lambda p, y, x: jnp.median(y**2))
    ys = [YS[0, :400], YS[1, :333]]
    fits = jf.fit_batch(model, ys)
    for fit, y in zip(fits, ys, strict=True):
        assert_allclose(fit.loglik, jf.loglik(model, fit.theta, y), rtol=1e-12)


def test_a_declared_model_finds_what_the_built_in_one_does():
    own = jf.fit_batch(declared.GARCH, YS, dist="t", axis=0)
    built_in = jf.fit_batch(GARCH(presample="unconditional"), YS, dist="t", axis=0)
    assert own.converged.all()
    assert_allclose(own.params, built_in.params, rtol=1e-5, atol=1e-8)


def test_on_gaussian_data_about_half_the_t_fits_are_the_gaussian_fit():
    ys = garch_samples(400, 1000, seed=2, nu=None)
    student, normal = (jf.fit_batch(GARCH(), ys, dist, axis=0) for dist in ("t", "normal"))
    zero = (student.params["eta"] == 0).to_numpy()
    assert student.converged.all()
    assert 0.45 < zero.mean() < 0.68  # in finite samples the sample kurtosis is skewed
    assert_allclose(student.params[zero].iloc[:, :4], normal.params[zero], rtol=1e-5, atol=1e-8)
    assert_allclose(student.loglik[zero], normal.loglik[zero], atol=1e-9)
    assert (student.loglik[~zero] > normal.loglik[~zero]).all()
    assert ["eta" in names for names in student.at_bound] == zero.tolist()
    assert student.se("hessian").loc[zero, "alpha[1]"].notna().all()


def test_intervals_cover(fits):
    limits, truth = fits.conf_int(), np.array([0, 0.05, 0.08, 0.9, 1 / 7])
    covered = (limits[..., 0] < truth) & (truth < limits[..., 1])
    assert (covered.mean(axis=0) > 0.88).all()
    assert covered.mean() < 0.985


@pytest.mark.parametrize("model", [StaticFactor(), LatentFactorGARCH()])
@pytest.mark.exhaustive
def test_factor_models_in_a_batch(model):
    truth = {"loadings": [1, 1.2, 0.8], "specific": [0.5, 0.05, 1], "alpha": 0.15, "beta": 0.7}
    draws = [jf.simulate(LatentFactorGARCH(mean="zero"), truth, 240, key) for key in range(70)]
    fits = jf.fit_batch(model, np.array(draws))
    assert fits.converged.all()
    assert fits.conditional_cov.shape == (70, 240, 3, 3)
    heywood = np.flatnonzero(fits.theta["specific"][:, 1] == 0)
    for i in (0, heywood[0]):
        alone = jf.fit(model, draws[i])
        assert_allclose(fits.params.iloc[i], alone.params, rtol=1e-6, atol=1e-9)
        assert_allclose(fits.se().iloc[i], alone.se(), rtol=1e-6)


def test_samples_with_different_columns_keep_their_own_names():
    ys = factor_samples(2, 240, 0, [1, 1, 1], [1, 1, 1])
    frames = [pd.DataFrame(y, columns=list(c)) for y, c in zip(ys, ["abc", "cab"], strict=True)]
    fits = jf.fit_batch(StaticFactor(), frames)
    assert (fits.params.columns[0], fits[1].params.index[0]) == ("mu[1]", "mu[c]")


def test_shared_and_own_regressors():
    rng = np.random.default_rng(3)
    x, ys = rng.normal(size=(3, 200, 2)), rng.normal(size=(3, 200))
    for given, used in ((x[0], [x[0]] * 3), (x, x)):
        fits = jf.fit_batch(declared.REGRESSION, ys, axis=0, x=given)
        for params, y, own in zip(fits.params.to_numpy(), ys, used, strict=True):
            expected = np.linalg.lstsq(np.column_stack([np.ones(200), own]), y)[0]
            assert_allclose(params[:3], expected, atol=1e-9)


def test_bad_samples_get_a_status_and_one_warning_and_harm_no_other(fits):
    hole = YS[1].copy()
    hole[5] = np.nan
    ys = {
        "good": YS[0],
        "hole": hole,
        "flat": np.ones(1000),
        "short": YS[2, :4],
        "empty": np.full(1000, np.nan),
        "text": ["a", "b"],
        "wide": YS[:2].T,
        "huge": 1e200 * YS[3],
        "prices": 100 * np.exp(np.cumsum(YS[4]) / 100),
    }
    with warned(jf.DataWarning, match="of 9 samples, 8 had bad input") as caught:
        mixed = jf.fit_batch(GARCH(), ys, dist="t")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    causes = [
        "converged",
        "row 5",
        "constant",
        "too few",
        "NaN",
        "real",
        "2 columns",
        "bad",
        "prices",
    ]
    for status, cause in zip(mixed.status, causes, strict=True):
        assert cause in status
    assert_array_equal(mixed.params.loc["good"], fits.params.iloc[0])
    assert not mixed.converged[1:].any()
    for field in (mixed.params, mixed.se("sandwich"), mixed.loglik, mixed.volatility):
        assert np.isnan(np.asarray(field)[1:]).all()
    assert "bad input" in mixed["flat"].summary()


def test_a_batch_with_no_good_sample():
    with pytest.warns(jf.DataWarning):
        fits = jf.fit_batch(GARCH(), np.ones((2, 100)), axis=0)
    assert fits.se().isna().all(axis=None)
    assert np.isnan(fits.std_resid).all()
    assert "2 bad input" in fits.summary()


def test_progress_bar(capsys):
    jf.fit_batch(GARCH(), YS, dist="t", axis=0, progress=True)
    assert "150/150" in capsys.readouterr().err
    jf.fit_batch(GARCH(), YS, dist="t", axis=0, progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "dist", "method"),
    [
        (GARCH(), "t", "sequential"),
        (GARCH(targeting=True), None, "two-step"),
        pytest.param(LatentFactorGARCH(), None, "iterated", marks=pytest.mark.long),
    ],
)
def test_the_progress_of_a_batch_in_steps_ends_at_its_total(model, dist, method, monkeypatch):
    """A sample counts once, however many steps it takes, and a refused one is not in the total."""
    counts = []
    bar = SimpleNamespace(n=0)

    def update(count):
        bar.n += count
        counts.append(bar.n)

    def progress_bar(progress, total, unit):
        assert total == 2
        return contextlib.nullcontext(bar)

    bar.update = update
    monkeypatch.setattr(batch_fitting, "progress_bar", progress_bar)
    ys = YS[:2, :300]
    if method == "iterated":
        ys = ys[..., None] + 0.7 * np.random.default_rng(0).normal(size=(2, 300, 3))
    with pytest.warns(jf.DataWarning, match="1 had bad input"):
        jf.fit_batch(model, [*ys, 0 * ys[0]], dist, method=method)
    assert counts[-1] == max(counts) == 2


@pytest.mark.parametrize(
    ("ys", "message"),
    [(YS, "ambiguous: pass axis=0"), (YS[0], "For one sample use fit"), ([], "no samples")],
)
def test_what_is_not_a_batch(ys, message):
    with pytest.raises(ValueError, match=message):
        jf.fit_batch(GARCH(), ys)


def test_regressors_in_the_place_of_the_axis_are_named():
    with pytest.raises(TypeError, match="pass regressors as x="):
        jf.fit_batch(jf.models.Regression(), np.ones((2, 9, 1)), None, np.ones((2, 9, 1)))
