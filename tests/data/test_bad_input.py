"""Bad input gets an error that names the cause and the place."""

import declared
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declared import factor_samples, garch_samples
from numpy.testing import assert_array_equal

import jaxfactor as jf
from jaxfactor.models import ARMA, GARCH, LatentFactorGARCH, StaticFactor

DATES = pd.bdate_range("2020-01-01", periods=500)
Y = pd.Series(garch_samples(1, 500, seed=0)[0], DATES, name="ACME")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), DATES, ["oil", "gold"])
PANEL = pd.DataFrame(factor_samples(1, 500, 0, np.ones(4), np.ones(4))[0], DATES, list("abcd"))


def spoiled(data, place, value):
    data = data.copy()
    data.iloc[place] = value
    return data


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (GARCH(), spoiled(Y, 7, np.nan), r"NaN at row 7 \(2020-01-10\), column 'ACME'.*'drop'"),
        (GARCH(), spoiled(Y, 0, -np.inf).to_numpy(), "-inf at row 0;"),
        (GARCH(), Y * 0 + 3, "'ACME' of y is constant"),
        (GARCH(), Y[:8], "too few observations: 8"),
        (GARCH(), [], "too few observations"),
        (GARCH(), Y * 1j, "real numbers"),
        (GARCH(), PANEL, "one series, but y has 4 columns.*fit_batch"),
        (GARCH(), np.ones((2, 50, 1)), "fit_batch"),
        (StaticFactor(), Y, "several series"),
        (StaticFactor(), spoiled(PANEL, (0, 2), np.nan), "NaN at row 0 .*column 'c'"),
        (StaticFactor(), PANEL.assign(b=1.0), "'b' of y is constant"),
        (StaticFactor(), PANEL.assign(e=PANEL["b"]), "'b' and column 'e' of y are duplicates"),
        (StaticFactor(), PANEL.assign(e=1 - 3 * PANEL["b"]), "'b' and column 'e' .* collinear"),
        (
            StaticFactor(),
            PANEL.assign(e=PANEL["a"] - 1e3 * PANEL["c"]),
            "collinear columns: column 'a', column 'c', column 'e'",
        ),
        (StaticFactor(), PANEL.set_axis(list("abca"), axis=1), "duplicate columns named 'a'"),
        (StaticFactor(), PANEL.assign(day=DATES), "column 'day' is not .* real numbers"),
        (StaticFactor(), PANEL.T, "is y transposed"),
        (StaticFactor(2), PANEL, "too many factors: 4 series identify at most 1"),
        (LatentFactorGARCH(4), PANEL, "too many factors"),
    ],
)
def test_bad_data(model, y, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(model, y)


def test_missing_drop_removes_the_rows():
    y, x = spoiled(Y, 3, np.inf), spoiled(X, (9, 1), np.nan)
    fit, kept = jf.fit(declared.REGRESSION, y, x=x, missing="drop"), DATES.delete([3, 9])
    assert_array_equal(fit.params, jf.fit(declared.REGRESSION, Y[kept], x=X.loc[kept]).params)
    assert fit.std_resid.index.equals(kept)


def test_the_nan_that_differencing_leaves_is_cut_off():
    assert jf.fit(GARCH(), Y.cumsum().diff()).n_obs == 499


@pytest.mark.parametrize(
    ("y", "message"),
    [(100 * np.exp(Y.cumsum() / 100), "looks like prices"), (Y[::-1], "not in increasing order")],
)
def test_suspect_data_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(GARCH(), y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"omega": -1}}, r"start value omega = -1 is infeasible.*\[0, inf\]"),
        ({"start": {"alpha": 0.6, "beta": 0.6}}, r"infeasible.*alpha\[1\] = 0.6, beta\[1\] = 0.6"),
        ({"fixed": {"alpha[1]": 1.2}}, r"infeasible: the constraint 'alpha \+ beta <= 1'"),
        ({"fixed": {"eta": 0.5}, "dist": "t"}, "fixed value eta = 0.5 is infeasible"),
        ({"fixed": {"omega": 0, "alpha": 0, "beta": 0}}, "not positive definite at row 0"),
        ({"fixed": {"alhpa": 0}}, "unknown name 'alhpa'.*Did you mean 'alpha'"),
        ({"start": {"alpha[2]": 0.1}}, r"unknown name 'alpha\[2\]'"),
        ({"fixed": {"nu": 5}, "dist": "t"}, "eta = 1 / nu"),
        ({"start": {"alpha": [0.1, 0.1]}}, r"start\['alpha'\] has shape \(2,\), expected \(1,\)"),
        ({"fixed": {"mu": np.nan}}, "must be finite"),
        ({"dist": "cauchy"}, "unknown dist 'cauchy'"),
        ({"method": "gmm"}, "method must be"),
        ({"missing": "fill"}, "missing must be"),
        ({"x": X}, "does not use regressors"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(GARCH(), Y, **options)


def test_infeasible_fixed_values_stop_a_batch_at_once():
    with pytest.raises(ValueError, match="infeasible"):
        jf.fit_batch(GARCH(), PANEL, fixed={"alpha": 0.7, "beta": 0.7})


def regression(mean):
    params = {"b": jf.Param(0.0), "v": jf.Param(1.0, lower=0)}
    return jf.Model(params, mean=lambda p, s, x: mean(p["b"], x), cov=lambda p, s, x: p["v"])


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (declared.REGRESSION, None, "pass x="),
        (declared.REGRESSION, X[1:], "misaligned: x has 499 rows and y has 500"),
        (declared.REGRESSION, X.shift(1, "B"), "misaligned: at row 0 the index of x is 2020-01-02"),
        (declared.REGRESSION, X.shift(1), "x has NaN at row 0 .*'oil'"),
        (declared.REGRESSION, X.assign(gold=2 * X["oil"]), "'oil' and column 'gold' of x"),
        (declared.REGRESSION, X.assign(tin=1.0), r"mean\(p, state, x\) failed"),
        (regression(lambda b, x: b * x[0]), X, "does not use column 'gold'"),
        (regression(lambda b, x: b * (x[0] + x[2])), X, "index 2 is out of bounds"),
    ],
)
def test_bad_regressors(model, x, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(model, Y, x=x)


def test_a_regressor_used_only_in_a_comparison_counts_as_used():
    fit = jf.fit(regression(lambda b, x: jnp.where(x[0] > 2.5, b, 0)), Y, x=X["oil"])
    assert fit.params["b"] == pytest.approx(Y[X["oil"] > 2.5].mean())


def bivariate(matrix):
    return jf.Model(
        {"v": jf.Param(1.0, lower=0)},
        mean=lambda p, s, x: jnp.zeros(2),
        cov=lambda p, s, x: p["v"] * jnp.array(matrix),
    )


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (declared.garch(mean=lambda p, s, x: jnp.ones(3)), Y, r"mean returned shape \(3,\)"),
        (declared.garch(cov=lambda p, s, x: s * jnp.ones(2)), Y, r"cov returned shape \(2,\)"),
        (declared.garch(cov=lambda p, s, x: -s), Y, r"not positive definite at row 0 \(2020"),
        (declared.garch(update=lambda p, s, y, x: (s, s)), Y, "update returned"),
        (declared.garch(mean=lambda p, s, x: p["m"]), Y, "KeyError: 'm'"),
        (declared.garch(mean=lambda p, s, x: jnp.log(-s)), Y, "mean is not finite at row 0"),
        (declared.garch(constraints=lambda p: 0.5 - p["beta"]), Y, "start is infeasible.*beta"),
        (declared.GARCH, PANEL, "but y has 4 series"),
        (bivariate([[1.0, 2], [2, 1]]), PANEL[["a", "b"]], "not positive definite at row 0"),
        (bivariate([[1.0, 0.5], [0, 1]]), PANEL[["a", "b"]], "not symmetric"),
    ],
)
def test_bad_declarations(model, y, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(model, y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GARCH(arch=-1), "arch must be a whole number"),
        (lambda: GARCH(arch=0), "not identified"),
        (lambda: GARCH(mean="ar"), "mean must be"),
        (lambda: GARCH(presample=-1), "presample must be"),
        (lambda: ARMA(ar=1.5), "ar must be a whole number"),
        (lambda: StaticFactor(0), "factors must be"),
    ],
)
def test_bad_model_options(build, message):
    with pytest.raises(ValueError, match=message):
        build()
