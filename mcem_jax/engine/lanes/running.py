"""The loop in NumPy, for all the replicates of a stack at once. A single fit is a stack of one."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial
from typing import TypeVar, TypeVarTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, PyTree, take
from mcem_jax.compiling import programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.control.precision import Precision, ToPrecision
from mcem_jax.engine.iteration import kernels, loop
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.lanes import auditing
from mcem_jax.engine.lanes.calling import Located, Programs
from mcem_jax.engine.lanes.packing import NARROW
from mcem_jax.engine.runners.outcome import Evidence, Outcome, Paths, Runs, to_check
from mcem_jax.engine.runners.single import MANY_BLOCKS
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.engine.starts.given import Batch
from mcem_jax.inference.audit import may_have_corners
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.in_lanes import LatticeInLanes
from mcem_jax.status import MAXIMA, Status
from mcem_jax.updates import Newton

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
_MAPPED = 2**10  # replicates of a batch in one call of a small kernel
_ROOM_TO_STEER = 50  # iterations; a run that may have fewer draws in all of them


def in_lanes(method: Method, problem: Problem) -> Method:
    """The resolved method, with its sampler in lanes if that suits both it and the problem."""
    assert method.max_draws is not None and method.max_iterations is not None
    parts = type(method.update), type(method.draws), type(method.stop)
    if parts != (Newton, ToPrecision, Precision):
        return method
    if not LatticeInLanes.can_replace(method.sampler, problem):
        return method
    steers = method.max_iterations >= _ROOM_TO_STEER
    sampler = LatticeInLanes(**vars(method.sampler), steers=steers)
    return method.replace(sampler=sampler) if method.max_draws >= sampler.width(problem) else method


def _last(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), tree)


def _first(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), tree)


def _among(tree: T, index: np.ndarray | int) -> T:
    """Some of the replicates on the last axis."""
    return jax.tree.map(lambda leaf: leaf.take(index, -1), tree)


def _window(first: int, width: int, leaf: np.ndarray) -> np.ndarray:
    """So many replicates from the `first`, or as many copies of the last as that takes."""
    own = leaf[..., first : first + width]
    whole = np.empty((*leaf.shape[:-1], width), leaf.dtype)
    whole[..., : own.shape[-1]], whole[..., own.shape[-1] :] = own, own[..., -1:]
    return whole


@cache
def _mapped(kernel: Callable[..., T]) -> Callable[..., T]:
    def over_replicates(*arguments: PyTree) -> T:
        return jax.vmap(kernel, -1, -1)(*arguments)

    over_replicates.__name__ = over_replicates.__qualname__ = f"each_{kernel.__qualname__}"
    return over_replicates


@lru_cache(maxsize=64)
def _traces_a_corner(structure: jax.tree_util.PyTreeDef, shapes: tuple) -> bool:
    found = []

    def search(problem: Problem, theta: Array) -> None:
        found.append(may_have_corners(problem.astype("float64"), theta))

    problem = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    jax.eval_shape(search, problem, np.zeros(problem.space.size))
    return found[0]


class Kernels:
    """A `loop.Run` for replicates on the last axis. The kernels that see the data have versions of
    their own here, and the others are mapped over the replicates."""

    def __init__(self, method: Method, batch: Batch, watch: Watch, is_batch: bool) -> None:
        sampler, problems = method.sampler, batch.problems
        assert isinstance(sampler, LatticeInLanes) and isinstance(problems, GroupedProblem)
        self.problems = problems
        self.programs = Programs(sampler, problems, len(batch.keys), is_batch, watch)

    def __call__(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        own = getattr(self, kernel.__name__, None)
        return own(*arguments) if own else self._for_each(kernel, *arguments)

    def _for_each(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        count = jax.tree.leaves(arguments)[-1].shape[-1]
        is_wide = self.programs.is_batch
        width, effort = (_MAPPED, Effort.FULL) if is_wide else (NARROW.replicates, Effort.NONE)
        parts = []
        for first in range(0, count, width):
            own = jax.tree.map(partial(_window, first, width), arguments)
            parts.append(programs.launch(_mapped(kernel), *own, effort=effort))
        parts = programs.fetch_soon(parts)
        return jax.tree.map(lambda *own: np.concatenate(own, -1)[..., :count], *parts)

    def begin(self, e_step: EStep, problem: Problem, theta: Array, key: Array) -> Located:
        dim, count = problem.terms[0].space.size, theta.shape[-1]
        mode = np.full((dim, problem.units, count), problem.first_real)
        return Located(np.arange(count), mode, np.eye(dim)[..., None, None] + 0 * mode)

    def prepare(self, e_step: EStep, problem: Problem, theta: Array, state: Located) -> Located:
        return state  # `measure` finds the modes, while it has a block's rows at hand

    def measure(
        self, e_step: EStep, problem: Problem, theta: Array, state: Located, *sample: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        return self.programs.measure(theta, state, *sample)

    def audit(
        self, e_step: EStep, problem: Problem, theta: np.ndarray, state: Located
    ) -> tuple[Array, ...]:
        coarse = np.zeros(len(state.home), bool)
        if e_step.sampler.precision == "float32":
            coarse = auditing.rounding_matters(self.programs, theta, state)
        return coarse, self.is_kinked(theta, state), np.full(len(coarse), np.nan)

    def witness(self, e_step: EStep, problem: Problem, *arguments: Array) -> PyTree:
        return auditing.witness(self.programs, *arguments)

    def is_kinked(self, theta: np.ndarray, state: Located) -> np.ndarray:
        if not (self.programs.sampler.follow and self._may_have_corners):
            return np.zeros(len(state.home), bool)
        return auditing.is_kinked(self.programs, theta, state)

    @cached_property
    def _may_have_corners(self) -> bool:
        leaves, structure = jax.tree.flatten(take(self.problems, 0))
        return _traces_a_corner(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def run(method: Method, batch: Batch, watch: Watch, is_batch: bool) -> Runs:
    """The method's sampler must be `in_lanes`."""
    problems = batch.problems
    assert isinstance(problems, GroupedProblem)
    calls = Kernels(method, batch, watch, is_batch)
    bare = problems.replace(rows={}, used=None, codes=None, counts=None, data=None)
    problem, theta, keys, constraints = _last((bare, batch.starts, batch.keys, batch.constraints))
    progress = _Progress(theta, calls(kernels.natural, problem.reporter, theta)[0])
    with watch.stoppable():
        if not watch.ended:
            state = loop.init(method, problem, theta, keys, constraints, calls)
            state = _to_the_end(method, problem, state, calls, progress, watch, is_batch)
            outcome = _first(Outcome.of(state, loop.finish(method, problem, state, calls)))
            return Runs(outcome, progress.paths, _evidence(method, batch, state, outcome, calls))
    status = watch.ended or Status.MAX_SECONDS
    outcome = Outcome.unfinished(
        method, progress.estimates, progress.params, progress.iterations, status
    )
    return Runs(_first(outcome), progress.paths, {})


