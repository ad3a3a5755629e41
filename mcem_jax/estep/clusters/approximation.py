"""A normal approximation to the posterior of all the effects, about which they are drawn.

It is the variational one: Newton's method for the mode, with each row's derivatives averaged over
the uncertainty of its η. Where many inner levels are small, the joint mode itself would lie far
from the outer effects' own posterior.
"""

from typing import NamedTuple, Self

import numpy as np

from mcem_jax.arrays import Numbers, Row
from mcem_jax.estep.clusters.design import Design, Predictors, variables
from mcem_jax.estep.clusters.layout import Layout, Parts
from mcem_jax.kernels.normal.matrices import definite_inverse, product
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.linear import ETA

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Limits on the SD of η over which a row is averaged. The first keeps a difference clear of
# rounding, and beyond the second three nodes would straddle a binary row's whole slope.
_LEAST_SD, _GREATEST_SD = 1e-4, 2.0
_ARRIVED = 0.03  # a last step in posterior SDs, squared; it leaves far less than that undone
_MOST_STEPS, _MOST_HALVINGS = 50, 30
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

    inner_cov: np.ndarray
    leaning: np.ndarray
    outer_cov: np.ndarray
    is_sound: np.ndarray

    @classmethod
    def of(cls, layout: Layout, loadings: np.ndarray, weights: np.ndarray) -> Self:
        inner, joining, outer = layout.parts(
            (loadings * weights[:, None])[:, None] * loadings[:, :, None]
        )
        inner_cov, inner_logs = definite_inverse(inner + np.eye(layout.dim))
        leaning = times_by_level(inner_cov, joining)
        outer_cov, logs = definite_inverse(outer + np.eye(layout.width) - joining.mT @ leaning)
        is_sound = np.isfinite(inner_logs.sum((1, 2)) + logs.sum(1))
        return cls(inner_cov, leaning, outer_cov, is_sound)

    @property
    def is_believable(self) -> np.ndarray:
        """Whether each replicate's variances are positive, and not far above the prior's."""
        found = self.is_sound
        for cov in self.inner_cov, self.outer_cov:
            variances = np.einsum("...ii->...i", cov).reshape(len(cov), -1)
            found = found & ((variances > 0) & (variances < _WIDEST)).all(1)
        return found

    def solved(self, layout: Layout, forces: np.ndarray) -> np.ndarray:
        """Return the covariance times each of these vectors, (replicates, vectors, latents)."""
        inner, outer = (np.moveaxis(part, 1, -1) for part in layout.split(forces))
        inner = inner.reshape(*self.leaning.shape[:-1], -1)
        outer = product(self.outer_cov, outer - self.leaning.mT @ inner)
        inner = times_by_level(self.inner_cov, inner) - product(self.leaning, outer)
        return layout.joined(np.moveaxis(inner, -1, 1), np.moveaxis(outer, -1, 1))

    def variances(self, layout: Layout, loadings: np.ndarray) -> np.ndarray:
        """Return the variance of each row's η."""
        joining = product(self.leaning, self.outer_cov)
        shape = *self.inner_cov.shape[:-1], layout.width
        passed_on = np.einsum(
            "...aq,...bq->...ab", joining.reshape(shape), self.leaning.reshape(shape)
        )
        cov = layout.at_rows(Parts(self.inner_cov + passed_on, -joining, self.outer_cov))
        return ((cov * loadings[:, None]).sum(2) * loadings).sum(1)


def times_by_level(matrices: np.ndarray, stacked: np.ndarray) -> np.ndarray:
    """Multiply (..., room × dim, columns) by each inner level's matrix."""
    by_level = stacked.reshape(*stacked.shape[:-2], *matrices.shape[-3:-1], -1)
    found = product(matrices, by_level)
    return found.reshape(*found.shape[:-3], *stacked.shape[-2:])


