"""The right-hand side of a formula on a table: all that data sets on one design share."""

import ast
import copy
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from mcem_jax import labels
from mcem_jax.arrays import Array, Columns, Values, namespace
from mcem_jax.glmm.design import between, hypotheses, ridges
from mcem_jax.glmm.design.cells import cells_of
from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.design.groupings import Grouping, gathered
from mcem_jax.glmm.design.matrices import Matrix, each_times, orthonormalising
from mcem_jax.glmm.design.migration import FirstDialect
from mcem_jax.glmm.design.structures.base import Correlated
from mcem_jax.glmm.design.structures.field import Field
from mcem_jax.glmm.design.structures.known import Known
from mcem_jax.glmm.design.structures.residual import Residual
from mcem_jax.glmm.design.structures.series import Autoregression, Series
from mcem_jax.glmm.design.structures.smooth import Smooth, smooths
from mcem_jax.glmm.formula import expressions
from mcem_jax.glmm.formula.formula import MAIN, Formula
from mcem_jax.glmm.frame import Constants, Factor, Frame
from mcem_jax.results.record import Terms

_ILL_CONDITIONED = 0.02  # from here float32 loses too many digits on the users' own columns
_MOST_NAMED = 20  # aliased columns in a note; nested factors can have thousands
_STRUCTURES = {"ar1": Autoregression, "ou": Series, "exp": Field, "mat": Field}


class Part:
    """The fixed terms and the offsets of one linear predictor. An ordinal model's thresholds take
    the place of its intercept."""

    def __init__(
        self,
        component: str,
        matrix: Matrix,
        offsets: dict[str, ast.expr],
        evaluator: Evaluator,
        ordinal: bool,
        null: Mapping[str, Mapping[str, float]],
    ) -> None:
        matrix.drop_aliased()
        if null:
            matrix.constrain(null)
        if ordinal and matrix.names[:1] != ["Intercept"]:
            raise ValueError("an ordinal model's thresholds are its intercept; remove the 0 or -1")
        self.matrix, self._offsets, self._evaluator = matrix, offsets, evaluator
        self._first = first = 1 if ordinal else 0
        self.names = [component + name for name in matrix.names[first:]]
        x = matrix.values
        basis = orthonormalising(x)
        # What is left of a column beyond the earlier ones, as a share of its size.
        left = 1 / (np.diag(basis) * np.sqrt((x**2).mean(0)))
        self.ill_conditioned = bool((left < _ILL_CONDITIONED).any())
        self.cells = cells_of(x) if component == MAIN and not ordinal else None
        if self.cells is not None:
            basis = self.cells.basis
        self._standardise(x, basis)
        self.offset = self.offset_on(evaluator.training)
        self.has_an_offset = bool(self.offset.any())

    def _standardise(self, x: np.ndarray, basis: np.ndarray) -> None:
        first = self._first
        self.x, self.standard_x = x[..., first:], (x @ basis)[..., first:]
        self.basis = basis[..., first:, first:]
        self.shift = -basis[..., :first, first:].sum(-2)

    def with_values(self, x: Array | None, offset: Array | None) -> "Part":
        """Return it with the matrices or the offsets of several data sets, which its arrays then
        have on a first axis. Those may be traced."""
        part = copy.copy(self)
        if x is not None:
            part._standardise(cast(np.ndarray, x), cast(np.ndarray, orthonormalising(x)))
        if offset is not None:
            part.offset = cast(np.ndarray, offset)
        return part

    def own_columns(self, matrices: Values) -> Values:
        """Return x, from other values of the whole matrix."""
        return matrices[..., self._first :]

    def least_squares(self, y: Values) -> Values:
        """The standard columns are orthogonal."""
        x = self.standard_x
        squares = namespace(x).einsum("...ij,...ij->...j", x, x)
        return each_times(each_times(y, x) / squares, self.basis.mT)

    def x_on(self, frame: Frame) -> np.ndarray:
        return self.own_columns(self.matrix.on(frame))

    def offset_on(self, frame: Frame) -> np.ndarray:
        total = np.zeros(len(frame))
        for name, node in self._offsets.items():
            values = self._evaluator.numbers(node, frame)
            frame.require(np.isfinite(values), name, values, "it must be finite")
            total += values
        return total


