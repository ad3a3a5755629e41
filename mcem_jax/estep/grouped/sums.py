"""Louis's sums, as `louis.moments` makes them, over the levels in each lane of a call.

The spread of a level's streams gives the Monte Carlo error of the score and the information alike.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, diagonal, total
from mcem_jax.compiling.programs import of_fixed_size
from mcem_jax.estep import lattice
from mcem_jax.estep.grouped import pairs, shape, streams
from mcem_jax.estep.grouped.blocks import (
    Block,
    Lanes,
    Levels,
    one_of,
    over_blocks,
    over_strips,
    put,
)
from mcem_jax.estep.grouped.bundles import Bundle
from mcem_jax.estep.grouped.shape import Shape
from mcem_jax.estep.grouped.streams import Streams, Wanted
from mcem_jax.estep.lattice import STREAMS, UNBIASED, Proposals
from mcem_jax.fusion import stored
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.small import places_of_pairs

T = TypeVar("T")


class Totals(NamedTuple):
    """What a quadrature rule gives too; see `louis.Moments`. Matrices are in `pairs`."""

    score: Array
    information: Array
    missing: Array
    loglik: Array
    carried: Array


class Errors(NamedTuple):
    """What only random draws give."""

    score_bias: Array  # as `louis.moments` corrects it
    noise: Array
    squared_noise: Array  # (P,): the sum of the squares of the levels' variances
    deviations: Array  # (pairs, streams): of each stream's information
    loglik_variance: Array


class ByLane(NamedTuple):
    totals: Totals
    errors: Errors
    share: Array  # the least in a lane, of the draws that count by Kish's formula
    proposals: Proposals  # of each level; the arrays end in (blocks, lanes)


class OfACall(NamedTuple):
    """These are the fields of `ByLane` for a whole call. The first two end in (strips, lanes)."""

    sums: Bundle[tuple[Totals, Errors]]
    share: Array
    proposals: Bundle[Proposals]


class _SoFar(NamedTuple):
    """These are the same while a call runs. The `sums` are the values of their bundle."""

    sums: Array
    share: Array
    proposals: Proposals


def moments(totals: Totals, errors: Errors, share: Array) -> Moments:
    """Return the moments from the sums over each replicate's levels."""
    places = places_of_pairs(len(totals.score))
    batches = (totals.information[:, None] + errors.deviations).swapaxes(0, 1)
    sums = lattice.Sums(
        score=totals.score,
        score_bias=errors.score_bias,
        noise=errors.noise[places],
        squared_noise=errors.squared_noise,
        batches=batches.take(places, 1),
        missing=totals.missing[places],
        loglik=totals.loglik,
        loglik_variance=errors.loglik_variance,
        carried=totals.carried,
    )
    return sums.moments(share)


def _nothing(size: int, *lanes: int) -> tuple[Totals, Errors]:
    """The sums over no level, for `size` parameters."""
    number, vector = np.zeros(lanes), np.zeros((size, *lanes))
    matrix = np.zeros((pairs.count(size), *lanes))
    deviations = np.zeros((len(matrix), STREAMS, *lanes))
    totals = Totals(vector, matrix, matrix, number, vector)
    return totals, Errors(vector, matrix, vector, deviations, number)


@of_fixed_size
def measure(levels: Levels, call: Bundle[tuple[Lanes, Wanted]]) -> OfACall:
    """Measure each strip of a call in turn."""
    lanes, wanted = call.opened()

    def add_strip(strip: Array, found: _SoFar) -> _SoFar:
        own = _measured(levels, lanes, strip, wanted.in_strip(strip), found.proposals)
        sums = put(found.sums, Bundle.of((own.totals, own.errors), 1).values, strip)
        return _SoFar(sums, put(found.share, own.share, strip), own.proposals)

    nothing = Bundle.of(_nothing(*wanted.theta.shape), 2)
    mode: Array = jnp.zeros(lanes.latents.shape)
    blank = Proposals(mode, jnp.zeros((len(mode), *mode.shape)), mode)
    empty = _SoFar(jnp.zeros_like(nothing.values), jnp.ones(lanes.home.shape), blank)
    found = over_strips(lanes, add_strip, empty)
    return OfACall(nothing.replace(values=found.sums), found.share, Bundle.of(found.proposals, 2))


