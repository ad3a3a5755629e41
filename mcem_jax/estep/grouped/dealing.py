"""Dealing the levels of some replicates out to lanes, and the lanes to calls.

Many replicates take a lane each. Fewer are *folded*: with f folds a replicate has f lanes, which
take its levels in turn. On the host an array ends in (levels, replicates), and in a strip of lanes
in (blocks, lanes), so the one is a reshaping of the other. For a lattice in several `parts`, each
such lane is then repeated so many times. A call takes as many strips as it has room for.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mcem_jax.arrays import Array, Values, ceil_div
from mcem_jax.estep.grouped.packing import NARROW, Sizes

_STRIP = 2  # blocks of one point, that take as long as it does to deal and begin a strip
_PART = 8  # points at least, since each part finds the mode anew


def _parts(points: int) -> int:
    """Return how many lanes share one lattice. That depends only on its size, so that a result does
    not depend on the batch."""
    most = 2 ** int(math.log2(max(points / _PART, 1)))
    return math.gcd(points, most, NARROW.lanes)


@lru_cache(maxsize=1024)
def _best_folds(levels: int, count: int, most_blocks: int, lanes: int, turns: int) -> int:
    def cost(blocks: int) -> int:
        return ceil_div(ceil_div(levels, blocks) * count, lanes) * (blocks * turns + _STRIP)

    return ceil_div(levels, min(range(min(levels, most_blocks), 0, -1), key=cost))


class Deal:
    """A plan of which lane, in which call, takes each level of each replicate.

    There are `count` replicates with at most so many `levels`, and each level is drawn at so many
    `points`. With `apart`, each level has a lane to itself, and so sums of its own.
    """

    def __init__(
        self, levels: int, count: int, sizes: Sizes, points: int, apart: bool = False
    ) -> None:
        self.levels, self.count, self.sizes, self.points = levels, count, sizes, points
        self.parts = _parts(points)
        self.turns = max(points // self.parts, 1)
        self.width = sizes.lanes // self.parts  # levels in a block
        if apart:
            self.folds = levels
        else:
            self.folds = _best_folds(levels, count, sizes.blocks, self.width, self.turns)
        self.blocks = ceil_div(levels, self.folds)
        self._strips = ceil_div(self.folds * count, self.width)
        self.calls = ceil_div(self._strips, min(sizes.strips, sizes.blocks // self.blocks))
        self.in_a_call = ceil_div(self._strips, self.calls)  # strips; the last may have fewer
        self.slots = self.in_a_call * self.blocks  # that are used in a call's arrays of levels

    @property
    def strips(self) -> np.ndarray:
        """How many each call has."""
        return np.minimum(self._strips - self.in_a_call * np.arange(self.calls), self.in_a_call)

    def _in_strips(self, array: Array) -> np.ndarray:
        """(calls, ..., strips, lanes) from (..., folds or 1, replicates), with no room to spare."""
        leading = array.shape[:-2]
        lanes = np.zeros((*leading, self.calls * self.in_a_call * self.width), array.dtype)
        lanes[..., : self.folds * self.count].reshape(*leading, self.folds, self.count)[...] = array
        by_call = lanes.reshape(*leading, self.calls, self.in_a_call, self.width)
        by_call = by_call.transpose(len(leading), *range(len(leading)), -2, -1)
        return by_call if self.parts == 1 else by_call.repeat(self.parts, -1)

    def of_folds(self, array: Array) -> np.ndarray:
        """(calls, ..., strips, lanes) from (..., folds or 1, replicates)."""
        shape = self.calls, *array.shape[:-2], self.sizes.strips, self.sizes.lanes
        dealt = np.zeros(shape, array.dtype)
        dealt[..., : self.in_a_call, :] = self._in_strips(array)
        return dealt

    def of_replicates(self, array: Array) -> np.ndarray:
        """(calls, ..., strips, lanes) from (..., replicates)."""
        return self.of_folds(array[..., None, :])

    def of_levels(self, array: Array) -> np.ndarray:
        """(calls, ..., blocks, lanes) from (..., levels, replicates or 1)."""
        leading = array.shape[:-2]
        filled = np.zeros((*leading, self.blocks * self.folds, array.shape[-1]), array.dtype)
        filled[..., : self.levels, :] = array[..., : self.levels, :]
        by_fold = filled.reshape(*leading, self.blocks, self.folds, -1)
        dealt = np.empty((self.calls, *leading, self.sizes.blocks, self.sizes.lanes), array.dtype)
        self._by_strip(dealt)[...] = self._in_strips(by_fold)
        return dealt

    def _by_strip(self, array: Values) -> Values:
        """View a call's (..., blocks, lanes) as (..., a strip's blocks, strips, lanes)."""
        shape = *array.shape[:-2], self.in_a_call, self.blocks, self.sizes.lanes
        return array[..., : self.slots, :].reshape(shape).swapaxes(-3, -2)

    def by_fold(self, results: Sequence[Array]) -> np.ndarray:
        """(..., folds, replicates) from each call's (..., strips, lanes)."""
        used = [result[..., : self.in_a_call, :: self.parts] for result in results]
        leading = used[0].shape[:-2]
        strips = np.empty((*leading, self.calls * self.in_a_call, self.width), used[0].dtype)
        lanes = np.concatenate(used, -2, out=strips).reshape(*leading, -1)
        return lanes[..., : self.folds * self.count].reshape(*leading, self.folds, self.count)

    def by_level(self, results: Sequence[Array]) -> np.ndarray:
        """(..., levels, replicates) from each call's (..., blocks, lanes)."""
        folded = self.by_fold([self._by_strip(result) for result in results])
        return folded.reshape(*folded.shape[:-3], -1, self.count)[..., : self.levels, :]
