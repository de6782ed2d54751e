"""`estimate`: a fit as a pure JAX function."""

# `Solutions` and `Sample` are annotated with NumPy's arrays, and here hold JAX's.
# mypy: disable-error-code="arg-type, return-value"

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfactor._core.algebra import constant, diagonal
from jaxfactor._core.arrays import AnyArray, replaced
from jaxfactor._core.compiling import jitted
from jaxfactor._core.date_index import in_order
from jaxfactor._core.devices import numerics
from jaxfactor._core.foreign_frames import from_polars
from jaxfactor._core.mixins import MeanDynamics, VarianceRecursion
from jaxfactor._core.model import Declaration
from jaxfactor._core.specification import AbstractModel, is_built_in
from jaxfactor._core.tangents import as_value_of, guarded, tracing
from jaxfactor._distributions import StudentT
from jaxfactor._estimators import inference, methods
from jaxfactor._estimators.admissible import (
    check_functions,
    check_mean,
    fewest_rows,
    made_up,
    needs_regressors,
)
from jaxfactor._estimators.expected import Expected
from jaxfactor._estimators.messages import WITH_ESTIMATES, WITHOUT_ESTIMATES
from jaxfactor._estimators.names import Values, entries, parameter_names
from jaxfactor._estimators.protocols import amended
from jaxfactor._estimators.screening import Rules, is_admissible
from jaxfactor._estimators.traced_batch import TracedBatch, TracedEstimates, rotation
from jaxfactor._estimators.watching import watchers
from jaxfactor._estimators.ynnpack import without_ynnpack
from jaxfactor._likelihood.declaring import sample_width
from jaxfactor._likelihood.functions import Dist, _as_rows, as_sample, for_regressors, gaps_in
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.observed import whole
from jaxfactor._likelihood.samples import Sample, n_regressors
from jaxfactor._likelihood.sweeps import observation_scores
from jaxfactor._search.solutions import Solutions
from jaxfactor._search.tasks import Effort, checked_effort
from jaxfactor._solver.types import Status


class _Options(NamedTuple):
    """All that is known before the data are. Equal ones share their compiled code."""

    specification: AbstractModel
    likelihood: Likelihood
    fixed: tuple[bool, ...]
    method: str
    bandwidth: float | None
    at_normal: bool = False  # a t with eta fixed at 0

    @property
    def estimator(self) -> methods.Estimator:
        masks = self.likelihood.layout.unflatten(np.array(self.fixed))
        return methods.estimator(self.method, self.bandwidth, *self[:2], masks)

    def estimates(self, sample: Sample, solution: Solutions) -> TracedEstimates:
        """One sample's, as a batch of one."""
        rows = jax.tree.map(lambda a: a[None], solution)
        return TracedEstimates(*self[:2], np.array(self.fixed), [sample], rows, *self[3:5])


