"""Dealing the levels of some replicates out to lanes, and the lanes to calls.

Many replicates take a lane each. Fewer are *folded*: with f folds a replicate has f lanes, which
take its levels in turn. On the host an array ends in (levels, replicates), and in a call in
(blocks, lanes), so the one is a reshaping of the other. For a lattice in several `parts`, each such
lane is then repeated so many times.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mcem_jax.arrays import Array, ceil_div
from mcem_jax.estep.grouped.packing import NARROW, Sizes

_CALL = 2  # blocks of one point, that take as long as it does to make a call
_PART = 8  # points at least, since each part finds the mode anew


def _parts(points: int) -> int:
    """Return how many lanes share one lattice. That depends only on its size, so that a result does
    not depend on the batch."""
    most = 2 ** int(math.log2(max(points / _PART, 1)))
    return math.gcd(points, most, NARROW.lanes)


@lru_cache(maxsize=1024)
def _best_folds(levels: int, count: int, most_blocks: int, lanes: int, turns: int) -> int:
    def cost(blocks: int) -> int:
        return ceil_div(ceil_div(levels, blocks) * count, lanes) * (blocks * turns + _CALL)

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
        self.calls = ceil_div(self.folds * count, self.width)

    def of_folds(self, array: Array) -> np.ndarray:
        """(calls, ..., lanes) from (..., folds or 1, replicates)."""
        leading = array.shape[:-2]
        lanes = np.zeros((*leading, self.calls * self.width), array.dtype)
        lanes[..., : self.folds * self.count].reshape(*leading, self.folds, self.count)[...] = array
        by_call = lanes.reshape(*leading, self.calls, self.width)
        by_call = by_call.transpose(len(leading), *range(len(leading)), -1)
        return by_call if self.parts == 1 else by_call.repeat(self.parts, -1)

    def of_replicates(self, array: Array) -> np.ndarray:
        """(calls, ..., lanes) from (..., replicates)."""
        return self.of_folds(array[..., None, :])

    def of_levels(self, array: Array) -> np.ndarray:
        """(calls, ..., blocks, lanes) from (..., levels, replicates or 1)."""
        leading, (lanes, most_blocks, _) = array.shape[:-2], self.sizes
        filled = np.zeros((*leading, self.blocks * self.folds, array.shape[-1]), array.dtype)
        filled[..., : self.levels, :] = array[..., : self.levels, :]
        by_fold = filled.reshape(*leading, self.blocks, self.folds, -1)
        dealt = np.empty((self.calls, *leading, most_blocks, lanes), array.dtype)
        dealt[..., : self.blocks, :] = self.of_folds(by_fold)
        return dealt

    def by_fold(self, results: Sequence[Array]) -> np.ndarray:
        """(..., folds, replicates) from each call's (..., lanes)."""
        lanes = np.concatenate(results, -1)[
            ..., : self.folds * self.count * self.parts : self.parts
        ]
        return lanes.reshape(*lanes.shape[:-1], self.folds, self.count)

    def by_level(self, results: Sequence[Array]) -> np.ndarray:
        """(..., levels, replicates) from each call's (..., blocks, lanes)."""
        folded = self.by_fold([result[..., : self.blocks, :] for result in results])
        return folded.reshape(*folded.shape[:-3], -1, self.count)[..., : self.levels, :]
