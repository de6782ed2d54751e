"""What a family of models tells the rest of the library, beside its declaration."""

import abc
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np

from jaxfactor._core.arrays import AnyArray, namespace
from jaxfactor._core.module import Module
from jaxfactor._core.params import Theta

if TYPE_CHECKING:
    from jaxfactor._core.model import Model

Axes = dict[str, tuple[Sequence[str] | None, ...]]
Values = TypeVar("Values", bound=AnyArray)
Result = TypeVar("Result")

_STACKED = 2**16  # the most observations in one NumPy stack, which then stays in the cache


class Samples(NamedTuple, Generic[Values]):
    """What starting values are made from, as NumPy or as JAX arrays.

    `y` and `x` list each sample's (T, N) and (T, K) arrays, without padding. `given` holds each
    sample's start and fixed values, with the batch axis first and NaN where there are none. `fixed`
    holds the masks that all samples share, which are always NumPy.
    """

    y: list[Values]
    x: list[Values | None]
    given: Theta
    fixed: Theta

    @property
    def xp(self) -> ModuleType:
        return namespace(self.y[0], self.x[0], self.given)

    def by_length(self, function: Callable[..., Result], *batched: AnyArray) -> Result:
        """`function(y, x, *batched)` on stacks of samples of one length, joined in their order.

        Every array that it takes or returns has the batch axis first.
        """
        xp, stacks, latest = self.xp, list[list[int]](), dict[int, list[int]]()
        for row, y in enumerate(self.y):
            rows = latest.get(len(y))
            if rows is None or (xp is np and len(rows) * y.size >= _STACKED):
                stacks.append(rows := [])
                latest[len(y)] = rows
            rows.append(row)

        def run(rows: list[int], others: Sequence[AnyArray]) -> Result:
            x = None if self.x[0] is None else xp.asarray([self.x[i] for i in rows])
            return function(xp.asarray([self.y[i] for i in rows]), x, *others)

        if len(stacks) == 1:
            return run(stacks[0], batched)
        parts = [run(rows, [a[np.array(rows)] for a in batched]) for rows in stacks]
        order = np.argsort([row for rows in stacks for row in rows])
        return jax.tree.map(lambda *each: xp.concatenate(each)[order], *parts)


class Fitter(Protocol):
    """What an estimator in steps may ask for. Results are in the namespace of `samples`."""

    def fit(self, specification: "Specification", samples: Samples, gaussian: bool) -> Theta:
        """Estimates of any model. Each of the whole model's samples may give several, together."""

    def standardised(self, model: "Model", theta: Theta, samples: Samples) -> Sequence[AnyArray]:
        """Each sample's standardised residuals."""


class Steps(NamedTuple):
    """An estimator in steps. What its first steps leave is estimated by maximum likelihood.

    `run(samples, fitter)` returns the estimates, which in JAX are differentiable in the data
    wherever the fitter's are. The rest gives their standard errors. The first steps set to zero the
    Gaussian score of the `auxiliary` model, if any, and one moment for each entry of the parameter
    `targeted`, which no other entry moves. `moments(p, residuals, variances, length)` gives their
    sums, from the (T, N) arrays of the auxiliary model or else of the whole; residuals past
    `length` are zero. `innovations(p, y, mean, cov)` sees one date of the whole model, and returns
    martingale differences with the same long-run sums.
    """

    run: Callable[[Samples, Fitter], Theta]
    auxiliary: "Model | None"
    targeted: str
    moments: Callable[..., Any]
    innovations: Callable[..., Any]


class StateSpace(NamedTuple):
    """One date's prediction of a latent state whose first entries are the common factors."""

    design: Any
    transition: Any
    mean: Any
    mse: Any


