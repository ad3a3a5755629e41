"""Verdicts that the design and the response settle before any fitting."""

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcem_jax.glmm import families
from mcem_jax.glmm.groupings import Grouping, by_level
from mcem_jax.status import Status

if TYPE_CHECKING:
    from mcem_jax.glmm.predictors import Predictors

_NULL = 1e-11  # an eigenvalue of a Gram matrix with unit diagonal that is only rounding
_INVOLVED = 1e-8  # a parameter's squared part in the null space
_EXACT = 1e-12  # residuals this small, as a share of the response, are rounding
RESIDUAL = "sigma"


class Foregone(NamedTuple):
    status: Status
    names: list[str]  # the parameters at fault


def ridge(groupings: list[Grouping], residual: bool) -> list[str]:
    """The variance parameters that can change together and leave the rows' covariance as it is.

    That covariance is a sum of matrices, one for each variance or covariance and, with `residual`,
    the identity. The parameters are identified if those matrices are linearly independent.
    """
    pairs: list[list[tuple[int, int]]] = []
    names = []
    for grouping in groupings:
        pairs.append([])
        for part, entry in zip(grouping.parts, grouping.entries, strict=True):
            own = list(combinations_with_replacement(range(part.start, part.stop), 2))
            pairs[-1] += own
            names += [entry.scalars or (entry.name,)] * len(own)
    sides = [(g.z @ g.basis, g.codes, np.array(p)) for g, p in zip(groupings, pairs, strict=True)]
    if residual and groupings:
        rows = len(groupings[0].codes)
        sides.append((np.ones((rows, 1)), np.arange(rows), np.zeros((1, 2), int)))
        names.append((RESIDUAL,))
    if len(names) < 2:
        return []
    gram = np.block([[_inner_products(*first, *second) for second in sides] for first in sides])
    scale = np.sqrt(np.maximum(np.diag(gram), _NULL * len(groupings[0].codes)))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    involved = np.flatnonzero((vectors[:, values < _NULL] ** 2).sum(1) > _INVOLVED)
    return list(dict.fromkeys(name for index in involved for name in names[index]))


def _inner_products(
    z: np.ndarray,
    codes: np.ndarray,
    pairs: np.ndarray,
    w: np.ndarray,
    others: np.ndarray,
    theirs: np.ndarray,
) -> np.ndarray:
    """Between two groupings' matrices, from z'w in each cell that they share."""
    cells = np.unique(codes * (others.max() + 1) + others, return_inverse=True)[1]
    sums = by_level(z, w, cells).reshape(cells.max() + 1, -1)
    products = (sums.T @ sums).reshape(z.shape[1], w.shape[1], z.shape[1], w.shape[1])
    (i, j), (k, m) = pairs.T[..., None], theirs.T
    return products[i, k, j, m] + products[i, m, j, k]


def spread_within(predictors: "Predictors", y: np.ndarray) -> float:
    """The least residual SD of y once a grouping's effects are fitted freely, or NaN if none
    leaves a residual to go by; exactly 0 if only rounding is left."""
    x = predictors.main.standard_x
    centred = y - x @ (y @ x) / len(y)
    spreads = [np.sqrt(centred @ centred / (len(y) - x.shape[1]))] if len(y) > x.shape[1] else []
    for grouping in predictors.plain_groupings:
        z, codes, both = grouping.z @ grouping.basis, grouping.codes, np.column_stack([x, centred])
        inverse = np.linalg.pinv(products := by_level(z, z, codes), hermitian=True)
        effects = inverse @ by_level(z, both, codes)
        both = both - sum(z[:, k, None] * effects[codes, k] for k in range(z.shape[1]))
        varying = both[:, :-1][:, np.abs(both[:, :-1]).max(0) > 1e-8]
        weights, _, rank, _ = np.linalg.lstsq(varying, both[:, -1], 1e-10)
        left = len(y) - rank - round(float(np.einsum("lij,lji", inverse, products)))
        spreads += (
            [np.linalg.norm(both[:, -1] - varying @ weights) / np.sqrt(left)] if left > 0 else []
        )
    least = float(min(spreads, default=np.nan))
    return 0.0 if least <= _EXACT * np.abs(y).max() else least


def refuse_an_effect_for_each_row(predictors: "Predictors") -> None:
    """For a normal response, whose residual could not then be told from the effects."""
    for grouping in predictors.plain_groupings:
        rows, effects = len(grouping.codes), len(grouping.levels) * len(grouping.effects)
        if effects >= rows:
            raise ValueError(
                f"the grouping {grouping.name!r} has {effects:,} random effects for {rows:,} rows, "
                "so they cannot be told from the residual; simplify or remove that term"
            )


def is_simple(predictors: "Predictors", response: families.Response) -> bool:
    """Whether the rows are alike but for one linear predictor."""
    extras = response.counts, response.precisions, response.ends
    return len(predictors.parts) == 1 and all(extra is None for extra in extras)


def foregone(
    predictors: "Predictors", family: families.Family, response: families.Response, within: float
) -> Foregone | None:
    """`within` is from `spread_within`, for a continuous response."""
    simple = is_simple(predictors, response)
    if within == 0 and simple:
        return Foregone(Status.DIVERGED, [entry.name for entry in family.entries(response)])
    y, trials = response.y, 1 if response.trials is None else response.trials
    binomial, categories = isinstance(family, families.Binomial), family.categories(response)
    at_an_end = family.discrete and (not y.any() or (binomial and (y == trials).all()))
    if (
        at_an_end
        and family.has_zeros
        and len(predictors.parts) == 1
        and predictors.spans_the_constant
    ):
        return Foregone(Status.DIVERGED, predictors.names[:1])
    if names := predictors.ridge(simple and _has_a_free_scale(predictors, family, categories)):
        return Foregone(
            Status.UNIDENTIFIED, [n for n in names if n != RESIDUAL or not family.discrete]
        )
    if (categories or binomial) and len(predictors.parts) == 1:
        for grouping in predictors.plain_groupings:
            if "1" in grouping.effects and _is_constant_within(grouping.codes, y, trials, binomial):
                return Foregone(Status.DIVERGED, [f"sd(1|{grouping.name})"])
    return None


def _has_a_free_scale(predictors: "Predictors", family: families.Family, categories: int) -> bool:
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
