"""Every replicate's trace and last estimate.

They stay in free coordinates until the run has ended, so that one call puts them all on the natural
scale.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Columns, among, to_first
from mcem_jax.engine.driver.loop import TraceRow
from mcem_jax.kernels.parameters import constraining, natural_scale
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.model.problems.problem import Reporter

_JACOBIAN_VALUES = 2**17  # in one array, which then stays in the cache


class Advance(NamedTuple):
    """What some replicates did in one round. They are on the first axis of each array."""

    places: np.ndarray  # in their stack
    counts: np.ndarray  # of the iterations that each took
    rows: TraceRow  # with a second axis, of which each replicate has filled its count
    estimates: Array


class _Piece(NamedTuple):
    """Some rows of the traces, one replicate's after another's."""

    places: np.ndarray
    firsts: np.ndarray  # the iteration of each replicate's first row here
    counts: np.ndarray
    rows: TraceRow


class History:
    """The reporter, the constraints and the starts have their replicates last."""

    def __init__(
        self, reporter: Reporter, constraints: Constraints | None, starts: Array, is_batch: bool
    ) -> None:
        self._reporter, self._constraints, self._is_batch = reporter, constraints, is_batch
        count = starts.shape[-1]
        self.estimates, self.iterations = np.array(starts), np.zeros(count, int)
        rows = to_first(TraceRow.of_starts(starts))
        self._pieces = [_Piece(np.arange(count), np.zeros(count, int), np.ones(count, int), rows)]

    def add(self, advance: Advance) -> None:
        places, counts, rows, estimates = advance
        slots = np.arange(rows.draws.shape[1])
        filled = np.flatnonzero(counts[:, None] > slots)
        flat = (column.reshape(-1, *column.shape[2:]) for column in rows)
        rows = TraceRow._make(column.take(filled, 0) for column in flat)
        before = self.iterations[places]
        self._pieces.append(_Piece(places, before + 1, counts, rows))
        self.estimates[:, places] = estimates.T
        self.iterations[places] = before + counts

    def params(self) -> Array:
        """Return the last estimates on the natural scale, with replicates last."""
        return self._made_natural(self.estimates.T, np.arange(len(self.iterations))).T

    def columns(self, params: Array) -> Columns:
        """Return a record's traces, each replicate's after the one before. Each ends in `params`,
        which have replicates first."""
        lengths = self.iterations + 1
        ends = np.cumsum(lengths)
        rows = self._in_order(ends - lengths)
        path = self._made_natural(np.asarray(rows.params), np.arange(len(lengths)).repeat(lengths))
        # A point that the next iteration refused was never the estimate: show the one before it.
        is_refused = np.append(rows.refused[1:], False)
        is_refused[ends - lengths] = False
        refused = np.flatnonzero(is_refused)
        follows_an_estimate = ~is_refused[refused - 1]
        path[refused] = path[np.maximum.accumulate(follows_an_estimate * (refused - 1))]
        path[ends - 1] = params
        return rows._replace(params=path.T).as_fields()

    def _in_order(self, beginnings: np.ndarray) -> TraceRow:
        """Return all the rows, given where each replicate's begin. They are filled in one
        coordinate at a time, which NumPy does several times as fast as whole rows."""
        total = sum(len(piece.rows.draws) for piece in self._pieces)
        blank = self._pieces[0].rows
        whole = [np.empty((*column.shape[1:], total), column.dtype) for column in blank]
        for places, firsts, counts, rows in self._pieces:
            shifts = beginnings[places] + firsts - (np.cumsum(counts) - counts)
            positions = shifts.repeat(counts)
            positions += np.arange(len(positions))
            for column, own in zip(whole, rows, strict=True):
                coordinates, by_coordinate = np.atleast_2d(column), np.atleast_2d(own.T)
                for coordinate, values in zip(coordinates, by_coordinate, strict=True):
                    coordinate[positions] = values
        return TraceRow._make(column.T for column in whole)

    def _made_natural(self, thetas: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Return rows on the natural scale. The Jacobians that come with the values are large, so
        they are made a part at a time."""
        length = max(_JACOBIAN_VALUES // thetas.shape[1] ** 2, 1)
        values = np.empty((len(thetas), self._reporter.space.bounds.shape[1]))
        for first in range(0, len(owners), length):
            some, index = thetas[first : first + length].T, owners[first : first + length]
            reporter, constraints = among((self._reporter, self._constraints), index)
            if constraints is None:
                found = natural_scale.natural(reporter, some, self._is_batch)
            else:
                found = constraining.natural(constraints, reporter, some, self._is_batch)
            values[first : first + length] = found[0].T
        return values
