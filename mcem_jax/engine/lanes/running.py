"""The loop in NumPy, for all the replicates of a stack at once. A single fit is a stack of one."""

from typing import TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, take
from mcem_jax.engine.iteration import kernels, loop
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.lanes.calling import Located, Programs
from mcem_jax.engine.lanes.kernels import Kernels, for_each
from mcem_jax.engine.runners.outcome import Evidence, Outcome, Paths, Runs, to_check
from mcem_jax.engine.runners.single import MANY_BLOCKS
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.engine.starts.given import Batch
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.in_lanes import LatticeInLanes
from mcem_jax.status import MAXIMA, Status

T = TypeVar("T")


def run(method: Method, batch: Batch, watch: Watch, is_batch: bool) -> Runs:
    """The method must be `choosing.in_lanes`. A few fits that are no batch use the smaller programs
    of a single fit."""
    sampler, problems = method.sampler, batch.problems
    assert isinstance(sampler, LatticeInLanes) and isinstance(problems, GroupedProblem)
    bare = problems.replace(rows={}, used=None, codes=None, counts=None, data=None)
    problem, theta, keys, constraints = _last((bare, batch.starts, batch.keys, batch.constraints))
    history = _History(theta, for_each(is_batch, kernels.natural, problem.reporter, theta)[0])
    with watch.stoppable():
        if not watch.ended:
            calls = Kernels(Programs(sampler, problems, len(batch.keys), is_batch, watch), problems)
            state = loop.init(method, problem, theta, keys, constraints, calls)
            state = _to_the_end(method, problem, state, calls, history, watch)
            outcome = _first(Outcome.of(state, loop.finish(method, problem, state, calls)))
            return Runs(outcome, history.paths, _evidence(method, batch, state, outcome, calls))
    status = watch.ended or Status.MAX_SECONDS
    last_known = history.estimates, history.params, history.iterations
    return Runs(_first(Outcome.unfinished(method, *last_known, status)), history.paths, {})


class _History:
    """Every replicate's trace, and the last estimate that stood."""

    def __init__(self, theta: Array, params: Array) -> None:
        self.estimates, self.params = np.array(theta), np.array(params)
        self.iterations, self.paths = np.zeros(theta.shape[-1], int), Paths()
        self.paths.begin(np.arange(theta.shape[-1]), self.params.T.copy())

    def add(self, state: loop.State, row: loop.TraceRow) -> None:
        homes, stood = _located(state).home, ~row.refused
        self.estimates[:, homes], self.iterations[homes] = state.estimate, state.iteration
        self.params[:, homes[stood]] = row.params[:, stood]
        others = (np.broadcast_to(column, homes.shape) for column in row[1:])
        self.paths.add(homes, loop.TraceRow(row.params.T, *others))


def _to_the_end(
    method: Method,
    problem: Problem,
    state: loop.State,
    calls: Kernels,
    history: _History,
    watch: Watch,
) -> loop.State:
    """Each replicate as it ended, or as it was when the `watch` did. Those that end leave."""
    ended, count = [], len(state.status)
    while not watch.ended:
        state, row = loop.step(method, problem, state, calls)
        history.add(state, row)
        state = _stopped_at_corners(state, calls)
        is_running = np.asarray(state.status == Status.RUNNING)
        if calls.programs.is_batch:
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
    if len(ended) == 1:
        return ended[0]
    whole = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *ended)
    return _among(whole, np.argsort(_located(whole).home))


def _stopped_at_corners(state: loop.State, calls: Kernels) -> loop.State:
    """Latents that follow θ across a corner may never settle, so a large sample is audited."""
    is_large = state.draws >= MANY_BLOCKS * calls.programs.width
    large, status = (
        np.flatnonzero(is_large & (state.status == Status.RUNNING)),
        np.array(state.status),
    )
    if len(large):
        kinked = calls.is_kinked(*_among((np.asarray(state.estimate), _located(state)), large))
        status[large[kinked]] = Status.KINKED
    return state._replace(status=status)


def _evidence(
    method: Method, batch: Batch, state: loop.State, outcome: Outcome, calls: Kernels
) -> dict[int, Evidence]:
    assert outcome.report is not None
    is_kinked, chosen = outcome.ending.status == Status.KINKED, list(range(len(batch.keys)))
    if calls.programs.is_batch:
        finished = np.isin(outcome.status, MAXIMA) | is_kinked
        chosen = to_check(batch.problems, np.flatnonzero(finished))
    return {
        index: Evidence(
            e_step=EStep.of(method),
            problem=take(batch.problems, index),
            state=_among(state.sampler, index),
            key=batch.keys[index],
            cov=np.asarray(outcome.report.figures.cov[index]),
            is_kinked=bool(is_kinked[index]),
            run=calls,
        )
        for index in chosen
    }


def _located(state: loop.State) -> Located:
    assert isinstance(state.sampler, Located)
    return state.sampler


def _last(tree: T) -> T:
    """With the replicates moved from the first axis."""
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


def _first(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.transpose(-1, *range(leaf.ndim - 1)), tree)


def _among(tree: T, index: np.ndarray | int) -> T:
    """Some of the replicates on the last axis."""
    return jax.tree.map(lambda leaf: leaf.take(index, -1), tree)
