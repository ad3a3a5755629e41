"""Rounds that are traced whole, for replicates that stay on their devices.

Between rounds only statuses, counts and the trace come back.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import numpy as np

from mcem_jax.arrays import Array, PyTree, take, to_last
from mcem_jax.compiling import hardware, programs
from mcem_jax.compiling.executable import Executable
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine.driver import ending, loop, quadrature_start
from mcem_jax.engine.driver.capacity import Capacity
from mcem_jax.engine.driver.chunks import Placement, data_of, in_chunks
from mcem_jax.engine.driver.ending import Outcome
from mcem_jax.engine.driver.history import Advance
from mcem_jax.engine.driver.loop import State, TraceRow
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.starts.given import Batch
from mcem_jax.estep.base import EStep
from mcem_jax.estep.sampled.compiled import Compiled
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.parts.method import Method
from mcem_jax.status import Status

T = TypeVar("T")
_WASTED_WORK = 2**26  # rows times draws in a mostly idle program, from which replicates go alone
_TIMED_CHUNKS = 4  # in one call, where there is a deadline
# Each size of lattice is a program of its own, which takes several seconds to compile. A job's
# replicates whose samples have fewer rows times draws than this between them take the host one.
_WORTH_A_PROGRAM = 2**25


class Counts(NamedTuple):
    """What the host needs to choose the next round."""

    status: Array
    iteration: Array
    draws: Array

    @classmethod
    def of(cls, state: State) -> "Counts":
        return cls(state.status, state.iteration, state.draws)


def first_state(
    method: Method, e_step: EStep, inputs: tuple[Array, Array, Constraints | None], state: None
) -> tuple[State, Counts]:
    first = loop.init(method, e_step, *inputs)
    return first, Counts.of(first)


def taken_over(method: Method, e_step: EStep, near: State, state: None) -> tuple[State, Counts]:
    fresh = loop.init(method, e_step, near.theta, near.key, near.constraints)
    first = quadrature_start.taken_over(fresh, near)
    return first, Counts.of(first)


def a_round(
    method: Method, e_step: EStep, inputs: None, state: State
) -> tuple[State, tuple[Counts, TraceRow, Array]]:
    after, rows = loop.a_round(method, e_step, state)
    return after, (Counts.of(after), rows, after.estimate)


def outcome(method: Method, e_step: EStep, last: State, state: None) -> tuple[None, Outcome]:
    return None, ending.finish(e_step, last)


class OnDevice:
    """These rounds trace the controller with the E-step, and keep the state on the devices.

    A few replicates may be left unfinished, for the host: those that would keep a whole program
    waiting, and those that would need a program of their own.

    Args:
        e_step: the traced one, with its arrays still on the host.
        on_the_host: gives one replicate's E-step for the check.
    """

    def __init__(
        self,
        e_step: EStep,
        on_the_host: Callable[[int], EStep],
        batch: Batch,
        watch: Watch,
        capacity: Capacity,
    ) -> None:
        self.e_step, self._on_the_host = e_step, on_the_host
        self.watch, self.capacity = watch, capacity
        self._everyone, self._starts = np.arange(len(batch.keys)), batch.starts
        self._placement = placement = Placement(len(batch.keys), capacity.held)
        self._placed = placement.place(data_of(e_step))
        starts = placement.place((batch.starts, batch.keys), may_share=False)
        self._inputs = *starts, placement.place(batch.constraints)
        self._state: PyTree = None
        self._counts = Counts(*np.zeros((3, len(batch.keys)), int))
        self.statuses = np.asarray(self._counts.status)

    def _arguments(
        self, e_step: EStep, inputs: PyTree, state: PyTree, index: np.ndarray
    ) -> tuple[PyTree, ...]:
        """A larger lattice has fewer replicates side by side, so that its memory stays the same."""
        width, least = self.capacity.width, self.e_step.traits.width(self.e_step.problem)
        while width > 1 and width * (e_step.fixed_draws or 0) > self.capacity.width * least:
            width //= 2
        return self._method, e_step, inputs, state, *self._placement.order(index, width)

    def _request(
        self, function: Callable[..., object], arguments: tuple[PyTree, ...]
    ) -> Future[Executable]:
        draws = function is a_round or (function is outcome and not self._method.update.reports)
        program = in_chunks(function, self._placement.devices)
        return programs.request(
            program, *arguments, effort=self.capacity.effort if draws else Effort.NONE
        )

    def _call(
        self,
        function: Callable[..., tuple[PyTree, T]],
        e_step: EStep,
        inputs: PyTree,
        state: PyTree,
        index: np.ndarray,
    ) -> tuple[PyTree, T]:
        """Return the state on the devices, and these replicates' reports on the host."""
        deadline, devices = self.watch.abandon_at, self._placement.devices
        programs.check(deadline)
        arguments = self._arguments(e_step, inputs, state, index)
        program = programs.awaited(self._request(function, arguments), deadline)
        with hardware.turn_on(devices[0]):
            state, reports = program(*arguments)
        if len(devices) == 1 and hardware.reads_numpy(devices[0]):
            state = programs.fetch(state, deadline)
        return state, self._placement.reports(reports, index, deadline)

    def begin(self, method: Method) -> None:
        """Raises `MemoryError` if the compiled round cannot fit."""
        self._method = method
        function = first_state if self._state is None else taken_over
        inputs = self._inputs if self._state is None else self._state
        self._state, counts = self._call(function, self._placed, inputs, None, self._everyone)
        self._counts = Counts._make(map(np.array, counts))
        self.statuses = np.asarray(self._counts.status)
        self._first_draws = int(self._counts.draws.min())
        self._compiled_sizes = {self._first_draws}
        if self.working_bytes() > hardware.memory() // 2 and self.capacity.width > 1:
            raise MemoryError

    def working_bytes(self) -> int:
        """Compile the later programs side by side, and return the memory that a round needs."""
        nobody, drawing = np.arange(0), self._placed.drawing(self._first_draws)
        of_a_round = self._request(a_round, self._arguments(drawing, None, self._state, nobody))
        if not quadrature_start.is_one(self._method):
            self._request(outcome, self._arguments(self._placed, self._state, None, nobody))
        if self._method.update.reports and self.e_step.is_for_one:
            e_step, state, _ = self.alone(0)
            assert isinstance(e_step, Compiled)
            e_step.expect_a_probe(self._starts[0][:, None], state)
        return programs.awaited(of_a_round, self.watch.abandon_at).working_bytes

    def _next_to_run(self) -> np.ndarray:
        running = np.flatnonzero(self.statuses == Status.RUNNING)
        draws, rows = np.asarray(self._counts.draws)[running], self.e_step.problem.work
        width, devices = self.capacity.width, self._placement.devices
        if not self.e_step.is_for_one:
            sizes, counts = np.unique(draws, return_counts=True)
            in_the_job = sizes * counts * rows * self.capacity.batches
            self._compiled_sizes.update(sizes[in_the_job >= _WORTH_A_PROGRAM].tolist())
            least = min(self._compiled_sizes.intersection(sizes.tolist()), default=-1)
            running = running[draws == least]
        else:
            is_mostly_idle = 4 * len(running) <= width and not hardware.is_accelerator(devices[0])
            if is_mostly_idle and int(draws.max(initial=0)) * rows * width > _WASTED_WORK:
                return running[:0]
            # Replicates that run together wait for the one with the most draws.
            running = running[np.argsort(draws, kind="stable")]
        if self.watch.deadline < math.inf:  # short calls, so that what is finished can be kept
            return running[: _TIMED_CHUNKS * width * len(devices)]
        return running

    def advance(self) -> Advance | None:
        index = self._next_to_run()
        if not len(index):
            return None
        e_step = self._placed.drawing(int(self._counts.draws[index[0]]))
        self._state, (after, rows, estimates) = self._call(
            a_round, e_step, None, self._state, index
        )
        taken = np.asarray(after.iteration - self._counts.iteration[index])
        for held, new in zip(self._counts, after, strict=True):
            np.asarray(held)[index] = new
        return Advance(index, taken, rows, estimates)

    def finish(self) -> Outcome:
        return self._call(outcome, self._placed, self._state, None, self._everyone)[1]

    def alone(self, place: int) -> tuple[EStep, PyTree, None]:
        assert isinstance(self._state, State)
        state = take(self._state.e_step, self._placement.slots[[place]])
        return self._on_the_host(place), to_last(state), None
