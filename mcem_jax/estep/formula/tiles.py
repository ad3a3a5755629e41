"""Running a pass over a block as a program for the host.

The program takes *tiles* of one shape, which fit the processor's cache. Python holds its lock while
it makes a call, and with a call for each tile the threads often wait for one another. So a long
job's program goes through many tiles in a call, by a loop that takes longer to compile.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, ceil_div
from mcem_jax.compiling import hardware, programs
from mcem_jax.estep.formula.blocks import Block, Found, Shape

# A pytree whose arrays are by level, and which can be called with a block.
Work = TypeVar("Work", bound=Callable[[Block], Found])
_EFFORT = programs.Effort.LIGHT  # more would double the compiling, and gain a tenth


class Calls(NamedTuple):
    """These are the sizes for which a program is compiled."""

    tile: Shape
    room: int  # for tiles, in one call


class Tiling:
    """A tiling cuts a block of one shape into tiles of another, and joins their results.

    Tiles are on a first axis, with the same replicates one after another. That axis has room for
    whole calls. The tiles at the edges are filled with copies of the last level or replicate.
    """

    def __init__(self, whole: Shape, calls: Calls) -> None:
        self.whole, self.tile = whole, calls.tile
        self.down = ceil_div(whole.levels, self.tile.levels)
        self.across = ceil_div(whole.replicates, self.tile.replicates)
        self.count = self.down * self.across
        self._room = calls.room * ceil_div(self.count, calls.room)

    def of_levels(self, array: np.ndarray, axis: int = -2) -> np.ndarray:
        """Cut an array that has its levels on this axis."""
        array = _lengthened(array, axis, self.down * self.tile.levels)
        before, after = array.shape[:axis], array.shape[axis:][1:]
        by_tile = array.reshape(*before, self.down, self.tile.levels, *after)
        return self._cut_across(np.moveaxis(by_tile, len(before), 0))

    def of_replicates(self, array: Array) -> np.ndarray:
        """Cut an array that has no axis of levels."""
        return self._cut_across(np.asarray(array)[None])

    def _cut_across(self, by_tile: np.ndarray) -> np.ndarray:
        """Cut (tiles down or 1, ..., replicates or 1) along its last axis."""
        *shape, length = by_tile.shape[1:]
        width = self.tile.replicates if length > 1 else 1
        tiles = hardware.read_in_place((self._room, *shape, width), by_tile.dtype)
        columns = tiles[: self.count].reshape(self.across, self.down, *shape, width)
        if length == 1:
            columns[...] = by_tile
            return tiles
        full, left = divmod(length, width)
        split = by_tile[..., : full * width].reshape(len(by_tile), *shape, full, width)
        columns[:full] = np.moveaxis(split, -2, 0)
        columns[full:, ..., :left] = by_tile[..., full * width :]
        columns[full:, ..., left:] = by_tile[..., -1:]
        return tiles

    def of_a_block(self, block: Block) -> Block:
        """Cut a block. The copies of its last level are not real."""
        spare = self.down * self.tile.levels - self.whole.levels
        is_real = np.vstack([block.is_real, np.zeros((spare, block.is_real.shape[1]), bool)])
        data = jax.tree.map(partial(self.of_levels, axis=0), block.data)
        return Block(data, self.of_levels(is_real), self.of_replicates(block.psi))

    def _grid(self, calls: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return (tiles across, tiles down, ...) from one result of each call."""
        tiles = calls[0] if len(calls) == 1 else np.concatenate(calls)
        return tiles[: self.count].reshape(self.across, self.down, *tiles.shape[1:])

    def by_level(self, *calls: np.ndarray) -> np.ndarray:
        """Return (..., levels, replicates)."""
        in_place = np.moveaxis(self._grid(calls), (0, 1), (-2, -4))
        levels = self.down * self.tile.levels
        whole = in_place.reshape(*in_place.shape[:-4], levels, self.across * self.tile.replicates)
        return whole[..., : self.whole.levels, : self.whole.replicates]

    def added(self, *calls: np.ndarray) -> np.ndarray:
        """Return (..., replicates), the sums over the levels."""
        in_place = np.moveaxis(self._grid(calls).sum(1), 0, -2)
        whole = in_place.reshape(*in_place.shape[:-2], self.across * self.tile.replicates)
        return whole[..., : self.whole.replicates]


def _lengthened(array: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Repeat the last entry of an axis until it has this length."""
    if array.shape[axis] == length:
        return array
    return array.take(np.arange(length), axis, mode="clip")


def run(work: Work, block: Block, calls: Calls, deadline: float) -> Found:
    """Return `work(block)`, from the program for such calls."""
    tiling = Tiling(block.shape, calls)
    tiles = jax.tree.map(tiling.of_levels, work), tiling.of_a_block(block)

    def arguments(first: int) -> tuple[Work, Block, np.ndarray]:
        own_work, own_block = jax.tree.map(lambda array: array[first : first + calls.room], tiles)
        return own_work, own_block, np.array(min(tiling.count - first, calls.room))

    def fetched(found: Found) -> Found:
        programs.check(deadline)
        return programs.fetch_soon(found)

    of_each = [arguments(first) for first in range(0, tiling.count, calls.room)]
    with jax.default_device(hardware.host()):
        compiling = programs.request(_in_turn, *of_each[0], effort=_EFFORT)
    program = programs.awaited(compiling, deadline)
    launches = programs.ahead(program(*own) for own in of_each)
    by_level, added = zip(*map(fetched, launches), strict=True)
    return Found(jax.tree.map(tiling.by_level, *by_level), jax.tree.map(tiling.added, *added))


@programs.on_one_thread
def _in_turn(work: Work, block: Block, count: Array) -> Found:
    """Apply the work to the first so many tiles."""
    room = len(block.psi)
    first_work, first_block = jax.tree.map(lambda tiles: tiles[0], (work, block))
    if room == 1:
        return jax.tree.map(lambda result: result[None], first_work(first_block))
    applied = jax.jit(lambda work, block: work(block))  # so that it is traced once

    def add_tile(number: Array, found: Found) -> Found:
        place = {"index": number, "axis": 0, "allow_negative_indices": False}
        take = partial(jax.lax.dynamic_index_in_dim, **place, keepdims=False)
        put = partial(jax.lax.dynamic_update_index_in_dim, **place)
        return jax.tree.map(put, found, applied(*jax.tree.map(take, (work, block))))

    shapes = jax.eval_shape(applied, first_work, first_block)
    empty = jax.tree.map(lambda one: jnp.zeros((room, *one.shape), one.dtype), shapes)
    return jax.lax.fori_loop(0, count, add_tile, empty)
