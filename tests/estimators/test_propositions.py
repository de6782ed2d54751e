"""Propositions 4 to 7 and 12 to 17 of Fiorentini and Sentana (2006), from first principles.

The model has a regressor with four values, and the shocks lie on a quadrature grid. So every
expectation is a finite sum, a variance is that of stacked estimating equations, and an efficient
score is a least-squares residual. None of the paper's formulas is used.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CASES, truth
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfactor as jf
from jaxfactor import models
from jaxfactor.distributions import GramCharlier, ScaleMixture

X, THETA, ETA = np.array([-1.0, 0.2, 0.7, 2.0]), np.array([0.4, 0.5, 0.3]), 1 / 14


def moments(p, x, n, xp=np):
    """No parameter is an overall scale or shift, or the estimators would coincide."""
    spread = xp.exp(xp.stack([p[1] * x + p[0] / 2, p[2] * x * x]))
    cov = xp.outer(spread, spread) * (np.eye(2) + (1 - np.eye(2)) * xp.tanh(p[2] * x))
    return xp.stack([p[0] * x + p[2] * x * x, p[1]])[:n], cov[:n, :n]


@functools.cache
def model(n):
    return jf.Model(
        {"p": jf.Param(THETA)},
        mean=lambda p, state, x: moments(p["p"], x[0], n, jnp)[0],
        cov=lambda p, state, x: moments(p["p"], x[0], n, jnp)[1],
    )


def slopes(function, point):
    """By five-point differences, on a last axis."""
    steps = 1e-4 * np.eye(len(point))
    each = [[function(point + k * h) for k in (-2, -1, 1, 2)] for h in steps]
    return np.moveaxis(np.tensordot([1, -8, 8, -1], each, (0, 1)), 0, -1) / 12e-4


class Population:
    """Values have the axes (regressor, radius, angle), and then their own."""

    def __init__(self, n):
        logs = np.linspace(-45, 14, 700)
        norms, angles = (
            np.exp(logs),
            2 * np.pi * np.arange(2 if n == 1 else 12) / (2 if n == 1 else 12),
        )
        masses = norms * stats.f.pdf(norms / (n * (1 - 2 * ETA)), n, 1 / ETA)
        self.n, self.shape = n, (len(X), len(norms), len(angles))
        self.masses = np.broadcast_to(masses[:, None] / masses.sum(), self.shape) / (
            4 * len(angles)
        )
        self.shocks = np.sqrt(norms)[:, None, None] * np.stack(
            [np.cos(angles), np.sin(angles)][:n], 1
        )
        each = [moments(THETA, x, n) for x in X]
        self.y = np.array([mean + self.shocks @ np.linalg.cholesky(cov).T for mean, cov in each])

    def mean(self, values):
        return np.tensordot(self.masses, values, 3)

    def outer(self, left, right):
        return self.mean(left[..., :, None] * right[..., None, :])

    def log_density(self, phi, gaussian=False):
        def one(x, y):
            mean, cov = moments(phi, x, self.n)
            t = stats.multivariate_t(mean, cov * (1 - 2 * phi[3]), 1 / phi[3])
            return (stats.multivariate_normal(mean, cov) if gaussian else t).logpdf(y)

        return np.array([one(*own) for own in zip(X, self.y, strict=True)])

    def norms(self, phi):
        each = [
            (y - m, c) for x, y in zip(X, self.y, strict=True) for m, c in [moments(phi, x, self.n)]
        ]
        return np.array([(e @ np.linalg.inv(cov) * e).sum(axis=-1) for e, cov in each])

    @functools.cached_property
    def scores(self):
        return slopes(self.log_density, np.append(THETA, ETA))

    def in_two_steps(self, equation):
        """The variances, if the Gaussian estimates come first and `equation` then gives eta."""
        phi = np.append(THETA, ETA)
        first = slopes(functools.partial(self.log_density, gaussian=True), phi)[..., :3]
        both = np.concatenate([first, equation[..., None]], axis=-1)
        assert_allclose(self.mean(both), 0, atol=1e-6)
        inverse = np.linalg.inv(self.outer(both, self.scores))  # minus their mean derivative
        return np.diag(inverse @ self.outer(both, both) @ inverse.T)

    def semiparametric(self, spherical):
        """The density may be any that keeps the shocks' mean and covariance."""
        scores, e = self.scores[..., :3], np.broadcast_to(self.shocks, (4, *self.shocks.shape))
        rows, columns = np.tril_indices(self.n)
        kept = np.concatenate([e, e[..., rows] * e[..., columns] - (rows == columns)], axis=-1)
        if spherical:
            kept = (e * e).sum(axis=-1, keepdims=True) - self.n
        nuisance = scores.mean(axis=(0, 2) if spherical else 0, keepdims=True) + 0 * scores
        nuisance -= kept @ np.linalg.solve(self.outer(kept, kept), self.outer(kept, nuisance))
        return np.diag(np.linalg.inv(self.outer(scores - nuisance, scores - nuisance)))


