"""A normal approximation to the posterior of all the effects, about which they are drawn.

It is the variational one: Newton's method for the mode, with each row's derivatives averaged over
the uncertainty of its η. Where many inner levels are small, the joint mode itself would lie far
from the outer effects' own posterior.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from mcem_jax.arrays import Array, Numbers, Row, Truth, namespace, only_if
from mcem_jax.compiling.vectorising import as_long_as, repeat
from mcem_jax.estep.clusters.design import Design, HasRows, Predictors, variables
from mcem_jax.estep.clusters.layout import Layout, Parts
from mcem_jax.kernels.normal.matrices import definite_inverse, product
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.linear import ETA

NODES = 3  # of the Gauss-Hermite rule by which a row is averaged
# Limits on the SD of η over which a row is averaged. The first keeps a difference clear of
# rounding, and beyond the second three nodes would straddle a binary row's whole slope.
LEAST_SD, GREATEST_SD = 1e-4, 2.0
_ARRIVED = 0.03  # a last step in posterior SDs, squared; it leaves far less than that undone
_MOST_STEPS = 50
_SHORTEST = 1e-9  # share of a step, below which it is taken though it goes downhill
_ROUNDING = 1e-9  # of a log-density
_WIDEST = 4.0  # times an effect's prior variance, beyond which negative weights are not believed


class Factor(NamedTuple):
    """The precision I + ΛᵀZᵀWZΛ, with the inner levels eliminated.

    Attributes:
        inner_cov: (replicates, clusters, room, dim, dim), given the outer effects.
        leaning: (replicates, clusters, room × dim, width); the inner effects' mean falls by this
            times any rise in the outer.
        outer_cov: (replicates, clusters, width, width).
    """

    inner_cov: Array
    leaning: Array
    outer_cov: Array
    is_sound: Array

    @classmethod
    def of(cls, layout: Layout, loadings: Array, weights: Array) -> Self:
        inner, joining, outer = layout.parts(
            (loadings * weights[:, None])[:, None] * loadings[:, :, None]
        )
        inner_cov, inner_logs = definite_inverse(inner + np.eye(layout.dim))
        leaning = times_by_level(inner_cov, joining)
        outer_cov, logs = definite_inverse(outer + np.eye(layout.width) - joining.mT @ leaning)
        is_sound = namespace(logs).isfinite(inner_logs.sum((1, 2)) + logs.sum(1))
        return cls(inner_cov, leaning, outer_cov, is_sound)

    @property
    def is_believable(self) -> Array:
        """Whether each replicate's variances are positive, and not far above the prior's."""
        found = self.is_sound
        for cov in self.inner_cov, self.outer_cov:
            variances = cov.diagonal(0, -2, -1).reshape(len(cov), -1)
            found = found & ((variances > 0) & (variances < _WIDEST)).all(1)
        return found

    def solved(self, layout: Layout, forces: Array) -> Array:
        """Return the covariance times each of these vectors, (replicates, vectors, latents)."""
        xp = namespace(forces)
        inner, outer = (xp.moveaxis(part, 1, -1) for part in layout.split(forces))
        inner = inner.reshape(*self.leaning.shape[:-1], -1)
        outer = product(self.outer_cov, outer - self.leaning.mT @ inner)
        inner = times_by_level(self.inner_cov, inner) - product(self.leaning, outer)
        return layout.joined(xp.moveaxis(inner, -1, 1), xp.moveaxis(outer, -1, 1))

    def variances(self, layout: Layout, loadings: Array) -> Array:
        """Return the variance of each row's η."""
        xp = namespace(loadings)
        joining = product(self.leaning, self.outer_cov)
        shape = *self.inner_cov.shape[:-1], layout.width
        passed_on = xp.einsum(
            "...aq,...bq->...ab", joining.reshape(shape), self.leaning.reshape(shape)
        )
        cov = layout.at_rows(Parts(self.inner_cov + passed_on, -joining, self.outer_cov))
        return ((cov * loadings[:, None]).sum(2) * loadings).sum(1)


def times_by_level(matrices: Array, stacked: Array) -> Array:
    """Multiply (..., room × dim, columns) by each inner level's matrix."""
    by_level = stacked.reshape(*stacked.shape[:-2], *matrices.shape[-3:-1], -1)
    found = product(matrices, by_level)
    return found.reshape(*found.shape[:-3], *stacked.shape[-2:])


