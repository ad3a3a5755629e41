"""An lme4 formula, read and checked without its data."""

import ast
import copy
from dataclasses import dataclass
from functools import cached_property, partial

from mcem_jax.glmm.formula import expressions, syntax
from mcem_jax.glmm.formula.terms import Term, Terms

LONGEST = 10_000  # characters
MOST_RANDOM_TERMS = 50  # each is traced and compiled on its own
_SHOWN = 100  # characters of a formula in an error
# The components of a model, each a linear predictor, by the prefixes of their names.
MAIN, ZEROS, DISPERSION = "", "zi:", "disp:"


@dataclass(frozen=True)
class RandomTerm:
    terms: Terms
    grouping: tuple[str, ...]  # columns
    correlated: bool
    component: str = MAIN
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
        # For each component, the coefficients that a null hypothesis makes sums of others.
        self.null: dict[str, dict[str, dict[str, float]]] = {}
        self.weights, self.text, self._carets = weights, text, False
        rights = [self._read(text, MAIN, "the formula")]
        for component, option in ((ZEROS, "zero_inflation"), (DISPERSION, "dispersion")):
            if self.options[option] is not None:
                rights.append(self._read(self.options[option], component, option))
        self.text = text.strip()
        if ZEROS in self.fixed and not self._has_terms(ZEROS):  # "~ 0", as glmmTMB writes none
            del self.fixed[ZEROS]
        # The columns of the right-hand sides. As in R, a term that is taken out still counts.
        self.predictors = expressions.names_in(rights)
        weighting = [] if weights is None else [weights]
        responses = expressions.names_in(self.response)
        self.columns = list(dict.fromkeys([*responses, *self.predictors, *weighting]))
        # The ends of a censored response, in which a missing value means no limit.
        self.open_ends = set(responses if self.censored else ()) - {*self.predictors, *weighting}

    def _has_terms(self, component: str) -> bool:
        fixed = self.fixed[component]
        has_random = any(term.component == component for term in self.random)
        return bool(fixed.intercept or fixed.terms or self.offsets[component] or has_random)

    def _read(self, text: object, component: str, what: str) -> ast.expr:
        if not isinstance(text, str):
            example = "~ x + (1|g)" if component else "y ~ x + (1|g)"
            raise ValueError(f"{what} must be text such as {example!r}, not {text!r}")
        text = text.strip()
        if len(text) > LONGEST:
            raise ValueError(f"{what} is longer than the limit of {LONGEST:,} characters")
        shown = repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "…")
        self._carets |= "^" in text  # names then spell a power as the user did
        self.offsets[component] = {}
        try:
            if component and not text.startswith("~"):
                raise ValueError("it has no response, and begins with '~'")
            left, right = syntax.sides(f"y {text}" if component else text)
            if not component:
                self.response, self.censored = _response(left), _calls(left, "censored")
            self.fixed[component] = Terms.of(
                right, self._variable, partial(self._set_aside, component)
            )
            response = self.show(self.response[0] if component else left)
            if (response,) in self.fixed[component].terms:
                raise ValueError("the response is also one of its own terms")
        except RecursionError:
            raise ValueError(f"{what} {shown} is past the limit on nesting") from None
        except ValueError as error:
            raise ValueError(f"in {what} {shown}: {error}") from None
        return right

    def without(self, component: str, term: Term) -> "Formula":
        smaller, terms = copy.copy(self), self.fixed[component]
        kept = tuple(other for other in terms.terms if other != term)
        variables = {
            name: node for name, node in terms.variables.items() if any(name in t for t in kept)
        }
        smaller.fixed = self.fixed | {component: Terms(terms.intercept, kept, variables)}
        return smaller

    def under(self, null: dict[str, dict[str, float]]) -> "Formula":
        """Return it with each of these coefficients as a weighted sum of others."""
        constrained, first = copy.copy(self), next(iter(null))
        component = max((own for own in self.fixed if first.startswith(own)), key=len)
        start = len(component)
        sums = {
            name[start:]: {other[start:]: weight for other, weight in weights.items()}
            for name, weights in null.items()
        }
        constrained.null = {component: sums}
        return constrained

    @cached_property
    def variables(self) -> dict[str, ast.expr]:
        """Those of the fixed and the random terms."""
        every = [*self.fixed.values(), *(term.terms for term in self.random)]
        return {name: node for terms in every for name, node in terms.variables.items()}

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are labels whatever they hold: groupings, and those in `factor()`."""
        groupings = {name for term in self.random for name in term.grouping}
        return groupings | self.declared_factors

    @cached_property
    def declared_factors(self) -> set[str]:
        return expressions.declared_factors([*self.response, *self.variables.values()])

    def refuse_foreign_bars(self) -> None:
        """Refuse a bar that would be read as OR, where another package means something by it."""
        offsets = [node for own in self.offsets.values() for node in own.values()]
        for node in [*self.response, *self.variables.values(), *offsets]:
            if expressions.has_a_foreign_bar(node):
                remedy = "brms's terms after the response, and covariances such as glmmTMB's"
                raise ValueError(
                    f"in {self.show(node)}, the '|' is not between two conditions; {remedy} "
                    "exp(t + 0|g), are not supported, and a logical OR is written I(a | b)"
                )

    def needs(self, level: str) -> list[str]:
        """The columns of a prediction at this level."""
        terms = list(self.fixed.values())
        if level != "population":
            terms += [term.terms for term in self.random]
        nodes = [node for one in terms for node in one.variables.values()]
        nodes += [node for offsets in self.offsets.values() for node in offsets.values()]
        if level == "conditional":
            for term in self.random:
                nodes += [ast.Name(column) for column in term.grouping]
                if term.time is not None:
                    nodes.append(term.time)
        return expressions.names_in(nodes)

    def show(self, node: ast.expr) -> str:
        return syntax.show(node, carets=self._carets)

    def _variable(self, node: ast.expr) -> str:
        if _is_bar(node) or _calls(node, "offset") or _calls(node, "ar1"):
            kind = "an offset" if _calls(node, "offset") else "a random term"
            raise ValueError(f"{kind} must stand alone, added with '+'")
        expressions.check(node)
        is_operation = isinstance(node, ast.Compare | ast.UnaryOp | ast.BinOp)
        is_test = is_operation and syntax.is_enclosed(node)
        if not (isinstance(node, ast.Name | ast.Call) or is_test):
            raise ValueError(f"{self.show(node)} is not a term; put arithmetic inside I()")
        if not expressions.names_in([node]):
            raise ValueError(f"{self.show(node)} names no column")
        return self.show(node)

    def _set_aside(self, component: str, node: ast.expr) -> bool:
        """Take an offset or a random term out of the sum."""
        match node:
            case ast.Call(ast.Name("offset"), [value], []):
                expressions.check(value)
                self.offsets[component][self.show(node)] = value
            case ast.Call(ast.Name("ar1"), arguments, options):
                self.random.append(self._series(arguments, component == MAIN and not options))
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
                self.random += [RandomTerm(terms, g, correlated, component) for g in groupings]
            case _:
                return False
        if len(self.random) > MOST_RANDOM_TERMS:
            raise ValueError(f"it is past the limit of {MOST_RANDOM_TERMS} random terms")
        return True

    def _series(self, arguments: list[ast.expr], is_allowed: bool) -> RandomTerm:
        match arguments:
            case [ast.BinOp(left, ast.BitOr(), right)] if is_allowed:
                times = list(Terms.of(left, self._variable).variables.values())
                groupings = Terms.of(right, _grouping).terms
                if len(times) == len(groupings) == 1:
                    intercept = Terms(True, (), {})
                    return RandomTerm(intercept, groupings[0], correlated=False, time=times[0])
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
