"""Finding that a maximum lies on the edge of a support, and holding a coordinate there.

An edge is a free coordinate at infinity, and the likelihood flattens exponentially on the way:
slope and curvature both shrink to the size of the gain that remains. Once that is negligible
and the slope still points outward, the coordinate is pinned. It is freed if the slope turns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcem_jax.core.linalg import diagonal
from mcem_jax.core.louis import Moments
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Problem

LONGEST_STEP = 2.0  # of a coordinate that has an edge
_FLAT = 1e-3  # at this curvature the edge is about 0.03 standard errors away
_PUSH = 1.0  # how much nearer the edge a coordinate goes as it is pinned


class Edges(NamedTuple):
    pinned: Array  # -1 or 1 for the edge, 0 if free
    nudged: Array  # -1 or 1 if the slope toward that edge is lost in noise
    nudges: Array
    releases: Array
    collapse: Array  # iterations in a row in which the likelihood rose linearly toward an edge


def init(size: int) -> Edges:
    return Edges(*[jnp.zeros(size, int)] * 5)


def review(problem: Problem, edges: Edges, theta: Array, moments: Moments, cov: Array) -> Edges:
    """Pin and free coordinates in the light of new moments; `cov` is the last iteration's."""
    low, high = problem.space.edges.T
    side = jnp.where(low & high, jnp.sign(theta) * (jnp.abs(theta) > 2), 1 * high - 1 * low)
    side = side.astype(int)
    outward, error = side * moments.score, jnp.sqrt(diagonal(moments.noise))
    curvature = jnp.abs(diagonal(moments.information))

    # Each release shows that the slope can turn, so the next pin waits until nearer the edge.
    limit = _FLAT * 0.03**edges.releases
    still = moments.score @ cov @ moments.score < 0.1 + 9 * (cov * moments.noise).sum()
    flat = (side != 0) & (jnp.abs(outward) < limit) & (curvature > 0) & (curvature < limit)
    flat &= still & (edges.pinned == 0)
    # Noise shrinks more slowly than the slope, so a coordinate too far out must come back.
    lost = flat & (jnp.abs(outward) <= 2 * error) & (curvature < 5 * error)
    pin = flat & ((outward > 2 * error) | (lost & (edges.nudges >= 8)))
    # Near an edge the slope is a difference of terms near 1, one for each latent.
    rounding = 4 * jnp.finfo(problem.dtype).eps * round_up(problem.dimension, 0) + 1e-9
    release = (edges.pinned != 0) & (outward < -4 * error - rounding) & (edges.releases < 3)
    return Edges(
        jnp.where(pin, side, jnp.where(release, 0, edges.pinned)),
        jnp.where(lost & ~pin, side, 0),
        edges.nudges + lost,
        edges.releases + release,
        jnp.where((outward > 0.2) & (curvature < 0.05 * outward), edges.collapse + 1, 0),
    )


def steer(step: Array, before: Edges, after: Edges) -> Array:
    """Put the moves that `review` decided in place of Newton's."""
    step = jnp.where(after.nudged != 0, -0.5 * after.nudged, step)
    return jnp.where(after.pinned != before.pinned, _PUSH * (after.pinned - before.pinned), step)
