"""Louis's sums over a part's sample. Their errors come from the spread between its streams."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import TINY, add
from mcem_jax.compiling import programs
from mcem_jax.estep.dense.approximation import Normal
from mcem_jax.estep.dense.derivatives import Derivatives
from mcem_jax.estep.dense.draws import Draws, Points
from mcem_jax.estep.dense.parts import Part
from mcem_jax.estep.dense.predictors import Expanded
from mcem_jax.estep.lattice import STREAMS, Sums
from mcem_jax.kernels.linalg import Spectrum
from mcem_jax.kernels.louis import BATCHES, Moments


class _Weighted(NamedTuple):
    """Sums over some draws of each cluster, with weights that are relative to exp(`top`)."""

    top: np.ndarray  # (clusters,)
    weight: np.ndarray  # (clusters, streams)
    score: np.ndarray  # (clusters, θ, streams)
    square: np.ndarray  # (clusters,), of the weights
    outer: np.ndarray  # (clusters, θ, θ), of the scores
    hessian: np.ndarray

    @classmethod
    def of(cls, derivatives: Derivatives, draws: Draws, streams: np.ndarray) -> "_Weighted":
        top = draws.log_weights.max(1)
        weights = np.exp(draws.log_weights - top[:, None])
        scores, hessian = derivatives.of(draws, weights)
        scores = np.where(weights[:, None] > 0, scores, 0)
        weighted = scores * weights[:, None]
        of_pairs = (np.add(*np.split(own, 2, -1)) for own in (weights, weighted))
        weight, score = (_by_stream(own, streams) for own in of_pairs)
        return cls(top, weight, score, np.vecdot(weights, weights), weighted @ scores.mT, hessian)

    def scaled(self, log_total: np.ndarray) -> "_Weighted":
        """Return them with weights that are relative to exp(`log_total`) instead."""
        factor = np.exp(self.top - log_total)
        of_matrices = factor[:, None, None]
        return _Weighted(
            top=log_total,
            weight=self.weight * factor[:, None],
            score=self.score * of_matrices,
            square=self.square * factor**2,
            outer=self.outer * of_matrices,
            hessian=self.hessian * of_matrices,
        )


def _by_stream(values: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """Add up each stream's entries on the last axis, where they lie together."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(streams, prepend=-1)), -1)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[..., None] * right[..., None, :]


class OfAPart(NamedTuple):
    """What a part's sample gives.

    Attributes:
        share: the least share of any cluster's draws that count.
        deviations: (batches, clusters, θ, θ), of each batch's information from its cluster's.
    """

    sums: Sums
    share: float
    deviations: np.ndarray


def moments(parts: list[OfAPart]) -> Moments:
    """Return the moments of a replicate that has these parts."""
    sums, shares, deviations = zip(*parts, strict=True)
    found = Moments._make(map(np.asarray, reduce(add, sums).moments(np.min(shares))))
    return found._replace(batches=_with_their_true_spread(found, np.hstack(deviations)))


def _with_their_true_spread(found: Moments, deviations: np.ndarray) -> np.ndarray:
    """Return the batches, made to spread along each eigenvector as the clusters' own `deviations`
    say that they should. Four batches alone may agree by chance, and end a run too soon."""
    information = np.nan_to_num(found.information)
    basis = np.asarray(Spectrum.of(information, abs(information.diagonal())).basis)
    by_cluster = np.einsum("pj,bcpq,qj->bcj", basis, deviations, basis)
    together = by_cluster.sum(1)
    ratios = (by_cluster**2).sum((0, 1)) / np.maximum((together**2).sum(0), TINY)
    changes, dual = together * (np.sqrt(ratios) - 1), np.linalg.inv(basis)
    return np.asarray(found.batches) + np.einsum("jp,bj,jq->bpq", dual, changes, dual)


