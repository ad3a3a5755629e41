"""A start for a binary response or small counts with a random intercept, by moments.

The logit or the log of such a response says little. But under those links the mean's slope in the
linear predictor is the response's variance, so a linear model of the response itself, divided by
that variance, is close to the true one. It spares about one iteration in three.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Numbers, namespace
from mcem_jax.glmm import families
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.groupings import level_sums
from mcem_jax.glmm.design.matrices import each_times
from mcem_jax.glmm.likelihood import degeneracy

_LINKS = {"binomial": ("logit", "probit"), "poisson": ("log",)}
_LEAST_ROWS = 2  # in an average level, without which the variance within levels is a guess
_SDS = 0.3, 2.0  # away from the edges, which a fit must find for itself
_PRIOR_COUNT = 0.5  # added to a total, so that its log is finite
# Below this variance the chances are so near 0 or 1 that the linear model could overshoot far.
_LEAST_VARIANCE = 0.1
_ATTENUATION = 0.346  # a normal effect shrinks a marginal logit by √(1 + this times its variance)
# The logs of counts serve better from this mean, or if a row's linear predictor is this far from
# the others', where the exponential is nothing like a line.
_LARGE_MEAN, _FAR = 5.0, 2.0


class _Anova(NamedTuple):
    """This is a linear model of the response, with a one-way analysis of its residuals."""

    mean: Array
    slopes: Array  # the coefficients of the response less its mean
    fitted: Array  # by those
    between: Array  # the variance of the levels' effects
    within: Array

    @classmethod
    def of(cls, design: Design, y: Array) -> "_Anova":
        xp = namespace(y)
        main, codes = design.predictors.main, design.predictors.groupings[0].codes
        rows, sizes, mean = len(codes), np.bincount(codes), y.mean(-1)
        residuals = y - mean[..., None]
        slopes = main.least_squares(residuals)
        fitted = each_times(slopes, main.x.mT)
        residuals -= fitted
        of_levels = (level_sums(residuals, codes) ** 2 / sizes).sum(-1)
        within = (xp.vecdot(residuals, residuals) - of_levels) / (rows - len(sizes))
        between = xp.maximum(of_levels - len(sizes) * within, 0) / rows
        return cls(mean, slopes, fitted, between, within)

    @property
    def explained(self) -> Array:
        """The variance of the fitted values."""
        xp = namespace(self.fitted)
        return xp.vecdot(self.fitted, self.fitted) / self.fitted.shape[-1]


def applies(design: Design, response: families.Response) -> bool:
    family, predictors = design.family, design.predictors
    return (
        family.link in _LINKS.get(family.name, ())
        and family.is_built_in
        and response.trials is None
        and degeneracy.has_only_a_random_intercept(predictors, response)
        and len(design.frame) >= _LEAST_ROWS * len(predictors.groupings[0].levels)
        and not predictors.main.has_an_offset
    )


def start(design: Design, y: Array, beta: Array, sd: Numbers) -> tuple[Array, Array]:
    """Return the coefficients and the SD, or the rough ones that are given where those are the
    safer. Several responses may be on a first axis."""
    xp = namespace(y)
    anova, rows = _Anova.of(design, y), y.shape[-1]
    constant = design.predictors.main.least_squares(np.ones(rows))
    if isinstance(design.family, families.Binomial):
        of_logit, sd_of_logit = _of_a_logit(anova, constant, rows)
        return design.family.from_logit(of_logit), design.family.from_logit(sd_of_logit)
    of_log, sd_of_log = _of_a_log(anova, constant, rows)
    is_safe = (anova.mean < _LARGE_MEAN) & (xp.abs(anova.fitted).max(-1) < _FAR * anova.mean)
    return xp.where(is_safe[..., None], of_log, beta), xp.where(is_safe, sd_of_log, sd)


def _of_a_logit(anova: _Anova, constant: Array, rows: int) -> tuple[Array, Array]:
    """This is Fisher's discriminant, with the variance within the levels."""
    xp = namespace(anova.mean)
    slope, successes = xp.maximum(anova.within, _LEAST_VARIANCE), rows * anova.mean
    sd = xp.clip(xp.sqrt(anova.between) / slope, *_SDS)
    marginal = xp.log((successes + _PRIOR_COUNT) / (rows - successes + _PRIOR_COUNT))
    centre = marginal * xp.sqrt(1 + _ATTENUATION * (sd**2 + anova.explained / slope**2))
    return anova.slopes / slope[..., None] + centre[..., None] * constant, sd


def _of_a_log(anova: _Anova, constant: Array, rows: int) -> tuple[Array, Array]:
    """These are the moments of a lognormal rate."""
    xp = namespace(anova.mean)
    mean = anova.mean + _PRIOR_COUNT / rows
    sd = xp.clip(xp.sqrt(xp.log1p(anova.between / mean**2)), *_SDS)
    centre = xp.log(mean) - (sd**2 + anova.explained / mean**2) / 2
    return anova.slopes / mean[..., None] + centre[..., None] * constant, sd
