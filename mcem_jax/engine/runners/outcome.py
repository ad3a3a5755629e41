"""What a runner hands back: how each run ended, its trace, and evidence for the check."""

from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, Columns, PyTree, is_shared
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.iteration.loop import Ending, Run, State, TraceRow
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton.pooling import Pool
from mcem_jax.parts.method import Method
from mcem_jax.parts.report import Report
from mcem_jax.status import Status

_FIRST_CHECKED = 2  # replicates of a run that the check always sees


class Outcome(NamedTuple):
    """What a result needs of a run."""

    status: Array  # as the run ended, before the audit in `loop.finish`
    iterations: Array
    report: Report | None
    ending: Ending

    @classmethod
    def of(cls, state: State, ending: Ending) -> "Outcome":
        return cls(state.status, state.iteration, state.report, ending)

    @classmethod
    def unfinished(
        cls, method: Method, theta: Array, params: Array, iterations: Array | int, status: Status
    ) -> "Outcome":
        """Of a run that could not be brought to its end: its last `params` alone."""
        code = np.full(theta.shape[1:], int(status))
        report = Report.blank(theta, len(params)) if method.update.reports else None
        needs_moments = report is None and method.sampler.has_draws
        ending = Ending(
            params=params,
            jacobian=np.full((len(params), *theta.shape), np.nan),
            status=code,
            loglik=code * np.nan,
            moments=Moments.zeros(theta) if needs_moments else None,
            draws=0 * code,
            free=theta,
            exact=np.zeros(params.shape, bool),
            penalty=0.0 * code,
            gone=np.zeros(params.shape, bool),
        )
        return cls(code, np.array(iterations), report, ending)


class Paths:
    """The rows of every replicate's trace, gathered as they come."""

    def __init__(self) -> None:
        self.owners: list[np.ndarray] = []
        self.rows: list[TraceRow] = []

    def begin(self, index: np.ndarray, starts: Array) -> None:
        self.add(index, TraceRow.of_starts(starts, len(index)))

    def add(self, index: np.ndarray, rows: TraceRow) -> None:
        """A row for each entry of `index`."""
        self.owners.append(index)
        self.rows.append(rows)

    def extend(self, index: np.ndarray, counts: Array, rows: TraceRow) -> None:
        """Add the first `counts` rows of each of these replicates."""
        new = np.arange(rows.draws.shape[1]) < counts[:, None]
        self.add(np.repeat(index, counts), TraceRow._make(column[new] for column in rows))

    def columns(self, estimates: Array, iterations: Array) -> Columns:
        """A record's traces, each replicate's after the one before."""
        owners = np.concatenate(self.owners)
        order, counts = np.argsort(owners, kind="stable"), iterations + 1
        rank = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
        order = order[rank < counts[owners[order]]]
        joined = (np.concatenate(parts)[order] for parts in zip(*self.rows, strict=True))
        rows, ends = TraceRow._make(joined), np.cumsum(counts)
        # A point that the next iteration refused was never the estimate: show the one before it.
        stood = ~np.append(rows.refused[1:], False)
        stood[ends - counts] = True
        last_that_stood = np.maximum.accumulate(np.where(stood, np.arange(len(stood)), 0))
        params = np.asarray(rows.params)[last_that_stood]
        params[ends - 1] = estimates
        columns = rows._replace(params=params)._asdict()
        return {f"trace_{name}": column for name, column in columns.items() if name != "refused"}


class Evidence(NamedTuple):
    """One replicate as its run left it."""

    e_step: EStep
    problem: Problem
    state: PyTree  # the sampler's
    key: np.ndarray
    cov: np.ndarray  # of the estimate, made positive definite if it was not
    is_kinked: bool  # by the kernels' own audit
    run: Run  # of a kernel, with the programs of that run
    pool: Pool | None = None  # the last sums, if nothing has adjusted them


def to_check(problems: Problem, finished: np.ndarray) -> list[int]:
    """A few of the `finished` replicates: the first two, and those with the least and the greatest
    value of each array of whole numbers, which may be indices."""
    chosen = set(finished[:_FIRST_CHECKED].tolist())
    for leaf in jax.tree.leaves(problems) if len(finished) else ():
        if leaf.dtype.kind == "i" and leaf.size and not is_shared(leaf):
            values = leaf.reshape(len(leaf), -1)
            least, greatest = values.min(1)[finished], values.max(1)[finished]
            chosen |= {finished[least.argmin()], finished[greatest.argmax()]}
    return sorted(chosen)


class Runs(NamedTuple):
    """Of a batch, with its replicates on the first axis."""

    outcome: Outcome
    paths: Paths
    evidence: dict[int, Evidence]  # of some, by place
    for_tests: Columns | None = None  # fields of the record that are otherwise found on first use
