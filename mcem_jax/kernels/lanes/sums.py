"""Louis's sums, as `louis.moments` makes them, for each replicate that has levels in a call.

A level's sample is one lattice under four random shifts, which lie side by side on the axis before
the lanes. Their spread gives the Monte Carlo error of the score and of the information alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import TINY, Array, diagonal
from mcem_jax.compiling.programs import of_fixed_size
from mcem_jax.fusion import stored
from mcem_jax.kernels import lattices
from mcem_jax.kernels.lanes import draws, shape
from mcem_jax.kernels.lanes.blocks import Block, Lanes, Levels, over_blocks, pick, put
from mcem_jax.kernels.lanes.shape import Shape
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.keys import uniform_at
from mcem_jax.node import Node, static

STREAMS = BATCHES
_UNBIASED = STREAMS / (STREAMS - 1)
_MISMATCH = 1.5  # between a posterior's spread and its curvature's, from which the first is used
_NARROWING = 4  # at most, in one iteration, since a few draws may have had all the weight
_NO_WEIGHT = -1e30  # a log-weight that is finite, so that differences of two are too


class Wanted(Node):
    """The samples to draw, with the replicates of a call on the last axis."""

    dtype: str = static()
    follows: bool = static()
    theta: Array
    key: Array
    iteration: Array
    points: Array  # in the lattice; 0 for the quadrature rule in its place
    spacing: Array  # (dim, replicates): from one of them to the next, in the unit cube


class Totals(NamedTuple):
    """What adds up over levels; see `louis.Moments`."""

    score: Array
    noise: Array
    batches: Array  # (P, P, BATCHES), and not yet symmetric
    missing: Array
    loglik: Array
    loglik_variance: Array
    carried: Array
    laplace: Array
    squared_noise: Array  # (P,): of each level's variance; it is squared as it is added, in float64

    @classmethod
    def unpacked(cls, packed: np.ndarray, size: int) -> "Totals":
        """From one array, (entries, replicates), for `size` parameters."""
        vector, matrix = (size,), (size, size)
        shapes = vector, matrix, (*matrix, BATCHES), matrix, (), (), vector, (), vector
        parts = np.split(packed, np.cumsum([np.prod(s, dtype=int) for s in shapes[:-1]]))
        return cls._make(part.reshape(*s, -1) for part, s in zip(parts, shapes, strict=True))

    def moments(self, share: Array) -> Moments:
        # Satterthwaite's degrees of freedom, for the worst parameter.
        unevenness = self.squared_noise / np.maximum(diagonal(self.noise) ** 2, TINY)
        batches = np.moveaxis(np.asarray(self.batches), 2, 0)
        return Moments(
            score=self.score,
            noise=self.noise,
            batches=np.ascontiguousarray((batches + batches.swapaxes(1, 2)) / 2),
            missing=self.missing,
            loglik=self.loglik,
            loglik_variance=self.loglik_variance,
            share=share,
            carried=self.carried,
            inverse_df=unevenness.max(0) / (STREAMS - 1),
        )


class Measured(NamedTuple):
    totals: Array  # (replicates, entries): `Totals`, packed; and a row for lanes that repeat
    share: Array  # (lanes,): of the draws that count, by Kish's formula
    mode: Array
    root: Array
    spread: Array  # (dim, lanes): about the mode, where the curvature misstates that; else 0


class _Streams(NamedTuple):
    """Weighted sums over each stream's draws; the last two axes are (streams, lanes)."""

    top: Array  # the weights are relative to its exponential
    weight: Array
    square: Array
    reach: Array  # (dim, ...): of the squares of the whitened draws
    score: Array  # less that at the mode, so that little cancels in a variance
    outer: Array  # of that
    curvature: Array


