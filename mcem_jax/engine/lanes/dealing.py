"""Dealing the levels of some replicates out to lanes, and the lanes to calls.

Many replicates take a lane each. Fewer are *folded*: with f folds a replicate has f lanes, which
take its levels in turn. On the host an array ends in (levels, replicates), and in a call in
(blocks, lanes), so the one is a reshaping of the other.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mcem_jax.arrays import Array, ceil_div
from mcem_jax.engine.lanes.packing import Sizes

_CALL = 2  # blocks of one point, that take as long as it does to make a call


@lru_cache(maxsize=1024)
def _best_folds(levels: int, count: int, sizes: Sizes, points: int, devices: int) -> int:
    blocks = np.arange(min(levels, sizes.blocks), 0, -1)
    folds = -(-levels // blocks)
    calls = ceil_div(folds * count, sizes.lanes * devices)
    return int(folds[np.argmin(calls * (blocks * max(points, 1) + _CALL))])


class Deal:
    """For `count` replicates that have at most so many `levels`, each drawn at so many `points`."""

    def __init__(self, levels: int, count: int, sizes: Sizes, points: int, devices: int) -> None:
        self.levels, self.count, self.sizes = levels, count, sizes
        self.folds = _best_folds(levels, count, sizes, points, devices)
        self.blocks = ceil_div(levels, self.folds)
        self.calls = ceil_div(self.folds * count, sizes.lanes)

    def of_replicates(self, array: Array) -> np.ndarray:
        """(calls, ..., lanes) from (..., replicates)."""
        lanes = np.zeros((*array.shape[:-1], self.calls * self.sizes.lanes), array.dtype)
        lanes[..., : self.folds * self.count] = np.tile(array, self.folds)
        return _calls_first(lanes, self.calls)

    def of_levels(self, array: Array) -> np.ndarray:
        """(calls, ..., blocks, lanes) from (..., levels, replicates)."""
        leading, blocks = array.shape[:-2], self.blocks
        filled = np.zeros((*leading, blocks * self.folds, self.count), array.dtype)
        filled[..., : self.levels, :] = array[..., : self.levels, :]
        lanes = np.zeros((*leading, blocks, self.calls * self.sizes.lanes), array.dtype)
        lanes[..., : self.folds * self.count] = filled.reshape(*leading, blocks, -1)
        dealt = np.empty((self.calls, *leading, self.sizes.blocks, self.sizes.lanes), array.dtype)
        dealt[..., :blocks, :] = _calls_first(lanes, self.calls)
        return dealt

    def by_fold(self, results: Sequence[Array]) -> np.ndarray:
        """(..., folds, replicates) from each call's (..., lanes)."""
        lanes = np.concatenate(results, -1)[..., : self.folds * self.count]
        return lanes.reshape(*lanes.shape[:-1], self.folds, self.count)

    def by_level(self, results: Sequence[Array]) -> np.ndarray:
        """(..., levels, replicates) from each call's (..., blocks, lanes)."""
        folded = self.by_fold([result[..., : self.blocks, :] for result in results])
        return folded.reshape(*folded.shape[:-3], -1, self.count)[..., : self.levels, :]


def _calls_first(lanes: np.ndarray, calls: int) -> np.ndarray:
    by_call = lanes.reshape(*lanes.shape[:-1], calls, -1)
    return np.moveaxis(by_call, -2, 0)
