"""The cores and the memory that this process may use, and the sizes of a batch that follow."""

import math
import os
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

_CGROUPS = Path("/sys/fs/cgroup")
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


def _limit(*files: str) -> float:
    """The least of a container's limits, in its own group and those above it. Each is one number,
    or a quota and its period, in the `files` of one version of cgroups."""
    groups, least = [_CGROUPS], math.inf
    with suppress(OSError, IndexError):
        for name in Path("/proc/self/cgroup").read_text().split("0::/")[1].strip().split("/"):
            groups.append(groups[-1] / name)
    for group in groups:
        with suppress(OSError, ValueError):  # no such file, or "max"
            amount, *period = map(int, " ".join((group / f).read_text() for f in files).split())
            least = min(least, amount / math.prod(period) if amount > 0 else least)
    return least


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = min(_limit("cpu.max"), _limit("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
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
    return int(min(physical, _limit("memory.max"), _limit("memory/memory.limit_in_bytes")))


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
