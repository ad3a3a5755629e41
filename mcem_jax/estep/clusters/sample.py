"""A weighted sample of each cluster's effects, and Louis's sums over it."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from mcem_jax.arrays import add
from mcem_jax.compiling import programs
from mcem_jax.estep.clusters import lanes
from mcem_jax.estep.clusters.design import Design, Predictors, variables
from mcem_jax.estep.clusters.lanes import Added, Lanes, Outer
from mcem_jax.estep.clusters.layout import added, inner_products
from mcem_jax.estep.clusters.motion import Proposal
from mcem_jax.estep.clusters.nodes import Nodes
from mcem_jax.estep.lattice import Sums
from mcem_jax.kernels.normal.matrices import product
from mcem_jax.model.expansions import Expansion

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
        self.away = product(proposal.outer_root[:, None], nodes.white)
        self.v = layout.split(proposal.mean)[1][:, None, ..., None] + self.away
        self.rates = product(proposal.outer_stretch[:, None], self.away[:, :, None])
        count, self.streams, clusters, width, self.draws = self.away.shape
        flat = self.away.reshape(count, self.streams, -1)
        self._outer = Outer(flat, self.rates.reshape(*self.rates.shape[:3], -1), self.draws)
        self._depth = count * self.streams * nodes.points

        log_prior = -((self.v**2).sum(3) + width * math.log(2 * math.pi)) / 2
        logs = log_prior + nodes.log_volumes + proposal.outer_log_volumes[:, None, :, None]
        self._kept: list[Lanes] = []
        has_room, kept = self._depth * self.draws * layout.rows <= _KEPT, []
        for part in self.parts():
            logs += added(part.loglik, part.owners, clusters * self.draws).reshape(logs.shape)
            kept += [part] * has_room
        self._kept, self.log_weights = kept, logs
        top = logs.max((1, 3), keepdims=True)
        raw = np.exp(logs - top)
        totals = raw.sum((1, 3), keepdims=True)
        self.weights, self.loglik = raw / totals, (top + np.log(totals)).sum((1, 2, 3))

    def parts(self) -> Iterator[Lanes]:
        yield from self._kept
        for place in (
            () if self._kept else lanes.places(self.design.layout, self.draws, self._depth)
        ):
            programs.check(self.deadline)
            yield Lanes(self.design, self.at, self.proposal, self.nodes, self._outer, place)

    @cached_property
    def _added(self) -> Added:
        flat = self.weights.reshape(*self.weights.shape[:2], -1)
        return reduce(add, (part.added(flat) for part in self.parts()))

    @cached_property
    def _outer_rates(self) -> np.ndarray:
        """(ψ, clusters, width, draws), those of the outer effects themselves."""
        return self.rates + self.design.layout.split(self.proposal.shift)[1][:, None, ..., None]

    @cached_property
    def _scores(self) -> np.ndarray:
        """(ψ, clusters, draws), without the slope of the motion's log-Jacobian."""
        of_prior = -np.einsum("...jcqn,...cqn->...jcn", self._outer_rates, self.v)
        return of_prior + self._added.scores.reshape(of_prior.shape)

    @cached_property
    def _mean_scores(self) -> np.ndarray:
        return np.einsum("rsjcn,rscn->rjc", self._scores, self.weights)

    def cluster_scores(self, rest: "Rest") -> np.ndarray:
        """Return (replicates, ψ, clusters)."""
        layout, proposal = self.design.layout, self.proposal
        scores = self._mean_scores + proposal.outer_stretch.trace(axis1=3, axis2=4)
        of_inner = proposal.inner_stretch.trace(axis1=3, axis2=4)
        scores[:, self.design.spans[-1]] += of_inner.reshape(
            *of_inner.shape[:2], -1, layout.room
        ).sum(3)
        return scores + rest.scores

    @property
    def least_share(self) -> np.ndarray:
        """The least share, over the clusters, of the draws that count by Kish's formula."""
        return 1 / ((self.weights**2).sum((1, 3)).max(1) * self.streams * self.draws)

    def _second_derivatives(self) -> np.ndarray:
        """Return (ψ, ψ), each stream's weighted sum of those that depend on the draws."""
        weights, rates = self.weights[:, :, :, None], self._outer_rates
        gradient = (self._added.gradient.reshape(self.v.shape) - self.v) * weights
        hessian = self._added.hessian - inner_products(rates * weights[:, :, None], rates)

        # By Stein's identity these have a mean of 0. The motion's second derivatives multiply them.
        shares = weights.sum(-1, keepdims=True)
        controls = (gradient @ self.away.mT + shares * np.eye(self.design.layout.width))[:, :, None]
        stretch, bends = self.proposal.outer_stretch[:, None], self.proposal.outer_bends
        half = inner_products(product(stretch.mT, controls), stretch)
        entries = self.design.spans[-1].start + self.design.outer_entries
        hessian[..., entries[:, None], entries] += np.einsum(
            "rjkcab,rscab->rsjk", bends, controls[:, :, 0]
        )
        hessian += self.proposal.mean_bends(self.design, self.at, gradient.sum(-1))
        return hessian + half + half.mT

    def _log_jacobian_bends(self) -> np.ndarray:
        """Return those of a motion that is linear in ψ; the rest are in the controls above."""
        inner, outer = self.proposal.inner_stretch, self.proposal.outer_stretch
        bends = -inner_products(outer[:, None], outer.mT[:, None])
        of_root = self.design.spans[-1]
        bends[:, :, of_root, of_root] -= inner_products(inner[:, None], inner.mT[:, None])
        return bends

    def sums(self, rest: "Rest") -> Sums:
        """Return the sums over the clusters in ψ, with the replicates still first."""
        centred = self._scores - self._mean_scores[:, None, ..., None]
        weighted = centred * self.weights[:, :, None]
        missing = self._added.missing + inner_products(weighted, centred)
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
            score_bias=unbiased * np.einsum("rsjc,rsc->rj", residuals, shares),
            noise=unbiased * (residuals @ residuals.mT).sum(1),
            squared_noise=(variances**2).sum(2),
            batches=-batches,
            missing=missing.sum(1),
            loglik=self.loglik + rest.value,
            loglik_variance=unbiased * ((shares - 1 / self.streams) ** 2).sum((1, 2)),
            carried=np.zeros(score.shape),
        )


class Rest(NamedTuple):
    """The terms of the log-likelihood that need no draws, with their derivatives in ψ."""

    value: np.ndarray
    scores: np.ndarray  # (replicates, ψ, clusters)
    hessian: np.ndarray

    @classmethod
    def of(cls, design: Design, at: Predictors) -> Self:
        layout, table, spans = design.layout, design.table, design.spans
        found: Expansion = design.density.expand_rest(dict(table.response), variables(at.fixed[1:]))
        counts = np.broadcast_to(table.counts, at.fixed[0].shape)
        size, owners = spans[-1].stop, layout.levels // layout.room
        scores = np.zeros((len(counts), size, layout.clusters))
        for number, slopes in found.gradient.items():
            by_row = table.designs[number] * (slopes * counts)[:, None]
            scores[:, spans[number]] = added(by_row, owners, layout.clusters)
        hessian = np.zeros((len(counts), size, size))
        for (first, second), bends in found.hessian.items():
            products = table.designs[first] * (bends * counts)[:, None] @ table.designs[second].mT
            hessian[:, spans[first], spans[second]] = products
            hessian[:, spans[second], spans[first]] = products.mT
        return cls((counts * np.asarray(found.value)).sum(1), scores, hessian)
