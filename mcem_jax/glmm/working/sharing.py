"""Which replicates can share a design's working model, and so be corrected together."""

from functools import partial
from typing import cast

import numpy as np

from mcem_jax.arrays import namespace
from mcem_jax.compiling.blockwise import blockwise
from mcem_jax.glmm.design import between
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.working.linearising import Linearised
from mcem_jax.model.binding.options import Traces

# Another data set's columns are standardised as the design's are, if the eigenvalues of their mean
# products then stay within this factor of 1. That costs its tests at most six digits.
_FURTHEST_FROM_STANDARD = 1e3


def can_share(design: Design) -> bool:
    """Return whether other responses on this design can be taken together."""
    predictors = design.predictors
    is_simple = len(predictors.parts) == 1 and design.response.ends is None
    return design.family.is_built_in and is_simple


def alike(example: Linearised, varied: Varied, traces: Traces) -> np.ndarray:
    """Return which data sets can have the example's coordinates and its bounds on the df."""
    is_alike = np.array(namespace(varied.y).isfinite(varied.y).all(1))
    if varied.x is None or MAIN not in example.coordinates.columns:
        return is_alike
    if example.covariance is not None:  # a `StructuredModel` has one set of columns
        return np.zeros_like(is_alike)
    x = example.coordinates.columns[MAIN].x
    found = blockwise(partial(_mean_products, example), cast(np.ndarray, varied.x), traces)
    whole, *withins = (np.nan_to_num(np.asarray(own), posinf=0, neginf=0) for own in found)
    sizes = np.linalg.eigvalsh(whole)
    is_alike &= sizes[:, 0] > 1 / _FURTHEST_FROM_STANDARD
    is_alike &= sizes[:, -1] < _FURTHEST_FROM_STANDARD
    for (z, codes), products in zip(_effects(example.design), withins, strict=True):
        is_alike &= between.have_just(between.directions(x, z, codes)[0], products)
    return is_alike


def _effects(design: Design) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each effect's column, with the codes of its grouping."""
    return [(z, own.codes) for own in design.predictors.groupings for z in own.z.T]


def _mean_products(example: Linearised, matrices: np.ndarray) -> list[np.ndarray]:
    """Return the mean products of each data set's standard columns: first over all the rows, and
    then within the levels of each effect."""
    xs = example.design.predictors.main.own_columns(matrices)
    x = example.coordinates.columns[MAIN].of_others(xs)
    withins = (between.within(x, z, codes) for z, codes in _effects(example.design))
    return [x.mT @ x / x.shape[1], *withins]
