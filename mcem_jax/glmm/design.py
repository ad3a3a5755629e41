"""A formula applied to a table: the response, the matrices and the groupings."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from mcem_jax.engine.loop import EDGE
from mcem_jax.glmm import binding, censoring, degeneracy, families, own_family
from mcem_jax.glmm.density import PartsDensity
from mcem_jax.glmm.evaluation import Evaluator
from mcem_jax.glmm.formula import DISPERSION, ZEROS, Formula
from mcem_jax.glmm.frame import Column, Factor, Frame, Orders
from mcem_jax.glmm.mixed_fit import MixedFit
from mcem_jax.glmm.predictors import Predictors
from mcem_jax.model import columns, digests
from mcem_jax.model.problem import Bound
from mcem_jax.results import storage
from mcem_jax.results.fit import Effects

# A simulated response comes in this column, since the formula's own may be an expression.
SIMULATED = "(simulated response)"
_INSIDE = 1e-3  # of a usual SD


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
def _remembered(formula: Formula, ordinal: bool, same: _Same) -> Predictors:
    return Predictors(formula, ordinal, same.frame)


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
        self.response, self._saved = self._response(saved is not None), saved
        self._is_ordinal = ordinal = isinstance(family, families.Ordinal)
        # The data sets of a study mostly share their right-hand side.
        if len(frame) <= 20_000 and saved is None:
            self.predictors = _remembered(formula, ordinal, _Same(frame, formula.predictors))
        else:
            self.predictors = Predictors(formula, ordinal, frame, saved)
        self.grouping_names = [grouping.name for grouping in self.predictors.groupings]
        self.own = family.entries(self.response)[DISPERSION in formula.fixed :]

    def _response(self, first_dialect: bool) -> families.Response:
        formula, family, frame, names = self.formula, self.family, self.frame, self.response_names
        evaluator = Evaluator(frame, first_dialect, formula.open_ends)
        if formula.censored:
            ends = [evaluator.numbers(node, frame) for node in formula.response]
            response = censoring.read(family, ends, names, frame)
        else:
            parts = [evaluator.response(node) for node in formula.response]
            response = family.read(parts, names, frame, ZEROS in formula.fixed)
        if SIMULATED in frame.columns:
            y = np.asarray(frame.columns[SIMULATED], float)
            if formula.censored:
                response = censoring.of_ends(family, *censoring.Limits.of(response).applied(y))
            else:
                response = replace(response, y=y)
        return response if frame.weights is None else family.weighted(response, frame.weights)

    @classmethod
    def of(
        cls,
        formula: Formula,
        family: families.Family,
        data: Any,
        orders: Orders | None = None,
        time_unit: str | None = None,
    ) -> "Design":
        if isinstance(data, Design):
            return data if data.family == family else cls(formula, family, data.frame)
        simulated = [SIMULATED] * (SIMULATED in columns.names_of(data))
        frame = Frame.of(data, formula.columns + simulated, formula.weights, formula.open_ends)
        if 2 * len(frame) < len(frame.complete) and frame.emptiest and not simulated:
            warnings.warn(
                f"only {len(frame):,} of {len(frame.complete):,} rows are complete; column "
                f"{frame.emptiest!r} has the most missing values",
                stacklevel=8,
            )
        frame = replace(frame.reordered(orders or {}), in_seconds=time_unit == "seconds")
        return cls(formula, family, frame)

    def __reduce__(self) -> tuple[object, ...]:
        """As a file holds it, since a user's family may have functions that do not pickle."""
        return Design.restore, (*self.stored(), self._saved)

    def levels(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """Of each factor that the parameters refer to, in order; groupings are not among them."""
        matrices = [part.matrix for part in self.predictors.parts.values()]
        matrices += [m for grouping in self.predictors.groupings for m in grouping.matrices]
        products = [p for m in matrices for p in m.products + [p for _, p in m.dropped]]
        found = {variable.name: variable.levels for p in products for variable, _ in p}
        labels = self.response.labels
        if labels is not None and (labels.dtype == object or self._is_ordinal):
            found[self.response_names[0]] = labels.tolist()
        return tuple((name, tuple(map(str, levels))) for name, levels in found.items() if levels)

    def digests(self) -> dict[str, int]:
        """See `digests.of`. A density and a probability are never of the same response."""
        y, trials = self.response.y, self.response.trials
        arrays = {"the response": y, "the trials": np.ones(len(y)) if trials is None else trials}
        arrays["the weights"] = next(
            (w for w in (self.response.counts, self.response.precisions) if w is not None),
            np.ones(len(y)),
        )
        if self.response.ends is not None:
            arrays["the censoring"] = self.response.ends.T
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
        return binding.bind(self, padding, standard)

    def under(
        self, bound: Bound, held: np.ndarray, penalised: bool, verdicts: bool = True
    ) -> Bound:
        """The bound design as it is fitted with these elements `held`, or with a prior.

        Holding an SD or a correlation of several effects needs the plain coordinates, where each
        is a coordinate of its own. Either can also overturn what the design seems to settle.
        """
        names = set(np.array(list(bound.space.shapes))[held].tolist())
        blocks = [e.scalars or () for g in self.predictors.groupings for e in g.entries]
        normal = self.family == families.Gaussian("identity") and degeneracy.is_simple(
            self.predictors, self.response
        )
        if normal and verdicts and not penalised and names <= {*self.predictors.names}:
            degeneracy.refuse_an_effect_for_each_row(self.predictors)
        if bound.standard is None:
            return bound
        if any(names.intersection(block) for block in blocks):
            return self.bind(bound.standard.padding)
        if penalised or (held & bound.at_fault).any():
            bound.standard.at_fault = np.zeros_like(held)
            return bound._replace(problem=bound.problem.replace(foregone=np.array(0)))
        return bound

    def near(self, bound: Bound, params: dict[str, Any]) -> np.ndarray:
        """The coordinates of these parameters, moved just inside any edge that they are on."""
        space, values = bound.space, np.array([params[name] for name in bound.space.shapes], float)
        usual, low = np.asarray(space.report(bound.start)), space.bounds[0]
        values = np.where((values == 0) & (low == 0), _INSIDE * usual, values)
        values = np.where(low == -1, values * (1 - _INSIDE**2), values)
        values = np.nan_to_num(values, posinf=_INSIDE**-2, neginf=2 * np.log(_INSIDE))
        start = dict(zip(space.shapes, values, strict=True))
        theta = space.start(start, bound.start)
        return theta if bound.standard is None else bound.standard.start(theta, start)

    def values(self, params: dict[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Each linear predictor's coefficients, and the family's parameters."""
        betas = {
            channel: np.nan_to_num(
                np.array([params[name] for name in part.names], float), nan=np.nan, neginf=-EDGE
            )
            for channel, part in self.predictors.parts.items()
        }
        own = {
            e.name: [params[name] for name in e.scalars] if e.scalars else params[e.name]
            for e in self.own
        }
        return betas, {name: np.asarray(value, float) for name, value in own.items()}

    def log_lik_of_predictors(self, own: dict[str, Any]) -> Callable[[dict[str, Any]], Any]:
        """Each row's log-likelihood as a JAX function of the rows' linear predictors."""
        rows, density = binding.response_rows(self), PartsDensity(self.family, (), ())
        return lambda etas: jax.vmap(partial(density.given_predictors, own))(rows, etas)

    def named(self, effects: dict[str, Effects]) -> dict[str, Effects]:
        """The engine's effects, in the order of its terms, under the formula's names and labels."""
        pairs = zip(self.predictors.groupings, effects.values(), strict=False)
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
        family = own_family.stored(self.family) | {"options": self.formula.options}
        dialect = {"dialect": 1 if self.predictors.evaluator.first_dialect else 2}
        about = {"text": self.formula.text, "columns": described} | family | dialect
        return about | {"in_seconds": self.frame.in_seconds}, arrays

    @classmethod
    def restore(
        cls, about: dict[str, Any], arrays: dict[str, np.ndarray], parameters: list[str] | None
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
        formula, frame = (
            Formula(about["text"], **about.get("options", {})),
            Frame(found, complete, np.flatnonzero(complete)),
        )
        frame = replace(frame, in_seconds=bool(about.get("in_seconds")))
        if formula.weights is not None:
            frame = replace(frame, weights=frame.numbers(formula.weights))
        saved = parameters if about.get("dialect", 1) == 1 else None
        return cls(formula, own_family.restored(about), frame, saved)
