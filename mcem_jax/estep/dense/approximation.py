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


class _Climb(NamedTuple):
    """The log-posterior of a part's normals, with each row averaged over its uncertain η."""

    part: Part
    at: Linear
    rule: _Rule

    def rows(self, mean: np.ndarray, sds: np.ndarray) -> Averaged:
        eta = self.at.fixed[0] + times(self.at.loadings, mean)
        return Averaged.of(self.part, tuple(self.at.fixed), eta, sds, self.rule.nodes)

    def height(self, mean: np.ndarray, sds: np.ndarray) -> np.ndarray:
        return _height(self.rows(mean, sds), mean)

    def step(self, mean: np.ndarray, sds: np.ndarray) -> tuple[Normal, bool]:
        """Return the normal after one of Newton's steps, and whether that was long anywhere."""
        rows, loadings = self.rows(mean, sds), self.at.loadings
        weights = np.nan_to_num(abs(np.asarray(rows.bends[0])), posinf=0)
        precision = np.eye(mean.shape[1]) + loadings.mT * weights[:, None] @ loadings
        root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        gradient = times(loadings.mT, np.nan_to_num(rows.slopes)) - mean
        pull = times(root.mT, gradient)
        step = times(root, pull)
        is_far = np.vecdot(pull, pull) > _ARRIVED
        here = _height(rows, mean)
        for _ in range(_HALVINGS if is_far.any() else 0):
            is_too_long = is_far & ~(self.height(mean + step, sds) >= here)
            if not is_too_long.any():
                break
            step[is_too_long] /= 2
        spread = loadings @ root
        implied = np.sqrt(np.vecdot(spread, spread)).clip(LEAST_SD, self.rule.greatest_sd)
        return Normal(mean + step, root, spread, implied, weights, rows), bool(is_far.any())


def _height(rows: Averaged, mean: np.ndarray) -> np.ndarray:
    return rows.value - np.vecdot(mean, mean) / 2


def approximate(part: Part, at: Linear, start: np.ndarray) -> Normal:
    """Climb from the normals at `start`, or from 0 in any cluster where that is higher."""
    climb = _Climb(part, at, _rule_for(part, at))
    sds = np.full(part.rows.shape, LEAST_SD)
    is_better = climb.height(start, sds) > climb.height(np.zeros(start.shape), sds)
    mean = np.where(is_better[:, None], start, 0.0)
    for steps in range(_MOST_STEPS):
        found, is_far = climb.step(mean, sds)
        is_unsettled = (abs(found.sds / sds - 1) > _SETTLED).any()
        if not (is_far or is_unsettled):
            break
        mean = found.mean
        # The SDs would swing about their limit, so all but their first change is damped.
        sds = (sds + 3 * found.sds) / 4 if steps else found.sds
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

    def eta_stretches(self, near: Normal, expanded: Expanded) -> np.ndarray:
        """Return (clusters, θ, rows, normals), the rates in θ of each η's loadings on ε."""
        found = near.spread[:, None] @ self.stretches
        for coordinate, rates in expanded.loading_rates.items():
            found[:, coordinate] += rates @ near.root
        return found

    def steadied(self, near: Normal, expanded: Expanded) -> "Motion":
        """Return it with the rotation of ε that moves η least.

        A rotation leaves a normal as it is, and the rest of the posterior depends only on η. So
        where two terms can stand in for each other, θ can then move between them with no noise.
        """
        weighted = near.spread.mT * near.weights[:, None]
        # Least squares gives a Lyapunov equation, which these eigenvectors make diagonal.
        learnt, vectors = np.linalg.eigh(np.nan_to_num(weighted @ near.spread))
        vectors = vectors[:, None]
        pulls = vectors.mT @ weighted[:, None] @ self.eta_stretches(near, expanded) @ vectors
        scales = learnt[:, None, :, None] + learnt[:, None, None, :] + _UNSEEN
        rotations = vectors @ ((pulls.mT - pulls) / scales) @ vectors.mT
        return self._replace(stretches=self.stretches + np.nan_to_num(rotations))
