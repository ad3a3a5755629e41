"""A method, and the interfaces of its other three parts."""

from functools import cached_property
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Array, PyTree, namespace
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import Node, keyword
from mcem_jax.parts import q_function
from mcem_jax.parts.report import Report
from mcem_jax.parts.sample import Sample, Sampler, State, Stateless
from mcem_jax.parts.traits import Traits
from mcem_jax.status import Status


class Step(NamedTuple):
    """The outcome of an M-step."""

    theta: Array  # where to sample next
    state: PyTree
    estimate: Array | None = None  # the estimate so far, if that is not `theta`
    report: Report | None = None
    restarted: Array | bool = False
    refused: Array | bool = False  # the step to this sample's θ went downhill, and is taken back


class Update(Node, Generic[State]):
    """An M-step. A subclass needs only `step`."""

    streams: ClassVar[bool] = False  # it makes the sample's one pass itself
    reports: ClassVar[bool] = False  # its steps carry a `Report`
    needs_draws: ClassVar[bool] = True
    runs_on_host: ClassVar[bool] = False  # see `Rule`

    def resolve(self, problem: Problem, sampler: Sampler) -> "Update":
        """The update to use for this problem. Raises `ValueError` if it cannot work."""
        return self

    def init(self, problem: Problem, theta: Array) -> State | Stateless:
        return ()

    def step(self, sample: Sample, state: State, iteration: Array) -> Step:
        """The next θ from a sample at `sample.theta`; iterations count from 0."""
        raise NotImplementedError

    def gains(self, iterations: int) -> np.ndarray:
        """How much of an EM step each iteration takes. The MCSE is worked out from this."""
        return np.ones(iterations)

    def averaging(self, iterations: int) -> np.ndarray:
        """The weight of each iterate in the estimate."""
        return 1.0 * (np.arange(iterations) == iterations - 1)


class Iteration:
    """One iteration as the rules see it. A quantity that no rule reads is never computed."""

    def __init__(self, index: Array, sample: Sample, step: Step) -> None:
        self.index, self.sample, self.draws = index, sample, sample.draws
        self.old, self.new, self.step = sample.theta, step.theta, step

    @property
    def report(self) -> Report:
        assert self.step.report is not None
        return self.step.report

    @cached_property
    def gain(self) -> tuple[Array, Array]:
        """ΔQ and its Monte Carlo standard error."""
        return q_function.gain(self.sample, self.old, self.new)

    @cached_property
    def information(self) -> Array:
        """-∇²Qₘ at the new estimate."""
        return q_function.expand(self.sample, self.new).information

    @cached_property
    def score_moments(self) -> tuple[Array, Array]:
        """See `q_function.score_moments`; at the new estimate."""
        return q_function.score_moments(self.sample, self.new)


class Rule(Node, Generic[State]):
    """What sample-size rules and stopping rules share."""

    needs_draws: ClassVar[bool] = True  # it makes no sense for exact EM
    needs_passes: ClassVar[bool] = False  # it goes over the sample again
    needs_report: ClassVar[bool] = False
    runs_on_host: ClassVar[bool] = False  # it reads only a sample's sums, in NumPy or in JAX

    def init(self, problem: Problem, theta: Array) -> State | Stateless:
        return ()


class Size(NamedTuple):
    """The outcome of a sample-size rule."""

    draws: Array
    state: PyTree = ()
    repeat: Array | bool = False  # discard the update, extend the same sample, and update again


class Draws(Rule[State]):
    """A sample-size rule."""

    def first(self, problem: Problem, sampler: Traits) -> Array | int:
        raise NotImplementedError

    def next(self, iteration: Iteration, state: State) -> Size:
        raise NotImplementedError


class Stop(Rule[State]):
    """A stopping rule."""

    interrupts: ClassVar[bool] = False  # it may stop an iteration that is still being extended

    def check(self, iteration: Iteration, state: State) -> tuple[Array, State]:
        """A `Status` code, `RUNNING` to go on, and the next state."""
        raise NotImplementedError

    def length(self) -> int:
        """The iterations of a fixed schedule, or 0."""
        return 0

    def _is_out_of_reach(self, report: Report, max_draws: int) -> Array | bool:
        """Return whether it is already clear that so many draws will not satisfy this rule."""
        return False


def stop_if(condition: Array, status: Status = Status.CONVERGED) -> Array:
    return namespace(condition).where(condition, int(status), int(Status.RUNNING))


class Method(Node):
    """Four parts that run through one loop, and two budgets.

    Attributes:
        sampler: the E-step, from `mc.samplers`.
        update: the M-step, from `mc.updates`.
        draws: the sample-size rule, from `mc.control`.
        stop: the stopping rule, from `mc.control`.
        max_iterations: by default 500, or the length of a fixed schedule.
        max_draws: the most draws behind one estimate: one iteration's sample, or for Newton
            steps all the samples pooled. By default 2,000,000, or no limit for a fixed schedule.

    Example:
        >>> method = mc.Method(
        ...     mc.samplers.Classic(),
        ...     mc.updates.Maximize(),
        ...     mc.control.Fixed(500),
        ...     mc.control.Iterations(20),
        ... )
    """

    sampler: Sampler
    update: Update
    draws: Draws
    stop: Stop
    max_iterations: int | None = None
    max_draws: int | None = None
    _identity: str = keyword(default="")  # a digest of the users' code in the parts

    def __post_init__(self) -> None:
        kinds = {
            "sampler": (Sampler, "samplers"),
            "update": (Update, "updates"),
            "draws": (Draws, "control"),
            "stop": (Stop, "control"),
        }
        for name, (kind, module) in kinds.items():
            if not isinstance(part := getattr(self, name), kind):
                raise ValueError(
                    f"{name} must be a {kind.__name__}, such as those in mc.{module}, not {part!r}"
                )
        for name in ("max_iterations", "max_draws"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name))
        update = type(self.update).__name__
        for rule in (self.sampler, self.draws, self.stop):
            name = type(rule).__name__
            if isinstance(rule, Rule) and rule.needs_report and not self.update.reports:
                raise ValueError(
                    f"{name} needs the observed information, which {update} does not compute; "
                    "use mc.updates.Newton()"
                )
            if rule.needs_passes and self.update.streams:
                raise ValueError(
                    f"{name} goes over the sample of an EM step again, which {update} does not "
                    "keep; use an EM update such as mc.updates.Maximize()"
                )

    def resolve(self, problem: Problem) -> "Method":
        """The method with every choice made for this problem."""
        sampler = self.sampler.resolve(problem)
        update = self.update.resolve(problem, sampler)
        for part in (update, self.draws, self.stop):
            if part.needs_draws and not sampler.has_draws:
                raise ValueError(f"{type(part).__name__} needs draws, and exact EM makes none")
        if sampler.has_draws and not self.draws.needs_draws:
            raise ValueError(f"{type(sampler).__name__} needs a rule that gives it a sample size")
        length = self.stop.length()
        return self.replace(
            sampler=sampler,
            update=update,
            max_iterations=self.max_iterations or length or 500,
            max_draws=self.max_draws or (2**62 if length else 2_000_000),
        )
