"""Some inner levels, each at some of the outer draws, with Louis's sums over their lattices.

A *lane* is one inner level at one draw. Arrays are (replicates, streams, ..., lanes), and those of
the rows' terms are (replicates, streams, rows of a level, points, lanes).
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Numbers, Row
from mcem_jax.estep.clusters.design import Design, Predictors, variables
from mcem_jax.estep.clusters.layout import Layout, added, inner_products
from mcem_jax.estep.clusters.motion import Proposal
from mcem_jax.estep.clusters.nodes import Nodes
from mcem_jax.kernels.lattices import NEGLIGIBLE
from mcem_jax.model.problems.linear import ETA

_VALUES = 2**17  # in the largest arrays of some lanes, which then stay in the processor's cache
_OVERFLOWED = 1e100  # a derivative whose products with others might not be finite
_FEWEST_LANES = 64  # for NumPy's loops to run at full speed


class Place(NamedTuple):
    """Which level and draw each lane has."""

    lanes: slice  # among those of all the buckets
    levels: np.ndarray
    draws: np.ndarray
    rows: np.ndarray  # (rows of a level, lanes)
    is_row: np.ndarray


def places(layout: Layout, draws: int, depth: int) -> Iterator[Place]:
    """Cut the lanes into parts, for arrays with `depth` values at each row of each lane."""
    first = 0
    for bucket in layout.buckets:
        count = len(bucket.levels) * draws
        longest = max(_VALUES // (depth * len(bucket.rows)), _FEWEST_LANES)
        for lanes in np.array_split(np.arange(count), math.ceil(count / longest)):
            ranks, own = np.divmod(lanes, draws)
            rows, is_row = bucket.rows.take(ranks, 1), bucket.is_row.take(ranks, 1)
            yield Place(slice(first, first + len(lanes)), bucket.levels[ranks], own, rows, is_row)
            first += len(lanes)


class Outer(NamedTuple):
    """The outer draws, as distances from their mean: (..., clusters × width × draws)."""

    away: np.ndarray
    rates: np.ndarray  # (ψ, ...), of those distances
    draws: int  # in a stream


class _Term(NamedTuple):
    """A predictor's rates in a `span` of ψ are these `rates` by row, times a `factor` by point."""

    predictor: int
    span: slice
    rates: np.ndarray
    factor: np.ndarray | None


class Added(NamedTuple):
    """What some lanes give to a sample's sums."""

    scores: np.ndarray  # (ψ, clusters × draws)
    gradient: np.ndarray  # (clusters × width × draws), of the log-likelihood in the outer effects
    hessian: np.ndarray  # (ψ, ψ): the mean of the second derivatives, with the lanes' weights
    missing: np.ndarray  # likewise, the variance of the scores within the lanes