def _measured(
    levels: Levels, lanes: Lanes, strip: Array, wanted: Wanted, proposals: Proposals
) -> ByLane:
    """Find the mode of each level in a strip, draw about it, and add its sums to those of its lane.
    The `proposals` are the call's, among which the strip's are put."""

    def visit(found: ByLane, block: Block) -> ByLane:
        posterior = shape.at(block, wanted.theta, wanted.dtype, wanted.follows)
        last_spread = one_of(wanted.spread, block.slot)
        widening = lattice.widening(posterior.root, last_spread).astype(wanted.dtype)
        sample = _Sample(streams.in_turns(block, wanted, posterior, widening))

        def with_errors(errors: Errors, share: Array, spread: Array) -> tuple[Errors, Array, Array]:
            next_spread = lattice.next_spread(posterior.root, last_spread, sample.reach())
            return (
                _added(errors, sample.errors(), block),
                jnp.minimum(share, sample.share(block, wanted)),
                put(spread, next_spread, block.slot),
            )

        drawn = found.errors, found.share, found.proposals.spread
        errors, share, spread = jax.lax.cond(wanted.points > 0, with_errors, lambda *a: a, *drawn)
        mode = put(found.proposals.mode, posterior.mode, block.slot)
        root = put(found.proposals.root, posterior.root, block.slot)
        totals = _added(found.totals, sample.totals(posterior), block)
        return ByLane(totals, errors, share, Proposals(mode, root, spread))

    size, width = wanted.theta.shape
    totals, errors = jax.tree.map(jnp.zeros_like, _nothing(size, width))
    empty = ByLane(totals, errors, jnp.ones(width), proposals)
    return over_blocks(levels, lanes, strip, wanted.dtype, visit, empty)


def at_once(block: Block, wanted: Wanted) -> ByLane:
    """Measure one block in whole arrays. Here the arrays of levels have no axis of blocks."""
    posterior = shape.at(block, wanted.theta, wanted.dtype, wanted.follows)
    widening = lattice.widening(posterior.root, wanted.spread).astype(wanted.dtype)
    sample = _Sample(streams.at_once(block, wanted, posterior, widening))
    size, width = wanted.theta.shape
    totals, errors = jax.tree.map(jnp.zeros_like, _nothing(size, width))
    totals = _added(totals, sample.totals(posterior), block)
    proposals = Proposals(posterior.mode, posterior.root, wanted.spread)
    if not wanted.points:
        return ByLane(totals, errors, jnp.ones(width), proposals)
    errors = _added(errors, sample.errors(), block)
    share = sample.share(block, wanted).astype(float)
    spread = lattice.next_spread(posterior.root, wanted.spread, sample.reach())
    return ByLane(totals, errors, share, proposals._replace(spread=spread))


def _added(sums: T, own: T, block: Block) -> T:
    return jax.tree.map(lambda a, b: a + jnp.where(block.is_real, b, 0), sums, own)


def _over_streams(values: Array) -> Array:
    return total(values[..., stream, :] for stream in range(STREAMS))


class _Sample:
    """A block's streams, with weights that add up to 1 in each lane."""

    def __init__(self, sums: Streams) -> None:
        self.sums, top = sums, sums.top.max(0)
        relative = jnp.exp(sums.top - top)
        weight = _over_streams(relative * sums.weight)
        self.log_weight = top + jnp.log(weight)
        self.scale = stored(relative / weight)
        self.score = stored(self._mean(sums.score))
        self.missing = stored(self._mean(sums.outer) - pairs.outer(self.score, self.score))
        self.information = stored(self._mean(sums.curvature) - self.missing)

    def _mean(self, sums: Array) -> Array:
        return _over_streams(self.scale * sums)

    def totals(self, posterior: Shape) -> Totals:
        log_volume = jnp.log(diagonal(posterior.root)).sum(0)
        return Totals(
            score=posterior.score + self.score,
            information=self.information,
            missing=self.missing,
            loglik=log_volume + self.log_weight,
            carried=(posterior.shift**2 / (posterior.root**2).sum(1)).sum(1),
        )

    def errors(self) -> Errors:
        """From each stream's residuals, which are its weighted sums about the lane's means."""
        sums, score = self.sums, self.score[:, None]
        shares = self.scale * sums.weight
        residuals = stored(self.scale * sums.score - shares * score)
        about_the_mean = self.information - pairs.outer(self.score, self.score)
        deviations = self.scale * (sums.curvature - sums.outer) - shares * about_the_mean[:, None]
        deviations += pairs.both_ways(residuals, score)
        variances = UNBIASED * _over_streams(residuals**2)
        return Errors(
            score_bias=UNBIASED * _over_streams(shares * residuals),
            noise=UNBIASED * _over_streams(pairs.outer(residuals, residuals)),
            squared_noise=variances.astype(float) ** 2,
            deviations=STREAMS * deviations,
            loglik_variance=UNBIASED * _over_streams((shares - 1 / STREAMS) ** 2),
        )

    def share(self, block: Block, wanted: Wanted) -> Array:
        """Return the share of the draws that count, by Kish's formula."""
        effective = 1 / self._mean(self.scale * self.sums.square)
        return jnp.where(block.is_real, effective / (STREAMS * wanted.points), 1)

    def reach(self) -> Array:
        """The root mean square of the whitened draws."""
        return jnp.sqrt(self._mean(self.sums.reach))
