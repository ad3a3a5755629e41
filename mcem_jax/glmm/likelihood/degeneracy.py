"""Verdicts that the design and the response settle before any fitting."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Values, namespace
from mcem_jax.glmm import families
from mcem_jax.glmm.design import between
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.groupings import by_level, level_sums
from mcem_jax.glmm.design.matrices import each_times, orthonormalising
from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.design.ridges import RESIDUAL
from mcem_jax.status import Status

_EXACT = 1e-12  # residuals this small, as a share of the response, are rounding
_VARIES = 1e-8  # what is left of a standard column within levels, if it is more than rounding
_RANK = 1e-10  # a singular value of those that is rounding, as a share of the greatest


class Verdict(NamedTuple):
    status: Status
    names: list[str]  # the parameters at fault
    holds: Array  # for each response
    is_certain: bool = True  # else it stands only if the fit does not soon end by itself


def spread_within(predictors: Predictors, y: Values) -> Values:
    """The least residual SD of y, (..., rows), once a grouping's effects are fitted freely, or NaN
    if none leaves a residual to go by; exactly 0 if only rounding is left."""
    xp = namespace(y)
    x = predictors.main.standard_x
    rows, columns = x.shape[-2:]
    centred = _less_their_fit(y, x.mT / rows**0.5)
    fits = [(centred, rows - columns)]  # the residuals, with their degrees of freedom
    for grouping in predictors.plain_groupings:
        z, codes = (grouping.z @ grouping.basis).T, grouping.codes
        inverse, effects = _inverted(by_level(z.T, z.T, codes))
        x_within, y_within = (_less_effects(v, z, codes, inverse) for v in (x.mT, centred))
        varies = xp.abs(x_within).max(-1, keepdims=True) > _VARIES
        _, sizes, axes = xp.linalg.svd(x_within * varies, full_matrices=False)
        counts = sizes > _RANK * sizes.max(-1, keepdims=True, initial=0)
        left = _less_their_fit(y_within, axes * counts[..., None])
        fits.append((left, rows - counts.sum(-1) - effects))
    variances = [xp.where(df > 0, xp.vecdot(left, left) / df, np.inf) for left, df in fits]
    least = xp.sqrt(xp.stack(variances).min(0))
    least = xp.where(least < np.inf, least, np.nan)
    return xp.where(least <= _EXACT * xp.maximum(y.max(-1), -y.min(-1)), 0.0, least)


def _inverted(products: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the pseudo-inverse of each level's matrix, and the sum of their ranks."""
    inverse = np.linalg.pinv(products, hermitian=True)
    return inverse, round(float(np.einsum("lij,lji", inverse, products)))


def _less_their_fit(values: Array, axes: Array) -> Array:
    """What least squares on these orthonormal rows leaves of (..., rows)."""
    return values - each_times(each_times(values, axes.mT), axes)


def _less_effects(values: Array, z: np.ndarray, codes: np.ndarray, inverse: np.ndarray) -> Array:
    """Likewise, on z in each level."""
    xp = namespace(values)
    sums = xp.stack([level_sums(values * column, codes) for column in z])
    effects = xp.einsum("lij,j...l->i...l", inverse, sums)
    for own, column in zip(effects, z, strict=True):
        values = values - own.take(codes, -1) * column
    return values


def refuse_an_effect_for_each_row(predictors: Predictors) -> None:
    """For a normal response, whose residual could not then be told from the effects."""
    for grouping in predictors.plain_groupings:
        rows, effects = len(grouping.codes), len(grouping.levels) * len(grouping.effects)
        if effects >= rows:
            raise ValueError(
                f"the grouping {grouping.name!r} has {effects:,} random effects for {rows:,} rows, "
                "so they cannot be told from the residual; simplify or remove that term"
            )


def is_simple(predictors: Predictors, response: families.Response) -> bool:
    """Whether the rows are alike but for one linear predictor."""
    extras = response.counts, response.precisions, response.ends
    return len(predictors.parts) == 1 and all(extra is None for extra in extras)


def has_only_a_random_intercept(predictors: Predictors, response: families.Response) -> bool:
    """Return whether the model `is_simple`, with a constant and one effect for each level."""
    effects = [grouping.effects for grouping in predictors.plain_groupings]
    has_one = effects == [["1"]] and len(predictors.groupings) == 1
    return has_one and is_simple(predictors, response) and predictors.spans_the_constant


