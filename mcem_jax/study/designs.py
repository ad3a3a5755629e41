"""The design of each size in a study of power: one table, or a new one for each replicate."""

import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcem_jax import checks
from mcem_jax.model.data import columns

# Calls of a design function. If they all give one table, it is taken to give no other. One that
# gives another in a fifth of its calls is mistaken so once in a thousand studies.
_TRIED = 32
_MOST_VALUES = 2**28  # rows times replicates, which are held at once


class Sized(NamedTuple):
    """One size's design.

    Attributes:
        table: the design, or one draw of it.
        draw: gives a replicate's own table from its number, if the design is random.
    """

    size: float
    table: object
    draw: Callable[[int], object] | None = None


def by_size(
    design: object, sizes: Sequence[float] | None, replicates: int, seed: int
) -> list[Sized]:
    """Return them by rising size, once all are known to be within the limit. The size of a lone
    table is its number of rows."""
    if callable(design) != (sizes is not None):
        raise ValueError("sizes goes with a design that is a function from a size to a table")
    if not callable(design):
        return [Sized(_rows(design, replicates), design)]
    wanted = sorted(set(np.atleast_1d(np.asarray(sizes)).tolist()))
    if not wanted:
        raise ValueError("sizes is empty")
    for size in wanted:
        checks.between("each of sizes", size)
    draws = [_drawing(design, size, [seed, place]) for place, size in enumerate(wanted)]
    found = [Sized(size, draw(0), draw) for size, draw in zip(wanted, draws, strict=True)]
    for sized in found:
        _rows(sized.table, replicates)
    return found


def is_random(sized: Sized) -> bool:
    draw, first = sized.draw, _content(sized.table)
    return draw is not None and any(_content(draw(at)) != first for at in range(1, _TRIED))


def _drawing(
    design: Callable[..., object], size: float, seed: list[int]
) -> Callable[[int], object]:
    takes_a_generator = "rng" in inspect.signature(design).parameters

    def draw(replicate: int) -> object:
        if not takes_a_generator:
            table = design(size)
        else:
            table = design(size, rng=np.random.default_rng([*seed, replicate, 1]))
        return columns.snapshots([table])[0]  # it may fill the same arrays again

    return draw


def _rows(table: object, replicates: int) -> int:
    rows = columns.common_length({n: columns.read(table, n) for n in columns.names_of(table)})
    if rows * replicates > _MOST_VALUES:
        raise ValueError(f"rows times replicates are past the limit of {_MOST_VALUES:,}")
    return rows


def _content(table: object) -> dict[str, bytes | str]:
    each = {name: columns.read(table, name) for name in columns.names_of(table)}
    return {
        n: repr(own.tolist()) if own.dtype == object else own.tobytes() for n, own in each.items()
    }
