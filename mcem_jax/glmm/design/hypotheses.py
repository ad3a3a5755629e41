"""What the test of a term is about: its Type III hypothesis, as SAS and lmerTest define that.

Give every term an indicator for each of its cells. A term's hypothesis is then made of the
estimable functions that involve only it and the terms that contain it, and that are orthogonal to
those of the latter alone. So no coding matters. With no empty cell, it compares unweighted means.
"""

from collections import defaultdict

import numpy as np

from mcem_jax.glmm.design.groupings import level_sums
from mcem_jax.glmm.design.matrices import Matrix
from mcem_jax.glmm.formula.terms import Terms
from mcem_jax.glmm.frame import Frame

Names = frozenset[str]  # of the variables in a term
_ROUNDING = 1e-9  # all the matrices here come from zeros and ones, so less is nothing else
_DECIMALS = 12  # of a weight, so that one which should be 0 or 1 is just that


def type_three(
    term: Names, own: list[int], terms: Terms, matrix: Matrix, frame: Frame
) -> np.ndarray | None:
    """Return the hypothesis as rows of weights on the matrix's columns, or None if it is just that
    the coefficients of the term's `own` columns are 0. It has no rows if nothing is estimable."""
    variables = matrix.variables
    factors = frozenset(name for name, variable in variables.items() if variable.levels)
    # A term can contain another only if they have the same covariates.
    every = [*map(frozenset, terms.terms), *[Names()] * terms.intercept]
    family = [other for other in every if other - factors == term - factors]
    is_contained = any(term < other for other in family)
    has_margins = all(other - {name} in family for other in family for name in other & factors)
    if len(family) == 1 or (has_margins and not is_contained and not matrix.dropped):
        return None

    names = sorted(factors & Names().union(*family))
    codes = np.array([np.asarray(variables[name].on(frame), int) for name in names])
    cells = dict(zip(names, np.unique(codes, axis=1), strict=True))
    blocks = []
    for columns in _alike_in_covariates(matrix, term - factors):
        x = np.array([_on_cells(matrix, column, cells) for column in columns])
        indicators = {other: _as_combinations(x, cells, other & factors) for other in family}
        rows = _estimable_functions(term, indicators)
        blocks.append(rows @ np.eye(len(matrix.names))[columns])
    return _in_echelon_form(np.vstack(blocks), own)


def _alike_in_covariates(matrix: Matrix, covariates: Names) -> list[list[int]]:
    """Return the columns that have just these covariates, in a set for each column of a basis."""
    sets = defaultdict(list)
    for column, product in enumerate(matrix.products):
        keys = {variable.name: key for variable, key in product if not variable.levels}
        if keys.keys() == covariates:
            sets[frozenset(keys.items())].append(column)
    return list(sets.values())


def _on_cells(matrix: Matrix, column: int, cells: dict[str, np.ndarray]) -> np.ndarray:
    """Return a column's value in each cell, with its covariates at 1."""
    values = np.ones(len(next(iter(cells.values()))))
    for variable, key in matrix.products[column]:
        if variable.levels:
            values *= cells[variable.name] == key
    return values


def _as_combinations(x: np.ndarray, cells: dict[str, np.ndarray], factors: Names) -> np.ndarray:
    """Return the indicators of these factors' cells, each as a combination of the rows of x."""
    levels = [np.zeros(x.shape[1], int), *(cells[name] for name in sorted(factors))]
    codes = np.unique(levels, axis=1, return_inverse=True)[1].ravel()
    return np.linalg.solve(x @ x.T, level_sums(x, codes))


def _estimable_functions(term: Names, indicators: dict[Names, np.ndarray]) -> np.ndarray:
    nothing = indicators[term][:, :0]
    unrelated = np.hstack([nothing, *(own for t, own in indicators.items() if not term <= t)])
    related = np.hstack([own for other, own in indicators.items() if term <= other])
    candidates = _orthogonal_to(unrelated)
    of_higher_terms = _orthogonal_to(candidates @ indicators[term]) @ candidates
    return _orthogonal_to(candidates @ related @ (of_higher_terms @ related).T) @ candidates


def _orthogonal_to(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span all the vectors which are orthogonal to these columns."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=columns.shape[1] < len(columns))
    return vectors[:, np.count_nonzero(sizes > _ROUNDING) :].T


def _in_echelon_form(rows: np.ndarray, own: list[int]) -> np.ndarray:
    """Return the same hypothesis, in which each row has one of the term's own coefficients with a
    weight of 1. They are taken from the last, so that a row is a level less the first."""
    left, pivots = rows.copy(), []
    for column in dict.fromkeys([*reversed(own), *range(rows.shape[1])]):
        size = np.linalg.norm(left[:, column])
        if size > _ROUNDING:
            direction = left[:, column] / size
            left -= np.outer(direction, direction @ left)
            pivots.append(column)
    return np.linalg.solve(rows[:, sorted(pivots)], rows).round(_DECIMALS) + 0.0
