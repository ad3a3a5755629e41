"""Every replicate's trace and last estimate. They stay in free coordinates until the run has ended,
so that one call puts them all on the natural scale."""

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.engine.iteration import loop
from mcem_jax.engine.iteration.loop import TraceRow
from mcem_jax.engine.lanes.calling import among
from mcem_jax.engine.runners.outcome import Paths
from mcem_jax.kernels.constraining import Constraints
from mcem_jax.model.problems.problem import Problem


class History:
    """Arrays have replicates last."""

    def __init__(
        self, problem: Problem, constraints: Constraints | None, starts: Array, run: loop.Run
    ) -> None:
        self.problem, self.constraints, self.run = problem, constraints, run
        count = starts.shape[-1]
        self.estimates, self.iterations = np.array(starts), np.zeros(count, int)
        self._steps = [(np.arange(count), TraceRow.of_starts(starts, count))]

    def add(self, homes: np.ndarray, state: loop.State, row: TraceRow) -> None:
        others = (np.full(len(homes), column) for column in row[1:])
        self._steps.append((homes, TraceRow(row.params, *others)))
        self.estimates[:, homes], self.iterations[homes] = state.estimate, state.iteration

    def paths(self) -> Paths:
        """On the natural scale."""
        homes = np.concatenate([homes for homes, _ in self._steps])
        columns = zip(*(row for _, row in self._steps), strict=True)
        rows = TraceRow._make(np.concatenate(parts, -1) for parts in columns)
        paths = Paths()
        paths.add(homes, rows._replace(params=self._natural(homes, rows.params).T))
        return paths

    def params(self) -> Array:
        """The last estimates, likewise."""
        return self._natural(np.arange(len(self.iterations)), self.estimates)

    def _natural(self, homes: np.ndarray, thetas: Array) -> Array:
        return loop.natural(*among((self.problem, self.constraints), homes), thetas, self.run)
