"""The observed-data score and information from one pass over a sample.

Fisher's identity gives the score as E[∇ℓc], and Louis's gives the information as
E[-∇²ℓc] - Var[∇ℓc]. Where the sampler has a geometry, ℓc is that of latents which follow the
parameters, and both terms are far less noisy.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, PyTree, diagonal, namespace
from mcem_jax.fusion import stored
from mcem_jax.kernels import following
from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.structure.locality import MANY

T = TypeVar("T")

BATCHES = 4
# The Hessian is costly and need not be as precise as the score. It is taken this rarely for a
# chain, and so is all the information of a long sample with many parameters.
_THINNING = 4
# (t / z)² is near 1 + 2.4 / df at 95%, and stopping on a small variance costs about 2 / df more.
_WIDENING = 4.4


class Block(NamedTuple):
    """A fixed number of weighted draws."""

    u: Latents  # (dim, levels, width) for each term
    log_weights: Array  # (units, width); each unit's weights are normalised on their own


class Traits(Protocol):
    """What Louis's sums must know of a sampler; see `parts.sample.Sampler`."""

    chains: ClassVar[bool]
    stratified: ClassVar[bool]
    refines: ClassVar[bool]


class Stream(Protocol):
    """And what they need of a sample; see `parts.sample.Sample`."""

    problem: Problem
    theta: Array
    draws: Array
    blocks: Array
    streams: int

    @property
    def sampler(self) -> Traits: ...

    def stream(self, visit: Callable[[T, Block, Array, PyTree], T], carry: T) -> T: ...

    def by_stream(self, values: Array) -> Array: ...

    def error(self, totals: Array, weights: Array) -> tuple[Array, Array]: ...


def batched_blocks(sampler: Traits) -> int:
    """The fewest blocks that give every batch an information of its own."""
    if sampler.refines:
        return 1
    return BATCHES * (_THINNING if sampler.chains else 1)


