"""Louis's sums, as `louis.moments` makes them, over the levels in each lane of a call.

The spread of a level's streams gives the Monte Carlo error of the score and the information alike.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import TINY, Array, Function, Row, diagonal, total
from mcem_jax.compiling.programs import of_fixed_size
from mcem_jax.fusion import stored
from mcem_jax.kernels.lanes import pairs, shape, streams
from mcem_jax.kernels.lanes.blocks import (
    Block,
    Lanes,
    Levels,
    expansion,
    of_block,
    over_blocks,
    put,
)
from mcem_jax.kernels.lanes.bundles import Bundle
from mcem_jax.kernels.lanes.shape import Shape
from mcem_jax.kernels.lanes.streams import STREAMS, Streams, Wanted
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.grouped import LinearDensity

T = TypeVar("T")
_UNBIASED = STREAMS / (STREAMS - 1)
_MISMATCH = 1.5  # between a posterior's spread and its curvature's, from which the first is used
_NARROWING = 4  # at most, in one iteration, since a few draws may have had all the weight


class Totals(NamedTuple):
    """What a quadrature rule gives too; see `louis.Moments`. Matrices are in `pairs`."""

    score: Array
    information: Array
    missing: Array
    loglik: Array
    carried: Array
    laplace: Array


class Errors(NamedTuple):
    """What only random draws give."""

    score_bias: Array  # as `louis.moments` corrects it
    noise: Array
    squared_noise: Array  # (P,): the sum of the squares of the levels' variances
    deviations: Array  # (pairs, streams): of each stream's information
    loglik_variance: Array


class Measured(NamedTuple):
    totals: Totals
    errors: Errors
    share: Array  # the least in a lane, of the draws that count by Kish's formula
    mode: Array  # (dim, blocks, lanes)
    root: Array
    # About the mode, where the curvature misstates that; else 0. A posterior that ends in a cliff
    # is sharply curved at its mode, and yet as wide as its prior on the other side. One between
    # two cliffs is narrow, and yet hardly curved.
    spread: Array


def moments(totals: Totals, errors: Errors, share: Array) -> Moments:
    """On the host, from the sums over each replicate's levels."""
    places = pairs.places(len(totals.score))
    noise = errors.noise[places]
    batches = totals.information[:, None] + errors.deviations
    # Satterthwaite's degrees of freedom, for the worst parameter.
    unevenness = errors.squared_noise / np.maximum(diagonal(noise) ** 2, TINY)
    return Moments(
        score=totals.score + errors.score_bias,
        noise=noise,
        batches=batches.swapaxes(0, 1).take(places, 1),
        missing=totals.missing[places],
        loglik=totals.loglik + errors.loglik_variance / 2,
        loglik_variance=errors.loglik_variance,
        share=share,
        carried=totals.carried,
        inverse_df=unevenness.max(0) / (STREAMS - 1),
    )


def _nothing(size: int, lanes: int) -> tuple[Totals, Errors]:
    """The sums over no level, for `size` parameters."""
    number, vector = np.zeros(lanes), np.zeros((size, lanes))
    matrix = np.zeros((pairs.count(size), lanes))
    deviations = np.zeros((len(matrix), STREAMS, lanes))
    totals = Totals(vector, matrix, matrix, number, vector, number)
    return totals, Errors(vector, matrix, vector, deviations, number)


@of_fixed_size
def measure(
    levels: Levels, call: Bundle[tuple[Lanes, Wanted]]
) -> tuple[Bundle[tuple[Totals, Errors]], Array, Bundle[tuple[Array, Array, Array]]]:
    """The fields of `Measured`: those that add up, the `share`, and those of each level."""
    found = _measured(levels, *call.opened())
    by_level = found.mode, found.root, found.spread
    return Bundle.of((found.totals, found.errors), 1), found.share, Bundle.of(by_level, 2)


