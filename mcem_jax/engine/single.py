"""Running one replicate: the controller in NumPy, and each kernel a program of its own."""

from collections.abc import Callable

import jax
import numpy as np

from mcem_jax.arrays import PyTree, take
from mcem_jax.compiling import programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine import identity, kernels, loop
from mcem_jax.engine.figures import Outcome, Path
from mcem_jax.engine.kernels import EStep
from mcem_jax.engine.selfcheck import Evidence
from mcem_jax.engine.watch import Watch
from mcem_jax.kernels.restraint import Restraint
from mcem_jax.model.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.forward_backward import ForwardBackward
from mcem_jax.status import Status

# Work is rows times draws times parameters. Optimised kernels run five times as fast and take a
# second or two longer to compile. A run begins with them if it can foresee a tenth of a second
# without, since such fits are mostly repeated, and otherwise changes after a second or so.
_FORESEEN_WORK, _SPENT_WORK = 2**21, 2**26
_EARLY_AUDIT = 4  # iterations, by which the estimate is mostly near and the draws are still few
_MANY_BLOCKS = 64  # beside which an audit costs nothing
_LARGE_WITNESS = 2**17  # rows, from which one block of draws repays optimising
_SWEEP = 8  # evaluations of the density behind each draw of a chain, with its warm-up
_USUAL_ITERATIONS = {True: 8, False: 50}  # for Newton steps, and for a published rule


def runs_on_host(method: Method) -> bool:
    """Whether the update and the rules need only a sample's sums, and are written for NumPy too."""
    parts = (method.update, method.draws, method.stop)
    return all(part.runs_on_host and not identity.has_users_code(part) for part in parts)


