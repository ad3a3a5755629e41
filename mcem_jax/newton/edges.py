"""Finding that a maximum lies on the edge of a support, and holding a coordinate there.

An edge is a free coordinate at infinity, and the likelihood flattens exponentially on the way:
slope and curvature both shrink to the size of the gain that remains. Once that is negligible
and the slope still points outward, the coordinate is pinned. It is released if the slope turns.
Far enough out, noise and rounding hide the slope's sign, so a coordinate that got there without
having shown it first retreats to where it shows.

A *mirrored* coordinate has its edge at 0 instead, about which the likelihood is symmetric.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Numbers, diagonal, namespace
from mcem_jax.fusion import stored
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.small import for_each, form, forms, trace_of_product
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.problem import Problem

LONGEST_STEP = 2.0  # of a coordinate that has an edge: a factor of 7 in a scale
_MIDDLE = 2.0  # within this of 0, a coordinate with two edges is near neither
_FLAT = 1e-3  # at this slope and curvature the edge is about 0.03 standard errors away
# At this it is 0.02 away, so that telling a maximum from it can take millions of draws.
_ALL_BUT_ON_IT = _FLAT / 3
_CLEAR, _LIKELY = 4.0, 2.0  # a slope's sign, in Monte Carlo SDs
_IN_PLACE, _EXACTLY_IN_PLACE = 0.1, 1e-4  # twice the gain left to the other coordinates
_RELEASES, _NEARER = 3, 0.03  # at most; and the factor on `_FLAT` after each, as slopes can turn
_PUSH, _NUDGE = 1.0, 0.5  # steps toward an edge on pinning, and away from it when lost in noise
_HIDDEN = 1e-7  # a curvature of exact sums, at which a slope near their rounding is no surprise
_NUDGES = 8  # after so many, the slope is taken to be 0
_SEARCH_BUDGET, _SEARCH_COST = 60, 10  # steps of retreat for want of proof, and to begin one
# A slope above this that hardly bends is a likelihood that rises without limit.
_UNBOUNDED_SLOPE, _UNBOUNDED_BEND = 0.2, 0.05


class Edges(NamedTuple):
    """An entry for each coordinate."""

    pinned: Array  # -1 or 1 for the edge, 0 if free
    proven: Array  # the slope pointed outward when it was last clear, with the others in place
    retreat: Array  # a step away from the edge, where the slope is not clear
    searches: Array  # what retreats for want of proof have cost
    nudges: Array  # retreats for noise alone
    releases: Array
    unbounded: Array  # iterations in a row in which the likelihood rose linearly toward an edge

    @classmethod
    def none(cls, theta: Array) -> "Edges":
        zeros = namespace(theta).zeros(theta.shape, int)
        return cls(zeros, zeros > 0, 0.0 * zeros, zeros, zeros, zeros, zeros)

    @property
    def searching(self) -> Array:
        return (namespace(self.retreat).abs(self.retreat) == LONGEST_STEP).any(0)

    def pinning_at_zero(self, scales: Array) -> "Edges":
        """Return them with these scales pinned at 0, never to be released."""
        where = namespace(scales).where
        releases = where(scales, _RELEASES, self.releases)
        return self._replace(pinned=where(scales, -1, self.pinned), releases=releases)


class _Slopes(NamedTuple):
    side: Array  # -1 or 1 for the edge that a coordinate could reach, else 0
    outward: Array  # the slope toward it
    error: Array
    clear: Array  # its sign is beyond noise and rounding
    curvature: Array
    gain: Array  # twice what a Newton step promises, less its noise; one number

    @classmethod
    def of(cls, problem: Problem, theta: Array, moments: Moments, cov: Array) -> "_Slopes":
        xp, (low, high) = namespace(theta), for_each(problem.space.edges.T, theta)
        nearer = xp.sign(theta) * (xp.abs(theta) > _MIDDLE)
        side = xp.where(low & high, nearer, 1 * high - 1 * low).astype(int)
        side = side if problem.held is None else side * ~problem.held
        outward, error = side * moments.score, xp.sqrt(diagonal(moments.noise))
        # Near an edge the slope is a difference of terms near 1, one for each latent.
        rounding = 4 * np.finfo(problem.dtype).eps * round_up(problem.dimension, 0) + 1e-9
        gain = form(cov, moments.score) - 3**2 * trace_of_product(cov, moments.noise)
        clear = xp.abs(outward) > _CLEAR * error + rounding
        return cls(side, outward, error, clear, xp.abs(diagonal(moments.information)), gain)

    def within(self, limit: Numbers) -> Array:
        size = namespace(self.outward).abs(self.outward)
        return (self.side != 0) & (size < limit) & (self.curvature < limit)


def review(
    problem: Problem, edges: Edges, theta: Array, moments: Moments, cov: Array, is_exact: bool
) -> Edges:
    """Pin and release coordinates in the light of new moments; `cov` is the last iteration's."""
    xp, slopes = namespace(theta), _Slopes.of(problem, theta, moments, cov)
    proven, free = stored(_proven(slopes, edges)), edges.pinned == 0
    flat = free & slopes.within(_FLAT * _NEARER**edges.releases) & (slopes.curvature > 0)
    flat &= slopes.gain < _IN_PLACE
    search = stored(flat & ~proven & ~slopes.clear & (edges.searches < _SEARCH_BUDGET))
    if is_exact:  # then a slope of 0 is a maximum, unless rounding hides the curvature too
        search &= slopes.curvature < _HIDDEN
    lost = stored(flat & ~search & _lost_in_noise(slopes))
    rising = slopes.outward > _LIKELY * slopes.error
    pin = stored(flat & ~search & (rising | (lost & (edges.nudges >= _NUDGES))))
    for_good = stored(free & _is_all_but_on_the_edge(slopes))
    if is_exact:  # then a maximum can be told from the edge, however near it is
        pin, for_good = (own & _rises_to_the_end(slopes) for own in (pin, for_good))
    release = ~free & slopes.clear & (slopes.outward < 0) & (edges.releases < _RELEASES)
    pinned = xp.where(pin | for_good, slopes.side, xp.where(release, 0, edges.pinned))
    if problem.space.mirrored.any():
        at_zero = _at_zero(problem, theta, moments, slopes)
        at_zero &= _may_fall_from_zero(problem, theta, moments, slopes)
        pinned = xp.where(for_each(problem.space.mirrored, theta), -1 * at_zero, pinned)
    return Edges(
        pinned=pinned,
        proven=proven,
        retreat=-slopes.side * (LONGEST_STEP * search + _NUDGE * (lost & ~pin)),
        searches=edges.searches + search * xp.where(edges.retreat == 0, _SEARCH_COST, 1),
        nudges=edges.nudges + lost,
        releases=xp.where(for_good, _RELEASES, edges.releases + release),
        unbounded=xp.where(_is_unbounded(slopes), edges.unbounded + 1, 0),
    )


