"""The one pass over the rows. What replicates share is computed once.

The first grouping's columns in a level are QR, for an orthonormal Q. Every other column is split
into its part along Q and its part within levels, so that no digit of a small residual is lost
beside large effects.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import namespace
from mcem_jax.kernels.normal import clustering
from mcem_jax.kernels.normal.clustering import Members
from mcem_jax.kernels.normal.matrices import Adder, definite_inverse, eigh, gram, joined, product
from mcem_jax.model.problems.normal import NormalColumns

_RANK = 1e-12  # an eigenvalue of a level's ZᵀZ that is rounding, as a share of the greatest
_CLUSTERS_RANK = 1e-10  # the same for a whole cluster's, which has more rounding
_FINE = 1e-7  # what rounding may do to a log-likelihood before clusters are taken whole
_MOST_WHOLE = 2000  # effects in such a cluster; an iteration takes seconds there
_ROUNDING = 1e-15  # an eigenvalue of XᵀX that counts as 0, as a share of the greatest
_RIDGE = 1e-12  # as a share of a diagonal, for least squares that need only be rough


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


class Whole(NamedTuple):
    """Of a set of clusters, with the m columns of all the groupings as one QR."""

    root: np.ndarray  # (replicates, clusters, m, m)
    along: np.ndarray  # (replicates, clusters, m, data)


class Products(NamedTuple):
    parts: Sequence[Part | Whole]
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
            self.log_jacobian = namespace(weights).log(weights).sum((1, 2))
        self.dims = [z.shape[-1] for z in self.z]
        self.sets = clustering.gathered(self.codes, self.dims)
        # Each has a last place that stays 0, for the padding.
        self._adders = [Adder(own, int(own.max()) + 2) for own in self.codes]

    def _by_level(self, grouping: int, columns: np.ndarray) -> np.ndarray:
        """(replicates, levels, effects, columns): Zᵀ times the columns."""
        return self._adders[grouping](self.z[grouping][..., None] * columns[..., None, :])

    def products(self) -> Products:
        found, is_lost = self.by_levels()
        if not is_lost.any():
            return found
        if len(self.z) == 1:
            self.sets = [[np.arange(self.codes[0].max() + 1)[:, None]]]
        wholes, left = self._wholes(joined([self.x, self._centred(found.centre)], -1))
        return found._replace(parts=wholes, within=gram(left, left))

    def _centred(self, centre: np.ndarray) -> np.ndarray:
        """Return y less X times the centre."""
        x = self.x.mT.copy()  # quicker with the rows last
        return self.y - (centre[:, None] @ x).mT

    def by_levels(self) -> tuple[Products, np.ndarray]:
        """Return the products with no cluster taken whole, and which replicates lose their residual
        that way. It is written against `xp`."""
        xp = namespace(self.y)
        squares, axes = eigh(self._by_level(0, self.z[0]))
        sizes = xp.sqrt(xp.where(squares > _RANK * squares[..., -1:], squares, 0))[..., None]
        root = sizes * axes.mT
        to_along = xp.where(sizes > 0, 1 / sizes, 0) * axes.mT

        def split(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            along = product(to_along, self._by_level(0, columns))
            effects = product(to_along.mT, along).take(self.codes[0], 1)
            return along, columns - product(self.z[0][..., None, :], effects)[..., 0, :]

        inverse = xp.linalg.pinv(gram(self.x, self.x), rtol=_ROUNDING, hermitian=True)
        centre = (inverse @ gram(self.x, self.y))[..., 0]
        centred = self._centred(centre)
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
        is_lost = self._loses_its_residual(parts, within, gram(centred, centred)[:, 0, 0])
        return Products(parts, within, centre, self.log_jacobian), is_lost

    def _loses_its_residual(
        self, parts: list[Part], within: np.ndarray, total: np.ndarray
    ) -> np.ndarray:
        """Return whether each response has so small a residual, beside its `total` squares, that
        eliminating the effects would lose it. A lone effect is always kept apart from it."""
        xp = namespace(within)
        sizes = [np.dot(self.dims, [own.shape[1] for own in members]) for members in self.sets]
        if self.dims == [1] or (len(self.z) > 1 and max(sizes) > _MOST_WHOLE):
            return xp.zeros(len(total), bool)
        left = within
        for together in (part.together for part in parts if part.together is not None):
            effects = xp.linalg.solve(_with_a_ridge(together.within), together.with_data)
            left = left - gram(together.with_data, effects)
        crossed = left[:, :-1, -1:]
        with np.errstate(all="ignore"):
            explained = crossed.mT @ definite_inverse(_with_a_ridge(left[:, :-1, :-1]))[0] @ crossed
        residual = left[:, -1, -1] - explained[:, 0, 0]
        return np.finfo(float).eps * self.rows * total > _FINE * residual

    def _wholes(self, columns: np.ndarray) -> tuple[list[Whole], np.ndarray]:
        """Return each set's products with these columns, and what least squares on all the effects
        leaves of them. It is done twice, so that the second mends the rounding of the first."""
        groupings = range(len(self.z))
        roots = []
        for members in self.sets:
            rows = [
                joined([self._crossed(members, a, b) for b in groupings], -1) for a in groupings
            ]
            roots.append(_root_and_inverse(joined(rows, -2)))
        alongs: list[np.ndarray | float] = [0.0] * len(roots)
        for _ in range(2):
            sums = [self._by_level(at, columns) for at in groupings]
            effects = [np.zeros((len(columns), *own.shape[1:])) for own in sums]
            for place, (members, (_, to_along)) in enumerate(zip(self.sets, roots, strict=True)):
                along = to_along @ _side_by_side(sums, members)
                alongs[place] = alongs[place] + along
                ends = np.cumsum(np.multiply(self.dims, [own.shape[1] for own in members]))
                fitted = np.split(to_along.mT @ along, ends[:-1], 2)
                for whole, levels, own in zip(effects, members, fitted, strict=True):
                    whole[:, levels] = own.reshape(len(own), *levels.shape, *whole.shape[2:])
            for z, codes, own in zip(self.z, self.codes, effects, strict=True):
                columns = columns - (z[..., None] * own.take(codes, 1)).sum(2)
        pairs = zip(roots, alongs, strict=True)
        return [Whole(root, np.asarray(along)) for (root, _), along in pairs], columns

    def _crossed(self, members: Members, first: int, second: int) -> np.ndarray:
        """Return (replicates, clusters, the first's effects, the second's): their products."""
        slots, other_slots = (_slots(members[at], self.codes[at]) for at in (first, second))
        (clusters, room), other_room = members[first].shape, members[second].shape[1]
        rows = np.flatnonzero(slots >= 0)
        places = slots[rows] * other_room + other_slots[rows] % other_room
        terms = self.z[first][:, rows, :, None] * self.z[second][:, rows, None, :]
        sums = Adder(places, clusters * room * other_room)(terms)
        sums = sums.reshape(len(sums), clusters, room, other_room, *terms.shape[2:])
        return sums.swapaxes(3, 4).reshape(len(sums), clusters, room * self.dims[first], -1)

    def _together(
        self, members: Members, to_along: np.ndarray, with_data: list[np.ndarray]
    ) -> Together:
        others, crossed = range(1, len(members)), partial(self._crossed, members)
        with_first = joined([crossed(0, other) for other in others], -1)
        with_first = with_first.reshape(len(with_first), *members[0].shape, self.dims[0], -1)
        along = product(to_along[:, members[0]], with_first)
        whole = joined([joined([crossed(a, b) for b in others], -1) for a in others], -2)
        of_data = _side_by_side(with_data, members[1:])
        return Together(along, whole - gram(along, along, kept=2), of_data)


def _side_by_side(by_level: list[np.ndarray], members: Members) -> np.ndarray:
    """Return (replicates, clusters, m, columns), from some groupings' sums by level."""
    each = [sums[:, own] for sums, own in zip(by_level, members, strict=True)]
    return joined([sums.reshape(*sums.shape[:2], -1, sums.shape[-1]) for sums in each], -2)


def _with_a_ridge(matrices: np.ndarray) -> np.ndarray:
    sizes = abs(matrices.diagonal(axis1=-2, axis2=-1)).max(-1, initial=1.0)
    return matrices + _RIDGE * sizes[..., None, None] * np.eye(matrices.shape[-1])


def _root_and_inverse(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R with RᵀR = ZᵀZ, and the matrix that turns Zᵀy into Qᵀy. Both are exactly 0 in the
    directions that Z lacks."""
    lengths = np.sqrt(np.einsum("...ii->...i", squares))[..., None, :]
    scale = 1 / np.where(lengths > 0, lengths, np.inf)
    values, axes = np.linalg.eigh(squares * scale * scale.mT)
    sizes = np.sqrt(np.where(values > _CLUSTERS_RANK * values[..., -1:], values, 0))[..., None]
    return sizes * axes.mT * lengths, axes.mT * scale / np.where(sizes > 0, sizes, np.inf)


def _slots(members: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Where each row's level is among the flattened members, or -1."""
    slots = np.full(codes.max() + 2, -1)
    slots[members.ravel()] = np.arange(members.size)
    return slots[codes]