@final
@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["_solution", "_sample"], meta_fields=["_options"]
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What `estimate` returns: a pytree of arrays. After `vmap` the batch axis comes first.

    Examples:
        >>> est = jf.estimate(model, returns.to_numpy())
        >>> bool(est.converged), est.scores.shape, est.se()["beta"].shape
        (True, (2000, 4), (1,))
    """

    _options: _Options
    _solution: Solutions
    _sample: Sample

    @property
    def theta(self) -> dict[str, Array]:
        """The estimates as a dict of arrays. They are NaN after bad input."""
        layout = self._options.likelihood.layout
        return layout.nested(layout.unflatten(self._solution.theta))

    @property
    def loglik(self) -> Float[Array, "*batch"]:
        """The log-likelihood at the estimates."""
        return self._solution.loglik

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the Kuhn-Tucker conditions for a maximum hold."""
        return self.code == Status.CONVERGED.value

    @property
    def code(self) -> Int[Array, "*batch"]:
        """How the fit ended, as an integer that `explain` puts in words."""
        return self._solution.status

    @property
    def n_steps(self) -> Int[Array, "*batch"]:
        """The solver's iterations from the start that led to the estimates."""
        return self._solution.iterations

    @property
    def scores(self) -> Float[Array, "*batch T p"]:
        """Each date's score of `loglik`, for fixed parameters too."""
        return _computed(_scores, (), self)

    def cov(
        self, kind: str | None = None, *, lags: int | None = None
    ) -> Float[Array, "*batch p p"]:
        """The covariance of the estimates, in the order of `scores`, as `Fit.cov` gives it.

        Args:
            kind: the kind of standard error, as in `Fit.se`.
            lags: the number of lags, for `kind="hac"`.

        Returns:
            A (p, p) array, after any batch axes.

        Examples:
            >>> jf.estimate(model, returns.to_numpy()).cov().shape
            (4, 4)
        """
        return _computed(_covariance, (self._kind(kind, lags), lags), self)

    def se(self, kind: str | None = None, *, lags: int | None = None) -> dict[str, Array]:
        """Standard errors, laid out as `theta`: NaN if fixed, unidentified or not converged.

        Args:
            kind: the kind of standard error, as in `Fit.se`.
            lags: the number of lags, for `kind="hac"`.

        Examples:
            >>> jf.estimate(model, returns.to_numpy()).se()["beta"].round(2).tolist()
            [0.04]
        """
        layout = self._options.likelihood.layout
        return layout.nested(layout.unflatten(self._se(kind, lags)))

    def _se(self, kind: str | None, lags: int | None) -> Float[Array, "*batch p"]:
        return _computed(_standard_errors, (self._kind(kind, lags), lags), self)

    @staticmethod
    def explain(code: ArrayLike) -> str | np.ndarray:
        """A `code` in the words of `Fit.status`, or an array of them. It cannot be traced."""
        words = WITH_ESTIMATES | WITHOUT_ESTIMATES
        codes = np.asarray(code)
        if not np.isin(codes, list(words)).all():
            raise ValueError(f"code must be that of an Estimate, got {code!r}")
        return np.frompyfunc(words.get, 1, 1)(codes)

    def _kind(self, kind: str | None, lags: int | None) -> str:
        return inference.kind_for(self._options, n_regressors(self._sample), kind, lags)

    def __repr__(self) -> str:
        return f"<Estimate: {self._options.specification.title()}>"


def estimate(
    model: AbstractModel,
    y: ArrayLike,
    dist: Dist = None,
    x: ArrayLike | None = None,
    *,
    start: Values = None,
    fixed: Values = None,
    method: str | None = None,
    max_iter: int = 200,
    restarts: int = 0,
    missing: str | None = None,
    suspect: str = "raise",
) -> Estimate:
    """Estimate a model on one sample, as a pure function that is open to `jit`, `vmap` and `grad`.

    It gives the numbers of `fit`, in the precision of the data. It raises only on shapes, names
    and the declaration. A fault of the values, such as a NaN, is reported in the result's `code`.

    Args:
        model: a `Model`, a `DensityModel` or one of `jaxfactor.models`.
        y: a (T,) or (T, N) array, oldest row first.
        dist: one of `jaxfactor.distributions` or its name, such as `"t"`. The default is the
            normal.
        x: regressors, with the rows of `y`.
        start: values to start from, named as in `fit`. They may be traced, and NaN means none.
        fixed: values that are not estimated, named in the same way. They may be traced.
        method: any that `fit` takes, except `"sp"` and `"iterated"`.
        max_iter: the most steps from any one start.
        restarts: how many further starts to try, beyond the model's own. They are seeded.
        missing: `"skip"` takes a NaN in y for a cell that was not observed. No row is cut off.
        suspect: prices, gross returns, halts and stale prices are bad input, unless it is `"keep"`.
            So are dates out of order, which raise.

    Returns:
        An `Estimate`.

    Examples:
        >>> ys = jnp.stack([draw(0), draw(1)])
        >>> jax.vmap(lambda y: jf.estimate(model, y).theta["beta"])(ys).round(2).tolist()
        [[0.86], [0.89]]
    """
    effort = checked_effort(max_iter, restarts)
    columns = getattr(from_polars(y), "columns", None)
    specification = for_regressors(model, x)
    rows = _as_rows(y, "y")
    regressors = _as_rows(x, "x")
    if rows is None or not rows.size:
        raise ValueError("y has no observations")
    if regressors is not None and len(regressors) != len(rows):
        raise ValueError(f"x has {len(regressors)} rows but y has {len(rows)}")
    length, n = rows.shape
    width = None if regressors is None else regressors.shape[1]
    gaps = gaps_in(rows, missing)
    specification, likelihood = methods.prepared(specification, dist, n, width, gaps)
    if isinstance(specification, Declaration):  # with the constants that it reads now
        specification = likelihood.model

    layout = likelihood.layout
    by_model = methods.fixed_by_model(specification, likelihood)
    names = parameter_names(specification, likelihood, None if columns is None else [*columns])

    def flat(what: str, given: Values, values: AnyArray) -> tuple[np.ndarray, AnyArray]:
        mask = ~np.isnan(values)
        for _, place, value in entries(what, given, layout, names):
            mask[place] = True
            values = replaced(values, place, value.ravel())
        return mask, values

    mask, values = flat("fixed", fixed, by_model)
    first = flat("start", start, np.full(layout.size, np.nan))[1]
    method = methods.default_method(specification, n, length) if method is None else method
    method, bandwidth = methods.resolved(method, None, specification, likelihood, mask)
    if method in methods.NOT_TRACED:
        raise ValueError(f"estimate does not offer method={method!r}; use fit or fit_batch")
    if length < (
        least := MeanDynamics.of(specification).n_initial() + fewest_rows(int((~mask).sum()), n)
    ):
        raise ValueError(
            f"too few observations: y has shape {np.shape(y)}, with a row a date, where "
            f"{(~mask).sum()} free parameters need at least {least} rows"
        )
    etas = [
        own for _, place, own in entries("fixed", fixed, layout, names) if place.stop == layout.size
    ]
    at_normal = (
        likelihood.is_separable
        and isinstance(likelihood.dist, StudentT)
        and any(isinstance(own, np.ndarray) and not own.any() for own in etas)
    )
    options = _Options(
        specification, likelihood, tuple(mask.tolist()), method, bandwidth, at_normal
    )
    _check_declaration(options, names, rows, regressors)
    expected = _expected(specification, y, n, suspect)
    found = _estimated(options, effort, expected, rows, regressors, values, first)
    for seen in watchers():
        seen.append(found)
    return found


