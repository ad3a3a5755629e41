"""Cox and Reid's adjustment of a sample's sums, for the restricted likelihood of any family.

It is a = -log|I| / 2, for the coefficients' information I where they are best for the given
variances. Its derivatives in the variances are differences between samples with the same random
numbers. Each of a sample's batches gives them anew, which shows their Monte Carlo error.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from mcem_jax.arrays import TINY, Array, diagonal
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.kernels.small import dot, eigh, for_each, product, times, transposed
from mcem_jax.model.problems.problem import Restriction

_STEP, _CHAINS_STEP = 0.1, 0.5  # standard errors; chains soon part, and need the longer
_LONGEST = 1.0  # on a log scale, near whose edge all differences are small beside rounding
_REACH = 2.0  # standard errors, beyond which one Newton step does not find the best coefficients


class _Coefficients:
    """Their information in one sample."""

    def __init__(self, restriction: Restriction, moments: Moments) -> None:
        directions = np.asarray(restriction.directions)
        inner = product(product(transposed(directions), moments.information), directions)
        values, vectors = eigh(np.nan_to_num(inner))
        values, basis = np.abs(values) + TINY, product(directions, vectors)  # far off, some are < 0
        self.cov = product(basis / values, transposed(basis))
        deviations = (self.cov * (moments.batches - moments.information)).sum((1, 2))
        # For each batch, to first order.
        self.adjustment = -(np.log(values / (2 * math.pi)).sum(0) + deviations) / 2


def adjusted(
    restriction: Restriction,
    theta: Array,
    moments: Moments,
    moments_at: Callable[[Array], Moments],
    chains: bool,
) -> Moments:
    """The `moments` at θ, of the restricted likelihood. Arrays may have replicates last."""
    variances, cov = list(restriction.variances), _Coefficients(restriction, moments).cov
    to_the_best = times(cov, moments.score)
    distance = np.sqrt(dot(to_the_best, moments.score))
    centre = theta + to_the_best * _REACH / np.maximum(distance, _REACH)
    # The best coefficients move with each variance along these columns.
    ridge = (for_each(np.eye(len(theta)), theta) - product(cov, moments.information))[:, variances]
    rates = for_each(np.array(restriction.rates, float), theta)
    steps = _steps(moments, variances, rates, _CHAINS_STEP if chains else _STEP)

    def adjustment(sign: int, *moved: int) -> np.ndarray:
        point = centre + sum(sign * steps[at] * ridge[:, at] for at in moved)
        found = _Coefficients(restriction, moments_at(point)).adjustment
        return found + restriction.constant + dot(restriction.tilt, point)

    value, score, batches = adjustment(0), np.zeros((BATCHES, *theta.shape)), moments.batches.copy()
    bends = []
    for at, coordinate in enumerate(variances):
        up, down = adjustment(1, at), adjustment(-1, at)
        bends.append(up + down - 2 * value)
        score[:, coordinate], curvature = _derivatives(up - down, bends[at], steps[at], rates[at])
        batches[:, coordinate, coordinate] -= curvature
    for one, other in combinations(range(len(variances)), 2):
        bend = adjustment(1, one, other) + adjustment(-1, one, other) - 2 * value
        mixed = (bend - bends[one] - bends[other]) / (2 * steps[one] * steps[other])
        batches[:, variances[one], variances[other]] -= mixed
        batches[:, variances[other], variances[one]] -= mixed
    spread = score - score.mean(0)
    return moments._replace(
        score=moments.score + score.mean(0),
        noise=moments.noise + (spread[:, None] * spread[:, :, None]).mean(0) / (BATCHES - 1),
        batches=batches,
        loglik=moments.loglik + value.mean(0),
        loglik_variance=moments.loglik_variance + value.var(0) / (BATCHES - 1),
    )


def _steps(moments: Moments, variances: list[int], rates: np.ndarray, length: float) -> np.ndarray:
    """On a log scale the slope stands in for the curvature, which may pass through 0."""
    curvatures, slopes = (
        np.abs(diagonal(moments.information))[variances],
        np.abs(moments.score)[variances],
    )
    sizes = np.maximum(curvatures, slopes * (rates != 0))
    return np.fmin(length / np.sqrt(sizes + TINY), np.where(rates != 0, _LONGEST, length))


def _derivatives(
    rise: np.ndarray, bend: np.ndarray, step: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first two, from central differences, of a line plus a multiple of exp(rate θ). That is
    the adjustment's form near an edge, so a long step there is as good as a short one."""
    reach = np.where(rate == 0, 1e-5, rate * step)  # as this nears 0, the form is a parabola
    second = bend / (2 * step * np.sinh(reach / 2) / reach) ** 2
    return rise / (2 * step) - second * step * (np.sinh(reach) / reach - 1) / reach, second
