"""The cores and the memory that this process may use, and the sizes of a batch that follow."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.compiling import cache
from mcem_jax.compiling.programs import Effort
from mcem_jax.control import Precision
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Problem
from mcem_jax.parts.method import Method

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_COMPILER_BYTES = 2**29  # about twice what compiling a batch takes
_CPU_BYTES = 2**25  # by the estimate below, for which a program's arrays stay in a CPU's cache
_WIDEST = 2**14
_POOL = 32  # in widths: enough to keep a program full as the quick replicates leave
_POOL_BYTES = 2**28
_REPAID = 2**23  # replicates times rows, draws and parameters, from which optimising saves time


class Lanes(NamedTuple):
    """For each device: the replicates that run side by side, and those that it holds; and how hard
    their program is optimised."""

    width: int
    pool: int
    effort: Effort

    def halved(self) -> "Lanes":
        return Lanes(max(self.width // 2, 1), max(self.pool // 2, 2), self.effort)


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and all those above it. In version 1 of cgroups each controller
    has a tree of its own; version 2 has one, whose controller is ""."""
    yield _CGROUPS / controller
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                names = Path(group).parts[1:]
                for depth in range(1, len(names) + 1):
                    yield _CGROUPS.joinpath(controller, *names[:depth])


def _limit(controller: str, *files: str) -> float:
    """The least of those groups' limits. Each is one number, or a quota and its period."""
    least = math.inf
    for group in _groups(controller):
        with suppress(OSError, ValueError):  # no such file, or "max"
            amount, *period = map(int, " ".join((group / f).read_text() for f in files).split())
            least = min(least, amount / math.prod(period) if amount > 0 else least)
    return least


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = min(_limit("", "cpu.max"), _limit("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return math.ceil(min(allowed or 1, quota))


def devices() -> tuple[jax.Device, ...]:
    """The one that the user made the default, or else all."""
    return (cache.device(),) if cache.chosen_device() else tuple(jax.local_devices())


def threads() -> int:
    """Batches to run at once. An accelerator takes a second while the host gathers the first."""
    return max(cores() // len(devices()), 1) if devices()[0].platform == "cpu" else 2


def memory() -> int:
    """The bytes of one device."""
    if limit := (devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    physical = 2**33
    with suppress(AttributeError, ValueError):  # Windows
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = ("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")
    return int(min(physical, *(_limit(*limit) for limit in limits)))


def require_room_to_compile() -> None:
    """The compiler aborts the process if the host's memory runs out, where NumPy raises."""
    try:
        np.empty(_COMPILER_BYTES, np.uint8)
    except MemoryError:
        raise MemoryError(
            "too little memory is left to compile a smaller batch; give a smaller batch_size, or "
            "fewer workers"
        ) from None


def estimated_bytes(method: Method, problem: Problem) -> int:
    """The arrays of one replicate's block, if none were fused or reused."""
    size = problem.space.size + 1
    blocks = 16 * size * problem.work * method.sampler.width(problem)
    geometry = 64 * size * problem.dimension * (problem.dimension if problem.units == 1 else 1)
    stored = 0 if method.update.streams else 2**21
    return blocks + min(geometry, 64 * size * 10**6) + stored


def lanes(
    method: Method, problem: Problem, size: int, count: int, measured: int | None = None
) -> Lanes:
    """For `count` replicates in batches of `size`, given what each takes in a compiled program."""
    room = _CPU_BYTES if devices()[0].platform == "cpu" else memory() // 4
    width = _power_below(min(room // (measured or estimated_bytes(method, problem)), _WIDEST))
    width = min(width, round_up(-(-size // len(devices())), 0))
    resting = 2 * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
    resting += 8 * problem.dimension * (method.sampler.width(problem) + 8 * problem.space.size)
    resting += 128 * problem.space.size**2
    work = count * problem.work * method.sampler.width(problem) * (problem.space.size + 1)
    light = isinstance(method.stop, Precision) and not method.sampler.chains and work < _REPAID
    effort = Effort.NONE if light else Effort.FULL
    held = _power_below(max(min(memory() // 32, _POOL_BYTES), room) // resting)
    return Lanes(width, int(np.clip(held, max(width, 2), _POOL * width)), effort)


def _power_below(number: int) -> int:
    return 1 << max(number, 1).bit_length() - 1
