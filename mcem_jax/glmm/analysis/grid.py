"""The reference grid of marginal means: its cells, and the weight of each in a mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks, labels
from mcem_jax.arrays import Array, Columns
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.families import Ordinal
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.glmm.rows.distribution import Etas
from mcem_jax.glmm.rows.linear import Rows

_MOST_CELLS, _MOST_MEANS = 200_000, 500  # more would take minutes, or make no table to read
_FEW_VALUES = 20  # of a numeric column that `by` names


def _values(design: Design, name: str, kept_apart: bool, given: ArrayLike | None) -> Column:
    """The values of one column in the grid. A number is at its mean unless it has just two."""
    frame, column = design.frame, design.frame.columns[name]
    dated = isinstance(column, Factor) and column.seconds is not None
    if isinstance(column, Factor) and (not dated or name in design.formula.declared_factors):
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
    if kept_apart and len(distinct) > _FEW_VALUES and name not in design.formula.declared_factors:
        raise ValueError(f"{name!r} has many values; choose some, as in at={{{name!r}: [1, 2]}}")
    if not (kept_apart or len(distinct) <= 2 or name in design.formula.declared_factors):
        distinct = np.average(numbers, weights=design.response.multiplicity, keepdims=True)
    if dated:
        dates = distinct.astype("M8[s]").astype(str)
        return Factor(dates, np.arange(len(distinct)), seconds=distinct)
    return distinct


class Grid:
    """Every combination of the predictors' levels, averaged evenly over all but `by`. A nested
    factor is averaged over the levels that it has in each of its parents'."""

    def __init__(
        self,
        design: Design,
        by: str | Sequence[str],
        scale: str,
        marginal: bool,
        at: Mapping[str, ArrayLike] | None,
    ) -> None:
        checks.one_of("scale", scale, ("link", "response"))
        if scale == "response" and isinstance(design.family, Ordinal):
            raise ValueError('an ordinal response has a mean only on scale="link"; see predict')
        self.by, self.scale, at = [by] if isinstance(by, str) else list(by), scale, dict(at or {})
        level = "marginal" if marginal else "population"
        for name in (*self.by, *at):
            checks.one_of("predictor", name, design.formula.needs(level))
        names = dict.fromkeys([*self.by, *design.formula.needs(level)])
        axes = {name: _values(design, name, name in self.by, at.get(name)) for name in names}
        shown = [(a.values if isinstance(a, Factor) else a).tolist() for a in axes.values()]
        lengths, kept_apart = list(map(len, shown)), shown[: len(self.by)]
        count, cells = math.prod(map(len, kept_apart)), math.prod(lengths)
        if cells > _MOST_CELLS:
            raise ValueError(
                f"the grid is past the limit of {_MOST_CELLS:,} cells; narrow it by at="
            )
        grid: dict[str, Column] = {}
        places = np.indices(lengths).reshape(len(axes), cells)
        for (name, axis), own in zip(axes.items(), places, strict=True):
            if isinstance(axis, Factor):
                grid[name] = replace(axis, codes=axis.codes[own])
            else:
                grid[name] = axis[own]
        self.rows = Rows(design, level, Frame(grid, np.ones(cells, bool), np.arange(cells)))

        nests = _Nests(design, grid)
        weights = nests.weights(self.by).reshape(count, -1)
        self._exists = weights.sum(1) > 0
        self._weights = weights[self._exists] / weights[self._exists].sum(1, keepdims=True)
        self.count = len(self._weights)
        if not self.count:
            raise ValueError("the levels in at= do not occur together, since one factor is nested")
        if self.count > _MOST_MEANS:
            raise ValueError(f"the grid is past the limit of {_MOST_MEANS} means; narrow it by at=")
        joined = [":".join(map(str, levels)) for levels in product(*kept_apart)]
        every = shown[0] if len(self.by) == 1 else joined
        self.labels = [every[place] for place in np.flatnonzero(self._exists)]
        effects = "averaged over" if marginal else "at 0"
        notes = [f"On the {scale} scale, with the effects {effects}.", design.scale_note]
        self.note = " ".join(filter(None, [*notes, nests.note]))

    def averaged(self, values: Array) -> np.ndarray:
        """(means, ...), from (cells, ...)."""
        by_mean = values.reshape(len(self._exists), self._weights.shape[1], *values.shape[1:])
        return np.einsum("mc,mc...->m...", self._weights, by_mean[self._exists])

    def __call__(self, params: Columns) -> Array:
        """The means."""
        cells = self.rows.distribution(params)
        etas = {component: self.averaged(eta) for component, eta in cells.etas.items()}
        if self.scale == "response":
            variances: Etas = {
                component: self.averaged(sd**2) for component, sd in cells.sds.items()
            }
            return cells.replace(etas=etas).over_effects(variances).mean()
        if isinstance(cells.family, Ordinal):
            return etas[MAIN] - cells.own["thresholds"].mean()
        return etas[MAIN]


