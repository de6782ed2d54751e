"""The t likelihood as it is usually coded, with finite differences for its derivatives.

A point is (mu, ar, omega, alpha, beta, eta) of an AR(1)-GARCH(1,1).
"""

import jax
import mpmath
import numpy as np
import report
from numpy.typing import ArrayLike
from scipy import optimize, signal, special

import jaxfactor as jf

FIRST, SECOND = np.finfo(float).eps ** (1 / 3), np.finfo(float).eps ** (1 / 4)  # relative steps
BOUNDS = [(None, None), (-0.99, 0.99), (1e-6, None), (0, 1), (0, 0.999), (1e-5, 0.49)]


def constant(eta: ArrayLike) -> np.ndarray:
    gammas = special.gammaln((1 + eta) / (2 * eta)) - special.gammaln(1 / (2 * eta))
    return gammas - np.log(np.pi * (1 - 2 * eta) / eta) / 2


def logs(point: np.ndarray, y: np.ndarray) -> np.ndarray:
    mu, ar, omega, alpha, beta, eta = point
    squares = (y - mu - ar * np.append(0, y[:-1] - mu)) ** 2
    first = squares.mean()
    news = omega + alpha * np.append(first, squares[:-1])
    variance = signal.lfilter([1], [1, -beta], news, zi=[beta * first])[0]
    if eta == 0:
        return -(np.log(2 * np.pi * variance) + squares / variance) / 2
    kernel = (1 + eta) / eta * np.log(1 + eta / (1 - 2 * eta) * squares / variance)
    return constant(eta) - (np.log(variance) + kernel) / 2


def maximum(y: np.ndarray, gaussian: np.ndarray) -> np.ndarray:
    """By a quasi-Newton method that sees only the function's values."""
    start = np.append(gaussian[:5], 0.05)
    return optimize.minimize(
        lambda own: -logs(own, y).sum(), start, method="L-BFGS-B", bounds=BOUNDS
    ).x


def covariances(y: np.ndarray, point: np.ndarray) -> np.ndarray:
    """From the Hessian and from the outer product. At eta = 0 its variance is the normal's."""
    count = 6 if point[5] else 5
    sizes = np.where(point == 0, 1e-3, np.abs(point))[:count]
    moves, out = np.eye(count, 6) * sizes[:, None], np.zeros((2, 6, 6))
    scores = np.array([logs(point + FIRST * h, y) - logs(point - FIRST * h, y) for h in moves])
    scores, hessian = scores / (2 * FIRST * sizes[:, None]), np.zeros((count, count))
    for i, j in zip(*np.tril_indices(count), strict=True):
        corners = (
            a * b * logs(point + SECOND * (a * moves[i] + b * moves[j]), y).sum()
            for a in (1, -1)
            for b in (1, -1)
        )
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * SECOND**2 * sizes[i] * sizes[j])
    out[:, 5, 5] = 2 / (3 * len(y))
    for own, matrix in zip(out, (-hessian, scores @ scores.T), strict=True):
        sound = np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0
        own[:count, :count] = np.linalg.inv(matrix) if sound else np.nan
    return out


def _exact_constant(eta: mpmath.mpf) -> mpmath.mpf:
    gammas = mpmath.loggamma((1 + eta) / (2 * eta)) - mpmath.loggamma(1 / (2 * eta))
    return gammas - mpmath.log(mpmath.pi * (1 - 2 * eta) / eta) / 2


def _first_derivatives(etas: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    digammas = special.digamma((1 + etas) / (2 * etas)) - special.digamma(1 / (2 * etas))
    autodiff = jax.vmap(jax.grad(lambda eta: jf.StudentT().logpdf(np.zeros(1), {"eta": eta})[0]))
    exact = [float(mpmath.diff(_exact_constant, eta, h=eta * mpmath.mpf(1e-12))) for eta in etas]
    return np.array(exact), {
        "finite differences": (constant(etas * (1 + FIRST)) - constant(etas * (1 - FIRST)))
        / (2 * FIRST * etas),
        "the closed form": 1 / (2 * etas * (1 - 2 * etas)) - digammas / (2 * etas**2),
        "jaxfactor": np.asarray(autodiff(etas)),
    }


def _second_derivatives(
    model: jf.AbstractModel, truth: dict[str, ArrayLike], y: np.ndarray, etas: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    moments = jf.filter(model, truth, y)
    norms = [mpmath.mpf(own) for own in np.asarray((y - moments.mean) ** 2 / moments.cov)]

    def exact(eta: mpmath.mpf) -> mpmath.mpf:
        total = mpmath.log(mpmath.fprod(1 + eta / (1 - 2 * eta) * own for own in norms))
        return len(y) * _exact_constant(eta) - (1 + eta) / (2 * eta) * total

    def differences(eta: float) -> float:
        own = [
            logs(np.hstack([*truth.values(), eta * (1 + k * SECOND)]), y).sum() for k in (-1, 0, 1)
        ]
        return (own[0] - 2 * own[1] + own[2]) / (eta * SECOND) ** 2

    return np.array(
        [float(mpmath.diff(exact, eta, 2, h=eta * mpmath.mpf(1e-10))) for eta in etas]
    ), {
        "finite differences": np.array([differences(eta) for eta in etas]),
        "jaxfactor": np.array(
            [jf.hessian(model, truth | {"eta": eta}, y, "t")[5, 5] for eta in etas]
        ),
    }


def derivatives(
    page: report.Page, model: jf.AbstractModel, truth: dict[str, ArrayLike], n_obs: int
) -> None:
    etas, (figure, axes), rows = (
        np.geomspace(1e-9, 0.1, 9 if page.quick else 81),
        report.panels(2, 2, sharex=True),
        {},
    )
    with jax.enable_x64(True), mpmath.workdps(60):
        y = np.asarray(jf.simulate(model, truth | {"eta": 0.04}, n_obs, 0, "t"))
        both = {
            "first derivative of the constant": _first_derivatives(etas),
            "second derivative of the log-likelihood": _second_derivatives(model, truth, y, etas),
        }
    shown, colours = (
        np.s_[:: (len(etas) - 1) // 4],
        {"finite differences": "C1", "the closed form": "C2"},
    )
    for (top, bottom), (what, (exact, ways)) in zip(axes.T, both.items(), strict=True):
        for name, values in ways.items():
            errors = np.maximum(np.abs(values / exact - 1), 1e-16)
            top.semilogx(etas, values, color=colours.get(name, "C0"), lw=1, label=name)
            bottom.loglog(etas, errors, color=colours.get(name, "C0"), lw=1)
            rows[f"{what.split()[0]} derivative, {name}"] = [f"{own:.0e}" for own in errors[shown]]
        margin = np.abs(exact).max() / 2
        top.set(title=what.capitalize(), ylim=(exact.min() - margin, exact.max() + margin))
        bottom.set(xlabel="eta", ylabel="relative error")
    axes[0, 0].legend(frameon=False)
    note = (
        "The derivatives are in eta = 1 / nu. The errors are against 60-digit arithmetic. The "
        f"second derivative is of one sample of the design below, with T = {n_obs} and eta = .04."
    )
    page.figure("derivatives", "Figures 1 and 4: numerical against exact derivatives", figure, note)
    page.table("Their relative errors", rows, [f"eta {eta:.0e}" for eta in etas[shown]])
