"""The solver's functions for one likelihood, and as machine code wherever they unroll."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.graph import CannotUnroll
from jaxfactor._compiler.kernels import Kernel
from jaxfactor._compiler.pieces import Nodes, inline
from jaxfactor._compiler.rows import Iteration
from jaxfactor._compiler.trials import Checking
from jaxfactor._likelihood import native
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.sweeps import Sweep
from jaxfactor._search.tasks import TOLERANCES, task_for
from jaxfactor._solver import feasible, local, multistart
from jaxfactor._solver.multistart import State
from jaxfactor._solver.types import (
    Constraints,
    Evaluation,
    Iterate,
    Options,
    Request,
    Solution,
    Status,
    Task,
    Trial,
)

_MOST_UNROLLED = 60  # parameters, beyond which the solver's own algebra is LAPACK's
_FEW_STEPS = 3
_MADE_UP_STEPS = 100


@dataclass(frozen=True)
class Sizes:
    """All that the solver's program depends on, so that models of one size share it."""

    options: Options
    p: int
    m: int
    n_starts: int

    @property
    def unrolls(self) -> bool:
        return self.p <= _MOST_UNROLLED and not self.options.large

    def task(self, real: np.dtype | type = float) -> Task:
        p = (self.p,)
        starts = (self.n_starts,)
        kinds = [(starts + p, real), (starts, bool), (p, bool), (p, bool), (p, real), (p, real)]
        kinds += [((), np.int32), ((), np.int32), ((), real), ((), real), ((), bool)]
        return Task._make(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    def init(self, task: Task) -> State:
        return multistart.init(self.options, self.m, task)

    def step(self, task: Task, state: State, trial: Trial, found: Evaluation) -> State:
        return multistart.step(self.options, task, state, trial, found)

    def examples(self) -> tuple[Task, State, Trial, Evaluation]:
        state = jax.eval_shape(self.init, self.task())
        theta, value, gradient, information, slack, jacobian = state.best.point
        trial = Trial(theta, state.done, slack, jacobian)
        return self.task(), state, trial, Evaluation(value, gradient, information)


def sizes_of(sweep: Sweep, n_starts: int) -> Sizes:
    options = Options(not sweep.structure.smooth, sweep.is_large)
    return Sizes(options, sweep.likelihood.layout.size, sweep.likelihood.n_constraints, n_starts)


def constraints_of(likelihood: Likelihood) -> Constraints | None:
    return likelihood.constraints_and_jacobian if likelihood.n_constraints else None


def restore(likelihood: Likelihood, request: Request, lower: jax.Array, upper: jax.Array) -> Trial:
    return feasible.restore(constraints_of(likelihood), request, lower, upper)


def _restored(likelihood: Likelihood, request: Request, *bounds: PyTree[Nodes]) -> Trial:
    if likelihood.n_constraints and native.constraints(likelihood) is None:
        raise CannotUnroll("constraints that do not unroll")
    return inline(
        functools.partial(restore, likelihood), request, *bounds, declared=lambda own: own.slack
    )


@native.if_it_unrolls(None)
def restoring(likelihood: Likelihood) -> Kernel:
    vector = jax.ShapeDtypeStruct((likelihood.layout.size,), float)
    rest = jax.ShapeDtypeStruct((likelihood.n_constraints,), bool), jax.ShapeDtypeStruct((), float)
    examples = Request._make([vector, vector, *rest]), vector, vector
    return Kernel(functools.partial(_restored, likelihood), examples, most_nodes=native.MOST_NODES)


@native.if_it_unrolls("the solver's step")
def initialising_and_stepping(sizes: Sizes) -> tuple[Kernel, Kernel]:
    examples = sizes.examples()
    build = functools.partial(Kernel.of, most_nodes=native.MOST_NODES)
    return build(sizes.init, examples[:1]), build(sizes.step, examples)


@native.if_it_unrolls(None)
def scoring(sizes: Sizes) -> Kernel:
    if not sizes.unrolls:
        raise CannotUnroll(f"{sizes.p} parameters")
    task, state = sizes.examples()[:2]
    return Kernel.of(local.scoring_step, (task, state.best.point), most_nodes=native.MOST_NODES)


def _same_maxima(args: tuple[Task], ours: Solution, theirs: Solution) -> np.ndarray:
    """Two searches that round differently end in the same place, though not in the same steps."""
    (task,) = args
    single = ours.point.theta.dtype == np.float32
    allowed = np.maximum(100 * task.tolerance, 1e-2 if single else 1e-6)  # squared standard errors
    gap = np.asarray(ours.point.theta - theirs.point.theta)
    distance = np.einsum("bi,bij,bj->b", gap, theirs.point.information, gap)
    rounding = (1e-5 if single else 1e-12) * np.abs(theirs.point.value)
    close = (distance <= allowed) & (
        abs(ours.point.value - theirs.point.value) <= allowed + rounding
    )
    scales = np.sqrt(np.einsum("bii->bi", theirs.point.information))
    limits = np.sqrt(allowed)[:, None, None] * scales[:, :, None] * scales[:, None]
    close &= ~(abs(ours.point.information - theirs.point.information) > limits).any(axis=(1, 2))
    # A search that wandered and failed has no one right end.
    wandered = (theirs.status != Status.CONVERGED) & (theirs.iterations > _FEW_STEPS)
    values = np.array([ours.point.value, theirs.point.value])
    never_began = ~np.isfinite(values).any(axis=0)
    return np.asarray(wandered | ((close | never_began) & (ours.status == theirs.status)))


def _made_up_task(likelihood: Likelihood, sizes: Sizes, data: list[np.ndarray]) -> tuple[Task]:
    """A search from the declared starts."""
    count, length = data[0].shape[:2]
    starts = np.tile(likelihood.layout.vector("start"), (count, sizes.n_starts, 1))
    fixed = np.zeros(sizes.p, bool)
    tolerance = TOLERANCES[data[0].dtype.name]
    lengths = np.full(count, length)
    return (task_for(likelihood, fixed, starts, ~fixed, lengths, _MADE_UP_STEPS, tolerance),)


@native.if_it_unrolls(None)
def solving(sweep: Sweep, sizes: Sizes, real: np.dtype) -> Kernel:
    """Every step of every sample in one call, which refills a lane as soon as its sample is done.

    It reads and writes numbers of the type `real`.
    """
    if not (sweep.native and sizes.unrolls) or sweep.lanes is None:
        raise CannotUnroll("a sweep that does not unroll")

    def step(state: State, task: Task, data: PyTree[Nodes]) -> State:
        trial = _restored(sweep.likelihood, state.request, task.lower, task.upper)
        found = native.totals(sweep, trial.theta, data)  # type: ignore[arg-type]
        return inline(sizes.step, task, state, trial, Evaluation(*found[:3]))

    iteration = Iteration(sizes.init, step, multistart.done, multistart.solution)
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, real), sweep.examples()[2])
    made_up = functools.partial(_made_up_task, sweep.likelihood, sizes)
    # A change of rounding sends about one EGARCH search in 400 to another end.
    checking = Checking(_same_maxima, made_up, strays=1)
    examples = (sizes.task(real),)
    return Kernel(iteration, examples, row, most_nodes=native.MOST_NODES, checking=checking)


def scoring_trial(likelihood: Likelihood, task: Task, point: Iterate) -> Trial:
    return restore(likelihood, local.scoring_step(task, point), task.lower, task.upper)
