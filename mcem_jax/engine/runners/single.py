"""Running one replicate: the controller in NumPy, and each kernel a program of its own."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import TypeVar, TypeVarTuple, cast

import jax
import numpy as np

from mcem_jax.arrays import Array, PyTree, stack, take
from mcem_jax.compiling import programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine import identity
from mcem_jax.engine.iteration import kernels, loop
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.runners.outcome import Evidence, Outcome, Paths, Runs
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.engine.starts.given import Batch
from mcem_jax.kernels.constraining import Constraints
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton.pooling import Pool
from mcem_jax.parts.method import Method
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.forward_backward import ForwardBackward
from mcem_jax.status import Status
from mcem_jax.updates.newton import NewtonState

# Work is rows times draws times parameters. Optimised kernels run five times as fast and take a
# second or two longer to compile. A run begins with them if it can foresee a tenth of a second
# without, since such fits are mostly repeated, and otherwise changes after a second or so.
_FORESEEN_WORK, _SPENT_WORK = 2**21, 2**26
_EARLY_AUDIT = 4  # iterations, by which the estimate is mostly near and the draws are still few
MANY_BLOCKS = 64  # beside which an audit costs nothing
_LARGE_WITNESS = 2**17  # rows, from which one block of draws repays optimising
_SWEEP = 8  # evaluations of the density behind each draw of a chain, with its warm-up
_NEWTON_ITERATIONS, _EM_ITERATIONS = 8, 50  # that a run usually takes


T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


def in_turn(method: Method, batch: Batch, watch: Watch, ahead: Method | None) -> Runs:
    """Run the replicates one after another. The programs of `ahead` compile meanwhile."""
    outcomes, paths, evidence = [], Paths(), {}
    for index in range(len(batch.keys)):
        problem, theta, key, _, constraints = take(batch, index)
        single = Single(method, problem, watch, paths, index)
        outcome = single.whole(theta, key, constraints, ahead)
        outcomes.append(outcome)
        if method.update.reports and single.sampler_state is not None:
            evidence[index] = single.evidence(outcome, single.sampler_state, key)
    return Runs(stack(outcomes), paths, evidence)


def _natural(problem: Problem, theta: bytes) -> PyTree:
    return programs.call(
        kernels.natural, problem.reporter, np.frombuffer(theta), effort=Effort.NONE
    )


class Single:
    """The run of replicate `index`, whose trace goes into `paths`."""

    def __init__(
        self, method: Method, problem: Problem, watch: Watch, paths: Paths, index: int
    ) -> None:
        self.method, self.problem, self.watch = method, problem, watch
        self.paths, self.index = paths, np.array([index])
        self.on_host = identity.runs_on_host(method)
        # A step asks for the θ that the trace asked for last.
        self._natural = lru_cache(2)(partial(_natural, problem))
        self.work, self.effort = 0, Effort.NONE  # so far
        self.sampler_state: PyTree = None  # once the run has ended
        self.pool: Pool | None = None  # likewise, if it has the kernel's own sums

    def whole(
        self, theta: Array, key: Array, constraints: Constraints | None, ahead: Method | None
    ) -> Outcome:
        """From the start to the ending."""
        method, problem, watch = self.method, self.problem, self.watch
        self.params = self.run(kernels.natural, problem.reporter, theta)[0]
        self.paths.begin(self.index, self.params[None])
        iterations = 0
        with watch.stoppable():
            if not watch.ended:
                state = self.start(theta, key, constraints)
                if ahead is not None:
                    Single(ahead, problem, watch, Paths(), 0).start(theta, key)
                state = self.proceed(state)
                theta, iterations = state.estimate, int(state.iteration)
                if not watch.abandoned:
                    self.sampler_state = state.sampler
                    if isinstance(state.update, NewtonState) and constraints is None:
                        self.pool = state.update.pool
                    return Outcome.of(state, loop.finish(method, problem, state, self.run))
        status = watch.ended or Status.MAX_SECONDS
        return Outcome.unfinished(method, theta, self.params, iterations, status)

    def run(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if kernel is kernels.prepare and type(self.method.sampler).prepare is Sampler.prepare:
            return kernel(*arguments)  # it computes nothing
        # What is too small to be slow also keeps no deadline, so that a result can always be made.
        if kernel is kernels.natural:
            *_, theta = cast(tuple[object, ...], arguments)
            return cast(T, self._natural(np.array(theta, float).tobytes()))
        if kernel.__module__ == Constraints.__module__:
            return programs.call(kernel, *arguments, effort=Effort.NONE)
        effort = self._effort_for(kernel)
        return programs.call(kernel, *arguments, effort=effort, deadline=self.watch.abandon_at)

    def _effort_for(self, kernel: Hashable) -> Effort:
        if kernel is kernels.witness:
            return Effort.FULL if self.problem.work >= _LARGE_WITNESS else Effort.NONE
        repeated = kernel in (kernels.prepare, kernels.measure, kernels.last_moments, loop.advance)
        return self.effort if repeated else Effort.NONE

    def _work(self, draws: Array) -> int:
        passes = self.problem.space.size + 1
        if not self.problem.is_linear:  # second derivatives outweigh the rest from 3 parameters
            passes = max(passes, passes**2 // 3)
        return int(draws) * self.problem.work * passes

    def start(self, theta: Array, key: Array, constraints: Constraints | None = None) -> loop.State:
        if self.on_host:
            state = loop.init(self.method, self.problem, theta, key, constraints, self.run)
        else:
            state = self.run(loop.init, self.method, self.problem, theta, key, constraints)
        usual = _NEWTON_ITERATIONS if self.method.update.reports else _EM_ITERATIONS
        iterations = self.method.stop.length() or usual
        if self._work(state.draws) * iterations > _FORESEEN_WORK:
            self.effort = Effort.FULL
        self._request(state)
        return state

    def _request(self, state: loop.State) -> None:
        """Set every program that this run will reach compiling, the slowest first."""
        method, problem, e_step = self.method, self.problem, EStep.of(self.method)
        here = e_step, problem, state.theta, state.sampler
        drawn = *here, state.key, state.iteration, state.draws
        if self.on_host:
            self._compile(kernels.measure, *drawn)
            self._compile(kernels.prepare, *here)
        else:
            self._compile(loop.advance, method, problem, state)
        if state.report is None and method.sampler.has_draws:
            self._compile(kernels.last_moments, *drawn)
        if state.report is not None:
            self.request_witness(state.theta, state.sampler, state.key)
        self._compile(kernels.audit, *here)

    def _compile(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> None:
        programs.request(kernel, *arguments, effort=self._effort_for(kernel))

    def request_witness(self, theta: Array, sampler_state: PyTree, key: Array) -> None:
        """Set the check's kernel compiling. Summed states need none of their own."""
        if not isinstance(self.method.sampler, ForwardBackward):
            quantiles = np.zeros((self.problem.units, kernels.witnessed_draws(self.problem)))
            here = EStep.of(self.method), self.problem, theta, sampler_state
            self._compile(kernels.witness, *here, key, quantiles, theta)

    def evidence(self, outcome: Outcome, sampler_state: PyTree, key: Array) -> Evidence:
        assert outcome.report is not None
        return Evidence(
            e_step=EStep.of(self.method),
            problem=self.problem,
            state=sampler_state,
            key=np.asarray(key),
            cov=np.asarray(outcome.report.figures.cov),
            is_kinked=bool(outcome.ending.status == Status.KINKED),
            run=self.run,
            pool=self.pool,
        )

    def _has_met_a_corner(self, state: loop.State) -> bool:
        """Latents that follow θ across a corner may never settle. So chains are audited early too,
        and any sampler before it draws a large sample."""
        early = state.iteration == _EARLY_AUDIT and self.method.sampler.chains
        large = state.draws >= MANY_BLOCKS * self.method.sampler.width(self.problem)
        if not (self.on_host and (early or large)):
            return False
        here = EStep.of(self.method), self.problem, state.estimate, state.sampler
        return bool(self.run(kernels.audit, *here)[1])

    def proceed(self, state: loop.State) -> loop.State:
        """The state once the run has ended, or been stopped."""
        with self.watch.stoppable():
            while state.status == Status.RUNNING and not self.watch.ended:
                after, rows = self._advance(state)
                count = after.iteration - state.iteration
                self.paths.extend(self.index, count[None], take(rows, None))
                if count and (after.report is None or after.report.accepted):
                    self.params = rows.params[count - 1]
                state = after
                self.watch.iterated(state)
                if state.status == Status.RUNNING and self._has_met_a_corner(state):
                    state = state._replace(status=np.array(int(Status.KINKED)))
        status = int(state.status) or self.watch.ended or Status.RUNNING
        return state._replace(status=np.array(int(status)))

    def _advance(self, state: loop.State) -> tuple[loop.State, loop.TraceRow]:
        """One iteration on the host, or a traced round of them."""
        iterations = 1 if self.on_host else loop.ROUND
        evaluations = _SWEEP if self.method.sampler.chains else 1
        self.work += self._work(state.draws) * iterations * evaluations
        if self.work > _SPENT_WORK:
            self.effort = Effort.FULL
        if not self.on_host:
            return self.run(loop.advance, self.method, self.problem, state)
        after, row = loop.step(self.method, self.problem, state, self.run)
        row = row._replace(
            params=loop.natural(self.problem, state.constraints, row.params, self.run)
        )
        return after, jax.tree.map(lambda value: np.asarray(value)[None], row)
