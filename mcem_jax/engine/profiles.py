"""Profile likelihoods, from batches of fits that each hold one element at one value.

An element is moved on the log or logit scale of its bounds. A fit gives the log-likelihood there,
if its sampler knows that, and always the profile's slope, whose integral serves as well.
"""

from itertools import count
from statistics import NormalDist
from typing import Any

import numpy as np

from mcem_jax.arrays import repeated, stack
from mcem_jax.caution import Caution
from mcem_jax.compiling.programs import Effort, call
from mcem_jax.engine import driver, fixing, kernels
from mcem_jax.engine.progress import Progress
from mcem_jax.engine.request import Request
from mcem_jax.engine.watch import Watch
from mcem_jax.keys import for_replicates
from mcem_jax.model.problem import Bound
from mcem_jax.results.profile import Profile
from mcem_jax.results.record import Record, element_names
from mcem_jax.status import Status

_FIRST = np.array([1, 2, 3, 4]) / 3  # of the way to Wald's limit
_STRIDE = 2.0  # at most, on a log or logit scale
_ROUNDS = 12
_NEAR = 0.15  # a limit needs a point this close, in the root of the deviance
_FLAT = 0.02  # a slope under which the profile has all but reached its value at the end
_SPLINE_ERROR = 0.005  # of an integral of slopes, beyond their noise
_PURPOSE = 5  # of the random numbers


class _Side:
    """One element's profile in one direction. Distances are from the estimate, on its scale."""

    def __init__(
        self, element: int, sign: int, value: float, se: float, bounds: Any, z: float
    ) -> None:
        self.element, self.sign, self.z, (self.low, self.high) = element, sign, z, bounds
        self.bounded, self.end = np.isfinite(bounds).any(), bounds[int(sign > 0)]
        above, below = (
            gap if np.isfinite(gap) else 1 for gap in (value - self.low, self.high - value)
        )
        self.origin = np.log(max(above, 1e-12) / max(below, 1e-12)) if self.bounded else value
        step = z * se / self.rate(0.0) if se > 0 else np.inf
        step = min(step, 3 * _STRIDE) if self.bounded or step == np.inf else step
        self.wanted, self.limit, self.error = list(step * _FIRST), np.nan, np.nan
        self.points: dict[float, tuple[float, ...]] = {}  # the fall, the slope, and their variances
        self.blocked = np.inf  # the nearest distance at which a fit failed

    def value(self, distance: Any) -> Any:
        t, low, high = self.origin + self.sign * distance, self.low, self.high
        if np.isfinite(high - low):
            return low + (high - low) / (1 + np.exp(-t))
        return low + np.exp(t) if np.isfinite(low) else high - np.exp(-t) if self.bounded else t

    def rate(self, distance: float) -> float:
        value = self.value(distance)
        return 1 / (1 / (value - self.low) + 1 / (self.high - value)) if self.bounded else 1.0

    def curve(self) -> np.ndarray:
        """The distances, from 0, with the fall in log-likelihood, its slope and its error."""
        from scipy.interpolate import CubicSpline

        rows = [(0, 0, 0, 0, 0), *((at, *self.points[at]) for at in sorted(self.points))]
        at, fall, slope, variance, slope_variance = np.array(rows, float).T
        summed = np.cumsum(slope_variance * np.gradient(at) ** 2) + _SPLINE_ERROR**2
        if not variance.mean() <= summed.mean() or np.isnan(fall).any():
            fall, variance = CubicSpline(at, slope).antiderivative()(at), summed
        return np.array([at, fall, slope, np.sqrt(variance)])

    def plan(self) -> None:
        """Set the limit as far as it is known, and the distances to try next."""
        from scipy.interpolate import CubicHermiteSpline

        self.wanted, goal = [], self.z**2 / 2
        if not self.points:
            self.wanted = [self.blocked / 4]
            return
        at, fall, slope, error = self.curve()
        if len(crossings := CubicHermiteSpline(at, fall, slope).solve(goal, extrapolate=False)):
            here = crossings[0]
            self.limit = self.value(here)
            self.error = np.interp(here, at, error) / np.interp(here, at, slope) * self.rate(here)
            far = abs(np.sqrt(2 * abs(fall)) - self.z).min() > _NEAR
            self.wanted = [here] * bool(far and here not in self.points)
        elif abs(slope[-1]) < min(_FLAT, slope.max() / 4) and fall[-1] + 2 * slope[-1] < goal:
            self.limit, self.error = self.end, 0.0
        else:
            root = np.sqrt(2 * max(fall[-1], 1e-12))
            step = (self.z + _NEAR - root) * root / max(slope[-1], 1e-12)
            step = min(
                step, 2 * _STRIDE if self.bounded else 2 * at[-1], (self.blocked - at[-1]) / 2
            )
            self.wanted = [at[-1] + step / 2, at[-1] + step] * bool(step > 0)