class Single:
    """The run of replicate `index`, whose trace goes into `path`."""

    def __init__(
        self, method: Method, problem: Problem, watch: Watch, path: Path, index: int
    ) -> None:
        self.method, self.problem, self.watch = method, problem, watch
        self.path, self.index = path, np.array([index])
        self.on_host, self.work, self.effort = runs_on_host(method), 0, Effort.NONE
        self.sampler_state: PyTree = None  # once the run has ended

    def whole(
        self, theta: np.ndarray, key: np.ndarray, restraint: Restraint | None, ahead: Method | None
    ) -> Outcome:
        """From the start to the ending. The programs of `ahead` compile meanwhile."""
        self.params = self.run(kernels.natural, self.problem.reporter, theta)[0]
        self.path.begin(self.index, self.params[None])
        state = None
        with self.watch.stoppable():
            if not self.watch.ended:
                state = self.start(theta, key, restraint)
                if ahead is not None:
                    Single(ahead, self.problem, self.watch, Path(), 0).start(theta, key)
                state = self.proceed(state)
            if state is not None and not self.watch.abandoned:
                self.sampler_state = state.sampler
                return Outcome.of(state, loop.finish(self.method, self.problem, state, self.run))
        return Outcome.unfinished(
            self.method, self.problem, theta, state, self.params, self.watch.ended
        )

    def run(self, kernel: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        # What is too small to be slow also keeps no deadline, so that a result can always be made.
        if kernel is kernels.natural or kernel.__module__ == Restraint.__module__:
            return programs.call(kernel, *arguments, effort=Effort.NONE)
        effort = self._effort_for(kernel)
        return programs.call(kernel, *arguments, effort=effort, deadline=self.watch.abandon_at)

    def _effort_for(self, kernel: Callable[..., PyTree]) -> Effort:
        if kernel is kernels.witness:
            return Effort.FULL if self.problem.work >= _LARGE_WITNESS else Effort.NONE
        repeated = kernel in (kernels.prepare, kernels.measure, kernels.last_moments, loop.advance)
        return self.effort if repeated else Effort.NONE

    def _work(self, draws: int) -> int:
        passes = self.problem.space.size + 1
        if not self.problem.is_linear:  # second derivatives outweigh the rest from 3 parameters
            passes = max(passes, passes**2 // 3)
        return int(draws) * self.problem.work * passes

    def start(
        self, theta: np.ndarray, key: np.ndarray, restraint: Restraint | None = None
    ) -> loop.State:
        if self.on_host:
            state = loop.init(self.method, self.problem, theta, key, restraint, self.run)
        else:
            state = self.run(loop.init, self.method, self.problem, theta, key, restraint)
        iterations = self.method.stop.length() or _USUAL_ITERATIONS[self.method.update.reports]
        if self._work(state.draws) * iterations > _FORESEEN_WORK:
            self.effort = Effort.FULL
        self._request(state)
        return state

    def _request(self, state: loop.State) -> None:
        """Set every program that this run will reach compiling, the slowest first."""
        method, problem, e_step = self.method, self.problem, EStep.of(self.method)
        here = e_step, problem, state.theta, state.sampler
        drawn = *here, state.key, state.iteration, state.draws
        wanted: list[tuple[PyTree, ...]] = [(loop.advance, method, problem, state)]
        if self.on_host:
            wanted = [(kernels.measure, *drawn), (kernels.prepare, *here)]
        if state.report is None and method.sampler.has_draws:
            wanted.append((kernels.last_moments, *drawn))
        for kernel, *arguments in wanted:
            programs.request(kernel, *arguments, effort=self._effort_for(kernel))
        if state.report is not None:
            self.request_witness(state.theta, state.sampler, state.key)
        programs.request(kernels.audit, *here, effort=self._effort_for(kernels.audit))

    def request_witness(self, theta: np.ndarray, sampler_state: PyTree, key: np.ndarray) -> None:
        """Set the check's kernel compiling. Summed states need none of their own."""
        if not isinstance(self.method.sampler, ForwardBackward):
            quantiles = np.zeros((self.problem.units, kernels.witnessed_draws(self.problem)))
            here = EStep.of(self.method), self.problem, theta, sampler_state
            arguments = *here, key, quantiles, theta
            programs.request(kernels.witness, *arguments, effort=self._effort_for(kernels.witness))

    def evidence(self, outcome: Outcome, sampler_state: PyTree, key: np.ndarray) -> Evidence:
        assert outcome.report is not None
        found = outcome.report.figures.cov, bool(outcome.ending.status == Status.KINKED)
        return Evidence(EStep.of(self.method), self.problem, sampler_state, key, *found, self.run)

    def _has_met_a_corner(self, state: loop.State) -> bool:
        """Latents that follow θ across a corner may never settle. So chains are audited early too,
        and any sampler before it draws a large sample."""
        early = state.iteration == _EARLY_AUDIT and self.method.sampler.chains
        large = state.draws >= _MANY_BLOCKS * self.method.sampler.width(self.problem)
        if not (self.on_host and (early or large)):
            return False
        here = EStep.of(self.method), self.problem, state.estimate, state.sampler
        return bool(self.run(kernels.audit, *here)[1])

    def proceed(self, state: loop.State) -> loop.State:
        """The state once the run has ended, or been stopped."""
        method, problem = self.method, self.problem
        with self.watch.stoppable():
            while state.status == Status.RUNNING and not self.watch.ended:
                turns = (1 if self.on_host else loop.ROUND) * _SWEEP**method.sampler.chains
                self.work += self._work(state.draws) * turns
                if self.work > _SPENT_WORK:
                    self.effort = Effort.FULL
                if self.on_host:
                    after, row = loop.step(method, problem, state, self.run)
                    rows = jax.tree.map(lambda value: np.asarray(value)[None], row)
                else:
                    after, rows = self.run(loop.advance, method, problem, state)
                count = after.iteration - state.iteration
                self.path.extend(self.index, count[None], take(rows, None))
                if count and (after.report is None or after.report.accepted):
                    self.params = rows.params[count - 1]
                self.watch.iterated(state := after)
                if state.status == Status.RUNNING and self._has_met_a_corner(state):
                    state = state._replace(status=np.array(int(Status.KINKED)))
        return state._replace(status=np.array(int(state.status or self.watch.ended or 0)))
