"""Running replicates side by side, over every local device.

The replicates stay on their devices, with their state. One call of a program takes chunks of them
in the order that the host gives. Only counts and the trace come back between calls.
An array that all replicates share is held once, with a first axis of length 1.
"""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcem_jax.arrays import Array, PyTree, ceil_div, is_shared, stack, take
from mcem_jax.compiling import programs
from mcem_jax.compiling.executable import Executable
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine.iteration import loop
from mcem_jax.engine.runners import resources
from mcem_jax.engine.runners.outcome import Outcome, Paths, Runs, to_check
from mcem_jax.engine.runners.resources import Capacity
from mcem_jax.engine.runners.single import Single
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.engine.starts.given import Batch
from mcem_jax.kernels.constraining import Constraints
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.status import MAXIMA, Status

FEW = 24  # so few replicates do not repay the compilation of a vectorised program
_WASTED_WORK = 2**26  # rows times draws in a mostly idle program, from which replicates go alone
_TIMED_CHUNKS = 4  # in one call, where there is a deadline
_SPLIT = PartitionSpec("replicates")
T = TypeVar("T")
Inputs = TypeVar("Inputs")
Before = TypeVar("Before")
After = TypeVar("After")
Devices = tuple[jax.Device, ...]


def begin(
    method: Method, inputs: tuple[Problem, Array, Array, Constraints | None], state: None
) -> tuple[loop.State, Array]:
    return loop.init(method, *inputs), inputs[0].reporter.report(inputs[1])


def advance(
    method: Method, problem: Problem, state: loop.State
) -> tuple[loop.State, tuple[Array, loop.TraceRow]]:
    after, rows = loop.advance(method, problem, state)
    return after, (jnp.stack([after.status, after.iteration, after.draws]), rows)


def finish(method: Method, inputs: tuple[Problem, loop.State], state: None) -> tuple[None, Outcome]:
    return None, Outcome.of(inputs[1], loop.finish(method, *inputs))


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), tuple(_SPLIT))


def _spec(leaf: Array) -> PartitionSpec:
    return PartitionSpec() if len(leaf) == 1 else _SPLIT


@cache
def in_chunks(function: Callable[..., PyTree], devices: Devices) -> Callable[..., Any]:
    """`function` of the replicates in the first `count` rows of `order`, (chunks, width). It gives
    their new state, in the old one's memory, and something to report."""

    def on_one(method: Method, inputs: PyTree, state: PyTree, order: Array, count: Array) -> PyTree:
        axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, inputs)
        mapped = jax.jit(jax.vmap(function, (None, axes, 0), axis_size=order.shape[1]))

        def chunk(index: Array, state: PyTree) -> PyTree:
            def own(leaf: jax.Array) -> Array:
                return leaf[0] if len(leaf) == 1 else leaf.at[index].get(mode="promise_in_bounds")

            return mapped(method, *jax.tree.map(own, (inputs, state)))

        def step(number: Array, held: tuple[PyTree, PyTree]) -> PyTree:
            new = chunk(order[number], None if state is None else held[0])
            return jax.tree.map(partial(_put, order[number]), held, new)

        shapes = jax.eval_shape(chunk, order[0], state)
        first = jax.tree.map(lambda s: jnp.zeros((order.size, *s.shape[1:]), s.dtype), shapes)
        return jax.lax.fori_loop(0, count[0], step, first if state is None else (state, first[1]))

    def on_all(method: Method, inputs: PyTree, state: PyTree, *order: Array) -> PyTree:
        if len(devices) == 1:
            return on_one(method, inputs, state, *order)
        specs = PartitionSpec(), jax.tree.map(_spec, inputs), *[_SPLIT] * 3
        # Each device runs its own loops to their end, and nothing crosses between them.
        each = jax.shard_map(
            on_one, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
        )
        return each(method, inputs, state, *order)

    on_all.__name__ = on_all.__qualname__ = f"{function.__name__}_on_{len(devices)}"
    vars(on_all)["donated"] = (2,)
    return on_all


def _put(index: Array, held: jax.Array, new: Array) -> Array:
    return held.at[index].set(new.astype(held.dtype), mode="promise_in_bounds")