class Specification(Module):
    """What every function that takes a model accepts: a `Model`, or a built-in family.

    A family becomes a `Model` once the number of series is known. The remaining methods advise
    the estimator and the labels, and never enter the likelihood.

    Those that see data or estimates (`_starts`, `_warm_start`, `Steps.run`, `_normalise` and
    `_unidentified`) work in the namespace of their arguments, as `_core.arrays` describes: at once
    on NumPy arrays, and traced on JAX ones. They may branch on the masks in `fixed`, but not on a
    value. They raise nothing on values, and give NaN for a sample on which they fail.
    """

    @abc.abstractmethod
    def _declare(self, n_series: int) -> "Model":
        """The declaration for this many series. Equal calls return equal models."""

    def _with_regressors(self, count: int | None, names: Sequence[Any] | None) -> Self:
        """The family for an `x` with these columns. This comes before every other method."""
        return self

    def _with_independent_shocks(self, independent: bool) -> Self:
        """The family for shocks that are independent and not normal, which identifies a `Root`."""
        return self

    def _n_initial(self) -> int:
        """How many first rows only start the recursion. They arrive, flat, after each row of x."""
        return 0

    def _takes_levels(self) -> bool:
        """Whether series that wander like prices are what the model is for."""
        return False

    def _fixed_values(self, n_series: int) -> Theta:
        """The values that the family itself fixes, with NaN for the free entries."""
        return {}

    def _nonnegative_regressors(self) -> Sequence[int]:
        """The columns of x that are added to a variance."""
        return ()

    def _steps(self, n_series: int) -> Steps | None:
        """The family's estimator in steps, which is then its default."""
        return None

    def _static_part(self) -> "Specification | None":
        """The model with constant variances whose parameters are this one's unconditional ones."""
        return None

    def _warm_start(self, n_series: int) -> Callable[[Samples, Fitter], Theta] | None:
        """A start for maximum likelihood that takes fits of its own, in the form of `Steps.run`.

        What it leaves out, or gives as NaN, comes from `_starts`.
        """
        steps = self._steps(n_series)
        return None if steps is None else steps.run

    def _state_space(self, p: Theta, state: Any) -> StateSpace | None:
        """For factors that persist. Those of a plain `LowRank` covariance need nothing."""
        return None

    def _n_series(self, theta: Mapping[str, Any]) -> int:
        """The number of series to declare when there are no data, as in simulation."""
        return 1

    def _check_estimable(self, n_series: int, fixed: Theta) -> None:
        """Raise if no sample of this width could identify the model.

        Here and below, `fixed` holds a mask for each parameter.
        """

    def _starts(self, samples: Samples) -> Theta | None:
        """Starting points, as arrays with leading axes (sample, candidate).

        Their number does not depend on the data, and some may repeat. Their derivative means
        nothing. None leaves the estimator to derive them from the declared starts.
        """
        return None

    def _cusps(self, samples: Samples, theta: Theta) -> Theta:
        """Values that put each sample on the nearest cusp of its likelihood, or else NaN."""
        return {}

    def _normalise(self, theta: Theta, fixed: Theta) -> Theta:
        """The normalised one among points of equal likelihood, with `fixed` entries unmoved.

        It is differentiable wherever it is smooth. Here and below, `theta` has a batch axis first.
        """
        return theta

    def _unidentified(self, theta: Theta, fixed: Theta) -> Theta:
        """Masks of the parameters that only the start-up of the recursion pins down.

        The rank of the information cannot reveal these.
        """
        return {}

    def _n_redundant(self, fixed: Theta) -> int:
        """How many free parameters never affect the likelihood, such as a rotation's."""
        return 0

    def _n_mean_lags(self, fixed: Theta) -> int:
        """How many autoregressive and moving-average coefficients the mean estimates."""
        return 0

    def _axes(self, series: Sequence[str]) -> Axes:
        """Labels for the leading axes of some parameters. Any other axis is numbered."""
        return {}

    def _common_loadings(self) -> str | None:
        """The parameter whose columns a rotation of the factors or shocks would mix."""
        return None

    def _impact(self) -> str | None:
        """The parameter whose columns are those of the covariance's `Root`, up to their sizes."""
        return None

    def _constraint_names(self, n_series: int) -> tuple[str, ...] | None:
        return None

    def _title(self) -> str:
        return "User-declared model"
