"""The response as a density reads it."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from mcem_jax.arrays import Array, Columns, Params, Row
from mcem_jax.glmm import families
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.formula.formula import ZEROS
from mcem_jax.glmm.likelihood.parts import PartsDensity


def without_zeros(design: Design) -> families.Response:
    """A usual value stands in for each zero that the family could not have given."""
    y = design.response.y
    if ZEROS not in design.formula.fixed or design.family.has_zeros:
        return design.response
    if not y.any():
        raise ValueError(
            f'the response is 0 throughout, which leaves "{design.family.name}" no data'
        )
    others = np.sort(y[y != 0])
    return replace(design.response, y=np.where(y == 0, others[len(others) // 2], y))


def response_rows(design: Design) -> Columns:
    """The columns that a row's density reads beside its linear predictors."""
    rows = design.family.rows(without_zeros(design))
    if design.response.counts is not None:
        rows["count"] = design.response.counts
    if ZEROS in design.formula.fixed:
        rows["zero"] = design.response.y == 0
    return rows


def row_log_liks(design: Design, own: Params, etas: Params) -> Array:
    """Each row's log-likelihood, as a JAX function of the rows' linear predictors."""
    of_a_row = partial(PartsDensity(design.family, ()).given_predictors, own)
    rows: Row = dict(response_rows(design))
    return jax.vmap(of_a_row)(rows, etas)
