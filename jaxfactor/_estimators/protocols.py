"""What the estimators and the covariances ask of samples and of their estimates.

`fit` supplies them in NumPy for a whole batch, and `estimate` in JAX for a batch of one. Code that
is written against these protocols takes its namespace from its arrays, changes no array in place
and branches on no value. Throughout, `fixed` is a (p,) NumPy mask, and `given` is (B, p) and NaN
where there is no start or fixed value.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxfactor._core.arrays import AnyArray
from jaxfactor._core.specification import AbstractModel
from jaxfactor._likelihood.design import Radial
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._search.solutions import Solutions


class Method(Protocol):
    """What decides which kinds of covariance apply."""

    @property
    def specification(self) -> AbstractModel: ...
    @property
    def likelihood(self) -> Likelihood: ...
    @property
    def method(self) -> str: ...


class Fitted(Method, Protocol):
    """A dataclass of estimates, with a row a sample. `Estimates` documents the members."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    @property
    def fixed(self) -> np.ndarray: ...
    @property
    def fixed_by_name(self) -> dict[str, np.ndarray]: ...
    @property
    def bandwidth(self) -> float | None: ...
    @property
    def unbatched(self) -> bool: ...

    @property
    def lengths(self) -> np.ndarray: ...
    @property
    def samples(self) -> Sequence[Sample]: ...
    @property
    def solution(self) -> Solutions: ...
    @property
    def dense(self) -> "Fitted": ...
    @property
    def information(self) -> np.ndarray: ...
    @property
    def converged(self) -> np.ndarray: ...
    @property
    def radial(self) -> Radial: ...
    @property
    def hessian(self) -> np.ndarray: ...
    @property
    def outer(self) -> np.ndarray: ...

    def at(self, theta: np.ndarray) -> Self: ...

    def compute(
        self, function: Callable[..., PyTree], *shape: int, per_observation: bool = False
    ) -> np.ndarray: ...

    def gather(
        self,
        function: Callable[..., PyTree],
        work: Callable[..., PyTree] | None = None,
        numbers: int = 2,
    ) -> PyTree: ...


F = TypeVar("F", bound=Fitted)


class Batch(Protocol[F]):
    """A dataclass of samples, and a solver for them."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    @property
    def samples(self) -> Sequence[Sample | None]:
        """None stands for one that was refused."""

    def of(self, samples: Sequence[Sample]) -> Self:
        """Other samples, for the same solver. Any that is not finite is refused."""

    def where(self, usable: np.ndarray) -> Self:
        """The same samples, with all but the usable ones refused."""

    def maximised(
        self,
        specification: AbstractModel,
        likelihood: Likelihood,
        fixed: np.ndarray,
        given: np.ndarray,
    ) -> F:
        """The highest maximum found for each sample, normalised."""

    def placed(
        self,
        specification: AbstractModel,
        likelihood: Likelihood,
        fixed: np.ndarray,
        theta: np.ndarray,
    ) -> F:
        """These estimates as converged, with a log-likelihood of zero and nothing evaluated."""

    def binding(self, estimates: F) -> np.ndarray:
        """Which of the constraints on the free parameters hold with equality."""

    def derivatives(self, estimates: F) -> tuple[AnyArray, AnyArray]:
        """The solution's score and information. In JAX they can be differentiated in turn."""

    def stepped(
        self, estimates: F, usable: np.ndarray, score: AnyArray, information: AnyArray
    ) -> np.ndarray:
        """Where the constrained scoring step leads, normalised, and NaN unless `usable`."""


class Alternating(Batch[F], Protocol[F]):
    def alternated(self, estimates: F, block: np.ndarray) -> F:
        """Maximise over `block` and over the rest in turn, until neither moves."""


def amended(estimates: F, **fields: PyTree[np.ndarray]) -> F:
    """With these fields of the solution replaced."""
    return dataclasses.replace(estimates, solution=estimates.solution._replace(**fields))
