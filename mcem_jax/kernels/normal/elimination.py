"""Products with H⁻¹ in a set of clusters, by eliminating the effects in two stages.

M is ZᵀH⁻¹Z. A grouping's arrays are (replicates, clusters, levels, effects, columns). Its
*directions*, (entries, effects, effects), are the derivatives of its ratio in each of its entries.
Except in `ByWholeCluster`, the arrays of replicates may be traced.
"""

import numpy as np

from mcem_jax.arrays import namespace
from mcem_jax.kernels.normal.clustering import Members
from mcem_jax.kernels.normal.matrices import (
    definite_inverse,
    gram,
    inverse,
    joined,
    product,
    root_of,
)
from mcem_jax.kernels.normal.products import Part, Together, Whole


class _Layout:
    """Some groupings' effects in a cluster, side by side on one axis of length m."""

    def __init__(self, members: Members, ratios: list[np.ndarray]) -> None:
        self.dims, self.spans, first = [ratio.shape[-1] for ratio in ratios], [], 0
        for levels, dim in zip(members, self.dims, strict=True):
            self.spans.append(slice(first, first + levels.shape[1] * dim))
            first = self.spans[-1].stop

    def split(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Return the groupings' arrays, from (replicates, clusters, m, columns)."""
        replicates, clusters, _, columns = matrix.shape
        return [
            matrix[:, :, span].reshape(replicates, clusters, -1, dim, columns)
            for span, dim in zip(self.spans, self.dims, strict=True)
        ]

    def times(self, factors: list[np.ndarray], matrix: np.ndarray) -> np.ndarray:
        """Multiply each level's rows of a matrix by its grouping's factor."""
        pairs = zip(factors, self.split(matrix), strict=True)
        return joined([_by_cluster(product(f[:, None, None], own)) for f, own in pairs], 2)

    def between(self, matrix: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return a square matrix's blocks for each pair of two groupings' levels."""
        rows = self.split(matrix)[first][..., self.spans[second]]
        return rows.reshape(*rows.shape[:4], -1, self.dims[second]).swapaxes(3, 4)

    def diagonals(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Return each level's own block."""
        each = (self.between(matrix, at, at) for at in range(len(self.dims)))
        return [namespace(matrix).einsum("rcllab->rclab", blocks) for blocks in each]


class ByLevel:
    """With one grouping, whose levels are independent.

    Attributes:
        log_det: (replicates,), of H.
        squares: what these clusters add to [X y]ᵀH⁻¹[X y], beyond the part within levels.
        projections: ZᵀH⁻¹[X y], for each grouping.
        diagonals: each level's own block of M, likewise.
    """

    def __init__(self, part: Part, ratios: list[np.ndarray], directions: list[np.ndarray]) -> None:
        self.directions, root = directions, part.root
        spread = product(product(root, ratios[0][:, None, None]), root.mT)
        self._shrinkage, log_dets = definite_inverse(np.eye(root.shape[-1]) + spread)
        self._shrunk = product(self._shrinkage, part.along)
        self._own = product(product(root.mT, self._shrinkage), root)
        self.log_det = log_dets.sum((1, 2))
        self.squares = gram(part.along, self._shrunk)
        self.projections = [product(root.mT, self._shrunk)]
        self.diagonals = [self._own]

    def times(self, grouping: int, columns: np.ndarray) -> list[np.ndarray]:
        """M times columns that are 0 outside this grouping."""
        return [product(self._own, columns)]

    def traces(self, first: int, second: int) -> np.ndarray:
        """(replicates, entries, entries): tr(M Eᵢ M Eⱼ) for the directions of two groupings, of
        which the first is not the later."""
        return _traces(self._own, self._own, self.directions[0], self.directions[0])


class ByCluster(ByLevel):
    """With other groupings too, whose effects in a cluster are eliminated together.

    After the first stage, K is the others' block of M, and U joins them to the first grouping.
    """

    def __init__(
        self, part: Part, ratios: list[np.ndarray], directions: list[np.ndarray], members: Members
    ) -> None:
        super().__init__(part, ratios, directions)
        assert part.together is not None
        self._ratios, self._layout = ratios[1:], _Layout(members[1:], ratios[1:])
        self._eliminate(part.root, part.together)

    def _eliminate(self, root: np.ndarray, together: Together) -> None:
        shrunk = product(self._shrinkage, together.along)
        self._coupling = coupling = product(root.mT, shrunk)  # U
        self._block = together.within + gram(together.along, shrunk, kept=2)  # K
        with_data = together.with_data + gram(together.along, self._shrunk, kept=2)
        identity = np.eye(self._block.shape[-1])
        self._solver, log_dets = inverse(identity + self._ratio_times(self._block).mT)  # (I + KΓ)⁻¹
        self._spread = self._ratio_times(self._solver)  # the effects' posterior covariance over σ²
        self._others = product(self._solver, self._block)  # their block of M

        projection = product(self._solver, with_data)
        effects = self._ratio_times(projection)
        self.log_det = self.log_det + log_dets.sum(1)
        self.squares = self.squares - gram(with_data, effects)
        self.projections = [
            self.projections[0] - self._coupled(effects),
            *self._layout.split(projection),
        ]
        self._explained = self._coupled(self._spread) @ coupling.mT
        self.diagonals = [self._own - self._explained, *self._layout.diagonals(self._others)]

        # UᵀEU, for each of the first grouping's directions.
        self._seen = [gram(coupling, product(e, coupling), kept=2) for e in self.directions[0]]
        carried = (product(product(self._solver, seen), self._solver.mT) for seen in self._seen)
        self._carried = [self._layout.diagonals(matrix) for matrix in carried]

    def _ratio_times(self, matrix: np.ndarray) -> np.ndarray:
        return self._layout.times(self._ratios, matrix)

    def _coupled(self, matrix: np.ndarray) -> np.ndarray:
        """U times (replicates, clusters, m, columns), as an array of the first grouping's."""
        whole = product(_by_cluster(self._coupling), matrix)
        return whole.reshape(len(whole), *self._coupling.shape[1:-1], -1)

    def times(self, grouping: int, columns: np.ndarray) -> list[np.ndarray]:
        if grouping == 0:
            others = product(self._solver, gram(self._coupling, columns, kept=2))
            first = product(self._own, columns) - self._coupled(self._ratio_times(others))
        else:
            span, columns = self._layout.spans[grouping - 1], _by_cluster(columns)
            others = product(self._others[..., span], columns)
            first = self._coupled(product(self._solver[:, :, span].mT, columns))
        return [first, *self._layout.split(others)]

    def traces(self, first: int, second: int) -> np.ndarray:
        xp = namespace(self._own)
        directions = self.directions[first], self.directions[second]
        if second == 0:
            spread = xp.stack([product(self._spread, seen) for seen in self._seen])
            of_levels = _traces(self._own, self._own - 2 * self._explained, *directions)
            return of_levels + xp.einsum("ircab,jrcba->rij", spread, spread)
        if first == 0:
            blocks = xp.stack([own[second - 1].sum((1, 2)) for own in self._carried])
            return xp.einsum("irab,jab->rij", blocks, directions[1])
        blocks = self._layout.between(self._others, first - 1, second - 1)
        return _traces(blocks, blocks, *directions)


class ByWholeCluster(ByLevel):
    """With all a cluster's effects at once, for effects that dwarf the residual.

    Eliminating them subtracts numbers that differ by the ratio of the variances. Here every figure
    is an inner product of vectors that come from a QR decomposition, and loses only its root.
    """

    def __init__(
        self, part: Whole, ratios: list[np.ndarray], directions: list[np.ndarray], members: Members
    ) -> None:
        self.directions, self._layout = directions, _Layout(members, ratios)
        spread = self._layout.times([root_of(ratio).mT for ratio in ratios], part.root.mT)
        identity = np.broadcast_to(np.eye(spread.shape[-1]), spread.shape)
        stacked = np.nan_to_num(np.concatenate([spread, identity], -2))
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
        solved = np.linalg.solve(triangle.mT, joined([part.root, part.along], -1))
        root, along = np.split(solved, [spread.shape[-1]], -1)
        self._whole = root.mT @ root  # M
        self.log_det = 2 * np.log(abs(np.einsum("rcii->rci", triangle))).sum((1, 2))
        self.squares = gram(along, along)
        self.projections = self._layout.split(root.mT @ along)
        self.diagonals = self._layout.diagonals(self._whole)

    def times(self, grouping: int, columns: np.ndarray) -> list[np.ndarray]:
        own = self._whole[..., self._layout.spans[grouping]]
        return self._layout.split(own @ _by_cluster(columns))

    def traces(self, first: int, second: int) -> np.ndarray:
        blocks = self._layout.between(self._whole, first, second)
        return _traces(blocks, blocks, self.directions[first], self.directions[second])


def _traces(
    left: np.ndarray, right: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Σ tr(Eᵢ A Eⱼ Bᵀ) over the blocks A and B, for the `first` and `second` directions."""
    xp, shape = namespace(left), left.shape[-2:]
    pairs = gram(left.reshape(*left.shape[:-2], -1), right.reshape(*right.shape[:-2], -1))
    halves = xp.einsum("iac,rabcd->ribd", first, pairs.reshape(-1, *shape, *shape))
    return xp.einsum("ribd,jbd->rij", halves, second)


def _by_cluster(array: np.ndarray) -> np.ndarray:
    """A grouping's array, with its levels and effects on one axis."""
    return array.reshape(*array.shape[:2], -1, array.shape[-1])
