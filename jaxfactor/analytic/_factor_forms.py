"""The score and information of factor models, with Sigma_t = C diag(lambda_t) C' + diag(gamma).

Appendix B of Sentana and Fiorentini (1997) differentiates in C, gamma and lambda_t as if they were
free, and then follows lambda_t back to the parameters. With lambda_t = 1 this is Proposition 1 of
Fiorentini and Sentana (2009). Nothing here divides by a specific variance.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxfactor.analytic import _student_terms as student
from jaxfactor.analytic._arma_residuals import residuals
from jaxfactor.analytic._moments import as_arrays, as_rows, precision_and_log_det

_MEAN = ("mu", "ar", "ma")


class _Date(NamedTuple):
    """The filter at one date, with derivatives in the model's m parameters."""

    residual: np.ndarray  # (N,)
    d_mean: np.ndarray  # (N, m)
    precision: np.ndarray  # P, the inverse of Sigma_t
    variances: np.ndarray  # lambda_t
    jacobian: np.ndarray  # of C row by row, gamma and lambda_t: (N k + N + k, m)


def factor_scores(theta: Mapping[str, ArrayLike], y: ArrayLike) -> np.ndarray:
    """Each date's score, (T, p), in the order of `jaxfactor.scores`.

    The model is `LatentFactorGARCH` if `theta` holds `alpha` and `beta`, and `StaticFactor` if not.
    Its mean is read from `mu`, `ar` and `ma`, and the innovations are Student t if there is `eta`.

    Args:
        theta: the parameters, as a dict of arrays. The distribution's shape is among them.
        y: a (T,) or (T, N) sample, oldest row first.

    Returns:
        A (T, p) array.

    Examples:
        >>> np.allclose(jf.analytic.factor_scores(factor_fit.theta, panel), factor_fit.scores)
        True
    """
    params, rows = _checked(theta, y)
    loadings = params["loadings"]
    eta = _eta(theta)
    n = rows.shape[1]
    of_model = []
    squared_norms = []
    for date in _dates(params, rows):
        solved = date.precision @ date.residual
        squared_norm = solved @ date.residual
        squared_norms.append(squared_norm)
        damped = student.damping(squared_norm, eta, n) * solved
        pc = date.precision @ loadings
        signal = solved @ loadings
        # The scores in C, gamma and lambda_t, as if these were free.
        free = [
            ((np.outer(damped, signal) - pc) * date.variances).ravel(),
            (damped * solved - np.diag(date.precision)) / 2,
            (damped @ loadings * signal - np.diag(loadings.T @ pc)) / 2,
        ]
        of_model.append(damped @ date.d_mean + np.concatenate(free) @ date.jacobian)
    if "eta" not in params:
        return np.array(of_model)
    of_eta = student.eta_scores(np.array(squared_norms), eta, n)
    return np.column_stack([of_model, of_eta])


def factor_information(theta: Mapping[str, ArrayLike], y: ArrayLike) -> np.ndarray:
    """The conditional information summed over dates, (p, p). `theta` is as in `factor_scores`.

    Args:
        theta: the parameters, as a dict of arrays. The distribution's shape is among them.
        y: a (T,) or (T, N) sample, oldest row first.

    Returns:
        A (p, p) array.

    Examples:
        >>> jf.analytic.factor_information(factor_fit.theta, panel).shape
        (15, 15)
    """
    params, rows = _checked(theta, y)
    loadings = params["loadings"]
    eta = _eta(theta)
    n = rows.shape[1]
    weights = student.information_weights(eta, n)
    of_model: Any = 0.0
    cross: Any = 0.0
    for date in _dates(params, rows):
        free, free_traces = _free_information(loadings, date.variances, date.precision)
        traces = free_traces @ date.jacobian
        of_model += weights.mean * date.d_mean.T @ date.precision @ date.d_mean
        of_model += weights.cov * date.jacobian.T @ free @ date.jacobian
        of_model += weights.traces * np.outer(traces, traces)
        cross += weights.cross * traces
    if "eta" not in params:
        return of_model
    return student.bordered(of_model, cross, len(rows) * student.constant(eta, n).information)