def of_a_sample(
    part: Part, expanded: Expanded, near: Normal, sample: Iterable[Points], deadline: float
) -> OfAPart:
    derivatives, count = Derivatives(part, expanded, near), 0
    pieces, ratios, streams, batches = [], [], [], []
    for points in sample:
        programs.check(deadline)
        draws = Draws.of(part, expanded.at, near, points)
        pieces.append(_Weighted.of(derivatives, draws, points.streams))
        ratios.append(_by_stream(2 * np.exp(points.log_ratios), points.streams))
        streams.append(np.unique(points.streams))
        batches.append(points.batch)
        count += draws.white.shape[-1]
    log_total = np.logaddexp.reduce([own.top + np.log(own.weight.sum(1)) for own in pieces])
    pieces = [own.scaled(log_total) for own in pieces]
    shares = _by_stream(np.hstack([own.weight for own in pieces]), np.hstack(streams))
    scores = _by_stream(np.dstack([own.score for own in pieces]), np.hstack(streams))
    is_in_batch = np.arange(BATCHES)[:, None] == batches
    outers = np.tensordot(is_in_batch, [own.outer for own in pieces], 1)
    hessians = np.tensordot(is_in_batch, [own.hessian for own in pieces], 1)
    share = 1 / (count * np.sum([own.square for own in pieces], 0).max())
    of_a_normal = _by_stream(np.hstack(ratios), np.hstack(streams))
    loglik, variance = _loglik(log_total, shares, of_a_normal)
    sums, deviations = _from_streams(shares, scores, outers, hessians, loglik, variance)
    return OfAPart(sums, share, deviations)


def _loglik(
    log_total: np.ndarray, shares: np.ndarray, of_a_normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood as `Sums` takes it, and its Monte Carlo variance.

    Each cluster's total weight is divided by what the same draws would give if the approximation
    were exact, which is `of_a_normal` for each stream. So wider draws add little error.
    """
    streams, totals = shares.shape[1], of_a_normal.sum(1)
    exact_shares = of_a_normal / totals[:, None]
    errors, unbiased = shares - exact_shares, streams / (streams - 1)
    # With half of the variance, which `Sums` adds, this undoes the bias of the log of a ratio.
    covariance = unbiased * (errors * (exact_shares - 1 / streams)).sum()
    return (log_total - np.log(totals)).sum() + covariance, unbiased * (errors**2).sum()


def _from_streams(
    shares: np.ndarray,
    scores: np.ndarray,
    outers: np.ndarray,
    hessians: np.ndarray,
    loglik: np.ndarray,
    loglik_variance: np.ndarray,
) -> tuple[Sums, np.ndarray]:
    """Return the sums and the deviations of `OfAPart`, from each stream's weight and weighted score
    and from each batch's matrices. Every cluster's weights add up to 1."""
    (clusters, size, streams), mean = scores.shape, scores.sum(2)
    unbiased = streams / (streams - 1)
    residuals = scores - mean[..., None] * shares[:, None]
    of_batches = shares.reshape(clusters, BATCHES, -1).sum(2).T[..., None, None]
    residuals_of_batches = residuals.reshape(clusters, size, BATCHES, -1).sum(3).transpose(2, 0, 1)
    about_the_mean = _outer(residuals_of_batches, mean)
    missing = outers - of_batches * _outer(mean, mean) - about_the_mean - about_the_mean.mT
    # Each batch is to first order what its draws alone would give.
    by_batch = hessians + missing
    deviations = by_batch - of_batches * by_batch.sum(0)
    # Normalising the weights and centring the scores each bias it, and that adds up over clusters.
    noise = unbiased * residuals @ residuals.mT
    bias = BATCHES / (BATCHES - 1) * (of_batches * deviations).sum(0) + noise
    batches = -(by_batch.sum(0) + bias + BATCHES * deviations)
    sums = Sums(
        score=mean.sum(0),
        score_bias=unbiased * np.einsum("ck,cpk->p", shares, residuals),
        noise=noise.sum(0),
        # `Sums` reckons with levels of so many streams, and here each stream has its own variance.
        squared_noise=(STREAMS - 1) * unbiased**2 * (residuals**4).sum((0, 2)),
        batches=batches.sum(1),
        missing=missing.sum((0, 1)),
        loglik=loglik,
        loglik_variance=loglik_variance,
        carried=np.zeros(size),
    )
    return sums, -BATCHES * deviations
