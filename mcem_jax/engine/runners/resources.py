"""The cores and the memory that this process may use, and the sizes of a batch that follow."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import ceil_div
from mcem_jax.compiling import cache, programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.control import Precision
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method

T = TypeVar("T")
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_COMPILER_BYTES = 2**29  # about twice what compiling a batch takes
_CPU_BYTES = 2**25  # by the estimate below, for which a program's arrays stay in a CPU's cache
_WIDEST = 2**14  # replicates side by side; more fill no device any better
_HELD_WIDTHS = 32  # enough to keep a program full as the quick replicates leave
_HELD_BYTES = 2**28  # of replicates that wait their turn on a device; larger batches gain nothing
_HELD_PARTS, _RUNNING_PARTS = 32, 4  # of a device's memory, one part is for each of those
_REPAID = 2**23  # replicates times rows, draws and parameters, from which optimising saves time
_USUAL_MEMORY = 2**33  # bytes, where the system does not say
_DENSE_GEOMETRY = 10**6  # entries; a larger geometry is in blocks or a band
_KEPT_SAMPLE = 2**21  # bytes of the draws that an EM step keeps


class Capacity(NamedTuple):
    """For each device: the replicates that run side by side, and those that it holds; and how hard
    their program is optimised."""

    width: int
    held: int
    effort: Effort

    def halved(self) -> "Capacity":
        return Capacity(max(self.width // 2, 1), max(self.held // 2, 2), self.effort)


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
            text = " ".join((group / file).read_text() for file in files)
            amount, *period = map(int, text.split())
            if amount > 0:
                least = min(least, amount / math.prod(period))
    return least


def cores() -> int:
    quota = min(_limit("", "cpu.max"), _limit("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return math.ceil(min(programs.allowed_cores(), quota))


def devices() -> tuple[jax.Device, ...]:
    """Return the devices that a batch uses: the one that the user made the default, or else all
    the accelerators. Several CPU devices would only share the cores, as threads do."""
    if cache.chosen_device() or cache.device().platform == "cpu":
        return (cache.device(),)
    return tuple(jax.local_devices())


def placed(arrays: T, device: jax.Device) -> T:
    """Return the arrays on an accelerator. A CPU's programs read NumPy's own."""
    return arrays if device.platform == "cpu" else jax.device_put(arrays, device)


def threads() -> int:
    """Batches to run at once. An accelerator takes a second while the host gathers the first."""
    return cores() if devices()[0].platform == "cpu" else 2


def memory() -> int:
    """The bytes of one device."""
    statistics = devices()[0].memory_stats() or {}
    if statistics.get("bytes_limit"):
        return int(statistics["bytes_limit"])
    physical = _USUAL_MEMORY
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
    """The arrays of one running replicate, if none were fused or reused: for the density and each
    of its slopes, two numbers at each row and draw, and eight at each entry of the geometry."""
    slopes = problem.space.size + 1
    block = problem.work * method.sampler.width(problem)
    geometry = problem.dimension**2 if problem.units == 1 else problem.dimension
    kept = 0 if method.update.streams else _KEPT_SAMPLE
    return 8 * slopes * (2 * block + 8 * min(geometry, _DENSE_GEOMETRY)) + kept


def _resting_bytes(method: Method, problem: Problem) -> int:
    """What a replicate holds between rounds: its data twice over, its sampler's state, and some
    sixteen matrices of the controller's."""
    data = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
    sampler = problem.dimension * (method.sampler.width(problem) + 8 * problem.space.size)
    return 2 * data + 8 * (sampler + 16 * problem.space.size**2)


def capacity(
    method: Method, problem: Problem, size: int, count: int, measured: int | None = None
) -> Capacity:
    """For `count` replicates in batches of `size`, given what each takes in a compiled program."""
    room = _CPU_BYTES if devices()[0].platform == "cpu" else memory() // _RUNNING_PARTS
    running_bytes = measured or estimated_bytes(method, problem)
    width = _power_below(min(room // running_bytes, _WIDEST))
    width = min(width, round_up(ceil_div(size, len(devices())), 0))
    resting_room = max(min(memory() // _HELD_PARTS, _HELD_BYTES), room)
    held = _power_below(resting_room // _resting_bytes(method, problem))
    held = int(np.clip(held, max(width, 2), _HELD_WIDTHS * width))
    work = count * problem.work * method.sampler.width(problem) * (problem.space.size + 1)
    is_light = isinstance(method.stop, Precision) and not method.sampler.chains and work < _REPAID
    return Capacity(width, held, Effort.NONE if is_light else Effort.FULL)


def _power_below(number: int) -> int:
    return 2 ** (max(number, 1).bit_length() - 1)
