"""Pooling successive samples, once one quadratic describes the likelihood over all of them."""

from typing import NamedTuple

from mcem_jax.arrays import Array, namespace
from mcem_jax.fusion import stored
from mcem_jax.kernels import louis
from mcem_jax.kernels.small import dot, form, times, trace_of_product
from mcem_jax.parts.sample import Sample

_AGREEMENT = 4.0  # two scores further apart, in their Monte Carlo SDs, do not share a quadratic
_ROUNDING = 1e-8  # of that squared distance in standard errors, where there is no noise


class Pool(NamedTuple):
    """All that is known at one point."""

    theta: Array
    moments: louis.Moments
    laplace: Array  # the sampler's rough log-likelihood
    draws: Array
    batched: Array  # the batches of the information are distinct, so its noise is known
    is_quadrature: Array  # it is from a quadrature rule, and not from draws

    @classmethod
    def empty(cls, theta: Array) -> "Pool":
        zero = namespace(theta).zeros(theta.shape[1:])
        return cls(theta, louis.Moments.zeros(theta), zero, zero, zero > 0, zero > 0)

    @classmethod
    def of(cls, sample: Sample) -> "Pool":
        batched = sample.blocks >= louis.batched_blocks(sample.sampler)
        return cls(sample.theta, *sample.sums(), sample.draws * 1.0, batched, sample.is_quadrature)

    @property
    def finite(self) -> Array:
        moments = self.moments
        total = moments.score.sum(0) + moments.batches.sum((0, 1, 2))
        total += moments.loglik + self.laplace
        return stored(namespace(total).isfinite(total))


def merge(old: Pool, new: Pool, cov: Array, moving: Array) -> Pool:
    """Pool a sample with earlier ones that had settled, carried along their quadratic."""
    before, now, moved = old.moments, new.moments, new.theta - old.theta
    score = before.score - times(before.information, moved)
    loglik = before.loglik + dot(before.score + score, moved) / 2
    gap, noise = now.score - score, trace_of_product(cov, before.noise + now.noise)
    agree = form(cov, gap) <= _AGREEMENT**2 * noise + _ROUNDING
    pools = stored(agree | ~moving)
    draws = new.draws + pools * old.draws
    weight = new.draws / draws

    def mean(earlier: Array, latest: Array, power: int = 1) -> Array:
        return (1 - weight) ** power * earlier + weight**power * latest

    moments = louis.Moments(
        score=mean(score, now.score),
        noise=mean(before.noise, now.noise, 2),
        batches=mean(before.batches, now.batches),
        missing=mean(before.missing, now.missing),
        loglik=mean(loglik, now.loglik),
        loglik_variance=mean(before.loglik_variance, now.loglik_variance, 2),
        share=now.share,
        carried=now.carried,
        inverse_df=mean(before.inverse_df, now.inverse_df, 2),
    )
    return new._replace(moments=moments, draws=draws)