class Averaged(NamedTuple):
    """The rows' log-likelihoods near η, averaged over normal errors in it.

    Attributes:
        bends: the second derivatives in η and each predictor.
        thirds: the slopes of those in η, by Stein's identity.
    """

    value: Array  # of all the rows together
    slopes: Array
    bends: tuple[Array, ...]
    thirds: tuple[Array, ...]

    @classmethod
    def of(
        cls, design: HasRows, fixed: tuple[Array, ...], eta: Array, sds: Array, count: int = NODES
    ) -> Self:
        """Average by a Gauss-Hermite rule with so many nodes."""
        nodes, weights = _rule(count)
        found = _at_the_nodes(design, fixed, eta, sds, nodes)

        def mean(factors: np.ndarray, values: Numbers) -> Array:
            whole = namespace(eta).broadcast_to(values, found.value.shape)
            return factors @ whole * design.table.counts

        bends = [found.hessian.get((ETA, predictor), 0.0) for predictor in range(len(fixed))]
        return cls(
            value=mean(weights, found.value).sum(-1),
            slopes=mean(weights, found.gradient[ETA]),
            bends=tuple(mean(weights, own) for own in bends),
            thirds=tuple(mean(weights * nodes, own) / sds for own in bends),
        )


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _at_the_nodes(
    design: HasRows, fixed: tuple[Array, ...], eta: Array, sds: Array, nodes: np.ndarray
) -> Expansion:
    response: Row = {name: column[:, None] for name, column in design.table.response.items()}
    own = variables(value[:, None] for value in fixed[1:])
    return design.density.expand(response, eta[:, None] + sds[:, None] * nodes[:, None], own)


class Approximation(NamedTuple):
    """The posterior's mean and precision, with the rows' `weights` in that precision."""

    mean: Array
    factor: Factor
    weights: Array
    rows: Averaged  # a short step from the mean
    slopes: Array  # of the rows, at the mean itself


def _factored(layout: Layout, at: Predictors, rows: Averaged) -> tuple[Factor, Array]:
    """A row that is not concave has a negative weight, or its size if there is no room for that."""
    xp, weights = namespace(rows.value), -rows.bends[ETA]
    factor = Factor.of(layout, at.loadings, weights)

    def made_positive() -> tuple[Factor, Array]:
        safe = xp.where(factor.is_believable[:, None], weights, abs(weights))
        return Factor.of(layout, at.loadings, safe), safe

    return only_if((weights < 0).any(), made_positive, (factor, weights))


class _Search(NamedTuple):
    """The search at one point, with Newton's step from there."""

    steps: Array | int  # so far
    mean: Array
    sds: Array  # of each row's η
    rows: Averaged
    factor: Factor
    weights: Array
    step: Array
    is_moving: Array


def approximate(design: Design, at: Predictors, start: Array) -> Approximation:
    """Climb from the latents at `start`. A replicate that has arrived stays as it is."""
    xp, layout = namespace(start), design.layout

    def sds_by(factor: Factor) -> Array:
        return xp.sqrt(factor.variances(layout, at.loadings)).clip(LEAST_SD, GREATEST_SD)

    def look(steps: Array | int, mean: Array, sds: Array, was_moving: Array) -> _Search:
        rows = Averaged.of(design, at.fixed, at.eta(layout, mean), sds)
        factor, weights = _factored(layout, at, rows)
        gradient = layout.gathered(at.loadings * rows.slopes[:, None]) - mean
        step = factor.solved(layout, gradient[:, None])[:, 0]
        is_moving = was_moving & (xp.vecdot(step, gradient) > _ARRIVED)
        return _Search(steps, mean, sds, rows, factor, weights, step, is_moving)

    def move(search: _Search) -> _Search:
        halfway = (search.sds + sds_by(search.factor)) / 2
        sds = xp.where(search.is_moving[:, None], halfway, search.sds)
        return look(search.steps + 1, _uphill(design, at, search), sds, search.is_moving)

    def goes_on(search: _Search) -> Truth:
        return xp.logical_and(search.is_moving.any(), search.steps < _MOST_STEPS)

    eta = at.eta(layout, start)
    at_the_start = Averaged.of(design, at.fixed, eta, xp.full(eta.shape, LEAST_SD))
    first_sds = sds_by(_factored(layout, at, at_the_start)[0])
    last = as_long_as(goes_on, move, look(0, start, first_sds, xp.ones(len(start), bool)))
    step = last.step * ~last.is_moving[:, None]
    rises = at.eta(layout, step) - at.fixed[ETA]
    slopes = last.rows.slopes - last.weights * rises
    return Approximation(last.mean + step, last.factor, last.weights, last.rows, slopes)


def _uphill(design: Design, at: Predictors, search: _Search) -> Array:
    """Return the mean after the step, which is halved as often as it would go downhill."""
    xp, mean = namespace(search.mean), search.mean
    height = search.rows.value - xp.vecdot(mean, mean) / 2

    def halved_if_downhill(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths = trial[0]
        tried = mean + lengths[:, None] * search.step
        (nodes, weights), eta = _rule(NODES), at.eta(design.layout, tried)
        values = _at_the_nodes(design, at.fixed, eta, search.sds, nodes).value
        of_rows = (weights @ values * design.table.counts).sum(-1)
        is_higher = of_rows - xp.vecdot(tried, tried) / 2 >= height - _ROUNDING * abs(height)
        is_done = is_higher | ~xp.isfinite(height) | (lengths < _SHORTEST)
        return xp.where(is_done, lengths, lengths / 2), ~is_done

    first = 1.0 * search.is_moving, search.is_moving
    lengths, _ = repeat(lambda trial: trial[1].any(), halved_if_downhill, first)
    return mean + lengths[:, None] * search.step
