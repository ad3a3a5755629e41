"""Reading a density as the list of its operations, and running parts of that list."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from mcem_jax.arrays import Array, Function, Shapes
from mcem_jax.tracing import apply

Variable: TypeAlias = Var | Literal

# These rearrange the elements of their first operand; the others are indices.
INDEXING = ("gather", "dynamic_slice")
REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "copy")


def shape_of(variable: Variable) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def dtype_of(variable: Variable) -> np.dtype:
    assert isinstance(variable.aval, jax.core.ShapedArray)
    return variable.aval.dtype


def is_among(variable: Variable, variables: Container[Variable]) -> bool:
    return not isinstance(variable, Literal) and variable in variables


def dependents(equations: Iterable[JaxprEqn], sources: Iterable[Variable]) -> set[Variable]:
    """These variables, and all that are computed from them."""
    found = set(sources)
    for equation in equations:
        if any(is_among(variable, found) for variable in equation.invars):
            found.update(equation.outvars)
    return found


def inlined(
    closed: ClosedJaxpr, *arguments: Array, step: Callable[..., list[Array]] = apply
) -> list[Array]:
    """Run a trace and those that it calls, with `step(equation, *operands)` for each operation."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: Sequence[Variable]) -> list[Array]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = inlined(equation.params["jaxpr"], *read(equation.invars), step=step)
        else:
            results = step(equation, *read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


class Operations:
    """A function of pytrees with one result. `inputs` has the variables of each argument."""

    def __init__(self, function: Function, *arguments: Shapes) -> None:
        nested, leaves = jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments)
        self.closed = jax.make_jaxpr(lambda *flat: inlined(nested, *flat))(*leaves)
        jaxpr, variables = self.closed.jaxpr, iter(self.closed.jaxpr.invars)
        self.inputs = [[next(variables) for _ in jax.tree.leaves(one)] for one in arguments]
        self.equations, (self.result,) = jaxpr.eqns, jaxpr.outvars
        self.makers = {v: equation for equation in self.equations for v in equation.outvars}

    def dependents(self, sources: Iterable[Variable]) -> set[Variable]:
        return dependents(self.equations, sources)

    def named(self, *arguments: Shapes) -> dict[Variable, Array]:
        """The variables of these arguments with their values; None stands for one left out."""
        pairs = zip(self.inputs, arguments, strict=True)
        return {
            variable: leaf
            for variables, argument in pairs
            if argument is not None
            for variable, leaf in zip(variables, jax.tree.leaves(argument), strict=True)
        }

    def run(self, known: dict[Variable, Array], wanted: Sequence[Variable]) -> list[Array]:
        """The `wanted` values, by only the operations that lead to them from the `known`."""
        needed, kept = {v for v in wanted if not isinstance(v, Literal)} - set(known), []
        for equation in reversed(self.equations):
            if needed.intersection(equation.outvars):
                kept.append(equation)
                needed |= {v for v in equation.invars if not isinstance(v, Literal)} - set(known)
        part = self.closed.jaxpr.replace(invars=list(known), outvars=list(wanted), eqns=kept[::-1])
        return jaxpr_as_fun(ClosedJaxpr(part, self.closed.consts))(*known.values())
