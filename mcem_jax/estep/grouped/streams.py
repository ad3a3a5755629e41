"""Drawing a block's sample, and summing over its draws.

A level's streams lie side by side on the axis before the lanes. On a CPU a fine lattice is in
several *parts*: so many neighbouring lanes have the same level, and take its points in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.estep.grouped import draws, pairs
from mcem_jax.estep.grouped.blocks import Block, one_of
from mcem_jax.estep.grouped.shape import Shape
from mcem_jax.estep.lattice import STREAMS
from mcem_jax.fusion import stored
from mcem_jax.kernels import lattices
from mcem_jax.keys import uniform_at
from mcem_jax.node import Node, static
from mcem_jax.samplers.importance import Lattice

_NO_WEIGHT = -1e30  # a log-weight that is finite, so that differences of two are too


class Wanted(Node):
    """The samples to draw. In a call, `theta`, `key` and `place` have strips before their lanes."""

    dtype: str = static()
    follows: bool = static()
    points: Array  # in the lattice; 0 for the quadrature rule in its place
    parts: Array  # a power of 2 that divides them
    folds: Array  # from the `place` of a lane's level to that of its next
    spacing: Array  # (dim,): from one point to the next, in the unit cube
    theta: Array  # (P, lanes)
    key: Array
    place: Array  # (lanes,): a number for the first level and the iteration, to fix its shifts
    spread: Array  # (dim, blocks, lanes): see `Proposals`

    @classmethod
    def of(
        cls, sampler: Lattice, dim: int, points: int, parts: int = 1, folds: int = 1
    ) -> Callable[..., "Wanted"]:
        """Return a function that takes the last four fields."""
        spacing = lattices.korobov(points, dim) / points if points else np.zeros(dim)
        counts = np.array(points), np.array(parts), np.array(folds)
        return partial(cls, sampler.precision, sampler.follow, *counts, spacing)

    def in_strip(self, strip: Array) -> "Wanted":
        theta, key, place = (one_of(array, strip) for array in (self.theta, self.key, self.place))
        return self.replace(theta=theta, key=key, place=place)


class Streams(NamedTuple):
    """Weighted sums over each stream's draws; the last two axes are (streams, lanes)."""

    top: Array  # the weights are relative to its exponential
    weight: Array
    square: Array
    reach: Array  # (dim, ...): of the squares of the whitened draws
    score: Array  # less that at the mode, so that little cancels in a variance
    outer: Array  # of that, in `pairs`
    curvature: Array


def _drawing(
    block: Block, wanted: Wanted, posterior: Shape, widening: Array
) -> Callable[[Array], Streams]:
    """Return the function that draws one point for every stream, given the number of that turn."""
    dtype, dim = wanted.dtype, len(posterior.mode)
    narrow = Shape._make(array.astype(dtype) for array in posterior)
    nodes, rule_weights = (jnp.asarray(table[..., None], dtype) for table in _rule(dim))
    is_quadrature, eps = wanted.points == 0, np.finfo(dtype).eps
    shifts, stride = _first_points(wanted, block.number), wanted.parts * wanted.spacing
    log_cell = jnp.log(widening).sum(0) - jnp.log(STREAMS * wanted.points.astype(dtype))

    def draw(turn: Array) -> Streams:
        moved = shifts + _fraction(turn * stride).astype(dtype)[:, None, None]
        white, log_proposal = lattices.flat_topped(_fraction(moved) * (1 - 2 * eps) + eps)
        white = jnp.where(is_quadrature, nodes[turn], white * widening[:, None])
        log_share = jnp.where(is_quadrature, rule_weights[turn], log_cell - log_proposal.sum(0))
        value, score, curvature = draws.expanded(block, wanted.theta, narrow, white)
        # Far in the tails a density may overflow, and such a draw has no weight. A NaN near the
        # mode is the model's.
        is_lost = (jnp.abs(white).max(0) > lattices.FAR) & ~jnp.isfinite(value)
        log_weight = jnp.where(is_lost, -jnp.inf, value + log_share)
        counts = log_weight > narrow.height - lattices.NEGLIGIBLE
        score = stored(jnp.where(counts, score - narrow.score[:, None], 0))
        curvature, one = jnp.where(counts, curvature, 0), jnp.ones_like(log_weight)
        return Streams(log_weight, one, one, white**2, score, pairs.outer(score, score), curvature)

    return draw