@of_fixed_size(is_hot=True)
def measure(levels: Levels, lanes: Lanes, job: tuple[Wanted, Array]) -> Measured:
    """Beside what is wanted comes each lane's last `spread`. A posterior that ends in a cliff is
    sharply curved at its mode, and yet as wide as its prior on the other side. One between two
    cliffs is narrow, and yet hardly curved."""
    wanted, spreads = job
    (size, replicates), (dim, room) = wanted.theta.shape, lanes.latents.shape

    def visit(sums: Measured, block: Block, first: Array) -> Measured:
        own = jax.tree.map(lambda array: pick(array, block.lanes.owner), wanted)
        posterior = shape.at(block, own.theta, own.dtype, own.follows)
        by_curvature, last_spread = diagonal(posterior.root), pick(spreads, block.places)
        widening = jnp.where(last_spread > 0, last_spread / by_curvature, 1)
        streams = _sampled(block, own, posterior, widening.astype(own.dtype))
        totals, share, reach = _summarised(streams, own, posterior)
        reach = jnp.maximum(reach, widening / _NARROWING)
        is_misled = (jnp.maximum(reach, 1 / reach) > _MISMATCH) & (own.points > 0)
        spread = jnp.where(is_misled, reach * by_curvature, 0)
        owner_or_spare = jnp.where(block.is_real, block.lanes.owner, replicates)
        owners = jnp.asarray(sums.totals).at[owner_or_spare]
        packed = _packed(totals, own.dtype)
        return Measured(
            owners.add(packed, mode="promise_in_bounds", wrap_negative_indices=False),
            put(sums.share, share, first),
            put(sums.mode, posterior.mode, first),
            put(sums.root, posterior.root, first),
            put(sums.spread, spread, first),
        )

    shapes = (replicates + 1, entries(size)), (room,), (dim, room), (dim, dim, room), (dim, room)
    return over_blocks(levels, lanes, wanted.dtype, visit, Measured._make(map(jnp.zeros, shapes)))


def _packed(totals: Totals, dtype: str) -> Array:
    """(lanes, entries), in float64. They are transposed before that, which takes half as long."""
    size, lanes = totals.score.shape
    by_entry = jnp.concatenate([total.reshape(-1, lanes) for total in totals], dtype=dtype)
    packed = stored(stored(by_entry).T).astype(float)
    return jnp.where(np.arange(len(by_entry)) < len(by_entry) - size, packed, packed**2)


def entries(size: int) -> int:
    """In the `Totals` for so many parameters."""
    return (BATCHES + 2) * size**2 + 3 * size + 3