class Lanes:
    """The lattices of some lanes.

    Attributes:
        u: (dim, points, lanes), the inner standard effects.
        weights: (points, lanes), which add up to 1 in each lane.
        loglik: (lanes,), given the outer effects, without the terms that need no draws.
    """

    def __init__(
        self,
        design: Design,
        at: Predictors,
        proposal: Proposal,
        nodes: Nodes,
        outer: Outer,
        place: Place,
    ) -> None:
        self.design, self.at, self.proposal, self.outer, self.place = (
            design,
            at,
            proposal,
            outer,
            place,
        )
        layout, table = design.layout, design.table
        self.dim = dim = layout.dim
        self.slots = layout.slots[dim:].take(place.rows, 1) - layout.inner_size
        self.slots = self.slots * outer.draws + place.draws
        self.owners = place.levels // layout.room * outer.draws + place.draws
        self.counts = None if (table.counts == 1).all() else self._of_rows(table.counts)
        if not place.is_row.all():
            self.counts = place.is_row * (1.0 if self.counts is None else self.counts)
        self.loadings = self._of_rows(at.loadings)
        self.pulls = self._of_rows(proposal.pulls) * place.is_row

        self.outer_away = outer.away.take(self.slots, -1)
        rise = np.einsum("...awl,...awl->...wl", self.loadings[:, :, dim:], self.outer_away)
        self.lean = np.einsum("...awl,...wl->...al", self.pulls, rise)
        white, log_volumes = nodes.inner(dim, place.lanes)
        root = self._of_levels(np.moveaxis(proposal.inner_root, 1, -1))
        self.away = np.einsum("...abl,...bkl->...akl", root, white)
        self.from_mean = from_mean = self.away + self.lean[..., None, :]
        self.u = from_mean + self._of_inner(proposal.mean)[..., None, :]
        eta = np.einsum("...awl,...akl->...wkl", self.loadings[:, :, :dim], from_mean)
        eta += (self._of_rows(proposal.eta) + rise)[..., None, :]
        response: Row = {
            name: self._of_rows(own)[..., None, :] for name, own in table.response.items()
        }
        own = variables(self._of_rows(value)[..., None, :] for value in at.fixed[1:])
        self.expansion = design.density.expand(response, eta, own)
        self._weigh(log_volumes + self._of_levels(proposal.inner_log_volumes)[..., None, :])

    def _of_rows(self, array: np.ndarray) -> np.ndarray:
        return array.take(self.place.rows, -1)[:, None]

    def _of_levels(self, array: np.ndarray) -> np.ndarray:
        return array.take(self.place.levels, -1)[:, None]

    def _of_inner(self, latents: np.ndarray) -> np.ndarray:
        return latents.take(self.place.levels * self.dim + np.arange(self.dim)[:, None], -1)[
            :, None
        ]

    def _counted(self, by_row: np.ndarray) -> np.ndarray:
        """Multiply an array of (..., columns, rows of a level, lanes) by the rows' counts."""
        return by_row if self.counts is None else by_row * self.counts[..., None, :, :]

    def _weigh(self, log_volumes: np.ndarray) -> None:
        values = self.expansion.value
        if self.counts is None:
            logs = values.sum(2)
        else:
            logs = np.einsum("...wkl,...wl->...kl", values, self.counts)
        logs += log_volumes - np.einsum("...akl,...akl->...kl", self.u, self.u) / 2
        self._has_overflowed = not np.isfinite(logs).all()
        if self._has_overflowed:  # far in the tails, where a draw has no weight
            logs[~np.isfinite(logs)] = np.finfo(float).min
        top = logs.max(2, keepdims=True)
        logs -= top
        self.weights = np.exp(logs.clip(-NEGLIGIBLE)) * (logs > -NEGLIGIBLE)
        totals = self.weights.sum(2, keepdims=True)
        self.weights /= totals
        self.loglik = (top + np.log(totals))[:, :, 0] - self.dim * math.log(2 * math.pi) / 2

    def _derivative(self, values: Numbers) -> np.ndarray:
        """Return it with all the axes of the rows' terms, and 0 where it has overflowed."""
        if self._has_overflowed:
            values = np.where(np.abs(values) < _OVERFLOWED, values, 0)
        return np.broadcast_to(values, self.expansion.value.shape)

    @cached_property
    def _rates(self) -> tuple[list[_Term], np.ndarray, np.ndarray]:
        """The predictors' rates, the inner effects' by point, and the outer effects' by row."""
        design, proposal, dim = self.design, self.proposal, self.dim
        *spans, of_root = design.spans
        inner, outer = self.loadings[:, :, :dim], self.loadings[:, :, dim:]
        inner_rates, outer_rates = np.split(self._loading_rates, [dim], 3)
        stretch = self._of_levels(np.moveaxis(proposal.inner_stretch, 2, -1))

        # These are first the rates beyond those at the mean, with the inner effects held still.
        of_outer = self.outer.rates.take(self.slots, -1)
        of_eta = np.einsum("...jawl,...awl->...jwl", of_outer, outer)
        of_eta[:, :, of_root] += np.einsum("...jawl,...awl->...jwl", outer_rates, self.outer_away)
        of_centre = np.einsum("...jwl,...awl->...jal", of_eta, self.pulls)
        of_centre[:, :, of_root] += np.einsum("...jabl,...bl->...jal", stretch, self.lean)
        of_eta += np.einsum("...jal,...awl->...jwl", of_centre, inner)
        of_eta[:, :, of_root] += np.einsum("...jawl,...al->...jwl", inner_rates, self.lean)
        of_eta += self._of_rows(proposal.eta_rates)

        terms = [_Term(ETA, slice(of_root.stop), of_eta, None)]
        with_away = inner_rates + np.einsum("...jabl,...awl->...jbwl", stretch, inner)
        for effect in range(dim):
            terms.append(_Term(ETA, of_root, with_away[:, :, :, effect], self.away[:, :, effect]))
        for number in range(ETA + 1, len(spans)):
            columns = self._of_rows(design.table.designs[number])
            terms.append(_Term(number, spans[number], columns, None))
        of_centre += self._of_inner(proposal.shift)
        of_inner = of_centre[..., None, :].repeat(self.weights.shape[2], -2)
        of_inner[:, :, of_root] += np.einsum("...jabl,...bkl->...jakl", stretch, self.away)
        shift = proposal.shift[..., design.layout.inner_size :]
        of_outer += shift.take(self.slots // self.outer.draws, -1)[:, None]
        return terms, of_inner, of_outer

    @cached_property
    def _loading_rates(self) -> np.ndarray:
        return self._of_rows(self.at.loading_rates)

    def added(self, of_draws: np.ndarray) -> Added:
        """Return the sums, given the weights of the outer draws as (clusters × draws)."""
        terms, of_inner, of_outer = self._rates
        of_lanes = of_draws.take(self.owners, -1)[:, :, None]
        weights = self.weights * of_lanes
        scores = -np.einsum("...jakl,...akl->...jkl", of_inner, self.u)
        for term in terms:
            slopes = self._derivative(self.expansion.gradient.get(term.predictor, 0.0))
            own = np.einsum("...jwl,...wkl->...jkl", self._counted(term.rates), slopes)
            scores[:, :, term.span] += own if term.factor is None else own * term.factor[:, :, None]
        means = np.einsum("...jkl,...kl->...jl", scores, self.weights)
        scores -= means[..., None, :]
        missing = inner_products(scores * weights[:, :, None], scores)
        hessian = self._of_the_rows(terms, weights)
        hessian -= inner_products(of_inner * weights[:, :, None, None], of_inner)

        # η is a product of loadings and effects, so it bends where both of them move.
        slopes = self._derivative(self.expansion.gradient[ETA])
        by_row = self._counted(np.einsum("...wkl,...kl->...wl", slopes, self.weights)[:, :, None])
        outer_rates = self._loading_rates[:, :, :, self.dim :]
        z = self._counted(self._of_rows(self.design.table.z[:, : self.dim]))
        in_effects = np.einsum("...awl,...wkl->...akl", z, slopes) * weights[:, :, None]
        units = self.design.root_rates[:, : self.dim, : self.dim]
        half = inner_products(np.einsum("jab,...akl->...jbkl", units, in_effects), of_inner)
        half += inner_products(outer_rates * (by_row * of_lanes[:, :, None])[:, :, None], of_outer)
        of_root = self.design.spans[-1]
        hessian[:, :, of_root] += half
        hessian[..., of_root] += half.mT
        return Added(
            scores=added(means, self.owners, of_draws.shape[-1]),
            gradient=added(
                by_row * self.loadings[:, :, self.dim :], self.slots, self.outer.away.shape[-1]
            ),
            hessian=hessian,
            missing=missing,
        )

    def _of_the_rows(self, terms: list[_Term], weights: np.ndarray) -> np.ndarray:
        """Return the rows' second derivatives, times each pair of their predictors' rates."""
        size = self.design.spans[-1].stop
        hessian = np.zeros((*weights.shape[:2], size, size))
        for first, second in combinations_with_replacement(terms, 2):
            bends = self.expansion.hessian.get((first.predictor, second.predictor))
            if bends is None:
                continue
            factors = (term.factor for term in (first, second) if term.factor is not None)
            by_point = math.prod(factors, start=weights)
            means = np.einsum("...wkl,...kl->...wl", self._derivative(bends), by_point)
            products = inner_products(first.rates * self._counted(means[:, :, None]), second.rates)
            hessian[:, :, first.span, second.span] += products
            if first is not second:
                hessian[:, :, second.span, first.span] += products.mT
        return hessian
