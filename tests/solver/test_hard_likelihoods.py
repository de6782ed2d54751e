"""Likelihoods on which a plain search stops short: outliers, cusps, chaos and flat directions."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from arch import arch_model
from declared import garch_samples
from scipy.optimize import minimize

import jaxfactor as jf
from jaxfactor.models import APARCH, EGARCH, GARCH, GJR

pytestmark = pytest.mark.filterwarnings("ignore::jaxfactor.DataWarning")


@pytest.fixture(scope="module")
def windows(reference):
    """The FTSE stocks' returns in percent, 1,000 days at a time, but for stale prices."""
    found = {}
    for name, prices in reference("ftse64_prices.csv.gz", index_col=0).items():
        y = 100 * np.diff(np.log(prices.dropna()))
        found |= {f"{name} {t}": y[t : t + 1000] for t in range(0, len(y) - 999, 1000)}
    statuses = jf.fit_batch(GARCH(0, 0), found).status
    pairs = zip(found.items(), statuses, strict=True)
    kept = dict(item for item, status in pairs if "stale" not in status and "halted" not in status)
    assert len(found) == 320 and len(kept) > 305
    return kept


def egarch_exponent(theta, y, variances):
    """The mean log of d log h_t+1 / d log h_t, in closed form."""
    z = (y - theta["mu"]) / np.sqrt(variances)
    return np.log(
        np.abs(theta["beta"] - (theta["alpha"] * np.abs(z) + theta["gamma"] * z) / 2)
    ).mean()


@pytest.mark.parametrize("date", [2, 700])
def test_an_outlier_does_not_hide_the_dynamics(date):
    y = garch_samples(1, 1500, seed=5)[0]
    clean = jf.fit(GARCH(), y, "t")
    y[date] -= 230
    fit = jf.fit(GARCH(), y, "t")

    def loss(logs):
        named = dict(zip(("omega", "alpha", "beta", "eta"), np.exp(logs), strict=True))
        value = -float(jf.loglik(GARCH(), named | {"mu": clean.theta["mu"]}, y, "t"))
        return value if named["alpha"] + named["beta"] <= 1 and np.isfinite(value) else 1e9

    peer = minimize(loss, np.log(clean.params.to_numpy()[1:]), method="Nelder-Mead")
    assert fit.converged
    assert fit.loglik >= -peer.fun


@pytest.mark.long
@pytest.mark.parametrize("model", [GARCH(presample="backcast"), GJR(presample="backcast")])
def test_no_ftse_fit_is_below_that_of_arch(windows, model):
    some = dict(list(windows.items())[::8])
    fits, asymmetric = jf.fit_batch(model, some, "t"), isinstance(model, GJR)
    for y, ours in zip(some.values(), fits.loglik, strict=True):
        with warnings.catch_warnings(action="ignore"):
            peer = arch_model(y, o=int(asymmetric), dist="t").fit(disp="off")
        persistence = (
            peer.params.filter(regex="alpha|beta").sum() + peer.params.get("gamma[1]", 0) / 2
        )
        assert ours > peer.loglikelihood - 1e-4 or persistence > 1


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [GARCH(), GJR(), EGARCH(), EGARCH(presample="backcast"), APARCH()]
)
def test_nearly_all_ftse_fits_converge(windows, model):
    with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
        fits = jf.fit_batch(model, windows, "t")
    assert fits.converged.mean() >= 0.995
    if isinstance(model, EGARCH):
        edge = np.array(["invertibility" in names for names in fits.at_bound])
        exponents = np.array([egarch_exponent(f.theta, f.y, f.conditional_cov) for f in fits])
        assert edge.any()
        assert np.abs(exponents[edge]).max() < 1e-3


def test_an_invertible_egarch_maximum_is_preferred(windows):
    y = windows["BATS.L 4000"]
    fit = jf.fit(EGARCH(presample="backcast"), y, "t")
    peer = arch_model(y, vol="EGARCH", o=1, dist="t").fit(disp="off")
    assert fit.converged and not fit.at_bound
    assert egarch_exponent(fit.theta, y, fit.conditional_cov) < 0
    assert fit.params["alpha[1]"] == pytest.approx(peer.params["alpha[1]"], abs=0.005)


def test_parameters_that_repeat_each_other_leave_the_maximum_as_it_is():
    """Only the sum of the weights matters, so the information is singular everywhere."""
    y = garch_samples(1, 500, seed=6)[0]
    model = jf.Model(
        {"weights": jf.Param([0.1, 0.2, -0.1]), "scales": jf.Param([1.0, 2.0], lower=0)},
        mean=lambda p, *_: p["weights"].sum(),
        cov=lambda p, *_: jnp.prod(p["scales"]),
    )
    fit = jf.fit(model, y)
    assert fit.converged and len(fit.unidentified) == 5
    assert fit.loglik == pytest.approx(-len(y) / 2 * (np.log(2 * np.pi * y.var()) + 1), rel=1e-12)


def test_a_failed_fit_names_the_parameter_that_is_not_at_rest():
    y = garch_samples(1, 1000, seed=7)[0]
    with pytest.warns(jf.ConvergenceWarning, match="gains most if mu falls from 3"):
        jf.fit(GARCH(), y, start={"mu": 3.0}, fixed={"omega": 1, "alpha": 0, "beta": 0}, max_iter=0)
