"""Laying out a stack's rows and levels for `kernels.lanes`, in arrays of fixed sizes."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, ceil_div, is_shared
from mcem_jax.engine.runners import resources
from mcem_jax.kernels.lanes.blocks import Lanes, Levels
from mcem_jax.model.data.layout import round_up, row_values
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.samplers.in_lanes import LONGEST_LEVEL

_ALIGNMENT = 64  # bytes, at which a CPU's programs read an array in place
_USUAL_ROWS = 256  # rows in a level, until one has more
_GROWTH = 4  # of a size that does not suffice; each is a new program
_MOST_HELD = 2**13  # replicates, beside which the last few iterations of a stack cost little
_MOST_ENTRIES = 2**18  # in one matrix of the controller's, over all those replicates
_MANY_LEVELS = 2**10  # which fill wide blocks even in a single fit


class Sizes(NamedTuple):
    """Of a program's arrays."""

    width: int  # lanes in a block
    lanes: int  # in a call
    replicates: int  # in a call
    values: int  # in the table of rows


NARROW = Sizes(width=16, lanes=2**10, replicates=8, values=2**18)
# Whole vectors fill this block, whose width is no power of 2 lest its arrays meet in the cache.
_WIDE = Sizes(width=320, lanes=64 * 320, replicates=2**9, values=2**22)
ACCELERATED = Sizes(width=2**16, lanes=2**16, replicates=2**13, values=2**24)


def _sizes(is_wide: bool) -> Sizes:
    """An accelerator takes a whole call as one block."""
    if resources.devices()[0].platform == "cpu":
        return _WIDE if is_wide else NARROW
    return ACCELERATED if is_wide else NARROW._replace(width=NARROW.lanes)


def _at_least(needed: int, usual: int) -> int:
    size = usual
    while size < needed:
        size *= _GROWTH
    return size


def _table_rows(columns: Iterable[Array], sizes: Sizes) -> int:
    """Those that a table of these sizes has, given one replicate's columns."""
    return sizes.values // round_up(max(row_values(columns), 1), 0)


def held(problem: GroupedProblem) -> int:
    """The replicates like this one that run together: as many as a wide table has room for."""
    laid_out = [*problem.rows.values(), np.asarray(problem.used)]
    slots = math.prod(laid_out[0].shape[:2])
    in_the_table = _table_rows(problem.rows.values(), _sizes(is_wide=True)) // slots
    return min(in_the_table, _MOST_ENTRIES // problem.space.size**2, _MOST_HELD)


class Call(NamedTuple):
    """Some levels of some of the replicates that were asked for."""

    members: np.ndarray  # among those replicates
    owner: np.ndarray  # of each lane, among the members
    level: np.ndarray
    work: int  # at most, in rows times costs


class Packed:
    """The rows of a stack of problems. A replicate's `home` is its place in the stack."""

    def __init__(self, problems: GroupedProblem, count: int, is_batch: bool) -> None:
        self.first, self.counts, slots = _spans(problems, count)
        self.longest = longest = int(self.counts.max())
        self.is_wide = (is_batch or problems.units >= _MANY_LEVELS) and longest <= LONGEST_LEVEL
        self.sizes = sizes = _sizes(self.is_wide)
        self.padded_rows = max(problems.work, sizes.width * longest)  # of one replicate, roughly
        self.is_ragged = bool(self.counts[self.counts > 0].min() < longest)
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
            width=sizes.width,
            longest=_at_least(longest, _USUAL_ROWS),
            table={name: _by_level(column, room) for name, column in columns.items()},
            strides={name: np.array(slots * (len(c) > 1), np.int32) for name, c in columns.items()},
        )

    def calls(self, homes: np.ndarray, costs: np.ndarray, least: int = 1) -> Iterator[Call]:
        """The levels of these replicates, in at `least` so many calls if they are enough. A block
        takes as long as its slowest lane, so lanes of like cost and length go together."""
        order, sizes = np.argsort(costs, kind="stable"), self.sizes
        ranks, levels = np.nonzero(self.counts[homes[order]])
        most = min(sizes.lanes, sizes.width * ceil_div(len(ranks), least * sizes.width))
        first = 0
        while first < len(ranks):
            last = min(first + most, int(np.searchsorted(ranks, ranks[first] + sizes.replicates)))
            members = order[ranks[first] : ranks[last - 1] + 1]
            owner, level = ranks[first:last] - ranks[first], levels[first:last]
            if self.is_ragged:
                rows = self.counts[homes[members][owner], level]
                alike = np.lexsort((rows, costs[members][owner]))
                owner, level = owner[alike], level[alike]
            work = max(len(owner), sizes.width) * self.longest * int(costs[members[-1]] + 1)
            yield Call(members, owner, level, work)
            first = last

    def lanes(self, call: Call, homes: np.ndarray, latents: np.ndarray) -> Lanes:
        home, room = homes[call.members][call.owner], self.sizes.lanes

        def whole(numbers: np.ndarray) -> np.ndarray:
            return padded(numbers.astype(np.int32), room)

        return Lanes(
            used=np.array(len(home), np.int32),
            owner=whole(call.owner),
            home=whole(home),
            level=whole(call.level),
            first=whole(self.first[home, call.level]),
            rows=whole(self.counts[home, call.level]),
            latents=padded(latents, room),
        )


def padded(array: Array, length: int) -> np.ndarray:
    """With zeros on the last axis."""
    whole = np.zeros((*array.shape[:-1], length), array.dtype)
    whole[..., : array.shape[-1]] = array
    return whole


def _once(leaf: Array) -> np.ndarray:
    return np.asarray(leaf[:1] if is_shared(leaf) else leaf)


def _spans(problems: GroupedProblem, count: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each level's first slot and its number of rows, (replicates, levels); and a replicate's
    slots. A padding level has no rows."""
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
    first = np.cumsum(slots, 1) - slots
    first, rows = (np.broadcast_to(array, (count, levels)) for array in (first, rows))
    return first, rows, width * in_tiles.shape[1]


def _by_level(column: np.ndarray, room: int) -> np.ndarray:
    """(room, ...) from (replicates, width, tiles, ...): a level's rows are then in one run."""
    shape = room, *column.shape[3:]
    size = math.prod(shape) * column.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)  # its pages cost nothing until they are written
    start = -memory.ctypes.data % _ALIGNMENT
    table = memory[start : start + size].view(column.dtype).reshape(shape)
    by_tile = column.swapaxes(1, 2)
    table[: math.prod(by_tile.shape[:3])].reshape(by_tile.shape)[...] = by_tile
    return table
