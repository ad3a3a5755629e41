"""Estimated marginal means, and their differences."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np

from mcem_jax import checks, labels
from mcem_jax.glmm.families import Gaussian, Ordinal
from mcem_jax.glmm.formula import MAIN
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.glmm.matrices import Matrix
from mcem_jax.glmm.rows import Rows, expected, with_errors
from mcem_jax.results import intervals
from mcem_jax.results.tables import Table

_MOST_CELLS, _MOST_MEANS = 200_000, 500
_FEW_VALUES = 20  # of a numeric column that `by` names
_ESTIMABLE = 1e-8


def _values(design: Any, name: str, kept_apart: bool, given: Any) -> Column:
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
    numbers: Any = frame.seconds(name) if dated else column
    distinct = np.unique(numbers)
    if kept_apart and len(distinct) > _FEW_VALUES and name not in design.formula.labels:
        raise ValueError(f"{name!r} has many values; choose some, as in at={{{name!r}: [1, 2]}}")
    if not (kept_apart or len(distinct) <= 2 or name in design.formula.labels):
        distinct = numbers.mean(keepdims=True)
    if dated:
        return Factor(
            distinct.astype("M8[s]").astype(str), np.arange(len(distinct)), False, distinct
        )
    return distinct


class Grid:
    """Every combination of the predictors' levels, averaged evenly over all but `by`."""

    def __init__(
        self, fit: Any, by: Any, scale: str, marginal: bool, at: Mapping[str, Any] | None
    ) -> None:
        checks.one_of("scale", scale, ("link", "response"))
        design, at, self.by = fit._design, dict(at or {}), [by] if isinstance(by, str) else list(by)
        if scale == "response" and isinstance(design.family, Ordinal):
            raise ValueError('an ordinal response has a mean only on scale="link"; see predict')
        level = "marginal" if marginal else "population"
        for name in (*self.by, *at):
            checks.one_of("predictor", name, design.formula.needs(level))
        names = list(dict.fromkeys([*self.by, *design.formula.needs(level)]))
        axes = [_values(design, name, name in self.by, at.get(name)) for name in names]
        shown = [(axis.values if isinstance(axis, Factor) else axis).tolist() for axis in axes]
        self.count = math.prod(map(len, shown[: len(self.by)]))
        if (cells := math.prod(map(len, shown))) > _MOST_CELLS or self.count > _MOST_MEANS:
            raise ValueError(
                f"the grid is past the limit of {_MOST_CELLS:,} cells or {_MOST_MEANS} means; "
                "narrow it by at="
            )
        self.labels = (
            shown[0]
            if len(self.by) == 1
            else [":".join(map(str, p)) for p in product(*shown[: len(self.by)])]
        )
        places = np.indices(list(map(len, shown))).reshape(len(names), cells)
        grid = {
            name: Factor(a.levels, a.codes[p], a.ordered, a.seconds)
            if isinstance(a, Factor)
            else a[p]
            for name, a, p in zip(names, axes, places, strict=True)
        }
        self.rows, self.scale = (
            Rows(design, Frame(grid, np.ones(cells, bool), np.arange(cells)), level),
            scale,
        )
        self.note = (
            f"On the {scale} scale, with the effects {'averaged over' if marginal else 'at 0'}."
        )

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.count, -1, *values.shape[1:]).mean(1)

    def __call__(self, params: dict[str, Any]) -> np.ndarray:
        design, rows = self.rows.design, self.rows
        own, etas = (
            design.values(params)[1],
            {c: self._averaged(eta) for c, eta in rows.fixed(params).items()},
        )
        if self.scale == "link":
            return etas[MAIN] - (
                own["thresholds"].mean() if isinstance(design.family, Ordinal) else 0
            )
        return expected(
            design.family,
            own,
            etas,
            {c: self._averaged(v) for c, v in rows.variances(params).items()},
        )

    def table(
        self, fit: Any, combine: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        """Combinations of the means with their errors; NaN where one rests on an empty cell."""
        found = np.array(with_errors(fit, lambda params: combine(self(params))))
        for part in fit._design.predictors.parts.values():
            if part.matrix.dropped:
                dropped = Matrix(part.matrix.dropped, fit._design.frame)
                implied = self.rows.frame, np.linalg.lstsq(part.matrix.values, dropped.values)[0]
                gaps = combine(
                    self._averaged(dropped.on(implied[0]) - part.matrix.on(implied[0]) @ implied[1])
                )
                found[:, (abs(gaps) > _ESTIMABLE * (1 + abs(dropped.values).max())).any(1)] = np.nan
        return tuple(found)


def means(fit: Any, grid: Grid, level: float) -> Table:
    estimate, se, mcse = grid.table(fit, lambda values: values)
    bounds = np.array(Gaussian.range if grid.scale == "link" else fit._design.family.range)
    lower, upper = intervals.wald(estimate, se, bounds, level).T
    figures = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "mcse": mcse}
    title = f"Estimated marginal means, with {100 * level:g}% intervals"
    return Table(title, grid.labels, figures, grid.note, ":".join(grid.by))


def contrasts(fit: Any, grid: Grid, level: float, adjust: str) -> Table:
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
    plain, reach = 2 * stats.norm.sf(abs(z)), NormalDist().inv_cdf(1 - (1 - level) / (2 * tests))
    p_value = np.minimum(plain * tests, 1)
    if adjust == "holm":
        order = np.argsort(plain)
        p_value[order] = np.minimum(
            np.maximum.accumulate(plain[order] * (tests - np.arange(len(z)))), 1
        )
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
    return Table(
        "Pairwise differences",
        names,
        figures | {"z": z, "p_value": p_value, "mcse": mcse},
        note,
        ":".join(grid.by),
    )