def _free_information(
    loadings: np.ndarray, variances: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """tr(P dSigma P dSigma) / 2 and tr(P dSigma), in C row by row, gamma and lambda.

    For the block of the loadings Sentana and Fiorentini (1997) print twice the first of its two
    terms. This is the block of Fiorentini and Sentana (2009), extended to k factors.
    """
    size = loadings.size
    pc = precision @ loadings
    cpc = loadings.T @ pc
    pcl = pc * variances
    c_c = np.kron(precision, cpc * np.outer(variances, variances))
    c_c += np.einsum("ib,ja->iajb", pcl, pcl).reshape(size, size)
    gamma_c = np.einsum("ij,ib->ijb", precision, pcl).reshape(-1, size)
    lambda_c = np.einsum("ja,ab->ajb", pc, cpc * variances).reshape(-1, size)
    information = np.block(
        [
            [c_c, gamma_c.T, lambda_c.T],
            [gamma_c, precision**2 / 2, pc**2 / 2],
            [lambda_c, pc.T**2 / 2, cpc**2 / 2],
        ]
    )
    return information, np.concatenate([2 * pcl.ravel(), np.diag(precision), np.diag(cpc)])


def _eta(theta: Mapping[str, ArrayLike]) -> float:
    return student.checked(cast(float | None, theta.get("eta")))


def _checked(
    theta: Mapping[str, ArrayLike], y: ArrayLike
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """`theta` and `y` as arrays. Each parameter has a row a series, or a row a factor."""
    dynamics = ("alpha", "beta") if "alpha" in theta or "beta" in theta else ()
    params = as_arrays(theta, ("loadings", "specific", *dynamics), (*_MEAN, "eta"))
    rows = as_rows(y, "y")
    n = rows.shape[1]
    for name in (*_MEAN, "loadings", "specific"):
        if name in params:
            if params[name].shape[:1] != (n,):
                raise ValueError(
                    f"theta[{name!r}] has shape {params[name].shape}, but y has {n} series"
                )
            params[name] = params[name].reshape(n if name == "specific" else (n, -1))
    for name in dynamics:
        if params[name].size != params["loadings"].shape[1]:
            raise ValueError(
                f"theta[{name!r}] has shape {params[name].shape}; it needs one a factor"
            )
        params[name] = params[name].ravel()
    return params, rows


def _dates(params: dict[str, np.ndarray], y: np.ndarray) -> Iterator[_Date]:
    """Run the filter, and the recursion for the derivatives of lambda_t beside it."""
    loadings = params["loadings"]
    n, k = loadings.shape
    columns = {}  # each parameter's places among all m
    m = 0
    for name in (*_MEAN, "loadings", "specific", "alpha", "beta"):
        if name in params:
            columns[name] = m + np.arange(params[name].size).reshape(params[name].shape)
            m += params[name].size
    means = [name for name in _MEAN if name in params]
    mean_columns = np.hstack([np.zeros((n, 0), dtype=int), *(columns[name] for name in means)])
    errors = np.empty(y.shape)
    d_errors = np.empty((*y.shape, mean_columns.shape[1]))
    for i in range(n):
        series = residuals({name: params[name][i] for name in means}, y[:, i])
        errors[:, i] = series.value
        d_errors[:, i] = series.first
    d_loadings = np.eye(m)[columns["loadings"]]
    d_specific = np.eye(m)[columns["specific"]]

    variances = np.ones(k)
    d_variances = np.zeros((k, m))
    for t, residual in enumerate(errors):
        if t == 0 or "alpha" in params:
            cov = loadings * variances @ loadings.T + np.diag(params["specific"])
            (precision,), _ = precision_and_log_det(cov[None], first_row=t)
            jacobian = np.vstack([d_loadings.reshape(-1, m), d_specific, d_variances])
        d_mean = np.zeros((n, m))
        np.put_along_axis(d_mean, mean_columns, -d_errors[t], axis=1)
        date = _Date(
            residual=residual,
            d_mean=d_mean,
            precision=precision,
            variances=variances,
            jacobian=jacobian,
        )
        yield date
        if "alpha" in params:
            alpha = params["alpha"]
            beta = params["beta"]
            square, d_square = _expected_squares(loadings, date)
            d_variances = alpha[:, None] * d_square + beta[:, None] * d_variances
            d_variances[range(k), columns["alpha"]] += square - 1
            d_variances[range(k), columns["beta"]] += variances - 1
            variances = 1 - alpha - beta + alpha * square + beta * variances


def _expected_squares(loadings: np.ndarray, date: _Date) -> tuple[np.ndarray, np.ndarray]:
    """f_t|t^2 + diag(Lambda_t|t) and its (k, m) derivatives.

    With the gain K = P C Lambda, f_t|t = K'e and Lambda_t|t = R Lambda, where R = I - K'C.
    """
    n, k = loadings.shape
    variances = date.variances
    d_loadings, d_specific, d_variances = np.split(date.jacobian, [n * k, n * k + n])
    d_loadings = d_loadings.reshape(n, k, -1)
    solved = date.precision @ date.residual
    gain = date.precision @ loadings * variances
    factors = date.residual @ gain
    unexplained = np.eye(k) - gain.T @ loadings
    mse = unexplained * variances
    d_factors = (
        (unexplained * (solved @ loadings)) @ d_variances
        + mse @ np.tensordot(solved, d_loadings, axes=1)
        - gain.T @ (factors @ d_loadings + solved[:, None] * d_specific + date.d_mean)
    )
    d_mse = (
        unexplained**2 @ d_variances
        + gain.T**2 @ d_specific
        - 2 * np.einsum("ia,ibm,ba->am", gain, d_loadings, mse)
    )
    return factors**2 + np.diag(mse), 2 * factors[:, None] * d_factors + d_mse
