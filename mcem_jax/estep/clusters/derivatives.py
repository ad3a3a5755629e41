"""The first two derivatives in ψ of some lanes' log-densities, as their draws follow ψ."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mcem_jax.estep.clusters.lanes import Lanes
from mcem_jax.estep.clusters.layout import add_to, inner_products
from mcem_jax.model.problems.linear import ETA


class Totals(NamedTuple):
    """What the lanes add up to. Arrays begin with (replicates, streams)."""

    scores: np.ndarray  # (ψ, clusters × draws)
    gradient: np.ndarray  # (clusters × width × draws), of the log-likelihood in the outer effects
    hessian: np.ndarray  # (ψ, ψ): the weighted sum of the second derivatives
    missing: np.ndarray  # likewise, of the scores' variances within the lanes


class _Term(NamedTuple):
    """A predictor's rates in a `span` of ψ are these `rates` by row, times a `factor` by point."""

    predictor: int
    span: slice
    rates: np.ndarray
    factor: np.ndarray | None


class Derivatives:
    """The rates in ψ of all that some lanes read.

    Attributes:
        terms: which add up to the rates of the rows' predictors.
        of_inner: (ψ, dim, points, lanes), those of the inner standard effects.
        of_outer: (ψ, outer effects, rows of a level, lanes), those of the outer.
    """

    def __init__(self, lanes: Lanes) -> None:
        self.lanes, design, proposal = lanes, lanes.design, lanes.proposal
        *spans, self.of_root = design.spans
        of_root, loading_rates = self.of_root, lanes.of_rows(lanes.at.loading_rates)
        inner, outer = np.split(lanes.loadings, [lanes.dim], 2)
        inner_rates, self._outer_rates = np.split(loading_rates, [lanes.dim], 3)
        stretch = lanes.of_levels(np.moveaxis(proposal.inner_stretch, 2, -1))

        # An outer draw moves η otherwise than the outer mean does, and the level's mean answers.
        of_outer = lanes.outer.rates.take(lanes.slots, -1)
        of_eta = np.einsum("...jawl,...awl->...jwl", of_outer, outer)
        by_loadings = np.einsum("...jawl,...awl->...jwl", self._outer_rates, lanes.outer_away)
        of_eta[:, :, of_root] += by_loadings
        of_centre = np.einsum("...jwl,...awl->...jal", of_eta, lanes.pulls)
        of_centre[:, :, of_root] += np.einsum("...jabl,...bl->...jal", stretch, lanes.lean)
        of_eta += np.einsum("...jal,...awl->...jwl", of_centre, inner)
        of_eta[:, :, of_root] += np.einsum("...jawl,...al->...jwl", inner_rates, lanes.lean)

        # To those are added the rates at the mean, and those of the lattice about its centre.
        of_eta += lanes.of_rows(proposal.eta_rates)
        self.terms = [_Term(ETA, slice(of_root.stop), of_eta, None)]
        with_away = inner_rates + np.einsum("...jabl,...awl->...jbwl", stretch, inner)
        for effect in range(lanes.dim):
            rates, away = with_away[:, :, :, effect], lanes.away[:, :, effect]
            self.terms.append(_Term(ETA, of_root, rates, away))
        for number in range(ETA + 1, len(spans)):
            columns = lanes.of_rows(design.table.designs[number])
            self.terms.append(_Term(number, spans[number], columns, None))
        of_centre += lanes.of_inner(proposal.shift)
        self.of_inner = of_centre[..., None, :].repeat(lanes.weights.shape[2], -2)
        self.of_inner[:, :, of_root] += np.einsum("...jabl,...bkl->...jakl", stretch, lanes.away)
        shift = proposal.shift[..., design.layout.inner_size :]
        self.of_outer = of_outer + shift.take(lanes.slots // lanes.outer.draws, -1)[:, None]

    def add_into(self, totals: Totals, of_draws: np.ndarray) -> None:
        """Add these lanes' sums, given the weights of the outer draws as (clusters × draws)."""
        lanes = self.lanes
        of_lanes = of_draws.take(lanes.owners, -1)[:, :, None]
        weights, scores = lanes.weights * of_lanes, self._scores()
        means = np.einsum("...jkl,...kl->...jl", scores, lanes.weights)
        add_to(totals.scores, means, lanes.owners)
        scores -= means[..., None, :]
        totals.missing[:] += inner_products(scores * weights[:, :, None], scores)

        slopes = lanes.derivative(lanes.expansion.gradient[ETA])
        by_row = lanes.counted(np.einsum("...wkl,...kl->...wl", slopes, lanes.weights)[:, :, None])
        add_to(totals.gradient, by_row * lanes.loadings[:, :, lanes.dim :], lanes.slots)
        self._add_the_rows_bends(totals.hessian, weights)
        weighted = self.of_inner * weights[:, :, None, None]
        totals.hessian[:] -= inner_products(weighted, self.of_inner)

        # η is a product of loadings and effects, so it bends where both of them move.
        z = lanes.counted(lanes.of_rows(lanes.design.table.z[:, : lanes.dim]))
        in_effects = np.einsum("...awl,...wkl->...akl", z, slopes) * weights[:, :, None]
        units = lanes.design.root_rates[:, : lanes.dim, : lanes.dim]
        inner_pulls = np.einsum("jab,...akl->...jbkl", units, in_effects)
        outer_pulls = self._outer_rates * (by_row * of_lanes[:, :, None])[:, :, None]
        half = inner_products(inner_pulls, self.of_inner)
        half += inner_products(outer_pulls, self.of_outer)
        totals.hessian[:, :, self.of_root] += half
        totals.hessian[..., self.of_root] += half.mT

    def _scores(self) -> np.ndarray:
        """Return (ψ, points, lanes), of the rows and of the inner effects' own density."""
        lanes = self.lanes
        scores = -np.einsum("...jakl,...akl->...jkl", self.of_inner, lanes.u)
        for term in self.terms:
            slopes = lanes.derivative(lanes.expansion.gradient.get(term.predictor, 0.0))
            own = np.einsum("...jwl,...wkl->...jkl", lanes.counted(term.rates), slopes)
            scores[:, :, term.span] += own if term.factor is None else own * term.factor[:, :, None]
        return scores

    def _add_the_rows_bends(self, hessian: np.ndarray, weights: np.ndarray) -> None:
        """Add the rows' second derivatives, times each pair of their predictors' rates."""
        lanes = self.lanes
        for first, second in combinations_with_replacement(self.terms, 2):
            bends = lanes.expansion.hessian.get((first.predictor, second.predictor))
            if bends is None:
                continue
            factors = (term.factor for term in (first, second) if term.factor is not None)
            by_point = math.prod(factors, start=weights)
            means = np.einsum("...wkl,...kl->...wl", lanes.derivative(bends), by_point)
            products = inner_products(first.rates * lanes.counted(means[:, :, None]), second.rates)
            hessian[:, :, first.span, second.span] += products
            if first is not second:
                hessian[:, :, second.span, first.span] += products.mT
