"""Running replicates side by side, over every local device."""

import os
from collections.abc import Callable
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from mcem_jax.arrays import Array, PyTree, take
from mcem_jax.compiling import programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine import loop
from mcem_jax.engine.figures import Outcome, Path
from mcem_jax.engine.single import Single
from mcem_jax.engine.watch import Watch
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.status import Status

FEW = 24  # so few replicates do not repay the compilation of a vectorised program
_CPU_BYTES = 2**24  # one program's arrays should stay within a CPU's cache
_WASTED_WORK = 2**26  # rows times draws in a mostly idle program, from which replicates go alone


def _memory() -> int:
    """The bytes of one device."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return 2**33


def _replicate_bytes(method: Method, problem: Problem) -> int:
    """Roughly what one replicate needs while it runs."""
    size = problem.space.size + 1
    blocks = 16 * size * problem.work * method.sampler.width(problem)
    geometry = 64 * size * problem.dimension * (problem.dimension if problem.units == 1 else 1)
    stored = 0 if method.update.streams else 2**21
    return blocks + min(geometry, 64 * size * 10**6) + stored


def _per_device(method: Method, problem: Problem) -> int:
    room = _CPU_BYTES if jax.default_backend() == "cpu" else _memory() // 4
    return min(round_up(max(room // _replicate_bytes(method, problem), 1) + 1, 0) // 2, 2**14)


def batch_size(method: Method, problem: Problem) -> int:
    """Enough replicates to keep a program full as the quick ones leave, within the memory."""
    width = _per_device(method, problem) * jax.local_device_count()
    resting = 4 * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
    resting += 8 * problem.dimension * (method.sampler.width(problem) + 8 * problem.space.size)
    return int(np.clip(min(_memory() // 16, 2**29) // resting, width, 32 * width))


def width_for(method: Method, problem: Problem, size: int) -> int:
    """The replicates in one program. It follows a batch's `size`, so every batch shares it."""
    devices = jax.local_device_count()
    each = min(_per_device(method, problem), round_up(-(-size // devices), 0))
    return each * devices if size > 1 else 1


@cache
def over_replicates(
    function: Callable[..., PyTree], devices: tuple[jax.Device, ...]
) -> Callable[..., PyTree]:
    """`function(method, *trees)` over the first axis of the trees, split among the devices."""

    def mapped(method: Method, trees: PyTree) -> PyTree:
        return jax.vmap(lambda trees: function(method, *trees))(trees)

    if len(devices) > 1:  # each runs its own loops to their end, and nothing crosses between them
        split, mesh = PartitionSpec("replicates"), Mesh(np.array(devices), ("replicates",))
        mapped = jax.shard_map(
            mapped, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    mapped.__name__ = mapped.__qualname__ = f"{function.__name__}_over_replicates"
    return mapped


def _begin(method: Method, problem: Problem, theta: Array, key: Array) -> tuple[loop.State, Array]:
    return loop.init(method, problem, theta, key), problem.reporter.report(theta)


def run(
    method: Method,
    problems: Problem,
    starts: np.ndarray,
    keys: np.ndarray,
    watch: Watch,
    width: int,
) -> tuple[Outcome, Path]:
    """Advance the replicates that are still running, a round at a time, until none is."""
    everyone, devices, path = np.arange(len(keys)), tuple(jax.local_devices()), Path()

    def call(function: Callable[..., PyTree], index: np.ndarray, *trees: PyTree) -> PyTree:
        program, results, running = over_replicates(function, devices), [], None
        for chunk in np.split(index, range(width, len(index), width)):
            # A short chunk repeats its last replicate. The next chunk is gathered while one runs.
            arguments = take(trees, np.pad(chunk, (0, width - len(chunk)), "edge"))
            results += [programs.fetch(running)] * (running is not None)
            running = programs.launch(program, method, arguments, effort=Effort.FULL)
        results.append(programs.fetch(running))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(index)], *results)

    def put(index: np.ndarray | int, after: loop.State) -> None:
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True):
            whole[index] = part

    state, natural = call(_begin, everyone, problems, starts, keys)
    path.begin(everyone, natural)
    like = take((problems, state), np.zeros(width, int))
    for function in (loop.advance, loop.finish):
        programs.request(over_replicates(function, devices), method, like, effort=Effort.FULL)
    while len(active := np.flatnonzero(state.status == Status.RUNNING)) and not watch.ended:
        work = int(state.draws[active].max()) * problems.work * width
        if devices[0].platform == "cpu" and 4 * len(active) <= width and work > _WASTED_WORK:
            for index in active.tolist():
                alone = Single(method, take(problems, index), watch, path, index)
                put(index, alone.proceed(take(state, index)))
            break
        # Replicates that run together wait for the one with the most draws.
        active = active[np.argsort(state.draws[active], kind="stable")]
        after, rows = call(loop.advance, active, problems, state)
        path.extend(active, after.iteration - state.iteration[active], rows)
        put(active, after)
        watch.finished(int(np.count_nonzero(state.status)))
    if watch.interrupt:
        raise watch.interrupt
    state.status[state.status == Status.RUNNING] = Status.MAX_SECONDS
    return Outcome.of(state, call(loop.finish, everyone, problems, state)), path
