"""Simulating a study that has a design and no response yet."""

import ast
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Columns
from mcem_jax.glmm import families
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.glmm.likelihood import binding
from mcem_jax.glmm.rows import simulation
from mcem_jax.glmm.rows.linear import in_place
from mcem_jax.model.data import columns


class _Indexed(dict[str, np.ndarray]):
    """Columns that keep the index of the user's table, by which an error names a row."""

    def __init__(self, table: Columns, source: object) -> None:
        super().__init__(table)
        self.index = getattr(source, "index", None)


def completed(
    formula: Formula, family: families.Family, data: object, params: Mapping[str, ArrayLike]
) -> Columns:
    """The table, with a stand-in for the response that says only what kind of values it has.
    Where some rows lack the response, they lack the stand-in too."""
    table = {name: columns.sliceable(data, name) for name in columns.names_of(data)}
    stand_ins = _stand_in(formula, family, table, params)
    for name in stand_ins.keys() & table.keys():
        is_missing = columns.is_missing(columns.read(table, name))
        if is_missing.any() and not is_missing.all():
            stand_ins[name][is_missing] = np.nan
    return _Indexed(table | stand_ins, data)


def _stand_in(
    formula: Formula, family: families.Family, table: Columns, params: Mapping[str, ArrayLike]
) -> Columns:
    rows, (name, *others) = columns.common_length(table), names_in(formula.response)
    absent = [other for other in others if other not in table]
    if formula.censored or (others and name in table and not absent):
        return {}
    if isinstance(family, families.Ordinal):
        return {name: _categories(params, rows)}
    if absent and isinstance(family, families.Binomial):
        raise ValueError("the design must give the trials, as n in cbind(y, n - y)")
    if isinstance(family, families.Binomial) and formula.weights in table and not others:
        weights = columns.read(table, formula.weights)
        trials = columns.numbers(weights, f"column {formula.weights!r}", finite=False)
        return {name: 1 / np.fmax(trials, 1)}  # a proportion, whose weights are its trials
    if isinstance(family, families.Binomial):
        return {name: np.zeros(rows)}
    usual = 1.0 if family.takes(np.ones(1)).all() else 0.5
    # The first is the greater, so that a difference or the log of a ratio is positive too.
    first = {name: np.full(rows, 2 * usual if others else usual)}
    return {other: np.full(rows, usual) for other in absent} | (
        {} if absent and name in table else first
    )


def _categories(params: Mapping[str, ArrayLike], rows: int) -> np.ndarray:
    """Each in turn, as the thresholds' names have them."""
    import pandas as pd

    pairs = [name.split("|") for name in params if name.count("|") == 1 and "(" not in name]
    if not pairs:
        raise ValueError('params has no thresholds; name them by their categories, as "1|2", "2|3"')
    pairs.sort(key=lambda pair: np.asarray(params["|".join(pair)], float).item())
    levels = list(dict.fromkeys(category for pair in pairs for category in pair))
    return pd.Categorical.from_codes(np.arange(rows) % len(levels), levels, ordered=True)


def written_out(design: Design, table: Columns) -> Columns:
    """With each row as many times as its weight counts it."""
    counts = design.response.counts
    if counts is None or (counts == 1).all():
        return table
    rows = np.flatnonzero(design.frame.complete)[simulation.each_row(design.response)]
    singly = {name: column[rows] for name, column in table.items()}
    return singly | {str(design.formula.weights): np.ones(len(rows))}


def checked(design: Design, params: Mapping[str, ArrayLike]) -> Columns:
    space = binding.parameters(design)
    unknown = [name for name in params if name not in space.shapes]
    missing = [name for name in space.shapes if name not in params]
    if unknown or missing:
        fault = f"names {unknown}, which the model lacks" if unknown else f"lacks {missing}"
        raise ValueError(f"params {fault}; the parameters are {list(space.shapes)}")
    space.check_whole(params)
    return {name: np.asarray(value, float) for name, value in params.items()}


def fills_a_column(formula: Formula) -> bool:
    """Whether a simulated response gives the value of the one column that it stands for. That of
    `log(y)`, of `censored()` or of `cbind(yes, no)` does not."""
    first, *rest = formula.response
    if formula.censored or not isinstance(first, ast.Name):
        return False
    return not rest or first.id in names_in(rest)


def as_a_column(design: Design, simulated: np.ndarray) -> np.ndarray:
    """Simulated responses as a table would hold them."""
    if not design.response.is_share:
        return simulated
    assert design.response.trials is not None
    return simulated / in_place(design.response.trials, design.frame.complete)[:, None]
