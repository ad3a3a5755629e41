"""The variational normal approximation to the posterior of u, and how it moves with θ.

Each array has a part's clusters on its first axis.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.estep.clusters.approximation import GREATEST_SD, LEAST_SD, NODES, Averaged
from mcem_jax.estep.dense.parts import Part
from mcem_jax.estep.dense.predictors import Expanded, Linear

_ARRIVED = 1e-3  # a last step in posterior SDs, squared
_SETTLED = 0.01  # a last change in the SD of any row's η, as a share of it
_MOST_STEPS, _HALVINGS = 60, 30
# A row is tame if its curvature, so far out in η, is under this many times that at 0 plus 1.
_FAR, _TAME = 30.0, 10.0
_UNSEEN = 1e-6  # a share of a normal's variance; one of which the data explain less is not turned


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each cluster's vector by its matrix."""
    return (matrices @ vectors[..., None])[..., 0]


class _Rule(NamedTuple):
    """A rule averages a row over so many nodes, and over an SD of η up to the greatest."""

    nodes: int
    greatest_sd: float


# A binary row with an effect of its own leaves its η very uncertain, and needs the wide rule. But
# where a curvature grows exponentially, as a Poisson row's does, its steps would not settle.
_WIDE, _NARROW = _Rule(15, 8.0), _Rule(NODES, GREATEST_SD)


def _rule_for(part: Part, at: Linear) -> _Rule:
    def curvatures(eta: float) -> np.ndarray:
        etas, sds = np.full(part.rows.shape, eta), np.full(part.rows.shape, LEAST_SD)
        return abs(np.asarray(Averaged.of(part, tuple(at.fixed), etas, sds).bends[0]))

    far_out = np.maximum(curvatures(-_FAR), curvatures(_FAR))
    return _WIDE if (far_out < _TAME * (curvatures(0.0) + 1)).all() else _NARROW


class Normal(NamedTuple):
    """The posterior is about `mean` + `root` times standard normals.

    Attributes:
        spread: Λ times that root.
        sds: of each row's η under this normal, kept within their bounds.
        weights: of the rows, in the precision I + ΛᵀWΛ.
    """

    mean: np.ndarray
    root: np.ndarray
    spread: np.ndarray
    sds: np.ndarray
    weights: np.ndarray
    rows: Averaged


def approximate(part: Part, at: Linear, start: np.ndarray) -> Normal:
    """Climb from the normals at `start`, with each row averaged over the uncertainty of its η."""
    fixed, loadings = tuple(at.fixed), at.loadings
    rule = _rule_for(part, at)

    def averaged(mean: np.ndarray, sds: np.ndarray) -> Averaged:
        return Averaged.of(part, fixed, fixed[0] + times(loadings, mean), sds, rule.nodes)

    def height(rows: Averaged, mean: np.ndarray) -> np.ndarray:
        return rows.value - np.vecdot(mean, mean) / 2

    sds, zeros = np.full(part.rows.shape, LEAST_SD), np.zeros(start.shape)
    is_better = height(averaged(start, sds), start) > height(averaged(zeros, sds), zeros)
    mean, identity = np.where(is_better[:, None], start, zeros), np.eye(start.shape[1])
    for steps in range(_MOST_STEPS):
        rows = averaged(mean, sds)
        weights = np.nan_to_num(abs(np.asarray(rows.bends[0])), posinf=0)
        factor = np.linalg.cholesky(identity + loadings.mT * weights[:, None] @ loadings)
        root = np.linalg.inv(factor).mT
        pull = times(root.mT, times(loadings.mT, np.nan_to_num(rows.slopes)) - mean)
        step, here = times(root, pull), height(rows, mean)
        is_far = np.vecdot(pull, pull) > _ARRIVED
        for _ in range(_HALVINGS if is_far.any() else 0):
            is_too_long = is_far & ~(height(averaged(mean + step, sds), mean + step) >= here)
            if not is_too_long.any():
                break
            step[is_too_long] /= 2
        spread = loadings @ root
        implied = np.sqrt(np.vecdot(spread, spread)).clip(LEAST_SD, rule.greatest_sd)
        found = Normal(mean + step, root, spread, implied, weights, rows)
        if not (is_far.any() or (abs(found.sds / sds - 1) > _SETTLED).any()):
            break
        mean, sds = found.mean, (sds + 3 * found.sds) / 4 if steps else found.sds
    return found


class Motion(NamedTuple):
    """A draw whose standard normals are ε moves with each coordinate of θ at the rate `shifts` +
    `stretches` ε, in the units of those normals. Any motion leaves the sums unbiased."""

    shifts: np.ndarray  # (clusters, θ, normals)
    stretches: np.ndarray  # (clusters, θ, normals, normals)

    @classmethod
    def of(cls, near: Normal, expanded: Expanded) -> "Motion":
        """The mean follows by the implicit function theorem, and the root follows the precision."""
        rows, spread = near.rows, near.spread
        bends, thirds = np.array(rows.bends), np.array(rows.thirds)
        shifts, stretches = [], []
        for coordinate, fixed_rates in enumerate(expanded.fixed_rates):
            rates = fixed_rates.copy()
            pull = np.zeros(near.mean.shape)
            half = np.zeros(near.root.shape)
            if (moving := expanded.loading_rates.get(coordinate)) is not None:
                rates[0] += times(moving, near.mean)
                whitened = (moving @ near.root).mT
                pull = times(whitened, np.asarray(rows.slopes))
                half = whitened * near.weights[:, None] @ spread
            shifts.append(pull + times(spread.mT, (bends * rates).sum(0)))
            rates[0] += times(spread, shifts[-1])
            by_weights = spread.mT * (thirds * rates).sum(0)[:, None] @ spread
            stretches.append((by_weights - half - half.mT) / 2)
        return cls(np.nan_to_num(np.stack(shifts, 1)), np.nan_to_num(np.stack(stretches, 1)))

    def steadied(self, near: Normal, expanded: Expanded) -> "Motion":
        """Return it with the rotation of ε that moves η least.

        A rotation leaves a normal as it is, and the rest of the posterior depends only on η. So
        where two terms can stand in for each other, θ can then move between them with no noise.
        """
        eta_stretches = near.spread[:, None] @ self.stretches
        for coordinate, rates in expanded.loading_rates.items():
            eta_stretches[:, coordinate] += rates @ near.root
        weighted = near.spread.mT * near.weights[:, None]
        # Least squares gives a Lyapunov equation, which these eigenvectors make diagonal.
        learnt, vectors = np.linalg.eigh(np.nan_to_num(weighted @ near.spread))
        vectors = vectors[:, None]
        pulls = vectors.mT @ weighted[:, None] @ eta_stretches @ vectors
        scales = learnt[:, None, :, None] + learnt[:, None, None, :] + _UNSEEN
        rotations = vectors @ ((pulls.mT - pulls) / scales) @ vectors.mT
        return self._replace(stretches=self.stretches + np.nan_to_num(rotations))
