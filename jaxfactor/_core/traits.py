"""What only some families of models have to say. A family inherits the traits that it needs.

In every method `fixed` holds a mask for each parameter, and `theta` has a batch axis first.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

from jaxtyping import Array, PyTree

from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.model import Model
from jaxfactor._core.params import Theta
from jaxfactor._core.specification import AbstractModel, Samples


class Fitter(Protocol):
    """What an estimator in steps may ask for. Results are in the namespace of `samples`."""

    def fit(self, specification: AbstractModel, samples: Samples, gaussian: bool) -> Theta:
        """Estimates of any model. Each of the whole model's samples may give several, together."""

    def standardised(self, model: Model, theta: Theta, samples: Samples) -> Sequence[AnyArray]:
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
    auxiliary: Model | None
    targeted: str
    moments: Callable[..., Array]
    innovations: Callable[..., Array]


class StateSpace(NamedTuple):
    """One date's prediction of a latent state whose first entries are the common factors."""

    design: Array
    transition: Array
    mean: Array
    mse: Array


class _Trait:
    @classmethod
    def of(cls, model: AbstractModel) -> Self:
        """The model if it has this trait, and else the trait's defaults."""
        return model if isinstance(model, cls) else cls()


class MeanDynamics(_Trait):
    """For a model whose mean has lags."""

    def n_initial(self) -> int:
        """How many first rows only start the recursion. They arrive, flat, after each row of x."""
        return 0

    def n_mean_lags(self, fixed: Theta) -> int:
        """How many autoregressive and moving-average coefficients the mean estimates."""
        return 0

    def takes_levels(self) -> bool:
        """Whether series that wander like prices are what the model is for."""
        return False


class VarianceRecursion(_Trait):
    """For a model whose variance takes regressors, or a power of the residual."""

    def nonnegative_regressors(self) -> Sequence[int]:
        """The columns of x that are added to a variance."""
        return ()

    def cusps(self, samples: Samples, theta: Theta) -> Theta:
        """Values that put each sample on the nearest cusp of its likelihood, or else NaN."""
        return {}


class Identification(_Trait):
    """For a model that is identified only under restrictions."""

    def fixed_values(self, n_series: int) -> Theta:
        """The values that the family itself fixes, with NaN for the free entries."""
        return {}

    def check_estimable(self, n_series: int, fixed: Theta) -> None:
        """Raise if no sample of this width could identify the model."""

    def n_redundant(self, fixed: Theta) -> int:
        """How many free parameters never affect the likelihood, such as a rotation's."""
        return 0

    def impact_name(self) -> str | None:
        """The parameter whose columns are those of the covariance's `Root`, up to their sizes."""
        return None


class LatentFactors(_Trait):
    """For a model with factors or shocks that nobody observes."""

    def loadings_name(self) -> str | None:
        """The parameter whose columns a rotation of the factors or shocks would mix."""
        return None

    def state_space(self, p: Theta, state: PyTree) -> StateSpace | None:
        """For factors that persist. Those of a plain `LowRank` covariance need nothing."""
        return None


class EstimatedInSteps(_Trait):
    """For a model that is estimated, or started, by fitting simpler ones."""

    def steps(self, n_series: int) -> Steps | None:
        """The family's estimator in steps, which is then its default."""
        return None

    def warm_start(self, n_series: int) -> Callable[[Samples, Fitter], Theta] | None:
        """A start for maximum likelihood, in the form of `Steps.run`. By default it is that.

        What it leaves out, or gives as NaN, comes from `starts`.
        """
        steps = self.steps(n_series)
        return None if steps is None else steps.run

    def static_part(self) -> AbstractModel | None:
        """The model with constant variances whose parameters are this one's unconditional ones."""
        return None
