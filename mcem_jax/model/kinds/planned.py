"""What a study of power asks of a kind of model."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Columns
from mcem_jax.model.kinds.base import BaseModel


class Plan(NamedTuple):
    """Simulated data, with the model that made them or the one that is to fit them."""

    model: BaseModel
    table: Columns
    params: Mapping[str, ArrayLike]
    responses: np.ndarray  # (rows, replicates)


@runtime_checkable
class Planned(Protocol):
    """A formula, which can simulate on a design that has no response."""

    @property
    def is_normal(self) -> bool: ...

    def planned(
        self, design: object, params: Mapping[str, ArrayLike], replicates: int, seed: int
    ) -> tuple[Columns, np.ndarray]:
        """The design's columns, and simulated responses, (rows, replicates)."""

    def for_planned(self, plan: Plan) -> Plan:
        """What to give `fit_many`, so that this model analyses those that another simulated."""

    def without(self, term: str) -> "Planned | None":
        """The model less this fixed term, unless that would change what another term means."""