def kurtosis_equation(norms, eta, n):
    return norms**2 - n * (n + 2) * (1 - 2 * eta) / (1 - 4 * eta)


def orthogonal_equation(norms, eta, n):
    """The kurtosis equation less its regression on the squared norm."""
    second, third = (stats.f(n, 1 / eta, scale=n * (1 - 2 * eta)).moment(k) for k in (2, 3))
    return norms**2 - second - (third - n * second) / (second - n * n) * (norms - n)


@pytest.mark.parametrize("n", [1, pytest.param(2, marks=pytest.mark.long)])
def test_every_efficiency_bound(n):
    world = Population(n)
    information, norms = world.outer(world.scores, world.scores), world.norms(THETA)
    sequential = world.in_two_steps(world.scores[..., 3])
    known = np.append(np.diag(np.linalg.inv(information[:3, :3])), 1 / information[3, 3])
    none = [np.nan] * 3
    expected = {
        "infeasible": known,
        "ml": np.diag(np.linalg.inv(information)),
        "ssp": [*world.semiparametric(True), np.nan],
        "sp": [*world.semiparametric(False), np.nan],
        "pml": [*sequential[:3], np.nan],
        "sequential": [*none, sequential[3]],
        "sequential-orthogonal": [*none, world.in_two_steps(orthogonal_equation(norms, ETA, n))[3]],
        "sequential-mm": [*none, world.in_two_steps(kurtosis_equation(norms, ETA, n))[3]],
    }
    found = jf.efficiency_bounds(model(n), {"p": THETA, "eta": ETA}, "t", x=np.tile(X, 25)[:, None])
    assert list(found) == list(expected)
    assert_allclose(found.T, list(expected.values()), rtol=1e-6)
    for ranked in (found.iloc[0].dropna(), found.iloc[3].dropna().iloc[:4]):  # propositions 8, 14
        assert (np.diff(ranked) > 1e-4 * ranked.iloc[0]).all()
    assert abs(found.iloc[3, -1] / found.iloc[3, -2] - 1) > 0.01


@pytest.mark.parametrize("method", ["sequential", "sequential-orthogonal", "sequential-mm"])
def test_a_sequential_fit_solves_its_equation_and_has_that_variance(method):
    x = np.tile(X, 1000)[:, None]
    y = np.array(jf.simulate(model(1), {"p": THETA, "eta": ETA}, len(x), 3, "t", x, burn=0))
    fit = jf.fit(model(1), y, "t", x, method=method)
    eta, norms = float(fit.theta["eta"]), np.asarray(fit.std_resid) ** 2

    def score(norms, eta, n):
        def logs(own):
            return stats.t.logpdf(np.sqrt(norms), 1 / own[0], scale=np.sqrt(1 - 2 * own[0]))

        return slopes(logs, np.array([eta]))

    equation = {"sequential": score, "sequential-mm": kurtosis_equation}.get(
        method, orthogonal_equation
    )
    root = optimize.brentq(lambda own: equation(norms, own, 1).mean(), 0.02, 0.12, xtol=1e-12)
    assert eta == pytest.approx(root, rel=1e-5)
    bounds = jf.efficiency_bounds(model(1), fit.theta, "t", x=x)
    assert_allclose(len(x) * fit.se() ** 2, bounds["pml"].fillna(bounds[method]), rtol=1e-6)


