"""Parsing R's expressions, with R's precedence, into the nodes of Python's `ast`.

The trees are only ever walked, never compiled. `:` is `MatMult`, `!` is `Invert`, `||` is `BitXor`
and `%in%` is `In`. A node that stood in parentheses is `enclosed`.
"""

import ast
import re
from collections.abc import Iterator

DEEPEST = 20  # parentheses
LONGEST_CHAIN = 200  # operators in one expression; printing a deeper tree overflows the stack

_TOKEN = re.compile(
    r"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<text>"(?:[^"\\]|\\["'\\])*"|'(?:[^'\\]|\\["'\\])*')
      | (?P<number>(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)
      | (?P<operator>\*\*|\|\||%in%|%/?%|[=!<>]=|[-+*/^:|&~(),=<>!\[\]])
    )""",
    re.VERBOSE,
)
# Each binary operator's rank, as `?Syntax` gives it in R, and its node.
_BINARY: dict[str, tuple[int, type[ast.AST]]] = {
    "|": (1, ast.BitOr),
    "||": (1, ast.BitXor),
    "&": (2, ast.BitAnd),
    "==": (4, ast.Eq),
    "!=": (4, ast.NotEq),
    "<": (4, ast.Lt),
    "<=": (4, ast.LtE),
    ">": (4, ast.Gt),
    ">=": (4, ast.GtE),
    "+": (5, ast.Add),
    "-": (5, ast.Sub),
    "*": (6, ast.Mult),
    "/": (6, ast.Div),
    "%in%": (7, ast.In),
    "%%": (7, ast.Mod),
    "%/%": (7, ast.FloorDiv),
    ":": (8, ast.MatMult),
    "^": (10, ast.Pow),
    "**": (10, ast.Pow),
}
_COMPARISON = _BINARY["=="][0]
_UNARY = {"!": (3, ast.Invert), "-": (9, ast.USub), "+": (9, ast.UAdd)}
_TRUTH = {"TRUE": True, "FALSE": False, "True": True, "False": False}
_SYNONYMS = {"as.factor": "factor"}


def sides(text: str) -> tuple[ast.expr, ast.expr]:
    """The trees on the left and on the right of a formula's `~`."""
    tokens = list(_tokens(text))
    tildes = [index for index, token in enumerate(tokens) if token == ("operator", "~")]
    if len(tildes) != 1 or not 0 < tildes[0] < len(tokens) - 1:
        raise ValueError("it needs a response, one '~' and terms, as in 'y ~ x + (1|g)'")
    return _Parser(tokens[: tildes[0]]).whole(), _Parser(tokens[tildes[0] + 1 :]).whole()


def is_enclosed(node: ast.expr) -> bool:
    return "enclosed" in vars(node)


def show(node: ast.expr, carets: bool = True) -> str:
    """A tree as text, in the spelling that names coefficients."""
    text, kinds = ast.unparse(node), set(map(type, ast.walk(node)))
    spellings = {ast.MatMult: (" @ ", ":"), ast.Invert: ("~", "!"), ast.BitXor: (" ^ ", " || ")}
    if carets:
        spellings[ast.Pow] = " ** ", "^"
    for kind, (python, r) in spellings.items():
        if kind in kinds:
            text = text.replace(python, r)
    return text


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    position, depth = 0, 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None:
            raise ValueError(f"{text[position:].lstrip()[0]!r} is not allowed")
        kind, position = str(token.lastgroup), token.end()
        if kind == "operator":
            depth += (token[kind] in "([") - (token[kind] in ")]")
        if not 0 <= depth <= DEEPEST:
            raise ValueError(f"parentheses are unbalanced, or nested past the limit of {DEEPEST}")
        yield kind, token[kind]
    if depth:
        raise ValueError("a parenthesis is not closed")


class _Parser:
    """Precedence climbing."""

    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.waiting = [("end", "the end"), *reversed(tokens)]

    def whole(self) -> ast.expr:
        node = self.expression(0)
        if len(self.waiting) > 1:
            raise self.unexpected()
        return node

    def unexpected(self) -> ValueError:
        kind, word = self.waiting[-1]
        return ValueError(f"{word if kind == 'end' else repr(word)} is out of place")

    def peek(self) -> str:
        kind, word = self.waiting[-1]
        return word if kind == "operator" else ""

    def next_rank(self) -> int:
        """Of the binary operator that comes next, or 0."""
        return _BINARY[self.peek()][0] if self.peek() in _BINARY else 0

    def skip(self, operator: str) -> bool:
        is_next = self.peek() == operator
        if is_next:
            self.waiting.pop()
        return is_next

    def close(self, bracket: str) -> None:
        if not self.skip(bracket):
            raise self.unexpected()

    def expression(self, above: int) -> ast.expr:
        left = self.operand()
        while self.next_rank() > above:
            rank, kind = _BINARY[self.waiting.pop()[1]]
            operator = kind()
            right = self.expression(rank - 1 if kind is ast.Pow else rank)  # 2^3^2 is 2^(3^2)
            if isinstance(operator, ast.operator):
                left = ast.BinOp(left, operator, right)
            elif rank == self.next_rank() == _COMPARISON:
                raise ValueError("comparisons do not chain; join two with '&'")
            elif isinstance(operator, ast.cmpop):
                left = ast.Compare(left, [operator], [right])
        return left

    def operand(self) -> ast.expr:
        if self.peek() in _UNARY:
            rank, sign = _UNARY[self.waiting.pop()[1]]
            return ast.UnaryOp(sign(), self.expression(rank))
        if self.skip("("):
            node = self.expression(0)
            self.close(")")
            vars(node)["enclosed"] = True
            return node
        if self.skip("["):
            return ast.List(self.arguments("]")[0])
        if self.waiting[-1][0] in ("operator", "end"):
            raise self.unexpected()
        kind, word = self.waiting.pop()
        if kind == "number":
            return ast.Constant(int(word) if word.isdigit() else float(word))
        if kind == "text":
            return ast.Constant(re.sub(r"\\(.)", r"\1", word[1:-1]))
        if kind == "name" and self.skip("("):
            return ast.Call(ast.Name(_SYNONYMS.get(word, word)), *self.arguments(")"))
        if (kind, word) == ("name", "."):
            raise ValueError("'.' is not supported; name the columns")
        return ast.Constant(_TRUTH[word]) if kind == "name" and word in _TRUTH else ast.Name(word)

    def arguments(self, bracket: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        plain, named = [], []
        while not self.skip(bracket):
            if bracket == ")" and self.waiting[-2:-1] == [("operator", "=")]:
                name = self.waiting.pop()[1]
                self.skip("=")
                named.append(ast.keyword(name, self.expression(0)))
            else:
                plain.append(self.expression(0))
            if not self.skip(",") and self.peek() != bracket:
                raise self.unexpected()
        return plain, named
