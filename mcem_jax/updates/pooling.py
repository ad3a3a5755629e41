"""Judging the point that a Newton step reached, and pooling its sample with the earlier ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcem_jax.core import louis
from mcem_jax.core.sample import Sample
from mcem_jax.fusion import stored


class Pool(NamedTuple):
    """All that is known at one point."""

    theta: Array
    moments: louis.Moments
    height: Array  # the sampler's rough log-likelihood
    draws: Array
    batched: Array  # the batches of the information are distinct, so its noise is known

    @classmethod
    def empty(cls, theta: Array) -> "Pool":
        size, zero = len(theta), jnp.zeros(())
        matrix, batches = jnp.zeros((size, size)), jnp.zeros((louis.BATCHES, size, size))
        moments = louis.Moments(jnp.zeros(size), matrix, batches, matrix, zero, zero, zero)
        return cls(theta, moments, zero, zero, jnp.array(False))

    @classmethod
    def of(cls, sample: Sample) -> "Pool":
        """Make the sample's one pass."""
        sampler = sample.sampler
        moments = louis.moments(sample, sampler.geometry(sample.start))
        height = sampler.height(sample.start)
        height = jnp.zeros(()) if height is None else height
        batched = sample.blocks >= louis.batched_blocks(sampler)
        return cls(sample.theta, moments, height, sample.draws * 1.0, batched)

    @property
    def finite(self) -> Array:
        moments = self.moments
        total = moments.score.sum() + moments.batches.sum() + moments.loglik + self.height
        return stored(jnp.isfinite(total))


class Trust(NamedTuple):
    radius: Array
    length: Array  # of the step under trial
    refusals: Array  # in a row


def judge(sample: Sample, old: Pool, new: Pool, trust: Trust) -> tuple[Array, Array]:
    """Whether the step to `new` ascended, as far as noise can tell, and the next trust radius."""
    before, now, moved = old.moments, new.moments, new.theta - old.theta
    promised = before.score @ moved - moved @ before.information @ moved / 2
    if sample.sampler.normalised:
        gain = now.loglik - before.loglik
        variance = now.loglik_variance + before.loglik_variance + (1e-7 * before.loglik) ** 2
    else:
        # The trapezoid rule on the two scores; the Laplace value catches a step far too long.
        gain = (before.score + now.score) @ moved / 2
        variance = moved @ (before.noise + now.noise) @ moved / 4
        rough = new.height - old.height
        # Its own maximum lies more standard errors from the true one the larger the problem.
        bias = jnp.sqrt(jnp.abs(promised) * sample.problem.work)
        gain = jnp.where(rough < -10 * (jnp.abs(promised) + 1) - bias, rough, gain)
    slack = 0.002 * 4**trust.refusals + 4 * jnp.sqrt(variance)
    first = old.draws == 0
    accepted = stored(new.finite & (first | (gain > -slack)))
    poor = (gain < 0.25 * promised - slack) & ~first
    kept = jnp.where(poor, trust.length / 2, jnp.maximum(trust.radius, 3 * trust.length))
    cut = trust.length * jnp.where(new.finite & (gain > -1e3 * (jnp.abs(promised) + 1)), 0.3, 0.05)
    return accepted, stored(jnp.where(accepted, kept, cut))


def merge(old: Pool, new: Pool, cov: Array, settled: Array, move: bool) -> Pool:
    """Pool a sample with the earlier ones, if they had `settled` and one quadratic fits all."""
    before, now, moved = old.moments, new.moments, new.theta - old.theta
    score = before.score - before.information @ moved
    loglik = before.loglik + (before.score + score) @ moved / 2
    gap = now.score - score
    agree = gap @ cov @ gap <= 16 * (cov * (before.noise + now.noise)).sum() + 1e-8
    earlier = stored(jnp.where(settled & (agree | jnp.logical_not(move)), old.draws, 0))
    weight = new.draws / (new.draws + earlier)

    def mean(earlier: Array, latest: Array, power: int = 1) -> Array:
        return (1 - weight) ** power * earlier + weight**power * latest

    moments = louis.Moments(
        mean(score, now.score),
        mean(before.noise, now.noise, 2),
        mean(before.batches, now.batches),
        mean(before.missing, now.missing),
        mean(loglik, now.loglik),
        mean(before.loglik_variance, now.loglik_variance, 2),
        now.share,
    )
    return new._replace(moments=moments, draws=new.draws + earlier)