class Averaged:
    """The rows' log-likelihoods near η, for normal errors in it of these SDs."""

    def __init__(self, design: Design, at: Predictors, eta: np.ndarray, sds: np.ndarray) -> None:
        self._counts, self._sds = design.table.counts, sds
        response: Row = {name: column[:, None] for name, column in design.table.response.items()}
        own = variables(value[:, None] for value in at.fixed[1:])
        nodes = eta[:, None] + sds[:, None] * _NODES[:, None]
        self.expansion: Expansion = design.density.expand(response, nodes, own)

    def _sum(self, weights: np.ndarray, values: Numbers) -> np.ndarray:
        return weights @ np.broadcast_to(values, self.expansion.value.shape) * self._counts

    @property
    def value(self) -> np.ndarray:
        return self._sum(_WEIGHTS, self.expansion.value).sum(-1)

    @property
    def slopes(self) -> np.ndarray:
        return self._sum(_WEIGHTS, self.expansion.gradient[ETA])

    def bends(self, predictor: int) -> np.ndarray:
        """Return the second derivatives in η and a predictor."""
        return self._sum(_WEIGHTS, self.expansion.hessian.get((ETA, predictor), 0.0))

    def thirds(self, predictor: int) -> np.ndarray:
        """Return the slopes of those in η, by Stein's identity."""
        bends = self.expansion.hessian.get((ETA, predictor), 0.0)
        return self._sum(_WEIGHTS * _NODES, bends) / self._sds


class Approximation(NamedTuple):
    """The posterior's mean and precision, with the rows' `weights` in that precision."""

    mean: np.ndarray
    factor: Factor
    weights: np.ndarray
    rows: Averaged  # a short step from the mean
    slopes: np.ndarray  # of the rows, at the mean itself


def _factored(layout: Layout, at: Predictors, rows: Averaged) -> tuple[Factor, np.ndarray]:
    """A row that is not concave has a negative weight, or its size if there is no room for that."""
    weights = -rows.bends(ETA)
    factor = Factor.of(layout, at.loadings, weights)
    if (weights >= 0).all() or factor.is_believable.all():
        return factor, weights
    weights = np.where(factor.is_believable[:, None], weights, abs(weights))
    return Factor.of(layout, at.loadings, weights), weights


def approximate(design: Design, at: Predictors, start: np.ndarray) -> Approximation:
    """Climb from the latents at `start`. A replicate that has arrived stays as it is."""
    layout, mean = design.layout, start
    eta = at.eta(layout, mean)
    sds = np.full(eta.shape, _LEAST_SD)
    factor, weights = _factored(layout, at, Averaged(design, at, eta, sds))
    is_moving = np.ones(len(mean), bool)
    for number in range(_MOST_STEPS):
        found = np.sqrt(factor.variances(layout, at.loadings)).clip(_LEAST_SD, _GREATEST_SD)
        sds = np.where(is_moving[:, None], (sds + found) / 2 if number else found, sds)
        rows = Averaged(design, at, at.eta(layout, mean), sds)
        factor, weights = _factored(layout, at, rows)
        gradient = layout.gathered(at.loadings * rows.slopes[:, None]) - mean
        step = factor.solved(layout, gradient[:, None])[:, 0]
        is_moving &= np.vecdot(step, gradient) > _ARRIVED
        if not is_moving.any():
            break
        mean = _uphill(design, at, sds, mean, step * is_moving[:, None], rows.value)
    step = step * ~is_moving[:, None]
    rises = at.eta(layout, step) - at.fixed[ETA]
    return Approximation(mean + step, factor, weights, rows, rows.slopes - weights * rises)


def _uphill(
    design: Design,
    at: Predictors,
    sds: np.ndarray,
    mean: np.ndarray,
    step: np.ndarray,
    of_rows: np.ndarray,
) -> np.ndarray:
    """Take the step, halved as often as it would go downhill."""
    height = of_rows - np.vecdot(mean, mean) / 2
    for _ in range(_MOST_HALVINGS):
        tried = mean + step
        value = Averaged(design, at, at.eta(design.layout, tried), sds).value
        is_higher = value - np.vecdot(tried, tried) / 2 >= height - _ROUNDING * abs(height)
        is_done = is_higher | ~np.isfinite(height)
        if is_done.all():
            break
        step = np.where(is_done[:, None], step, step / 2)
    return tried
