"""The effects' posterior mode, by Newton's method in one grouping at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcem_jax.glmm.design.groupings import level_sums
from mcem_jax.glmm.working.curvature import Parabolas
from mcem_jax.glmm.working.strata import Stratum
from mcem_jax.kernels.normal.matrices import definite_inverse, product, root_of

_MOST_STEPS = 60  # a sharp level may halve its step many times
_SWEEPS = 3  # through several groupings; only their sum matters, and that settles early
_NEAR = 0.05  # a Newton decrement, from which the rows' curvatures hardly change
_LONGEST_STEP = 2.0  # standard deviations of an effect
_ROUNDING = 1e-9  # of a level's log-density, as a share


class Mode(NamedTuple):
    effects: np.ndarray  # (replicates, rows): what they add to the linear predictor
    rows: Parabolas  # there


def find(
    rows_at: Callable[[np.ndarray], Parabolas], fixed: np.ndarray, strata: list[Stratum]
) -> Mode:
    """Return the mode, given the rows as a function of their linear predictor."""
    climbs = [_Climb(stratum) for stratum in strata]
    eta, rows = fixed, rows_at(fixed)
    for climb in climbs * (_SWEEPS if len(climbs) > 1 else 1):
        eta, rows = climb.run(rows_at, eta, rows)
    return Mode(eta - fixed, rows)


class _Climb:
    """One grouping's standard normal effects, (replicates, levels, effects, 1)."""

    def __init__(self, stratum: Stratum) -> None:
        self.codes, self.z, self.root = stratum.codes, stratum.z.T, root_of(stratum.cov)[:, None]
        self.is_intercept = len(self.z) == 1 and bool(np.allclose(self.z, 1, 0, _ROUNDING))
        self.u = np.zeros((len(stratum.cov), self.codes.max() + 1, len(self.z), 1))

    def run(
        self, rows_at: Callable[[np.ndarray], Parabolas], eta: np.ndarray, rows: Parabolas
    ) -> tuple[np.ndarray, Parabolas]:
        """Move to the mode given the other groupings. A level whose step fails takes half of it."""
        start, first = eta, self.u
        best, (height, step, decrement) = self.u, self._newton(rows)
        for _ in range(_MOST_STEPS):
            # A replicate that has arrived stays, so that it does not depend on the others.
            is_moving = decrement.max(1) > _NEAR
            if not is_moving.any():
                break
            self.u = np.where(is_moving[:, None, None, None], best + step, self.u)
            eta = start + self._by_row(self.u - first)
            rows = rows_at(eta)
            here, onward, left = self._newton(rows)
            has_risen = here >= height - _ROUNDING * abs(height)
            height = np.where(has_risen, here, height)
            decrement = np.where(has_risen, left, np.inf)
            best = np.where(has_risen[..., None, None], self.u, best)
            step = np.where(has_risen[..., None, None], onward, step / 2)
        return eta, rows

    def _by_row(self, u: np.ndarray) -> np.ndarray:
        effects = product(self.root, u)[..., 0]
        if self.is_intercept:
            return effects[..., 0].take(self.codes, 1)
        return np.einsum("an,rna->rn", self.z, effects.take(self.codes, 1))

    def _newton(self, rows: Parabolas) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each level's log-density, its Newton step and its decrement."""
        weights = np.maximum(rows.curvature, 0)
        height = level_sums(rows.value, self.codes) - (self.u**2).sum((2, 3)) / 2
        if self.is_intercept:
            pull, bend = (
                level_sums(own, self.codes)[..., None, None] for own in (rows.slope, weights)
            )
        else:
            pull = np.stack([level_sums(rows.slope * z, self.codes) for z in self.z], -1)[..., None]
            pairs = [[level_sums(weights * (z * w), self.codes) for w in self.z] for z in self.z]
            bend = np.moveaxis(np.array(pairs), (0, 1), (2, 3))
        gradient = product(self.root.mT, pull) - self.u
        precision = np.eye(len(self.z)) + product(product(self.root.mT, bend), self.root)
        with np.errstate(all="ignore"):
            step = np.nan_to_num(product(definite_inverse(precision)[0], gradient))
        length = abs(step).max(2, keepdims=True)
        shortened = step * _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
        return height, shortened, (step * gradient).sum((2, 3))
