"""One replicate's predictors and loadings at θ, with their derivatives."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import repeated
from mcem_jax.estep.clusters.design import Table, table_of
from mcem_jax.kernels.normal import clustering
from mcem_jax.kernels.normal.problems import row_slots
from mcem_jax.model.problems.linear import LinearDensity
from mcem_jax.model.problems.rooted import RootedProblem
from mcem_jax.model.space import Space

_STEP = 1e-3  # for differences, in a coordinate of θ that is no coefficient


class Linear(NamedTuple):
    """All that the rows read.

    Attributes:
        fixed: (predictors, rows): η without the effects, and then the family's own predictors.
        loadings: Λ, (rows, places), on the normals of each row's own cluster.
    """

    fixed: np.ndarray
    loadings: np.ndarray

    def plus(self, other: "Linear", weight: float) -> "Linear":
        return Linear(self.fixed + weight * other.fixed, self.loadings + weight * other.loadings)


class Expanded(NamedTuple):
    """The predictors and loadings at one θ, with their derivatives in θ.

    Attributes:
        fixed_rates: (θ, predictors, rows).
        loading_rates: by the coordinate, for those that move Λ.
        bends: the second derivatives, by the pair of coordinates, for those that have any.
    """

    at: Linear
    fixed_rates: np.ndarray
    loading_rates: dict[int, np.ndarray]
    bends: dict[tuple[int, int], Linear]


def _normals_by_term(problem: RootedProblem) -> Iterator[np.ndarray]:
    """Yield each term's part of `Design.normals`, as (clusters, effects, columns of its root)."""
    first = 0
    for number, (term, count) in enumerate(zip(problem.inner.terms, problem.counts, strict=True)):
        owners, effects = problem.owners_of_normals(number), term.space.size
        ranks = clustering.ranks(owners)
        found = np.full((owners.max() + 1, effects, ranks.max() + 1), problem.dimension)
        found[owners, :, ranks] = first + np.arange(effects * count).reshape(effects, count).T
        first += effects * count
        yield found


class Design:
    """One replicate's rows.

    Attributes:
        owners: each row's cluster.
        normals: (clusters, places), the number of the normal at each place. A place that a cluster
            does not use has the number after the last.
    """

    def __init__(self, problem: RootedProblem) -> None:
        inner = problem.inner
        assert isinstance(inner.log_lik, LinearDensity)
        self.problem: RootedProblem = problem
        self.density: LinearDensity = inner.log_lik
        self.codes: list[np.ndarray] = list(row_slots(inner)[1])
        entries = (entry for entry in problem.space.entries if entry.name not in problem.of_roots)
        self._space: Space = Space(tuple(entries))
        self.table: Table = table_of(repeated(inner.replace(space=self._space), 1))
        starts = {entry.name: part.start for entry, part in problem.space.slices()}
        self._of_roots: list[int] = [starts[name] for name in problem.of_roots]
        first = problem.space.entries[0]
        self._coefficients: int = first.support.size if first.name == "beta" else 0
        ends = np.cumsum([0, *(term.space.size for term in inner.terms)])
        self._effects: list[slice] = [slice(*pair) for pair in pairwise(ends)]
        self.owners: np.ndarray = np.asarray(problem.owners[0])[self.codes[0]]
        self._by_term: list[np.ndarray] = list(_normals_by_term(problem))
        by_cluster = [own.reshape(len(own), -1) for own in self._by_term]
        self.normals: np.ndarray = np.hstack(by_cluster)

    def _charted(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (points, predictors, rows), and the root of all the terms' effects in a level."""
        psi = np.asarray(
            self.density.chart(self._space, np.delete(thetas, self._of_roots, 1).T).psi
        )
        designs = [np.asarray(design[0]) for design in self.table.designs]
        *parts, entries = np.split(psi, np.cumsum([len(design) for design in designs]))
        fixed = np.stack([part.T @ design for part, design in zip(parts, designs, strict=True)], 1)
        fixed[:, 0] += self.table.offset[0]
        owners = np.concatenate([[span.start] * (span.stop - span.start) for span in self._effects])
        root = np.zeros((len(thetas), len(owners), len(owners)))
        root[:, np.tril(owners == owners[:, None])] = entries.T
        return fixed, root

    def _at(self, thetas: np.ndarray) -> list[Linear]:
        @cache
        def roots(*free: float) -> list[np.ndarray]:
            found = self.problem.roots(dict(zip(self.problem.of_roots, free, strict=True)))
            return [root[codes] for root, codes in zip(found, self.codes, strict=True)]

        found = []
        for theta, fixed, of_a_level in zip(thetas, *self._charted(thetas), strict=True):
            by_effect = np.asarray(self.table.z[0]).T @ of_a_level
            each = zip(self._effects, roots(*theta[self._of_roots]), strict=True)
            columns = [own[:, None] * root for span, root in each for own in by_effect.T[span]]
            found.append(Linear(fixed, np.hstack(columns)))
        return found

    def at(self, theta: np.ndarray) -> Linear:
        return self._at(theta[None])[0]

    def effects(self, theta: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Return each term's (draws, levels, effects), from (normals, draws)."""
        free = dict(zip(self.problem.of_roots, theta[self._of_roots], strict=True))
        of_a_level, found = self._charted(theta[None])[1][0], []
        u = np.vstack([u, np.zeros(u.shape[1])])
        for term, root in enumerate(self.problem.roots(free)):
            owners, span = np.asarray(self.problem.owners[term]), self._effects[term]
            ranks = clustering.ranks(owners)
            by_cluster = np.zeros((len(self.normals), 1, ranks.max() + 1, root.shape[1]))
            by_cluster[owners, 0, ranks] = root
            standard = (by_cluster @ u[self._by_term[term]])[owners, :, ranks]
            found.append(standard.transpose(2, 0, 1) @ of_a_level[span, span].T)
        return found

    def expanded(self, theta: np.ndarray) -> Expanded:
        """The coefficients enter linearly, and all the rest is by central differences."""
        size, moves = len(theta), _STEP * np.eye(len(theta))
        others = range(self._coefficients, size)
        pairs = list(combinations_with_replacement(others, 2))
        away = np.array([moves[a] + moves[b] * (a != b) for a, b in pairs])
        at, *around = self._at(np.vstack([theta, theta + away, theta - away]))
        ups, downs = (dict(zip(pairs, own, strict=False)) for own in (around, around[len(pairs) :]))
        bends = {pair: ups[pair].plus(downs[pair], 1).plus(at, -2) for pair in pairs}
        for a, b in pairs:
            if a != b:
                twice = bends[a, b].plus(bends[a, a], -1).plus(bends[b, b], -1)
                bends[a, b] = twice.plus(twice, -0.5)

        fixed_rates, loading_rates = np.zeros((size, *at.fixed.shape)), {}
        units = np.eye(size)[: self._coefficients]
        fixed_rates[: self._coefficients] = self._charted(theta + units)[0] - at.fixed
        for a in others:
            rise = ups[a, a].plus(downs[a, a], -1)
            fixed_rates[a] = rise.fixed / (2 * _STEP)
            if rise.loadings.any():
                loading_rates[a] = rise.loadings / (2 * _STEP)
        scaled = {
            pair: Linear._make(part / _STEP**2 for part in own) for pair, own in bends.items()
        }
        return Expanded(at, fixed_rates, loading_rates, scaled)
