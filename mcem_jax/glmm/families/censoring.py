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


def of_ends(family: Family, lower: np.ndarray, upper: np.ndarray) -> Response:
    ends = np.array([np.where(family.takes(lower), lower, -np.inf), upper])
    closed = np.isfinite(ends)
    if not closed.any():
        raise ValueError("every row of the censored response is open at both ends")
    y = np.where(closed, ends, 0).sum(0) / np.maximum(closed.sum(0), 1)
    return Response(np.where(closed.any(0), y, np.median(ends[closed])), ends=ends)


class Limits(NamedTuple):
    """For each row, the values beyond which a new response would be censored, and for a row that
    was seen in an interval, that interval."""

    below: np.ndarray
    above: np.ndarray
    start: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, response: Response) -> "Limits":
        assert response.ends is not None
        lower, upper = response.ends
        random = np.random.default_rng(0)
        left, right = np.isinf(lower) & np.isfinite(upper), np.isinf(upper) & np.isfinite(lower)
        below, above = -_beyond(-response.y, left, random), _beyond(response.y, right, random)
        return cls(below, above, lower, np.where(np.isfinite(upper - lower), upper - lower, 0))

    def applied(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore", divide="ignore"):
            cell = self.start + self.width * np.floor((y - self.start) / self.width)
        lower = np.where(self.width > 0, cell, y)
        sides = [y < self.below, y > self.above]
        return (
            np.select(sides, [-np.inf, self.above], lower),
            np.select(sides, [self.below, np.inf], lower + self.width),
        )


def _beyond(y: np.ndarray, censored: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A censored row keeps its limit. Another draws one from the Kaplan-Meier estimate of the
    limits, given that it is at least its own value: Davison and Hinkley's conditional bootstrap."""
    limits, counts = np.unique(y[censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), limits)
    surviving = np.concatenate([[1], np.cumprod(1 - counts / at_risk)])
    height = surviving[np.searchsorted(limits, y)] * random.random(len(y))
    drawn = np.append(limits, np.inf)[np.searchsorted(-surviving[1:], -height)]
    return np.where(censored, y, drawn)
