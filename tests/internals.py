"""What a fit would set up for a model, for the tests that look inside one."""

import jax

from jaxfactor._fitting.arguments import Arguments
from jaxfactor._fitting.setting_up import Extent, set_up


def set_up_for(model, dist=None, n_series=1, n_regressors=None, gaps=0, method="ml"):
    arguments = Arguments(
        model=model,
        dist=dist,
        start=None,
        fixed=None,
        method=method,
        missing="skip" if gaps else "raise",
        suspect="raise",
        max_iter=200,
        restarts=0,
    )
    extent = Extent(n_series, columns=None, n_regressors=n_regressors, gaps=gaps, n_dates=1000)
    with jax.enable_x64(True):
        return set_up(arguments, model, extent)


def options_for(*arguments, **keywords):
    return set_up_for(*arguments, **keywords).options