class _Progress:
    """Every replicate's trace, and the last estimate that stood."""

    def __init__(self, theta: Array, params: Array) -> None:
        self.estimates, self.params = np.array(theta), np.array(params)
        self.iterations, self.paths = np.zeros(theta.shape[-1], int), Paths()
        self.paths.begin(np.arange(theta.shape[-1]), self.params.T.copy())

    def add(self, state: loop.State, row: loop.TraceRow) -> None:
        homes, stood = state.sampler.home, ~row.refused
        self.estimates[:, homes], self.iterations[homes] = state.estimate, state.iteration
        self.params[:, homes[stood]] = row.params[:, stood]
        others = (np.broadcast_to(column, homes.shape) for column in row[1:])
        self.paths.add(homes, loop.TraceRow(row.params.T, *others))


def _to_the_end(
    method: Method,
    problem: Problem,
    state: loop.State,
    calls: Kernels,
    progress: _Progress,
    watch: Watch,
    is_batch: bool,
) -> loop.State:
    """Each replicate as it ended, or as it was when the `watch` did. Those that end leave."""
    ended, count = [], len(state.status)
    while not watch.ended:
        state, row = loop.step(method, problem, state, calls)
        progress.add(state, row)
        _stop_at_corners(state, calls)
        is_running = state.status == Status.RUNNING
        if is_batch:
            watch.finished(count - int(is_running.sum()))
        else:
            watch.iterated(_among(state._replace(update=None, sampler=None), 0))
        if not is_running.any():
            break
        if not is_running.all():
            ended.append(_among(state._replace(update=None), np.flatnonzero(~is_running)))
            problem, state = _among((problem, state), np.flatnonzero(is_running))
    status = np.where(state.status == Status.RUNNING, int(watch.ended or 0), state.status)
    ended.append(state._replace(update=None, status=status))
    whole = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *ended)
    return _among(whole, np.argsort(whole.sampler.home))


def _stop_at_corners(state: loop.State, calls: Kernels) -> None:
    """Latents that follow θ across a corner may never settle, so a large sample is audited."""
    is_large = state.draws >= MANY_BLOCKS * calls.programs.width
    large = np.flatnonzero(is_large & (state.status == Status.RUNNING))
    if len(large):
        kinked = calls.is_kinked(*_among((state.estimate, state.sampler), large))
        np.asarray(state.status)[large[kinked]] = Status.KINKED


def _evidence(
    method: Method, batch: Batch, state: loop.State, outcome: Outcome, calls: Kernels
) -> dict[int, Evidence]:
    is_kinked = outcome.ending.status == Status.KINKED
    chosen = range(len(batch.keys))
    if calls.programs.is_batch:
        chosen = to_check(
            batch.problems, np.flatnonzero(np.isin(outcome.status, MAXIMA) | is_kinked)
        )
    return {
        index: Evidence(
            e_step=EStep.of(method),
            problem=take(batch.problems, index),
            state=_among(state.sampler, index),
            key=batch.keys[index],
            cov=outcome.report.figures.cov[index],
            is_kinked=bool(is_kinked[index]),
            run=calls,
        )
        for index in chosen
    }
