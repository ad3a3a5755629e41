"""The loop in NumPy, for all the replicates of a stack at once. A single fit is a stack of one."""

from functools import partial
from typing import TypeVar, cast

import jax
import numpy as np

from mcem_jax.arrays import take
from mcem_jax.engine.iteration import loop
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.lanes import steering
from mcem_jax.engine.lanes.calling import Located, Programs, among, merged
from mcem_jax.engine.lanes.choosing import may_steer
from mcem_jax.engine.lanes.exact import ExactKernels, Homes
from mcem_jax.engine.lanes.history import History
from mcem_jax.engine.lanes.kernels import Kernels, Mapped
from mcem_jax.engine.runners.outcome import Evidence, Outcome, Runs, to_check
from mcem_jax.engine.runners.single import MANY_BLOCKS
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.engine.starts.given import Batch
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.in_lanes import LatticeInLanes
from mcem_jax.status import MAXIMA, Status
from mcem_jax.updates.newton import NewtonState

T = TypeVar("T")


def run(method: Method, batch: Batch, watch: Watch, is_batch: bool) -> Runs:
    """The method must be `choosing.in_lanes`. A few fits that are no batch use the smaller programs
    of a single fit."""
    sampler, problems = method.sampler, batch.problems
    assert isinstance(problems, GroupedProblem)
    bare = problems.replace(rows={}, used=None, codes=None, counts=None, data=None)
    problem, theta, keys, constraints = _last((bare, batch.starts, batch.keys, batch.constraints))
    exact = ExactKernels(problems, is_batch) if sampler._is_exact else None
    history = History(problem, constraints, theta, exact or Mapped(is_batch))
    with watch.stoppable():
        if not watch.ended:
            calls = exact or Kernels(
                Programs(cast(LatticeInLanes, sampler), problems, is_batch, watch)
            )
            to_the_end = partial(_to_the_end, problem, calls, history, watch)
            if exact and constraints is None and may_steer(method):
                theta = exact.scored(problem, theta)
            state = loop.init(method, problem, theta, keys, constraints, calls)
            if sampler.steering_nodes(problem):
                steers = steering.before(method, problem)
                begun = loop.init(steers, problem, theta, keys, constraints, calls)
                state = _taking_over(state, to_the_end(steers, begun))
            state = to_the_end(method, state)
            outcome = _first(Outcome.of(state, loop.finish(method, problem, state, calls)))
            if isinstance(calls, Kernels):
                return Runs(
                    outcome, history.paths(), _evidence(method, batch, state, outcome, calls)
                )
            is_for_tests = is_batch and constraints is None and may_steer(method)
            for_tests = calls.sensitivity(problem, outcome) if is_for_tests else None
            return Runs(outcome, history.paths(), {}, for_tests)  # with no draws to check
    params, status = history.params(), watch.ended or Status.MAX_SECONDS
    outcome = Outcome.unfinished(method, history.estimates, params, history.iterations, status)
    return Runs(_first(outcome), history.paths(), {})


def _taking_over(fresh: loop.State, steered: loop.State) -> loop.State:
    """A method's first state, at the place to which another has steered."""
    assert isinstance(steered.update, steering.Course) and isinstance(fresh.update, NewtonState)
    return fresh._replace(
        theta=steered.theta,
        estimate=steered.estimate,
        iteration=steered.iteration,
        status=np.where(steered.status == Status.COMPLETED, int(Status.RUNNING), steered.status),
        sampler=steered.sampler,
        update=steered.update.handed_over(fresh.update),
    )


def _to_the_end(
    problem: Problem,
    calls: Kernels | ExactKernels,
    history: History,
    watch: Watch,
    method: Method,
    state: loop.State,
) -> loop.State:
    """Each replicate as it ended, or as it was when the `watch` did. Those that end leave."""
    ended, count = [], len(state.status)

    def remains(state: loop.State) -> loop.State:
        """A report has all that a result needs of the update's state."""
        return state if state.report is None else state._replace(update=None)

    while not watch.ended and (is_running := np.asarray(state.status == Status.RUNNING)).any():
        if not is_running.all():
            ended.append(among(remains(state), np.flatnonzero(~is_running)))
            problem, state = among((problem, state), np.flatnonzero(is_running))
        state, row = loop.step(method, problem, state, calls)
        history.add(_homes(state), state, row)
        if isinstance(calls, Kernels):
            state = _stopped_at_corners(state, calls)
        if not calls.is_batch:
            watch.iterated(among(state._replace(update=None, sampler=None), 0))
        elif method.update.reports:
            watch.finished(count - int(np.sum(state.status == Status.RUNNING)))
    status = np.where(state.status == Status.RUNNING, int(watch.ended or 0), state.status)
    ended.append(remains(state)._replace(status=status))
    return merged(ended, [_homes(part) for part in ended])


def _stopped_at_corners(state: loop.State, calls: Kernels) -> loop.State:
    """Latents that follow θ across a corner may never settle, so a large sample is audited."""
    is_large = state.draws >= MANY_BLOCKS * calls.programs.width
    large = np.flatnonzero(is_large & (state.status == Status.RUNNING))
    status = np.array(state.status)
    if len(large):
        assert isinstance(state.sampler, Located)
        kinked = calls.is_kinked(*among((np.asarray(state.estimate), state.sampler), large))
        status[large[kinked]] = Status.KINKED
    return state._replace(status=status)


def _evidence(
    method: Method, batch: Batch, state: loop.State, outcome: Outcome, calls: Kernels
) -> dict[int, Evidence]:
    assert outcome.report is not None
    is_kinked, chosen = outcome.ending.status == Status.KINKED, list(range(len(batch.keys)))
    if calls.is_batch:
        finished = np.isin(outcome.status, MAXIMA) | is_kinked
        chosen = to_check(batch.problems, np.flatnonzero(finished))
    return {
        index: Evidence(
            e_step=EStep.of(method),
            problem=take(batch.problems, index),
            state=among(state.sampler, index),
            key=batch.keys[index],
            cov=np.asarray(outcome.report.figures.cov[index]),
            is_kinked=bool(is_kinked[index]),
            run=calls,
        )
        for index in chosen
    }


def _homes(state: loop.State) -> np.ndarray:
    assert isinstance(state.sampler, Located | Homes)
    return state.sampler.home


def _last(tree: T) -> T:
    """With the replicates moved from the first axis."""
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


def _first(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.transpose(-1, *range(leaf.ndim - 1)), tree)
