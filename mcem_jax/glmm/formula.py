"""An lme4 formula, read and checked without its data."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from mcem_jax.glmm import expressions, syntax
from mcem_jax.glmm.terms import Terms

LONGEST = 10_000  # characters
MOST_RANDOM_TERMS = 50  # each is traced and compiled on its own


@dataclass(frozen=True)
class RandomTerm:
    terms: Terms
    grouping: tuple[str, ...]  # columns
    correlated: bool


class Formula:
    """The response, the fixed terms, the offsets and the random terms."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ValueError(f"the formula must be text such as 'y ~ x + (1|g)', not {text!r}")
        if len(text) > LONGEST:
            raise ValueError(f"the formula is longer than the limit of {LONGEST:,} characters")
        self.text = text.strip()
        self.offsets: dict[str, ast.expr] = {}
        self.random: list[RandomTerm] = []
        shown = repr(self.text if len(self.text) <= 100 else self.text[:100] + "…")
        try:
            left, right = syntax.sides(self.text)
            self.response = _response(left)
            self.fixed = Terms.of(right, self._variable, self._set_aside)
            if (self.show(left),) in self.fixed.terms:
                raise ValueError("the response is also one of its own terms")
        except RecursionError:
            raise ValueError(f"the formula {shown} is past the limit on nesting") from None
        except ValueError as error:
            raise ValueError(f"in the formula {shown}: {error}") from None
        # The columns of the right-hand side. As in R, a term that is taken out still counts.
        self.predictors = expressions.names_in([right])
        self.columns = expressions.names_in([left, right])

    @cached_property
    def variables(self) -> dict[str, ast.expr]:
        """Those of the fixed and the random terms."""
        every = [self.fixed, *(term.terms for term in self.random)]
        return {name: node for terms in every for name, node in terms.variables.items()}

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are labels whatever they hold: groupings, and those in `factor()`."""
        groupings = {name for term in self.random for name in term.grouping}
        return groupings | expressions.declared_factors([*self.response, *self.variables.values()])

    def needs(self, random: bool) -> list[str]:
        """The columns of a prediction without groups, with the random terms' slopes or not."""
        nodes: Iterable[ast.expr] = (self.variables if random else self.fixed.variables).values()
        return expressions.names_in([*nodes, *self.offsets.values()])

    def show(self, node: ast.expr) -> str:
        return syntax.show(node, carets="^" in self.text)

    def _variable(self, node: ast.expr) -> str:
        if _is_bar(node) or _calls(node, "offset"):
            kind = "a random term" if _is_bar(node) else "an offset"
            raise ValueError(f"{kind} must stand alone, added with '+'")
        expressions.check(node)
        is_test = isinstance(node, ast.Compare | ast.UnaryOp | ast.BinOp) and syntax.is_enclosed(
            node
        )
        if not (isinstance(node, ast.Name | ast.Call) or is_test):
            raise ValueError(f"{self.show(node)} is not a term; put arithmetic inside I()")
        if not expressions.names_in([node]):
            raise ValueError(f"{self.show(node)} names no column")
        return self.show(node)

    def _set_aside(self, node: ast.expr) -> bool:
        """Take an offset or a random term out of the sum."""
        match node:
            case ast.Call(ast.Name("offset"), [value], []):
                expressions.check(value)
                self.offsets[self.show(node)] = value
            case ast.BinOp(left, bar, right) if _is_bar(node):
                if not syntax.is_enclosed(node):
                    raise ValueError("put each random term in parentheses, as in (1|g)")
                terms = Terms.of(left, self._variable)
                if not (terms.intercept or terms.terms):
                    raise ValueError("a random term has nothing before its bar")
                groupings = Terms.of(right, _grouping).terms
                if not groupings:
                    raise ValueError("a random term has no grouping after its bar")
                self.random += [RandomTerm(terms, g, isinstance(bar, ast.BitOr)) for g in groupings]
                if len(self.random) > MOST_RANDOM_TERMS:
                    raise ValueError(f"it is past the limit of {MOST_RANDOM_TERMS} random terms")
            case _:
                return False
        return True


def _response(node: ast.expr) -> list[ast.expr]:
    parts = [node]
    if isinstance(node, ast.Call) and _calls(node, "cbind"):
        parts = node.args
        if len(parts) != 2 or node.keywords:
            raise ValueError("cbind takes two arguments, the successes and the failures")
    for part in parts:
        expressions.check(part)
    if not expressions.names_in(parts):
        raise ValueError("the response names no column")
    return parts


def _calls(node: ast.expr, name: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name


def _is_bar(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitXor)


def _grouping(node: ast.expr) -> str:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("factor" | "C"), [ast.Name(name)], []):
            return name
    raise ValueError("a grouping must be a column, or columns joined by ':', '/' or '*'")
