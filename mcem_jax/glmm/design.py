"""A formula applied to a table: the response, the matrices, the groupings and a start."""

import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from mcem_jax.glmm import degeneracy, families
from mcem_jax.glmm.density import Loadings, RowDensity, StandardEffect
from mcem_jax.glmm.evaluation import Evaluator
from mcem_jax.glmm.formula import Formula
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.glmm.mixed_fit import MixedFit
from mcem_jax.glmm.predictors import Predictors
from mcem_jax.glmm.standard import SMALL, Standard, slots
from mcem_jax.model import columns, digests
from mcem_jax.model.models import Hierarchical
from mcem_jax.model.problem import Bound
from mcem_jax.model.space import Entry, Space
from mcem_jax.model.supports import real
from mcem_jax.results import storage
from mcem_jax.results.fit import Effects

# A simulated response comes in this column, since the formula's own may be an expression.
SIMULATED = "(simulated response)"
_NO_GROUPING = Loadings("g", (), 1, True)
_FRAGILE = 1e3  # a response this many residual SDs from 0 keeps too few digits in float32
_LARGE_COUNT = 1e4  # its log-density's terms round by 0.01 in float32
_SHARP = 3e4  # an effect's prior over its posterior variance, from which float32 would be given up


class _Same:
    """The right-hand side's columns, compared by value."""

    def __init__(self, frame: Frame, names: list[str]) -> None:
        self.frame = frame
        contents = (self._content(frame.columns[name]) for name in names)
        self.key = (len(frame), frame.time_unit, *contents)

    @staticmethod
    def _content(column: Column) -> Any:
        if isinstance(column, Factor):
            kind = column.ordered, column.seconds is None
            return repr(column.levels.tolist()), column.codes.tobytes(), kind
        return column.dtype, column.tobytes()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.key == other.key


@lru_cache(maxsize=2)
def _remembered(formula: Formula, family: families.Family, same: _Same) -> Predictors:
    return Predictors(formula, family, same.frame)