def is_wide(sample: Stream) -> bool:
    """Whether its draws are independent, and it has so many parameters that a Hessian is costly."""
    return len(sample.theta) > MANY and not sample.sampler.chains


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to 1 over the draws, which are the last axis."""
    relative = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return relative / relative.sum(-1, keepdims=True)


def batch_error(deviations: Array) -> Array:
    """The standard error of a mean over batches, the first axis."""
    return namespace(deviations).sqrt((deviations**2).mean(0) / (BATCHES - 1))


class Moments(NamedTuple):
    score: Array
    noise: Array  # the score's Monte Carlo covariance
    batches: Array  # (BATCHES, P, P): the information from each quarter of the sample
    missing: Array  # Var[∇ℓc]
    loglik: Array  # meaningful if the sampler is normalised
    loglik_variance: Array
    share: Array  # the least share, over units, of draws that count by Kish's formula
    carried: Array  # (P,): see `Geometry.carried`
    inverse_df: Array  # 1 / the degrees of freedom behind `noise`

    @classmethod
    def zeros(cls, theta: Array) -> "Moments":
        xp = namespace(theta)
        zero, vector = xp.zeros(theta.shape[1:]), xp.zeros(theta.shape)
        matrix = xp.zeros((len(theta), *theta.shape))
        batches = xp.zeros((BATCHES, *matrix.shape))
        return cls(vector, matrix, batches, matrix, zero, zero, zero, vector, zero)

    @property
    def widening(self) -> Array:
        """The factor on a variance for which ±1.96 MCSE covers as Student's t would, after a rule
        that stops when the estimate of that variance happens to be small."""
        return 1 + _WIDENING * self.inverse_df

    @property
    def curvature_noise(self) -> Array:
        deviations = namespace(self.batches).moveaxis(self.batches - self.information, 0, 2)
        return batch_error(diagonal(deviations).swapaxes(0, 1))

    @property
    def information(self) -> Array:
        return self.batches.sum(0) / len(self.batches)


class _Sums(NamedTuple):
    shift: Array  # (units,): weights are relative to exp(shift)
    weights: Array  # (units, streams)
    squares: Array  # (units,)
    scores: Array  # (P, units, streams)
    complete: Array  # (BATCHES, P, P)
    missing: Array  # (BATCHES, P, P)
    counts: Array  # (2, BATCHES): the blocks in `complete` and in `missing`


def moments(sample: Stream, geometry: AnyGeometry | None) -> Moments:
    """Stream the sample once, with latents that follow θ along `geometry` if there is one."""
    sampler, size, units = sample.sampler, len(sample.theta), sample.problem.units
    wide = is_wide(sample)
    thinned = wide or sampler.chains
    stride = jnp.where(wide & (sample.blocks < BATCHES * _THINNING), 1, _THINNING)

    def visit(sums: _Sums, block: Block, index: Array, state: PyTree) -> _Sums:
        top = block.log_weights.max(1)
        top = jnp.where(top == -jnp.inf, -1e30, top)
        raw = jnp.exp(block.log_weights - top[:, None])
        weights = raw / jnp.maximum(raw.sum(1, keepdims=True), 1)
        curved = index % stride == 0 if thinned else jnp.array(True)
        derived = partial(following.derivatives, sample.problem, sample.theta, geometry, block.u)
        if thinned:
            scores, complete = jax.lax.cond(curved, lambda: derived(weights), lambda: derived(None))
        else:
            scores, complete = derived(weights)
        scores = stored(jnp.where(raw > 0, scores, 0))
        variance = partial(_variance, scores, weights, sampler.stratified)
        if wide:
            missing = jax.lax.cond(curved, variance, lambda: jnp.zeros((size, size), scores.dtype))
        else:
            missing = variance()

        shift = jnp.maximum(sums.shift, top)
        old, new = jnp.exp(sums.shift - shift), jnp.exp(top - shift)
        batch = jnp.arange(BATCHES) == index * BATCHES // jnp.maximum(sample.blocks, 1)
        return _Sums(
            shift,
            old[:, None] * sums.weights + new[:, None] * sample.by_stream(raw),
            old**2 * sums.squares + new**2 * (raw**2).sum(1),
            old[:, None] * sums.scores + new[:, None] * sample.by_stream(raw * scores),
            sums.complete + jnp.where(batch[:, None, None], complete, 0),
            sums.missing + jnp.where(batch[:, None, None], missing, 0),
            sums.counts + jnp.stack([batch & curved, batch & (curved | (not wide))]),
        )

    matrices, streams = jnp.zeros((BATCHES, size, size)), jnp.zeros((units, sample.streams))
    scores = jnp.zeros((size, *streams.shape))
    counts = jnp.zeros((2, BATCHES))
    empty = _Sums(
        jnp.full(units, -1e30, float), streams, streams[:, 0], scores, matrices, matrices, counts
    )
    sums = sample.stream(visit, empty)

    total = sums.weights.sum(1)
    weights, totals = sums.weights / total[:, None], sums.scores / total[:, None]
    score, noise = sample.error(totals, weights)
    correction = sample.streams / (sample.streams - 1)
    variance = correction * ((weights - 1 / sample.streams) ** 2).sum()
    # A ratio of sums is biased by its denominator's noise, and over many units the bias adds up
    # faster than the noise does. These are the first-order corrections.
    score += correction * (weights * (totals - totals.sum(-1, keepdims=True) * weights)).sum((1, 2))
    loglik = (sums.shift + jnp.log(total / sample.draws)).sum() + variance / 2

    complete = _batch_means(sums.complete, sums.counts[0])
    missing = _batch_means(sums.missing, sums.counts[1])
    batches = (complete + complete.swapaxes(1, 2)) / 2 - missing
    share = (total**2 / sums.squares).min() / sample.draws
    carried = jnp.zeros(size) if geometry is None else geometry.carried()
    inverse_df = _inverse_df(totals - totals.sum(-1, keepdims=True) * weights)
    return Moments(
        score, noise, batches, missing.mean(0), loglik, variance, share, carried, inverse_df
    )


def _variance(scores: Array, weights: Array, stratified: bool) -> Array:
    """Of the scores in one block, whose streams are independent even where blocks are not."""
    spread = scores - (weights * scores).sum(-1, keepdims=True)
    if not stratified:
        weights /= jnp.maximum(1 - (weights**2).sum(1, keepdims=True), 0.1)
    spread = (spread * jnp.sqrt(weights)).reshape(len(scores), -1)
    return spread @ spread.T


def _inverse_df(residuals: Array) -> Array:
    """Satterthwaite's, for the worst parameter, from the streams' residuals (P, units, streams)."""
    variances = (residuals**2).sum(-1)
    shares = (variances**2).sum(1) / jnp.maximum(variances.sum(1) ** 2, 1e-300)
    return shares.max() / (residuals.shape[-1] - 1)


def _batch_means(sums: Array, counts: Array) -> Array:
    """Each batch's mean; a batch with no block takes the mean of all."""
    counts = counts[:, None, None]
    return jnp.where(counts > 0, sums / jnp.maximum(counts, 1), sums.sum(0) / counts.sum())
