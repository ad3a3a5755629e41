"""A formula applied to a table: the response, the matrices and the groupings."""

import ast
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mcem_jax.arrays import Array, Columns, Params
from mcem_jax.glmm import families
from mcem_jax.glmm.design import constants
from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.families import censoring, own_family
from mcem_jax.glmm.formula.formula import DISPERSION, ZEROS, Formula
from mcem_jax.glmm.formula.known import Labelled
from mcem_jax.glmm.frame import Column, Constants, Factor, Frame, Orders
from mcem_jax.model.data import columns, digests
from mcem_jax.model.supports import EDGE
from mcem_jax.results import storage

# A simulated response comes in this column, since the formula's own may be an expression.
SIMULATED = "(simulated response)"
_NO_SHARE = -100 * EDGE  # a logit of -∞, beside other coefficients that have gone to their edges
_REMEMBERED_ROWS = 20_000  # up to which comparing columns is cheaper than making matrices again


class _Same:
    """The right-hand side's columns, compared by value."""

    def __init__(self, frame: Frame, names: list[str]) -> None:
        self.frame = frame
        contents = (self._content(frame.columns[name]) for name in names)
        given = frame.constants
        values = tuple((text, own.tobytes()) for text, own in given.values.items())
        coding = values, repr(given.levels), given.is_partial
        self.key = (len(frame), frame.time_unit, coding, *contents)

    @staticmethod
    def _content(column: Column) -> Hashable:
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
        if len(frame) <= _REMEMBERED_ROWS and saved is None:
            self.predictors = _remembered(formula, ordinal, _Same(frame, formula.predictors))
        else:
            self.predictors = Predictors(formula, ordinal, frame, saved)
        self.grouping_names = [grouping.name for grouping in self.predictors.groupings]
        self.own = family.entries(self.response)
        if DISPERSION in formula.fixed:  # its linear predictor stands for the first
            self.own = self.own[1:]
        if self.predictors.residual is not None:
            self.own = self.predictors.residual.entries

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
        given: Constants | None = None,
    ) -> "Design":
        if isinstance(data, Design):
            return data if data.family == family else cls(formula, family, data.frame)
        simulated = [SIMULATED] if SIMULATED in columns.names_of(data) else []
        read = partial(
            Frame.of, data, formula.columns + simulated, formula.weights, formula.open_ends
        )
        frame = read()
        given = given or Constants()
        has_gaps_by_design = bool(simulated) or given.is_partial
        if 2 * len(frame) < len(frame.complete) and frame.emptiest and not has_gaps_by_design:
            warnings.warn(
                f"only {len(frame):,} of {len(frame.complete):,} rows are complete; column "
                f"{frame.emptiest!r} has the most missing values",
                stacklevel=6,
            )
        if formula.censored:
            evaluator = Evaluator(frame, False, formula.open_ends)
            ends = (evaluator.numbers(node, frame) for node in formula.response)
            is_empty = censoring.says_nothing(family, *ends)
            if is_empty.any() and not is_empty.all():
                informative = frame.complete.copy()
                informative[frame.complete] = ~is_empty
                frame = read(among=informative)
        found = constants.of_all_rows(formula, data, frame, given)
        return cls(formula, family, replace(frame.reordered(orders or {}), constants=found))

    def with_values(self, x: Array | None, offset: Array | None) -> "Design":
        """Return it with the main predictor's matrices or offsets of several data sets; see `Part`.
        Its response is still its own."""
        if x is None and offset is None:
            return self
        varied = object.__new__(Design)  # `copy` would go by `__reduce__`, and build it anew
        vars(varied).update(vars(self), predictors=self.predictors.with_values(x, offset))
        return varied

    def only(self, kept: np.ndarray) -> "Design":
        """Return the design of the rows that are marked, whose columns keep their meaning."""
        found = replace(self.predictors.constants, is_partial=True)
        return Design(self.formula, self.family, replace(self.frame.only(kept), constants=found))

    def not_estimable(self, whole: "Design") -> set[str]:
        """Return the parameters that do not mean here what they mean in the `whole` design."""
        names = self.predictors.not_estimable(whole.predictors)
        return names | set(self.thresholds if "Intercept" in names else ())

    def __reduce__(self) -> tuple[object, ...]:
        """As a file holds it, since a user's family may have functions that do not pickle."""
        return Design.restore, (*self.stored(), self._saved)

    def levels(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """Of each factor that the parameters refer to, in order; groupings are not among them."""
        found = dict(self.predictors.constants.levels)
        labels = self.response.labels
        if labels is not None and (labels.dtype == object or self._is_ordinal):
            found[self.response_names[0]] = labels.tolist()
        return tuple((name, tuple(map(str, levels))) for name, levels in found.items() if levels)

    def digests(self) -> dict[str, int]:
        """See `digests.of`. A density and a probability are never of the same response."""
        y, trials = self.response.y, self.response.trials
        arrays = {"the response": y, "the trials": np.ones(len(y)) if trials is None else trials}
        weights = self.response.counts
        weights = self.response.precisions if weights is None else weights
        arrays["the weights"] = np.ones(len(y)) if weights is None else weights
        if self.response.ends is not None:
            arrays["the censoring"] = self.response.ends.T
        arrays["which responses have a probability, and which a density"] = self._is_discrete()
        for name in self.formula.predictors:
            column = self.frame.columns[name]
            if isinstance(column, Factor) or name in self.formula.labels:
                codes = self.frame.factor(name).codes
                arrays[f"the labels in {name!r}"] = digests.group_sizes(codes)
            else:
                arrays[f"column {name!r}"] = column
        kind = {"whether the response is discrete": int(self.family.discrete)}
        if (arrays["the weights"] != 1).any():
            kind["whether a weight is a precision or a count"] = int(self.response.counts is None)
        return digests.of(arrays, "the response") | kind

    def _is_discrete(self) -> np.ndarray:
        y, ends = self.response.y, self.response.ends
        if ends is not None:
            return ends[0] < ends[1]
        return self.family.discrete | ((y == 0) & (ZEROS in self.formula.fixed))

    @property
    def thresholds(self) -> tuple[str, ...]:
        """The names of an ordinal model's."""
        return self.own[0].names if self._is_ordinal else ()

    @property
    def is_linear(self) -> bool:
        """Whether the mean response is the main predictor itself."""
        return self.family.link == "identity" and ZEROS not in self.formula.fixed

    @property
    def scale_note(self) -> str:
        """For a table of means, if the formula transforms the response."""
        name, response = self.response_names[0], self.formula.response[0]
        if isinstance(response, ast.Name) or self.family.discrete:
            return ""
        return f"The response is {name}, and is not transformed back."

    def notes(self) -> list[str]:
        return self.predictors.notes()

    def values(self, params: Columns) -> tuple[Columns, Params]:
        """Each linear predictor's coefficients, and the family's parameters."""
        betas = {}
        for component, part in self.predictors.parts.items():
            beta = np.array([params[name] for name in part.names], float)
            betas[component] = np.nan_to_num(beta, nan=np.nan, neginf=_NO_SHARE)
        if self.predictors.residual is not None:  # a row's own SD is by way of its precision
            return betas, {"sigma": np.asarray(params[self.predictors.residual.sds[0]], float)}
        own: Params = {}
        for entry in self.own:
            values = np.array([params[name] for name in entry.names], float)
            own[entry.name] = values if entry.scalars else np.asarray(values[0])
        return betas, own

    def stored(self) -> tuple[storage.Json, Columns]:
        """The formula and its columns, from which `restore` builds the same design again."""
        arrays, described = {"complete": self.frame.complete}, []
        for index, (name, column) in enumerate(self.frame.columns.items()):
            about: storage.Json = {"name": name}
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
        if self.formula.has_fields:
            known = self.formula.known.items()
            about["known"] = [[name, storage.labels_to_json(own.labels)] for name, own in known]
            arrays |= {f"known{at}": own.matrix for at, (_, own) in enumerate(known)}
        of_constants, more = constants.stored(self.frame.constants)
        return about | of_constants, arrays | more

    @classmethod
    def restore(
        cls, about: storage.Json, arrays: Columns, parameters: list[str] | None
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
        known = {}
        for index, (name, levels) in enumerate(about.get("known", ())):
            known[name] = Labelled(storage.labels_from_json(levels), arrays.pop(f"known{index}"))
            if known[name].matrix.shape != known[name].labels.shape * 2:
                raise KeyError(name)
        options = about.get("options", {})
        formula = Formula(about["text"], **options, known=known, has_fields="known" in about)
        given = constants.restored(about, arrays)
        frame = Frame(found, complete, np.flatnonzero(complete), constants=given)
        if formula.weights is not None:
            frame = replace(frame, weights=frame.numbers(formula.weights))
        saved = parameters if about.get("dialect", 1) == 1 else None
        return cls(formula, own_family.restored(about), frame, saved)
