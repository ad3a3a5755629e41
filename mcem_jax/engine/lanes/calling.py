"""The kernels of `kernels.lanes` as functions of arrays with replicates last."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, take
from mcem_jax.engine.lanes import efforts
from mcem_jax.engine.lanes.dealing import Deal
from mcem_jax.engine.lanes.launching import Launcher
from mcem_jax.engine.lanes.packing import Packed, of_homes
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.inference import audit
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


def _renewed(before: np.ndarray, found: Array) -> np.ndarray:
    """Levels beyond the last that is real stay as they were."""
    return np.concatenate([found, before[..., found.shape[-2] :, :]], -2)


class Programs:
    """For one stack of problems. Both programs begin to compile at once."""

    def __init__(
        self, sampler: LatticeInLanes, problems: GroupedProblem, is_batch: bool, watch: Watch
    ) -> None:
        self.sampler, self.width = sampler, sampler.width(problems)
        self.size, self.dim = problems.space.size, problems.terms[0].space.size
        self.packed, self.is_batch = Packed(problems, is_batch), is_batch
        self.launcher = Launcher(self.packed.levels, is_batch, watch)
        self.effort = efforts.at_first(problems, self.packed, self.width)
        # A user's row may take any time, and only a batch has another thread to hear Ctrl-C.
        self.may_block = problems.is_built_in or is_batch
        first = take(problems, 0)
        self.may_have_corners = sampler.follow and audit.may_have_corners_by_shape(first)
        self._line = partial(Line, sampler.precision, self.may_have_corners)
        lanes, wanted, line = self.blank_arguments()
        self.launcher.request(sums.measure, lanes, wanted, self.effort)
        self.launcher.request(probing.probe, lanes, line, efforts.of_probes(problems, self.packed))

    def blank_arguments(self) -> tuple[Lanes, Wanted, Line]:
        """Of the shapes and types that the calls have."""
        width, blocks, _ = sizes = self.packed.sizes
        theta, keys = np.empty((self.size, width)), np.empty((2, width), np.uint32)
        rows, latents = np.empty((blocks, width), np.int32), np.empty((self.dim, blocks, width))
        return (
            Lanes(np.array(0, np.int32), rows[0], rows[:, 0], rows, rows, latents),
            self._wanted(Deal(1, 1, sizes, 0, 1), 0)(theta, keys, np.empty(width, int), latents),
            self._line(theta, theta, latents),
        )

    def _wanted(self, deal: Deal, points: int) -> Callable[..., Wanted]:
        """Given the arrays of one call."""
        spacing = lattices.korobov(points, self.dim) / points if points else np.zeros(self.dim)
        counts = np.array(points), np.array(deal.parts), np.array(deal.folds)
        return partial(Wanted, self.sampler.precision, self.sampler.follow, *counts, spacing)

    def _dealt(self, homes: np.ndarray, u: np.ndarray, points: int) -> tuple[Deal, list[Lanes]]:
        """The lanes of each call."""
        first, counts = of_homes(self.packed.first, homes), of_homes(self.packed.counts, homes)
        real_levels, devices = int(counts.any(1).sum()), len(self.launcher.devices)
        deal = Deal(real_levels, len(homes), self.packed.sizes, points, devices)
        first, counts, u = map(deal.of_levels, (first, counts, u))
        longest = np.zeros(counts.shape[:2], np.int32)
        longest[:, : deal.blocks] = counts[:, : deal.blocks].max(-1)
        arrays = deal.of_replicates(homes.astype(np.int32)), longest, first, counts, u
        blocks = np.array(deal.blocks, np.int32)
        return deal, [Lanes(blocks, *own) for own in zip(*arrays, strict=True)]

    def _is_short(self, deal: Deal) -> bool:
        rows = deal.blocks * deal.sizes.lanes * self.packed.longest
        return self.may_block and rows * (deal.turns + 1) <= _SHORT_WORK

    def measure(
        self, theta: Array, state: Located, key: Array, iteration: Array, draws: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        """See `iteration.kernels.measure`. The lanes of a call have one size of sample."""
        effort = efforts.once_grown(self.packed, int(draws.max()))
        if effort > self.effort:
            self.effort = effort
            self.launcher.request(sums.measure, *self.blank_arguments()[:2], self.effort)
        points = np.where(draws < self.width, 0, draws // STREAMS)
        sizes = sorted(set(points.tolist()))
        where = theta, state, key, iteration
        if len(sizes) == 1:
            return self._measure(sizes[0], *where)
        groups = {size: np.flatnonzero(points == size) for size in sizes}
        parts = [self._measure(size, *among(where, group)) for size, group in groups.items()]
        return merged(parts, list(groups.values()))

    def _measure(
        self, points: int, theta: Array, state: Located, key: Array, iteration: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        deal, lanes = self._dealt(state.home, state.mode, points)
        places = deal.of_folds((iteration << 32) + np.arange(deal.folds)[:, None])
        thetas, keys = deal.of_replicates(theta), deal.of_replicates(key)
        spreads = deal.of_levels(state.spread)
        jobs = list(map(self._wanted(deal, points), thetas, keys, places, spreads))
        results = self.launcher.results(sums.measure, lanes, jobs, self._is_short(deal))
        by_lane, shares, by_level = zip(*results, strict=True)
        summed = deal.by_fold([part.values for part in by_lane]).sum(-2)
        totals, errors = by_lane[0].replace(values=summed).opened()
        moments = sums.moments(totals, errors, share=deal.by_fold(shares).min(0))
        gathered = deal.by_level([part.values for part in by_level])
        mode, root, spread = by_level[0].replace(values=gathered).opened()
        after = state._replace(
            mode=_renewed(state.mode, mode),
            root=_renewed(state.root, root),
            spread=_renewed(state.spread, spread),
        )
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
        thetas, directions = deal.of_replicates(theta), deal.of_replicates(direction)
        velocities = deal.of_levels(velocity)
        lines = [self._line(*own) for own in zip(thetas, directions, velocities, strict=True)]
        results = self.launcher.results(probing.probe, lanes, lines, self._is_short(deal))
        whole = np.zeros((len(Probed._fields), *u.shape[1:]))
        whole[:, : deal.levels] = deal.by_level(list(results))
        return Probed(*whole)
