"""A weighted sample of each cluster's effects, and Louis's sums over it."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mcem_jax.arrays import Array, added_at, namespace
from mcem_jax.compiling import programs
from mcem_jax.estep.clusters import lanes
from mcem_jax.estep.clusters.derivatives import Derivatives, Totals
from mcem_jax.estep.clusters.design import Design, Predictors
from mcem_jax.estep.clusters.lanes import Lanes, Outer
from mcem_jax.estep.clusters.layout import added_to, inner_products
from mcem_jax.estep.clusters.motion import Proposal
from mcem_jax.estep.clusters.nodes import Nodes
from mcem_jax.estep.clusters.rest import Rest
from mcem_jax.estep.lattice import Sums
from mcem_jax.kernels.normal.matrices import product

# The rows' terms are needed twice, for the weights and then for the sums. Up to so many of them are
# kept in between, and more are worked out again.
_KEPT = 2**22


class Sample:
    """The draws of some replicates at one ψ. Arrays begin with (replicates, streams).

    Attributes:
        v: (clusters, width, draws), the outer standard effects.
        log_weights: (clusters, draws).
        weights: (clusters, draws), which add up to 1 over a cluster's streams and draws.
        loglik: (replicates,), without the terms that need no draws.
    """

    def __init__(
        self, design: Design, at: Predictors, proposal: Proposal, nodes: Nodes, deadline: float
    ) -> None:
        self.design, self.at, self.proposal, self.nodes = design, at, proposal, nodes
        layout, self.deadline = design.layout, deadline
        self._xp = xp = namespace(proposal.mean)
        self.away = product(proposal.outer_root[:, None], nodes.white)
        self.v = layout.split(proposal.mean)[1][:, None, ..., None] + self.away
        self.rates = product(proposal.outer_stretch[:, None], self.away[:, :, None])
        count, streams, clusters, width, draws = self.away.shape
        self.streams: int = streams
        self.draws: int = draws
        flat = self.away.reshape(count, self.streams, -1)
        self._outer = Outer(flat, self.rates.reshape(*self.rates.shape[:3], -1), self.draws)
        # In a trace the lanes are neither cut into parts nor worked out twice.
        self._depth = count * self.streams * nodes.points if xp is np else 0

        log_prior = -((self.v**2).sum(3) + width * math.log(2 * math.pi)) / 2
        logs = log_prior + nodes.log_volumes + proposal.outer_log_volumes[:, None, :, None]
        self._kept: list[Lanes] = []
        if self._depth * self.draws * layout.rows <= _KEPT:
            self._kept = list(self.parts())
        of_rows = xp.zeros((count, self.streams, clusters * self.draws))
        for part in self.parts():
            of_rows = added_to(of_rows, part.loglik, part.owners)
        self.log_weights = logs = logs + of_rows.reshape(logs.shape)
        top = logs.max((1, 3), keepdims=True)
        raw = xp.exp(logs - top)
        totals = raw.sum((1, 3), keepdims=True)
        self.weights, self.loglik = raw / totals, (top + xp.log(totals)).sum((1, 2, 3))

    def parts(self) -> Iterator[Lanes]:
        if self._kept:
            yield from self._kept
            return
        for place in lanes.places(self.design.layout, self.draws, self._depth):
            programs.check(self.deadline)
            yield Lanes(self.design, self.at, self.proposal, self.nodes, self._outer, place)

    @cached_property
    def _totals(self) -> Totals:
        flat, size = self.weights.reshape(*self.weights.shape[:2], -1), self.rates.shape[2]
        shapes = (size, flat.shape[2]), self._outer.away.shape[2:], (size, size), (size, size)
        totals = Totals._make(self._xp.zeros(flat.shape[:2] + shape) for shape in shapes)
        for part in self.parts():
            totals = Derivatives(part).added_to(totals, flat)
        return totals

    @cached_property
    def _outer_rates(self) -> Array:
        """(ψ, clusters, width, draws), those of the outer effects themselves."""
        return self.rates + self.design.layout.split(self.proposal.shift)[1][:, None, ..., None]

    @cached_property
    def _scores(self) -> Array:
        """(ψ, clusters, draws), without the slope of the motion's log-Jacobian."""
        of_prior = -self._xp.einsum("...jcqn,...cqn->...jcn", self._outer_rates, self.v)
        return of_prior + self._totals.scores.reshape(of_prior.shape)

    @cached_property
    def _mean_scores(self) -> Array:
        return self._xp.einsum("rsjcn,rscn->rjc", self._scores, self.weights)

    def cluster_scores(self, rest: Rest) -> Array:
        """Return (replicates, ψ, clusters)."""
        layout, proposal = self.design.layout, self.proposal
        scores = self._mean_scores + proposal.outer_stretch.trace(axis1=3, axis2=4)
        of_inner = proposal.inner_stretch.trace(axis1=3, axis2=4)
        by_cluster = of_inner.reshape(*of_inner.shape[:2], layout.clusters, layout.room)
        return added_at(scores, np.s_[:, self.design.spans[-1]], by_cluster.sum(3)) + rest.scores

    @property
    def least_share(self) -> Array:
        """The least share, over the clusters, of the draws that count by Kish's formula."""
        return 1 / ((self.weights**2).sum((1, 3)).max(1) * self.streams * self.draws)

    def _second_derivatives(self) -> Array:
        """Return (ψ, ψ), each stream's weighted sum of those that depend on the draws."""
        weights, rates = self.weights[:, :, :, None], self._outer_rates
        gradient = (self._totals.gradient.reshape(self.v.shape) - self.v) * weights
        hessian = self._totals.hessian - inner_products(rates * weights[:, :, None], rates)

        # By Stein's identity these have a mean of 0. The motion's second derivatives multiply them.
        shares = weights.sum(-1, keepdims=True)
        controls = (gradient @ self.away.mT + shares * np.eye(self.design.layout.width))[:, :, None]
        stretch, bends = self.proposal.outer_stretch[:, None], self.proposal.outer_bends
        half = inner_products(product(stretch.mT, controls), stretch)
        entries = self.design.spans[-1].start + self.design.layout.outer_entries
        further = self._xp.einsum("rjkcab,rscab->rsjk", bends, controls[:, :, 0])
        picks = np.eye(hessian.shape[-1])[entries]
        hessian += picks.T @ further @ picks
        hessian += self.proposal.mean_bends(self.design, self.at, gradient.sum(-1))
        return hessian + half + half.mT

    def _log_jacobian_bends(self) -> Array:
        """Return the log-Jacobian's second derivatives for a motion that is linear in ψ. The
        rest are in the control variates."""
        inner, outer = self.proposal.inner_stretch, self.proposal.outer_stretch
        bends = -inner_products(outer[:, None], outer.mT[:, None])
        of_root = self.design.spans[-1]
        of_inner = -inner_products(inner[:, None], inner.mT[:, None])
        return added_at(bends, np.s_[:, :, of_root, of_root], of_inner)

    def sums(self, rest: Rest) -> Sums:
        """Return the sums over the clusters in ψ, with the replicates still first."""
        centred = self._scores - self._mean_scores[:, None, ..., None]
        weighted = centred * self.weights[:, :, None]
        missing = self._totals.missing + inner_products(weighted, centred)
        by_stream = self._second_derivatives() + missing
        # Each batch is to first order what its stream alone would give.
        shares = self.weights.sum(3)
        excess = (self.streams * shares.mean(2) - 1)[..., None, None]
        batches = self.streams * by_stream - excess * by_stream.sum(1, keepdims=True)
        batches += self._log_jacobian_bends() + rest.hessian[:, None]

        unbiased = self.streams / (self.streams - 1) if self.streams > 1 else 0.0
        residuals = weighted.sum(4)
        variances = unbiased * (residuals**2).sum(1)
        score = self.cluster_scores(rest).sum(2)
        return Sums(
            score=score,
            score_bias=unbiased * self._xp.einsum("rsjc,rsc->rj", residuals, shares),
            noise=unbiased * (residuals @ residuals.mT).sum(1),
            squared_noise=(variances**2).sum(2),
            batches=-batches,
            missing=missing.sum(1),
            loglik=self.loglik + rest.value,
            loglik_variance=unbiased * ((shares - 1 / self.streams) ** 2).sum((1, 2)),
            carried=self._xp.zeros(score.shape),
        )
