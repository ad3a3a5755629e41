"""The right-hand side of a formula on a table: all that data sets on one design share."""

from functools import cached_property

import numpy as np

from mcem_jax import labels
from mcem_jax.glmm import degeneracy, expressions, families
from mcem_jax.glmm.evaluation import Evaluator
from mcem_jax.glmm.formula import Formula
from mcem_jax.glmm.frame import Factor, Frame
from mcem_jax.glmm.groupings import groupings
from mcem_jax.glmm.matrices import Matrix, orthonormalising
from mcem_jax.glmm.migration import FirstDialect

_ILL_CONDITIONED = 0.02  # from here float32 loses too many digits on the users' own columns


class Predictors:
    def __init__(
        self,
        formula: Formula,
        family: families.Family,
        frame: Frame,
        saved: list[str] | None = None,
    ) -> None:
        self.formula, self._ordinal = formula, isinstance(family, families.Ordinal)
        self.evaluator = Evaluator(frame, first_dialect=saved is not None)
        old = None if saved is None else FirstDialect(formula, self.evaluator, saved)
        self.fixed = old.fixed(self._ordinal) if old else Matrix.of(formula.fixed, self.evaluator)
        self.groupings = groupings(formula, self.evaluator, old)
        self.fixed.drop_aliased()
        self.names, self.x = self.fixed.names, self.fixed.values
        self.basis = orthonormalising(self.x)
        self.standard_x, self.shift = self.x @ self.basis, np.zeros(len(self.names))
        # What is left of a column beyond the earlier ones, as a share of its size.
        left = 1 / (np.diag(self.basis) * np.sqrt((self.x**2).mean(0)))
        self.ill_conditioned = bool((left < _ILL_CONDITIONED).any())
        if self._ordinal:
            if self.names[:1] != ["Intercept"]:
                raise ValueError(
                    "an ordinal model's thresholds are its intercept; remove the 0 or -1"
                )
            self.names, self.x, self.standard_x = (
                self.names[1:],
                self.x[:, 1:],
                self.standard_x[:, 1:],
            )
            self.shift, self.basis = -self.basis[0, 1:], self.basis[1:, 1:]
        self.offset = self.offset_on(frame)
        self._ridges: dict[bool, list[str]] = {}

    def ridge(self, residual: bool) -> list[str]:
        if residual not in self._ridges:
            self._ridges[residual] = degeneracy.ridge(self.groupings, residual)
        return self._ridges[residual]

    @cached_property
    def spans_the_constant(self) -> bool:
        return bool(np.isclose((self.standard_x.mean(0) ** 2).sum(), 1))

    @cached_property
    def is_saturated(self) -> bool:
        """Whether each distinct row of the design has a mean of its own."""
        rows = np.round(self.standard_x @ np.cos(np.arange(len(self.names))) + self.offset, 9)
        return len(np.unique(rows)) <= len(self.names) + self._ordinal

    def least_squares(self, y: np.ndarray) -> np.ndarray:
        return self.basis @ (y @ self.standard_x) / len(y)

    def x_on(self, frame: Frame) -> np.ndarray:
        return self.fixed.on(frame)[:, int(self._ordinal) :]

    def offset_on(self, frame: Frame) -> np.ndarray:
        total = np.zeros(len(frame))
        for name, node in self.formula.offsets.items():
            values = self.evaluator.numbers(node, frame)
            frame.require(np.isfinite(values), name, values, "it must be finite")
            total += values
        return total

    def notes(self) -> list[str]:
        """What was made of the data that a reader might not expect."""
        formula, frame, notes = self.formula, self.evaluator.training, []
        aliased = self.fixed.aliased + [
            f"{name}|{g.name}" for g in self.groupings for m in g.matrices for name in m.aliased
        ]
        if aliased:
            notes.append(f"dropped as aliased with earlier columns: {', '.join(aliased)}")
        measured = set(expressions.names_in([*formula.response, *formula.variables.values()]))
        for name, column in frame.columns.items():
            if not isinstance(column, Factor):
                continue
            notes += labels.lookalike_notes(name, column.levels)
            if name not in measured - formula.labels:
                continue
            if column.seconds is not None:
                origin = " since 1970-01-01" * (str(column.levels[0])[4:5] == "-")
                notes.append(f"column {name!r} is counted in {frame.time_unit.name}{origin}")
            elif found := frame.words_among_numbers(name):
                word = column.levels[~found[1]][0]
                notes.append(f"column {name!r} is a factor, since it has {word!r} among numbers")
        return notes
