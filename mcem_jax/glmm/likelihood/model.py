"""A formula and a family as a kind of model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mcem_jax.arrays import Columns, Row
from mcem_jax.glmm import families
from mcem_jax.glmm.design import constants
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.families import own_family
from mcem_jax.glmm.formula import expressions
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import DISPERSION, ZEROS, Formula
from mcem_jax.glmm.frame import Constants, Factor, Frame, Orders
from mcem_jax.glmm.likelihood import binding, degeneracy, together
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import Options
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.hierarchical import Hierarchical


class FormulaModel(Hierarchical):
    """A `Hierarchical` model whose parameters and effects are settled when it meets its data."""

    _orders: Orders = {}  # of the factors' levels, where a batch or a pilot sets them
    _constants = Constants()  # likewise
    _responses_as = ""  # the column that `responses=` fills, if not the formula's own
    has_coefficients = True

    def __init__(self, formula: Formula, family: families.Family) -> None:
        self.formula, self.family = formula, family
        if DISPERSION in formula.fixed and not family.own:
            raise ValueError(f'family "{family.name}" has no dispersion parameter to model')
        if ZEROS in formula.fixed and (formula.censored or isinstance(family, families.Ordinal)):
            raise ValueError("zero_inflation does not go with an ordinal or a censored response")
        is_plainly_normal = family == families.Gaussian("identity") and not formula.censored
        if formula.residual and not is_plainly_normal:
            raise ValueError(
                "residual= is for a normal response with the identity link and no censoring; for "
                "another, add a term such as ar1(time|id) or (0 + visit|id)"
            )
        if formula.residual and len(formula.fixed) > 1:
            raise ValueError("residual= does not go with dispersion or zero_inflation")

    def guarded(self) -> Self:
        return self._with(family=own_family.with_guards(self.family))

    def coded_like(self, bound: Bound, time_unit: str) -> Self:
        assert isinstance(bound, binding.BoundFormula)
        given = replace(self._constants, time_unit=time_unit)
        return self._with(_orders=self._orders_in(bound.design), _constants=given)

    def _orders_in(self, design: Design) -> Orders:
        measured = names_in([*self.formula.response, *self.formula.variables.values()])
        found = design.frame.columns
        return {name: own for name in measured if isinstance(own := found.get(name), Factor)}

    def _design_of(self, data: object) -> Design:
        return Design.of(self.formula, self.family, data, self._orders, self._constants)

    def design_for_responses(self, data: object) -> tuple[str, Columns]:
        formula, present = self.formula, columns.names_of(data)
        name = self._responses_as or names_in(formula.response)[0]
        if formula.censored and not self._responses_as:
            raise ValueError("responses= does not go with censored(), which needs two columns")
        if name in (*formula.predictors, formula.weights):
            raise ValueError(f"responses= takes the place of {name!r}, which is also a predictor")
        others = [column for column in formula.columns if column != name]
        self._predictors_of(data, others, True)  # for its errors
        return name, {column: columns.sliceable(data, column) for column in others or present[:1]}

    def _predictors_of(
        self, data: object, names: list[str], among: np.ndarray | bool
    ) -> Predictors:
        formula = self.formula
        frame = Frame.of(data, names, formula.weights, formula.open_ends, among)
        found = constants.of_all_rows(formula, data, frame, self._constants)
        frame = replace(frame.reordered(self._orders), constants=found)
        return Predictors(formula, isinstance(self.family, families.Ordinal), frame)

    def coded_by(self, table: Columns, is_seen: np.ndarray) -> Self:
        names = [name for name in self.formula.columns if name in table]
        whole = self._predictors_of(table, names, is_seen)
        return self._with(_constants=replace(whole.constants, is_partial=True))

    def groupings(self, names: list[str]) -> list[tuple[str, ...]]:
        if self.formula.known:
            raise ValueError("resample does not go with known=, whose matrix has no copies' labels")
        # A column that is in a fixed term too must keep its values.
        nodes = [node for own in self.formula.fixed.values() for node in own.variables.values()]
        fixed, found = expressions.names_in(nodes), []
        for term in (*self.formula.random, self.formula.residual):
            if term and term.structure != "s":
                found.append(tuple(name for name in term.grouping if name not in fixed))
                if term.grouping and not found[-1]:
                    raise ValueError(
                        f"resample must relabel the grouping {':'.join(term.grouping)!r}, which is "
                        "in a fixed term too; give the fixed term a copy of that column"
                    )
        return found

    def _join(self, data: Any, options: Options) -> binding.BoundFormula:
        design = self._design_of(data)
        held = ~np.isnan(binding.parameters(design).targets(options.fixed))
        unrestricted = held if options.reml else None
        bound: binding.BoundFormula
        structure = None
        if options.any_units or design.predictors.residual is not None:
            structure = binding.structure_for(design, options.fixed)
        if options.any_coordinates:
            has_programs = not options.any_units or binding.needs_programs(design)
            shares_programs = options.shares_programs and has_programs
            bound = binding.standardised(
                design, options.padding, shares_programs, unrestricted, structure
            )
        else:
            bound = binding.plain(design, options.padding, structure=structure)
        coefficients = len(design.predictors.names)
        settles_variances = options.penalised or held[coefficients:].any()
        is_normal = self.family == families.Gaussian("identity")
        is_simple = degeneracy.is_simple(design.predictors, design.response)
        if is_normal and is_simple and not settles_variances:
            degeneracy.refuse_an_effect_for_each_row(design.predictors)
        return bound.holding(held, options.penalised).restricted(unrestricted)

    def _vary(self, bound: Bound, differing: Row, options: Options) -> Stack | None:
        if not (self.family.is_built_in and isinstance(bound, binding.StandardFormula)):
            return None
        start = {} if options.start is None else options.start
        if not (isinstance(start, Mapping) and bound.starts_alike(start)):
            return None
        varied = Varied.of(bound.design, differing)
        if varied is None:
            return None
        if options.only_checks:
            return Stack.repeating(bound, varied.usable())
        if not together.is_possible(bound, varied):
            return None
        held = ~np.isnan(bound.space.targets(options.fixed))
        return together.stack(bound, varied, start, held, options)