def _groupings(
    formula: Formula, evaluator: Evaluator, old: FirstDialect | None
) -> Iterator[Grouping]:
    for terms in gathered(formula):
        known = formula.known.get(":".join(terms[0].grouping))
        yield Grouping(terms, evaluator, old) if known is None else Known(terms, evaluator, known)
    for term in formula.random:
        if term.structure == "s":
            yield from smooths(term, evaluator)
        elif term.structure:
            yield _STRUCTURES[term.structure](term, evaluator)


class Predictors:
    """The linear predictors, the random terms and any structure of the residuals.

    Attributes:
        kept: what others have worked out from these alone, for the next data set that has them.
    """

    def __init__(
        self, formula: Formula, ordinal: bool, frame: Frame, saved: list[str] | None = None
    ) -> None:
        self.formula, self._ordinal = formula, ordinal
        self.evaluator = evaluator = Evaluator(frame, first_dialect=saved is not None)
        old = None if saved is None else FirstDialect(formula, evaluator, saved)
        matrices = {
            c: old.fixed(ordinal) if old else Matrix.of(terms, evaluator)
            for c, terms in formula.fixed.items()
        }
        self.groupings = list(_groupings(formula, evaluator, old))
        self.correlated = [own for own in self.groupings if isinstance(own, Correlated)]
        self.smooths = [own for own in self.groupings if isinstance(own, Smooth)]
        self.grouped = [own for own in self.groupings if not isinstance(own, Smooth)]
        self.residual = Residual(formula.residual, evaluator) if formula.residual else None
        self.is_structured = bool(self.correlated or self.residual)
        self.kept: dict[Hashable, object] = {}
        self.parts: dict[str, Part] = {}
        for component, matrix in matrices.items():
            offsets, null = formula.offsets[component], formula.null.get(component, {})
            self.parts[component] = Part(component, matrix, offsets, evaluator, ordinal, null)
        self.main = self.parts[MAIN]
        self.names = [name for part in self.parts.values() for name in part.names]
        self.plain_groupings = [grouping for grouping in self.groupings if grouping.is_plain]
        self._ridges: dict[bool, list[str]] = {}

    def with_values(self, x: Array | None, offset: Array | None) -> "Predictors":
        """Return the predictors with other values in their only part; see `Part`. Where x is given,
        it must have an intercept."""
        varied = copy.copy(self)
        varied.main = self.main.with_values(x, offset)
        varied.parts = {MAIN: varied.main}
        vars(varied).update(spans_the_constant=self.spans_the_constant)
        vars(varied).update(is_saturated=self.is_saturated)
        return varied

    def ridge(self, residual: bool) -> list[str]:
        if residual not in self._ridges:
            self._ridges[residual] = ridges.ridge(self.plain_groupings, residual)
        return self._ridges[residual]

    @cached_property
    def terms(self) -> Terms:
        """The places among `names` of each fixed term's columns. A term whose margins are absent
        has their columns too."""
        found: dict[str, tuple[int, ...]] = {}
        place = 0
        for component, part in self.parts.items():
            terms = self.formula.fixed[component].terms
            products = part.matrix.products
            for product in products[len(products) - len(part.names) :]:
                variables = {variable.name for variable, _ in product}
                owners = (":".join(term) for term in terms if variables and variables <= set(term))
                name = component + next(owners, "Intercept")
                found[name] = (*found.get(name, ()), place)
                place += 1
        return tuple(found.items())

    @cached_property
    def hypotheses(self) -> Columns:
        """The Type III hypothesis of each term for which that is not just that its coefficients
        are 0, as rows of weights on `names`."""
        found: Columns = {}
        places, frame = dict(self.terms), self.evaluator.training
        for component, part in self.parts.items():
            terms, columns = self.formula.fixed[component], part.matrix.names
            to_names = 1.0 * np.equal.outer([component + name for name in columns], self.names)
            for term in terms.terms:
                name = component + ":".join(term)
                if name not in places or self.formula.null:
                    continue
                own = to_names[:, places[name]].argmax(0).tolist()
                rows = hypotheses.type_three(frozenset(term), own, terms, part.matrix, frame)
                if rows is not None:
                    found[name] = rows @ to_names
        return found

    @cached_property
    def constants(self) -> Constants:
        """All that other rows need, for their columns to mean what these do."""
        matrices = [part.matrix for part in self.parts.values()]
        matrices += [matrix for grouping in self.groupings for matrix in grouping.matrices]
        variables = [variable for matrix in matrices for variable in matrix.variables.values()]
        frame = self.evaluator.training
        return replace(
            frame.constants,
            values=self.evaluator.learned_from,
            levels={variable.name: variable.levels for variable in variables if variable.levels},
            time_unit=frame.time_unit.name,
        )

    def not_estimable(self, whole: "Predictors") -> set[str]:
        """Return the parameters that do not mean here what they mean in the `whole` design."""
        names: set[str] = set()
        for component, part in self.parts.items():
            matrix = part.matrix
            is_estimable = matrix.is_estimable(set(whole.parts[component].matrix.names))
            names |= {component + matrix.names[at] for at in np.flatnonzero(~is_estimable)}
        effects = {grouping.name: grouping.effects for grouping in whole.groupings}
        for grouping in self.groupings:
            if grouping.effects != effects.get(grouping.name):
                names |= {name for entry in grouping.entries for name in entry.names}
        return names

    @cached_property
    def set_apart(self) -> np.ndarray:
        """See `between.set_apart`."""
        return between.set_apart(self.main.standard_x, self.groupings)

    @cached_property
    def spans_the_constant(self) -> bool:
        return bool(np.isclose((self.main.standard_x.mean(0) ** 2).sum(), 1))

    @cached_property
    def is_saturated(self) -> bool:
        """Whether each distinct row of the design has a mean of its own."""
        main = self.main
        unrelated = np.cos(np.arange(len(main.names)))  # weights under which only equal rows tie
        rows = np.round(main.standard_x @ unrelated + main.offset, 9)
        return len(np.unique(rows)) <= len(main.names) + self._ordinal

    def notes(self) -> list[str]:
        """What was made of the data that a reader might not expect."""
        formula, frame = self.formula, self.evaluator.training
        aliased, notes = [], []
        for component, part in self.parts.items():
            aliased += [component + name for name in part.matrix.aliased]
        for grouping in self.groupings:
            for matrix in grouping.matrices:
                aliased += [f"{name}|{grouping.name}" for name in matrix.aliased]
        if aliased[_MOST_NAMED:]:
            aliased[_MOST_NAMED:] = [f"and {len(aliased) - _MOST_NAMED:,} more"]
        if aliased:
            notes.append(f"dropped as aliased with earlier columns: {', '.join(aliased)}")
        notes += self.residual.notes() if self.residual else []
        measured = set(expressions.names_in([*formula.response, *formula.variables.values()]))
        for name, column in frame.columns.items():
            if not isinstance(column, Factor):
                continue
            notes += labels.lookalike_notes(name, column.levels)
            if name not in measured - formula.labels:
                continue
            if column.seconds is not None:
                is_date = str(column.levels[0])[4:5] == "-"
                origin = " since 1970-01-01" if is_date else ""
                notes.append(f"column {name!r} is counted in {frame.time_unit.name}{origin}")
            elif found := frame.words_among_numbers(name):
                word = column.levels[~found[1]][0]
                notes.append(f"column {name!r} is a factor, since it has {word!r} among numbers")
        return notes
