"""Estimated marginal means, and their differences."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from mcem_jax import checks, labels
from mcem_jax.arrays import Array, Columns
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.glmm.analysis.rows import Rows, expected, with_errors
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.matrices import Matrix
from mcem_jax.glmm.families import Gaussian, Ordinal
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.results import intervals
from mcem_jax.results.tables import Table

_MOST_CELLS, _MOST_MEANS = 200_000, 500  # more would take minutes, or make no table to read
_FEW_VALUES = 20  # of a numeric column that `by` names
_ESTIMABLE = 1e-8  # what rounding leaves of a dropped column that the others imply


def _values(design: Design, name: str, kept_apart: bool, given: Any) -> Column:
    """The values of one column in the grid. A number is at its mean unless it has just two."""
    frame, column = design.frame, design.frame.columns[name]
    dated = isinstance(column, Factor) and column.seconds is not None
    if isinstance(column, Factor) and (not dated or name in design.formula.labels):
        codes = np.arange(len(column.levels))
        if given is not None:
            codes = labels.positions(column.levels.tolist(), np.atleast_1d(given).tolist(), name)
        if (codes < 0).any():
            raise ValueError(f"at[{name!r}] has a level that the fit did not see")
        return Factor(column.levels, codes, column.ordered, column.seconds)
    if given is not None:
        return Frame.of({name: np.atleast_1d(given)}, [name]).columns[name]
    numbers = frame.seconds(name) if isinstance(column, Factor) else column
    distinct = np.unique(numbers)
    if kept_apart and len(distinct) > _FEW_VALUES and name not in design.formula.labels:
        raise ValueError(f"{name!r} has many values; choose some, as in at={{{name!r}: [1, 2]}}")
    if not (kept_apart or len(distinct) <= 2 or name in design.formula.labels):
        distinct = numbers.mean(keepdims=True)
    if dated:
        dates = distinct.astype("M8[s]").astype(str)
        return Factor(dates, np.arange(len(distinct)), seconds=distinct)
    return distinct


class Grid:
    """Every combination of the predictors' levels, averaged evenly over all but `by`."""

    def __init__(
        self,
        fit: FormulaFit,
        by: str | Sequence[str],
        scale: str,
        marginal: bool,
        at: Mapping[str, Any] | None,
    ) -> None:
        checks.one_of("scale", scale, ("link", "response"))
        design, at = fit._design, dict(at or {})
        if scale == "response" and isinstance(design.family, Ordinal):
            raise ValueError('an ordinal response has a mean only on scale="link"; see predict')
        self.by = [by] if isinstance(by, str) else list(by)
        level = "marginal" if marginal else "population"
        for name in (*self.by, *at):
            checks.one_of("predictor", name, design.formula.needs(level))
        names = dict.fromkeys([*self.by, *design.formula.needs(level)])
        axes = {name: _values(design, name, name in self.by, at.get(name)) for name in names}
        shown = [(a.values if isinstance(a, Factor) else a).tolist() for a in axes.values()]
        lengths, kept_apart = list(map(len, shown)), shown[: len(self.by)]
        self.count, cells = math.prod(map(len, kept_apart)), math.prod(lengths)
        if cells > _MOST_CELLS or self.count > _MOST_MEANS:
            raise ValueError(
                f"the grid is past the limit of {_MOST_CELLS:,} cells or {_MOST_MEANS} means; "
                "narrow it by at="
            )
        joined = [":".join(map(str, levels)) for levels in product(*kept_apart)]
        self.labels = shown[0] if len(self.by) == 1 else joined
        grid: dict[str, Column] = {}
        places = np.indices(lengths).reshape(len(axes), cells)
        for (name, axis), own in zip(axes.items(), places, strict=True):
            grid[name] = (
                replace(axis, codes=axis.codes[own]) if isinstance(axis, Factor) else axis[own]
            )
        self.rows = Rows(design, Frame(grid, np.ones(cells, bool), np.arange(cells)), level)
        self.scale = scale
        effects = "averaged over" if marginal else "at 0"
        self.note = f"On the {scale} scale, with the effects {effects}."

    def _averaged(self, values: Array) -> Array:
        return values.reshape(self.count, -1, *values.shape[1:]).mean(1)

    def __call__(self, params: Columns) -> Array:
        design = self.rows.design
        own = design.values(params)[1]
        etas = jax.tree.map(self._averaged, self.rows.fixed(params))
        if self.scale == "response":
            variances = jax.tree.map(self._averaged, self.rows.variances(params))
            return expected(design.family, own, etas, variances)
        if isinstance(design.family, Ordinal):
            return etas[MAIN] - own["thresholds"].mean()
        return etas[MAIN]

    def table(self, fit: FormulaFit, combine: Callable[[Array], Array]) -> np.ndarray:
        """Combinations of the means, their SEs and MCSEs; NaN where one rests on an empty cell."""
        found = np.array(with_errors(fit, lambda params: combine(self(params))))
        grid = self.rows.frame
        for part in fit._design.predictors.parts.values():
            if not part.matrix.dropped:
                continue
            dropped = Matrix(part.matrix.dropped, fit._design.frame)
            weights = np.linalg.lstsq(part.matrix.values, dropped.values)[0]
            gaps = combine(self._averaged(dropped.on(grid) - part.matrix.on(grid) @ weights))
            rounding = _ESTIMABLE * (1 + abs(dropped.values).max())
            found[:, (abs(gaps) > rounding).any(1)] = np.nan
        return found