class _Placement:
    """Where `count` replicates lie on the devices."""

    def __init__(self, count: int, capacity: Capacity, deadline: float = math.inf) -> None:
        self.capacity, self.devices, self.deadline = capacity, resources.devices(), deadline
        rank, self.homes = np.divmod(np.arange(count), len(self.devices))
        self.slots = self.homes * capacity.held + rank

    def place(self, trees: T) -> T:
        source = np.zeros(len(self.devices) * self.capacity.held, int)
        source[self.slots] = np.arange(len(self.slots))

        def put(leaf: np.ndarray) -> Array:
            leaf = leaf[:1] if is_shared(leaf) else leaf[source]
            if len(self.devices) == 1:
                return resources.placed(leaf, self.devices[0])
            return jax.device_put(leaf, NamedSharding(_mesh(self.devices), _spec(leaf)))

        return jax.tree.map(put, trees)

    def order(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chunks that hold these replicates in turn. A short one repeats its last."""
        (width, held, _), homes = self.capacity, range(len(self.devices))
        own = [index[self.homes[index] == home] // len(homes) for home in homes]
        order = [
            np.pad(ranks, (0, held - len(ranks)), constant_values=ranks[-1:].sum()) for ranks in own
        ]
        return np.reshape(order, (-1, width)), np.array(
            [ceil_div(len(ranks), width) for ranks in own]
        )

    def _effort(self, function: Hashable, method: Method) -> Effort:
        draws = function is advance or (function is finish and not method.update.reports)
        return self.capacity.effort if draws else Effort.NONE

    def call(
        self,
        function: Callable[[Method, Inputs, Before], tuple[After, T]],
        index: np.ndarray,
        method: Method,
        inputs: Inputs,
        before: Before,
    ) -> tuple[After, T]:
        """The state on the devices, and these replicates' reports on the host."""
        program, effort = in_chunks(function, self.devices), self._effort(function, method)
        arguments = method, inputs, before, *self.order(index)
        state, reports = programs.launch(program, *arguments, effort=effort, deadline=self.deadline)
        if len(self.devices) == 1 and self.devices[0].platform == "cpu":
            state = programs.fetch(state, self.deadline)
        return state, take(programs.fetch(reports, self.deadline), self.slots[index])

    def prepare(self, method: Method, problems: Problem, state: loop.State) -> int:
        """Compile the later programs side by side. The result is the bytes that a round needs."""
        order = self.order(np.arange(0))

        def request(
            function: Callable[..., PyTree], inputs: PyTree, before: PyTree
        ) -> Future[Executable]:
            program, effort = in_chunks(function, self.devices), self._effort(function, method)
            return programs.request(program, method, inputs, before, *order, effort=effort)

        a_round = request(advance, problems, state)
        request(finish, (problems, state), None)
        return programs.working_bytes(a_round, self.deadline)


def measured_bytes(method: Method, problem: Problem, capacity: Capacity) -> int:
    """What the compiled round needs for each replicate that runs."""
    placed, start = _Placement(1, capacity), (np.zeros(problem.space.size), np.zeros(2, np.uint32))
    inputs = placed.place(jax.tree.map(np.array, stack([(problem, *start, None)])))
    state = placed.call(begin, np.arange(1), method, inputs, None)[0]
    return max(placed.prepare(method, inputs[0], state) // capacity.width, 1)


def run(method: Method, batch: Batch, watch: Watch, capacity: Capacity) -> Runs:
    """Advance the replicates a round at a time. A few that would keep a whole program waiting are
    left with the status `RUNNING`.

    Raises:
        MemoryError: if the compiled program cannot fit.
        OutOfTime: if the time ran out while one was compiling or running.
    """
    problems, starts, keys, _, constraints = batch
    placed = _Placement(len(starts), capacity, watch.abandon_at)
    everyone, path = np.arange(len(starts)), Paths()
    inputs = placed.place((problems, np.array(starts), keys, constraints))
    state, natural = placed.call(begin, everyone, method, inputs, None)
    path.begin(everyone, natural)
    if placed.prepare(method, inputs[0], state) > resources.memory() // 2 and capacity.width > 1:
        raise MemoryError

    def alone(index: int) -> tuple[Single, PyTree]:
        """One replicate, with its sampler's state on the host."""
        own = jax.tree.map(lambda leaf: np.asarray(leaf)[placed.slots[index]].copy(), state.sampler)
        return Single(method, take(problems, index), watch, Paths(), index), own

    if method.update.reports:
        single, sampler_state = alone(0)
        single.request_witness(starts[0], sampler_state, keys[0])
    status, iterations, draws = counts = np.zeros((3, len(starts)), int)
    while len(active := np.flatnonzero(status == Status.RUNNING)) and not watch.ended:
        work = int(draws[active].max()) * problems.work * capacity.width
        if (
            placed.devices[0].platform == "cpu"
            and 4 * len(active) <= capacity.width
            and work > _WASTED_WORK
        ):
            break
        # Replicates that run together wait for the one with the most draws.
        active = active[np.argsort(draws[active], kind="stable")]
        if watch.deadline < math.inf:  # short calls, so that what is finished can still be kept
            active = active[: _TIMED_CHUNKS * capacity.width * len(placed.devices)]
        state, reports = placed.call(advance, active, method, inputs[0], state)
        after, rows = reports
        path.extend(active, after[:, 1] - iterations[active], rows)
        counts[:, active] = after.T
        watch.finished(int(np.count_nonzero(status)))
    if watch.interrupt:
        raise watch.interrupt
    outcome = placed.call(finish, everyone, method, (inputs[0], state), None)[1]
    left = status == Status.RUNNING
    for statuses in (outcome.status, outcome.ending.status):
        np.asarray(statuses)[left] = watch.ended or Status.RUNNING
    evidence = {}
    finished = np.flatnonzero(
        np.isin(outcome.status, MAXIMA) | (outcome.ending.status == Status.KINKED)
    )
    for index in to_check(problems, finished) if method.update.reports else ():
        single, sampler_state = alone(index)
        evidence[index] = single.evidence(take(outcome, index), sampler_state, keys[index])
    return Runs(outcome, path, evidence)
