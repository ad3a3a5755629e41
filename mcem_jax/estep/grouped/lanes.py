"""The two programs of a density in lanes, as functions of NumPy arrays with replicates last."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, PyTree
from mcem_jax.compiling import hardware, programs
from mcem_jax.compiling.executable import Executable
from mcem_jax.compiling.programs import Effort
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.buckets import Ranking
from mcem_jax.estep.grouped import probing, sums
from mcem_jax.estep.grouped.blocks import Lanes
from mcem_jax.estep.grouped.bundles import Bundle
from mcem_jax.estep.grouped.dealing import Deal
from mcem_jax.estep.grouped.packing import Packed
from mcem_jax.estep.grouped.probing import Line, Probed
from mcem_jax.estep.grouped.streams import Wanted
from mcem_jax.estep.lattice import STREAMS, Proposals
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.samplers.importance import Lattice

T = TypeVar("T")
_SHORT_WORK = 2**21  # rows times points, for which a call takes a few tenths of a second at most
# A sample's work is its rows times its draws times the square of the parameters. The first of these
# takes a hundredth of a second unoptimised. Light effort makes it ten times as fast, and takes a
# second. A fit that has begun without it changes only for a far larger sample, which it may draw
# but once. Full effort takes three seconds more, and gains a tenth of a second on the third.
_FORESEEN_WORK, _GROWN_WORK, _HEAVY_WORK = 2**19, 2**22, 2**27


class Programs:
    """The programs that measure and probe one stack of problems run on the host's CPU."""

    def __init__(
        self,
        sampler: Lattice,
        problems: GroupedProblem,
        ranking: Ranking,
        may_be_kinked: bool,
        setting: Setting,
    ) -> None:
        self.sampler, self.setting = sampler, setting
        self.size, self.dim = problems.space.size, problems.terms[0].space.size
        self.packed = Packed(problems, ranking, setting.is_batch)
        self._line = partial(Line, sampler.precision, may_be_kinked)
        self._efforts: dict[object, Effort] = {
            sums.measure: self._effort_for(sampler.points(problems), _FORESEEN_WORK),
            probing.probe: Effort.FULL if self.packed.is_wide else Effort.NONE,
        }
        self._compiling: dict[object, Future[Executable]] = {}

    def _effort_for(self, points: int, least_work: int) -> Effort:
        work = self.packed.padded_rows * STREAMS * points * self.size**2
        if self.packed.is_wide or work >= _HEAVY_WORK:
            return Effort.FULL
        return Effort.LIGHT if work >= least_work else Effort.NONE

    def begin_compiling(self) -> None:
        self._program(sums.measure)
        self._program(probing.probe)

    def _program(self, kernel: Callable[..., object]) -> Future[Executable]:
        key = kernel, self._efforts[kernel]
        if key not in self._compiling:
            call = Bundle.of(self._blank_arguments(kernel))
            with jax.default_device(hardware.host()):
                self._compiling[key] = programs.request(
                    kernel, self.packed.levels, call, effort=self._efforts[kernel]
                )
        return self._compiling[key]

    def _blank_arguments(self, kernel: Callable[..., object]) -> tuple[Lanes, Wanted | Line]:
        """Return arguments of the shapes and types that the calls have."""
        width, strips, blocks, _ = self.packed.sizes
        theta = np.zeros((self.size, strips, width))
        count, homes = np.array(0, np.int32), np.zeros((strips, width), np.int32)
        rows = np.zeros((blocks, width), np.int32)
        latents = np.zeros((self.dim, blocks, width))
        lanes = Lanes(count, count, homes, rows[:, 0], rows, rows, latents)
        if kernel is probing.probe:
            return lanes, self._line(theta, theta, latents)
        keys, places = np.zeros((2, strips, width), np.uint32), np.zeros((strips, width), int)
        return lanes, Wanted.of(self.sampler, self.dim, 0)(theta, keys, places, latents)

    def _dealt(
        self, places: np.ndarray, ranking: Ranking, u: Array, points: int, apart: bool = False
    ) -> tuple[Deal, list[Lanes]]:
        """Return the lanes of each call."""
        real_levels = int(ranking.lengths.any(1).sum())
        deal = Deal(real_levels, len(places), self.packed.sizes, points, apart)
        first, lengths, u = map(deal.of_levels, (ranking.first_slots, ranking.lengths, u))
        longest = np.zeros(lengths.shape[:2], np.int32)
        longest[:, : deal.slots] = lengths[:, : deal.slots].max(-1)
        strips, blocks = deal.strips.astype(np.int32), np.full(deal.calls, deal.blocks, np.int32)
        homes = deal.of_replicates(places.astype(np.int32))
        return deal, list(map(Lanes, strips, blocks, homes, longest, first, lengths, u))

    def _results(
        self, kernel: Callable[..., T], deal: Deal, lanes: list[Lanes], jobs: Sequence[PyTree]
    ) -> Iterator[T]:
        """Yield each call's result. Short calls block; long ones poll for the clock and Ctrl-C."""
        deadline = self.setting.deadline
        program = programs.awaited(self._program(kernel), deadline)
        # A user's row may take any time, and only a batch has another thread to hear Ctrl-C.
        work = deal.slots * deal.sizes.lanes * self.packed.longest * (deal.turns + 1)
        is_short = self.setting.is_batch and work <= _SHORT_WORK

        def fetched(result: T) -> T:
            programs.check(deadline)
            return programs.fetch_soon(result) if is_short else programs.fetch(result, deadline)

        calls = map(Bundle.of, zip(lanes, jobs, strict=True))
        return map(fetched, programs.ahead(program(self.packed.levels, call) for call in calls))

    def _jobs(self, deal: Deal, theta: Array, state: Proposals, sampling: Sampling) -> list[Wanted]:
        """Return what each call is to draw."""
        jobs = map(
            Wanted.of(self.sampler, self.dim, deal.points, deal.parts, deal.folds),
            deal.of_replicates(theta),
            deal.of_replicates(sampling.key),
            deal.of_folds((sampling.iteration << 32) + np.arange(deal.folds)[:, None]),
            deal.of_levels(state.spread),
        )
        return list(jobs)

    def measure(
        self,
        places: np.ndarray,
        ranking: Ranking,
        points: int,
        theta: Array,
        state: Proposals,
        sampling: Sampling,
    ) -> tuple[Moments, Proposals]:
        """Return the moments and the next proposals of the replicates at `places`. They come from
        lattices of so many `points`, or from the quadrature rule for 0."""
        grown = self._effort_for(points, _GROWN_WORK)
        self._efforts[sums.measure] = max(self._efforts[sums.measure], grown)
        deal, lanes = self._dealt(places, ranking, state.mode, points)
        results = self._results(sums.measure, deal, lanes, self._jobs(deal, theta, state, sampling))
        by_lane, shares, by_level = zip(*results, strict=True)
        summed = deal.by_fold([part.values for part in by_lane]).sum(-2)
        totals, errors = by_lane[0].replace(values=summed).opened()
        gathered = deal.by_level([part.values for part in by_level])
        proposals = by_level[0].replace(values=gathered).opened()
        return sums.moments(totals, errors, deal.by_fold(shares).min(0)), proposals

    def level_scores(
        self, ranking: Ranking, theta: np.ndarray, state: Proposals, sampling: Sampling
    ) -> np.ndarray:
        """Return (ranks, P), the score of each level of a lone replicate."""
        points = sampling.draws.item() // STREAMS
        deal, lanes = self._dealt(np.zeros(1, int), ranking, state.mode, points, apart=True)
        jobs = self._jobs(deal, theta[:, None], state, sampling)
        by_lane = [found.sums for found in self._results(sums.measure, deal, lanes, jobs)]
        by_rank = deal.by_fold([part.values for part in by_lane])[..., 0]
        totals, errors = by_lane[0].replace(values=by_rank).opened()
        return np.transpose(totals.score + errors.score_bias)

    def probe(
        self,
        places: np.ndarray,
        ranking: Ranking,
        theta: Array,
        direction: Array,
        u: Array,
        velocity: Array,
    ) -> Probed:
        """Return each level's log-density and its derivatives along a line through θ and u."""
        deal, lanes = self._dealt(places, ranking, u, points=0)
        thetas, directions = deal.of_replicates(theta), deal.of_replicates(direction)
        lines = list(map(self._line, thetas, directions, deal.of_levels(velocity)))
        return Probed(*deal.by_level(list(self._results(probing.probe, deal, lanes, lines))))
