"""Reading an lme4 formula.

Each column name is replaced by an alias that is a plain identifier, and R's operators by Python's,
so that `ast` can parse the formula. Nothing reaches formulaic before its whole tree is checked.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from mcem_jax.glmm import expressions

LONGEST = 10_000  # characters
DEEPEST = 20  # parentheses
MOST_TERMS = 2_000  # after `*` and `^` are expanded

_MARK = "\u1401"  # a letter that no function's name contains
_ALIAS = re.compile(f"{_MARK}(\\d+){_MARK}")
_TOKEN = re.compile(
    r"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<text>"[^"\\`\n{}()]*"|'[^'\\`\n{}()]*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)(?P<use>(?=\s*(?:\(|=(?!=))))?
      | (?P<operator>\*\*|\|\||[=!<>]=|[-+*/^:|&~(),=<>\[\]])
    )""",
    re.VERBOSE,
)
_PYTHON = {":": "@", "^": "**", "||": "&"}
_WORDS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}
_SYNONYMS = {"as.factor": "factor"}


@dataclass(frozen=True)
class Terms:
    """A right-hand side without bars or offsets."""

    text: str  # for formulaic, in aliases
    nodes: tuple[ast.expr, ...]
    plain: tuple[str, ...] | None  # "1" and the aliases, if it is only a sum of those


@dataclass(frozen=True)
class RandomTerm:
    terms: Terms
    grouping: tuple[str, ...]  # aliases
    correlated: bool


class Formula:
    """A checked formula. `columns` maps each alias to its column."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ValueError(f"the formula must be text such as 'y ~ x + (1|g)', not {text!r}")
        if len(text) > LONGEST:
            raise ValueError(f"the formula is longer than the limit of {LONGEST:,} characters")
        self.text = text.strip()
        self.columns: dict[str, str] = {}
        self.offsets: list[ast.expr] = []
        self.random: list[RandomTerm] = []
        try:
            if _MARK in text:
                raise ValueError(f"{_MARK!r} is not allowed")
            left, right = self._translate()
            self._read_response(ast.parse(left, mode="eval").body)
            self._source = right
            self.fixed = self._read_terms(ast.parse(right, mode="eval").body, top=True)
        except SyntaxError:
            raise ValueError(
                f"cannot read the formula {self._shown}: check its operators"
            ) from None
        except (RecursionError, MemoryError):
            raise ValueError(f"the formula {self._shown} is past the limit on nesting") from None
        except ValueError as error:
            raise ValueError(f"in the formula {self._shown}: {self.restore(str(error))}") from None

    def names(self, nodes: Iterable[ast.expr]) -> list[str]:
        """The columns that these expressions read."""
        aliases = (alias for node in nodes for alias in expressions.names_in(node))
        return [self.columns[alias] for alias in dict.fromkeys(aliases)]

    @cached_property
    def predictors(self) -> list[str]:
        """The columns of the right-hand side."""
        return list(
            dict.fromkeys(self.columns[alias[0]] for alias in _ALIAS.finditer(self._source))
        )

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are labels whatever they hold: groupings, and those in `factor()`."""
        nodes = [*self.fixed.nodes, *(node for term in self.random for node in term.terms.nodes)]
        aliases = {alias for term in self.random for alias in term.grouping}
        return {self.columns[alias] for alias in aliases | expressions.declared_factors(nodes)}

    @property
    def _shown(self) -> str:
        return repr(self.text if len(self.text) <= 100 else self.text[:100] + "…")

    def restore(self, text: str) -> str:
        """Text with the aliases turned back into column names."""
        if "^" in self.text:
            text = text.replace(" ** ", "^")
        return _ALIAS.sub(lambda alias: self.columns.get(alias[0], alias[0]), text)

    def show(self, node: ast.expr) -> str:
        return self.restore(ast.unparse(node))

    def _translate(self) -> list[str]:
        sides: list[list[str]] = [[]]
        aliases: dict[str, str] = {}
        position, depth = 0, 0
        while position < len(self.text):
            if not (token := _TOKEN.match(self.text, position)):
                raise ValueError(f"{self.text[position:].lstrip()[0]!r} is not allowed")
            position, word = token.end(), token[0].strip()
            depth += (word in "([") - (word in ")]")
            if not 0 <= depth <= DEEPEST:
                raise ValueError(
                    f"parentheses are unbalanced, or nested past the limit of {DEEPEST}"
                )
            if word == "~":
                sides.append([])
            elif word == ".":
                raise ValueError("'.' is not supported; name the columns")
            elif token["use"] is not None:
                word = _SYNONYMS.get(word, word)
                if "." in word:
                    raise ValueError(f"unknown function {word!r}")
                sides[-1].append(word)
            elif token["quoted"] or (token["name"] and word not in _WORDS):
                name = token["quoted"] or word
                sides[-1].append(aliases.setdefault(name, f"{_MARK}{len(aliases)}{_MARK}"))
            else:
                sides[-1].append((_PYTHON | _WORDS).get(word, word))
        self.columns = {alias: name for name, alias in aliases.items()}
        if depth:
            raise ValueError("a parenthesis is not closed")
        if len(sides) != 2 or not all(sides):
            raise ValueError("it needs a response, one '~' and terms, as in 'y ~ x + (1|g)'")
        return [" ".join(side) for side in sides]

    def _read_response(self, node: ast.expr) -> None:
        self.response = [node]
        if _calls(node, "cbind"):
            self.response = node.args  # type: ignore[attr-defined]
            if len(self.response) != 2 or node.keywords:  # type: ignore[attr-defined]
                raise ValueError("cbind takes two arguments, the successes and the failures")
        for part in self.response:
            expressions.check(part)
        if not expressions.names_in(node):
            raise ValueError("the response names no column")

    def _read_terms(self, node: ast.expr, top: bool) -> Terms:
        if top and _is_bar(node) and node.col_offset == 0:
            raise ValueError("put each random term in parentheses, as in (1|g)")
        pieces = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            pieces.append(("+" if isinstance(node.op, ast.Add) else "-", node.right))
            node = node.left
        pieces.append(("+", node))

        kept = []
        for sign, piece in reversed(pieces):
            while isinstance(piece, ast.UnaryOp) and isinstance(piece.op, ast.USub | ast.UAdd):
                sign = "-" if (sign == "-") != isinstance(piece.op, ast.USub) else "+"
                piece = piece.operand
            if top and sign == "+" and _is_bar(piece):
                self._read_bar(piece)  # type: ignore[arg-type]
            elif top and sign == "+" and _calls(piece, "offset") and len(piece.args) == 1:  # type: ignore[attr-defined]
                expressions.check(piece.args[0])  # type: ignore[attr-defined]
                self.offsets.append(piece.args[0])  # type: ignore[attr-defined]
            else:
                kept.append((sign, piece))
        if sum(_count(piece) for _, piece in kept) > MOST_TERMS:
            raise ValueError(f"it expands to more than the limit of {MOST_TERMS:,} terms")

        intercept, terms = True, []
        for sign, piece in kept:
            if isinstance(piece, ast.Constant):
                intercept = (sign == "+") == (piece.value == 1)
            else:
                terms.append((sign, piece))
        text = " ".join([str(int(intercept))] + [f"{s} ({self._segment(p)})" for s, p in terms])
        names = [p.id for s, p in terms if s == "+" and isinstance(p, ast.Name)]
        plain = (
            tuple(dict.fromkeys(["1"] * intercept + names)) if len(names) == len(terms) else None
        )
        return Terms(text, tuple(piece for _, piece in terms), plain)

    def _segment(self, node: ast.expr) -> str:
        """The node's own text: Python ranks `@` with `*`, so the tree would misplace R's `:`."""
        text = ast.get_source_segment(self._source, node) or ""
        return re.sub(
            r"""("[^"]*"|'[^']*')|@| (?=\()""",
            lambda m: m[1] or m[0].replace("@", ":").strip(),
            text,
        )

    def _read_bar(self, bar: ast.BinOp) -> None:
        terms = self._read_terms(bar.left, top=False)
        if terms.plain == ():
            raise ValueError("a random term has nothing before its bar")
        for grouping in _groupings(bar.right):
            self.random.append(RandomTerm(terms, grouping, isinstance(bar.op, ast.BitOr)))


