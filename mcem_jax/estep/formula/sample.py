"""A weighted sample of each level's effects, and Louis's sums over it.

The complete-data log-likelihood is that of latents which follow the parameters; see `Posterior`.
A draw then moves at a rate that is linear in its *features*, which are 1 and its distance from the
mode. So every term of the Hessian needs only weighted means of the features' products, and but for
the variance of the score, the work for a draw hardly grows with the parameters.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, diagonal, namespace
from mcem_jax.estep.formula import motion
from mcem_jax.estep.formula.motion import LevelMeans, Posterior
from mcem_jax.estep.formula.rows import Rows
from mcem_jax.estep.lattice import STREAMS, UNBIASED, Sums
from mcem_jax.fusion import stored, stored_apart
from mcem_jax.kernels import lattices
from mcem_jax.kernels.small import (
    contract,
    inner_products,
    joined,
    lower_triangle,
    merged_axes,
    padded,
    upper_triangle,
)
from mcem_jax.keys import uniform_at
from mcem_jax.model.problems.linear import ETA

_OVERFLOWING = -1e15  # at a log-weight below this, a draw's derivatives may have overflowed


class Nodes(NamedTuple):
    """Whitened draws, (dim, levels, draws, replicates), in which the streams take turns."""

    white: Array
    log_volumes: Array  # the part of all space that each stands for
    streams: int

    @classmethod
    def by_quadrature(cls, dim: int, dtype: str) -> "Nodes":
        white, log_weights = (table.astype(dtype) for table in lattices.hermite(dim))
        return cls(white[:, None, :, None], log_weights[None, :, None], 1)

    @classmethod
    def on_lattices(cls, points: int, key: Array, places: Array, widening: Array) -> "Nodes":
        """Shift a lattice anew for each stream of each level. A level's shifts follow from the
        `key` and its number in `places` alone."""
        xp, dtype = namespace(widening), widening.dtype
        dim = len(widening)
        within_a_level = np.arange(dim * STREAMS).reshape(dim, 1, 1, STREAMS, 1)
        counters = places[:, None, None] * dim * STREAMS + within_a_level
        shifts = uniform_at(key[:, :, None, None], counters, dtype)
        moved = stored(shifts) + lattices.lattice(points, dim).astype(dtype)[:, None, :, None, None]
        eps = np.finfo(dtype).eps
        uniforms = (moved - xp.floor(moved)) * (1 - 2 * eps) + eps
        white, log_proposal = lattices.flat_topped(merged_axes(uniforms, 2, 3))
        log_cell = xp.log(widening).sum(0) - math.log(STREAMS * points)
        log_volumes = stored(log_cell)[:, None] - log_proposal.sum(0)
        return cls(white * widening[:, :, None], log_volumes, STREAMS)


def _relative_weights(logs: Array) -> Array:
    """Return the weights with these logs. Those that are lost in rounding are made 0, since
    subnormal numbers are very slow; XLA does that itself."""
    if namespace(logs) is not np:
        return namespace(logs).exp(logs)
    weights = np.exp(np.maximum(logs, -lattices.NEGLIGIBLE))
    weights *= logs > -lattices.NEGLIGIBLE
    return weights


class Sample:
    """The draws of some levels at one ψ.

    Attributes:
        u: (dim, levels, draws, replicates), the standard effects.
        log_weights: (levels, draws, replicates), up to a constant for each level.
        weights: (levels, draws, replicates), which add up to 1 in a level that is real, and else 0.
        loglik: (levels, replicates), without the terms that need no draws.
    """

    def __init__(self, rows: Rows, posterior: Posterior, nodes: Nodes, is_real: Array) -> None:
        self.rows, self.posterior, self.nodes, self.is_real = rows, posterior, nodes, is_real
        self.xp = xp = rows.xp
        self.draws, self.streams = nodes.white.shape[2], nodes.streams
        self.away = contract("ijlr,jldr->ildr", posterior.root, nodes.white)
        self.u = posterior.mode[:, :, None] + self.away
        self.expansion = rows.expand(rows.eta(self.u), in_own=True)
        log_density = rows.sum(None, self.expansion.value)[0] - (self.u * self.u).sum(0) / 2
        log_weights = stored(log_density + nodes.log_volumes)
        # Far in the tails a density may overflow, and such a draw has no weight. A NaN near the
        # mode is the model's.
        self._may_overflow = xp is not np or not (log_weights > _OVERFLOWING).all()
        if self._may_overflow:
            is_far = xp.abs(nodes.white).max(0) > lattices.FAR
            log_weights = xp.where(is_far & ~xp.isfinite(log_weights), -np.inf, log_weights)
        top = log_weights.max(1)
        self.log_weights = log_weights
        raw = stored_apart(_relative_weights(log_weights - top[:, None]))
        total = raw.sum(1)
        self.weights = stored(raw * (is_real / total)[:, None])
        log_volume = xp.log(diagonal(posterior.root)).sum(0)
        loglik = top.astype(float) + xp.log(total) + log_volume
        self.loglik = (loglik - rows.dim * math.log(2 * math.pi) / 2) * is_real

    def _finite(self, values: Array) -> Array:
        """Return values by level and draw, with 0 for a draw that has no weight."""
        if not self._may_overflow:
            return values
        return self.xp.where(self.weights > 0, stored(values), 0)

    def _split(self, values: Array) -> Array:
        """Turn the axis of the draws into two, for the points and the streams."""
        return stored(values).reshape(*values.shape[:-2], -1, self.streams, values.shape[-1])

    @cached_property
    def _shares(self) -> Array:
        """(levels, streams, replicates): each stream's part of the weight."""
        return self._split(self.weights).sum(-3)

    def _batched(self, by_stream: Array, shares: Array) -> Array:
        """Turn each stream's weighted sum into the mean that it alone would give, to first order.
        The mean of those over the streams is the mean over all the draws."""
        if self.streams == 1:
            return by_stream
        batches = by_stream.sum(-2, keepdims=True) * (1 / self.streams - shares)
        batches += by_stream
        batches *= self.streams
        return batches

    @cached_property
    def _features(self) -> Array:
        return joined([self.xp.ones_like(self.away[:1]), self.away])

    def _level_means(self, values: Array) -> Array:
        """Return (k, features, levels, batches, replicates), for k values at each draw."""
        weighted = self._split(self.weights * self._features)
        by_stream = contract("klnsr,flnsr->kflsr", self._split(values), weighted)
        return self._batched(by_stream, self._shares)

    def _row_means(self, pair: tuple[int, int], factors: Array) -> Array:
        """Return (levels, rows, factors, batches, replicates): the means of the rows' second
        derivatives in a pair of predictors, times each of some factors by level and draw."""
        bends = self.rows.spread_out(self.expansion.hessian.get(pair, 0.0), self.draws)
        if self._may_overflow:
            bends = stored_apart(self.xp.where(self.xp.abs(bends) < np.inf, bends, 0))
        weighted = self._split(self.weights * factors)
        if self.xp is np and bends.shape[-1] == 1:
            return self._row_means_of_one(bends[..., 0], weighted)
        by_stream = contract("lwnsr,flnsr->lwfsr", self._split(bends), weighted)
        return self._batched(by_stream, self._shares[:, None, None])

    def _row_means_of_one(self, bends: Array, weighted: Array) -> Array:
        """Return `_row_means` of one replicate by a matrix product for each level, since NumPy's
        loops are slow without a long last axis. A batch's mean is linear in the draws' values."""
        in_its_stream = np.eye(self.streams, dtype=weighted.dtype)[..., None]
        by_batch = self._batched(in_its_stream[None], self._shares[:, None])
        by_draw = weighted[..., None, :] * by_batch[:, None]
        columns = self.xp.moveaxis(by_draw, 0, 3).reshape(len(bends), self.draws, -1)
        return (bends @ columns).reshape(*bends.shape[:2], len(weighted), self.streams, 1)

    @cached_property
    def _in_effects(self) -> Array:
        """(dim, levels, draws, replicates): the gradient of the log-likelihood in b = Λu."""
        return self._finite(self.rows.sum(self.rows.data.z, self.expansion.slope(ETA)))

    @cached_property
    def _in_latents(self) -> Array:
        """The gradient of the whole log-density in u, likewise."""
        return contract("ijr,ildr->jldr", self.rows.root, self._in_effects) - self.u

    @cached_property
    def _scores(self) -> Array:
        """(ψ, levels, draws, replicates), without the slope of the motion's log-Jacobian."""
        rows, columns = lower_triangle(self.rows.dim)
        in_coefficients = self._finite(self.rows.gradient(self.expansion, self.draws))
        still = joined([in_coefficients, self._in_effects[rows] * self.u[columns]])
        pulls = self._in_latents[:, None] * self._features
        still += contract("qkflr,kfldr->qldr", self.posterior.rates, pulls)
        return stored(still)

    @cached_property
    def _mean_scores(self) -> Array:
        return contract("qldr,ldr->qlr", self._scores, self.weights)

    def level_scores(self) -> Array:
        """Return (ψ, levels, replicates), without the terms that need no draws."""
        log_jacobian_slope = self.posterior.rates[:, :, 1:].trace(axis1=1, axis2=2)
        return self._mean_scores + log_jacobian_slope * self.is_real

    def reach(self) -> Array:
        """Return (dim, levels, replicates), the root mean square of the whitened draws."""
        return self.xp.sqrt(contract("ildr,ldr->ilr", self.nodes.white**2, self.weights))

    def least_share(self) -> Array:
        """Return the least share, over the levels, of the draws that count by Kish's formula."""
        squares = contract("ldr,ldr->lr", self.weights, self.weights).max(0)
        return 1 / self.xp.maximum(squares * self.draws, 1).astype(float)

    def sums(self) -> Sums:
        """Return the sums over the levels, in ψ and in float64."""
        xp, posterior = self.xp, self.posterior
        centred = self._scores - self._mean_scores[:, :, None]
        weighted = self._split(centred * self.weights)
        by_stream = inner_products(
            merged_axes(weighted, 1, 2), merged_axes(self._split(centred), 1, 2)
        )
        missing = by_stream.sum(2, dtype=float)
        # Unlike `_batched`, this takes the streams' shares as equal, since it has no sums by level.
        # That changes the noise little, unless the weights are poor and it is large anyway.
        information = motion.information(self.rows.root, posterior, self._means_by_level())
        information -= xp.moveaxis(self._hessian() + self.streams * by_stream, 2, 0)
        variances = (posterior.root * posterior.root).sum(1)
        carried = posterior.rates[:, :, 0] ** 2 * (self.is_real / variances)
        score = self.level_scores().sum(1, dtype=float)
        sums = Sums(
            score=score,
            score_bias=xp.zeros_like(score),
            noise=xp.zeros_like(missing),
            squared_noise=xp.zeros_like(score),
            batches=information,
            missing=missing,
            loglik=self.loglik.sum(0),
            loglik_variance=xp.zeros_like(score[0]),
            carried=carried.sum((1, 2)).astype(float),
        )
        return sums if self.streams == 1 else self._with_errors(sums, weighted.sum(2))

    def _with_errors(self, sums: Sums, residuals: Array) -> Sums:
        """Add what the streams' disagreement shows, given each one's sum of centred scores."""
        shares = self._shares
        variances = UNBIASED * contract("qlsr,qlsr->qlr", residuals, residuals).astype(float)
        flat = merged_axes(residuals, 1, 2)
        imbalance = (shares - 1 / STREAMS) * self.is_real[:, None]
        return sums._replace(
            score_bias=UNBIASED * contract("qlsr,lsr->qr", residuals, shares).astype(float),
            noise=UNBIASED * inner_products(flat, flat).astype(float),
            squared_noise=(variances * variances).sum(1),
            loglik_variance=UNBIASED * (imbalance * imbalance).sum((0, 1), dtype=float),
        )

    @cached_property
    def _bends(self) -> dict[tuple[int, int], Array]:
        """The `_row_means` of each pair of predictors, with the factors that it needs."""
        features = self._features
        first, second = upper_triangle(len(features))  # the first pairs are the features themselves
        means = {(ETA, ETA): self._row_means((ETA, ETA), features[first] * features[second])}
        for pair in self.expansion.hessian.keys() - means.keys():
            means[pair] = self._row_means(pair, features if ETA in pair else features[:1])
        return means

    def _hessian(self) -> Array:
        """Return (ψ, ψ, batches, replicates), the mean Hessian with the effects held still."""
        plain = {pair: means[:, :, 0] for pair, means in self._bends.items()}
        return padded(self.rows.hessian(plain, self.streams), 0, len(self.rows.root_rates), axes=2)

    def _with_z(self, design: Array | None, means: Array) -> Array:
        """Return (columns, dim, factors, levels, batches, replicates), from `_row_means`."""
        sums = self.rows.sum_with_z(design, merged_axes(means, 2, 3))
        return sums.reshape(*sums.shape[:3], *means.shape[2:]).swapaxes(2, 3)

    def _means_by_level(self) -> LevelMeans:
        rows, bends, size = self.rows, self._bends, len(self._features)
        absent = self.xp.zeros_like(bends[ETA, ETA])
        crossed = [
            self._with_z(design, bends.get((ETA, number), absent)[:, :, :size])
            for number, design in rows.predictors
        ]
        return LevelMeans(
            crossed=joined(crossed),
            twice=self._with_z(rows.data.z, bends[ETA, ETA]),
            others=self._level_means(joined([self._in_latents, self._in_effects, self._features])),
        )