def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature rule, dealt out to the streams: (turns, dim, streams) and (turns, streams)."""
    nodes, log_weights = lattices.hermite(dim)
    spare = -len(log_weights) % STREAMS
    nodes = np.pad(nodes, ((0, 0), (0, spare))).reshape(dim, -1, STREAMS).swapaxes(0, 1)
    return nodes, np.pad(log_weights, (0, spare), constant_values=-np.inf).reshape(-1, STREAMS)


def _sampled(block: Block, wanted: Wanted, posterior: Shape, widening: Array) -> _Streams:
    dtype, size, dim = wanted.dtype, len(wanted.theta), len(posterior.mode)
    narrow = Shape._make(array.astype(dtype) for array in posterior)
    nodes, rule_weights = (jnp.asarray(table[..., None], dtype) for table in _rule(dim))
    steers, eps = wanted.points == 0, np.finfo(dtype).eps
    turns = jnp.where(steers, len(nodes), wanted.points)
    level_place = (wanted.iteration.astype(int) << 32) + block.lanes.level
    places = level_place * dim * STREAMS + np.arange(dim * STREAMS).reshape(dim, STREAMS, 1)
    shifts = uniform_at(wanted.key, places, dtype)
    log_cell = jnp.log(widening).sum(0) - jnp.log(STREAMS * turns.astype(dtype))

    def add(turn: Array, sums: _Streams) -> _Streams:
        moved = shifts + _fraction(turn * wanted.spacing).astype(dtype)[:, None]
        white, log_proposal = lattices.flat_topped(_fraction(moved) * (1 - 2 * eps) + eps)
        white = jnp.where(steers, nodes[turn], white * widening[:, None])
        log_share = jnp.where(steers, rule_weights[turn], log_cell - log_proposal.sum(0))
        value, score, curvature = draws.expanded(block, wanted.theta, narrow, white)
        # Far in the tails a density may overflow, and such a draw has no weight. A NaN near the
        # mode is the model's.
        is_lost = (jnp.abs(white).max(0) > lattices.FAR) & ~jnp.isfinite(value)
        log_weight = jnp.where(is_lost | (turn >= turns), -jnp.inf, value + log_share)
        counts = log_weight > narrow.height - lattices.NEGLIGIBLE
        score = stored(jnp.where(counts, score - narrow.score[:, None], 0))
        return _added(sums, log_weight, white, score, stored(jnp.where(counts, curvature, 0)))

    def zeros(*sizes: int) -> Array:
        return jnp.zeros((*sizes, STREAMS, block.levels.width), dtype)

    matrix = zeros(size, size)
    empty = _Streams(
        zeros() + _NO_WEIGHT, zeros(), zeros(), zeros(dim), zeros(size), matrix, matrix
    )
    return jax.lax.fori_loop(0, turns.max(), add, empty)


def _fraction(values: Array) -> Array:
    return values - jnp.floor(values)


def _added(
    sums: _Streams, log_weight: Array, white: Array, score: Array, curvature: Array
) -> _Streams:
    top = jnp.maximum(sums.top, log_weight)
    kept, weight = jnp.exp(sums.top - top), jnp.exp(log_weight - top)
    return _Streams(
        top,
        kept * sums.weight + weight,
        kept**2 * sums.square + weight**2,
        kept * sums.reach + weight * white**2,
        kept * sums.score + weight * score,
        kept * sums.outer + weight * score * score[:, None],
        kept * sums.curvature + weight * curvature,
    )


def _summarised(sums: _Streams, wanted: Wanted, posterior: Shape) -> tuple[Totals, Array, Array]:
    """Each lane's part of the totals; its share of draws that count; and the root mean square of
    its whitened draws."""
    is_random, top = wanted.points > 0, sums.top.max(0)
    relative = jnp.exp(sums.top - top)
    weight = (relative * sums.weight).sum(0)
    scale = relative / weight
    shares, scores = scale * sums.weight, scale * sums.score
    mean = scores.sum(1, keepdims=True)
    residuals: Array = scores - shares * mean
    missing = scale * sums.outer - scores * mean[:, None] - residuals[:, None] * mean
    parts = scale * sums.curvature - missing
    information = parts.sum(2, keepdims=True)
    batches = information + is_random * STREAMS * (parts - shares * information)

    residuals = is_random * residuals
    noise = _UNBIASED * (residuals * residuals[:, None]).sum(2)
    variance = is_random * _UNBIASED * ((shares - 1 / STREAMS) ** 2).sum(0)
    log_volume = jnp.log(diagonal(posterior.root)).sum(0)
    # The score and the log-likelihood have the corrections for bias that `louis.moments` has.
    totals = Totals(
        score=posterior.score + mean[:, 0] + _UNBIASED * (shares * residuals).sum(1),
        noise=noise,
        batches=batches,
        missing=missing.sum(2),
        loglik=log_volume + top + jnp.log(weight) + variance / 2,
        loglik_variance=variance,
        carried=(posterior.shift**2 / (posterior.root**2).sum(1)).sum(1),
        laplace=posterior.height + log_volume,
        squared_noise=diagonal(noise),
    )
    effective = 1 / (scale**2 * sums.square).sum(0)
    share = jnp.where(is_random, effective / (STREAMS * wanted.points), 1)
    return totals, share, jnp.sqrt((scale * sums.reach).sum(1))
