"""What the formula's E-step asks of a density whose rows see their effects through one predictor.

That linear predictor is η = offset + xβ + zΛu, where the effects u are standard normal. A row may
also read a few *own predictors*, such as the log of a dispersion or an ordinal response's two
thresholds, each of which is linear in coefficients of its own.

Replicates are the last axis of every array here, and it has length 1 if they share the array.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mcem_jax.arrays import Array, Row
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.space import Space

ETA = 0  # the number of η among the variables of a row's expansion; the own predictors follow


class LinearRows(NamedTuple):
    """Rows by level. A design is (levels, rows, columns, replicates), and any other array has one
    column. None stands for a column of ones."""

    x: Array
    z: Array | None
    own: tuple[Array | None, ...]  # the design of each own predictor
    offset: Array
    counts: Array | None  # how many rows each stands for, which is 0 for one that pads a level
    response: Row  # the columns that the family reads


class Chart(NamedTuple):
    """The coordinates ψ in which all the predictors are linear, as a function of θ.

    They are β, the coefficients of each own predictor in turn, and the lower triangle of Λ. β is
    also the start of θ, so only the others have derivatives here, and only in the rest of θ.
    """

    psi: Array
    jacobian: Array  # (other ψ, other θ, replicates)
    hessians: Array  # (other ψ, other θ, other θ, replicates)


class LinearDensity:
    """A `log_lik` of that form, for a problem with one grouping."""

    @property
    def is_built_in(self) -> bool:
        """Whether it has no code of a user's, and so has its derivatives written out."""
        raise NotImplementedError

    def linear_rows(self, space: Space, rows: Row) -> LinearRows:
        """Arrange a problem's columns, each of them (levels, rows, columns, replicates)."""
        raise NotImplementedError

    def tallied(self, buckets: Sequence[LinearRows]) -> LinearRows | None:
        """Return a few rows with the same sum of `expand_rest` as all these, if there are such."""
        raise NotImplementedError

    def chart(self, space: Space, theta: Array) -> Chart:
        raise NotImplementedError

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        """Return the terms of each row's log-likelihood that depend on η."""
        raise NotImplementedError

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        """Return its other terms, which need no draws."""
        raise NotImplementedError
