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
from mcem_jax.engine.lanes.dealing import Deal
from mcem_jax.engine.lanes.packing import Packed, of_homes
from mcem_jax.engine.runners import resources
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.kernels import lattices
from mcem_jax.kernels.lanes import probing, sums
from mcem_jax.kernels.lanes.blocks import Lanes
from mcem_jax.kernels.lanes.probing import Line, Probed
from mcem_jax.kernels.lanes.streams import STREAMS, Wanted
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
    """The sampler's state, with replicates last and levels by their rank; see `Packed`."""

    home: np.ndarray
    mode: np.ndarray  # (dim, levels, replicates)
    root: np.ndarray  # (dim, dim, levels, replicates)
    spread: np.ndarray  # (dim, levels, replicates); see `sums.Measured`


def among(tree: T, index: np.ndarray | int) -> T:
    """Some of the replicates on the last axis."""
    return jax.tree.map(lambda leaf: leaf.take(index, -1), tree)


def merged(trees: list[T], places: list[np.ndarray]) -> T:
    """The replicates of them all, in the order of their places."""
    if len(trees) == 1:
        return trees[0]
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1).take(order, -1), *trees)


class Programs:
    """For one stack of problems. Both programs begin to compile at once."""

    def __init__(
        self, sampler: LatticeInLanes, problems: GroupedProblem, is_batch: bool, watch: Watch
    ) -> None:
        self.sampler, self.watch, self.width = sampler, watch, sampler.width(problems)
        self.size, self.dim = problems.space.size, problems.terms[0].space.size
        self.packed, self.is_batch = Packed(problems, is_batch), is_batch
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

    def blank_arguments(self, kernel: Callable[..., PyTree]) -> tuple[Lanes, PyTree]:
        """Of the shapes and types that its calls have."""
        sizes = self.packed.sizes
        theta, rows = np.empty((self.size, sizes.lanes)), np.empty(sizes[1::-1], np.int32)
        latents = np.empty((self.dim, *rows.shape))
        lanes = Lanes(np.array(0, np.int32), rows[0], rows[:, 0], rows, rows, latents)
        if kernel is probing.probe:
            return lanes, Line(self.sampler.precision, theta, theta, latents)
        keys, places = np.empty((2, sizes.lanes), np.uint32), np.empty(rows.shape, int)
        return lanes, self._wanted(0, theta, keys, places, latents)

    def _request(self, kernel: Callable[..., PyTree], is_optimised: bool) -> None:
        effort, self.compiled[kernel] = Effort.FULL if is_optimised else Effort.NONE, []
        for device, levels in zip(self.devices, self.levels, strict=True):
            with jax.default_device(device):
                program = programs.request(
                    kernel, levels, *self.blank_arguments(kernel), effort=effort
                )
            self.compiled[kernel].append(program)

    def _wanted(self, points: int, *arrays: Array) -> Wanted:
        spacing = lattices.korobov(points, self.dim) / points if points else np.zeros(self.dim)
        sampler = self.sampler
        return Wanted(sampler.precision, sampler.follow, np.array(points), spacing, *arrays)

    def _dealt(self, homes: np.ndarray, u: np.ndarray, points: int) -> tuple[Deal, list[Lanes]]:
        """The lanes of each call."""
        packed = self.packed
        first, counts = of_homes(packed.first, homes), of_homes(packed.counts, homes)
        levels = int(counts.any(1).sum())
        deal = Deal(levels, len(homes), packed.sizes, points, len(self.devices))
        first, counts, u = map(deal.of_levels, (first, counts, u))
        longest = np.zeros(counts.shape[:2], np.int32)
        longest[:, : deal.blocks] = counts[:, : deal.blocks].max(-1)
        arrays = deal.of_replicates(homes.astype(np.int32)), longest, first, counts, u
        blocks = np.array(deal.blocks, np.int32)
        return deal, [Lanes(blocks, *own) for own in zip(*arrays, strict=True)]

    def _results(
        self, kernel: Callable[..., T], lanes: list[Lanes], jobs: list[PyTree], points: int
    ) -> Iterator[T]:
        deadline, running = self.watch.abandon_at, []
        work = int(lanes[0].blocks) * len(lanes[0].home) * self.packed.longest * (points + 1)

        def fetched(result: T) -> T:
            programs.check(self.watch.abandon_at)
            if self.may_block and work <= _SHORT_WORK:
                return programs.fetch_soon(result)
            return programs.fetch(result, self.watch.abandon_at)

        on_devices = cycle(zip(self.compiled[kernel], self.levels, strict=True))
        for own, job, (program, levels) in zip(lanes, jobs, on_devices, strict=False):
            running.append(programs.awaited(program, deadline)(levels, own, job))
            if len(running) == _AHEAD * len(self.devices):
                yield fetched(running.pop(0))
        yield from map(fetched, running)

    def measure(
        self, theta: Array, state: Located, key: Array, iteration: Array, draws: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        """See `iteration.kernels.measure`. The lanes of a call have one size of sample."""
        if not self.is_optimised and self._work(int(draws.max())) >= _GROWN_WORK:
            self.is_optimised = True
            self._request(sums.measure, self.is_optimised)
        points, where = (
            np.where(draws < self.width, 0, draws // STREAMS),
            (theta, state, key, iteration),
        )
        if (points == points[0]).all():
            return self._measure(int(points[0]), *where)
        groups = [np.flatnonzero(points == count) for count in np.unique(points)]
        return merged([self._measure(int(points[g[0]]), *among(where, g)) for g in groups], groups)

    def _measure(
        self, points: int, theta: Array, state: Located, key: Array, iteration: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        deal, lanes = self._dealt(state.home, state.mode, points)
        place = (iteration << 32) + np.arange(deal.levels)[:, None]
        arrays = *map(deal.of_replicates, (theta, key)), *map(deal.of_levels, (place, state.spread))
        jobs: list[PyTree] = [self._wanted(points, *own) for own in zip(*arrays, strict=True)]
        found = jax.tree.map(
            lambda *parts: [*parts], *self._results(sums.measure, lanes, jobs, points)
        )

        def summed(parts: list[np.ndarray]) -> np.ndarray:
            return deal.by_fold(parts).sum(-2)

        def renewed(before: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
            """Levels beyond the last that is real stay as they were."""
            return np.concatenate([deal.by_level(parts), before[..., deal.levels :, :]], -2)

        totals, errors = (
            sums.Totals(*map(summed, found.totals)),
            sums.Errors(*map(summed, found.errors)),
        )
        moments = sums.moments(totals, errors, deal.by_fold(found.share).min(0))
        after = Located(state.home, *map(renewed, state[1:], found[3:]))
        return (moments, totals.laplace), after

    def probe(
        self,
        homes: np.ndarray,
        theta: np.ndarray,
        direction: np.ndarray,
        u: np.ndarray,
        velocity: np.ndarray,
    ) -> Probed:
        """(levels, replicates), with 0 at padding levels, along lines through θ and u."""
        deal, lanes = self._dealt(homes, u, points=0)
        arrays = *map(deal.of_replicates, (theta, direction)), deal.of_levels(velocity)
        lines: list[PyTree] = [
            Line(self.sampler.precision, *own) for own in zip(*arrays, strict=True)
        ]
        whole = np.zeros((len(Probed._fields), *u.shape[1:]))
        whole[:, : deal.levels] = deal.by_level(list(self._results(probing.probe, lanes, lines, 0)))
        return Probed(*whole)
