"""R's algebra of model terms, and its choice between contrasts and indicators for each factor."""

import ast
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import product

from mcem_jax.glmm.formula import syntax

MOST_TERMS = 2_000  # after `*` and `^` are expanded
_MOST_PRODUCTS = 100 * MOST_TERMS  # formed on the way, since many may turn out equal
_HIGHEST_POWER = 11  # of a sum; with a higher one, its terms would be past the limit

Term = tuple[str, ...]  # the variables in a product
Coding = dict[str, bool]  # for each variable of a product: whether a factor has all its levels


@dataclass(frozen=True)
class Terms:
    """A right-hand side without bars or offsets."""

    intercept: bool
    terms: tuple[Term, ...]  # main effects first
    variables: dict[str, ast.expr]  # those that the terms use, in the order of first mention

    @classmethod
    def of(
        cls,
        node: ast.expr,
        name: Callable[[ast.expr], str],
        aside: Callable[[ast.expr], bool] = lambda node: False,
    ) -> "Terms":
        """Expand a tree. `name` checks a variable; `aside` may claim a summand for itself."""
        expansion = _Expansion(name, aside)
        terms = sorted(expansion.terms(node, True, True), key=len)
        used = {variable for term in terms for variable in term}
        variables = {name: tree for name, tree in expansion.variables.items() if name in used}
        return cls(expansion.intercept, tuple(terms), variables)

    def has_margins(self, variable: str, factors: Collection[str]) -> bool:
        """Whether each term that has this variable is also in the model without it."""
        present = set(map(frozenset, self.terms))
        if self.intercept or any((factor,) in self.terms for factor in factors):
            present.add(frozenset())
        return all(term - {variable} in present for term in present if variable in term)

    def codings(self, factors: Collection[str]) -> list[Coding]:
        """Each term as `model.matrix` codes it.

        A factor takes contrasts where the rest of its term lies within an earlier term. With no
        intercept, the first factor that would take contrasts takes indicators.
        """
        sets = [frozenset(term) for term in self.terms]
        lacks_the_constant = not self.intercept
        codings = []
        for index, term in enumerate(self.terms):
            coding = dict.fromkeys(term, False)
            for factor in (name for name in self.variables if name in coding and name in factors):
                rest = sets[index] - {factor}
                coding[factor] = bool(rest) and not any(rest <= other for other in sets[:index])
                if lacks_the_constant and not coding[factor]:
                    coding[factor], lacks_the_constant = True, False
            codings.append(coding)
        return codings


def without_overlap(codings: list[Coding], intercept: bool) -> list[Coding]:
    """Codings of the same span in which no column repeats what earlier ones span.

    A factor's indicators span the constant and its contrasts, so a coding is a union of products
    of contrasts. Those that are new are kept, and joined into indicators again where they can be.
    """
    spanned: set[frozenset[str]] = {frozenset()} if intercept else set()
    result = []
    for coding in codings:
        choices = [[[name], []] if full else [[name]] for name, full in coding.items()]
        pieces = [sum(choice, []) for choice in product(*choices)]
        new = [dict.fromkeys(piece, False) for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        result += _joined(new)
    return result


def _joined(pieces: list[Coding]) -> list[Coding]:
    kept: list[Coding] = []
    for piece in sorted(pieces, key=len):
        for other in kept:
            extra = [name for name, full in piece.items() - other.items()]
            if len(extra) == 1 == len(piece) - len(other) and not piece[extra[0]]:
                kept = _joined([*(k for k in kept if k is not other), piece | {extra[0]: True}])
                break
        else:
            kept.append(piece)
    return kept


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > MOST_TERMS:
            raise ValueError(f"it expands to more than the limit of {MOST_TERMS:,} terms")
    return list(found.values())


class _Expansion:
    def __init__(self, name: Callable[[ast.expr], str], aside: Callable[[ast.expr], bool]) -> None:
        self.name, self.aside = name, aside
        self.intercept, self.formed = True, 0
        self.variables: dict[str, ast.expr] = {}

    def terms(self, node: ast.expr, added: bool, summand: bool = False) -> list[Term]:
        """The terms of a node, which is `added` unless it stands under an odd number of minuses."""
        if summand and self.aside(node):
            return []
        match node:
            case ast.Constant(value=0 | 1 as value):
                self.intercept = added == bool(value)
                return []
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.terms(operand, added, summand)
            case ast.UnaryOp(ast.USub(), operand):
                self.terms(operand, not added)
                return []
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, added, summand)
            case ast.BinOp(left, ast.Pow(), right):
                return self._power(left, right, added)
            case ast.BinOp(
                left, ast.MatMult() | ast.Mult() | ast.Div() as operator, right
            ) | ast.Compare(left, [ast.In() as operator], [right]):
                return self._join(self.terms(left, added), operator, self.terms(right, added))
        name = self.name(node)
        self.variables.setdefault(name, node)
        return [(name,)]

    def _sum(self, node: ast.expr, added: bool, summand: bool) -> list[Term]:
        later = []  # a loop, since a sum of hundreds of columns is as deep as it is long
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            later.append(node)
            node = node.left
        terms = {frozenset(term): term for term in self.terms(node, added, summand)}
        for step in reversed(later):
            plus = isinstance(step.op, ast.Add)
            for term in self.terms(step.right, added == plus, summand and plus):
                if plus:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
        return _distinct(terms.values())

    def _products(self, left: list[Term], right: list[Term]) -> list[Term]:
        self.formed += len(left) * len(right)
        if self.formed > _MOST_PRODUCTS:
            raise ValueError(f"it expands to more than the limit of {MOST_TERMS:,} terms")
        return _distinct(first + second for first, second in product(left, right))

    def _join(self, left: list[Term], operator: ast.AST, right: list[Term]) -> list[Term]:
        if isinstance(operator, ast.MatMult):
            return self._products(left, right)
        if isinstance(operator, ast.In):
            return self._products(left, [sum(right, ())])
        if not left and right:
            raise ValueError("a '*' or '/' has no term on its left")
        if isinstance(operator, ast.Mult):
            return _distinct([*left, *right, *self._products(left, right)])
        return _distinct([*left, *self._products([sum(left, ())], right)])

    def _power(self, base: ast.expr, power: ast.expr, added: bool) -> list[Term]:
        order = power.value if isinstance(power, ast.Constant) else None
        if not (
            isinstance(base, ast.BinOp) and isinstance(order, int) and 0 < order <= _HIGHEST_POWER
        ):
            shown = syntax.show(base) if isinstance(base, ast.Name) else "x"
            raise ValueError(
                f"'^' crosses a sum of terms, up to {_HIGHEST_POWER} deep; "
                f"for a power write I({shown}^2)"
            )
        terms = first = self.terms(base, added)
        for _ in range(order - 1):
            terms = self._products(first, terms)
        return terms
