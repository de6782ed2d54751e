"""What a sample and a declaration must be for the model to be estimated."""

import contextlib
import functools
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._core import filter as filtering
from jaxfactor._core.compiling import jit
from jaxfactor._core.covariance import Covariance, Dense
from jaxfactor._core.frozen import Frozen
from jaxfactor._core.model import Declaration
from jaxfactor._core.params import Theta
from jaxfactor._core.uses import at_one_date
from jaxfactor._likelihood import per_observation
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._search.units import PROBE_LENGTH, generic_point, with_shape

_NUMBERS_A_PARAMETER = 3


def fewest_rows(n_free: int, n_series: int) -> int:
    return max(-(-_NUMBERS_A_PARAMETER * n_free // n_series), _NUMBERS_A_PARAMETER)


def made_up(n_series: int, regressors: int | None) -> Sample:
    y = np.random.default_rng(0).normal(size=(PROBE_LENGTH, n_series))
    return Sample(y, None if regressors is None else np.ones((PROBE_LENGTH, regressors)))


@functools.lru_cache(maxsize=256)
def check_functions(likelihood: Likelihood, regressors: int | None) -> None:
    """Raise if a user's functions do not fit this many series and regressors."""
    model = likelihood.model
    n = likelihood.n_series
    p = likelihood.shown.unflatten(with_shape(likelihood, generic_point(model)))
    y, x = made_up(n, regressors)

    def second_date(
        p: Theta, y: PyTree, x: PyTree, model: Declaration = model
    ) -> Covariance | None:
        row = None if x is None else x[0]
        state = filtering.first_state(model, p, y, x)
        at_one_date(model, p, state, y[0], row)
        filtering.constraint_values(model, p)
        found = at_one_date(model, p, filtering.advance(model, p, state, y[0], row), y[0], row)
        return found["moments"][1] if "moments" in found else None

    cov = jax.eval_shape(second_date, p, y, x)
    # JAX clamps an index that is out of bounds, as in x[3] with two regressors; NumPy objects.
    with contextlib.suppress(TypeError):
        try:
            plain = model._with({k: cast(Frozen, f).function for k, f in model._functions.items()})
            jax.eval_shape(lambda: second_date(p, y, x, plain))
        except ValueError as error:
            if isinstance(error.__cause__, IndexError) and "out of bounds" in str(error):
                raise
    if isinstance(cov, Dense):
        matrix = np.asarray(cast(Dense, jit(second_date)(p, y, x)).matrix)
        size = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
        for i, j in np.argwhere(np.abs(matrix - matrix.T) > 1e-8 * size):
            raise ValueError(
                f"the model's cov is not symmetric, so not positive definite: entry ({i}, {j}) "
                f"is {matrix[i, j]:g} and entry ({j}, {i}) is {matrix[j, i]:g}"
            )


@functools.lru_cache(maxsize=256)
def needs_regressors(likelihood: Likelihood) -> bool:
    """Whether the likelihood cannot be had without any."""
    theta = likelihood.layout.vector("start")
    try:
        jax.eval_shape(likelihood.total, theta, *made_up(likelihood.n_series, None))
    except ValueError:
        return True
    return False


def check_mean(likelihood: Likelihood, rows: Sample, fixed: np.ndarray, names: list[str]) -> None:
    """Raise if a free parameter moves a mean that the density does not let one estimate."""
    dist = likelihood.dist
    n = likelihood.n_series
    if not likelihood.has_information or (cause := dist._irregular_mean(n)) is None:
        return
    theta = with_shape(likelihood, generic_point(likelihood.model))
    derivatives = _mean_jacobian(likelihood, theta, *rows)
    for i in np.flatnonzero(np.nan_to_num(derivatives).any(axis=(0, 1)) & ~fixed):
        raise ValueError(
            f"{names[i]} moves the mean, which cannot be estimated under the {dist._title} with "
            f"{n} series: {cause}; fix it, or use a zero mean"
        )


_mean_jacobian = jit(jax.jacfwd(lambda *arguments: per_observation.means(*arguments, None), 1), 1)
