"""Running replicates side by side, over every local device.

A *pool* of replicates stays on each device, with its state. One call of a program, a *sweep*, takes
chunks of them in the order that the host gives. Only counts and the trace come back between sweeps.
An array that all replicates share is held once, with a first axis of length 1.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcem_jax.arrays import Array, PyTree, is_shared, stack, take
from mcem_jax.compiling import programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine import loop, resources
from mcem_jax.engine.figures import Outcome, Path
from mcem_jax.engine.resources import Lanes
from mcem_jax.engine.selfcheck import Evidence
from mcem_jax.engine.single import Single
from mcem_jax.engine.watch import Watch
from mcem_jax.model.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.status import MAXIMA, Status

FEW = 24  # so few replicates do not repay the compilation of a vectorised program
_WASTED_WORK = 2**26  # rows times draws in a mostly idle program, from which replicates go alone
_TIMED_CHUNKS = 4  # in one sweep, where there is a deadline
_FIRST_CHECKED = 2  # replicates of a pool that the check always sees
_SPLIT = PartitionSpec("replicates")
Devices = tuple[jax.Device, ...]


def begin(method: Method, inputs: PyTree, state: None) -> tuple[loop.State, Array]:
    return loop.init(method, *inputs), inputs[0].reporter.report(inputs[1])


def advance(method: Method, problem: Problem, state: loop.State) -> tuple[loop.State, PyTree]:
    after, rows = loop.advance(method, problem, state)
    return after, (jnp.stack([after.status, after.iteration, after.draws]), rows)


def finish(method: Method, inputs: PyTree, state: None) -> tuple[None, Outcome]:
    return None, Outcome.of(inputs[1], loop.finish(method, *inputs))


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), tuple(_SPLIT))


def _spec(leaf: Array) -> PartitionSpec:
    return PartitionSpec() if len(leaf) == 1 else _SPLIT


@cache
def sweep(function: Callable[..., PyTree], devices: Devices) -> Callable[..., PyTree]:
    """`function` of the replicates in the first `count` rows of `order`, (chunks, width). It gives
    their new state, in the old one's memory, and something to report."""

    def on_one(method: Method, inputs: PyTree, state: PyTree, order: Array, count: Array) -> PyTree:
        axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, inputs)
        mapped = jax.jit(jax.vmap(function, (None, axes, 0), axis_size=order.shape[1]))

        def chunk(index: Array, state: PyTree) -> PyTree:
            def own(leaf: Array) -> Array:
                return leaf[0] if len(leaf) == 1 else leaf.at[index].get(mode="promise_in_bounds")

            return mapped(method, *jax.tree.map(own, (inputs, state)))

        def step(number: Array, pool: PyTree) -> PyTree:
            new = chunk(order[number], None if state is None else pool[0])
            return jax.tree.map(partial(_put, order[number]), pool, new)

        shapes = jax.eval_shape(chunk, order[0], state)
        first = jax.tree.map(lambda s: jnp.zeros((order.size, *s.shape[1:]), s.dtype), shapes)
        return jax.lax.fori_loop(0, count[0], step, first if state is None else (state, first[1]))

    def on_all(method: Method, inputs: PyTree, *rest: PyTree) -> PyTree:
        if len(devices) == 1:
            return on_one(method, inputs, *rest)
        specs = PartitionSpec(), jax.tree.map(_spec, inputs), *[_SPLIT] * 3
        # Each device runs its own loops to their end, and nothing crosses between them.
        each = jax.shard_map(
            on_one, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
        )
        return each(method, inputs, *rest)

    on_all.__name__ = on_all.__qualname__ = f"{function.__name__}_on_{len(devices)}"
    vars(on_all)["donated"] = (2,)
    return on_all


def _put(index: Array, pool: Array, new: Array) -> Array:
    return pool.at[index].set(new.astype(pool.dtype), mode="promise_in_bounds")