def _expected(specification: AbstractModel, y: ArrayLike, n_series: int, suspect: str) -> Expected:
    """Of the values. Any dates are known before them, and are checked at once."""
    if suspect not in ("raise", "keep"):
        raise ValueError(
            f"suspect must be 'raise' or 'keep', as only fit can skip; got {suspect!r}"
        )
    if suspect == "keep":
        return Expected()
    table = from_polars(y)
    if isinstance(table, pd.Series | pd.DataFrame) and not in_order(table.index):
        raise ValueError(
            "the dates of y are not in increasing order, and fit names the place; sort them oldest "
            "first. Otherwise suspect='keep' takes the data as they stand"
        )
    return Expected.of(specification, n_series)


def _check_declaration(options: _Options, names: list[str], y: Array, x: Array | None) -> None:
    """What `fit` refuses whatever the values are. It is tried on made-up ones."""
    specification = options.specification
    likelihood = whole(options.likelihood)
    if x is not None and is_built_in(specification) and not needs_regressors(likelihood):
        raise ValueError(
            "x was given, but the model does not use regressors; ask for them with "
            "mean=ARMA(x=True)"
        )
    count = sample_width(specification, y.shape[1], None if x is None else x.shape[1])
    with jax.core.eval_context(), numerics():
        if not is_built_in(specification):
            check_functions(likelihood, count)
        check_mean(likelihood, made_up(y.shape[1], count), np.array(options.fixed), names)


