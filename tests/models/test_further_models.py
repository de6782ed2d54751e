"""FIGARCH, component, realized, score-driven and switching models, and the asymmetric DCC."""

import arch.data.sp500
import jax
import numpy as np
import pytest
from arch import arch_model
from catalogue import CASES, truth
from numpy.testing import assert_allclose
from scipy import stats

import jaxfactor as jf
from jaxfactor import models
from jaxfactor._command.main import main
from jaxfactor._likelihood import convolved, structure
from jaxfactor._likelihood.likelihood import Likelihood

PRICES = arch.data.sp500.load()
SP500 = 100 * np.diff(np.log(PRICES["Adj Close"].to_numpy()))
RANGE = (100 * np.log(PRICES["High"] / PRICES["Low"]).to_numpy()[1:]) ** 2 / (4 * np.log(2))


def test_figarch_is_that_of_arch():
    fit = jf.fit(models.FIGARCH(presample="backcast"), SP500)
    assert fit._estimates.options.plan.structure.long_memory
    assert fit.converged and fit.loglik == pytest.approx(-6930.716521, abs=2e-6)
    peer = arch_model(SP500, vol="FIGARCH").fix(fit.params.to_numpy())
    assert_allclose(fit.volatility[1000:], peer.conditional_volatility[1000:], rtol=1e-10)
    ahead = fit.forecast(10)
    assert all(ahead.exact.values())
    assert_allclose(ahead.cov, peer.forecast(horizon=10).variance.iloc[-1], rtol=1e-10)


@pytest.mark.parametrize(
    "mean", ["constant", pytest.param(models.ARMA(1, 1), marks=pytest.mark.long)]
)
def test_a_convolution_gives_what_the_recursion_gives(mean):
    model, y = models.FIGARCH(mean=mean, truncation=convolved._FEWEST_LAGS), SP500[:500]
    theta = {"mu": 0.1, "omega": 0.1, "phi": 0.2, "d": 0.4, "beta": 0.3, "eta": 0.1}
    theta |= {} if mean == "constant" else {"ar": 0.3, "ma": -0.2}
    estimates = jf.fit(model, y, "t", fixed=theta)._estimates
    assert estimates.options.plan.structure.long_memory
    scores = np.asarray(jf.scores(model, theta, y, "t"))
    assert_allclose(estimates.solution.score[0], scores.sum(axis=0), rtol=1e-9)
    assert_allclose(estimates.outer[0], scores.T @ scores, rtol=1e-9)
    assert_allclose(
        estimates.solution.information[0], jf.information(model, theta, y, "t"), 1e-9, 1e-9
    )


def test_lags_that_are_few_or_that_feed_back_stay_a_recursion():
    def with_lags(newest, count):
        def cov(p, lags, x):
            return 1 + (p["a"] * np.ones(count)) @ lags

        return jf.Model(
            {"a": jf.Param(0.001)},
            lambda *_: 0.0,
            cov,
            lambda p, lags, y, x: jax.numpy.append(newest(y, cov(p, lags, x)), lags[:-1]),
            lambda p: np.ones(count),
        )

    for newest, count, expected in (
        (lambda y, h: y * y, 64, True),
        (lambda y, h: y * y, 63, False),
        (lambda y, h: y * y / h, 64, False),
    ):
        likelihood = Likelihood(with_lags(newest, count), jf.Normal(), 1)
        assert structure.structure(likelihood, None).long_memory == expected


def test_component_garch_is_its_recursion_and_a_garch_2_2():
    fit = jf.fit(models.ComponentGARCH(), SP500)
    mu, omega, rho, phi, alpha, beta = fit.params
    squares = (SP500 - mu) ** 2
    h = [q := omega + rho * squares.mean()]
    for square in squares[:-1]:
        transitory = alpha * (square - q) + beta * (h[-1] - q)
        h.append((q := omega + rho * q + phi * (square - h[-1])) + transitory)
    assert fit.converged and fit.loglik > jf.fit(models.GARCH(), SP500).loglik
    assert fit.loglik == pytest.approx(stats.norm.logpdf(SP500, mu, np.sqrt(h)).sum(), abs=1e-8)
    h, both = np.array(h), alpha + beta
    news = (phi + alpha) * squares[1:-1] - (phi * both + alpha * rho) * squares[:-2]
    memory = (rho + beta - phi) * h[1:-1] + (phi * both - beta * rho) * h[:-2]
    assert_allclose(fit.conditional_cov[2:], (1 - both) * omega + news + memory, rtol=1e-10)


