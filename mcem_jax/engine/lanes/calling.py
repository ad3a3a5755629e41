"""Calling the programs of `kernels.lanes`, over every local device."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from itertools import cycle
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from mcem_jax.arrays import Array, PyTree
from mcem_jax.compiling import cache, programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine.lanes.packing import Call, Packed, padded
from mcem_jax.engine.runners import resources
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.kernels import lattices
from mcem_jax.kernels.lanes import probing, sums
from mcem_jax.kernels.lanes.blocks import Lanes
from mcem_jax.kernels.lanes.probing import Line, Probed
from mcem_jax.kernels.lanes.sums import STREAMS, Totals, Wanted
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.samplers.in_lanes import LatticeInLanes

T = TypeVar("T")
_SHORT_WORK = 2**21  # rows times points, for which a call takes a few tenths of a second at most
# Rows times draws times the square of the parameters, for which a sample takes a hundredth of a
# second unoptimised. Optimising makes it twenty times as fast, and takes two seconds.
# A fit that has begun without it changes only for a far larger sample, which it may draw but once.
_FORESEEN_WORK, _GROWN_WORK = 2**19, 2**22
_AHEAD = 4  # calls under way on each device, so that it does not wait for the host


class Located(NamedTuple):
    """The sampler's state, with replicates last."""

    home: np.ndarray
    mode: np.ndarray  # (dim, levels, replicates)
    root: np.ndarray  # (dim, dim, levels, replicates)
    spread: np.ndarray  # (dim, levels, replicates); see `sums.Measured`


class Programs:
    """For one stack of problems. Both programs begin to compile at once."""

    def __init__(
        self,
        sampler: LatticeInLanes,
        problems: GroupedProblem,
        count: int,
        is_batch: bool,
        watch: Watch,
    ) -> None:
        self.sampler, self.watch, self.width = sampler, watch, sampler.width(problems)
        self.size, self.dim = problems.space.size, problems.terms[0].space.size
        self.packed, self.is_batch = Packed(problems, count, is_batch), is_batch
        self.devices = resources.devices() if is_batch else (cache.device(),)
        self.levels = [jax.device_put(self.packed.levels, device) for device in self.devices]
        self.compiled: dict[object, list[Future[Compiled]]] = {}
        # A formula's program serves many fits, and a batch's many replicates.
        self.is_optimised = (
            problems.is_linear or is_batch or self._work(self.width) >= _FORESEEN_WORK
        )
        # A user's row may take any time, and only a batch has another thread to hear Ctrl-C.
        self.may_block = problems.is_built_in or is_batch
        self._request(sums.measure, self.is_optimised)
        self._request(probing.probe, self.packed.is_wide)

    def _work(self, draws: int) -> int:
        return self.packed.padded_rows * self.size**2 * draws

    def _request(self, kernel: Callable[..., PyTree], is_optimised: bool) -> None:
        none, theta = np.arange(0), np.zeros((self.size, 0))
        lanes = self.packed.lanes(Call(none, none, none, 0), none, np.zeros((self.dim, 0)))
        job: PyTree = self._line(theta, theta, lanes.latents)
        if kernel is sums.measure:
            job = self._wanted(theta, np.zeros((2, 0), np.uint32), none, none), lanes.latents
        effort, self.compiled[kernel] = Effort.FULL if is_optimised else Effort.NONE, []
        for device, levels in zip(self.devices, self.levels, strict=True):
            with jax.default_device(device):
                program = programs.request(kernel, levels, lanes, job, effort=effort)
            self.compiled[kernel].append(program)

    def _results(
        self, kernel: Callable[..., T], calls: Iterator[tuple[Call, Lanes, PyTree]]
    ) -> Iterator[tuple[Call, T]]:
        deadline, running = self.watch.abandon_at, []
        on_devices = cycle(zip(self.compiled[kernel], self.levels, strict=True))
        for (call, *arguments), (program, levels) in zip(calls, on_devices, strict=False):
            running.append((call, programs.awaited(program, deadline)(levels, *arguments)))
            if len(running) == _AHEAD * len(self.devices):
                yield self._fetched(*running.pop(0))
        yield from (self._fetched(*one) for one in running)

    def _fetched(self, call: Call, result: T) -> tuple[Call, T]:
        programs.check(self.watch.abandon_at)
        if self.may_block and call.work <= _SHORT_WORK:
            return call, programs.fetch_soon(result)
        return call, programs.fetch(result, self.watch.abandon_at)

    def _wanted(self, theta: Array, key: Array, iteration: Array, points: Array) -> Wanted:
        spacing = np.zeros((self.dim, len(points)))
        for count in set(points.tolist()) - {0}:
            spacing[:, points == count] = lattices.korobov(count, self.dim)[:, None] / count
        room = self.packed.sizes.replicates
        arrays = (padded(array, room) for array in (theta, key, iteration, points, spacing))
        return Wanted(self.sampler.precision, self.sampler.follow, *arrays)

    def _line(self, theta: np.ndarray, direction: np.ndarray, velocity: Array) -> Line:
        sizes = self.packed.sizes
        theta, direction = padded(theta, sizes.replicates), padded(direction, sizes.replicates)
        return Line(self.sampler.precision, theta, direction, padded(velocity, sizes.lanes))

    def measure(
        self, theta: Array, state: Located, key: Array, iteration: Array, draws: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        """See `iteration.kernels.measure`."""
        points = np.where(draws < self.width, 0, draws // STREAMS)
        if not self.is_optimised and self._work(int(draws.max())) >= _GROWN_WORK:
            self.is_optimised = True
            self._request(sums.measure, self.is_optimised)

        def calls() -> Iterator[tuple[Call, Lanes, PyTree]]:
            for call in self.packed.calls(state.home, points, len(self.devices)):
                places = ..., call.level, call.members[call.owner]
                lanes = self.packed.lanes(call, state.home, state.mode[places])
                spreads = padded(state.spread[places], self.packed.sizes.lanes)
                own = (array[..., call.members] for array in (theta, key, iteration, points))
                yield call, lanes, (self._wanted(*own), spreads)

        packed = np.zeros((len(points), sums.entries(self.size)))
        after, shares = Located._make(map(np.copy, state)), np.ones(state.mode.shape[1:])
        for call, found in self._results(sums.measure, calls()):
            packed[call.members] += found.totals[: len(call.members)]
            places, used = (..., call.level, call.members[call.owner]), len(call.owner)
            after.mode[places], after.root[places] = found.mode[:, :used], found.root[..., :used]
            after.spread[places] = found.spread[:, :used]
            shares[places] = found.share[:used]
        totals = Totals.unpacked(packed.T.copy(), self.size)
        return (totals.moments(shares.min(0)), totals.laplace), after

    def probe(
        self,
        homes: np.ndarray,
        theta: np.ndarray,
        direction: np.ndarray,
        u: np.ndarray,
        velocity: np.ndarray,
    ) -> Probed:
        """(levels, replicates), with 0 at padding levels, along lines through θ and u."""

        def calls() -> Iterator[tuple[Call, Lanes, PyTree]]:
            for call in self.packed.calls(homes, 0 * homes, len(self.devices)):
                places = ..., call.level, call.members[call.owner]
                line = self._line(
                    theta[:, call.members], direction[:, call.members], velocity[places]
                )
                yield call, self.packed.lanes(call, homes, u[places]), line

        whole = np.zeros((len(Probed._fields), *u.shape[1:]))
        for call, found in self._results(probing.probe, calls()):
            whole[:, call.level, call.members[call.owner]] = found[:, : len(call.owner)]
        return Probed(*whole)