@jitted(3)
@without_ynnpack
@tracing()
def _estimated(
    options: _Options,
    effort: Effort,
    expected: Expected,
    y: Array,
    x: Array | None,
    values: Array,
    start: Array,
) -> Estimate:
    specification, likelihood = options[:2]
    fixed = np.array(options.fixed)
    dtype = jnp.result_type(*jax.tree.leaves((y, x)), np.float32)
    initial = MeanDynamics.of(specification).n_initial()
    y, x, values, start = jax.tree.map(lambda a: a.astype(dtype), (y, x, values, start))
    positive = VarianceRecursion.of(specification).nonnegative_regressors()
    rules = Rules(tuple(positive), initial, bool(likelihood.gaps), np.dtype(dtype), expected)
    sound = is_admissible(rules, *constant((y, x)))
    feasible = _within_bounds(options, values, start)

    def run(sample: Sample, values: Array, start: Array, usable: Array) -> tuple[Array, tuple]:
        batch = TracedBatch([sample], effort).where(usable[None])
        given = jnp.where(fixed, values, start)[None]
        found = options.estimator.run(batch, specification, likelihood, fixed, given)
        solution = jax.tree.map(lambda a: a[0], found.solution)
        if options.estimator in methods.IN_STEPS.values():
            loglik = solution.loglik + likelihood.total(solution.theta, *sample).astype(dtype)
        else:
            loglik = as_value_of(likelihood.total, solution.loglik, solution.theta, *sample)
        both = jnp.where(jnp.isfinite(loglik), jnp.append(solution.theta, loglik), jnp.nan)
        return both, constant((sample, solution))

    def undefined(both: Array, rest: tuple[Sample, Solutions]) -> Array:
        estimates = options.estimates(*rest)
        if (normalised := rotation(specification, likelihood, fixed)) is not None:
            jacobian = jax.jacfwd(normalised)(both[:-1])[None]
            lost = inference.function_covariance(estimates, jacobian, "information", None)[1]
        else:
            evaluated = jnp.isfinite(diagonal(estimates.solution.information))
            basis = inference.identified_basis(estimates, ~fixed & evaluated)
            lost = inference.unidentified(estimates, basis)
        return jnp.append(lost[0] & ~fixed, False) | ~estimates.converged[0] | jnp.isnan(both)

    sample = as_sample(likelihood, initial, y, x)
    both, (_, solution) = guarded(run, undefined, sample, values, constant(start), sound & feasible)
    refused = jnp.where(feasible, solution.status, Status.INFEASIBLE.value)
    status = jnp.where(sound, refused, Status.BAD_INPUT.value)
    status = jnp.where((status == Status.CONVERGED) & jnp.isnan(both[-1]), Status.BAD_START, status)
    solution = solution._replace(
        theta=both[:-1],
        loglik=both[-1],
        status=status.astype(jnp.int32),
        iterations=solution.iterations.astype(jnp.int32),
    )
    return Estimate(options, solution, sample)


def _within_bounds(options: _Options, values: Array, start: Array) -> Array:
    """Whether the given values are finite, in bounds, and in accord with any the model holds."""
    layout = options.likelihood.layout
    fixed = np.array(options.fixed)
    lower, upper = (layout.vector(side).astype(values.dtype) for side in ("lower", "upper"))
    by_model = methods.fixed_by_model(*options[:2]).astype(values.dtype)
    given = jnp.where(fixed, values, start)
    inside = jnp.isfinite(given) & (given >= lower) & (given <= upper)
    return jnp.where(
        np.isnan(by_model), inside | (jnp.isnan(given) & ~fixed), given == by_model
    ).all()


@jitted(2)
@without_ynnpack
@tracing()
def _computed(function: Callable[..., Array], arguments: tuple, found: Estimate) -> Array:
    """`function(estimates, *arguments)` for each sample. A NaN has a NaN derivative."""

    def run(sample: Sample, theta: Array, solution: Solutions) -> tuple[Array, Array]:
        estimates = found._options.estimates(sample, solution._replace(theta=theta))
        return function(estimates, *arguments)[0].astype(theta.dtype), estimates.converged[0]

    def one(sample: Sample, solution: Solutions) -> Array:
        def undefined(values: Array, converged: Array) -> Array:
            return jnp.isnan(values) | ~converged

        return guarded(run, undefined, sample, solution.theta, constant(solution))[0]

    each: Callable[[Sample, Solutions], Array] = one
    for _ in found.code.shape:
        each = jax.vmap(each)
    return each(found._sample, found._solution)


def _scores(estimates: TracedEstimates) -> Array:
    return estimates.compute(observation_scores)


def with_covariance(estimates: TracedEstimates) -> TracedEstimates:
    """With what the standard errors need beyond the likelihood."""
    batch = TracedBatch(estimates.samples)
    masks = estimates.fixed_by_name
    parts = estimates.method, estimates.bandwidth, estimates.specification, estimates.likelihood
    estimates = amended(estimates, information=batch.derivatives(estimates)[1])
    return methods.estimator(*parts, masks).with_covariance(batch, estimates)


def _covariance(estimates: TracedEstimates, kind: str, lags: int | None) -> Array:
    return inference.covariance(with_covariance(estimates), kind, lags)[0]


def _standard_errors(estimates: TracedEstimates, kind: str, lags: int | None) -> Array:
    variances = diagonal(_covariance(estimates, kind, lags))
    positive = variances > 0  # elsewhere the root's derivative would spoil the other derivatives
    roots = jnp.sqrt(jnp.where(positive, variances, 1))
    return jnp.where(positive, roots, jnp.sqrt(constant(variances)))
