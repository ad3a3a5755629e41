"""Profile likelihoods, from batches of fits that each hold one element at one value.

An element is moved on the log or logit scale of its bounds. A fit gives the log-likelihood there,
if its sampler knows that, and always the profile's slope, whose integral serves as well.
"""

from itertools import count
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import repeated, stack
from mcem_jax.caution import Caution
from mcem_jax.engine.attempts.queue import Queue
from mcem_jax.engine.driver.progress import Progress
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.engine.starts import fixing, given
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.kernels.parameters.natural_scale import natural_of_one
from mcem_jax.keys import Purpose, for_replicates
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.space import Space
from mcem_jax.model.supports import signed_power
from mcem_jax.results.profile import Profile
from mcem_jax.results.record import Record, element_names
from mcem_jax.status import MAXIMA

_FIRST = np.array([1, 2, 3, 4]) / 3  # of the way to Wald's limit
_STRIDE = 2.0  # at most, on a log or logit scale
_ROUNDS = 12  # of fits; a limit that they do not find is NaN
_NEAR = 0.15  # a limit needs a point this close, in the root of the deviance
_FLAT = 0.02  # a slope under which the profile has all but reached its value at the end
_SPLINE_ERROR = 0.005  # of an integral of slopes, beyond their noise
_LEAST = 1e-12  # stands for a gap, a fall or a slope that is 0 or less

_Start = tuple[np.ndarray, Constraints]


class _Point(NamedTuple):
    fall: float  # of the log-likelihood from its maximum
    slope: float
    fall_variance: float
    slope_variance: float


class _Side:
    """One element's profile in one direction. Distances are from the estimate, on its scale."""

    def __init__(
        self, space: Space, element: int, sign: int, value: float, se: float, z: float
    ) -> None:
        self.element, self.sign, self.z = element, sign, z
        self.low, self.high = bounds = space.bounds[:, element]
        self.end = self.high if sign > 0 else self.low
        self.bounded = np.isfinite(bounds).any()
        self.power = space.powers[element]
        value = float(signed_power(value, self.power))
        above = max(value - self.low, _LEAST) if np.isfinite(self.low) else 1
        below = max(self.high - value, _LEAST) if np.isfinite(self.high) else 1
        self.origin = np.log(above / below) if self.bounded else value
        to_wald = z * se / self.rate(0.0) if se > 0 else np.inf
        if self.bounded or to_wald == np.inf:
            to_wald = min(to_wald, 3 * _STRIDE)
        self.wanted = list(to_wald * _FIRST)  # the distances to try next
        self.points: dict[float, _Point] = {}  # by distance
        self.blocked = np.inf  # the nearest distance at which a fit failed
        self.limit = self.error = np.nan

    def value(self, distance: float) -> float:
        return float(signed_power(self._powered(distance), 1 / self.power))

    def _powered(self, distance: float) -> float:
        free = self.origin + self.sign * distance
        if np.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) / (1 + np.exp(-free))
        if np.isfinite(self.low):
            return self.low + np.exp(free)
        return self.high - np.exp(-free) if self.bounded else free

    def rate(self, distance: float) -> float:
        """At which the value changes with the distance."""
        if not self.bounded:
            return 1.0
        value = self._powered(distance)
        of_the_root = abs(value) ** (1 / self.power - 1) / self.power
        return of_the_root / (1 / (value - self.low) + 1 / (self.high - value))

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

        self.wanted = []
        if not self.points:
            self.wanted = [self.blocked / 4]
            return
        at, fall, slope, error = self.curve()
        goal = self.z**2 / 2
        crossings = CubicHermiteSpline(at, fall, slope).solve(goal, extrapolate=False)
        if len(crossings):
            here = crossings[0]
            self.limit = self.value(here)
            self.error = np.interp(here, at, error) / np.interp(here, at, slope) * self.rate(here)
            is_far = abs(np.sqrt(2 * abs(fall)) - self.z).min() > _NEAR
            if is_far and here not in self.points:
                self.wanted = [here]
        elif abs(slope[-1]) < min(_FLAT, slope.max() / 4) and fall[-1] + 2 * slope[-1] < goal:
            self.limit, self.error = self.end, 0.0
        else:
            root = np.sqrt(2 * max(fall[-1], _LEAST))
            to_the_goal = (self.z + _NEAR - root) * root / max(slope[-1], _LEAST)
            longest = 2 * _STRIDE if self.bounded else 2 * at[-1]
            step = min(to_the_goal, longest, (self.blocked - at[-1]) / 2)
            if step > 0:
                self.wanted = [at[-1] + step / 2, at[-1] + step]


