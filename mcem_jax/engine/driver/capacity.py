"""How many replicates run side by side, and how many a device holds."""

from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import ceil_div
from mcem_jax.compiling import hardware
from mcem_jax.compiling.programs import Effort
from mcem_jax.control import Precision
from mcem_jax.estep import choosing
from mcem_jax.model.data.layout import round_down, round_up
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method

FEW = 24  # so few replicates do not repay compiling a program that runs them side by side
# So many batches take turns on an accelerator, while their threads bind data and keep records.
# With more, the threads mostly wait for Python's lock.
AT_ONCE = 4
_CPU_BYTES = 2**25  # by the estimate below, for which a program's arrays stay in a CPU's cache
_WIDEST = 2**14  # replicates side by side; more fill no device any better
_HELD_WIDTHS = 32  # enough to keep a program full as the quick replicates leave
_HELD_BYTES = 2**28  # of replicates that wait their turn on a device; larger batches gain nothing
_HELD_PARTS, _RUNNING_PARTS = 32, 4  # of a device's memory, one part is for each of those
_REPAID = 2**23  # replicates times rows, draws and parameters, from which optimising saves time
_DENSE_GEOMETRY = 10**6  # entries; a larger geometry is in blocks or a band
_KEPT_SAMPLE = 2**21  # bytes of the draws that an EM step keeps


class Capacity(NamedTuple):
    """How much of a batch one device takes at a time.

    Attributes:
        width: the replicates that run side by side.
        held: the replicates that stay on the device, whether they run or wait.
        effort: how hard their program is optimised.
        batches: how many batches like the present one the whole job has.
    """

    width: int
    held: int
    effort: Effort
    batches: float = 1.0

    def halved(self) -> "Capacity":
        return self._replace(width=max(self.width // 2, 1), held=max(self.held // 2, 2))


def estimated_bytes(method: Method, problem: Problem) -> int:
    """The arrays of one running replicate, if none were fused or reused: for the density and each
    of its slopes, two numbers at each row and draw, and eight at each entry of the geometry."""
    slopes = problem.space.size + 1
    block = problem.work * choosing.values_in_a_row(method, problem)
    geometry = problem.dimension**2 if problem.units == 1 else problem.dimension
    kept = 0 if method.update.streams else _KEPT_SAMPLE
    return 8 * slopes * (2 * block + 8 * min(geometry, _DENSE_GEOMETRY)) + kept


def _resting_bytes(method: Method, problem: Problem) -> int:
    """What a replicate holds between rounds: its data as they were bound and in two other layouts,
    its sampler's state, and some sixteen matrices of the controller's."""
    data = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
    sampler = problem.dimension * (method.sampler.width(problem) + 8 * problem.space.size)
    return 3 * data + 8 * (sampler + 16 * problem.space.size**2)


def of(method: Method, problem: Problem, size: int, count: int) -> Capacity:
    """Return the capacity for `count` replicates in batches of `size`."""
    devices = hardware.devices()
    on_each = ceil_div(size, len(devices))
    is_accelerated = hardware.is_accelerator(devices[0])
    room = hardware.memory() // _RUNNING_PARTS if is_accelerated else _CPU_BYTES
    width = round_down(min(room // estimated_bytes(method, problem), _WIDEST))
    width = min(width, round_up(on_each, 0))
    resting = _resting_bytes(method, problem)
    if is_accelerated:
        held = min(round_down(room // AT_ONCE // resting), round_up(ceil_div(on_each, AT_ONCE), 0))
    else:
        held = round_down(max(min(hardware.memory() // _HELD_PARTS, _HELD_BYTES), room) // resting)
    held = int(np.clip(held, max(width, 2), _HELD_WIDTHS * width))
    work = count * problem.work * method.sampler.width(problem) * (problem.space.size + 1)
    is_light = isinstance(method.stop, Precision) and not method.sampler.chains and work < _REPAID
    return Capacity(width, held, Effort.NONE if is_light else Effort.FULL)
