"""An `Estimate` as the subject of a test, which is then a pure JAX function."""

import functools
import inspect
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfactor._core.algebra import constant
from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.compiling import jit
from jaxfactor._core.foreign_frames import from_polars
from jaxfactor._core.tangents import tracing, without_derivative
from jaxfactor._estimators.estimate import Estimate, with_covariance
from jaxfactor._estimators.names import parameter_names
from jaxfactor._estimators.traced_batch import TracedBatch, TracedEstimates
from jaxfactor._estimators.ynnpack import without_ynnpack
from jaxfactor._likelihood import whole_samples
from jaxfactor._likelihood.samples import n_regressors
from jaxfactor._results.fits import Fit, FitBatch
from jaxfactor._search.tasks import Effort
from jaxfactor.diagnostics._fit_subject import Fits
from jaxfactor.diagnostics._result import Findings, TestResult, TracedResult
from jaxfactor.diagnostics._statistics.fused import SHORTEST, fused, reads_the_filter, with_options
from jaxfactor.diagnostics._statistics.sample_passes import Dated
from jaxfactor.diagnostics._subject import Subject

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Tested = Fit | FitBatch | Estimate


def _only_row(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.asarray(a)[0], arrays)


class Traced(Subject):
    """One sample, as a batch of one. A fault leaves NaN."""

    estimates: TracedEstimates

    def __init__(self, estimate: Estimate) -> None:
        options = estimate._options
        sample = estimate._sample
        estimates = options.estimates(sample, estimate._solution)
        names = parameter_names(*options[:2], None)
        super().__init__(estimates, names, n_regressors(sample), options.at_normal)

    def each(
        self, function: Callable[..., PyTree], *arrays: PyTree, width: int = 1, **options: object
    ) -> PyTree:
        results = self._in_kernel(function, arrays, options)
        if results is None:
            passes = functools.cache(self.estimates.compute)
            dated = [a.of(passes(a.function)) if isinstance(a, Dated) else a for a in arrays]
            results = function(*_only_row(dated), **options)
        return jax.tree.map(lambda a: jnp.asarray(a)[None], results)

    def _in_kernel(
        self, function: Callable[..., PyTree], arrays: tuple, options: dict[str, object]
    ) -> PyTree | None:
        shortest = max((least for least in SHORTEST if least <= self.longest), default=None)
        if shortest is None or not reads_the_filter(arrays):
            return None
        whole, given = fused(with_options(function, options), arrays)
        theta = self.estimates.solution.theta[0]
        sample = self.estimates.samples[0]
        return whole_samples.in_jax(
            whole, self.likelihood, theta, sample, _only_row(given), shortest
        )

    def in_jax(self, function: Callable[..., PyTree], width: int = 1) -> Callable[..., PyTree]:
        return functools.partial(self.each, function)

    def constraints(self, theta: AnyArray) -> tuple[AnyArray, AnyArray]:
        found = self.each(self.likelihood.constraints_and_jacobian, theta)
        return jax.tree.map(lambda a: a.astype(theta.dtype), found)

    def batch(self, max_iter: int) -> TracedBatch:
        return TracedBatch(self.estimates.samples, Effort(max_iter))

    def holds(self, mask: AnyArray, otherwise: str) -> bool:
        self.faults[otherwise] = ~mask
        return True

    def precision(self) -> AbstractContextManager[None]:
        return nullcontext()

    def present(self, values: AnyArray) -> AnyArray:
        own = values[0]
        dtype = self.estimates.solution.theta.dtype
        return own.astype(dtype) if own.dtype.kind == "f" else own

    @property
    def with_covariance(self) -> TracedEstimates:
        return with_covariance(self.estimates)

    def _result(
        self,
        name: str,
        null: str,
        values: tuple[AnyArray, AnyArray],
        df: AnyArray | int,
        findings: Findings,
    ) -> TestResult:
        df = df if isinstance(df, int) else df[0]
        return TracedResult(
            name=name, null=null, statistic=values[0], df=df, pvalue=values[1], findings=findings
        )


def subject_of(fit: Tested, gaps: bool = False) -> Subject:
    """A fit with missing cells is refused, unless the test allows for `gaps`."""
    subject = Traced(fit) if isinstance(fit, Estimate) else Fits(fit)
    if subject.likelihood.gaps and not gaps:
        subject.likelihood.check_separable("this test")
    return subject


def maximum_likelihood(fit: Tested, test: str, gaps: bool = False) -> Subject:
    """`subject_of`, for a test that rests on the score being zero."""
    if (subject := subject_of(fit, gaps)).in_steps:
        raise ValueError(
            f"{test} needs a fit with method='ml', and this one has {subject.estimates.method!r}"
        )
    return subject


def _program(test: Callable[..., Result], options: dict[str, object]) -> Callable[..., Result]:
    @without_ynnpack
    @tracing()
    def tested(estimates: dict[str, Estimate], rows: dict[str, jax.Array]) -> Result:
        shapes = {own.code.shape for own in estimates.values()}
        if len(shapes) > 1:
            raise ValueError(f"the estimates are batches of different shapes: {sorted(shapes)}")

        def one(estimates: dict[str, Estimate], rows: dict[str, jax.Array]) -> Result:
            return without_derivative(
                test(**constant(estimates | rows), **options), estimates, rows
            )

        for _ in shapes.pop():
            one = jax.vmap(one)
        return one(estimates, rows)

    return jit(tested)


@functools.lru_cache(maxsize=256, typed=True)
def _kept(test: Callable[..., Result], /, **options: Hashable) -> Callable[..., Result]:
    return _program(test, dict(options))


def traceable(test: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Given an `Estimate`, the test is compiled, and mapped over any batch axes."""
    signature = inspect.signature(test)

    @functools.wraps(test)
    def either(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if not any(isinstance(own, Estimate) for own in (*args, *kwargs.values())):
            with np.errstate(all="ignore"):  # what is not finite becomes a fault
                return test(*args, **kwargs)
        options = dict(signature.bind(*args, **kwargs).arguments)
        estimates = {k: options.pop(k) for k, v in [*options.items()] if isinstance(v, Estimate)}
        rows = from_polars(options.pop("presample", None))
        rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows
        arrays = estimates, {} if rows is None else {"presample": jnp.asarray(rows)}
        if all(isinstance(own, str | int | float | None) for own in options.values()):
            return _kept(test, **options)(*arrays)
        return _program(test, options)(*arrays)  # a user's function may read a value that changed

    return either