def of_a_design(
    design: Design, response: families.Response, within: Array, unrestricted: np.ndarray | None
) -> Iterator[Verdict]:
    """Yield the verdicts, of which the first that holds counts.

    Args:
        within: from `spread_within`, for a continuous response.
        unrestricted: with `reml=True`, the elements that are fixed.
    """
    predictors, family = design.predictors, design.family
    yield from _of_the_likelihood(design, response, within)
    if unrestricted is not None and family.ends(response):
        is_free = ~unrestricted[: len(predictors.main.names)]
        yield from _under_reml(predictors, family, response, is_free)


def _of_the_likelihood(
    design: Design, response: families.Response, within: Array
) -> Iterator[Verdict]:
    predictors, family = design.predictors, design.family
    simple, has_one_predictor = is_simple(predictors, response), len(predictors.parts) == 1
    own = [entry.name for entry in family.entries(response)]
    yield Verdict(Status.DIVERGED, own, (within == 0) & simple)
    y, trials = response.y, 1 if response.trials is None else response.trials
    binomial = isinstance(family, families.Binomial)
    categories = family.categories(design.response)  # which all the data sets share
    if family.discrete and family.has_zeros and has_one_predictor and predictors.spans_the_constant:
        at_an_end = ~y.any(-1) | (binomial & (y == trials).all(-1))
        yield Verdict(Status.DIVERGED, predictors.names[:1], at_an_end)
    on_a_ridge = predictors.ridge(simple and _has_a_free_scale(predictors, family, categories))
    if on_a_ridge:
        names = [name for name in on_a_ridge if name != RESIDUAL or not family.discrete]
        yield Verdict(Status.UNIDENTIFIED, names, np.ones(y.shape[:-1], bool))
    if (categories or binomial) and has_one_predictor:
        for grouping in predictors.plain_groupings:
            if "1" in grouping.effects:
                is_constant = _is_constant_within(grouping.codes, y, trials, binomial)
                yield Verdict(Status.DIVERGED, [f"sd(1|{grouping.name})"], is_constant)


def _under_reml(
    predictors: Predictors,
    family: families.Family,
    response: families.Response,
    is_free: np.ndarray,
) -> Iterator[Verdict]:
    """Yield those of a restricted likelihood, in which these main coefficients are free.

    As an SD grows, a level whose responses are all at one end costs ever less, and any other costs
    a factor of that SD. Integrating out a coefficient between the levels gives such a factor back.
    So with no more of those other levels than of such coefficients, nothing bounds the SD.
    """
    x = predictors.main.x[:, is_free]
    if isinstance(family, families.Ordinal):
        x = np.column_stack([np.ones(len(x)), x])
    if not x.shape[1]:
        return
    x, ends = x @ orthonormalising(x), family.ends(response)
    for grouping in predictors.plain_groupings:
        if "1" in grouping.effects:
            others = [level_sums(1.0 * (response.y != end), grouping.codes) > 0 for end in ends]
            coefficients = between.directions(x, np.ones(len(x)), grouping.codes)[0].shape[1]
            is_unbounded = namespace(response.y).stack(others).all(0).sum(-1) <= coefficients
            yield Verdict(Status.DIVERGED, [f"sd(1|{grouping.name})"], is_unbounded, False)


def settled(found: Iterable[Verdict], names: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each response its `Problem.known_status`, and which of these parameters are at fault."""
    status, suspects = np.array(0), np.zeros(len(names), bool)
    for verdict in reversed(list(found)):
        code = int(verdict.status) if verdict.is_certain else -int(verdict.status)
        xp = namespace(verdict.holds, status)
        status = xp.where(verdict.holds, code, status)
        at_fault = np.array([name in verdict.names for name in names])
        suspects = xp.where(xp.expand_dims(verdict.holds, -1), at_fault, suspects)
    return status, suspects


def _has_a_free_scale(predictors: Predictors, family: families.Family, categories: int) -> bool:
    """Whether the model could absorb an independent normal error in each row's linear predictor."""
    if isinstance(family, families.Gaussian):
        return family.link == "identity"
    if categories == 2:
        return predictors.is_saturated or (
            family.link == "probit" and not predictors.main.has_an_offset
        )
    return categories > 2 and not predictors.names


def _is_constant_within(
    codes: np.ndarray, y: Array, trials: np.ndarray | int, binomial: bool
) -> Array:
    """Whether no group has two different outcomes, though most had the chance."""
    counts = level_sums(trials + np.zeros(len(codes)), codes)
    means = level_sums(y, codes) / counts.clip(1)
    alike = (means == 0) | (means == 1) if binomial else y == means[..., codes]
    had_the_chance = namespace(counts).median(counts, -1) > 1
    return alike.all(-1) & had_the_chance & (means.max(-1) > means.min(-1))
