"""What the driver hands back: how each run ended, its trace, and evidence for the check."""

from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import Columns, PyTree, is_shared, latest, take
from mcem_jax.engine.driver.ending import Outcome
from mcem_jax.estep.base import EStep
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton.pooling import Pool
from mcem_jax.parts.traits import Traits
from mcem_jax.results.record import Record

_FIRST_CHECKED = 2  # replicates of a run that the check always sees


class Evidence(NamedTuple):
    """One replicate as its run left it."""

    e_step: EStep  # on the host, for a stack of that one
    problem: Problem
    state: PyTree  # the E-step's
    key: np.ndarray
    cov: np.ndarray  # of the estimate, made positive definite if it was not
    is_kinked: bool  # by the E-step's own audit
    pool: Pool | None  # the last sums, if they are at hand and nothing has adjusted them


def to_check(problems: Problem, finished: np.ndarray) -> list[int]:
    """Return a few of the `finished` replicates: the first two, and those with the least and the
    greatest value of each array of whole numbers, which may be indices."""
    chosen = set(finished[:_FIRST_CHECKED].tolist())
    for leaf in jax.tree.leaves(problems) if len(finished) else ():
        if leaf.dtype.kind == "i" and leaf.size and not is_shared(leaf):
            values = leaf.reshape(len(leaf), -1)
            least, greatest = values.min(1)[finished], values.max(1)[finished]
            chosen |= {finished[least.argmin()], finished[greatest.argmax()]}
    return sorted(chosen)


class Runs(NamedTuple):
    """The runs of a stack, with its replicates on the first axis."""

    traits: Traits  # of the E-step that made them
    outcome: Outcome
    fields: Columns  # of the record: the traces, and any that are otherwise found on first use
    evidence: dict[int, Evidence]  # of some, by place

    @classmethod
    def join(cls, parts: "list[Runs]", places: list[np.ndarray]) -> "Runs":
        """Put parts in the order of their places. Of two runs in one place, the later counts."""
        index = latest(np.concatenate(places))
        outcome = jax.tree.map(lambda *arrays: np.concatenate(arrays), *(p.outcome for p in parts))
        records = [
            Record(p.fields | {"iterations": np.asarray(p.outcome.iterations)}) for p in parts
        ]
        fields = Record.join(records).take(index).without(["iterations"])
        evidence = {
            int(of_the_part[place]): one
            for part, of_the_part in zip(parts, places, strict=True)
            for place, one in part.evidence.items()
        }
        return cls(parts[0].traits, take(outcome, index), fields, evidence)
