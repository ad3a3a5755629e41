"""The interface between the driver and the place where a stack's state lives."""

from typing import Protocol

import numpy as np

from mcem_jax.arrays import PyTree
from mcem_jax.engine.driver.ending import Outcome
from mcem_jax.engine.driver.history import Advance
from mcem_jax.estep.base import EStep
from mcem_jax.newton.pooling import Pool
from mcem_jax.parts.method import Method


class Rounds(Protocol):
    """Rounds hold the loop's state for a stack of replicates, and advance it when asked.

    Attributes:
        statuses: each replicate's, on the host.
    """

    statuses: np.ndarray

    @property
    def e_step(self) -> EStep:
        """The one that it runs."""

    def begin(self, method: Method) -> None:
        """Start a method, at the starts or where the `quadrature_start` before it ended."""

    def advance(self) -> Advance | None:
        """Take a round. None means that no replicate is left that it would advance."""

    def finish(self) -> Outcome:
        """End the run. The outcome has replicates first; any that are left say `RUNNING`."""

    def alone(self, place: int) -> tuple[EStep, PyTree, Pool | None]:
        """Return one finished replicate's E-step on the host, its state, and any last sums."""