def _calls(node: ast.expr, name: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name


def _is_bar(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd)


def _count(node: ast.expr) -> int:
    """Check a term, and bound the number of terms that it expands to."""
    match node:
        case ast.Name() | ast.Constant(value=0 | 1):
            return 1
        case ast.Call():
            expressions.check(node)
            return 1
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right):
            return _count(left) + _count(right)
        case ast.BinOp(left, ast.MatMult(), right):
            return _count(left) * _count(right)
        case ast.BinOp(left, ast.Mult(), right):
            return (_count(left) + 1) * (_count(right) + 1) - 1
        case ast.BinOp(ast.BinOp() as left, ast.Pow(), ast.Constant(value=int(power))) if (
            power < 12
        ):
            return _count(left) ** power
        case ast.BinOp(_, ast.Pow(), _):
            raise ValueError("'^' crosses a sum of terms, up to 11 deep; for a power write I(x^2)")
    if _is_bar(node):
        raise ValueError("a random term must stand alone, added with '+'")
    raise ValueError(f"{ast.unparse(node)} is not a term; put arithmetic inside I()")


def _groupings(node: ast.expr) -> list[tuple[str, ...]]:
    """`a/b` is `a` and `a:b`."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("factor" | "C"), [ast.Name(name)], []):
            return [(name,)]
        case ast.BinOp(left, ast.Div(), right):
            outer = _groupings(left)
            return outer + [outer[-1] + inner for inner in _groupings(right)]
        case ast.BinOp(left, ast.MatMult(), right):
            *outer, last = _groupings(left)
            return outer + [a + b for a, b in product([last], _groupings(right))]
    raise ValueError("a grouping must be a column, or columns joined by ':' or '/'")
