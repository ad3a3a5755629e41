"""A sampler's E-step for a stack of one on the host, with each of its functions a program."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, PyTree, as_a_stack, take, to_last
from mcem_jax.compiling import hardware, programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.estep.base import Audit, EStep, Measured, Probe, Sampling, Setting
from mcem_jax.estep.sampled.traced import Sampled
from mcem_jax.kernels import audit
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static
from mcem_jax.parts.method import Method
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.forward_backward import ForwardBackward

T = TypeVar("T")
# Work is rows times draws times passes. Optimised programs run five times as fast and take a second
# or two longer to compile. A run begins with them if it can foresee a tenth of a second without,
# since such fits are mostly repeated, and otherwise changes after a second or so.
_FORESEEN_WORK, _SPENT_WORK = 2**21, 2**26
_SWEEP = 8  # evaluations of the density behind each draw of a chain, with its warm-up
_NEWTON_ITERATIONS, _EM_ITERATIONS = 8, 50  # that a run usually takes
_EARLY_AUDIT = 4  # iterations, by which the estimate is mostly near and the draws are still few
_LARGE_PROBE = 2**17  # rows, from which one block of draws repays optimising


def traced(method: Method, problem: Problem) -> Sampled:
    return Sampled(problem, Setting(), method.sampler, method._identity, method.update.reports)


class Workload:
    """How hard the programs that a run repeats are optimised, by its work and never by a clock."""

    def __init__(self, method: Method, problem: Problem) -> None:
        self.effort, self._spent = Effort.NONE, 0
        passes = problem.space.size + 1
        # Second derivatives outweigh the rest from three parameters on.
        self._of_a_draw = problem.work * max(passes, passes**2 // 3)
        self._evaluations = _SWEEP if method.sampler.chains else 1
        usual = _NEWTON_ITERATIONS if method.update.reports else _EM_ITERATIONS
        self._iterations = method.stop.length() or usual

    def foresee(self, first_draws: int) -> None:
        if first_draws * self._of_a_draw * self._iterations > _FORESEEN_WORK:
            self.effort = Effort.FULL

    def spend(self, draws: int) -> None:
        self._spent += draws * self._of_a_draw * self._evaluations
        if self._spent > _SPENT_WORK:
            self.effort = Effort.FULL


def only(tree: T) -> T:
    """Return the one replicate on the last axis."""
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)


class Compiled(EStep[PyTree]):
    """Each method calls the `inner` one of the same name."""

    inner: Sampled = static()
    workload: Workload = static()

    @classmethod
    def of(cls, method: Method, problems: Problem, setting: Setting) -> Self:
        problem = take(problems, 0)
        inner, workload = traced(method, problem), Workload(method, problem)
        return cls(to_last(problems), setting._replace(is_batch=False), inner, workload)

    @property
    def traits(self) -> Sampler:
        return self.inner.sampler

    def call(self, function: Callable[..., T], *arguments: PyTree, effort: Effort) -> T:
        """Run a function of one replicate as a program."""
        with hardware.using_a_device_for(self.problem.work):
            deadline = self.setting.deadline
            return programs.call(function, *arguments, effort=effort, deadline=deadline)

    def request(self, function: Callable[..., object], *arguments: PyTree, effort: Effort) -> None:
        """Begin to compile what `call` will run."""
        with hardware.using_a_device_for(self.problem.work):
            programs.request(function, *arguments, effort=effort)

    def _stacked(self, function: Callable[..., T], *arguments: PyTree, effort: Effort) -> T:
        return as_a_stack(self.call(function, self.inner, *only(arguments), effort=effort))

    @property
    def _prepares(self) -> bool:
        return type(self.traits).prepare is not Sampler.prepare

    def init(self, theta: Array, key: Array) -> PyTree:
        return self._stacked(Sampled.init, theta, key, effort=Effort.NONE)

    def expect(self, theta: Array, state: PyTree, sampling: Sampling) -> None:
        self.workload.foresee(sampling.draws.item())
        here = self.inner, *only((theta, state))
        self.request(Sampled.measure_prepared, *here, only(sampling), effort=self._effort)
        if self._prepares:
            self.request(Sampled.prepare, *here, effort=self._effort)
        self.expect_the_end(theta, state, sampling)

    def expect_the_end(self, theta: Array, state: PyTree, sampling: Sampling) -> None:
        """Begin to compile the programs that follow a run's last iteration."""
        here = self.inner, *only((theta, state))
        if self.inner.may_follow:
            self.expect_a_probe(theta, state)
        elif self.traits.has_draws:
            self.request(Sampled.measure_still, *here, only(sampling), effort=self._effort)
        self.request(Sampled.audit, *here, effort=Effort.NONE)

    def expect_a_probe(self, theta: Array, state: PyTree) -> None:
        """Summed states need no probe, since the check compares their moments."""
        if not isinstance(self.traits, ForwardBackward):
            vector, random = only(theta), np.random.default_rng(0)
            arguments = self._to_probe(vector, state, random, vector)
            self.request(Sampled.probe_at, *arguments, effort=self._probing_effort)

    @property
    def _effort(self) -> Effort:
        return self.workload.effort

    @property
    def _probing_effort(self) -> Effort:
        return Effort.FULL if self.problem.work >= _LARGE_PROBE else Effort.NONE

    def measure(self, theta: Array, state: PyTree, sampling: Sampling) -> Measured:
        self.workload.spend(sampling.draws.item())
        if self._prepares:
            state = self._stacked(Sampled.prepare, theta, state, effort=self._effort)
        return self._stacked(Sampled.measure_prepared, theta, state, sampling, effort=self._effort)

    def measure_still(self, theta: Array, state: PyTree, sampling: Sampling) -> Moments:
        return self._stacked(Sampled.measure_still, theta, state, sampling, effort=self._effort)

    def audit(self, theta: Array, state: PyTree) -> Audit:
        return self._stacked(Sampled.audit, theta, state, effort=Effort.NONE)

    def early_audit(self, theta: np.ndarray, state: PyTree, sampling: Sampling) -> np.ndarray:
        """Chains are audited once early on, and any sampler before it draws a large sample."""
        is_early = self.traits.chains and sampling.iteration.item() == _EARLY_AUDIT
        is_large = sampling.draws.item() >= audit.MANY_BLOCKS * self.traits.width(self.problem)
        if is_early or is_large:
            return np.asarray(self.audit(theta, state).is_kinked)
        return np.zeros(1, bool)

    def _to_probe(
        self, theta: Array, state: PyTree, random: np.random.Generator, direction: Array
    ) -> tuple[PyTree, ...]:
        problem = self.inner.problem
        quantiles = random.random((problem.units, audit.probed_draws(problem)))
        key = random.integers(2**32, size=2, dtype=np.uint32)
        return self.inner, theta, only(state), key, quantiles, direction

    def probe(
        self, theta: np.ndarray, state: PyTree, random: np.random.Generator, direction: np.ndarray
    ) -> Probe:
        arguments = self._to_probe(theta, state, random, direction)
        return self.call(Sampled.probe_at, *arguments, effort=self._probing_effort)

    def follows(self, state: PyTree) -> bool:
        return self.traits.geometry(state) is not None
