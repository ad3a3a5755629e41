"""The one pass over the rows. What replicates share is computed once.

The first grouping's columns in a level are QR, for an orthonormal Q. Every other column is split
into its part along Q and its part within levels, so that no digit of a small residual is lost
beside large effects.
"""

from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.kernels.normal import clustering
from mcem_jax.kernels.normal.clustering import Members
from mcem_jax.kernels.normal.matrices import Adder, gram, joined, product
from mcem_jax.model.problems.normal import NormalColumns

_RANK = 1e-12  # an eigenvalue of a level's ZᵀZ that is rounding, as a share of the greatest


class Together(NamedTuple):
    """Of the other groupings' columns, of which each cluster has m."""

    along: np.ndarray  # (replicates, clusters, levels, effects, m)
    within: np.ndarray  # (replicates, clusters, m, m)
    with_data: np.ndarray  # (replicates, clusters, m, data), likewise within levels


class Part(NamedTuple):
    """Of a set of clusters. The data are the columns of X, and then y less X times the centre."""

    root: np.ndarray  # (replicates, clusters, levels, effects, effects): R
    along: np.ndarray  # (replicates, clusters, levels, effects, data)
    together: Together | None


class Products(NamedTuple):
    parts: list[Part]
    within: np.ndarray  # (replicates, data, data)
    centre: np.ndarray  # (replicates, coefficients): by least squares, which keeps y's digits
    log_jacobian: np.ndarray  # (replicates,), of the weighting

    def of(self, places: np.ndarray) -> "Products":
        """Of some of the replicates."""
        return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[places], self)


class Design:
    """The rows of replicates that have the same groups.

    Attributes:
        order: the groupings, `largest_first`. Other lists here are in that order.
        x, y, z: each times the root of its weight.
    """

    def __init__(self, columns: NormalColumns, codes: list[np.ndarray]) -> None:
        self.order = clustering.largest_first(codes, [z.shape[-1] for z in columns.z])
        self.codes, self.rows = [codes[at] for at in self.order], len(codes[0])
        self.x, self.y, self.z = columns.x, columns.y, [columns.z[at] for at in self.order]
        self.log_jacobian = np.zeros(1)
        if (weights := columns.root_weights) is not None:
            self.x, self.y, *self.z = (column * weights for column in (self.x, self.y, *self.z))
            self.log_jacobian = np.log(weights).sum((1, 2))
        self.dims = [z.shape[-1] for z in self.z]
        self.sets = clustering.gathered(self.codes, self.dims)
        # Each has a last place that stays 0, for the padding.
        self._adders = [Adder(own, int(own.max()) + 2) for own in self.codes]

    def _by_level(self, grouping: int, columns: np.ndarray) -> np.ndarray:
        """(replicates, levels, effects, columns): Zᵀ times the columns."""
        return self._adders[grouping](self.z[grouping][..., None] * columns[..., None, :])

    def products(self) -> Products:
        squares, axes = np.linalg.eigh(self._by_level(0, self.z[0]))
        sizes = np.sqrt(np.where(squares > _RANK * squares[..., -1:], squares, 0))[..., None]
        root = sizes * axes.mT
        to_along = np.where(sizes > 0, 1 / sizes, 0) * axes.mT

        def split(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            along = product(to_along, self._by_level(0, columns))
            effects = product(to_along.mT, along).take(self.codes[0], 1)
            return along, columns - product(self.z[0][..., None, :], effects)[..., 0, :]

        centre = np.linalg.pinv(gram(self.x, self.x), hermitian=True) @ gram(self.x, self.y)
        fitted = centre.mT @ np.ascontiguousarray(self.x.mT)  # quicker with the rows last
        centred = self.y - fitted.mT
        alongs, withins = zip(split(self.x), split(centred), strict=True)
        along = joined(list(alongs), -1)
        within = joined([joined([gram(a, b) for b in withins], -1) for a in withins], -2)
        with_data = [
            joined([self._by_level(other, columns) for columns in withins], -1)
            for other in range(1, len(self.z))
        ]
        parts = []
        for members in self.sets:
            together = self._together(members, to_along, with_data) if with_data else None
            parts.append(Part(root[:, members[0]], along[:, members[0]], together))
        return Products(parts, within, centre[..., 0], self.log_jacobian)

    def _together(
        self, members: Members, to_along: np.ndarray, with_data: list[np.ndarray]
    ) -> Together:
        slots = [_slots(own, codes) for own, codes in zip(members, self.codes, strict=True)]
        rows, others = np.flatnonzero(slots[0] >= 0), range(1, len(members))

        def crossed(first: int, second: int) -> np.ndarray:
            """(replicates, clusters, the first's effects, the second's)."""
            (clusters, room), other_room = members[first].shape, members[second].shape[1]
            places = slots[first][rows] * other_room + slots[second][rows] % other_room
            terms = self.z[first][:, rows, :, None] * self.z[second][:, rows, None, :]
            sums = Adder(places, clusters * room * other_room)(terms)
            sums = sums.reshape(len(sums), clusters, room, other_room, *terms.shape[2:])
            return sums.swapaxes(3, 4).reshape(len(sums), clusters, room * self.dims[first], -1)

        with_first = joined([crossed(0, other) for other in others], -1)
        with_first = with_first.reshape(len(with_first), *members[0].shape, self.dims[0], -1)
        along = product(to_along[:, members[0]], with_first)
        whole = joined([joined([crossed(a, b) for b in others], -1) for a in others], -2)
        of_data = [sums[:, own] for sums, own in zip(with_data, members[1:], strict=True)]
        of_data = [sums.reshape(*sums.shape[:2], -1, sums.shape[-1]) for sums in of_data]
        return Together(along, whole - gram(along, along, kept=2), joined(of_data, -2))


def _slots(members: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Where each row's level is among the flattened members, or -1."""
    slots = np.full(codes.max() + 2, -1)
    slots[members.ravel()] = np.arange(members.size)
    return slots[codes]
