"""The rows of a problem with one grouping, as a few dense arrays by level.

Each replicate's levels are ranked from the longest to the shortest. A *bucket* has the levels of
some consecutive ranks, each padded to the length of the first. So unequal levels need no scatter,
and little padding.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Row, Values, ceil_div, is_on_a_device, is_shared, namespace
from mcem_jax.compiling import programs
from mcem_jax.model.problems.grouped import GroupedProblem


class Ranking(NamedTuple):
    """Each array is (ranks, replicates), with one column if the replicates share their groups."""

    levels: np.ndarray  # the level of each rank
    first_slots: np.ndarray  # where its rows begin, once a replicate's tiles lie end to end
    lengths: np.ndarray  # how many rows it has; a level that only pads a shape has none

    @classmethod
    def of(cls, problems: GroupedProblem) -> "Ranking":
        first_slots, lengths = _spans(problems)
        levels = np.argsort(-lengths, axis=1, kind="stable")
        ranked = (np.take_along_axis(each, levels, 1) for each in (first_slots, lengths))
        return cls(levels.T, *(each.T.astype(np.int32) for each in ranked))


def once(leaf: Values) -> Values:
    """Return a stack's array, with one entry on its first axis if the replicates share it."""
    return leaf[:1] if is_shared(leaf) else leaf


def _spans(problems: GroupedProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return each level's first slot and its number of rows, as (replicates or 1, levels)."""
    levels = problems.units
    if problems.used is None:
        width = next(iter(problems.rows.values())).shape[1]
        in_tiles = np.full((1, levels), width)
    else:
        width = problems.used.shape[1]
        in_tiles = once(np.asarray(problems.used)).sum(1)
    if problems.codes is None:
        rows = in_tiles
        slots = np.full(rows.shape, width)
    else:
        codes, in_tiles = np.broadcast_arrays(once(problems.codes[0]), in_tiles)
        places = codes + levels * np.arange(len(codes))[:, None]
        rows = np.bincount(places.ravel(), in_tiles.ravel(), len(codes) * levels)
        rows = rows.astype(int).reshape(-1, levels)
        slots = width * ceil_div(rows, width)
    return np.where(rows > 0, np.cumsum(slots, 1) - slots, 0), rows


def bucket_ranks(ranking: Ranking, shrinkage: float, least_saving: float) -> Iterator[slice]:
    """Yield the ranks of each bucket, which leave out the levels that no replicate has.

    A new bucket begins at a level that is shorter than the last one's first by the factor
    `shrinkage`, if that spares each replicate at least `least_saving` rows of padding.
    """
    longest = ranking.lengths.max(1)
    longest = longest[longest > 0].astype(int)
    remaining = np.arange(len(longest), 0, -1)
    first = 0
    while first < len(longest):
        savings = (longest[first] - longest) * remaining
        begins_another = (longest <= shrinkage * longest[first]) & (savings >= least_saving)
        end = int(begins_another.argmax()) or len(longest)
        yield slice(first, end)
        first = end


def bucket_rows(
    problems: GroupedProblem, ranking: Ranking, ranks: slice, length: int | None = None
) -> Row:
    """Return each column as (levels, rows, ..., replicates or 1). A short level repeats its last
    row, so that its padding is as finite as its data."""
    lengths = ranking.lengths[ranks, None]
    in_level = np.minimum(np.arange(length or lengths.max())[:, None], np.maximum(lengths - 1, 0))
    width = next(iter(problems.rows.values())).shape[1]
    slots = np.moveaxis(ranking.first_slots[ranks, None] + in_level, -1, 0)
    tile, place = np.divmod(slots, width)
    columns = {}
    for name, column in problems.rows.items():
        arguments = once(column), place, tile
        if is_on_a_device(column):
            # Outside a program, JAX would write out an index for every value that it gathers.
            columns[name] = programs.launch(_at_slots, *arguments, effort=programs.Effort.LIGHT)
        else:
            columns[name] = _at_slots(*arguments)
    return columns


def _at_slots(stack: Array, place: Array, tile: Array) -> Array:
    """Gather some rows of each replicate. In NumPy's memory the replicates are still first, as a
    device holds them."""
    if len(place) == 1 and isinstance(stack, np.ndarray):  # `take` is several times as fast
        end_to_end = stack.reshape(len(stack), stack.shape[1] * stack.shape[2], *stack.shape[3:])
        gathered = end_to_end.take(place[0] * stack.shape[2] + tile[0], 1)
    else:
        gathered = stack[np.arange(len(stack))[:, None, None], place, tile]
    return namespace(gathered).moveaxis(gathered, 0, -1)
