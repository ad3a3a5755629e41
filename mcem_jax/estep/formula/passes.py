"""The two passes that a sample makes over a block's rows, in NumPy or as programs for the host.

They are most of a batch's time. Compiled, they are twice as fast, and leave Python's lock to
the other threads. A program has one shape, which depends on the length of a level and not on how
many levels or replicates there are.
"""

import numpy as np

from mcem_jax.arrays import Array, ceil_div, namespace
from mcem_jax.compiling import programs
from mcem_jax.estep import lattice
from mcem_jax.estep.base import Setting
from mcem_jax.estep.formula import blocks, motion, posterior, tiles
from mcem_jax.estep.formula.blocks import Block, Found, Place, Shape
from mcem_jax.estep.formula.motion import Posterior
from mcem_jax.estep.formula.rows import Rows
from mcem_jax.estep.formula.sample import Nodes, Sample
from mcem_jax.estep.formula.tiles import Calls
from mcem_jax.model.data.layout import round_down, round_up
from mcem_jax.model.problems.linear import LinearDensity
from mcem_jax.node import Node, static

# A job's fullest bucket is compiled from so many rows in all. NumPy would take more than half a
# second over them each time, whereas the disk keeps the programs for the next. The quadrature
# rule's program gains the least, and waits for twice as many.
_WORTH_A_LATTICE, _WORTH_QUADRATURE = 2**19, 2**20
# From so many rows any other bucket repays its compiling within the job, as a loop over tiles does.
_REPAID_AT_ONCE = 2**22
_MOST_VALUES = 2**18  # rows times draws in a level, beyond which a program would outgrow any cache
# A tile's largest arrays have about this many values, which stay in the processor's cache.
_TILE_VALUES = 2**19
_MOST_LEVELS = 8  # in a tile, so that few are wasted on padding
_NARROWEST, _NARROW = 8, 16  # replicates in a tile: one vector of float32, and two
_TILES_IN_A_CALL = 16  # which take a few milliseconds
_TILES_IN_A_BLOCK = 2 * _TILES_IN_A_CALL  # so that one call runs while the next is begun
_EMPTIEST = 3  # a block that fills less than one part in so many of a tile is quicker in NumPy


class Pass(Node):
    """A pass is a function of a block. Its own arrays are by level."""

    density: LinearDensity = static()
    dtype: str = static()
    dim: int = static()

    def rows(self, block: Block) -> Rows:
        return Rows(self.density, block.data, block.psi, self.dtype, self.dim)

    def __call__(self, block: Block) -> Found:
        raise NotImplementedError


class Climb(Pass):
    """This pass finds each level's `Posterior`."""

    start: Array
    follows: bool = static()

    def __call__(self, block: Block) -> Found:
        rows = self.rows(block)
        peak = posterior.peak(rows, self.start, block.is_real)
        return Found(motion.following(rows.root, peak, self.follows))


class Draw(Pass):
    """This pass draws about the modes, on lattices of so many `points` or by quadrature for 0.

    It finds each level's next spread and the share of its draws that count, and adds up `Sums`.
    """

    posterior: Posterior
    spread: Array
    key: Array
    places: Array  # each level's number in the stream of its key
    points: int = static()

    def sample(self, block: Block) -> Sample:
        if self.points:
            widening = lattice.widening(self.posterior.root, self.spread).astype(self.dtype)
            nodes = Nodes.on_lattices(self.points, self.key, self.places, widening)
        else:
            nodes = Nodes.by_quadrature(self.dim, self.dtype)
        return Sample(self.rows(block), self.posterior, nodes, block.is_real)

    def __call__(self, block: Block) -> Found:
        sample, spread = self.sample(block), self.spread
        share = namespace(spread).ones(spread.shape[1:])
        if self.points:
            spread = lattice.next_spread(self.posterior.root, spread, sample.reach())
            spread *= block.is_real
            share *= sample.least_share()
        return Found((spread, share), sample.sums())


def is_large(setting: Setting, rows: int) -> bool:
    """Return whether a job whose replicates have so many rows gets any programs."""
    return setting.is_batch and setting.replicates * rows >= _WORTH_A_LATTICE


def worth_compiling(
    lengths: list[np.ndarray], setting: Setting, points: int
) -> tuple[tuple[int, ...], ...]:
    """Return for each bucket the points of the `Draw`s that are programs, with 0 for quadrature.
    A bucket that has any has one for its `Climb` too. Few replicates need a finer lattice than the
    first, which has these `points`.

    Args:
        lengths: those of each bucket's levels, as (levels, replicates or 1).
    """
    rows = np.array([own.mean(1).sum() for own in lengths])

    def of_a_bucket(number: int) -> tuple[int, ...]:
        in_the_job = setting.replicates * rows[number]
        is_the_fullest = number == rows.argmax() and is_large(setting, rows.sum())
        is_repaid = setting.is_batch and in_the_job >= _REPAID_AT_ONCE
        fits = lengths[number].max() * lattice.STREAMS * points <= _MOST_VALUES
        if not (fits and (is_the_fullest or is_repaid)):
            return ()
        return (0, points) if in_the_job >= _WORTH_QUADRATURE else (points,)

    return tuple(map(of_a_bucket, range(len(lengths))))


def calls_for(bucket: Block, rows_in_the_job: float, draws: int) -> Calls:
    """Return the sizes of the calls in which a program takes a bucket."""
    room = max(round_down(_TILE_VALUES // bucket.values(draws)), _NARROWEST)
    most_levels = min(round_up(bucket.shape.levels, 0), _MOST_LEVELS)
    levels = min(max(room // _NARROW, 1), most_levels)
    tile = Shape(levels, min(room // levels, blocks.WIDEST))
    return Calls(tile, _TILES_IN_A_CALL if rows_in_the_job >= _REPAID_AT_ONCE else 1)


def block_shape(bucket: Block, tile: Shape) -> Shape:
    """Return the shape of the blocks that go through both passes together, in tiles of this one."""
    down = min(ceil_div(bucket.shape.levels, tile.levels), _TILES_IN_A_BLOCK)
    return Shape(down * tile.levels, _TILES_IN_A_BLOCK // down * tile.replicates)


def served(tile: Shape, block: Block) -> int:
    """Return how many of a block's replicates go to a program. A last few are left to NumPy."""
    left = block.shape.replicates % tile.replicates
    return block.shape.replicates - (left if _EMPTIEST * left < tile.replicates else 0)


def run(work: Pass, block: Block, draws: int, calls: Calls | None, deadline: float) -> Found:
    """Run a pass over a block in parts: by a program that takes such `calls`, or else in NumPy."""
    whole = block.shape
    count = 0 if calls is None else served(calls.tile, block)
    if 0 < count < whole.replicates:
        first = whole._replace(replicates=count)
        places = blocks.places(whole, first)
        both = (run(at.of(work), block.part(at), draws, calls, deadline) for at in places)
        return blocks.joined(both, whole, first)
    if calls is not None and count:
        return tiles.run(work, block, calls, deadline)

    def of_a_part(place: Place) -> Found:
        programs.check(deadline)
        return place.of(work)(block.part(place))

    shape = block.part_shape(draws)
    return blocks.joined(map(of_a_part, blocks.places(whole, shape)), whole, shape)