class _Nests:
    """The factors of a grid that are nested in others, by the rules of emmeans: if each level
    occurs with just one level of another; or if the formula says so, as `a/b` does."""

    def __init__(self, design: Design, grid: dict[str, Column]) -> None:
        self._cells = len(_keys(next(iter(grid.values())))) if grid else 1
        self._in_grid: Columns = {}
        self._in_data: Columns = {}
        for name in names_in(design.formula.fixed[MAIN].variables.values()):
            column = design.frame.columns[name]
            own, seen = _keys(grid[name]), _keys(column)
            is_text = isinstance(column, Factor) and column.seconds is None
            is_factor = (
                is_text or name in design.formula.declared_factors or len(np.unique(seen)) == 2
            )
            if is_factor and np.isin(own, seen).all():
                self._in_grid[name], self._in_data[name] = own, seen
        self._by_data: dict[str, set[str]] = {}
        for name in self._in_data:
            children = {other for other, own in self._by_data.items() if name in own}
            others = self._in_data.keys() - children - {name}
            self._by_data[name] = {other for other in others if self._determines(name, other)}
        by_formula = _nested_by_formula(design, set(self._in_data))
        parents = {name: own | by_formula.get(name, set()) for name, own in self._by_data.items()}
        for above in parents.values():
            above |= {grandparent for parent in above for grandparent in parents[parent]}
        self._parents = {name: own for name, own in parents.items() if own and name not in own}

    def _determines(self, name: str, other: str) -> bool:
        pairs = np.unique([self._in_data[name], self._in_data[other]], axis=1)
        return len(np.unique(pairs[0])) == pairs.shape[1]

    def _codes(self, names: set[str]) -> tuple[np.ndarray, np.ndarray]:
        """Of these factors' combinations, in the grid's cells and in the data's rows."""
        both = [np.concatenate([self._in_grid[name], self._in_data[name]]) for name in names]
        codes = np.unique(both, axis=1, return_inverse=True)[1].ravel()
        return codes[: self._cells], codes[self._cells :]

    def weights(self, by: list[str]) -> np.ndarray:
        """Of each cell, up to a factor for each mean."""
        weights = np.ones(self._cells)
        for name, parents in self._parents.items():
            if name in by and not parents <= {*by, *self._by_data[name]}:
                continue  # its labels recur in each parent, and are asked for as if crossed
            own, seen = self._codes(parents | {name})
            exists, parent = np.isin(own, seen), self._codes(parents)[0]
            weights *= exists
            if name not in by:
                existing, every = np.bincount(parent, exists), np.bincount(parent)
                weights *= every[parent] / np.maximum(existing[parent], 1)
        return weights

    @property
    def note(self) -> str:
        nests = [f"{name} in {', '.join(sorted(own))}" for name, own in self._parents.items()]
        return f"Nested: {'; '.join(nests)}." if nests else ""


def _keys(column: Column) -> np.ndarray:
    """Numbers that are equal where the values are."""
    if not isinstance(column, Factor):
        return column
    return column.codes if column.seconds is None else column.seconds[column.codes]


def _nested_by_formula(design: Design, factors: set[str]) -> dict[str, set[str]]:
    """A factor with no main effect is nested in those that have all their levels beside it."""
    terms = design.formula.fixed[MAIN]
    read = {variable: names_in([node]) for variable, node in terms.variables.items()}
    column = {variable: own[0] for variable, own in read.items() if len(own) == 1}
    column = {variable: name for variable, name in column.items() if name in factors}
    codings, found = terms.codings(column), {}
    for variable, name in column.items():
        if any(column.get(term[0]) == name for term in terms.terms if len(term) == 1):
            continue
        holding = [coding for coding in codings if variable in coding]
        holding = [coding for coding in holding if not coding[variable]] or holding
        beside = [{column[v] for v, full in coding.items() if full} - {name} for coding in holding]
        least = [own for own in beside if not any(other < own for other in beside)]
        found[name] = set().union(*least)
    return found
