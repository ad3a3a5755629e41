"""A formula applied to a table: the response, the matrices, the groupings and a start."""

import ast
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from mcem_jax.glmm import expressions, families
from mcem_jax.glmm.density import Loadings, RowDensity, StandardEffect
from mcem_jax.glmm.formula import Formula
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.glmm.groupings import groupings
from mcem_jax.glmm.matrices import Matrix
from mcem_jax.glmm.mixed_fit import MixedFit
from mcem_jax.model import columns
from mcem_jax.model.models import Hierarchical
from mcem_jax.model.problem import Bound
from mcem_jax.model.space import Entry, Space
from mcem_jax.model.supports import real
from mcem_jax.results import storage
from mcem_jax.results.fit import Effects

# A simulated response comes in this column, since the formula's own may be an expression.
SIMULATED = "(simulated response)"
_NO_GROUPING = Loadings("g", (), 1, True)


class Predictors:
    """The right-hand side: all that data sets on one design have in common."""

    def __init__(self, formula: Formula, family: families.Family, frame: Frame) -> None:
        self.formula, self._ordinal = formula, isinstance(family, families.Ordinal)
        self.fixed = Matrix(formula, formula.fixed, frame)
        self.names, self.x = self.fixed.names, self.fixed.values
        self.solver = self._factorize()
        if self._ordinal:
            if self.names[:1] != ["Intercept"]:
                raise ValueError(
                    "an ordinal model's thresholds are its intercept; remove the 0 or -1"
                )
            self.names, self.x, self.solver = self.names[1:], self.x[:, 1:], self.solver[1:]
        self.offset = self.offset_on(frame)
        self.groupings = groupings(formula, frame)

    def _factorize(self) -> np.ndarray:
        """Check the rank, and return the matrix that takes a response to its least squares."""
        rows, count = self.x.shape
        sizes = np.sqrt((self.x**2).sum(0))
        q, r = np.linalg.qr(self.x / np.where(sizes > 0, sizes, 1))
        pivots = np.pad(np.abs(np.diag(r)), (0, max(count - rows, 0)))
        if (pivots < 1e-9).any():
            column = int(np.argmax(pivots < 1e-9))
            weights = np.linalg.solve(r[:column, :column], r[:column, column])
            others = [repr(n) for n, w in zip(self.names, weights, strict=False) if abs(w) > 1e-7]
            cause = f"a combination of {', '.join(others)}" if others else "0 in every row"
            raise ValueError(
                f"the design is rank-deficient: {self.names[column]!r} is {cause}, so the columns "
                "are collinear; remove one"
            )
        self.ill_conditioned = bool((pivots < 0.02).any())
        return np.linalg.solve(r, q.T) / sizes[:, None]

    def x_on(self, frame: Frame) -> np.ndarray:
        return self.fixed.on(frame)[:, int(self._ordinal) :]

    def offset_on(self, frame: Frame) -> np.ndarray:
        total = np.zeros(len(frame))
        for node in self.formula.offsets:
            what = f"offset({self.formula.show(node)})"
            if isinstance(values := _value(self.formula, node, frame), Factor):
                raise ValueError(f"{what} must be numbers")
            frame.require(np.isfinite(values), what, values, "it must be finite")
            total += values
        return total


def _value(formula: Formula, node: ast.expr, frame: Frame) -> Column:
    """A response or an offset."""
    values: dict[str, Any] = {
        alias: frame.columns[formula.columns[alias]] for alias in expressions.names_in(node)
    }
    if isinstance(node, ast.Name):
        return values[node.id]
    for alias, column in values.items():
        frame.check_intended_factor(formula.columns[alias])
        values[alias] = column.values if isinstance(column, Factor) else column.astype(float)
    if any(isinstance(n, ast.Mult) for n in ast.walk(node)) and any(
        v.dtype == object for v in values.values()
    ):
        raise ValueError(f"{formula.show(node)} multiplies a column of text")
    try:
        with np.errstate(all="ignore"):
            result = np.broadcast_to(expressions.evaluate(node, values), len(frame))
    except (TypeError, ArithmeticError) as error:
        raise ValueError(f"cannot compute {formula.show(node)}: {error}") from None
    is_factor = isinstance(node, ast.Call) and node.func.id in expressions.FACTORS  # type: ignore[attr-defined]
    return Factor(*columns.factorize(result, "")) if is_factor or result.dtype == object else result


class _Same:
    """The right-hand side's columns, compared by value."""

    def __init__(self, frame: Frame, names: list[str]) -> None:
        self.frame = frame
        self.key = (len(frame), *(self._content(frame.columns[name]) for name in names))

    @staticmethod
    def _content(column: Column) -> Any:
        if isinstance(column, Factor):
            return repr(column.levels.tolist()), column.codes.tobytes()
        return column.dtype, column.tobytes()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.key == other.key


@lru_cache(maxsize=2)
def _remembered(formula: Formula, family: families.Family, same: _Same) -> Predictors:
    return Predictors(formula, family, same.frame)


