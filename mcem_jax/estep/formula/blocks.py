"""Cutting levels and replicates into blocks that fit a processor's cache, and joining the results.

Arrays by level end in (levels, replicates). A last axis of length 1 is shared by the replicates.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import islice
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, add, ceil_div, namespace
from mcem_jax.model.problems.linear import LinearRows

T = TypeVar("T")
# In NumPy the largest arrays of a block have about this many values. Fewer would leave the time to
# Python, and its lock; more would not stay in the processor's cache.
_VALUES = 2**20
# Along a last axis shorter than this, NumPy is up to three times as slow as with no such axis. So
# those replicates go one by one, if each has enough values to repay a call.
_NARROWEST, _WORTH_A_CALL = 12, 2**15
WIDEST = 512  # replicates, beyond which a longer last axis is no faster


class Shape(NamedTuple):
    levels: int
    replicates: int


def _evened(count: int, longest: int) -> int:
    """Return the length of the fewest equal parts of `count` that are at most the `longest`."""
    return ceil_div(count, ceil_div(count, longest))


class Place(NamedTuple):
    """A place says where a part lies in the whole."""

    levels: slice
    replicates: slice

    def of(self, by_level: T) -> T:
        """Return its part of a pytree of arrays by level."""
        return jax.tree.map(lambda array: self.columns(array[..., self.levels, :]), by_level)

    def columns(self, array: Array) -> Array:
        """Return its replicates of an array, or all of one that they share."""
        return array[..., self.replicates] if array.shape[-1] > 1 else array


class Block(NamedTuple):
    """A block has some levels of some replicates, and their parameters ψ."""

    data: LinearRows
    is_real: Array  # (levels, replicates or 1)
    psi: Array

    @property
    def shape(self) -> Shape:
        return Shape(len(self.is_real), self.psi.shape[-1])

    @property
    def length(self) -> int:
        """The rows in each level."""
        return self.data.offset.shape[1]

    def values(self, draws: int) -> int:
        """Return the size of the largest array for one level of one replicate."""
        return max(self.length, len(self.psi)) * draws

    def part_shape(self, draws: int) -> Shape:
        """Return the shape of its parts in NumPy, which are about equal. A trace takes it whole."""
        whole = self.shape
        if namespace(self.psi) is not np:
            return whole
        room = max(_VALUES // self.values(draws), 1)
        width = min(room, whole.replicates, WIDEST)
        if width < _NARROWEST and whole.levels * self.values(draws) >= _WORTH_A_CALL:
            width = 1
        return Shape(_evened(whole.levels, room // width), _evened(whole.replicates, width))

    def part(self, place: Place) -> "Block":
        data = jax.tree.map(lambda array: place.columns(array[place.levels]), self.data)
        return Block(data, place.of(self.is_real), place.columns(self.psi))


class Found(NamedTuple):
    """This is what a function of a block returns."""

    by_level: tuple[Array, ...]
    added: tuple[Array, ...] = ()  # over the levels


def places(whole: Shape, part: Shape) -> list[Place]:
    """Return the parts, with the same replicates one after another. The last may be smaller."""
    return [
        Place(levels, replicates)
        for replicates in _slices(whole.replicates, part.replicates)
        for levels in _slices(whole.levels, part.levels)
    ]


def joined(parts: Iterable[Found], whole: Shape, part: Shape) -> Found:
    """Join the results for each of the `places`, in their order."""
    parts = iter(parts)
    in_a_column = ceil_div(whole.levels, part.levels)
    columns = [
        one_after_another(list(islice(parts, in_a_column)))
        for _ in range(ceil_div(whole.replicates, part.replicates))
    ]
    return _concatenated(columns, -1)


def one_after_another(parts: list[Found]) -> Found:
    """Join the results for the same replicates, and consecutive levels."""
    by_level, added = zip(*parts, strict=True)
    return Found(_concatenated(by_level, -2), reduce(add, added))


def _concatenated(trees: Sequence[T], axis: int) -> T:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *arrays: namespace(arrays[0]).concatenate(arrays, axis), *trees)


def _slices(count: int, length: int) -> list[slice]:
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]
