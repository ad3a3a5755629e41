"""Cox and Reid's adjustment of a sample's sums, for the restricted likelihood of any family.

It is a = -log|I| / 2, for the coefficients' information I where they are best for the given
variances. Its derivatives in the variances are differences between samples with the same random
numbers. Each of a sample's batches gives them anew, which shows their Monte Carlo error.
"""

import math
from collections.abc import Callable

import numpy as np

from mcem_jax.arrays import TINY, Array, diagonal, namespace
from mcem_jax.compiling.vectorising import stacked_map
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.kernels.small import dot, eigh, for_each, product, times, transposed
from mcem_jax.model.problems.problem import Restriction

_STEP, _CHAINS_STEP = 0.1, 0.5  # standard errors; chains soon part, and need the longer
_LONGEST = 1.0  # on a log scale, near whose edge all differences are small beside rounding
_REACH = 2.0  # standard errors, beyond which one Newton step does not find the best coefficients


class _Coefficients:
    """The information of the coefficients in one sample."""

    def __init__(self, restriction: Restriction, moments: Moments) -> None:
        xp, directions = namespace(moments.score), restriction.directions
        inner = product(product(transposed(directions), moments.information), directions)
        values, vectors = eigh(xp.nan_to_num(inner))
        values = xp.abs(values) + TINY  # far from the maximum, some are negative
        basis = product(directions, vectors)
        self.cov = product(basis / values, transposed(basis))
        deviations = (self.cov * (moments.batches - moments.information)).sum((1, 2))
        # For each batch, to first order.
        self.adjustment = -(xp.log(values / (2 * math.pi)).sum(0) + deviations) / 2


def adjusted(
    restriction: Restriction,
    theta: Array,
    moments: Moments,
    moments_at: Callable[[Array], Moments],
    chains: bool,
) -> Moments:
    """Turn the `moments` at θ into those of the restricted likelihood, in NumPy or in a trace."""
    xp, variances = namespace(theta), np.array(restriction.variances, int)
    cov = _Coefficients(restriction, moments).cov
    to_the_best = times(cov, moments.score)
    distance = xp.sqrt(dot(to_the_best, moments.score))
    centre = theta + to_the_best * _REACH / xp.maximum(distance, _REACH)
    # The best coefficients move with each variance along these columns.
    ridge = (for_each(np.eye(len(theta)), theta) - product(cov, moments.information))[:, variances]
    rates = for_each(np.array(restriction.rates, float), theta)
    steps = _steps(moments, variances, rates, _CHAINS_STEP if chains else _STEP)

    def adjustment(point: Array) -> Array:
        found = _Coefficients(restriction, moments_at(point)).adjustment
        return found + restriction.constant + dot(restriction.tilt, point)

    # The points are the centre, and a step up and down in each variance and in each pair of them.
    count, (first, second) = len(variances), np.triu_indices(len(variances), 1)
    alone = np.eye(count)
    moves = np.vstack([alone, alone[first] + alone[second]])
    signs = np.vstack([np.zeros((1, count)), moves, -moves])
    found = stacked_map(adjustment, centre + xp.tensordot(signs, ridge * steps, (1, 1)))
    value, (up, down) = found[0], xp.split(found[1:], 2)
    bends = up + down - 2 * value
    slopes, curvatures = _derivatives(
        (up - down)[:count], bends[:count], steps[:, None], rates[:, None]
    )
    areas = (steps[first] * steps[second])[:, None]
    mixed = (bends[count:] - bends[first] - bends[second]) / (2 * areas)

    to_theta = np.eye(len(theta))[variances]
    score = xp.einsum("kp,kb...->bp...", to_theta, slopes)
    pairs = xp.concatenate([curvatures, mixed])[_places(count)]
    half = xp.einsum("kp,kjb...->jbp...", to_theta, pairs)
    spread = score - score.mean(0)
    return moments._replace(
        score=moments.score + score.mean(0),
        noise=moments.noise + (spread[:, None] * spread[:, :, None]).mean(0) / (BATCHES - 1),
        batches=moments.batches - xp.einsum("jq,jbp...->bpq...", to_theta, half),
        loglik=moments.loglik + value.mean(0),
        loglik_variance=moments.loglik_variance + value.var(0) / (BATCHES - 1),
    )


def _places(count: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix is, among its diagonal and then its pairs."""
    first, second = np.triu_indices(count, 1)
    places = np.diag(np.arange(count))
    places[first, second] = places[second, first] = count + np.arange(len(first))
    return places


def _steps(moments: Moments, variances: np.ndarray, rates: np.ndarray, length: float) -> Array:
    """On a log scale the slope stands in for the curvature, which may pass through 0."""
    xp = namespace(moments.score)
    curvatures = xp.abs(diagonal(moments.information))[variances]
    sizes = xp.maximum(curvatures, xp.abs(moments.score)[variances] * (rates != 0))
    return xp.fmin(length / xp.sqrt(sizes + TINY), np.where(rates != 0, _LONGEST, length))


def _derivatives(rise: Array, bend: Array, step: Array, rate: np.ndarray) -> tuple[Array, Array]:
    """Return two derivatives, from central differences, of a line plus a multiple of exp(rate θ).
    That is the adjustment's form near an edge, so a long step there is as good as a short one."""
    xp = namespace(step)
    reach = xp.where(rate == 0, 1e-5, rate * step)  # as this nears 0, the form is a parabola
    second = bend / (2 * step * xp.sinh(reach / 2) / reach) ** 2
    return rise / (2 * step) - second * step * (xp.sinh(reach) / reach - 1) / reach, second
