"""Coordinates for the logit of the extra zeros, in which a share can go to 0.

The engine finds an edge along one coordinate. So each cell of the formula's factors that can have a
share of its own gets a coordinate, which adds to the logit of that cell's rows and of no others.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcem_jax.glmm.design.matrices import Variable
from mcem_jax.glmm.design.predictors import Part

_SPANNED = 1e-7  # what rounding leaves of a unit vector that others span


class Coordinates(NamedTuple):
    basis: np.ndarray  # the users' coefficients from these
    cells: int  # so many of the first are cells', and have an edge at -∞
    cover: tuple[int, ...]  # some of those, whose cells have every row between them
    within: tuple[tuple[int, int], ...]  # a cell, and another coordinate that acts only in it


class _Cell(NamedTuple):
    term: int  # the place of its partition
    rows: np.ndarray


def coordinates(part: Part, is_zero: np.ndarray) -> Coordinates:
    size = len(part.names)
    distinct_rows = np.unique(part.x, axis=0)
    if len(distinct_rows) == size:
        return Coordinates(np.linalg.inv(distinct_rows), size, tuple(range(size)), ())
    span = _Span(part.standard_x)
    partitions = [cells for cells in _partitions(part) if all(map(span.holds, cells))]
    # Two factors have a cell too many. The one left out has the most zeros, so is the least likely
    # to need an edge.
    every_cell = [_Cell(term, rows) for term, cells in enumerate(partitions) for rows in cells]
    every_cell.sort(key=lambda cell: is_zero[cell.rows].mean())
    kept = [cell for cell in every_cell if span.add(span.of(cell.rows))]
    counts = Counter(cell.term for cell in kept)
    whole = [term for term, cells in enumerate(partitions) if counts[term] == len(cells)]
    first_whole = whole[0] if whole else None
    cover = tuple(place for place, cell in enumerate(kept) if cell.term == first_whole)
    within = []
    for place, cell in enumerate(kept):
        for direction in span.vanishing_outside(cell.rows):
            if span.add(direction):
                within.append((place, len(span.columns) - 1))
    for direction in np.eye(size):
        span.add(span.beyond(direction))
    return Coordinates(part.basis @ np.transpose(span.columns), len(kept), cover, tuple(within))


def _partitions(part: Part) -> Iterator[list[np.ndarray]]:
    """The rows of each cell: for the factors of each highest term, or else for the constant."""
    codes = {
        variable: _codes(variable) for product in part.matrix.products for variable, _ in product
    }
    factors = (
        frozenset(variable for variable, _ in product if codes[variable] is not None)
        for product in part.matrix.products
    )
    terms = list(dict.fromkeys(factors))
    for term in terms:
        if any(term < other for other in terms):
            continue
        keys = [own for variable, own in codes.items() if variable in term and own is not None]
        cell = np.unique([np.zeros(len(part.x)), *keys], axis=1, return_inverse=True)[1].ravel()
        yield [np.flatnonzero(cell == one) for one in range(cell.max() + 1)]


def _codes(variable: Variable) -> np.ndarray | None:
    """Of a factor, or of a number with two values."""
    values = variable.on(variable.evaluator.training)
    if not isinstance(values, dict):
        return values
    first, *others = values.values()
    return first if not others and len(np.unique(first)) <= 2 else None


class _Span:
    """Independent directions in the span of some orthogonal columns of mean square 1."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x
        self.columns: list[np.ndarray] = []
        self._orthonormal = np.zeros((0, x.shape[1]))

    def of(self, rows: np.ndarray) -> np.ndarray:
        """The direction nearest to these rows' indicator."""
        return self.x[rows].sum(0) / len(self.x)

    def holds(self, rows: np.ndarray) -> bool:
        share = len(rows) / len(self.x)
        return bool((self.of(rows) ** 2).sum() > (1 - _SPANNED) * share)

    def vanishing_outside(self, rows: np.ndarray) -> np.ndarray:
        """The directions that are 0 in all other rows, and have a mean of 0 in these."""
        centred = (self.x[rows] - self.x[rows].mean(0)) / np.sqrt(len(self.x))
        _, lengths, directions = np.linalg.svd(centred, full_matrices=False)
        return directions[lengths > 1 - _SPANNED] if len(rows) < len(self.x) else directions[:0]

    def beyond(self, direction: np.ndarray) -> np.ndarray:
        """What the columns so far leave of a direction, at unit length; or 0."""
        rest = direction - self._orthonormal.T @ (self._orthonormal @ direction)
        length = np.linalg.norm(rest)
        return rest / length if length > _SPANNED * np.linalg.norm(direction) else 0 * rest

    def add(self, direction: np.ndarray) -> bool:
        """Take it as a column, unless the others span it."""
        rest = self.beyond(direction)
        if rest.any():
            self.columns.append(direction)
            self._orthonormal = np.vstack([self._orthonormal, rest])
        return bool(rest.any())
