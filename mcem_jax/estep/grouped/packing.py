"""Laying out a stack's rows for the programs in lanes, in arrays of fixed sizes."""

import math
from typing import NamedTuple

import numpy as np

from mcem_jax.compiling import hardware
from mcem_jax.estep.buckets import Ranking, once
from mcem_jax.estep.grouped.blocks import Levels
from mcem_jax.estep.lattice import HELD_VALUES
from mcem_jax.model.data.layout import row_values
from mcem_jax.model.problems.grouped import GroupedProblem

LONGEST_LEVEL = 4096  # rows; a longer one would leave most lanes idle
_USUAL_ROWS = 256  # rows in a level, until one has more
_GROWTH = 4  # of a size that does not suffice; each is a new program
_MANY_LEVELS = 2**10  # which fill wide blocks even in a single fit


class Sizes(NamedTuple):
    """These are the fixed sizes of a program's arrays."""

    lanes: int
    strips: int  # of lanes in a call
    blocks: int  # in a call, over all its strips
    values: int  # in the table of rows


NARROW = Sizes(lanes=32, strips=1, blocks=32, values=2**18)
# Whole vectors fill these lanes, whose number is no power of 2 lest their arrays meet in the cache.
# A call takes some milliseconds, so that a thread seldom needs Python's lock to begin the next.
_WIDE = Sizes(lanes=320, strips=8, blocks=80, values=HELD_VALUES)


def _at_least(needed: int, usual: int) -> int:
    size = usual
    while size < needed:
        size *= _GROWTH
    return size


class Packed:
    """The rows of a stack of problems, in one table.

    A block takes as long as its longest level, so a lane takes its levels by their `Ranking`.
    """

    def __init__(self, problems: GroupedProblem, ranking: Ranking, is_batch: bool) -> None:
        self.longest = longest = int(ranking.lengths.max())
        self.is_wide = (is_batch or problems.units >= _MANY_LEVELS) and longest <= LONGEST_LEVEL
        self.sizes = sizes = _WIDE if self.is_wide else NARROW
        self.padded_rows = max(problems.work, sizes.lanes * longest)  # of one replicate, roughly
        columns = {name: once(np.asarray(column)) for name, column in problems.rows.items()}
        laid_out = next(iter(columns.values()), problems.used)
        assert laid_out is not None
        slots = math.prod(laid_out.shape[1:3])
        needed = slots * max(map(len, columns.values()), default=1)
        in_a_row = max(row_values(column[0] for column in columns.values()), 1)
        room = _at_least(needed, sizes.values // in_a_row)
        self.levels = Levels.of(problems).replace(
            longest=_at_least(longest, _USUAL_ROWS),
            table={name: _by_level(column, room) for name, column in columns.items()},
            strides={name: np.array(slots * (len(c) > 1), np.int32) for name, c in columns.items()},
        )


def _by_level(column: np.ndarray, room: int) -> np.ndarray:
    """(room, ...) from (replicates, width, tiles, ...): a level's rows are then in one run."""
    table = hardware.read_in_place((room, *column.shape[3:]), column.dtype)
    by_tile = column.swapaxes(1, 2)
    table[: math.prod(by_tile.shape[:3])].reshape(by_tile.shape)[...] = by_tile
    return table
