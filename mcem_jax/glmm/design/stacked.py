"""A formula's response and its other expressions, on the columns of many data sets at once.

The data sets are on the first axis, and their arrays may be on a device. Nothing here raises an
error. A data set that it cannot vouch for is read by itself, and that names any fault.
"""

import ast
import math

import numpy as np

from mcem_jax.arrays import Array, Row, namespace, total
from mcem_jax.glmm import families
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.evaluation import COMPARISONS, Evaluator
from mcem_jax.glmm.families.base import is_count, rounded
from mcem_jax.glmm.formula import expressions


def differs(node: ast.expr, differing: Row) -> bool:
    """Return whether an expression reads any of these columns."""
    return not differing.keys().isdisjoint(expressions.names_in([node]))


def is_arithmetic(node: ast.expr, design: Design, differing: Row) -> bool:
    """Return whether an expression is worked out row by row from any columns that differ."""
    if not differs(node, differing):
        return isinstance(Evaluator(design.frame).value(node, design.frame), np.ndarray)
    match node:
        case ast.Name():
            return True
        case ast.Call(ast.Name(name), [inner, *_]) if name in ("I", *expressions.ELEMENTWISE):
            operands = [inner]
        case ast.UnaryOp(operator, operand) if type(operator) in expressions.ARITHMETIC:
            operands = [operand]
        case ast.BinOp(left, operator, right) if type(operator) in expressions.ARITHMETIC:
            operands = [left, right]
        case ast.Compare(left, [operator], [right]) if type(operator) in COMPARISONS:
            operands = [left, right]
        case _:
            return False
    is_text = any(isinstance(getattr(own, "value", None), str) for own in operands)
    return not is_text and all(is_arithmetic(own, design, differing) for own in operands)


def values(node: ast.expr, design: Design, differing: Row) -> Array:
    """Evaluate an expression that `is_arithmetic`. The result is (data sets, rows) if it reads a
    column that differs, and else (rows,)."""
    if not differs(node, differing):
        return Evaluator(design.frame).numbers(node, design.frame)
    xp = namespace(*differing.values())
    match node:
        case ast.Name(name):
            return differing[name]
        case ast.Call(ast.Name("I"), [inner]):
            return values(inner, design, differing)
        case ast.Call(ast.Name(name), [inner, *_]):
            base = expressions.options(node).get("base", math.e)
            assert not isinstance(base, str | list)
            return getattr(xp, name)(values(inner, design, differing)) / np.log(float(base))
        case ast.UnaryOp(sign, operand):
            function = getattr(xp, expressions.ARITHMETIC[type(sign)].__name__)
            return function(values(operand, design, differing))
        case ast.BinOp(left, operator, right):
            function = getattr(xp, expressions.ARITHMETIC[type(operator)].__name__)
            return function(values(left, design, differing), values(right, design, differing))
    assert isinstance(node, ast.Compare)
    first, second = (values(side, design, differing) for side in (node.left, *node.comparators))
    truths = getattr(xp, COMPARISONS[type(node.ops[0])].__name__)(first, second)
    return xp.where(xp.isnan(first) | xp.isnan(second), np.nan, truths)


def response(
    design: Design, parts: list[Array], weights: Array | None
) -> tuple[families.Response, Array]:
    """Return the responses, and which data sets have a valid one of the design's own kind.

    Args:
        parts: the values of the response's expressions, each (data sets, rows).
        weights: those of the data sets, or the design's.
    """
    family, like = design.family, design.response
    if isinstance(family, families.Ordinal):
        return _ratings(like, parts[0])
    if like.trials is not None:
        return _successes(family, like, parts, weights)
    (y,) = parts
    if isinstance(family, families.Binomial):
        return like.with_values(y), ((y == 0) | (y == 1)).all(1)
    return like.with_values(y), namespace(y).all(family.takes(y), 1)


def _ratings(like: families.Response, ratings: Array) -> tuple[families.Response, Array]:
    """Return ordinal responses as codes, and which data sets have just the design's categories.
    Any other would have other thresholds."""
    assert like.labels is not None
    xp = namespace(ratings)
    is_in = xp.stack([ratings == label for label in like.labels.tolist()])
    codes = total(float(code) * rows for code, rows in enumerate(is_in))
    has_every_category = is_in.any(2).all(0)
    has_no_other = is_in.any(0).all(1)
    return like.with_values(codes), has_every_category & has_no_other


def _successes(
    family: families.Family, like: families.Response, parts: list[Array], weights: Array | None
) -> tuple[families.Response, Array]:
    """Return binomial responses with their trials, and which data sets are valid. The `parts` are
    the successes and the failures, or else the successes as shares of the weights."""
    assert like.trials is not None
    xp = namespace(parts[0])
    if like.is_share:
        (shares,) = parts
        assert weights is not None
        y = rounded(shares * weights)
        trials = xp.broadcast_to(rounded(weights), y.shape)
        is_valid = ((shares >= 0) & (shares <= 1) & is_count(y) & is_count(trials)).all(1)
        is_valid &= (shares % 1 != 0).any(1)  # or else its weights would count identical rows
    else:
        y, failures = map(rounded, parts)
        trials = y + failures
        is_valid = (is_count(y) & is_count(failures)).all(1)
    # Single trials identify less, and the beta-binomial family refuses them.
    most = trials.max(1)
    is_valid &= (most == 1) if family.categories(like) else (most > 1)
    return like.with_values(y, trials=trials), is_valid