def _measured(levels: Levels, lanes: Lanes, wanted: Wanted) -> Measured:
    """Find each level's mode, draw about it, and add its sums to those of its lane."""
    free_of_draws = None
    if isinstance(levels.log_lik, LinearDensity) and (parts := levels.log_lik.split()):
        levels, free_of_draws = levels.replace(log_lik=parts[0]), parts[1]

    def visit(found: Measured, block: Block) -> Measured:
        posterior = shape.at(block, wanted.theta, wanted.dtype, wanted.follows)
        by_curvature, last_spread = diagonal(posterior.root), of_block(wanted.spread, block.number)
        widening = jnp.where(last_spread > 0, last_spread / by_curvature, 1).astype(wanted.dtype)
        sample = _Sample(streams.sampled(block, wanted, posterior, widening))

        def with_errors(errors: Errors, share: Array, spread: Array) -> tuple[Errors, Array, Array]:
            reach = jnp.maximum(sample.reach(), widening / _NARROWING)
            # Near a cliff the curvature may be right at one mode, and far off at the next.
            is_misled = (jnp.maximum(reach, 1 / reach) > _MISMATCH) | (last_spread > 0)
            own_share = jnp.where(block.is_real, sample.effective() / (STREAMS * wanted.points), 1)
            return (
                _added(errors, sample.errors(), block),
                jnp.minimum(share, own_share),
                put(spread, jnp.where(is_misled, reach * by_curvature, 0), block.number),
            )

        drawn = found.errors, found.share, found.spread
        errors, share, spread = jax.lax.cond(wanted.points > 0, with_errors, lambda *a: a, *drawn)
        totals = sample.totals(posterior)
        if free_of_draws is not None:
            totals = _with_a_part(totals, free_of_draws, block, wanted.theta)
        return Measured(
            totals=_added(found.totals, totals, block),
            errors=errors,
            share=share,
            mode=put(found.mode, posterior.mode, block.number),
            root=put(found.root, posterior.root, block.number),
            spread=spread,
        )

    size, width = wanted.theta.shape
    mode = jnp.zeros(lanes.latents.shape)
    totals, errors = jax.tree.map(jnp.zeros_like, _nothing(size, width))
    root = jnp.zeros((len(mode), *mode.shape))
    empty = Measured(totals, errors, jnp.ones(width), mode, root, mode)
    return over_blocks(levels, lanes, wanted.dtype, visit, empty)


def _with_a_part(totals: Totals, part: Function, block: Block, theta: Array) -> Totals:
    """With the rows' terms that depend on no draw, in one pass; see `LinearDensity.split`."""
    assert isinstance(density := block.levels.log_lik, LinearDensity)
    own = density.own_size(block.levels.space)
    before = len(theta) - own, 0

    def of_a_row(row: Row) -> tuple[Array, Array, Array]:
        def near(step: Array) -> Array:
            params = block.params(theta + jnp.pad(step, before)[:, None], float)
            return jax.vmap(part, -1)(params, row)

        return expansion(near, own)

    value, score, curvature = block.over_rows(of_a_row, float)
    curvature = pairs.of_matrix(jnp.pad(curvature, (before, before, (0, 0))))
    return totals._replace(
        score=totals.score + jnp.pad(score, (before, (0, 0))),
        information=totals.information + curvature,
        loglik=totals.loglik + value,
        laplace=totals.laplace + value,
    )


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
            laplace=posterior.height + log_volume,
        )

    def errors(self) -> Errors:
        """From each stream's residuals, which are its weighted sums about the lane's means."""
        sums, score = self.sums, self.score[:, None]
        shares = self.scale * sums.weight
        residuals = stored(self.scale * sums.score - shares * score)
        about_the_mean = self.information - pairs.outer(self.score, self.score)
        deviations = self.scale * (sums.curvature - sums.outer) - shares * about_the_mean[:, None]
        deviations += pairs.both_ways(residuals, score)
        variances = _UNBIASED * _over_streams(residuals**2)
        return Errors(
            score_bias=_UNBIASED * _over_streams(shares * residuals),
            noise=_UNBIASED * _over_streams(pairs.outer(residuals, residuals)),
            squared_noise=variances.astype(float) ** 2,
            deviations=STREAMS * deviations,
            loglik_variance=_UNBIASED * _over_streams((shares - 1 / STREAMS) ** 2),
        )

    def effective(self) -> Array:
        """The number of draws that count."""
        return 1 / self._mean(self.scale * self.sums.square)

    def reach(self) -> Array:
        """The root mean square of the whitened draws."""
        return jnp.sqrt(self._mean(self.sums.reach))
