"""The calls that a formula may contain: checked against a list, and never run as code otherwise."""

import ast
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mcem_jax import checks


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


# Each is wrapped, since a NumPy ufunc would take a second argument as a place to write to.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "abs": lambda x: np.abs(x),
    "cos": lambda x: np.cos(x),
    "exp": lambda x: np.exp(x),
    "log": _log,
    "log10": lambda x: np.log10(x),
    "log1p": lambda x: np.log1p(x),
    "log2": lambda x: np.log2(x),
    "sin": lambda x: np.sin(x),
    "sqrt": lambda x: np.sqrt(x),
}
FACTORS = ("C", "factor")
BASES = ("poly", "bs", "ns", "cr", "cc")  # each makes several columns
FUNCTIONS = (*ELEMENTWISE, *FACTORS, *BASES, "scale", "center", "c")
LARGEST_BASIS = 100

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def names_in(node: ast.AST) -> list[str]:
    """The variables that an expression reads."""
    called = {id(n.func) for n in ast.walk(node) if isinstance(n, ast.Call)}
    return [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and id(n) not in called]


def declared_factors(nodes: Iterable[ast.AST]) -> set[str]:
    """The variables that stand alone in `factor()` or `C()`."""
    found = set()
    for node in (inner for outer in nodes for inner in ast.walk(outer)):
        match node:
            case ast.Call(ast.Name(function), [ast.Name(name), *_]) if function in FACTORS:
                found.add(name)
    return found


def check(node: ast.expr, literal: bool = False) -> None:
    """Refuse all but listed functions, arithmetic and comparisons.

    Text and lists are allowed only where `literal` says so, which keeps them out of arithmetic.
    """
    match node:
        case ast.Name() | ast.Constant(value=int() | float()):
            pass
        case ast.Constant(value=str()) if literal:
            pass
        case ast.List(items) if literal:
            for item in items:
                check(item, True)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            check(operand)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            if isinstance(op, ast.Pow) and not names_in(node) and not _small(left, right):
                raise ValueError("a power of two constants is too large; write the number out")
            check(left)
            check(right)
        case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            check(left, True)
            check(right, True)
        case ast.Call(ast.Name(name), arguments, keywords) if arguments and (
            literal or name != "c"
        ):
            checks.one_of("function", name, FUNCTIONS)
            for place, value in enumerate([*arguments, *(k.value for k in keywords)]):
                check(value, name == "c" or (place > 0 and name not in ELEMENTWISE))
            if any(keyword.arg is None or keyword.arg[0] == "_" for keyword in keywords):
                raise ValueError(f"{name}() has an argument that is not allowed")
            if name in BASES:
                basis_size(node)
        case _:
            raise ValueError(
                "only columns, numbers, arithmetic and the listed functions are allowed"
            )


def _small(*nodes: ast.expr) -> bool:
    plain = [node.operand if isinstance(node, ast.UnaryOp) else node for node in nodes]
    return all(isinstance(n, ast.Constant) and n.value <= 100 for n in plain)  # type: ignore[operator]


def basis_size(call: ast.Call) -> int:
    """About how many columns a polynomial or spline makes."""
    sizes = [k.value for k in call.keywords if k.arg in ("df", "degree")] + call.args[1:]
    numbers = [s for s in sizes if not isinstance(s, ast.List | ast.Call) or names_in(s)]
    if not all(
        isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value <= LARGEST_BASIS
        for s in numbers
    ):
        raise ValueError(f"a degree or df must be a whole number of at most {LARGEST_BASIS}")
    return max([s.value for s in numbers], default=4)  # type: ignore[attr-defined]


def evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """The value of a checked response or offset."""
    match node:
        case ast.Name(name):
            return values[name]
        case ast.Constant(value):
            return value
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](evaluate(operand, values))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return _OPERATORS[type(op)](evaluate(left, values), evaluate(right, values))
        case ast.Call(ast.Name(name), arguments, []) if name in ELEMENTWISE:
            return ELEMENTWISE[name](*(evaluate(argument, values) for argument in arguments))
        case ast.Call(ast.Name("factor" | "C"), [argument], []):
            return evaluate(argument, values)
    raise ValueError(
        f"a response or an offset may use only {', '.join(ELEMENTWISE)} and arithmetic"
    )
