"""What the exact E-step asks of a density whose response is normal and linear in its effects."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.model.space import Space


class NormalColumns(NamedTuple):
    """y = xβ + Σ z b + σ e / `root_weights`. Each is (replicates, rows, columns), with one entry
    on the first axis if the replicates share it."""

    y: np.ndarray  # less its offset
    x: np.ndarray
    z: list[np.ndarray]  # for each grouping
    root_weights: np.ndarray | None


class Covariances(NamedTuple):
    """The entries on and below the diagonal of each block of correlated effects, and their
    derivatives in as many coordinates. Replicates are on the first axis."""

    entries: np.ndarray
    jacobian: np.ndarray
    hessians: np.ndarray  # one for each entry


class NormalDensity:
    """A `log_lik` whose θ is β, then the coordinates of the covariances, then log σ."""

    def blocks(self, space: Space) -> list[list[int]]:
        """For each grouping, the sizes of its blocks of correlated effects."""
        raise NotImplementedError

    def normal_columns(self, rows: Columns) -> NormalColumns:
        raise NotImplementedError

    def covariances(self, space: Space, thetas: np.ndarray) -> Covariances:
        raise NotImplementedError

    def coordinates(self, space: Space, entries: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """The inverse of `covariances`, for a problem with a `scaling`. Each block's eigenvalues
        are first raised to its floor."""
        raise NotImplementedError
