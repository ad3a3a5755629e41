"""Laying out a stack's rows for `kernels.lanes`, in arrays of fixed sizes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, ceil_div, is_shared
from mcem_jax.engine.runners import resources
from mcem_jax.kernels.lanes.blocks import Levels
from mcem_jax.model.data.layout import row_values
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.samplers.in_lanes import LONGEST_LEVEL

_ALIGNMENT = 64  # bytes, at which a CPU's programs read an array in place
_USUAL_ROWS = 256  # rows in a level, until one has more
_GROWTH = 4  # of a size that does not suffice; each is a new program
_MOST_HELD = 2**14  # replicates, beside which the last few iterations of a stack cost little
_MOST_ENTRIES = 2**18  # in one matrix of the controller's, over all those replicates
_MANY_LEVELS = 2**10  # which fill wide blocks even in a single fit


class Sizes(NamedTuple):
    """Of a program's arrays."""

    lanes: int
    blocks: int  # in a call
    values: int  # in the table of rows


NARROW = Sizes(lanes=32, blocks=32, values=2**18)
# Whole vectors fill these lanes, whose number is no power of 2 lest their arrays meet in the cache.
_WIDE = Sizes(lanes=320, blocks=40, values=2**23)
ACCELERATED = Sizes(lanes=2**14, blocks=16, values=2**24)


def _sizes(is_wide: bool) -> Sizes:
    if resources.devices()[0].platform != "cpu":
        return ACCELERATED if is_wide else NARROW._replace(lanes=_MANY_LEVELS)
    return _WIDE if is_wide else NARROW


def _at_least(needed: int, usual: int) -> int:
    size = usual
    while size < needed:
        size *= _GROWTH
    return size


def _table_rows(columns: Iterable[Array], sizes: Sizes) -> int:
    """Those that a table of these sizes has, given one replicate's columns."""
    return sizes.values // max(row_values(columns), 1)


def held(problem: GroupedProblem) -> int:
    """The replicates like this one that run together: as many as a wide table has room for."""
    laid_out = [*problem.rows.values(), np.asarray(problem.used)]
    slots = math.prod(laid_out[0].shape[:2])
    in_the_table = _table_rows(problem.rows.values(), _sizes(is_wide=True)) // slots
    return min(in_the_table, _MOST_ENTRIES // problem.space.size**2, _MOST_HELD)


class Packed:
    """The rows of a stack of problems. A replicate's `home` is its place in the stack.

    A block takes as long as its longest level, so each replicate's are ranked by their lengths.

    Attributes:
        order: (ranks, replicates): the level of each rank. These three arrays have one column if
            the replicates share their groups; read them with `of_homes`.
        first, counts: the first of that level's rows, and their number. Padding has none.
    """

    def __init__(self, problems: GroupedProblem, is_batch: bool) -> None:
        first, counts, slots = _spans(problems)
        order = np.argsort(-counts, axis=1, kind="stable")
        self.order = order.T
        self.first = np.take_along_axis(first, order, 1).T.astype(np.int32)
        self.counts = np.take_along_axis(counts, order, 1).T.astype(np.int32)
        self.longest = longest = int(counts.max())
        self.is_wide = (is_batch or problems.units >= _MANY_LEVELS) and longest <= LONGEST_LEVEL
        self.sizes = sizes = _sizes(self.is_wide)
        self.padded_rows = max(problems.work, sizes.lanes * longest)  # of one replicate, roughly
        columns = {name: _once(column) for name, column in problems.rows.items()}
        needed = slots * max(map(len, columns.values()), default=1)
        room = _at_least(needed, _table_rows([column[0] for column in columns.values()], sizes))
        (term,), (effect,) = problems.terms, problems.priors
        self.levels = Levels(
            space=problems.space,
            grouping=term.name,
            latent=term.space,
            log_lik=problems.log_lik,
            log_prior=effect.log_density,
            longest=_at_least(longest, _USUAL_ROWS),
            table={name: _by_level(column, room) for name, column in columns.items()},
            strides={name: np.array(slots * (len(c) > 1), np.int32) for name, c in columns.items()},
        )


def of_homes(array: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """The columns of these replicates, even if they all share one."""
    return array.take(homes, 1, mode="clip")


def _once(leaf: Array) -> np.ndarray:
    return np.asarray(leaf[:1] if is_shared(leaf) else leaf)


def _spans(problems: GroupedProblem) -> tuple[np.ndarray, np.ndarray, int]:
    """Each level's first slot and its number of rows, (replicates or 1, levels); and a replicate's
    slots."""
    levels = problems.units
    if problems.used is None:
        width = next(iter(problems.rows.values())).shape[1]
        in_tiles = np.full((1, levels), width)
    else:
        width, in_tiles = problems.used.shape[1], _once(problems.used).sum(1)
    rows = in_tiles
    if problems.codes is not None:
        codes, in_tiles = np.broadcast_arrays(_once(problems.codes[0]), in_tiles)
        places = codes + levels * np.arange(len(codes))[:, None]
        rows = np.bincount(places.ravel(), in_tiles.ravel(), len(codes) * levels)
        rows = rows.astype(int).reshape(-1, levels)
    slots = width * (np.ones_like(rows) if problems.codes is None else ceil_div(rows, width))
    first = np.where(rows > 0, np.cumsum(slots, 1) - slots, 0)
    return first, rows, width * in_tiles.shape[1]


def _by_level(column: np.ndarray, room: int) -> np.ndarray:
    """(room, ...) from (replicates, width, tiles, ...): a level's rows are then in one run."""
    shape = room, *column.shape[3:]
    size = math.prod(shape) * column.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)  # its pages cost nothing until they are written
    start = -memory.ctypes.data % _ALIGNMENT
    table = memory[start : start + size].view(column.dtype).reshape(shape)
    by_tile = column.swapaxes(1, 2)
    table[: math.prod(by_tile.shape[:3])].reshape(by_tile.shape)[...] = by_tile
    return table
