"""`ar1(time|g)` and `ou(time|g)`: an effect for each time in each group, as a Markov chain."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from mcem_jax.arrays import Array, Columns, Numbers, Values, namespace
from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.design.groupings import JITTER, Grouping, level_sums
from mcem_jax.glmm.design.structures import decays
from mcem_jax.glmm.design.structures.base import Correlated, as_a_factor, coordinates, for_each_key
from mcem_jax.glmm.formula import syntax
from mcem_jax.glmm.formula.formula import RandomTerm
from mcem_jax.glmm.frame import Factor, Frame
from mcem_jax.glmm.supports import autocorrelation, reach
from mcem_jax.model.space import Entry
from mcem_jax.model.supports import signed_power

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LATEST = 2**31  # a whole time must be within this of 0, so that a power of it is an integer's


class Series(Correlated):
    """An Ornstein-Uhlenbeck process. Its levels are the times seen in each group, in order.

    Attributes:
        times: each level's.
        gaps: the time since the level before, or 0 where a group begins.
        decay: gives the correlation over such a gap, from the parameter that a density receives.
    """

    decay: Callable[[Array, Array], Array] = staticmethod(decays.exponential)

    def __init__(self, term: RandomTerm, evaluator: Evaluator) -> None:
        (self.time,) = term.places
        super().__init__([term], evaluator, None)
        group, self.groups = self.name or "1", self._groups_of_columns()
        name = f"{term.structure}({syntax.show(self.time)}|{group})"
        self.times = self.factors[-1].levels[self.levels[:, -1]]
        is_first = np.diff(self.groups, prepend=-1) > 0
        if is_first.all():
            raise ValueError(f"{name} has one time in each group, so it has no correlation")
        self.gaps = np.where(is_first, 0, np.diff(self.times, prepend=0))
        self.effects, label = [term.structure], f"{term.structure}|{group}"
        self._as_a_term(name, f"sd({label})", self._extra(label))

    def _extra(self, label: str) -> Entry:
        return Entry(f"range({label})", reach())

    def _times(self, frame: Frame) -> np.ndarray:
        return coordinates(self.evaluator, self.time, frame)

    def _factors(self, frame: Frame) -> list[Factor]:
        return [*super()._factors(frame), as_a_factor(self._times(frame))]

    def extras_start(self, residuals: np.ndarray) -> list[Numbers]:
        return [decays.first_range(self.gaps[self.gaps > 0])]

    def pairs(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float]:
        return abs(self.times[first] - self.times[second]), 1.0

    def correlations(self, params: Columns, keys: np.ndarray) -> np.ndarray:
        return np.asarray(self.decay(for_each_key(params[self.extras[0].name], keys), keys))

    def _inside(self, params: Columns, apart: np.ndarray) -> np.ndarray:
        """Return the correlations, with only those at no distance being perfect."""
        return np.where(apart > 0, self.correlations(params, apart).clip(JITTER - 1, 1 - JITTER), 1)

    def _carried(self, params: Columns) -> np.ndarray:
        """Return each level's correlation with the one before it."""
        apart = np.diff(self.times, prepend=0) * (self.gaps > 0)
        return self._inside(params, apart) * (self.gaps > 0)

    def mixed(self, params: Columns, white: Values) -> Values:
        return chained(self._carried(params), white)

    def precision(self, params: Columns) -> "csr_array":
        from scipy import sparse

        carried = self._carried(params)
        steps = sparse.diags_array([np.ones(len(carried)), -carried[1:]], offsets=[0, -1])
        in_time = steps.T @ sparse.diags_array(1 / (1 - carried**2)) @ steps
        return in_time @ Grouping.precision(self, params)

    def link(self, frame: Frame, params: Columns) -> tuple["csr_array", np.ndarray]:
        """A time that was not seen follows from the nearest seen before it and after it, with which
        its correlations are a and b."""
        from scipy import sparse

        groups, times = self._groups_on(frame), self._times(frame)
        # Complex numbers are ordered by their real parts first.
        after = np.searchsorted(self.groups + 1j * self.times, groups + 1j * times, "right")
        nearest = np.clip([after - 1, after], 0, len(self.times) - 1)
        exists = (self.groups[nearest] == groups) & (nearest == [after - 1, after])
        a, b = self._inside(params, abs(self.times[nearest] - times) * exists) * exists
        weights = np.array([a * (1 - b**2), b * (1 - a**2)]) / (1 - (a * b) ** 2)
        places = np.tile(np.arange(len(frame)), 2), nearest.ravel()
        matrix = sparse.csr_array((weights.ravel(), places), (len(frame), len(self.times)))
        return matrix, (1 - a**2) * (1 - b**2) / (1 - (a * b) ** 2)