def in_turns(block: Block, wanted: Wanted, posterior: Shape, widening: Array) -> Streams:
    """Sum over the points by a loop. The proposal is so many times wider than the curvature's."""
    draw = _drawing(block, wanted, posterior, widening)
    size, (dim, lanes) = len(wanted.theta), posterior.mode.shape
    turns = jnp.where(
        wanted.points == 0, len(_rule(dim)[0]), jax.lax.div(wanted.points, wanted.parts)
    )

    def zeros(*sizes: int) -> Array:
        return jnp.zeros((*sizes, STREAMS, lanes), wanted.dtype)

    matrix = zeros(pairs.count(size))
    empty = Streams(zeros() + _NO_WEIGHT, zeros(), zeros(), zeros(dim), zeros(size), matrix, matrix)
    sums = jax.lax.fori_loop(0, turns, lambda turn, sums: _joined(sums, draw(turn)), empty)
    return _of_all_parts(sums, wanted.parts)


def at_once(block: Block, wanted: Wanted, posterior: Shape, widening: Array) -> Streams:
    """Sum over the points as over an axis, for which their number must be known in the trace."""
    turns = int(wanted.points) or len(_rule(len(posterior.mode))[0])
    each = jax.vmap(_drawing(block, wanted, posterior, widening), out_axes=-3)(jnp.arange(turns))
    top = jnp.maximum(each.top.max(0), _NO_WEIGHT)
    weights = jnp.exp(each.top - top)
    sums = Streams._make((weights * terms).sum(-3) for terms in each)
    return sums._replace(top=top, square=(weights**2).sum(0))


def _first_points(wanted: Wanted, block: Array) -> Array:
    """(dim, streams, lanes): each stream's random shift, moved on to its lane's part."""
    dim, level = len(wanted.spacing), wanted.place + block * wanted.folds
    places = level * dim * STREAMS + np.arange(dim * STREAMS).reshape(dim, STREAMS, 1)
    part = jnp.arange(len(level)) & (wanted.parts - 1)
    offsets = _fraction(part * wanted.spacing[:, None, None]).astype(wanted.dtype)
    return uniform_at(wanted.key, places, wanted.dtype) + offsets


def _of_all_parts(sums: Streams, parts: Array) -> Streams:
    """In the first of a level's lanes. Each step joins every lane with one twice as far on."""

    def join(both: tuple[jax.Array, Streams]) -> tuple[jax.Array, Streams]:
        distance, own = both
        others = Streams._make(_rolled(array, distance) for array in own)
        return 2 * distance, _joined(own, others)

    return jax.lax.while_loop(lambda both: both[0] < parts, join, (jnp.array(1), sums))[1]


def _rolled(array: Array, distance: Array) -> Array:
    twice = jnp.concatenate([array, array], -1)
    return jax.lax.dynamic_slice_in_dim(twice, distance, array.shape[-1], array.ndim - 1)


def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature rule, dealt out to the streams: (turns, dim, streams) and (turns, streams)."""
    nodes, log_weights = lattices.hermite(dim)
    spare = -len(log_weights) % STREAMS
    nodes = np.pad(nodes, ((0, 0), (0, spare))).reshape(dim, -1, STREAMS).swapaxes(0, 1)
    return nodes, np.pad(log_weights, (0, spare), constant_values=-np.inf).reshape(-1, STREAMS)


def _fraction(values: Array) -> Array:
    return values - jnp.floor(values)


def _joined(first: Streams, second: Streams) -> Streams:
    top = jnp.maximum(first.top, second.top)
    a, b = jnp.exp(first.top - top), jnp.exp(second.top - top)
    sums = jax.tree.map(lambda one, other: a * one + b * other, first, second)
    return sums._replace(top=top, square=a**2 * first.square + b**2 * second.square)
