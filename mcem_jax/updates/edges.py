"""Finding that a maximum lies on the edge of a support, and holding a coordinate there.

An edge is a free coordinate at infinity, and the likelihood flattens exponentially on the way:
slope and curvature both shrink to the size of the gain that remains. Once that is negligible
and the slope still points outward, the coordinate is pinned. It is freed if the slope turns.

Far enough out, noise and rounding hide the slope's sign. So a coordinate that began out there, or
sank there while the others were still far from their maximum, first comes back to where it shows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcem_jax.core.linalg import diagonal
from mcem_jax.core.louis import Moments
from mcem_jax.fusion import stored
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Problem

LONGEST_STEP = 2.0  # of a coordinate that has an edge
_FLAT = 1e-3  # at this curvature the edge is about 0.03 standard errors away
_RELEASES = 3
_PUSH = 1.0  # how much nearer the edge a coordinate goes as it is pinned


class Edges(NamedTuple):
    pinned: Array  # -1 or 1 for the edge, 0 if free
    proven: Array  # the slope pointed outward when it was last clear, with the others in place
    retreat: Array  # a step away from the edge, where the slope is not clear
    searches: Array  # what retreats for want of proof have cost
    nudges: Array  # retreats for noise alone
    releases: Array
    collapse: Array  # iterations in a row in which the likelihood rose linearly toward an edge

    @property
    def searching(self) -> Array:
        return (jnp.abs(self.retreat) == LONGEST_STEP).any()


def init(size: int) -> Edges:
    none = jnp.zeros(size, int)
    return Edges(none, none > 0, jnp.zeros(size), none, none, none, none)


def review(problem: Problem, edges: Edges, theta: Array, moments: Moments, cov: Array) -> Edges:
    """Pin and free coordinates in the light of new moments; `cov` is the last iteration's."""
    low, high = problem.space.edges.T
    side = jnp.where(low & high, jnp.sign(theta) * (jnp.abs(theta) > 2), 1 * high - 1 * low)
    side = side.astype(int)
    outward, error = side * moments.score, jnp.sqrt(diagonal(moments.noise))
    curvature = jnp.abs(diagonal(moments.information))

    # Near an edge the slope is a difference of terms near 1, one for each latent.
    rounding = 4 * jnp.finfo(problem.dtype).eps * round_up(problem.dimension, 0) + 1e-9
    clear = jnp.abs(outward) > 4 * error + rounding
    # The gain that a Newton step promises, less its noise. Of that, an edge accounts for `outward`.
    gain = moments.score @ cov @ moments.score - 9 * (cov * moments.noise).sum()
    in_place = gain < 0.1 + 4 * jnp.maximum(outward, 0).sum()
    proven = stored(jnp.where(clear, (outward > 0) & in_place, edges.proven))

    # Each release shows that the slope can turn, so the next pin waits until nearer the edge.
    limit = _FLAT * 0.03**edges.releases
    flat = (side != 0) & (jnp.abs(outward) < limit) & (curvature > 0) & (curvature < limit)
    flat &= (gain < 0.1) & (edges.pinned == 0)
    search = stored(flat & ~proven & ~clear & (edges.searches < 60))
    # Noise shrinks more slowly than the slope, so even a proven coordinate can be too far out.
    lost = stored(flat & ~search & (jnp.abs(outward) <= 2 * error) & (curvature < 5 * error))
    pin = stored(flat & ~search & ((outward > 2 * error) | (lost & (edges.nudges >= 8))))
    # A slope that is clearly outward this near the edge, with nothing else left to gain, puts any
    # maximum within 0.02 standard errors of it. Telling the two apart can take millions of draws.
    final = clear & (outward > 0) & (curvature < _FLAT / 3) & (gain < 1e-4 + 4 * outward)
    final = stored(final & (outward < _FLAT / 3) & (side != 0) & (edges.pinned == 0))
    release = (edges.pinned != 0) & clear & (outward < 0) & (edges.releases < _RELEASES)
    return Edges(
        jnp.where(pin | final, side, jnp.where(release, 0, edges.pinned)),
        proven,
        -side * (LONGEST_STEP * search + 0.5 * (lost & ~pin)),
        edges.searches + search * jnp.where(edges.retreat == 0, 10, 1),
        edges.nudges + lost,
        jnp.where(final, _RELEASES, edges.releases + release),
        jnp.where((outward > 0.2) & (curvature < 0.05 * outward), edges.collapse + 1, 0),
    )


def steer(step: Array, before: Edges, after: Edges) -> Array:
    """Put the moves that `review` decided in place of Newton's."""
    step = jnp.where(after.retreat != 0, after.retreat, step)
    return jnp.where(after.pinned != before.pinned, _PUSH * (after.pinned - before.pinned), step)
