"""Running a batch of replicates to its end: rounds, changes of course, and the final figures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcem_jax.control import Precision, ToPrecision
from mcem_jax.core import programs
from mcem_jax.core.method import Method
from mcem_jax.engine import figures, loop, restart
from mcem_jax.model.problem import Problem
from mcem_jax.results.record import Record
from mcem_jax.samplers import Auto
from mcem_jax.status import Status
from mcem_jax.updates import Newton

_WORTH_A_RESTART = (Status.MAX_ITERATIONS, Status.DIVERGED, Status.UNIDENTIFIED, Status.NON_FINITE)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: list[Any]) -> Any:
    """The trees on a new first axis; with no copy if all are one object."""
    if all(tree is trees[0] for tree in trees):
        return jax.tree.map(lambda x: np.broadcast_to(x, (len(trees), *np.shape(x))), trees[0])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Lanes:
    """Runs a function of one replicate over several. This one takes them in turn."""

    def map(
        self, function: Callable[..., Any], method: Method, index: np.ndarray, *trees: Any
    ) -> Any:
        """`function(method, problem, ...)` for the replicates in `index`, stacked."""
        # Stratified draws settle a small problem in a few blocks, and the rest runs only once.
        sampler, problem = method.sampler, trees[0]
        brief = (method.update.reports and sampler.stratified) or function is not loop.advance
        brief = brief and problem.work * sampler.width(problem) <= 2**16
        return stack([programs.call(function, method, *take(trees, i), brief=brief) for i in index])

    def suited_to(self, count: int) -> "Lanes":
        """How to run the few replicates that need a second program."""
        return self

    def progress(self, state: loop.State) -> None:
        """Called after each round."""


class Batch(NamedTuple):
    """Replicates of one shape, on the first axis of every array."""

    problems: Problem
    starts: Any
    keys: np.ndarray
    movable: np.ndarray  # (replicates, P): coordinates whose start nobody chose


def solve(method: Method, batch: Batch, lanes: Lanes) -> Record:
    """Fit every replicate. The method must be resolved."""
    record = _solve(method, batch, lanes)
    # A second start is kept only if it succeeds, so it cannot hide a true failure.
    stuck = np.flatnonzero(
        np.isin(record["status"], _WORTH_A_RESTART)
        & batch.movable.any(1)
        & ((record["status"] != Status.MAX_ITERATIONS) | (record["iterations"] >= 200))
    )
    if len(stuck) and method.update.reports:
        lanes, again = lanes.suited_to(len(stuck)), take(batch, stuck)
        starts = lanes.map(restart.search, method, np.arange(len(stuck)), *again)
        second = _solve(method, again._replace(starts=starts), lanes)
        better = np.isin(second["status"], (Status.CONVERGED, Status.BOUNDARY))
        better &= ~(second["loglik"] < record["loglik"][stuck] - 0.1)
        record = record.replaced(stuck[better], second.take(np.flatnonzero(better)))
    return record


def _solve(method: Method, batch: Batch, lanes: Lanes) -> Record:
    """Run the method, and run it again with another sampler wherever this one failed."""
    everyone, problem = np.arange(len(batch.keys)), batch.problems
    state, path = _run(method, batch, lanes)
    ending = lanes.map(loop.finish, method, everyone, problem, state)
    fallbacks = {
        code: sampler
        for code in np.unique(ending.status)
        if (sampler := method.sampler.fallback(problem, Status(code))) is not None
    }
    again = np.isin(ending.status, list(fallbacks))
    status = np.where(ending.status == Status.ROUNDING, state.status, ending.status)
    # With no other sampler left, bad weights mean that no number of draws was going to do.
    status = np.where(status == Status.BAD_WEIGHTS, Status.MAX_DRAWS, status)

    record = figures.record(method, problem, state, ending._replace(status=status), path)
    if not method.update.reports:
        kept = np.flatnonzero(~again & (status != Status.BAD_START))
        if len(kept):
            errors = _assess(take(batch._replace(starts=state.estimate), kept), lanes)
            own = figures.assessed(method, record.take(kept), take(ending, kept), errors)
            record = record.replaced(kept, own)
    for name in dict.fromkeys(map(repr, fallbacks.values())):
        codes = [code for code, other in fallbacks.items() if repr(other) == name]
        index = np.flatnonzero(np.isin(ending.status, codes))
        second = method.replace(sampler=fallbacks[codes[0]])
        redone = _solve(second, take(batch, index), lanes.suited_to(len(index)))
        record = record.replaced(index, redone)
    return record


def _assess(batch: Batch, lanes: Lanes) -> Record:
    """Standard errors and the log-likelihood at given estimates, by the default method's sums."""
    method = Method(Auto(), Newton(move=False), ToPrecision(0.02), Precision(0.02), 12, 200_000)
    batch = batch._replace(keys=~batch.keys)
    return _solve(method.resolve(batch.problems), batch, lanes)


def _run(method: Method, batch: Batch, lanes: Lanes) -> tuple[loop.State, figures.Path]:
    """Advance the replicates that are still running, a round at a time, until none is."""
    everyone = np.arange(len(batch.keys))
    state, starts = lanes.map(loop.init, method, everyone, *batch[:3])
    state = jax.tree.map(np.array, state)
    path = figures.Path(starts)
    while len(active := np.flatnonzero(state.status == Status.RUNNING)):
        # Lanes that run together wait for the one with the most draws.
        active = active[np.argsort(state.draws[active], kind="stable")]
        after, rows = lanes.map(loop.advance, method, active, batch.problems, state)
        path.extend(active, after.iteration - state.iteration[active], rows)
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True):
            whole[active] = part
        lanes.progress(state)
    return state, path
