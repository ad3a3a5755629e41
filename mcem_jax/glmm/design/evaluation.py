"""The values of a formula's expressions on a table, by R's rules for each type of column."""

import ast
import math
from collections.abc import Collection

import numpy as np

from mcem_jax import labels
from mcem_jax.glmm.formula import bases, expressions, syntax
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.model.data import columns

COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


class Evaluator:
    """It learns each column's type and each transform's constants from the `training` frame,
    unless that frame has them already.

    With `first_dialect`, expressions mean what they did in the fits of format version 1: a sum of
    two tests is their OR, a value outside `levels=` is in no level, and tied knots are one.
    """

    def __init__(
        self, training: Frame, first_dialect: bool = False, open_ends: Collection[str] = ()
    ) -> None:
        self.training, self.first_dialect, self.open_ends = training, first_dialect, open_ends
        self._states: dict[tuple[ast.expr, bool], bases.Arguments] = {}
        self.learned_from = dict(training.constants.values)  # see `Constants.values`

    def value(self, node: ast.expr, frame: Frame) -> Column:
        """A factor, or an array of floats or of booleans."""
        with np.errstate(all="ignore"):
            found = self._value(node, frame)
        return found if isinstance(found, Factor) else np.broadcast_to(found, len(frame))

    def response(self, node: ast.expr) -> Column:
        """A lone column keeps its own type, for the family to judge."""
        column = self.training.columns[node.id] if isinstance(node, ast.Name) else None
        if column is None or (isinstance(column, Factor) and column.seconds is not None):
            return self.value(node, self.training)
        return column

    def basis(self, call: ast.Call, frame: Frame, centred: bool = False) -> bases.Basis:
        x, state = self.numbers(call.args[0], frame), self._states.setdefault((call, centred), {})
        frame.require(np.isfinite(x), repr(syntax.show(call.args[0])), x, "it must be finite")
        source = self.learned_from.setdefault(syntax.show(call), x)
        try:
            with np.errstate(all="ignore"):
                function, options = syntax.show(call.func), expressions.options(call)
                if not state and source is not x:
                    bases.columns(function, source, options, state, centred, self.first_dialect)
                return bases.columns(function, x, options, state, centred, self.first_dialect)
        except (ValueError, TypeError, np.linalg.LinAlgError) as error:
            raise ValueError(f"in {syntax.show(call)}: {error}") from None

    def numbers(self, node: ast.expr, frame: Frame) -> np.ndarray:
        found = self.value(node, frame)
        if isinstance(found, Factor):
            raise ValueError(f"{syntax.show(node)!r} holds labels, where numbers are needed")
        return found.astype(float)

    def _value(self, node: ast.expr, frame: Frame) -> Column:
        match node:
            case ast.Name(name):
                return self._column(name, frame)
            case ast.Constant(value):
                return np.array(value, bool if isinstance(value, bool) else float)
            case ast.UnaryOp(ast.Invert(), operand):
                return ~self._truth(operand, frame)
            case ast.UnaryOp(sign, operand):
                return expressions.ARITHMETIC[type(sign)](self.numbers(operand, frame))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                join = np.logical_and if isinstance(operator, ast.BitAnd) else np.logical_or
                return join(self._truth(left, frame), self._truth(right, frame))
            case ast.BinOp(left, operator, right):
                sides = self.numbers(left, frame), self.numbers(right, frame)
                found = expressions.ARITHMETIC[type(operator)](*sides)
                return found != 0 if self.first_dialect and _adds_tests(node) else found
            case ast.Compare(left, [operator], [right]):
                return self._compare(left, operator, right, frame)
            case ast.Call(ast.Name("I"), [inner]):
                return self._value(inner, frame)
            case ast.Call(ast.Name(name), [inner, *_]) if name in expressions.ELEMENTWISE:
                found = expressions.ELEMENTWISE[name](self.numbers(inner, frame))
                base = expressions.options(node).get("base", math.e)
                if isinstance(base, str | list):
                    raise ValueError("the base of log() must be a number")
                return found / np.log(float(base))
            case ast.Call(ast.Name(name)) if name in expressions.FACTORS:
                return self._factor(node, frame)
            case ast.Call(ast.Name(name)) if name not in bases.SEVERAL:
                return self.basis(node, frame)[1]
        raise ValueError(f"{syntax.show(node)} makes several columns, where one is needed")

    def _column(self, name: str, frame: Frame) -> Column:
        """One column, in the type that it had in training."""
        trained = self.training.columns[name]
        if isinstance(trained, Factor) and trained.seconds is None:
            self.training.check_intended_factor(name)
            return frame.factor(name)
        if isinstance(trained, Factor):
            return frame.seconds(name) / self.training.time_unit.seconds
        numbers = frame.numbers(name)
        if name not in self.open_ends:
            frame.require(np.isfinite(numbers), f"column {name!r}", numbers, "it must be finite")
        if trained.dtype != bool or self.first_dialect:
            return numbers
        remedy = "the fit took it as true or false"
        frame.require((numbers == 0) | (numbers == 1), f"column {name!r}", numbers, remedy)
        return numbers == 1

    def _known(self, node: ast.expr, frame: Frame) -> np.ndarray:
        values = self.numbers(node, frame)
        frame.require(~np.isnan(values), repr(syntax.show(node)), values, "it must be a number")
        return values

    def _truth(self, node: ast.expr, frame: Frame) -> np.ndarray:
        return self._known(node, frame) != 0

    def labelled(self, node: ast.expr, frame: Frame) -> Factor:
        if isinstance(node, ast.Name):
            return frame.factor(node.id)
        found = self.value(node, frame)
        if isinstance(found, Factor):
            return found
        frame.require(np.isfinite(found), repr(syntax.show(node)), found, "it must be finite")
        return Factor(*columns.factorize(found, ""))

    def _factor(self, call: ast.Call, frame: Frame) -> Factor:
        factor, name = self.labelled(call.args[0], frame), syntax.show(call.args[0])
        listed = expressions.options(call).get("levels")
        if listed is None or self.first_dialect:
            return Factor(factor.levels, factor.codes, factor.ordered)
        listed = listed if isinstance(listed, list) else [listed]
        if len(set(listed)) < len(listed):
            raise ValueError(f"{syntax.show(call)} lists a level twice")
        places = labels.positions(listed, factor.levels.tolist(), name)[factor.codes]
        remedy = "add it to levels=, or leave those rows out"
        frame.require(places >= 0, f"column {name!r}", factor.values, remedy)
        present, codes = np.unique(places, return_inverse=True)
        return Factor(np.array(listed, object)[present], codes, ordered=True)

    def _compare(
        self, left: ast.expr, operator: ast.cmpop, right: ast.expr, frame: Frame
    ) -> np.ndarray:
        if isinstance(operator, ast.In):
            return self._among(left, expressions.constant(right), frame)
        compare, sides = COMPARISONS[type(operator)], (left, right)
        if not any(self._holds_labels(side, frame) for side in sides):
            return compare(*(self._comparable(side, frame) for side in sides))
        if not isinstance(operator, ast.Eq | ast.NotEq):
            shown = syntax.show(ast.Compare(left, [operator], [right]))
            raise ValueError(f"{shown} orders labels; list the wanted ones with %in% c(...)")
        if not expressions.names_in([left]):
            left, right = right, left
        if expressions.names_in([right]):
            first, second = self.labelled(left, frame), self.labelled(right, frame)
            places = labels.positions(first.levels, second.levels, syntax.show(right))
            return compare(first.codes, places[second.codes])
        return compare(self._among(left, expressions.constant(right), frame), True)

    def _holds_labels(self, node: ast.expr, frame: Frame) -> bool:
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str) and labels.seconds(node.value) is None
        column = self.training.columns[node.id] if isinstance(node, ast.Name) else None
        if isinstance(column, Factor):
            return column.seconds is None
        return isinstance(self.value(node, frame), Factor)

    def _comparable(self, node: ast.expr, frame: Frame) -> np.ndarray:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return np.array(labels.seconds(node.value)) / self.training.time_unit.seconds
        return self._known(node, frame)

    def _among(self, node: ast.expr, wanted: expressions.Constant, frame: Frame) -> np.ndarray:
        if not expressions.names_in([node]):
            raise ValueError(f"a comparison of {syntax.show(node)} names no column")
        factor = self.labelled(node, frame)
        wanted = wanted if isinstance(wanted, list) else [wanted]
        places = labels.positions(wanted, factor.levels.tolist(), syntax.show(node))
        return (places >= 0)[factor.codes]


def _adds_tests(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left, ast.Add() | ast.Mult(), right):
            return all(isinstance(side, ast.Compare) or _adds_tests(side) for side in (left, right))
    return False