GARCH = {"mu": 0.5, "omega": 0.1, "alpha": 0.15, "beta": 0.75}
IN_MEAN = jf.Model(  # the form of proposition 13: a shift of the shocks is a change of the premium
    {"premium": jf.Param(0.1), "omega": jf.Param(0.1, lower=0)}
    | {"alpha": jf.Param(0.1, lower=0), "beta": jf.Param(0.7, lower=0, upper=1)},
    mean=lambda p, h, x: p["premium"] * jnp.sqrt(h),
    cov=lambda p, h, x: h,
    update=lambda p, h, y, x: p["omega"] + p["alpha"] * y**2 + p["beta"] * h,
    init=lambda p: p["omega"] / (1 - p["beta"]),
)
RATIO = {"ratio": lambda p: p["alpha"] / p["omega"]}


def safe(report, column):
    return report.index[report[column].fillna(False)].tolist()


@pytest.mark.long
def test_what_survives_a_wrong_distribution_in_garch():
    report = jf.robustness(models.GARCH(), GARCH, functions=RATIO)
    assert safe(report, "spherical") == ["mu", "beta[1]", "ratio"] and safe(report, "iid") == []
    assert_allclose(report["scale"], [0, 0.1, 0.15, 0, 0], atol=1e-8)
    no_mean = {name: GARCH[name] for name in ("omega", "alpha", "beta")}
    assert safe(jf.robustness(models.GARCH(mean="zero"), no_mean), "iid") == ["beta[1]"]
    tied = jf.robustness(models.GARCH(), GARCH, fixed="omega")
    assert list(tied.index) == ["mu", "alpha[1]", "beta[1]"] and tied["scale"].isna().all()
    assert safe(tied, "spherical") == []
    flat = jf.robustness(models.GARCH(), GARCH | {"alpha": 0.0})
    assert flat.loc["beta[1]"].isna().all() and flat.loc["mu", "spherical"]
    with pytest.raises(ValueError, match="one number"):
        jf.robustness(models.GARCH(), GARCH, functions={"two": lambda p: jnp.ones(2) * p["mu"]})


@pytest.mark.long
def test_what_survives_a_wrong_distribution_in_several_series():
    report = jf.robustness(CASES["VAR"].model, truth(CASES["VAR"]))
    slopes = [name for name in report.index if name.startswith("ar")]
    assert safe(report, "iid") == slopes
    assert safe(report, "spherical") == [*report.index[:2], *slopes]
    theta = {name: own for name, own in truth(CASES["CCC"]).items() if name != "mu"}
    report = jf.robustness(models.CCC(models.GARCH(mean="zero")), theta, n_obs=2000)
    assert [name[:4] for name in safe(report, "iid")] == ["beta"] * 2
    assert [name[:4] for name in safe(report, "spherical")] == ["beta", "beta", "corr"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxfactor.DataWarning")
@pytest.mark.parametrize(
    ("column", "dist", "shape"),
    [
        ("spherical", ScaleMixture(), {"probability": 0.2, "ratio": 0.1}),
        ("iid", GramCharlier(), {"skewness": -0.9, "kurtosis": 3.2}),
    ],
)
def test_the_report_tells_which_estimates_of_a_wrong_likelihood_are_biased(column, dist, shape):
    theta = {"premium": 0.3, "omega": 0.1, "alpha": 0.1, "beta": 0.75}
    fit = jf.fit(IN_MEAN, np.array(jf.simulate(IN_MEAN, theta | shape, 200_000, 0, dist)), "t")
    ratio = jf.diagnostics.delta_method(fit, RATIO["ratio"], "sandwich")
    errors = (fit.params - [*theta.values(), 0]).iloc[:4] / fit.se("sandwich").iloc[:4]
    errors = np.abs([*errors, (ratio.value - 1) / ratio.se])
    report = jf.robustness(IN_MEAN, theta, functions=RATIO)[column].to_numpy(bool)
    assert report.tolist() == [False, False, False, True, True]
    assert (errors[report] < 3).all() and (errors[~report] > 4).all()