class Design:
    """`saved` names the parameters of a fit in the first dialect, if this is one's design."""

    def __init__(
        self,
        formula: Formula,
        family: families.Family,
        frame: Frame,
        saved: list[str] | None = None,
    ) -> None:
        self.formula, self.family, self.frame = formula, family, frame
        self.response_names = [formula.show(node) for node in formula.response]
        evaluator = Evaluator(frame, first_dialect=saved is not None)
        parts = [evaluator.response(node) for node in formula.response]
        self.response = family.read(parts, self.response_names, frame)
        if SIMULATED in frame.columns:
            self.response = replace(self.response, y=np.asarray(frame.columns[SIMULATED], float))
        # The data sets of a study mostly share their right-hand side.
        if len(frame) <= 20_000 and saved is None:
            self.predictors = _remembered(formula, family, _Same(frame, formula.predictors))
        else:
            self.predictors = Predictors(formula, family, frame, saved)

    @classmethod
    def of(cls, formula: Formula, family: families.Family, data: Any) -> "Design":
        simulated = [SIMULATED] * (SIMULATED in columns.names_of(data))
        frame = Frame.of(data, formula.columns + simulated)
        if 2 * len(frame) < len(frame.complete) and not simulated:
            warnings.warn(
                f"only {len(frame):,} of {len(frame.complete):,} rows are complete; column "
                f"{frame.emptiest!r} has the most missing values",
                stacklevel=5,
            )
        return cls(formula, family, frame)

    def digests(self) -> dict[str, int]:
        """See `digests.of`. A density and a probability are never of the same response."""
        y, trials = self.response.y, self.response.trials
        arrays = {"the response": y, "the trials": np.ones(len(y)) if trials is None else trials}
        for name in self.formula.predictors:
            column = self.frame.columns[name]
            if isinstance(column, Factor) or name in self.formula.labels:
                arrays[f"the labels in {name!r}"] = digests.group_sizes(
                    self.frame.factor(name).codes
                )
            else:
                arrays[f"column {name!r}"] = column
        kind = {"whether the response is discrete": int(self.family.discrete)}
        return digests.of(arrays, "the response") | kind

    def notes(self) -> list[str]:
        return self.predictors.notes()

    def bind(self, padding: str, standard: bool = False) -> Bound:
        """With `standard`, in the coordinates of `Standard`. The padding "shared" also makes room
        for more rows and coefficients."""
        predictors, family, own = self.predictors, self.family, self.family.entries(self.response)
        names, found = tuple(predictors.names), predictors.groupings
        entries: tuple[Entry, ...] = (Entry("beta", real(len(names)), names),) if names else ()
        entries += (*(entry for grouping in found for entry in grouping.entries), *own)
        space = _named(entries)

        working = family.working(self.response) - predictors.offset
        beta = predictors.least_squares(working)
        residuals = working - predictors.x @ beta
        spread = float(np.std(residuals)) or 1.0
        within = np.nan if family.discrete else degeneracy.spread_within(predictors, working)
        if family == families.Gaussian("identity"):
            degeneracy.refuse_an_effect_for_each_row(predictors)
        noise = within if within > 0 else 0.7 * spread
        sd, own_start = family.start(self.response, spread, noise)
        start = np.array([*beta, *(free for g in found for free in g.start(sd)), *own_start])
        information = family.information(self.response, noise)
        per_level = len(working) / min((len(g.levels) for g in found), default=len(working))
        fragile = (working**2).max() * information > _FRAGILE**2
        fragile |= family.discrete and self.response.y.max() > _LARGE_COUNT
        fragile |= spread**2 * information * per_level > _SHARP

        rows, shared, way = family.rows(self.response), padding == "shared", None
        rows["offset"] = predictors.offset
        if standard:
            room = slots(len(names), len(self.frame), len(found)) if shared else len(names)
            roots = [g.rough_root(residuals, information, sd) for g in found]
            way = Standard(predictors, space, own, roots, room)
            rows, loadings, entries = rows | way.columns(), way.loadings, way.entries
        else:
            loadings, fragile = (
                tuple(g.loadings for g in found),
                fragile or predictors.ill_conditioned,
            )
            rows["x"] = predictors.x
            for one, grouping in zip(loadings, found, strict=True):
                rows |= {one.key: grouping.codes, f"z {one.key}": grouping.z}
        if not found:
            loadings, rows[_NO_GROUPING.key] = (_NO_GROUPING,), np.zeros(len(self.frame), int)
        if shared:
            padding = "coarse" if len(self.frame) <= SMALL else "fine"
        bound = _hierarchical(family, loadings, entries).join(rows, _read(rows, loadings), padding)
        problem = bound.problem.replace(fragile=bool(fragile))
        if way is not None:
            verdict = degeneracy.foregone(predictors, family, self.response, within)
            way.at_fault = np.isin(list(space.shapes), verdict.names if verdict else [])
            problem = problem.replace(
                held=way.held,
                scaling=way.scaling(problem.space),
                foregone=np.array(int(verdict.status if verdict else 0)),
            )
        return bound._replace(problem=problem, start=start, design=self, standard=way)

    def values(self, params: dict[str, Any]) -> dict[str, Any]:
        """The coefficients and the family's parameters, from the names that users read."""
        values = {"beta": np.array([params[name] for name in self.predictors.names], float)}
        for entry in self.family.entries(self.response):
            parts = (
                [params[name] for name in entry.scalars] if entry.scalars else params[entry.name]
            )
            values[entry.name] = np.asarray(parts, float)
        return values

    def named(self, effects: list[Effects]) -> dict[str, Effects]:
        """The engine's effects, in the order of its terms, under the formula's names and labels."""
        pairs = zip(self.predictors.groupings, effects, strict=False)
        return {g.name: replace(own, labels=g.labels, columns=g.effects) for g, own in pairs}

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
                    "seconds": None if column.seconds is None else column.seconds.tolist(),
                }
            arrays[f"column{index}"] = column.codes if isinstance(column, Factor) else column
            described.append(about)
        family = {"family": self.family.name, "link": self.family.link}
        dialect = {"dialect": 1 if self.predictors.evaluator.first_dialect else 2}
        return {"text": self.formula.text, "columns": described} | family | dialect, arrays

    @classmethod
    def restore(
        cls, about: dict[str, Any], arrays: dict[str, np.ndarray], parameters: list[str]
    ) -> "Design":
        """Takes its arrays out of `arrays`."""
        found: dict[str, Column] = {}
        complete = arrays.pop("complete")
        for index, column in enumerate(about["columns"]):
            found[column["name"]] = values = arrays.pop(f"column{index}")
            if values.shape != (np.count_nonzero(complete),):
                raise KeyError(column["name"])
            if "levels" in column:
                levels = storage.labels_from_json(column["levels"]).astype(object)
                if not 0 <= values.min() <= values.max() < len(levels):
                    raise KeyError(column["name"])
                seconds = column.get("seconds") and np.array(column["seconds"], float)
                found[column["name"]] = Factor(levels, values, column["ordered"], seconds)
        return cls(
            Formula(about["text"]),
            families.family(about["family"], about["link"]),
            Frame(found, complete, np.flatnonzero(complete)),
            parameters if about.get("dialect", 1) == 1 else None,
        )


def _read(rows: dict[str, np.ndarray], loadings: tuple[Loadings, ...]) -> list[str]:
    """The columns that the density reads."""
    unread = {one.key for one in loadings} | {
        f"z {one.key}" for one in loadings if one.intercept_only
    }
    return [name for name, column in rows.items() if name not in unread and column.size]


@lru_cache(maxsize=64)
def _named(entries: tuple[Entry, ...]) -> Space:
    names = [name for entry in entries for name in entry.scalars or (entry.name,)]
    if not names:
        raise ValueError("the formula has nothing to estimate")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two parameters would be called {name!r}; rename that column")
    return Space(entries)


@lru_cache(maxsize=64)
def _hierarchical(
    family: families.Family, loadings: tuple[Loadings, ...], entries: tuple[Entry, ...]
) -> Hierarchical:
    effects = {one.key: StandardEffect(one) for one in loadings}
    return Hierarchical(RowDensity(family, loadings), effects=effects, params=Space(entries))
