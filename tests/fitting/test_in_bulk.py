"""A batch that is one array gets what its samples would get alone, with no loop in Python."""

import pickle
import sys
import weakref

import jax
import numpy as np
import pandas as pd
import pytest
from catalogue import CASES
from numpy.testing import assert_allclose, assert_array_equal

import jaxfactor as jf
from jaxfactor._core.sample import Sample
from jaxfactor._data.checks import gaps_of
from jaxfactor._data.cuts import Cuts
from jaxfactor._fitting import admission
from jaxfactor._likelihood.declaring import declared
from jaxfactor._likelihood.samples import as_named
from jaxfactor._search import starting
from jaxfactor._search.options import Options
from jaxfactor._search.starts import candidates
from jaxfactor.distributions import Normal
from jaxfactor.models import ARMA, GARCH, VAR

pytestmark = pytest.mark.filterwarnings("ignore::jaxfactor.DataWarning")

LENGTH = 150


def returns(count, seed=0):
    rng = np.random.default_rng(seed)
    ys = rng.normal(size=(LENGTH, count))
    variance = np.ones(count)
    for row in ys:
        row *= np.sqrt(variance)
        variance = 0.1 + 0.25 * row**2 + 0.65 * variance
    dates = pd.bdate_range("2020-01-01", periods=LENGTH)
    return pd.DataFrame(ys, dates, [f"s{i}" for i in range(count)])


def messy_frame():
    frame = returns(48)
    frame.iloc[:30, 1] = np.nan
    frame.iloc[-40:, 2] = np.nan
    frame.iloc[[*range(20), *range(60, LENGTH)], 3] = np.nan  # too short for a kernel
    frame.iloc[:, 4] = np.nan
    frame.iloc[70, 5] = np.nan
    frame.iloc[[0, 9, 10, 11, 90, -1], 6] = np.nan
    frame.iloc[80, 7] = np.inf
    frame.iloc[:, 8] = 0.5
    frame.iloc[50:80, 9] = 0.0
    frame.iloc[:, 10] = 100 + frame.iloc[:, 10].cumsum()
    frame.iloc[99, 11] = -700.0
    frame.iloc[5:, 12] = np.nan
    frame.iloc[40:70, 13] = [0.0, np.nan] * 15  # a halt, with gaps in it
    frame.iloc[:, 14] *= 1e200
    frame.iloc[-3:, 47] = np.nan
    return frame


def regressors(frame):
    values = np.random.default_rng(1).normal(size=(len(frame), 1))
    return pd.DataFrame(values, frame.index, ["market"])


def assert_same(ours, theirs):
    assert list(ours.status) == list(theirs.status)
    assert ours.params.equals(theirs.params)
    assert_array_equal(ours.y, theirs.y)
    for own, other in zip(ours._labels, theirs._labels, strict=True):
        assert list(own.positions) == list(other.positions)
        assert own._replace(rows=None, dates=None) == other._replace(rows=None, dates=None)


def singly(monkeypatch, function, *args, **options):
    with monkeypatch.context() as patch:
        patch.setattr(admission, "_WORTH_A_KERNEL", 10**9)
        return function(*args, **options)


@pytest.mark.parametrize("missing", ["raise", "drop", "skip"])
def test_a_messy_frame_is_judged_as_its_columns_are(monkeypatch, missing):
    frame = messy_frame()
    fits = jf.fit_batch(GARCH(), frame, missing=missing)
    columns = dict(frame.items())
    assert_same(fits, singly(monkeypatch, jf.fit_batch, GARCH(), columns, missing=missing))
    assert_same(fits, jf.fit_batch(GARCH(), columns, missing=missing))
    assert sorted(fits._labels.others) == sorted(
        {3, 4, 7, 8, 9, 10, 11, 12, 13, 14} | ({5, 6} if missing != "skip" else set())
    )
    assert fits["s1"].volatility.index.equals(frame.index[30:])
    assert_same(fits, pickle.loads(pickle.dumps(fits)))


@pytest.mark.long
@pytest.mark.parametrize("model", [GARCH(mean=ARMA(x=True)), VAR(2)], ids=["regressors", "lags"])
def test_so_is_one_with_regressors_or_rows_that_start_the_lags(monkeypatch, model):
    frame = messy_frame()
    x = regressors(frame) if isinstance(model, GARCH) else None
    fits = jf.fit_batch(model, frame, x=x)
    assert len(fits._labels.others) < 15
    assert_same(fits, singly(monkeypatch, jf.fit_batch, model, dict(frame.items()), x=x))