class Autoregression(Series):
    """A series of whole times, whose correlation may be negative.

    Attributes:
        step: the greatest common divisor of the times between levels, and the unit of `gaps`.
    """

    decay = staticmethod(decays.geometric)

    def _extra(self, label: str) -> Entry:
        self.step = int(np.gcd.reduce(self.gaps))
        self.gaps = self.gaps // self.step
        return Entry(f"rho({label})", autocorrelation(self.step))

    def _times(self, frame: Frame) -> np.ndarray:
        return whole_times(super()._times(frame), syntax.show(self.time), frame)

    def extras_start(self, residuals: np.ndarray) -> list[Numbers]:
        gaps = self.gaps[self.gaps > 0]
        if np.median(gaps) == 1:
            return [decays.first_rho(gaps)]
        # Otherwise the likelihood is flat at 0, and a fit would not cross from the wrong side.
        means = level_sums(residuals, self.codes) / np.bincount(self.codes)
        means -= (level_sums(means, self.groups) / np.bincount(self.groups))[..., self.groups]
        products = (means[..., 1:] * means[..., :-1]) @ (self.gaps[1:] % 2)
        return [np.where(products < 0, -1, 1) * decays.first_rho(gaps)]

    def correlations(self, params: Columns, keys: np.ndarray) -> np.ndarray:
        return over_whole_times(params[self.extras[0].name], keys, self.step, self.name)


def chained(carried: np.ndarray, white: Values) -> Values:
    """Return (..., levels, columns), in which each level has its `carried` correlation with the one
    before. They are made of these independent standard normals."""
    xp = namespace(white)
    by_level = xp.moveaxis(white, -2, 0)

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        correlation, innovation = now
        effect = correlation * before + xp.sqrt(1 - correlation**2) * innovation
        return effect, effect

    if xp is not np:
        return xp.moveaxis(jax.lax.scan(step, by_level[0], (carried, by_level))[1], 0, -2)
    by_level = by_level.copy()
    levels = np.arange(len(carried))
    # All the series take their steps together.
    steps_taken = levels - np.maximum.accumulate(levels * (carried == 0))
    in_turn = np.split(np.argsort(steps_taken), np.cumsum(np.bincount(steps_taken))[:-1])
    correlations = carried.reshape(-1, *[1] * (by_level.ndim - 1))
    for now in in_turn[1:]:
        by_level[now] = step(by_level[now - 1], (correlations[now], by_level[now]))[0]
    return xp.moveaxis(by_level, 0, -2)


def whole_times(times: np.ndarray, name: str, frame: Frame) -> np.ndarray:
    is_whole = (times % 1 == 0) & (abs(times) < _LATEST)
    frame.require(
        is_whole, f"the time {name!r}", times, "ar1 needs whole numbers, and ou takes any"
    )
    return times.astype(int)


def over_whole_times(rho: np.ndarray, apart: np.ndarray, step: int, name: str) -> np.ndarray:
    """Return the correlations of times that may be a part of a step apart."""
    rho = for_each_key(signed_power(np.asarray(rho), step), apart)
    if step % 2 == 0 and (rho < 0).any() and (apart % step).any():
        raise ValueError(
            f"{name} changes sign every {step} units of time, so it has no effect for a time "
            "between those"
        )
    turns = apart if step % 2 else apart // step
    return np.where((rho < 0) & (turns % 2 == 1), -1, 1) * abs(rho) ** (apart / step)
