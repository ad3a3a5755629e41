"""Running replicates side by side, over every local device."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from mcem_jax.core import programs
from mcem_jax.core.method import Method
from mcem_jax.engine import loop
from mcem_jax.engine.driver import Lanes, take
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Problem

_CPU_BYTES = 2**24  # one program's arrays should stay within a CPU's cache
_FEW = 24  # so few replicates do not repay the compilation of a vectorised program


def _memory() -> int:
    """The bytes of one device."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return 2**33


def _lane_bytes(method: Method, problem: Problem) -> int:
    """Roughly what one replicate needs while it runs."""
    size = problem.space.size + 1
    blocks = 16 * size * problem.work * method.sampler.width(problem)
    geometry = 64 * size * problem.dimension * (problem.dimension if problem.units == 1 else 1)
    stored = 0 if method.update.streams else 2**21
    return blocks + min(geometry, 64 * size * 10**6) + stored


def lanes_per_device(method: Method, problem: Problem) -> int:
    room = _CPU_BYTES if jax.default_backend() == "cpu" else _memory() // 4
    return min(round_up(max(room // _lane_bytes(method, problem), 1) + 1, 0) // 2, 2**14)


def batch_size(method: Method, problem: Problem) -> int:
    """Enough replicates to keep the lanes full as the quick ones leave, within the memory."""
    lanes = lanes_per_device(method, problem) * jax.local_device_count()
    resting = 4 * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
    resting += 8 * problem.dimension * (method.sampler.width(problem) + 8 * problem.space.size)
    return int(np.clip(min(_memory() // 16, 2**29) // resting, lanes, 32 * lanes))


@cache
def vectorised(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """`function(method, *trees)` over the first axis of the trees, split among the devices."""

    def lanes(method: Method, trees: Any) -> Any:
        return jax.vmap(lambda trees: function(method, *trees))(trees)

    lanes.__name__ = lanes.__qualname__ = f"{function.__name__}_lanes"
    if len(devices) <= 1:
        return lanes
    # Each device runs its own loops to their end; nothing crosses between devices.
    split = PartitionSpec("replicates")
    mesh = Mesh(np.array(devices), ("replicates",))
    return jax.shard_map(
        lanes, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )


class SideBySide(Lanes):
    """One program of fixed width, called as often as the replicates need."""

    def __init__(
        self, method: Method, problem: Problem, size: int, count: int, report: Callable[..., None]
    ) -> None:
        """`count` replicates are to run. The width follows `size`, so every batch shares it."""
        self.devices, self.report, self.count = tuple(jax.local_devices()), report, count
        each = min(lanes_per_device(method, problem), round_up(-(-size // len(self.devices)), 0))
        self.width = each * len(self.devices)

    def map(
        self, function: Callable[..., Any], method: Method, index: np.ndarray, *trees: Any
    ) -> Any:
        if self.width == 1 or (function is loop.advance and self._stragglers(index, *trees)):
            return super().map(function, method, index, *trees)
        program = partial(programs.launch, vectorised(function, self.devices))
        chunks = np.split(index, range(self.width, len(index), self.width))
        # A short chunk repeats its last replicate. The next chunk is gathered while one runs.
        padded = [np.pad(chunk, (0, self.width - len(chunk)), "edge") for chunk in chunks]
        results, running = [], program(method, take(trees, padded[0]))
        for chunk in padded[1:]:
            arguments = take(trees, chunk)
            results.append(programs.fetch(running))
            running = program(method, arguments)
        results.append(programs.fetch(running))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(index)], *results)

    def _stragglers(self, index: np.ndarray, problem: Problem, state: Any) -> bool:
        """Whether a few replicates with large samples would hold up a program of idle lanes."""
        work = int(state.draws[index].max()) * problem.work * self.width
        return jax.default_backend() == "cpu" and 4 * len(index) <= self.width and work > 2**26

    def suited_to(self, count: int) -> Lanes:
        return Lanes() if count <= _FEW else self

    def progress(self, state: loop.State) -> None:
        if len(state.status) == self.count:
            self.report(int(np.count_nonzero(state.status)))