class _Runs:
    def __init__(self, request: Request, bound: Bound) -> None:
        self.request, self.bound, self.count = request, bound, 0
        self.held = fixing.targets(bound.space, request.fixed or {})

    def start(self, theta: np.ndarray, element: int | None = None, value: float = np.nan) -> Any:
        values = np.where(np.arange(len(self.held)) == element, value, self.held)
        return fixing.restrained(self.bound, theta, values, self.request.prior(self.bound))

    def fit(self, starts: list[Any]) -> Record:
        problem, (thetas, restraints) = self.bound.problem, stack(starts)
        keys = for_replicates(self.request.seed, self.count + np.arange(len(starts)), _PURPOSE)
        self.count += len(starts)
        batch = driver.Batch(
            repeated(problem, len(starts)), thetas, keys, thetas > np.inf, restraints
        )
        watch, steps = Watch(), count(1)
        with Progress(None, " iterations", True) as bar:
            watch.iterated = lambda state: bar.show(next(steps), "profiling")
            record = driver.solve(self.request.resolve(problem), batch, watch)
        if watch.interrupt is not None:
            raise watch.interrupt
        if record["kinked"].any() and Caution.STILL not in problem.caution:
            still = problem.replace(caution=problem.caution | Caution.STILL)
            self.bound = self.bound._replace(problem=still)
            return self.fit(starts)
        record["loglik"] = record["loglik"] + record["penalty"]
        record["valid"] = np.isin(record["status"], (Status.CONVERGED, Status.BOUNDARY))
        return record


def profiles(
    request: Request, bound: Bound, theta: np.ndarray, elements: list[int], level: float
) -> list[Profile]:
    """Of these elements of what users read, from a `theta` at or near the maximum."""
    runs, z = _Runs(request, bound), NormalDist().inv_cdf((1 + level) / 2)
    best = runs.fit([first := runs.start(theta)])
    if not best["valid"][0]:
        raise ValueError("the default method finds no maximum from this estimate to profile about")
    theta, cov, visible = best["free"][0], np.nan_to_num(best["free_cov"][0]), first[1].visible
    inner, jacobian = call(kernels.natural, bound.problem.reporter, theta, effort=Effort.NONE)
    estimates, errors = best["params"][0, visible], np.sqrt(np.diag(best["cov"][0]))[visible]
    sides = [
        _Side(e, sign, inner[visible[e]], errors[e], bound.space.bounds[:, e], z)
        for e in elements
        for sign in (-1, 1)
    ]
    for side in sides:
        if errors[side.element] == 0 or estimates[side.element] == side.end:
            side.wanted, side.limit, side.error = [], estimates[side.element], 0.0
    for _ in range(_ROUNDS):
        tries, active = [], [side for side in sides if side.wanted]
        for side, at in [(one, at) for one in active for at in one.wanted]:
            # The others start where the quadratic puts them, up to Wald's limit.
            value, se, place = side.value(at), errors[side.element], visible[side.element]
            shift = np.nan_to_num(np.clip((value - inner[place]) / se, -z, z) / se)
            move = cov @ jacobian[place] * shift
            move = np.where(bound.problem.space.edges.any(1), np.clip(move, -1, 1), move)
            try:
                tries.append((side, at, runs.start(theta + move, side.element, value)))
            except ValueError:
                side.blocked = min(side.blocked, at)
        found = runs.fit([start for *_, start in tries]) if tries else Record()
        for index, (side, at, (_, restraint)) in enumerate(tries):
            pivot, rate = restraint.sets == visible[side.element], side.sign * side.rate(at)
            if not found["valid"][index]:
                side.blocked = min(side.blocked, at)
                continue
            side.points[at] = (
                best["loglik"][0] - found["loglik"][index],
                -rate * found["slope"][index, pivot].sum(),
                best["loglik_mcse"][0] ** 2 + found["loglik_mcse"][index] ** 2,
                rate**2 * found["slope_variance"][index, pivot].sum(),
            )
        for side in active:
            side.plan()
    names = element_names(bound.space.shapes)
    return [
        _joined(names[e], estimates[e], level, *sides[2 * at : 2 * at + 2])
        for at, e in enumerate(elements)
    ]


def _joined(name: str, estimate: float, level: float, *sides: _Side) -> Profile:
    rows = [(estimate, 0.0, 0.0)]
    for side in (side for side in sides if side.points):
        at, fall, _, error = side.curve()[:, 1:]
        rows += zip(side.value(at), 2 * fall, 2 * error, strict=True)
    limits, errors = np.array([(side.limit, side.error) for side in sides]).T
    return Profile(name, estimate, level, limits, errors, *np.array(sorted(rows)).T)