class _Pool:
    """Where `count` replicates lie on the devices."""

    def __init__(self, count: int, lanes: Lanes, deadline: float = math.inf) -> None:
        self.lanes, self.devices, self.deadline = lanes, resources.devices(), deadline
        rank, self.homes = np.divmod(np.arange(count), len(self.devices))
        self.slots = self.homes * lanes.pool + rank

    def place(self, trees: PyTree) -> PyTree:
        source = np.zeros(len(self.devices) * self.lanes.pool, int)
        source[self.slots] = np.arange(len(self.slots))

        def put(leaf: np.ndarray) -> Array:
            leaf = leaf[:1] if is_shared(leaf) else leaf[source]
            several = len(self.devices) > 1
            return jax.device_put(
                leaf, NamedSharding(_mesh(self.devices), _spec(leaf)) if several else None
            )

        return jax.tree.map(put, trees)

    def order(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chunks that hold these replicates in turn. A short one repeats its last."""
        (width, pool, _), homes = self.lanes, range(len(self.devices))
        own = [index[self.homes[index] == home] // len(homes) for home in homes]
        order = [
            np.pad(ranks, (0, pool - len(ranks)), constant_values=ranks[-1:].sum()) for ranks in own
        ]
        return np.reshape(order, (-1, width)), np.array([-(-len(ranks) // width) for ranks in own])

    def _effort(self, function: Callable[..., PyTree], method: Method) -> Effort:
        draws = function is advance or (function is finish and not method.update.reports)
        return self.lanes.effort if draws else Effort.NONE

    def call(self, function: Callable[..., PyTree], index: np.ndarray, *trees: PyTree) -> PyTree:
        """The state on the devices, and these replicates' reports on the host."""
        program = sweep(function, self.devices)
        effort, order = self._effort(function, trees[0]), self.order(index)
        state, reports = programs.launch(
            program, *trees, *order, effort=effort, deadline=self.deadline
        )
        return state, take(programs.fetch(reports, self.deadline), self.slots[index])

    def prepare(self, method: Method, problems: Problem, state: loop.State) -> int:
        """Compile the later sweeps side by side. The result is the bytes that a round needs."""
        order = self.order(np.arange(0))
        wanted: dict[PyTree, PyTree] = {
            advance: (problems, state),
            finish: ((problems, state), None),
        }
        program, _ = (
            programs.request(
                sweep(function, self.devices),
                method,
                *trees,
                *order,
                effort=self._effort(function, method),
            )
            for function, trees in wanted.items()
        )
        return programs.working_bytes(program, self.deadline)


def measured_bytes(method: Method, problem: Problem, lanes: Lanes) -> int:
    """What the compiled round needs for each replicate that runs."""
    pool, start = _Pool(1, lanes), (np.zeros(problem.space.size), np.zeros(2, np.uint32))
    inputs = pool.place(jax.tree.map(np.array, stack([(problem, *start, None)])))
    state = pool.call(begin, np.arange(1), method, inputs, None)[0]
    return max(pool.prepare(method, inputs[0], state) // lanes.width, 1)


def _to_check(problems: Problem, finished: np.ndarray) -> list[int]:
    """A few of the `finished` replicates: the first two, and those with the least and the greatest
    value of each array of whole numbers, which may be indices."""
    chosen = set(finished[:_FIRST_CHECKED].tolist())
    for leaf in jax.tree.leaves(problems) if len(finished) else ():
        if leaf.dtype.kind == "i" and leaf.size and not is_shared(leaf):
            values = leaf.reshape(len(leaf), -1)[finished]
            chosen |= {finished[values.min(1).argmin()], finished[values.max(1).argmax()]}
    return sorted(chosen)


def run(
    method: Method, inputs: PyTree, watch: Watch, lanes: Lanes
) -> tuple[Outcome, Path, dict[int, Evidence]]:
    """Advance the replicates a round at a time. A few that would keep a whole program waiting are
    left with the status `RUNNING`. The `inputs` are those of `loop.init`.

    Raises:
        MemoryError: if the compiled program cannot fit.
        OutOfTime: if the time ran out while one was compiling or running.
    """
    problems, starts, *rest = inputs
    pool = _Pool(len(starts), lanes, watch.abandon_at)
    everyone, path = np.arange(len(starts)), Path()
    inputs = pool.place((problems, np.array(starts), *rest))
    state, natural = pool.call(begin, everyone, method, inputs, None)
    path.begin(everyone, natural)
    if pool.prepare(method, inputs[0], state) > resources.memory() // 2 and lanes.width > 1:
        raise MemoryError
    keys = rest[0]

    def alone(index: int) -> tuple[Single, PyTree]:
        """One replicate, with its sampler's state on the host."""
        own = jax.tree.map(lambda leaf: np.asarray(leaf)[pool.slots[index]].copy(), state.sampler)
        return Single(method, take(problems, index), watch, Path(), index), own

    if method.update.reports:
        single, sampler_state = alone(0)
        single.request_witness(starts[0], sampler_state, keys[0])
    status, iterations, draws = counts = np.zeros((3, len(starts)), int)
    while len(active := np.flatnonzero(status == Status.RUNNING)) and not watch.ended:
        work = int(draws[active].max()) * problems.work * lanes.width
        if (
            pool.devices[0].platform == "cpu"
            and 4 * len(active) <= lanes.width
            and work > _WASTED_WORK
        ):
            break
        # Replicates that run together wait for the one with the most draws.
        active = active[np.argsort(draws[active], kind="stable")]
        if watch.deadline < math.inf:  # short sweeps, so that what is finished can still be kept
            active = active[: _TIMED_CHUNKS * lanes.width * len(pool.devices)]
        state, (after, rows) = pool.call(advance, active, method, inputs[0], state)
        path.extend(active, after[:, 1] - iterations[active], rows)
        counts[:, active] = after.T
        watch.finished(int(np.count_nonzero(status)))
    if watch.interrupt:
        raise watch.interrupt
    outcome = pool.call(finish, everyone, method, (inputs[0], state), None)[1]
    left = status == Status.RUNNING
    outcome.status[left] = outcome.ending.status[left] = watch.ended or Status.RUNNING
    evidence = {}
    finished = np.flatnonzero(
        np.isin(outcome.status, MAXIMA) | (outcome.ending.status == Status.KINKED)
    )
    for index in _to_check(problems, finished) if method.update.reports else ():
        single, sampler_state = alone(index)
        evidence[index] = single.evidence(take(outcome, index), sampler_state, keys[index])
    return outcome, path, evidence
