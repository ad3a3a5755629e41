"""A replicate's clusters, in parts of like size whose arrays have a first axis of clusters."""

from typing import NamedTuple

import numpy as np

from mcem_jax.estep.clusters.design import Table
from mcem_jax.estep.dense.predictors import Design, Expanded, Linear
from mcem_jax.model.problems.linear import LinearDensity

_ROWS = 2**10  # in a part; fewer would leave the time to Python, and more would outgrow the cache
# With so few normals in a cluster, lattices gain on independent draws, and work on their matrices
# costs little beside the draws.
_SMALL = 64


class Part(NamedTuple):
    """Some clusters. A short one is filled with copies of its last row, which have no count.

    Attributes:
        table: the response and the counts, as (clusters, rows).
        rows: (clusters, rows), their numbers in the design.
        places: those of the design's loadings that any of these clusters uses.
        normals: (clusters, places); see `Design.normals`.
        is_used: whether each of those is a normal of its cluster's.
    """

    density: LinearDensity
    table: Table
    rows: np.ndarray
    places: np.ndarray
    normals: np.ndarray
    is_used: np.ndarray

    @property
    def is_small(self) -> bool:
        return len(self.places) <= _SMALL

    def loadings(self, whole: np.ndarray) -> np.ndarray:
        """Return (clusters, rows, places)."""
        uses_all = len(self.places) == whole.shape[1]
        return whole[self.rows] if uses_all else whole[self.rows[..., None], self.places]

    def linear(self, whole: Linear) -> Linear:
        """Return its own, whose `fixed` is (predictors, clusters, rows)."""
        return Linear(whole.fixed[:, self.rows], self.loadings(whole.loadings))

    def expanded(self, whole: Expanded) -> Expanded:
        return Expanded(
            at=self.linear(whole.at),
            fixed_rates=whole.fixed_rates[..., self.rows],
            loading_rates={at: self.loadings(own) for at, own in whole.loading_rates.items()},
            bends={pair: self.linear(own) for pair, own in whole.bends.items()},
        )


def parts_of(design: Design) -> list[Part]:
    """Return the parts, from the longest clusters to the shortest."""
    lengths = np.bincount(design.owners)
    by_cluster = np.argsort(design.owners, kind="stable")
    firsts = np.cumsum(lengths) - lengths
    left = np.argsort(-lengths, kind="stable")
    parts = []
    while len(left):
        longest = lengths[left[0]]
        clusters, left = np.split(left, [max(_ROWS // longest, 1)])
        ranks = np.arange(longest)
        last = lengths[clusters, None] - 1
        rows = by_cluster[firsts[clusters, None] + np.minimum(ranks, last)]
        parts.append(_part(design, clusters, rows, is_row=ranks <= last))
    return parts


def _part(design: Design, clusters: np.ndarray, rows: np.ndarray, is_row: np.ndarray) -> Part:
    table = design.table._replace(
        counts=np.asarray(design.table.counts)[0, rows] * is_row,
        response={name: column[0, rows] for name, column in design.table.response.items()},
    )
    normals = design.normals[clusters]
    is_used = normals < design.problem.dimension
    places = np.flatnonzero(is_used.any(0))
    return Part(design.density, table, rows, places, normals[:, places], is_used[:, places])
