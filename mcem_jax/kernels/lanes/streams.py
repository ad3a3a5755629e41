"""Drawing a block's sample, and summing over its draws.

A level's sample is one lattice under four random shifts. These *streams* lie side by side on the
axis before the lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.fusion import stored
from mcem_jax.kernels import lattices
from mcem_jax.kernels.lanes import draws, pairs
from mcem_jax.kernels.lanes.blocks import Block
from mcem_jax.kernels.lanes.shape import Shape
from mcem_jax.kernels.louis import BATCHES
from mcem_jax.keys import uniform_at
from mcem_jax.node import Node, static

STREAMS = BATCHES
_NO_WEIGHT = -1e30  # a log-weight that is finite, so that differences of two are too


class Wanted(Node):
    """The samples to draw."""

    dtype: str = static()
    follows: bool = static()
    points: Array  # in the lattice; 0 for the quadrature rule in its place
    spacing: Array  # (dim,): from one of them to the next, in the unit cube
    theta: Array  # (P, lanes)
    key: Array
    place: Array  # (blocks, lanes): a number for each level and iteration, to fix its shifts
    spread: Array  # (dim, blocks, lanes): as `sums.Measured` had it last


class Streams(NamedTuple):
    """Weighted sums over each stream's draws; the last two axes are (streams, lanes)."""

    top: Array  # the weights are relative to its exponential
    weight: Array
    square: Array
    reach: Array  # (dim, ...): of the squares of the whitened draws
    score: Array  # less that at the mode, so that little cancels in a variance
    outer: Array  # of that, in `pairs`
    curvature: Array


def sampled(
    block: Block, wanted: Wanted, posterior: Shape, place: Array, widening: Array
) -> Streams:
    """The proposal is so many times as wide as the curvature would have it."""
    dtype, size = wanted.dtype, len(wanted.theta)
    dim, lanes = posterior.mode.shape
    narrow = Shape._make(array.astype(dtype) for array in posterior)
    nodes, rule_weights = (jnp.asarray(table[..., None], dtype) for table in _rule(dim))
    steers, eps = wanted.points == 0, np.finfo(dtype).eps
    turns = jnp.where(steers, len(nodes), wanted.points)
    places = place * dim * STREAMS + np.arange(dim * STREAMS).reshape(dim, STREAMS, 1)
    shifts = uniform_at(wanted.key, places, dtype)
    log_cell = jnp.log(widening).sum(0) - jnp.log(STREAMS * turns.astype(dtype))

    def add(turn: Array, sums: Streams) -> Streams:
        moved = shifts + _fraction(turn * wanted.spacing).astype(dtype)[:, None, None]
        white, log_proposal = lattices.flat_topped(_fraction(moved) * (1 - 2 * eps) + eps)
        white = jnp.where(steers, nodes[turn], white * widening[:, None])
        log_share = jnp.where(steers, rule_weights[turn], log_cell - log_proposal.sum(0))
        value, score, curvature = draws.expanded(block, wanted.theta, narrow, white)
        # Far in the tails a density may overflow, and such a draw has no weight. A NaN near the
        # mode is the model's.
        is_lost = (jnp.abs(white).max(0) > lattices.FAR) & ~jnp.isfinite(value)
        log_weight = jnp.where(is_lost, -jnp.inf, value + log_share)
        counts = log_weight > narrow.height - lattices.NEGLIGIBLE
        score = stored(jnp.where(counts, score - narrow.score[:, None], 0))
        return _added(sums, log_weight, white, score, jnp.where(counts, curvature, 0))

    def zeros(*sizes: int) -> Array:
        return jnp.zeros((*sizes, STREAMS, lanes), dtype)

    matrix = zeros(pairs.count(size))
    empty = Streams(zeros() + _NO_WEIGHT, zeros(), zeros(), zeros(dim), zeros(size), matrix, matrix)
    return jax.lax.fori_loop(0, turns, add, empty)


def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature rule, dealt out to the streams: (turns, dim, streams) and (turns, streams)."""
    nodes, log_weights = lattices.hermite(dim)
    spare = -len(log_weights) % STREAMS
    nodes = np.pad(nodes, ((0, 0), (0, spare))).reshape(dim, -1, STREAMS).swapaxes(0, 1)
    return nodes, np.pad(log_weights, (0, spare), constant_values=-np.inf).reshape(-1, STREAMS)


def _fraction(values: Array) -> Array:
    return values - jnp.floor(values)


def _added(
    sums: Streams, log_weight: Array, white: Array, score: Array, curvature: Array
) -> Streams:
    top = jnp.maximum(sums.top, log_weight)
    kept, weight = jnp.exp(sums.top - top), jnp.exp(log_weight - top)
    return Streams(
        top,
        kept * sums.weight + weight,
        kept**2 * sums.square + weight**2,
        kept * sums.reach + weight * white**2,
        kept * sums.score + weight * score,
        kept * sums.outer + weight * pairs.outer(score, score),
        kept * sums.curvature + weight * curvature,
    )