class _Profiler:
    """The fits about one maximum, from a `theta` at or near it."""

    def __init__(self, request: Request, bound: Bound, theta: np.ndarray, z: float) -> None:
        self.request, self.bound, self.z = request, bound, z
        self.problem, self.visible = bound.problem, bound.visible
        self.held = bound.space.targets(request.fixed)
        self.fits_made = 0
        self.best = best = self._fit([self._start(theta, self.held)])
        if best["status"][0] not in MAXIMA:
            raise ValueError(
                "the default method finds no maximum from this estimate to profile about"
            )
        self.theta, self.cov = best["free"][0], np.nan_to_num(best["free_cov"][0])
        self.estimates = best["params"][0, self.visible]
        self.errors = np.sqrt(np.diag(best["cov"][0]))[self.visible]
        # An estimate on an edge is reported there, while the engine's stays just inside.
        inner, jacobian = natural_of_one(self.problem.reporter, self.theta)
        self.inner, self.jacobian = inner[self.visible], jacobian[self.visible]

    def side(self, element: int, sign: int) -> _Side:
        se, estimate = self.errors[element], self.estimates[element]
        side = _Side(self.bound.space, element, sign, float(self.inner[element]), se, self.z)
        if se == 0 or estimate == side.end:
            side.wanted = []
            side.limit, side.error = estimate, 0.0
        return side

    def extend(self, sides: list[_Side]) -> None:
        """Fit at every distance that these sides want."""
        places, starts = [], []
        for side in sides:
            for at in side.wanted:
                try:
                    starts.append(self._start_at(side.element, side.value(at)))
                    places.append((side, at))
                except ValueError:
                    side.blocked = min(side.blocked, at)
        if not starts:
            return
        best, found = self.best, self._fit(starts)
        for index, (side, at) in enumerate(places):
            if found["status"][index] not in MAXIMA:
                side.blocked = min(side.blocked, at)
                continue
            pivot = starts[index][1].sets == self.visible[side.element]
            rate = side.sign * side.rate(at)
            side.points[at] = _Point(
                fall=best["height"][0] - found["height"][index],
                slope=-rate * found["slope"][index, pivot].sum(),
                fall_variance=best["loglik_mcse"][0] ** 2 + found["loglik_mcse"][index] ** 2,
                slope_variance=rate**2 * found["slope_variance"][index, pivot].sum(),
            )

    def _start_at(self, element: int, value: float) -> _Start:
        """The others start where the quadratic puts them, up to Wald's limit."""
        se = self.errors[element]
        distance = np.clip((value - self.inner[element]) / se, -self.z, self.z)
        move = self.cov @ self.jacobian[element] * np.nan_to_num(distance / se)
        move = np.where(self.problem.space.is_bounded, np.clip(move, -1, 1), move)
        values = self.held.copy()
        values[element] = value
        return self._start(self.theta + move, values)

    def _start(self, theta: np.ndarray, values: np.ndarray) -> _Start:
        return fixing.constrained(self.bound, theta, values, given.prior(self.request, self.bound))

    def _fit(self, starts: list[_Start]) -> Record:
        record = self._run(starts)
        if record["kinked"].any() and Caution.STILL not in self.problem.caution:
            self.problem = self.problem.replace(caution=self.problem.caution | Caution.STILL)
            record = self._run(starts)
        record["height"] = record["loglik"] + record["penalty"]
        return record

    def _run(self, starts: list[_Start]) -> Record:
        thetas, constraints = stack(starts)
        numbers = self.fits_made + np.arange(len(starts))
        keys = for_replicates(self.request.seed, numbers, Purpose.PROFILE)
        self.fits_made += len(starts)
        problems, movable = repeated(self.problem, len(starts)), np.zeros(thetas.shape, bool)
        batch = given.Batch(problems, thetas, keys, movable, constraints)
        watch, steps = Watch(), count(1)
        with Progress(None, " iterations", True) as bar:
            watch.iterated = lambda state: bar.show(next(steps), "profiling")
            record = Queue(self.request.resolve(self.problem), batch, watch).run()
        if watch.interrupt is not None:
            raise watch.interrupt
        return record


def profiles(
    request: Request, bound: Bound, theta: np.ndarray, elements: list[int], level: float
) -> list[Profile]:
    """Of these elements of what users read, from a `theta` at or near the maximum."""
    profiler = _Profiler(request, bound, theta, NormalDist().inv_cdf((1 + level) / 2))
    pairs = [(profiler.side(element, -1), profiler.side(element, 1)) for element in elements]
    for _ in range(_ROUNDS):
        active = [side for pair in pairs for side in pair if side.wanted]
        profiler.extend(active)
        for side in active:
            side.plan()
    names = element_names(bound.space.shapes)
    return [
        _joined(names[element], profiler.estimates[element], level, pair)
        for element, pair in zip(elements, pairs, strict=True)
    ]


def _joined(name: str, estimate: float, level: float, sides: tuple[_Side, _Side]) -> Profile:
    rows = [(estimate, 0.0, 0.0)]
    for side in sides:
        if side.points:
            at, fall, _, error = side.curve()[:, 1:]
            rows += zip(map(side.value, at), 2 * fall, 2 * error, strict=True)
    limits, errors = np.array([(side.limit, side.error) for side in sides]).T
    return Profile(name, estimate, level, limits, errors, *np.array(sorted(rows)).T)
