"""Every replicate's trace and last estimate.

They stay in free coordinates until the run has ended, so that one call puts them all on the natural
scale. Arrays have replicates, or rows of the trace, on their last axis.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Columns, among
from mcem_jax.engine.driver.loop import TraceRow
from mcem_jax.kernels.parameters import constraining, natural_scale
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.model.problems.problem import Reporter

_JACOBIAN_VALUES = 2**20  # in one array


class Advance(NamedTuple):
    """What some replicates did in one round."""

    places: np.ndarray  # in their stack
    counts: Array  # of the iterations that each took
    rows: TraceRow  # with a first axis, of which each replicate has filled its count
    estimates: Array


class History:
    def __init__(
        self, reporter: Reporter, constraints: Constraints | None, starts: Array, is_batch: bool
    ) -> None:
        self._reporter, self._constraints, self._is_batch = reporter, constraints, is_batch
        count = starts.shape[-1]
        self.estimates, self.iterations = np.array(starts), np.zeros(count, int)
        self._owners, self._rows = [np.arange(count)], [TraceRow.of_starts(starts)]

    def add(self, advance: Advance) -> None:
        places, counts, rows, estimates = advance
        for slot in range(int(counts.max())):
            filled = np.flatnonzero(counts > slot)
            row = TraceRow._make(column[slot] for column in rows)
            self._owners.append(places[filled])
            self._rows.append(row if len(filled) == len(places) else among(row, filled))
        self.estimates[:, places] = estimates
        self.iterations[places] += counts

    def params(self) -> Array:
        """Return the last estimates on the natural scale."""
        return self._natural(np.arange(len(self.iterations)), self.estimates)

    def columns(self, params: Array) -> Columns:
        """Return a record's traces, each replicate's after the one before. Each ends in `params`,
        which have replicates first."""
        owners = np.concatenate(self._owners)
        order = np.argsort(owners, kind="stable")
        rows = TraceRow._make(np.concatenate(parts, -1) for parts in zip(*self._rows, strict=True))
        path = self._natural(owners, rows.params).T[order]
        rows = among(rows, order)
        ends = np.cumsum(self.iterations + 1)
        # A point that the next iteration refused was never the estimate: show the one before it.
        stood = ~np.append(rows.refused[1:], False)
        stood[ends - self.iterations - 1] = True
        path = np.asarray(path)[np.maximum.accumulate(np.where(stood, np.arange(len(stood)), 0))]
        path[ends - 1] = params
        return rows._replace(params=path.T).as_fields()

    def _natural(self, owners: np.ndarray, thetas: Array) -> Array:
        """The Jacobians that come with the values are large, so they are made a part at a time."""
        length = max(_JACOBIAN_VALUES // len(thetas) ** 2, 1)
        parts = []
        for first in range(0, len(owners), length):
            some = thetas[:, first : first + length]
            index = owners[first : first + length]
            reporter, constraints = among((self._reporter, self._constraints), index)
            if constraints is None:
                parts.append(natural_scale.natural(reporter, some, self._is_batch)[0])
            else:
                parts.append(constraining.natural(constraints, reporter, some, self._is_batch)[0])
        return np.concatenate(parts, -1)
