"""An lme4 formula, read and checked without its data."""

import ast
import copy
from dataclasses import dataclass
from functools import cached_property, partial

from mcem_jax.glmm import expressions, syntax
from mcem_jax.glmm.terms import Term, Terms

LONGEST = 10_000  # characters
MOST_RANDOM_TERMS = 50  # each is traced and compiled on its own
MAIN, ZEROS, DISPERSION = "", "zi:", "disp:"  # the linear predictors, by their names' prefixes


@dataclass(frozen=True)
class RandomTerm:
    terms: Terms
    grouping: tuple[str, ...]  # columns
    correlated: bool
    channel: str = MAIN
    time: ast.expr | None = None  # of an `ar1` term


class Formula:
    """The response, and for each linear predictor its fixed terms, offsets and random terms."""

    def __init__(
        self,
        text: str,
        weights: str | None = None,
        zero_inflation: str | None = None,
        dispersion: str | None = None,
    ) -> None:
        if not (weights is None or isinstance(weights, str)):
            raise ValueError(
                f"weights must name a column of the data, not {type(weights).__name__}"
            )
        self.options = {
            "weights": weights,
            "zero_inflation": zero_inflation,
            "dispersion": dispersion,
        }
        self.fixed: dict[str, Terms] = {}
        self.offsets: dict[str, dict[str, ast.expr]] = {}
        self.random: list[RandomTerm] = []
        self.weights, self.text, self._carets = weights, text, False
        rights = [self._read(text, MAIN, "the formula")]
        for channel, option in ((ZEROS, "zero_inflation"), (DISPERSION, "dispersion")):
            if self.options[option] is not None:
                rights.append(self._read(self.options[option], channel, option))
        self.text = text.strip()
        if ZEROS in self.fixed and not self._has_terms(ZEROS):  # "~ 0", as glmmTMB writes none
            del self.fixed[ZEROS]
        # The columns of the right-hand sides. As in R, a term that is taken out still counts.
        self.predictors = expressions.names_in(rights)
        named = [
            *expressions.names_in(self.response),
            *self.predictors,
            *[weights] * (weights is not None),
        ]
        self.columns: list[str] = list(dict.fromkeys(named))  # type: ignore[arg-type]
        self.open_ends = {*expressions.names_in(self.response * self.censored)} - {
            *self.predictors,
            weights,
        }

    def _has_terms(self, channel: str) -> bool:
        fixed, random = self.fixed[channel], any(term.channel == channel for term in self.random)
        return bool(fixed.intercept or fixed.terms or self.offsets[channel] or random)

    def _read(self, text: object, channel: str, what: str) -> ast.expr:
        if not isinstance(text, str):
            example = "~ x + (1|g)" if channel else "y ~ x + (1|g)"
            raise ValueError(f"{what} must be text such as {example!r}, not {text!r}")
        if len(text := text.strip()) > LONGEST:
            raise ValueError(f"{what} is longer than the limit of {LONGEST:,} characters")
        shown = repr(text if len(text) <= 100 else text[:100] + "…")
        self._carets, self.offsets[channel] = self._carets or "^" in text, {}
        try:
            if channel and not text.startswith("~"):
                raise ValueError("it has no response, and begins with '~'")
            left, right = syntax.sides(f"y {text}" if channel else text)
            if not channel:
                self.response, self.censored = _response(left), _calls(left, "censored")
            self.fixed[channel] = Terms.of(right, self._variable, partial(self._set_aside, channel))
            if (self.show(self.response[0] if channel else left),) in self.fixed[channel].terms:
                raise ValueError("the response is also one of its own terms")
        except RecursionError:
            raise ValueError(f"{what} {shown} is past the limit on nesting") from None
        except ValueError as error:
            raise ValueError(f"in {what} {shown}: {error}") from None
        return right

    def without(self, channel: str, term: Term) -> "Formula":
        smaller, terms = copy.copy(self), self.fixed[channel]
        kept = tuple(other for other in terms.terms if other != term)
        variables = {
            name: node for name, node in terms.variables.items() if any(name in t for t in kept)
        }
        smaller.fixed = self.fixed | {channel: Terms(terms.intercept, kept, variables)}
        return smaller

    @cached_property
    def variables(self) -> dict[str, ast.expr]:
        """Those of the fixed and the random terms."""
        every = [*self.fixed.values(), *(term.terms for term in self.random)]
        return {name: node for terms in every for name, node in terms.variables.items()}

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are labels whatever they hold: groupings, and those in `factor()`."""
        groupings = {name for term in self.random for name in term.grouping}
        return groupings | expressions.declared_factors([*self.response, *self.variables.values()])

    def needs(self, level: str) -> list[str]:
        """The columns of a prediction at this level."""
        terms = [
            *self.fixed.values(),
            *(term.terms for term in self.random * (level != "population")),
        ]
        nodes = [node for one in terms for node in one.variables.values()]
        nodes += [node for offsets in self.offsets.values() for node in offsets.values()]
        for term in self.random * (level == "conditional"):
            nodes += [*map(ast.Name, term.grouping), *filter(None, [term.time])]
        return expressions.names_in(nodes)

    def show(self, node: ast.expr) -> str:
        return syntax.show(node, carets=self._carets)

    def _variable(self, node: ast.expr) -> str:
        if _is_bar(node) or _calls(node, "offset") or _calls(node, "ar1"):
            kind = "an offset" if _calls(node, "offset") else "a random term"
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

    def _set_aside(self, channel: str, node: ast.expr) -> bool:
        """Take an offset or a random term out of the sum."""
        match node:
            case ast.Call(ast.Name("offset"), [value], []):
                expressions.check(value)
                self.offsets[channel][self.show(node)] = value
            case ast.Call(ast.Name("ar1"), arguments, options):
                self.random.append(self._series(arguments, channel if not options else "options"))
            case ast.BinOp(left, bar, right) if _is_bar(node):
                if not syntax.is_enclosed(node):
                    raise ValueError("put each random term in parentheses, as in (1|g)")
                terms = Terms.of(left, self._variable)
                if not (terms.intercept or terms.terms):
                    raise ValueError("a random term has nothing before its bar")
                groupings = Terms.of(right, _grouping).terms
                if not groupings:
                    raise ValueError("a random term has no grouping after its bar")
                correlated = isinstance(bar, ast.BitOr)
                self.random += [RandomTerm(terms, g, correlated, channel) for g in groupings]
            case _:
                return False
        if len(self.random) > MOST_RANDOM_TERMS:
            raise ValueError(f"it is past the limit of {MOST_RANDOM_TERMS} random terms")
        return True

    def _series(self, arguments: list[ast.expr], channel: str) -> RandomTerm:
        match arguments:
            case [ast.BinOp(left, ast.BitOr(), right)] if channel == MAIN:
                times, groupings = (
                    Terms.of(left, self._variable).variables,
                    Terms.of(right, _grouping).terms,
                )
                if len(times) == len(groupings) == 1:
                    return RandomTerm(
                        Terms(True, (), {}), groupings[0], False, MAIN, *times.values()
                    )
        raise ValueError("write ar1(time|g), with one time and one grouping, in the main formula")


def _response(node: ast.expr) -> list[ast.expr]:
    parts = [node]
    if isinstance(node, ast.Call) and (_calls(node, "cbind") or _calls(node, "censored")):
        parts = node.args
        if len(parts) != 2 or node.keywords:
            raise ValueError("write cbind(successes, failures) or censored(lower, upper)")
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