@pytest.mark.filterwarnings("ignore::jaxfactor.ConvergenceWarning")
def test_rolling_windows_are_judged_as_they_would_be_singly(monkeypatch):
    y = returns(1)["s0"]
    y.iloc[:82] = 0.0
    rolled = jf.rolling(GARCH(), y, 80, suspect="keep")
    assert_same(rolled.fits, singly(monkeypatch, jf.rolling, GARCH(), y, 80, suspect="keep").fits)
    assert "constant" in rolled.fits.status[0] and rolled.fits.converged[-1]
    assert rolled.fits[-1].params.equals(jf.fit(GARCH(), y.iloc[-81:-1], suspect="keep").params)


def test_the_longest_gap_and_the_ends_of_cuts_are_those_of_their_tables():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = np.where(rng.random((30, 1)) < rng.choice([0.05, 0.5, 0.9]), np.nan, 1.0)
        firsts = rng.integers(0, 20, 3)
        cuts = Cuts(values, firsts, rng.integers(1, 11, 3))
        assert gaps_of(cuts, "skip") == gaps_of(list(cuts), "skip")
        for table, skipped, length in zip(cuts, *cuts.observed(), strict=True):
            seen = np.flatnonzero(~np.isnan(table.values[:, 0]))
            assert (skipped, length) == (seen[0], np.ptp(seen) + 1) if seen.size else not length


def test_the_batch_keeps_no_part_of_the_users_memory():
    ys = returns(40).to_numpy().T.copy()
    fits = jf.fit_batch(GARCH(), ys, axis=0)
    first = ys[0].copy()
    ys[:] = 0
    assert_array_equal(fits[0].y, first)
    assert len(pickle.dumps(fits[0])) < ys.nbytes / 2


def test_a_batch_gives_its_memory_back_as_soon_as_it_is_dropped():
    fits = jf.fit_batch(GARCH(), returns(40))
    fits.se()
    data = weakref.ref(fits._estimates.samples.y.base)
    del fits
    assert data() is None


def python_calls(function, *args):
    function(*args)
    calls = []
    sys.setprofile(lambda frame, event, _: calls.append(event))
    try:
        function(*args)
    finally:
        sys.setprofile(None)
    return len(calls)


def ragged(frame):
    frame = frame.copy()
    frame.iloc[:20, ::2] = np.nan
    return frame


def with_gaps(frame):
    frame = ragged(frame)
    frame.iloc[50] = np.nan
    return frame


def restarted(frame):
    start = pd.DataFrame({"alpha[1]": 0.2, "beta[1]": 0.7}, frame.columns)
    return jf.fit_batch(GARCH(), frame, start=start)


WAYS = {
    "array": lambda frame: jf.fit_batch(GARCH(), frame.to_numpy(), axis=1).se(),
    "ragged frame": lambda frame: jf.fit_batch(GARCH(), ragged(frame)).status,
    "gaps": lambda frame: jf.fit_batch(GARCH(), with_gaps(frame), missing="skip"),
    "starts": restarted,
    "rolling": lambda frame: jf.rolling(
        GARCH(), frame.to_numpy().ravel("F")[: 100 + frame.shape[1]], 100
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_more_samples_take_no_more_calls_in_python(monkeypatch, way):
    monkeypatch.setattr("jaxfactor._batches.workers._cores", lambda: 1)
    few, many = (python_calls(WAYS[way], returns(count)) for count in (64, 1064))
    assert many - few < 1000  # one call a sample would make 2,000 events


IN_A_KERNEL = ["GARCH", "GARCH in mean, regressors", "EGARCH", "LatentFactorGARCH"]


@pytest.mark.internals
@pytest.mark.parametrize("name", IN_A_KERNEL)
def test_the_kernels_starts_are_those_of_numpy(name):
    model, theta, count = CASES[name]
    x = np.random.default_rng(0).uniform(0.5, 1.5, (200, count)) if count else None
    model = model.with_regressors(count or None, None)
    n_series = model.count_series(theta)
    y = np.random.default_rng(1).normal(size=(200, n_series)) + np.sin(np.arange(200))[:, None]
    likelihood = declared(model, Normal(), n_series, count or None)
    fixed = np.zeros(likelihood.layout.size, bool)
    given = np.where(np.arange(len(fixed)) == 0, 0.3, np.nan)
    options = Options(model, likelihood, count or None, fixed)
    assert starting._kernel(options, np.dtype(float)) is not None
    found = jax.jit(starting.traced_starts, static_argnums=0)(options, given, Sample(y, x))
    named = as_named(likelihood, [Sample(y, x)], given[None], fixed)
    assert_allclose(
        found, candidates(model, likelihood, named, given[None])[0], rtol=1e-9, atol=1e-12
    )