def test_the_score_driven_model_is_beta_t_egarch_under_the_t():
    fit = jf.fit(models.ScoreDriven(), SP500, "t")
    assert fit.converged and fit.loglik == pytest.approx(-6847.029696, abs=2e-6)
    mu, omega, phi, kappa, eta = fit.params
    levels = [omega]
    for y in SP500[:-1]:
        square = ((y - mu) * np.exp(-levels[-1])) ** 2
        score = (1 + eta) * square / (1 - 2 * eta + eta * square) - 1
        levels.append(omega * (1 - phi) + phi * levels[-1] + kappa * score)
    assert_allclose(fit.volatility, np.exp(levels), rtol=1e-10)


def test_the_score_driven_variance_is_garch_under_the_normal():
    fit = jf.fit(models.ScoreDriven(presample="backcast", link="variance"), SP500)
    (mu, omega, phi, kappa), peer = fit.params, arch_model(SP500).fit(disp="off")
    assert_allclose([mu, omega * (1 - phi), kappa, phi - kappa], peer.params, atol=2e-5)
    assert fit.loglik == pytest.approx(peer.loglikelihood, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("dist", ["ged", "skew-t"])
def test_the_score_is_that_of_any_distribution(dist):
    fit = jf.fit(models.ScoreDriven(), SP500[:1500], dist)
    p, levels = fit.theta, np.log(fit.volatility)

    def density(level):
        return fit.dist.logpdf((fit.y - p["mu"]) * np.exp(-level), p) - level

    scores = (density(levels + 1e-6) - density(levels - 1e-6)) / 2e-6
    following = p["omega"] * (1 - p["phi"]) + p["phi"] * levels + p["kappa"] * scores
    assert fit.converged
    assert_allclose(levels[1:], following[:-1], atol=1e-7)


@pytest.mark.long
def test_realized_garch_is_its_likelihood_and_forecasts_the_lognormals_mean():
    fit = jf.fit(models.RealizedGARCH(), np.column_stack([SP500, RANGE]))
    mu, omega, beta, gamma, xi, phi, first, second, noise = fit.params
    levels = [np.log(np.mean((SP500 - mu) ** 2))]
    for measure in RANGE:
        levels.append(omega + beta * levels[-1] + gamma * np.log(measure))
    last, levels = levels[-1], np.array(levels[:-1])
    z = (SP500 - mu) * np.exp(-levels / 2)
    u = np.log(RANGE) - xi - phi * levels - first * z - second * (z * z - 1)
    expected = (stats.norm.logpdf(z) - levels / 2 + stats.norm.logpdf(u, 0, noise**0.5)).sum()
    assert fit.status == "converged" and fit.loglik == pytest.approx(expected, abs=1e-7)
    news = stats.norm.expect(
        lambda z: np.exp(gamma * (first * z + second * (z * z - 1))), lb=-20, ub=20
    )
    later = np.exp(omega + gamma * xi + (beta + gamma * phi) * last + gamma**2 * noise / 2) * news
    assert_allclose(fit.forecast(2).cov[:, 0, 0], [np.exp(last), later], rtol=5e-3)
    with pytest.raises(ValueError, match="log density is nan at row 0"):
        jf.fit(models.RealizedGARCH(), np.column_stack([SP500, -RANGE]))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_markov_switching_is_that_of_statsmodels():
    from statsmodels.tsa.api import MarkovRegression

    fit = jf.fit(models.MarkovSwitching(), SP500)
    assert fit.converged and fit.theta["variance"][0] < fit.theta["variance"][1]
    (away, back), p = fit.theta["transition"], fit.theta
    values = np.array([1 - away, back, *p["mu"], *p["variance"]])
    peer = MarkovRegression(SP500, 2, switching_variance=True).smooth(values, cov_type="approx")
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(fit.se("hessian"), peer.bse[[2, 3, 4, 5, 0, 1]], rtol=1e-4)
    assert np.abs(peer.model.score(values) * peer.bse).max() < 1e-4
    for method in ("predicted", "filtered", "smoothed"):
        expected = getattr(peer, f"{method}_marginal_probabilities")
        assert_allclose(jf.regime_probabilities(fit, method), expected, atol=1e-9)
    chances, spreads = peer.filtered_marginal_probabilities[-1], p["variance"] ** 0.5
    chances = chances @ [[1 - away, away], [back, 1 - back]]
    below = stats.norm.cdf(-fit.forecast().value_at_risk(0.05)[0], p["mu"], spreads)
    assert chances @ below == pytest.approx(0.05, abs=1e-9)


def test_markov_switching_in_the_variance_alone():
    fit = jf.fit(models.MarkovSwitching(mean="constant"), SP500)
    assert fit.converged and fit.loglik == pytest.approx(-7138.454441, abs=2e-6)


def test_three_garch_regimes_against_numpy():
    chain = np.array([[0.9, 0.07, 0.03], [0.2, 0.75, 0.05], [0, 0.4, 0.6]])
    omega, alpha, beta = np.array([[0.02, 0.1, 0.5], [0.05, 0.1, 0.2], [0.9, 0.8, 0.7]])
    theta = {"mu": 0.1, "omega": omega, "alpha": alpha, "beta": beta, "eta": 0.1}
    theta["transition"], y = chain[~np.eye(3, dtype=bool)], SP500[:200]
    chances, total = np.linalg.matrix_power(chain, 1000)[0], 0
    h = omega + (alpha + beta) * np.mean((y - 0.1) ** 2)
    for own in y:
        joint = chances * stats.t.pdf(own, 10, 0.1, np.sqrt(0.8 * h))
        total, chances = total + np.log(joint.sum()), joint / joint.sum() @ chain
        h = omega + alpha * (own - 0.1) ** 2 + beta * h
    model = models.MarkovSwitching(3, "constant", garch=True)
    assert jf.loglik(model, theta, y, "t") == pytest.approx(total, abs=1e-9)
    order = [2, 0, 1]
    mixed = {name: theta[name][order] for name in ("omega", "alpha", "beta")}
    mixed["transition"] = chain[np.ix_(order, order)][~np.eye(3, dtype=bool)]
    free = {name: np.zeros(own.shape, bool) for name, own in mixed.items()}
    for name, own in model.normalise({k: a[None] for k, a in mixed.items()}, free).items():
        assert_allclose(own[0], theta[name])


def test_the_asymmetric_dcc_against_numpy():
    case = CASES["asymmetric DCC"]
    p, rho = truth(case), case.theta["correlation"][0]
    y = np.asarray(jf.simulate(case.model, p, 100, 0))
    angles = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)  # the squared radius has mean 2
    bad = np.minimum([np.cos(angles), np.cos(angles - np.arccos(rho))], 0)
    usual, target = 2 * bad @ bad.T / len(angles), np.array([[1, rho], [rho, 1]])
    alpha, beta, residuals = p["alpha"][:, 0], p["beta"][:, 0], y - p["mu"]
    h, q, total = p["omega"] + (alpha + beta) * (residuals**2).mean(axis=0), target, 0
    for e in residuals:
        scale, z = np.sqrt(h / np.diag(q)), e / np.sqrt(h)
        total += stats.multivariate_normal.logpdf(e, cov=q * np.outer(scale, scale))
        q = target + p["dcc_alpha"] * (np.outer(z, z) - target) + p["dcc_beta"] * (q - target)
        q = q + p["dcc_gamma"] * (np.outer(np.minimum(z, 0), np.minimum(z, 0)) - usual)
        h = p["omega"] + alpha * e**2 + beta * h
    assert jf.loglik(case.model, p, y) == pytest.approx(total, abs=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["figarch", "component-garch", "score-driven", "markov-switching", "realized-garch"]
)
def test_the_command_and_saved_files(name, tmp_path, capsys):
    columns = np.column_stack([SP500, RANGE])[:, : 1 + (name == "realized-garch")]
    np.savetxt(file := tmp_path / "returns.csv", columns, delimiter=",")
    line = f"forecast {file} --model {name} --horizon 2 --save {tmp_path / 'fit'} --no-cache"
    assert main(line.split()) == 0 and "value_at_risk" in capsys.readouterr().out
    fit = jf.load(tmp_path / "fit")
    assert fit.loglik == pytest.approx(float(jf.loglik(fit.model, fit.theta, columns)), abs=1e-7)
