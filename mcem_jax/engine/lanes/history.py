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

    def reported(self) -> tuple[Paths, Array]:
        """The traces and the estimates, on the natural scale."""
        homes = np.concatenate([homes for homes, _ in self._steps])
        columns = zip(*(row for _, row in self._steps), strict=True)
        rows = TraceRow._make(np.concatenate(parts, -1) for parts in columns)
        thetas = np.concatenate([rows.params, self.estimates], -1)
        owners = np.concatenate([homes, np.arange(len(self.iterations))])
        params = loop.natural(*among((self.problem, self.constraints), owners), thetas, self.run)
        paths = Paths()
        paths.add(homes, rows._replace(params=params[:, : len(homes)].T))
        return paths, params[:, len(homes) :]
