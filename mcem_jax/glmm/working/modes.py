"""The effects' posterior mode, by Newton's method in one grouping at a time.

The arrays of replicates may be traced.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import namespace
from mcem_jax.compiling.vectorising import as_long_as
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


class _Search(NamedTuple):
    """The state of the search for one grouping's modes. Each level has its own of the fields from
    `u` to `decrement`."""

    u: np.ndarray  # the effects that were tried last
    best: np.ndarray  # the effects with the highest log-density so far
    height: np.ndarray  # the log-density there
    step: np.ndarray  # to try from there
    decrement: np.ndarray
    eta: np.ndarray  # each row's linear predictor at u
    rows: Parabolas
    steps: np.ndarray  # taken so far

    @property
    def is_moving(self) -> np.ndarray:
        """Whether each replicate has yet to arrive. One that has arrived stays, so that it does not
        depend on the others."""
        return self.decrement.max(1) > _NEAR


class _Climb:
    """One grouping's standard normal effects, (replicates, levels, effects, 1)."""

    def __init__(self, stratum: Stratum) -> None:
        self.codes, self.z, self.root = stratum.codes, stratum.z.T, root_of(stratum.cov)[:, None]
        self.is_intercept = len(self.z) == 1 and bool(np.allclose(self.z, 1, 0, _ROUNDING))
        self.xp = namespace(stratum.cov)
        self.u = self.xp.zeros((len(stratum.cov), self.codes.max() + 1, len(self.z), 1))

    def run(
        self, rows_at: Callable[[np.ndarray], Parabolas], eta: np.ndarray, rows: Parabolas
    ) -> tuple[np.ndarray, Parabolas]:
        """Move to the mode given the other groupings. A level whose step fails takes half of it."""
        xp = self.xp

        def is_unfinished(search: _Search) -> np.ndarray:
            return search.is_moving.any() & (search.steps < _MOST_STEPS)

        def advanced(search: _Search) -> _Search:
            u = xp.where(search.is_moving[:, None, None, None], search.best + search.step, search.u)
            moved = eta + self._by_row(u - self.u)
            there = rows_at(moved)
            height, onward, decrement = self._newton(u, there)
            has_risen = height >= search.height - _ROUNDING * abs(search.height)
            return _Search(
                u=u,
                best=xp.where(has_risen[..., None, None], u, search.best),
                height=xp.where(has_risen, height, search.height),
                step=xp.where(has_risen[..., None, None], onward, search.step / 2),
                decrement=xp.where(has_risen, decrement, np.inf),
                eta=moved,
                rows=there,
                steps=search.steps + 1,
            )

        height, step, decrement = self._newton(self.u, rows)
        first = _Search(self.u, self.u, height, step, decrement, eta, rows, steps=xp.array(0))
        last = as_long_as(is_unfinished, advanced, first)
        self.u = last.u
        return last.eta, last.rows

    def _by_row(self, u: np.ndarray) -> np.ndarray:
        effects = product(self.root, u)[..., 0]
        if self.is_intercept:
            return effects[..., 0].take(self.codes, 1)
        return self.xp.einsum("an,rna->rn", self.z, effects.take(self.codes, 1))

    def _newton(self, u: np.ndarray, rows: Parabolas) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each level's log-density, its Newton step and its decrement."""
        xp = self.xp
        weights = xp.maximum(rows.curvature, 0)
        height = level_sums(rows.value, self.codes) - (u**2).sum((2, 3)) / 2
        if self.is_intercept:
            pull, bend = (
                level_sums(own, self.codes)[..., None, None] for own in (rows.slope, weights)
            )
        else:
            pull = xp.stack([level_sums(rows.slope * z, self.codes) for z in self.z], -1)[..., None]
            pairs = [[level_sums(weights * (z * w), self.codes) for w in self.z] for z in self.z]
            bend = xp.moveaxis(xp.array(pairs), (0, 1), (2, 3))
        gradient = product(self.root.mT, pull) - u
        precision = np.eye(len(self.z)) + product(product(self.root.mT, bend), self.root)
        with np.errstate(all="ignore"):
            step = xp.nan_to_num(product(definite_inverse(precision)[0], gradient))
        length = abs(step).max(2, keepdims=True)
        shortened = step * _LONGEST_STEP / xp.maximum(length, _LONGEST_STEP)
        return height, shortened, (step * gradient).sum((2, 3))