def means(fit: FormulaFit, grid: Grid, level: float) -> Table:
    estimate, se, mcse = grid.table(fit, lambda values: values)
    bounds = np.array(Gaussian.range if grid.scale == "link" else fit._design.family.range)
    lower, upper = intervals.wald(estimate, se, bounds, level).T
    figures = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "mcse": mcse}
    title = f"Estimated marginal means, with {100 * level:g}% intervals"
    return Table(title, grid.labels, figures, grid.note, ":".join(grid.by))


def contrasts(fit: FormulaFit, grid: Grid, level: float, adjust: str) -> Table:
    from scipy import stats

    checks.one_of("adjust", adjust, ("tukey", "holm", "bonferroni", "none"))
    checks.between("level", level, 0, 1)
    if grid.count < 2:
        raise ValueError("contrasts need at least two means")
    first, second = np.triu_indices(grid.count, 1)
    estimate, se, mcse = grid.table(fit, lambda values: values[first] - values[second])
    with np.errstate(all="ignore"):
        z = estimate / se
    tests = 1 if adjust == "none" else max(np.isfinite(z).sum(), 1)
    plain = 2 * stats.norm.sf(abs(z))
    p_value = np.minimum(plain * tests, 1)
    reach = NormalDist().inv_cdf(1 - (1 - level) / (2 * tests))
    if adjust == "holm":
        order = np.argsort(plain)
        stepped = plain[order] * (tests - np.arange(len(z)))
        p_value[order] = np.minimum(np.maximum.accumulate(stepped), 1)
    if adjust == "tukey":
        # Far in the tail the integral is only rounding, and Bonferroni's bound is close.
        ranges, count = stats.studentized_range(grid.count, np.inf), grid.count
        p_value = np.clip(ranges.sf(abs(z) * 2**0.5), plain, plain * count * (count - 1) / 2)
        reach = ranges.ppf(level) / 2**0.5
    figures = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - reach * se,
        "upper": estimate + reach * se,
    }
    names = [f"{grid.labels[a]} - {grid.labels[b]}" for a, b in zip(first, second, strict=True)]
    note = f"{grid.note} Adjustment of p-values and {100 * level:g}% intervals: {adjust}."
    figures |= {"z": z, "p_value": p_value, "mcse": mcse}
    return Table("Pairwise differences", names, figures, note, ":".join(grid.by))
