"""Arranging rows so that sums over a level's rows are dense and shapes repeat.

With one grouping, each level's rows are cut into tiles of equal width, so arrays are
(width, tiles) and memory follows the rows however unequal the levels. Levels of equal size
take one tile each and need no scatter. With several groupings the width is 1.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mcem_jax.arrays import Array, ceil_div

Padding: TypeAlias = Literal["none", "fine", "coarse"]
_BITS = {"none": 64, "fine": 3, "coarse": 0}  # see `round_up`
_TILES = 3  # for a level of the usual size, whose last is then half empty on average
_WIDEST = 32  # rows in a tile; a longer sum is no faster
_LARGE = 2**13  # rows, from which running a program costs more than compiling it


class Layout(NamedTuple):
    source: np.ndarray  # (width, tiles): the row in each slot; a padding slot repeats a real row
    used: np.ndarray | None  # (width, tiles): False in padding slots; None if there are none
    codes: tuple[np.ndarray, ...] | None  # (tiles,) for each grouping; None if tile i is level i
    levels: tuple[int, ...]  # for each grouping, padding levels included


def round_up(count: int, bits: int) -> int:
    """The next number with at most `bits` significant binary digits, or a power of 2 for 0."""
    step = 2 ** max((count - 1).bit_length() - bits, 0)
    return ceil_div(count, step) * step


def round_down(count: int) -> int:
    """Return the greatest power of 2 that is no more than `count`, and at least 1."""
    return 2 ** (max(count, 1).bit_length() - 1)


def row_values(columns: Iterable[Array]) -> int:
    """The numbers in one row of these columns, once they are laid out."""
    return sum(math.prod(column.shape[2:]) for column in columns)


def arrange(codes: list[np.ndarray], counts: list[int], padding: Padding) -> Layout:
    """Lay out rows with these level codes.

    `padding` is "none" for exact numbers of levels, "fine" to round sizes up by at most a
    quarter, and "coarse" for powers of 2, which lets data sets of unequal size share a batch.
    """
    rows, bits = len(codes[0]), _BITS[padding]
    if len(codes) > 1:
        # A sampler may join all levels in one vector, so the number of padding levels decides
        # the random numbers and must not depend on the batch.
        levels = tuple(round_up(count, bits if padding == "none" else 4) for count in counts)
        order = np.lexsort(codes[::-1])
        row_slots = round_up(rows, 0 if padding == "coarse" else bits + 2)
        source = np.pad(order, (0, row_slots - rows), mode="edge")
        used = np.arange(len(source)) < rows
        spread = tuple(code[source].astype(np.int32) for code in codes)
        return Layout(source[None], used[None], spread, levels)

    (code,), (count,) = codes, counts
    order = np.argsort(code, kind="stable")
    sizes = np.bincount(code, minlength=count)
    if padding != "coarse" and sizes.min() == sizes.max():
        return Layout(order.reshape(count, -1).T.copy(), None, None, (count,))

    # This shape depends on the numbers of rows and levels alone, not on how rows fall in levels.
    level_slots, row_slots = round_up(count, bits), round_up(rows, bits)
    width = int(np.clip(row_slots // level_slots // _TILES, 1, _WIDEST))
    tiles = (row_slots + level_slots * (width - 1)) // width
    if padding == "fine" and rows > _LARGE and sizes.max() * level_slots <= tiles * width:
        # Nearly equal levels, as in a test with a few missing answers, take one tile each.
        ranks, sizes = np.arange(sizes.max())[:, None], np.pad(sizes, (0, level_slots - count))
        source = order[np.minimum(np.cumsum(sizes) - sizes + ranks, np.cumsum(sizes) - 1)]
        return Layout(source, ranks < sizes, None, (level_slots,))
    needed = ceil_div(sizes, width)
    rank = np.arange(rows) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    slots = np.repeat(np.cumsum(needed) - needed, sizes) * width + rank
    position = np.zeros(tiles * width, np.int64)
    position[slots] = np.arange(rows)
    used = np.zeros(tiles * width, bool)
    used[slots] = True
    source = order[np.maximum.accumulate(position)].reshape(tiles, width).T.copy()
    owner = code[source[0]].astype(np.int32)
    return Layout(source, used.reshape(tiles, width).T.copy(), (owner,), (level_slots,))
