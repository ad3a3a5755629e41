"""What the dense E-step asks of a problem whose levels are correlated."""

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static


class RootedProblem(Problem):
    """Each term's standard effects in `inner` are a root times independent normals.

    The rows fall into independent *clusters*, such as the subjects that each have a series. A
    level's effects read only the normals of its own cluster.

    Attributes:
        counts: for each term, how many of those normals each effect has.
        owners: for each term, the cluster of each level.
        widest: how many normals it takes to hold those of any cluster.
    """

    inner: GroupedProblem
    counts: tuple[int, ...] = static()
    owners: tuple[Array, ...]
    widest: int = static()

    @property
    def is_dense(self) -> bool:
        """Whether the Hessian has no band that is worth using, as when a root joins all levels."""
        raise NotImplementedError

    @property
    def of_roots(self) -> tuple[str, ...]:
        """The names in the space that the roots depend on."""
        raise NotImplementedError

    def owners_of_normals(self, term: int) -> np.ndarray:
        """Return the cluster of each normal that one effect of this term has."""
        return owners_of_normals(np.asarray(self.owners[term]), self.counts[term])

    def roots(self, free: dict[str, float]) -> list[np.ndarray]:
        """Return each term's, in NumPy, at those names' coordinates. A root has a row for each
        level, and a column for each of the normals in that level's cluster, in their order."""
        raise NotImplementedError


def owners_of_normals(of_levels: np.ndarray, count: int) -> np.ndarray:
    """A term has a normal for each level, unless it is a smooth, which joins all its levels."""
    return of_levels if len(of_levels) == count else np.full(count, of_levels[0])
