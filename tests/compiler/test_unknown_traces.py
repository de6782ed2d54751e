"""A trace in a form that JAX does not make by default is either read or warned of."""

import logging
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxfactor as jf
from jaxfactor._compiler import jaxprs
from jaxfactor._likelihood import native

pytestmark = pytest.mark.internals

Y = np.random.default_rng(0).standard_t(7, 300) * np.repeat([1.0, 3.0, 1.0], 100)


def test_a_built_in_model_with_an_unknown_primitive_is_warned_of_once(monkeypatch, caplog):
    """As if JAX had renamed the logarithm. No other test fits these orders, so none is cached."""
    model = jf.models.GARCH(3, 2, presample="backcast")
    monkeypatch.setattr("jaxfactor._compiler.unroll.ELEMENTWISE", jaxprs.ELEMENTWISE - {"log"})
    native._warn_once_of.cache_clear()
    with caplog.at_level(logging.WARNING, "jaxfactor"):
        fits = [jf.fit(model, Y, dist) for dist in ("normal", "t")]
    (message,) = caplog.messages
    assert "does not know the operation 'log'" in message
    for fit, dist in zip(fits, ("normal", "t"), strict=True):
        assert fit.loglik == pytest.approx(float(jf.loglik(model, fit.theta, Y, dist)), abs=1e-8)


WITH_RULES = """
import logging, sys
import jax, jax.numpy as jnp, numpy as np
import jaxfactor as jf
from jaxfactor._compiler.fingerprints import Recording

logging.basicConfig(stream=sys.stdout)
logging.getLogger("jaxfactor").setLevel(logging.INFO)
y = np.array(sys.argv[1:], float)
print(jf.fit(jf.models.GARCH(), y, "t").loglik)

def recorded(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, t: (x[0], slope * t[0]))
    return Recording(function, [jnp.ones(())])

print(recorded(2).key == recorded(2).key, recorded(2).key == recorded(3).key)
print(recorded(2).stands_alone)
"""


def test_calls_with_their_own_derivatives_are_read_in_their_new_form():
    if "jax_custom_jvp3" not in jax.config.values:
        pytest.skip("this JAX has only the old form")
    environment = os.environ | {"JAX_CUSTOM_JVP3": "1", "JAX_CUSTOM_VJP3": "1"}
    command = [sys.executable, "-c", WITH_RULES, *map(str, Y)]
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.returncode == 0, run.stderr
    loglik, *rest = run.stdout.split()  # the log names nothing as left to XLA
    assert rest == ["True", "False", "False"]
    assert float(loglik) == pytest.approx(jf.fit(jf.models.GARCH(), Y, "t").loglik, abs=1e-8)
