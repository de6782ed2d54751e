"""One-step risk and transforms of models that are declared by their density, against SciPy."""

import logging

import arch.data.sp500
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.univariate import SkewStudent
from jax.scipy import special
from jax.scipy import stats as densities
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxfactor as jf
from jaxfactor import Param

BARS = arch.data.sp500.load()[-601:]
RETURNS = 100 * np.diff(np.log(BARS["Adj Close"].to_numpy()))
RANGES = (100 * np.log(BARS["High"] / BARS["Low"]).to_numpy()[1:]) ** 2
REGIMES = {"mu": [0.1, -0.2], "variance": [0.5, 4.0], "transition": [0.03, 0.06]}


def exact_risk(cdf, level):
    """The value at risk and the shortfall, from a distribution function."""
    quantile = optimize.brentq(lambda y: cdf(y) - level, -1e3, 1e3, xtol=1e-13)
    area = integrate.quad(cdf, -np.inf, quantile, epsabs=1e-12)[0]
    return -quantile, area / level - quantile


def risk_of(results, date, level, weights=None):
    both = results.value_at_risk(level, weights), results.expected_shortfall(level, weights)
    return [np.asarray(own)[date] for own in both]


@pytest.mark.parametrize(
    ("dist", "shape", "shock"),
    [
        ("normal", {}, stats.norm.cdf),
        pytest.param("t", {"eta": 0.2}, stats.t(5, scale=0.6**0.5).cdf, marks=pytest.mark.long),
        pytest.param(
            "skew-t",
            {"eta": 0.2, "skew": -0.3},
            lambda z: SkewStudent().cdf(z, [5, -0.3]),
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_regimes_give_a_mixture(dist, shape, shock):
    fit = jf.fit(jf.models.MarkovSwitching(), RETURNS[:-1], dist, fixed=REGIMES | shape)
    later = fit.filter(RETURNS[-1:])
    chances = later.states.probabilities[0]

    def cdf(y):
        return chances @ shock((y - np.array(REGIMES["mu"])) / np.sqrt(REGIMES["variance"]))

    for results in later, fit.forecast():
        for level in 1e-5, 0.01:
            assert_allclose(risk_of(results, 0, level), exact_risk(cdf, level), 1e-6)
        short = exact_risk(lambda y: 1 - cdf(-y / 2), 0.05)
        assert_allclose(risk_of(results, 0, 0.05, [-2]), short, 1e-6)
    assert_allclose(later.pit(), cdf(RETURNS[-1]), 1e-7)
    assert (np.asarray(fit.pit() < 0.05) == (RETURNS[:-1] < -fit.value_at_risk(0.05))).all()


@pytest.mark.exhaustive
def test_garch_regimes_have_the_risk_of_the_reference(reference):
    y = reference("SMI.csv").iloc[:, -1].to_numpy()
    theta = {"omega": [0.021632, 0.020660], "alpha": [0.087024, 0.005396]}
    theta |= {"beta": [0.881494, 0.994041], "transition": [0.021652, 0.998703]}
    fit = jf.fit(jf.models.MarkovSwitching(mean="zero", garch=True), y, fixed=theta)
    assert_allclose(risk_of(fit, 1999, 0.01), [4.96456, 5.69462], atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("dist", ["normal", pytest.param("t", marks=pytest.mark.exhaustive)])
def test_realized_garch_is_exact_for_the_return_and_its_measure(dist):
    fit = jf.fit(jf.models.RealizedGARCH(), np.column_stack([RETURNS, RANGES]), dist)
    p = fit.theta
    shock = stats.t(1 / p["eta"], scale=(1 - 2 * p["eta"]) ** 0.5) if dist == "t" else stats.norm()
    returns = p["mu"] + np.exp(fit.states / 2) * shock.ppf(0.01)
    assert_allclose(-fit.value_at_risk(0.01)[:, 0], returns, 1e-10)
    assert_allclose(fit.pit([1, 0]), shock.cdf((RETURNS - p["mu"]) / np.exp(fit.states / 2)), 1e-10)
    z = np.sinh(np.linspace(-6, 6, 20_001))
    centres = p["xi"] + p["phi"] * fit.states[-1] + p["tau"][0] * z + p["tau"][1] * (z * z - 1)

    def cdf(m):
        below = stats.norm.cdf(np.log(max(m, 1e-300)), centres, p["noise"] ** 0.5)
        return integrate.simpson(below * shock.pdf(z), x=z)

    assert fit.pit()[-1, 1] == pytest.approx(cdf(RANGES[-1]), abs=1e-7)
    quantile, mean = -np.array(risk_of(fit, -1, 0.05, [0, 1]))
    assert cdf(quantile) == pytest.approx(0.05, abs=1e-7)
    assert mean == pytest.approx(quantile - integrate.quad(cdf, 0, quantile)[0] / 0.05, 1e-6)


def about(logpdf, **others):
    """A density with one parameter, which follows x."""
    return jf.DensityModel(
        {"a": Param(1.0)}, lambda p, state, y, x: logpdf(y, p["a"] * x[0]), **others
    )


def held(model, law, count=40):
    a = np.random.default_rng(0).uniform(0.6, 3, count)
    y = law(a).rvs(random_state=1).astype(float)
    return a, y, jf.fit(model, y, x=a[:, None], fixed={"a": 1.0}, suspect="keep")


def assert_risk_of(law, a, y, fit):
    assert_allclose(fit.pit(), law(a).cdf(y), atol=1e-7)
    assert_allclose(-fit.value_at_risk(0.01), law(a).ppf(0.01), 1e-6)
    assert_allclose(fit.value_at_risk(0.01, [-1]), law(a).isf(0.01), 1e-6)
    last = law(a[-1])
    for weight, inverse in (1, last.ppf), (-1, last.isf):
        mean = integrate.quad(inverse, 0, 0.05, epsabs=0, epsrel=1e-9)[0] / 0.05
        assert_allclose(fit.expected_shortfall(0.05, [weight])[-1], -weight * mean, 1e-6)


CONTINUOUS = {
    # Like many formulas, the first three are not zero outside their support.
    "exponential": (lambda y, a: -y / a - jnp.log(a), lambda a: stats.expon(scale=a)),
    "gamma, with a pole": (
        lambda y, a: (a - 1) * jnp.log(y) - y - special.gammaln(a),
        stats.gamma,
    ),
    "beta": (lambda y, a: jnp.log(a) + (a - 1) * jnp.log(y), lambda a: stats.beta(a, 1)),
    "uniform": (
        lambda y, a: densities.uniform.logpdf(y, -a, 2 * a),
        lambda a: stats.uniform(-a, 2 * a),
    ),
    "fat tails": (lambda y, a: densities.t.logpdf(y, 2 + a), lambda a: stats.t(2 + a)),
    "narrow and far": (
        lambda y, a: densities.norm.logpdf(y, 1e3 * a, 0.5),
        lambda a: stats.norm(1e3 * a, 0.5),
    ),
    "tiny": (lambda y, a: densities.norm.logpdf(y, 0, 1e-6 * a), lambda a: stats.norm(0, 1e-6 * a)),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name != "exponential")) for name in CONTINUOUS],
)
def test_a_density_is_integrated(name):
    logpdf, law = CONTINUOUS[name]
    assert_risk_of(law, *held(about(logpdf), law))


@pytest.mark.long
def test_a_declared_cdf_is_inverted_and_integrated():
    def law(a):
        return stats.expon(scale=a)

    # The density lacks a constant, so only the cdf can give these.
    model = about(lambda y, a: 1 - y / a - jnp.log(a), cdf=lambda p, _, y, x: -jnp.expm1(-y / x[0]))
    a, y, fit = held(model, law, 1100)
    assert_risk_of(law, a, y, fit)
    assert_allclose(-fit.forecast(1, [[2.0]]).value_at_risk(1e-6), law(2).ppf(1e-6), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("cdf", [None, lambda p, _, y, x: densities.poisson.cdf(y, 10 * x[0])])
def test_counts_are_summed(cdf):
    def law(a):
        return stats.poisson(10 * a)

    model = about(lambda y, a: y * jnp.log(10 * a) - 10 * a - special.gammaln(y + 1), cdf=cdf)
    a, y, fit = held(model, law)
    assert_allclose(fit.pit(), law(a).cdf(y), atol=1e-10)
    assert (-fit.value_at_risk(0.05) == law(a).ppf(0.05)).all()
    assert (fit.value_at_risk(0.05, [-1]) == law(a).isf(0.05)).all()
    levels = (np.arange(20_000) + 0.5) / 20_000 * 0.05
    assert_allclose(-fit.expected_shortfall(0.05)[0], law(a[0]).ppf(levels).mean(), 1e-4)
    assert_allclose(fit.expected_shortfall(0.05, [-1])[0], law(a[0]).isf(levels).mean(), 1e-4)


@pytest.mark.long
def test_rounded_data_do_not_make_a_density_one_of_counts():
    model = about(
        lambda y, a: densities.norm.logpdf(y, 0, 5 * a),
        sample=lambda key, p, _, x: 5 * x[0] * jax.random.normal(key),
    )
    a, _, fit = held(model, lambda a: stats.randint(-9 + 0 * a, 10))
    assert_allclose(fit.value_at_risk(0.05), 5 * a * stats.norm.isf(0.05), 1e-7)


@pytest.mark.long
def test_garch_with_jumps_and_gaps():
    jumps = np.arange(12.0)
    chances = stats.poisson.pmf(jumps, 0.1)

    def logpdf(p, h, y, x):
        each = densities.norm.logpdf(y, p["size"] * jumps, jnp.sqrt(h + 2 * jumps))
        return special.logsumexp(each, b=chances)

    model = jf.DensityModel(
        {"size": Param(-1.0)},
        logpdf,
        update=lambda p, h, y, x: 0.02 + 0.1 * y**2 + 0.85 * h,
        skip=lambda p, h, y, seen, x: 0.02 + 0.95 * h,
        init=lambda p: 1.0,
    )
    y = np.where(np.arange(600) % 50 == 7, np.nan, RETURNS)
    fit = jf.fit(model, y, fixed={"size": -1.0}, missing="skip")
    spreads = np.sqrt(fit.states[:, None] + 2 * jumps)
    assert_allclose(fit.pit(), stats.norm.cdf(y[:, None], -jumps, spreads) @ chances, atol=1e-9)
    expected = exact_risk(lambda y: stats.norm.cdf(y, -jumps, spreads[57]) @ chances, 0.001)
    assert_allclose(risk_of(fit, 57, 0.001), expected, 1e-7)


@pytest.mark.long
def test_a_shortfall_that_does_not_exist_is_infinite():
    model = about(lambda y, a: densities.cauchy.logpdf(y, 0, a))
    a, _, fit = held(model, lambda a: stats.cauchy(0, a))
    assert_allclose(fit.value_at_risk(0.01), stats.cauchy.isf(0.01, 0, a), 1e-6)
    assert (fit.expected_shortfall(0.01) == np.inf).all()


@pytest.mark.long
def test_a_density_without_all_its_mass_is_not_integrated(caplog):
    def logpdf(y, a):
        return -((y / a) ** 2) / 2 - jnp.log(a)

    def law(a):
        return stats.norm(0, a)

    with pytest.raises(ValueError, match=r"does not integrate to 1.*cdf= or sample="):
        held(about(logpdf), law)[2].pit()
    a, y, fit = held(about(logpdf, sample=lambda key, p, _, x: x[0] * jax.random.normal(key)), law)
    with caplog.at_level(logging.WARNING, "jaxfactor"):
        assert_allclose(fit.pit(), law(a).cdf(y), atol=0.006)
    assert "come from draws" in caplog.text


@pytest.mark.long
def test_several_series_take_each_ones_cdf_and_a_portfolio_draws():
    def model(cdf):
        return jf.DensityModel(
            {"scale": Param(np.ones(2), 0)},
            lambda p, _, y, x: densities.norm.logpdf(y, 0, p["scale"]).sum(),
            sample=lambda key, p, _, x: p["scale"] * jax.random.normal(key, (2,)),
            cdf=cdf,
        )

    y = RETURNS[:40].reshape(-1, 2)
    each = model(lambda p, _, y, x: densities.norm.cdf(y, 0, p["scale"]))
    fit = jf.fit(each, y, fixed={"scale": [3.0, 4.0]})
    assert_allclose(fit.value_at_risk(0.05)[0], stats.norm.isf(0.05, 0, [3, 4]), 1e-10)
    assert_allclose(fit.value_at_risk(0.05, [1, 1]), stats.norm.isf(0.05, 0, 5), 0.02)
    with pytest.raises(ValueError, match="one probability for each of the 2 series"):
        jf.fit(model(lambda p, _, y, x: densities.norm.cdf(y).prod()), y)
