"""Data sets that differ from a design only in their responses, weights, offsets and covariates."""

import ast
from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np

from mcem_jax.arrays import Array, Row, namespace, total
from mcem_jax.glmm import families
from mcem_jax.glmm.design import stacked
from mcem_jax.glmm.design.design import SIMULATED, Design
from mcem_jax.glmm.design.matrices import Matrix, Variable, triangle_of
from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import MAIN, Formula
from mcem_jax.glmm.frame import Factor, Frame

# What is left of a unit column beyond the earlier ones. A data set with less is bound by itself,
# which finds whether its columns are aliased.
_APART = 1e-6


class Varied(NamedTuple):
    """The values in which some data sets differ from a design. Each array has those data sets on
    its first axis, and may be on a device. A field that is None is as the design has it."""

    y: Array  # NaN in a data set that must be read by itself
    x: Array | None = None  # the main predictor's matrix
    offset: Array | None = None
    trials: Array | None = None
    weights: Array | None = None  # the counts or the precisions

    @classmethod
    def of(cls, design: Design, differing: Row) -> "Varied | None":
        """Return None if these columns change more than that."""
        read = {*design.formula.columns, SIMULATED}
        differing = {name: values for name, values in differing.items() if name in read}
        if not (differing and _may_differ(design, differing)):
            return None
        xp = namespace(*differing.values())
        frame = design.frame
        columns = {name: _in_the_frame(frame, values) for name, values in differing.items()}
        with np.errstate(all="ignore"):
            found, checks = _read(design, columns)
        for name in differing.keys() & frame.gaps.keys():
            checks.append(xp.isnan(differing[name][:, frame.gaps[name]]).all(1))
        is_valid = xp.stack(checks).all(0)
        if is_valid.all():
            return found
        return found._replace(y=xp.where(is_valid[:, None], found.y, np.nan))

    def response(self, design: Design) -> families.Response:
        response = design.response.with_values(self.y, self.trials)
        if self.weights is None:
            return response
        return design.family.weighted(response, cast(np.ndarray, self.weights))

    def usable(self) -> np.ndarray:
        """Return the places of those that are finite, with columns that are clearly apart."""
        xp = namespace(self.y)
        is_usable = xp.isfinite(self.y).all(1)
        if self.x is not None:
            sizes = xp.sqrt((self.x**2).sum(1, keepdims=True))
            left = xp.linalg.diagonal(triangle_of(self.x / sizes))
            is_usable &= (abs(left) > _APART).all(1)
        return np.flatnonzero(np.asarray(is_usable))


def _changing(nodes: Iterable[ast.expr], differing: Row) -> list[ast.expr]:
    """Return the expressions that read any of these columns."""
    return [node for node in nodes if stacked.differs(node, differing)]


def _may_differ(design: Design, differing: Row) -> bool:
    """Return whether each of these columns enters the model only in ways that `Varied` has."""
    formula, frame = design.formula, design.frame
    are_numbers = all(values.dtype.kind in "biuf" for values in differing.values())
    if not are_numbers or any(isinstance(frame.columns[name], Factor) for name in differing):
        return False
    if not differing.keys().isdisjoint(_in_other_terms(formula)):
        return False
    of_response = _changing(formula.response, differing)
    of_offsets = _changing(formula.offsets[MAIN].values(), differing)
    of_covariates = _changing(formula.fixed[MAIN].variables.values(), differing)
    is_simulated = SIMULATED in frame.columns
    if of_response and (formula.censored or is_simulated):
        return False
    if formula.weights in differing and (is_simulated or not _may_have_other_weights(design)):
        return False
    if of_offsets and not _may_have_other_offsets(design):
        return False
    if of_covariates and not _may_have_other_covariates(design):
        return False
    nodes = [*of_response, *of_offsets, *of_covariates]
    return all(stacked.is_arithmetic(node, design, differing) for node in nodes)


def _may_have_other_weights(design: Design) -> bool:
    """Return whether other weights leave the rows and the covariance as they are. A weight of 0
    leaves its row out, and a structure has the weights in its covariance."""
    return bool(design.frame.complete.all()) and not design.predictors.is_structured


