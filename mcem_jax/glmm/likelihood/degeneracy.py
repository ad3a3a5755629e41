"""Verdicts that the design and the response settle before any fitting."""

from typing import NamedTuple

import numpy as np

from mcem_jax.glmm import families
from mcem_jax.glmm.design.groupings import by_level
from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.design.ridges import RESIDUAL
from mcem_jax.status import Status

_EXACT = 1e-12  # residuals this small, as a share of the response, are rounding
_VARIES = 1e-8  # what is left of a standard column within levels, if it is more than rounding
_RANK = 1e-10  # a singular value of those that is rounding, as a share of the greatest


class Verdict(NamedTuple):
    status: Status
    names: list[str]  # the parameters at fault


def spread_within(predictors: Predictors, y: np.ndarray) -> float:
    """The least residual SD of y once a grouping's effects are fitted freely, or NaN if none
    leaves a residual to go by; exactly 0 if only rounding is left."""
    x = predictors.main.standard_x
    centred = y - x @ (y @ x) / len(y)
    spreads = [np.sqrt(centred @ centred / (len(y) - x.shape[1]))] if len(y) > x.shape[1] else []
    for grouping in predictors.plain_groupings:
        z, codes = grouping.z @ grouping.basis, grouping.codes
        both = np.column_stack([x, centred])
        products = by_level(z, z, codes)
        inverse = np.linalg.pinv(products, hermitian=True)
        effects = inverse @ by_level(z, both, codes)
        both = both - sum(z[:, k, None] * effects[codes, k] for k in range(z.shape[1]))
        x_within, y_within = both[:, :-1], both[:, -1]
        varying = x_within[:, np.abs(x_within).max(0) > _VARIES]
        weights, _, rank, _ = np.linalg.lstsq(varying, y_within, _RANK)
        df = len(y) - rank - round(float(np.einsum("lij,lji", inverse, products)))
        if df > 0:
            spreads.append(np.linalg.norm(y_within - varying @ weights) / np.sqrt(df))
    least = float(min(spreads, default=np.nan))
    return 0.0 if least <= _EXACT * np.abs(y).max() else least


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


def verdict(
    predictors: Predictors, family: families.Family, response: families.Response, within: float
) -> Verdict | None:
    """`within` is from `spread_within`, for a continuous response."""
    simple = is_simple(predictors, response)
    if within == 0 and simple:
        return Verdict(Status.DIVERGED, [entry.name for entry in family.entries(response)])
    y, trials = response.y, 1 if response.trials is None else response.trials
    binomial, categories = isinstance(family, families.Binomial), family.categories(response)
    at_an_end = family.discrete and (not y.any() or (binomial and (y == trials).all()))
    has_one_predictor = len(predictors.parts) == 1
    if at_an_end and family.has_zeros and has_one_predictor and predictors.spans_the_constant:
        return Verdict(Status.DIVERGED, predictors.names[:1])
    on_a_ridge = predictors.ridge(simple and _has_a_free_scale(predictors, family, categories))
    if on_a_ridge:
        names = [name for name in on_a_ridge if name != RESIDUAL or not family.discrete]
        return Verdict(Status.UNIDENTIFIED, names)
    if (categories or binomial) and has_one_predictor:
        for grouping in predictors.plain_groupings:
            if "1" in grouping.effects and _is_constant_within(grouping.codes, y, trials, binomial):
                return Verdict(Status.DIVERGED, [f"sd(1|{grouping.name})"])
    return None


def _has_a_free_scale(predictors: Predictors, family: families.Family, categories: int) -> bool:
    """Whether the model could absorb an independent normal error in each row's linear predictor."""
    if isinstance(family, families.Gaussian):
        return family.link == "identity"
    if categories == 2:
        return predictors.is_saturated or (
            family.link == "probit" and not predictors.main.offset.any()
        )
    return categories > 2 and not predictors.names


def _is_constant_within(
    codes: np.ndarray, y: np.ndarray, trials: np.ndarray | int, binomial: bool
) -> bool:
    """Whether no group has two different outcomes, though most had the chance."""
    counts = np.bincount(codes, trials + 0.0 * y)
    means = np.bincount(codes, y) / np.maximum(counts, 1)
    alike = np.isin(means, (0, 1)).all() if binomial else (y == means[codes]).all()
    return bool(alike and np.median(counts) > 1 and np.ptp(means) > 0)
