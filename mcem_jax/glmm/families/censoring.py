"""A response that is known only to lie between two ends."""

from typing import NamedTuple

import numpy as np

from mcem_jax.glmm.families import Censorable, Family, Response
from mcem_jax.glmm.frame import Frame


def read(family: Family, ends: list[np.ndarray], names: list[str], frame: Frame) -> Response:
    if not isinstance(family, Censorable):
        raise ValueError(
            f'censored() is for "gaussian", "lognormal" and "weibull", not "{family.name}"'
        )
    lower = np.where(np.isnan(ends[0]), -np.inf, ends[0])
    upper = np.where(np.isnan(ends[1]), np.inf, ends[1])
    in_order = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    remedy = f"it must be at most {names[1]!r}, and one of the two finite"
    frame.require(in_order, f"column {names[0]!r}", lower, remedy)
    family.require(family.takes(upper) | (upper == np.inf), upper, names[1], frame)
    family.require(family.takes(lower) | (lower == -np.inf) | (lower == 0), lower, names[0], frame)
    return of_ends(family, lower, upper)


def says_nothing(family: Family, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The rows that are open at both ends, such as those censored at a time of 0."""
    is_open_below = ~np.isfinite(lower) | ((lower == 0) & ~family.takes(lower))
    return is_open_below & ~(lower == np.inf) & ~(upper < np.inf)


def of_ends(family: Family, lower: np.ndarray, upper: np.ndarray) -> Response:
    ends = np.array([np.where(family.takes(lower), lower, -np.inf), upper])
    closed = np.isfinite(ends)
    if not closed.any():
        raise ValueError("every row of the censored response is open at both ends")
    y = np.where(closed, ends, 0).sum(0) / np.maximum(closed.sum(0), 1)
    return Response(np.where(closed.any(0), y, np.median(ends[closed])), ends=ends)


class Limits(NamedTuple):
    """How each row was observed, so that a new response can be observed in the same way."""

    below: np.ndarray  # a response under this is censored there
    above: np.ndarray  # and one over this
    start: np.ndarray  # between them it is seen in an interval, on a grid through this
    width: np.ndarray  # of that interval; 0 for an exact value
    visits: np.ndarray  # the grid that all the intervals share, if there is one

    @classmethod
    def of(cls, response: Response) -> "Limits":
        assert response.ends is not None
        lower, upper = response.ends
        random = np.random.default_rng(0)
        left, right = np.isinf(lower) & np.isfinite(upper), np.isinf(upper) & np.isfinite(lower)
        is_closed = np.isfinite(upper - lower)
        if not is_closed.any():  # each row was inspected once
            return cls(response.y, response.y, response.y, np.zeros(len(lower)), lower[:0])
        below, above = -_beyond(-response.y, left, random), _beyond(response.y, right, random)
        # An open row does not show how finely it was watched, so it takes a closed row's width.
        like = np.where(is_closed, np.arange(len(lower)), 0)
        like[~is_closed] = random.choice(np.flatnonzero(is_closed), (~is_closed).sum())
        start = np.where(is_closed, lower, response.y)
        return cls(below, above, start, upper[like] - lower[like], _shared_visits(lower, upper))

    def applied(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends."""
        with np.errstate(invalid="ignore", divide="ignore"):
            cell = self.start + self.width * np.floor((y - self.start) / self.width)
        lower = np.where(self.width > 0, cell, y)
        upper = lower + self.width
        later = np.searchsorted(self.visits, y)
        is_between = (self.width > 0) & (later > 0) & (later < len(self.visits))
        lower[is_between] = self.visits[later[is_between] - 1]
        upper[is_between] = self.visits[later[is_between]]
        lower, upper = np.maximum(lower, self.below), np.minimum(upper, self.above)
        sides = [y < self.below, y > self.above]
        return (
            np.select(sides, [-np.inf, self.above], lower),
            np.select(sides, [self.below, np.inf], upper),
        )


def _shared_visits(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The ends of the closed intervals, unless one of them lies inside another interval."""
    is_interval = np.isfinite(upper - lower) & (lower < upper)
    visits, places = np.unique([lower[is_interval], upper[is_interval]], return_inverse=True)
    first, last = places.reshape(2, -1)
    return visits if (last - first == 1).all() else visits[:0]


def _beyond(y: np.ndarray, censored: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A censored row keeps its limit. Another draws one from the Kaplan-Meier estimate of the
    limits, given that it is at least its own value: Davison and Hinkley's conditional bootstrap."""
    limits, counts = np.unique(y[censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), limits)
    surviving = np.concatenate([[1], np.cumprod(1 - counts / at_risk)])
    height = surviving[np.searchsorted(limits, y)] * random.random(len(y))
    drawn = np.append(limits, np.inf)[np.searchsorted(-surviving[1:], -height)]
    return np.where(censored, y, drawn)
