"""A formula's default start, from least squares on a working response."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Numbers, namespace
from mcem_jax.glmm import families
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.matrices import each_times
from mcem_jax.glmm.formula.formula import DISPERSION, ZEROS
from mcem_jax.glmm.likelihood import degeneracy
from mcem_jax.glmm.likelihood.starts import counting, linearised

_RESIDUAL_SHARE = 0.7  # of the working residuals' SD, where nothing shows the SD within groups
_ZERO_SHARES = 0.02, 0.98  # a share of zeros starts within these, where its logit still moves
_FRAGILE = 1e3  # a response this many residual SDs from 0 keeps too few digits in float32
_LARGE_COUNT = 1e4  # its log-density's terms round by 0.01 in float32
_SHARP = 3e4  # an effect's prior over its posterior variance, from which float32 would be given up


class Guess(NamedTuple):
    """For one response, or for several on a first axis."""

    start: np.ndarray  # in the users' free coordinates
    roots: list[np.ndarray]  # see `Grouping.rough_root`
    within: np.ndarray  # see `degeneracy.spread_within`
    fragile: np.ndarray  # float32 is too coarse for these data


def guess(design: Design, response: families.Response) -> Guess:
    """Several responses may be traced, and their predictors may come `with_values`."""
    xp = namespace(response.y)
    predictors, family = design.predictors, design.family
    main, groupings = predictors.main, predictors.groupings
    working = family.working(response) - main.offset
    betas = [main.least_squares(working)]
    residuals = working - each_times(betas[0], main.x.mT)
    spread = residuals.std(-1)
    spread = xp.where(spread == 0, 1, spread)
    within = np.nan * spread if family.discrete else degeneracy.spread_within(predictors, working)
    noise = xp.where(within > 0, within, _RESIDUAL_SHARE * spread)
    if response.ends is not None:  # the values that stand for censored rows may be all alike
        noise = xp.maximum(noise, spread / 2)
    sd, own = family.start(response, spread, noise)
    is_counted = counting.applies(design, response)
    if is_counted:
        betas[0], sd, own[0] = counting.start(design, response.y, betas[0])
    if linearised.applies(design, response):
        betas[0], sd = linearised.start(design, response.y, betas[0], sd)
    if ZEROS in predictors.parts:
        part = predictors.parts[ZEROS]
        # Where the family has zeros of its own, they are taken to be half of all.
        share = xp.mean(design.response.y == 0) / (2 if family.has_zeros else 1)
        share = xp.clip(share, *_ZERO_SHARES)
        betas.append(part.least_squares(xp.log(share / (1 - share)) - part.offset))
    if DISPERSION in predictors.parts:
        part = predictors.parts[DISPERSION]
        betas.append(part.least_squares(xp.asarray(own.pop(0)) - part.offset))
    others: list[Numbers] = []
    for grouping in groupings:
        others += [*grouping.start(sd), *grouping.extras_start(residuals)]
    if predictors.residual is not None:
        own = predictors.residual.start(residuals, own[0])
    others += own
    start = xp.concatenate([*betas, *((free + 0 * spread)[..., None] for free in others)], -1)

    rows, information = working.shape[-1], family.information(response, noise)
    information = xp.where(information == 0, 1 / rows, information)  # as if one row were not 0
    if response.counts is not None:
        information = information * response.counts.mean(-1)
    if is_counted:
        roots = [xp.asarray(sd)[..., None, None]]
    else:
        roots = [grouping.rough_root(residuals, information, sd) for grouping in groupings]
    rows_per_level = rows / min((len(grouping.levels) for grouping in groupings), default=rows)
    far_from_0 = xp.maximum(working.max(-1), -working.min(-1)) ** 2 * information > _FRAGILE**2
    large_counts = family.discrete & (response.y.max(-1) > _LARGE_COUNT)
    sharp = spread**2 * information * rows_per_level > _SHARP
    return Guess(start, roots, within, far_from_0 | large_counts | sharp)
