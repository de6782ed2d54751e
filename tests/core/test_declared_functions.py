"""A fit uses the user's functions as they stand, and computes what they say."""

import logging
import pickle
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from declared import garch, garch_samples
from numpy.testing import assert_allclose
from scipy import stats
from warned import warned

import jaxfactor as jf
from jaxfactor._compiler import loops
from jaxfactor._likelihood import guard, native
from jaxfactor.distributions import Independent, Spherical

pytestmark = pytest.mark.internals

Y = garch_samples(1, 400, seed=0)[0]


class Settings:
    scale = 1.0

    def read(self):
        return self.scale


def in_a_dict():
    values = {"scale": 1.0}
    return lambda v: values["scale"] * v, lambda new: values.update(scale=new)


def in_a_list():
    values = [np.ones(1)]
    return lambda v: values[0][0] * v, lambda new: values[0].fill(new)


def in_an_attribute():
    own = Settings()
    own.scale = 1.0
    return lambda v: own.read() * v, lambda new: setattr(own, "scale", new)


def in_a_series():
    values = pd.Series({"scale": 1.0})
    return lambda v: values["scale"] * v, lambda new: values.__setitem__("scale", new)


def in_a_custom_jvp():
    values = types.SimpleNamespace(scale=1.0)
    scaled = jax.custom_jvp(lambda v: values.scale * v)
    scaled.defjvp(lambda primals, tangents: (scaled(*primals), values.scale * tangents[0]))
    return scaled, lambda new: setattr(values, "scale", new)


def in_a_class():
    own = type("Own", (), {"scale": 1.0})
    return lambda v: own.scale * v, lambda new: setattr(own, "scale", new)


def in_a_module():
    own = types.ModuleType("own")
    own.scale = np.ones(2)
    return lambda v: (own.scale * v).mean(), own.scale.fill


def in_a_default():
    def scaled(v, scale=1.0):
        return scale * v

    return scaled, lambda new: setattr(scaled, "__defaults__", (new,))


def in_a_jax_array():
    values = [jnp.ones(())]
    return lambda v: values[0] * v, lambda new: values.__setitem__(0, jnp.array(new))


def behind_vmap():
    scaled, change = in_a_dict()
    mapped = jax.vmap(scaled)
    return lambda v: mapped(v[None])[0], change


def behind_an_import():
    own = sys.modules["settings_of_a_user"] = types.ModuleType("settings_of_a_user")
    own.scale = 1.0

    def scaled(v):
        from settings_of_a_user import scale

        return scale * v

    return scaled, lambda new: setattr(own, "scale", new)


PLACES = [in_a_dict, in_a_list, in_an_attribute, in_a_series, in_a_custom_jvp, in_a_class]
PLACES += [in_a_module, in_a_default, in_a_jax_array, behind_vmap, behind_an_import]


@pytest.mark.long
@pytest.mark.parametrize("place", PLACES)
def test_a_changed_value_reaches_new_fits_and_leaves_old_ones(place):
    scaled, change = place()
    model = jf.Model({"v": jf.Param(1.0, lower=0)}, lambda *_: 0.0, lambda p, *_: scaled(p["v"]))
    first, square = jf.fit(model, Y), np.mean(Y**2)
    jf.loglik(model, {"v": 1.0}, Y)
    change(4.0)
    assert jf.fit(model, Y).params["v"] == pytest.approx(square / 4)
    assert jf.loglik(model, {"v": 1.0}, Y) == pytest.approx(stats.norm.logpdf(Y, scale=2).sum())
    assert_allclose(first.conditional_cov, square)
    assert first.se("hessian")["v"] == pytest.approx(square * np.sqrt(2 / len(Y)))


def test_a_changed_derivative_rule_is_a_new_model():
    rule = {"slope": 1.0}
    same = jax.custom_jvp(lambda v: v)
    same.defjvp(lambda primals, tangents: (primals[0], rule["slope"] * tangents[0]))
    model = jf.Model({"mu": jf.Param(0.0)}, lambda p, *_: same(p["mu"]), lambda *_: 1.0)
    assert_allclose(jf.scores(model, {"mu": 0.0}, Y)[:, 0], Y)
    rule["slope"] = 3.0
    assert_allclose(jf.scores(model, {"mu": 0.0}, Y)[:, 0], 3 * Y)


def test_a_presample_that_differs_only_in_long_samples_is_a_new_model():
    y, settings = np.tile(Y, 15) * np.linspace(1, 3, 6000), {"rows": 5000}
    model = jf.Model(
        {"mu": jf.Param(0.0)},
        mean=lambda p, *_: p["mu"],
        cov=lambda p, state, x: state,
        presample=lambda p, y, x: jnp.mean(y[: min(len(y), settings["rows"])] ** 2),
    )
    for settings["rows"] in (5000, 5500):
        assert_allclose(jf.fit(model, y).conditional_cov, np.mean(y[: settings["rows"]] ** 2))


def test_an_old_fit_is_pickled_as_it_was_or_refused():
    def fitted(scaled):
        return jf.fit(
            jf.Model({"v": jf.Param(2.0, lower=0)}, lambda *_: 0.0, lambda p, *_: scaled(p["v"])), Y
        )

    (kept, change_kept), (lost, change_lost) = in_a_dict(), in_a_class()
    fits = fitted(kept), fitted(lost)
    change_kept(4.0), change_lost(4.0)
    assert_allclose(pickle.loads(pickle.dumps(fits[0])).conditional_cov, np.mean(Y**2))
    with pytest.raises(RuntimeError, match="reads from a module or a class has changed"):
        pickle.dumps(fits[1])


