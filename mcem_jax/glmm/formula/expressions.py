"""What a formula's expressions may contain, and the constants among them."""

import ast
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from mcem_jax import checks
from mcem_jax.glmm.formula import bases, syntax

ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
}
FACTORS = ("C", "factor")
# The arguments that follow the first, in R's order.
OPTIONS = {
    **dict.fromkeys(("I", *ELEMENTWISE), ()),
    **dict.fromkeys(FACTORS, ("levels",)),
    "log": ("base",),
    **bases.OPTIONS,
}
ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
LONGEST_RANGE = 1_000  # such as 1:5; more levels than a design may have columns

Scalar: TypeAlias = bool | int | float | str
Constant: TypeAlias = Scalar | list[Scalar]


def names_in(nodes: Iterable[ast.expr]) -> list[str]:
    """The columns that these expressions read, in the order of first mention."""
    found: dict[str, None] = {}
    waiting = list(nodes)[::-1]
    while waiting:
        node = waiting.pop()
        match node:
            case ast.Name(name):
                found[name] = None
            case ast.Call(ast.Name(name), arguments) if name in OPTIONS:
                waiting += arguments[:1]
            case ast.Call(args=arguments):
                waiting += arguments[::-1]
            case _:
                waiting += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)][::-1]
    return list(found)


def declared_factors(nodes: Iterable[ast.AST]) -> set[str]:
    """The columns that stand alone in `factor()` or `C()`."""
    found = set()
    for node in (inner for outer in nodes for inner in ast.walk(outer)):
        match node:
            case ast.Call(ast.Name(function), [ast.Name(name), *_]) if function in FACTORS:
                found.add(name)
    return found


def has_a_foreign_bar(node: ast.expr, takes_truths: bool = False) -> bool:
    """Return whether some bar is no plain OR. One is if it joins two conditions; or, within
    a function that `takes_truths`, any columns."""
    match node:
        case ast.BinOp(left, ast.BitOr(), right):
            sides = left, right
            is_plain = all(_is_a_condition(s) or (takes_truths and names_in([s])) for s in sides)
            return not is_plain or any(has_a_foreign_bar(side, True) for side in sides)
        case ast.Call(ast.Name(name), [inner, *_]):
            return has_a_foreign_bar(inner, takes_truths or name in ("I", *FACTORS))
    inner_nodes = (part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
    takes_truths |= _is_a_condition(node)
    return any(has_a_foreign_bar(part, takes_truths) for part in inner_nodes)


def _is_a_condition(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.UnaryOp(ast.Invert()) | ast.BinOp(op=ast.BitAnd()):
            return True
        case ast.BinOp(left, ast.BitOr(), right):
            return _is_a_condition(left) and _is_a_condition(right)
    return False


def check(node: ast.expr, depth: int = 0) -> None:
    """Refuse all but listed functions, arithmetic, comparisons and logic."""
    if depth > syntax.LONGEST_CHAIN:
        raise ValueError(f"an expression is past the limit of {syntax.LONGEST_CHAIN} operators")
    inner: list[ast.expr] = []
    match node:
        case ast.Name() | ast.Constant(value=int() | float()):
            pass
        case ast.UnaryOp(operand=operand):
            inner = [operand]
        case ast.BinOp(op=ast.MatMult() | ast.BitXor()):
            raise ValueError("':' and '||' do not apply to columns here; write '*' or '|'")
        case ast.BinOp(left, _, right):
            inner = [left, right]
        case ast.Compare(left, [ast.In()], [right]):
            constant(right)  # it raises for anything else
            inner = [left]
        case ast.Compare(left, _, [right]):
            inner = [side for side in (left, right) if not isinstance(side, ast.Constant)]
        case ast.Call(ast.Name(name), arguments):
            checks.one_of("function", name, OPTIONS)
            if not arguments:
                raise ValueError(f"{name}() needs a column as its first argument")
            if name in bases.SEVERAL and depth:
                raise ValueError(f"{name}() makes several columns, so it must be a term by itself")
            inner, given = arguments[:1], options(node)
            if name in bases.OPTIONS:
                bases.width(name, given)
        case _:
            raise ValueError("text and lists belong in a comparison or in a function's options")
    for part in inner:
        check(part, depth + 1)
    if not depth:
        _check_constants(node)


def _check_constants(node: ast.expr) -> None:
    for part in ast.walk(node):
        if isinstance(part, ast.BinOp) and isinstance(part.op, ast.Pow) and not names_in([part]):
            constant(part)


def options(call: ast.Call) -> dict[str, Constant]:
    """The values of a function's arguments after the first."""
    function = syntax.show(call.func)
    known = OPTIONS[function]
    if len(call.args) > len(known) + 1:
        raise ValueError(f"{function}() has too many arguments")
    given = dict(zip(known, call.args[1:], strict=False))
    for keyword in call.keywords:
        if keyword.arg not in known or keyword.arg in given:
            have = f"its options are {', '.join(known)}" if known else "it has none"
            raise ValueError(f"{function}() cannot take the option {keyword.arg!r}; {have}")
        given[keyword.arg] = keyword.value
    return {name: constant(value) for name, value in given.items()}


def constant(node: ast.expr) -> Constant:
    """The value of an expression with no columns. Floats keep a tower of powers quick."""
    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.Name("T" | "F" as name):
            return name == "T"
        case ast.List(items) | ast.Call(ast.Name("c"), items, []):
            values = [constant(item) for item in items]
            return [part for v in values for part in (v if isinstance(v, list) else [v])]
        case ast.Call(ast.Name("I"), [inner], []):
            return constant(inner)
        case ast.BinOp(left, ast.MatMult(), right):
            first, last = _number(left), _number(right)
            if first % 1 or last % 1 or not 0 <= last - first < LONGEST_RANGE:
                raise ValueError(f"a range must rise by whole numbers, at most {LONGEST_RANGE:,}")
            return list(range(int(first), int(last) + 1))
        case ast.UnaryOp(operator, operand) if type(operator) in ARITHMETIC:
            return _computed(ARITHMETIC[type(operator)], operand)
        case ast.BinOp(left, operator, right) if type(operator) in ARITHMETIC:
            return _computed(ARITHMETIC[type(operator)], left, right)
        case ast.Call(ast.Name(name), [inner], []) if name in ELEMENTWISE:
            return _computed(ELEMENTWISE[name], inner)
    raise ValueError(f"{syntax.show(node)[:60]} must be a number, text, or a list in c()")


def _number(node: ast.expr) -> float:
    value = constant(node)
    if isinstance(value, str | list):
        raise ValueError("arithmetic needs numbers, not text or lists")
    return float(value)


def _computed(function: Callable[..., np.ndarray], *operands: ast.expr) -> float:
    with np.errstate(all="ignore"):
        value = float(function(*map(_number, operands)))
    if not np.isfinite(value):
        raise ValueError("arithmetic on constants is past the limit of a finite number")
    return value
