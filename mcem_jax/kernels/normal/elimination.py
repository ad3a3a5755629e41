"""Products with H⁻¹ in a set of clusters, by eliminating the effects in two stages.

M is ZᵀH⁻¹Z. A grouping's arrays are (replicates, clusters, levels, effects, columns). Its
*directions*, (entries, effects, effects), are the derivatives of its ratio in each of its entries.
"""

import numpy as np

from mcem_jax.kernels.normal.clustering import Members
from mcem_jax.kernels.normal.matrices import definite_inverse, gram, inverse, joined, product
from mcem_jax.kernels.normal.products import Part, Together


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
        self._ratios, self._spans, first = ratios[1:], [], 0
        for levels, ratio in zip(members[1:], self._ratios, strict=True):
            self._spans.append(slice(first, first + levels.shape[1] * ratio.shape[-1]))
            first = self._spans[-1].stop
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
        self.projections = [self.projections[0] - self._coupled(effects), *self._split(projection)]
        self._explained = self._coupled(self._spread) @ coupling.mT
        self.diagonals = [self._own - self._explained, *self._diagonals(self._others)]

        # UᵀEU, for each of the first grouping's directions.
        self._seen = [gram(coupling, product(e, coupling), kept=2) for e in self.directions[0]]
        carried = (product(product(self._solver, seen), self._solver.mT) for seen in self._seen)
        self._carried = [self._diagonals(matrix) for matrix in carried]

    def _split(self, matrix: np.ndarray) -> list[np.ndarray]:
        """The other groupings' arrays, from (replicates, clusters, m, columns)."""
        replicates, clusters, _, columns = matrix.shape
        return [
            matrix[:, :, span].reshape(replicates, clusters, -1, ratio.shape[-1], columns)
            for span, ratio in zip(self._spans, self._ratios, strict=True)
        ]

    def _ratio_times(self, matrix: np.ndarray) -> np.ndarray:
        pairs = zip(self._ratios, self._split(matrix), strict=True)
        return joined([_by_cluster(product(r[:, None, None], own)) for r, own in pairs], 2)

    def _coupled(self, matrix: np.ndarray) -> np.ndarray:
        """U times (replicates, clusters, m, columns), as an array of the first grouping's."""
        whole = product(_by_cluster(self._coupling), matrix)
        return whole.reshape(len(whole), *self._coupling.shape[1:-1], -1)

    def _between(self, matrix: np.ndarray, first: int, second: int) -> np.ndarray:
        """The blocks of (replicates, clusters, m, m) for each pair of two groupings' levels."""
        rows = self._split(matrix)[first - 1][..., self._spans[second - 1]]
        return rows.reshape(*rows.shape[:4], -1, self._ratios[second - 1].shape[-1]).swapaxes(3, 4)

    def _diagonals(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Each level's own block, for the other groupings."""
        others = range(1, len(self._ratios) + 1)
        return [np.einsum("rcllab->rclab", self._between(matrix, at, at)) for at in others]

    def times(self, grouping: int, columns: np.ndarray) -> list[np.ndarray]:
        if grouping == 0:
            others = product(self._solver, gram(self._coupling, columns, kept=2))
            first = product(self._own, columns) - self._coupled(self._ratio_times(others))
        else:
            span, columns = self._spans[grouping - 1], _by_cluster(columns)
            others = product(self._others[..., span], columns)
            first = self._coupled(product(self._solver[:, :, span].mT, columns))
        return [first, *self._split(others)]

    def traces(self, first: int, second: int) -> np.ndarray:
        directions = self.directions[first], self.directions[second]
        if second == 0:
            spread = np.stack([product(self._spread, seen) for seen in self._seen])
            of_levels = _traces(self._own, self._own - 2 * self._explained, *directions)
            return of_levels + np.einsum("ircab,jrcba->rij", spread, spread)
        if first == 0:
            blocks = np.stack([own[second - 1].sum((1, 2)) for own in self._carried])
            return np.einsum("irab,jab->rij", blocks, directions[1])
        blocks = self._between(self._others, first, second)
        return _traces(blocks, blocks, *directions)


def _traces(
    left: np.ndarray, right: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Σ tr(Eᵢ A Eⱼ Bᵀ) over the blocks A and B, for the `first` and `second` directions."""
    shape = left.shape[-2:]
    pairs = gram(left.reshape(*left.shape[:-2], -1), right.reshape(*right.shape[:-2], -1))
    halves = np.einsum("iac,rabcd->ribd", first, pairs.reshape(-1, *shape, *shape))
    return np.einsum("ribd,jbd->rij", halves, second)


def _by_cluster(array: np.ndarray) -> np.ndarray:
    """A grouping's array, with its levels and effects on one axis."""
    return array.reshape(*array.shape[:2], -1, array.shape[-1])