def _may_have_other_offsets(design: Design) -> bool:
    """Return whether other offsets leave what the design says of the parameters as it is."""
    predictors = design.predictors
    is_binary = design.family.categories(design.response) == 2
    return len(predictors.parts) == 1 and (not is_binary or _has_one_verdict(predictors))


def _in_other_terms(formula: Formula) -> set[str]:
    """Return the columns that any but the main predictor's fixed terms and offsets read."""
    terms = [term for term in (*formula.random, formula.residual) if term is not None]
    nodes = [node for term in terms for node in (*term.terms.variables.values(), *term.places)]
    for component in formula.fixed.keys() - {MAIN}:
        nodes += formula.fixed[component].variables.values()
        nodes += formula.offsets[component].values()
    return {*names_in(nodes), *(name for term in terms for name in term.grouping)}


def _may_have_other_covariates(design: Design) -> bool:
    """Return whether other values leave which parameters there are, and what the design says of
    them, as they are."""
    predictors = design.predictors
    main, matrix = predictors.main, predictors.main.matrix
    has_every_column = "Intercept" in matrix.names and not (matrix.aliased or design.formula.null)
    is_dense = len(predictors.parts) == 1 and main.cells is None and design.frame.complete.all()
    if predictors.is_structured:
        return False
    return bool(has_every_column and is_dense and _has_one_verdict(predictors))


def _has_one_verdict(predictors: Predictors) -> bool:
    """Return whether the variances are identified or not, whatever the rows' own noise."""
    return predictors.ridge(True) == predictors.ridge(False)


def _in_the_frame(frame: Frame, values: Array) -> Array:
    """Return a column of several data sets as floats, without the rows that the frame lacks."""
    if not frame.complete.all():
        values = values[:, frame.complete]
    return values.astype(float, copy=False)


def _read(design: Design, columns: Row) -> tuple[Varied, list[Array]]:
    """Return the data sets with these columns, and the checks that each has passed or failed."""
    formula = design.formula
    xp = namespace(*columns.values())
    shape = next(iter(columns.values())).shape
    checks = [xp.isfinite(values).all(1) for values in columns.values()]
    found = Varied(xp.broadcast_to(columns.get(SIMULATED, design.response.y), shape))

    weights = columns.get(formula.weights or "")
    if weights is not None:
        checks.append((weights > 0).all(1))
        found = found._replace(weights=weights)
    has_other_trials = design.response.is_share and weights is not None
    if has_other_trials or _changing(formula.response, columns):
        parts = [stacked.values(node, design, columns) for node in formula.response]
        parts = [xp.broadcast_to(part, shape) for part in parts]
        own_weights = design.frame.weights if weights is None else weights
        response, is_valid = stacked.response(design, parts, own_weights)
        checks.append(is_valid)
        found = found._replace(y=response.y)
        if response.trials is not None and (response.trials != design.response.trials).any():
            found = found._replace(trials=response.trials)

    offsets = formula.offsets[MAIN].values()
    if _changing(offsets, columns):
        offset = total(stacked.values(node, design, columns) for node in offsets)
        checks.append(xp.isfinite(offset).all(1))
        checks.append(offset.any(1) == design.predictors.main.has_an_offset)
        found = found._replace(offset=offset)

    variables = design.predictors.main.matrix.variables.values()
    changing = [own for own in variables if stacked.differs(own.node, columns)]
    if changing:
        covariates = {own: stacked.values(own.node, design, columns) for own in changing}
        checks += [xp.isfinite(values).all(1) for values in covariates.values()]
        found = found._replace(x=_matrices(design, covariates))
    return found, checks


def _matrices(design: Design, covariates: dict[Variable, Array]) -> Array:
    """Return (data sets, rows, columns). A column is the product of its variables' own."""
    matrix, (first, *_) = design.predictors.main.matrix, covariates.values()
    xp, columns = namespace(first), []
    for name, product in zip(matrix.names, matrix.products, strict=True):
        constant = [(variable, key) for variable, key in product if variable not in covariates]
        column = Matrix([(name, constant)], design.frame).values[:, 0]
        for variable, key in product:
            if (values := covariates.get(variable)) is not None:
                column = column * (values == key if variable.boolean else values)
        columns.append(xp.broadcast_to(column, first.shape))
    return xp.stack(columns, 1).mT