def test_a_model_may_read_a_traced_value():
    def height(scale):
        return jf.loglik(
            jf.Model({"v": jf.Param(1.0)}, lambda *_: 0.0, lambda p, *_: scale * p["v"]),
            {"v": 1.0},
            Y,
        )

    assert jax.grad(height)(2.0) == pytest.approx((Y**2 / 8 - 1 / 4).sum())


def test_a_declared_density_sees_a_changed_value():
    settings = {}
    dist = Spherical(lambda p, s, n: -(settings["nu"] + n) / 2 * jnp.log1p(s / settings["nu"]))
    for settings["nu"] in (5.0, 9.0):
        nu = settings["nu"]
        assert_allclose(dist.logpdf(Y), stats.t.logpdf(Y, nu, scale=np.sqrt(1 - 2 / nu)), rtol=1e-8)
        found = jf.loglik(jf.models.GARCH(0, 0), {"mu": 0.0, "omega": 1.0}, Y, dist)
        assert found == pytest.approx(dist.logpdf(Y).sum())


@pytest.mark.parametrize("method", ["logpdf", "sample", "moments", "information"])
def test_an_overridden_method_of_a_distribution_is_refused(method):
    dist = type("Own", (jf.StudentT,), {method: lambda self, *args, **options: 0.0})()
    for use in (
        lambda: jf.fit(garch(), Y, dist),
        lambda: jf.simulate(garch(), {}, 5, 0, dist),
        lambda: Independent(dist),
    ):
        with pytest.raises(TypeError, match=f"Own overrides {method}"):
            use()


def with_news(news):
    return garch(update=lambda p, h, y, x: p["omega"] + p["alpha"] * news(y, h) + p["beta"] * h)


def test_a_record_high_is_no_drawdown():
    """A level over its own running maximum must be exactly one."""

    def update(p, state, y, x):
        level = state["level"] * (1 + y / 50)
        peak = jnp.maximum(state["peak"], level)
        return {"level": level, "peak": peak, "below": level / peak < 1}

    model = jf.Model(
        {"v": jf.Param([1.0, 1.0], lower=0)},
        mean=lambda *_: 0.0,
        cov=lambda p, state, x: jnp.where(state["below"], p["v"][1], p["v"][0]),
        update=update,
        init=lambda p: {"level": 7.0, "peak": 7.0, "below": False},
    )
    y = Y + 0.8
    levels = np.append(7, 7 * np.cumprod(1 + y / 50))
    below = (levels < np.maximum.accumulate(levels))[:-1]
    assert_allclose(jf.fit(model, y).params, [np.mean(y[~below] ** 2), np.mean(y[below] ** 2)])


@pytest.mark.parametrize(
    ("news", "cause"),
    [
        (
            lambda y, h: y * y * (1 + jnp.tanh(y / h) * jax.lax.erf(h) / 9) + jnp.log2(1 + h) / 9,
            None,
        ),
        (lambda y, h: y * y * (1 + (y * jnp.exp(-jnp.log(h) / 2) < -1)), None),
        (lambda y, h: jnp.sort(jnp.array([y * y, h]))[1], "sort"),
    ],
)
def test_the_log_names_what_left_the_fast_path(news, cause, caplog):
    with caplog.at_level(logging.INFO, "jaxfactor"):
        model = with_news(news)
        with pytest.warns(jf.ConvergenceWarning):
            fit = jf.fit(model, Y, max_iter=1)
    assert fit.loglik == pytest.approx(float(jf.loglik(model, fit.theta, Y)), abs=1e-9)
    expected = f"the loop over dates is left to XLA, which is slower, because of: {cause}"
    assert caplog.messages == ([expected] if cause else [])


@pytest.fixture
def faulty_compiler(monkeypatch):
    """A fault is planted in the compiler: it takes the cube root for the square root."""

    class Faulty(loops.Function):
        def operation(self, op, *rest, **named):
            return super().operation("cbrt" if op == "sqrt" else op, *rest, **named)

    monkeypatch.setattr(loops, "Function", Faulty)
    monkeypatch.setattr(native, "_DISTRUSTED", set())
    monkeypatch.setattr(guard, "_AGREED", set())


@pytest.mark.long
@pytest.mark.usefixtures("faulty_compiler")
@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor])
def test_a_kernel_that_differs_from_plain_jax_is_dropped(executor):
    shift = 1e-9 if executor is None else 2e-9  # so that no other test shares the kernel
    model = with_news(lambda y, h: jnp.sqrt(y**4 + shift))
    with warned(RuntimeWarning, match="differs from plain JAX .a log-likelihood of") as caught:
        fits = jf.fit_batch(model, [Y, Y[::-1]], executor=executor and executor(1))
    assert len(caught) == 1
    plain = jf.fit_batch(with_news(lambda y, h: y * y), [Y, Y[::-1]])
    assert_allclose(fits.params, plain.params, rtol=1e-3)
    assert_allclose(jf.fit(model, Y).params, fits.params.iloc[0], rtol=1e-6)  # with no new warning


@pytest.mark.usefixtures("faulty_compiler")
def test_estimate_drops_such_a_kernel_too():
    """The guard runs while `estimate` is traced, so the fit itself need not be compiled."""
    model = with_news(lambda y, h: jnp.sqrt(y**4 + 3e-9))
    with warned(RuntimeWarning, match="differs from plain JAX .a log-likelihood of") as caught:
        estimate = jax.eval_shape(lambda y: jf.estimate(model, y), Y)
    assert len(caught) == 1
    assert not native.is_trusted(estimate._options.likelihood)
