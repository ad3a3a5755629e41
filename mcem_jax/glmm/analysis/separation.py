"""Cells in which a response is all at one end, so that their linear predictor runs off.

In the limit those rows are certain, and add nothing to the likelihood. What is left is the
likelihood of the other rows, which may have a maximum, and tests.
"""

from contextlib import suppress

import numpy as np

from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.groupings import level_sums
from mcem_jax.glmm.design.matrices import Variable
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.frame import Frame

_SPANNED = 1 - 1e-9  # of a cell's indicator, if the columns can move that cell alone


def without_certain_rows(design: Design) -> Design | None:
    """Return the design of the other rows, if there are both kinds and those can be fitted."""
    variables, terms = design.predictors.main.matrix.variables, design.formula.fixed[MAIN].terms
    codes = {name: _codes(variable, design.frame) for name, variable in variables.items()}
    is_certain = np.zeros(len(design.frame), bool)
    for term in terms:
        if factors := [own for name in term if (own := codes.get(name)) is not None]:
            cells = np.unique(factors, axis=1, return_inverse=True)[1].ravel()
            is_certain |= (_is_at_an_end(design, cells) & _can_move_alone(design, cells))[cells]
    if is_certain.any() and not is_certain.all():
        with suppress(ValueError):  # such as a grouping with one level left
            return design.only(~is_certain)
    return None


def _codes(variable: Variable, frame: Frame) -> np.ndarray | None:
    """Return each row's level, for a factor or for a number that has two values."""
    values = variable.on(frame)
    if not isinstance(values, dict):
        return values.astype(int)
    distinct, codes = np.unique(next(iter(values.values())), return_inverse=True)
    return codes if len(distinct) == 2 and not variable.basis else None


def _is_at_an_end(design: Design, cells: np.ndarray) -> np.ndarray:
    response = design.response
    is_at_an_end = np.zeros(cells.max() + 1, bool)
    for end in design.family.ends(response):
        is_at_an_end |= np.bincount(cells, response.y != end) == 0
    return is_at_an_end


def _can_move_alone(design: Design, cells: np.ndarray) -> np.ndarray:
    x = design.predictors.main.standard_x.T
    if design.thresholds:
        x = np.vstack([np.ones(x.shape[1]), x])
    return (level_sums(x, cells) ** 2).sum(0) / x.shape[1] > _SPANNED * np.bincount(cells)