def _proven(slopes: _Slopes, edges: Edges) -> Array:
    xp = namespace(slopes.gain)
    # Of the gain that a step promises, an edge accounts for a few times its slope.
    in_place = slopes.gain < _IN_PLACE + 4 * xp.maximum(slopes.outward, 0).sum(0)
    return xp.where(slopes.clear, (slopes.outward > 0) & in_place, edges.proven)


def _lost_in_noise(slopes: _Slopes) -> Array:
    """Noise shrinks more slowly than the slope, so even a proven coordinate can be too far out."""
    hidden = namespace(slopes.outward).abs(slopes.outward) <= _LIKELY * slopes.error
    return hidden & (slopes.curvature < (_CLEAR + 1) * slopes.error)


def _is_all_but_on_the_edge(slopes: _Slopes) -> Array:
    in_place = slopes.gain < _EXACTLY_IN_PLACE + 4 * slopes.outward
    return slopes.clear & (slopes.outward > 0) & slopes.within(_ALL_BUT_ON_IT) & in_place


def _rises_to_the_end(slopes: _Slopes) -> Array:
    """For the log of an SD: whether the likelihood, as a parabola in the variance, falls at 0."""
    return slopes.outward > slopes.curvature / 4


def _is_unbounded(slopes: _Slopes) -> Array:
    straight = slopes.curvature < _UNBOUNDED_BEND * slopes.outward
    return (slopes.outward > _UNBOUNDED_SLOPE) & straight


def _at_zero(problem: Problem, theta: Array, moments: Moments, slopes: _Slopes) -> Array:
    """Where 0 is as good as here and no minimum, for a coordinate and for all that it outranks."""
    concave = diagonal(moments.information) > -_CLEAR * moments.curvature_noise
    xp = namespace(theta)
    near = (theta**2 * slopes.curvature < _FLAT) & (xp.abs(theta * moments.score) < _FLAT) & concave
    return ~(for_each(problem.space.outranks, theta) & ~near).any(1) & (slopes.gain < _IN_PLACE)


def _may_fall_from_zero(problem: Problem, theta: Array, moments: Moments, slopes: _Slopes) -> Array:
    """Return whether the likelihood may fall as each mirrored coordinate leaves 0.

    On the ray from 0 to the coordinates that it outranks, the likelihood is
    at² + bt⁴, and at t = 1 thrice its slope less its bend is 4a. If a is clearly positive, 0 is a
    minimum. A coordinate would be released there, only to be pinned again at the maximum beside it.
    """
    rays = for_each(problem.space.outranks, theta) * theta
    rise = 3 * (rays * moments.score).sum(1) + forms(moments.information, rays)
    # At 0 the curvature is 2a, so this is the noise that `_at_zero` would allow it there.
    bend_noise = 2 * (rays**2 * moments.curvature_noise).sum(1)
    slope_noise = 3 * (abs(rays) * slopes.error).sum(1)
    return rise <= _CLEAR * (bend_noise + slope_noise)


def redundant(problem: Problem, edges: Edges) -> Array:
    """Return whether each coordinate is a free scale for which other free ones now stand in."""
    is_free = edges.pinned == 0 if problem.held is None else (edges.pinned == 0) & ~problem.held
    found, places = is_free & False, for_each(np.arange(len(is_free)), is_free)
    for edge, scale, others in problem.space.stand_ins:
        has_stand_ins = (edges.pinned[edge] > 0) & is_free[np.array(others)].all(0)
        found |= (places == scale) & is_free & has_stand_ins
    return found


def are_approached(problem: Problem, theta: Array, step: Array) -> Array:
    """Return whether each coordinate's step leads toward an edge."""
    low, high = for_each(problem.space.edges.T, theta)
    toward_zero = for_each(problem.space.mirrored, theta) & (theta * step < 0)
    return (low & (step < 0)) | (high & (step > 0)) | toward_zero


def steer(problem: Problem, theta: Array, step: Array, before: Edges, after: Edges) -> Array:
    """Put the moves that `review` decided in place of Newton's."""
    xp, change = namespace(step), after.pinned - before.pinned
    moved = xp.where(change != 0, _PUSH * change, xp.where(after.retreat != 0, after.retreat, step))
    mirrored = for_each(problem.space.mirrored, theta)
    return xp.where(mirrored, xp.where(after.pinned != 0, -theta, step), moved)