class Design:
    def __init__(self, formula: Formula, family: families.Family, frame: Frame) -> None:
        self.formula, self.family, self.frame = formula, family, frame
        self.response_names = [formula.show(node) for node in formula.response]
        parts = [_value(formula, node, frame) for node in formula.response]
        self.response = family.read(parts, self.response_names, frame)
        if SIMULATED in frame.columns:
            self.response = replace(self.response, y=np.asarray(frame.columns[SIMULATED], float))
        # The data sets of a study mostly share their right-hand side.
        if len(frame) <= 20_000:
            self.predictors = _remembered(formula, family, _Same(frame, formula.predictors))
        else:
            self.predictors = Predictors(formula, family, frame)

    @classmethod
    def of(cls, formula: Formula, family: families.Family, data: Any) -> "Design":
        wanted = list(formula.columns.values())
        return cls(
            formula,
            family,
            Frame.of(data, wanted + [SIMULATED] * (SIMULATED in columns.names_of(data))),
        )

    def bind(self, padding: str) -> Bound:
        predictors, family = self.predictors, self.family
        names, found = tuple(predictors.names), predictors.groupings
        entries: tuple[Entry, ...] = (Entry("beta", real(len(names)), names),) if names else ()
        entries += tuple(entry for grouping in found for entry in grouping.entries)
        loadings = tuple(grouping.loadings for grouping in found) or (_NO_GROUPING,)
        model = _hierarchical(family, loadings, entries + family.entries(self.response))

        rows = family.rows(self.response) | {"x": predictors.x}
        if self.formula.offsets:
            rows["offset"] = predictors.offset
        for grouping in found:
            rows |= {
                grouping.loadings.key: grouping.codes,
                f"z {grouping.loadings.key}": grouping.z,
            }
        if not found:
            rows[_NO_GROUPING.key] = np.zeros(len(self.frame), int)

        working = family.working(self.response) - predictors.offset
        beta = predictors.solver @ working
        spread = float(np.std(working - predictors.x @ beta)) or 1.0
        sd, own = family.start(self.response, spread)
        start = [*beta, *(free for grouping in found for free in grouping.start(sd)), *own]
        fragile = predictors.ill_conditioned or np.abs(working).max() > 1e3 * spread
        bound = model.bind(rows, padding)
        problem = bound.problem.replace(fragile=bool(fragile))
        return bound._replace(problem=problem, start=np.array(start), design=self)

    def values(self, params: dict[str, Any]) -> dict[str, Any]:
        """The coefficients and the family's parameters, from the names that users read."""
        values = {"beta": np.array([params[name] for name in self.predictors.names], float)}
        for entry in self.family.entries(self.response):
            parts = (
                [params[name] for name in entry.scalars] if entry.scalars else params[entry.name]
            )
            values[entry.name] = np.asarray(parts, float)
        return values

    def named(self, effects: dict[str, Effects]) -> dict[str, Effects]:
        """The engine's effects under the formula's names and labels."""
        return {
            g.name: replace(effects[g.loadings.key], labels=g.labels, columns=g.effects)
            for g in self.predictors.groupings
        }

    def fit(self, *arguments: Any) -> MixedFit:
        return MixedFit(self, *arguments)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The formula and its columns, from which `restore` builds the same design again."""
        arrays, described = {"complete": self.frame.complete}, []
        for index, (name, column) in enumerate(self.frame.columns.items()):
            about: dict[str, Any] = {"name": name}
            if isinstance(column, Factor):
                about |= {
                    "levels": storage.labels_to_json(column.levels),
                    "ordered": column.ordered,
                }
            arrays[f"column{index}"] = column.codes if isinstance(column, Factor) else column
            described.append(about)
        family = {"family": self.family.name, "link": self.family.link}
        return {"text": self.formula.text, "columns": described} | family, arrays

    @classmethod
    def restore(cls, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Design":
        """Takes its arrays out of `arrays`."""
        found: dict[str, Column] = {}
        for index, column in enumerate(about["columns"]):
            found[column["name"]] = values = arrays.pop(f"column{index}")
            if "levels" in column:
                levels = storage.labels_from_json(column["levels"]).astype(object)
                found[column["name"]] = Factor(levels, values, column["ordered"])
        complete = arrays.pop("complete")
        frame = Frame(found, complete, np.flatnonzero(complete))
        return cls(Formula(about["text"]), families.family(about["family"], about["link"]), frame)


@lru_cache(maxsize=64)
def _hierarchical(
    family: families.Family, loadings: tuple[Loadings, ...], entries: tuple[Entry, ...]
) -> Hierarchical:
    names = [name for entry in entries for name in entry.scalars or (entry.name,)]
    if not names:
        raise ValueError("the formula has nothing to estimate")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two parameters would be called {name!r}; rename that column")
    effects = {one.key: StandardEffect(one) for one in loadings}
    return Hierarchical(RowDensity(family, loadings), effects=effects, params=Space(entries))
