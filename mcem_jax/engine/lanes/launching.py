"""Compiling the programs of `kernels.lanes`, and running their calls over every local device."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from itertools import cycle
from typing import TypeVar

import jax

from mcem_jax.arrays import PyTree
from mcem_jax.compiling import cache, programs
from mcem_jax.compiling.executable import Executable
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine.runners import resources
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.kernels.lanes.blocks import Lanes, Levels
from mcem_jax.kernels.lanes.bundles import Bundle

T = TypeVar("T")
_AHEAD = 4  # calls under way on each device, so that it does not wait for the host


class Launcher:
    """Each device has a copy of the `levels`. Only a batch uses more than one."""

    def __init__(self, levels: Levels, is_batch: bool, watch: Watch) -> None:
        self.devices = resources.devices() if is_batch else (cache.device(),)
        self.levels = [resources.placed(levels, device) for device in self.devices]
        self.watch = watch
        self._compiled: dict[object, list[Future[Executable]]] = {}

    def request(
        self, kernel: Callable[..., PyTree], lanes: Lanes, job: PyTree, effort: Effort
    ) -> None:
        """Begin to compile for arguments like these."""
        self._compiled[kernel] = []
        for device, levels in zip(self.devices, self.levels, strict=True):
            with jax.default_device(device):
                program = programs.request(kernel, levels, Bundle.of((lanes, job)), effort=effort)
            self._compiled[kernel].append(program)

    def results(
        self, kernel: Callable[..., T], lanes: list[Lanes], jobs: Sequence[PyTree], is_short: bool
    ) -> Iterator[T]:
        """Of each call in turn. A short one is waited for with no ear for the clock or Ctrl-C."""
        running: list[T] = []
        for own, job, program in zip(lanes, jobs, cycle(self._on_devices(kernel)), strict=False):
            running.append(program(Bundle.of((own, job))))
            if len(running) == _AHEAD * len(self.devices):
                yield self._fetched(running.pop(0), is_short)
        yield from (self._fetched(result, is_short) for result in running)

    def _on_devices(self, kernel: Callable[..., T]) -> Iterator[Callable[[PyTree], T]]:
        for compiling, levels in zip(self._compiled[kernel], self.levels, strict=True):
            program = programs.awaited(compiling, self.watch.abandon_at)
            yield partial(program, levels)

    def _fetched(self, result: T, is_short: bool) -> T:
        deadline = self.watch.abandon_at
        programs.check(deadline)
        return programs.fetch_soon(result) if is_short else programs.fetch(result, deadline)
