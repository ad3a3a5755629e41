"""Finding that a `Model` is a sum over independent units, one for each row of its latents.

The density's last operations add up arrays of terms. Each term is traced back through the other
operations to the first and the last unit that can reach it, by rules that err toward more. If those
are one unit for every term, the terms can be summed by unit instead.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from mcem_jax.arrays import Array, Function, PyTree, Shapes
from mcem_jax.model.problems.problem import JointProblem, Latents, Problem, Term
from mcem_jax.model.space import Space, Value
from mcem_jax.model.structure import freezing, jaxprs
from mcem_jax.model.structure.jaxprs import Operations, Variable, is_among, shape_of
from mcem_jax.model.supports import Integer, Interval, Support
from mcem_jax.node import static
from mcem_jax.tracing import apply

_ELEMENTWISE = """
    abs add add_any and asin asinh atan atan2 atanh cbrt clamp convert_element_type cos cosh digamma
    div eq erf erf_inv erfc exp exp2 expm1 ge gt igamma igammac integer_pow is_finite le lgamma log
    log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905 - a list would take a line for each
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # where each keeps its function
_JOINING = ("concatenate", "pad", "split", "stack", "unstack")
_LARGE = 2**12  # rows, from which float32 repays a second trace
Product = tuple[float, list[Variable], list[Variable]]  # a sign, factors and divisors


class BlockProblem(Problem):
    """A `Model` whose latents have independent rows."""

    log_joint: Function = static()
    whole: Space = static()  # all the latents
    narrows: bool = static()  # it is large, and has the same terms in float32
    owners: Array  # the unit of each term

    @property
    def suits_float32(self) -> bool:
        return self.narrows

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        params, space = self.params(theta), self.terms[0].space
        data = _cast(self.data, self.dtype)
        total = _Sum.of(self.log_joint, self.space, self.whole, data, self.dtype)

        def one(free: Array) -> Array:
            terms = total.terms(params, _cast(self.natural((free,)), self.dtype), data)
            by_unit = jax.ops.segment_sum(terms, self.owners, self.units, mode="promise_in_bounds")
            return by_unit + jax.vmap(space.log_jacobian, 1)(free)

        return jax.vmap(one, -1, -1)(u[0]).astype(self.dtype)

    def natural(self, u: Latents) -> Any:
        return jax.vmap(self.terms[0].space.constrain, 1)(u[0])

    def free(self, natural: Any) -> Latents:
        return (jax.vmap(self.terms[0].space.unconstrain, 0, 1)(natural),)

    def as_written(self, u: Latents) -> list[Array]:
        (units,), slices = super().as_written(u), self.terms[0].space.slices()
        return [np.concatenate([units[..., at].reshape(len(units), 1, -1) for _, at in slices], 2)]

    def effects(self, theta: Array, u: Latents) -> dict[str, Value]:
        return {"latent": self.natural(u)} if self.whole.bare else self.natural(u)


def _cast(tree: PyTree, dtype: str) -> PyTree:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def unit_of(whole: Space) -> Term | None:
    """One row of the latents, if they all have the same number of rows."""
    supports = [entry.support for entry in whole.entries]
    if any(type(support) not in (Support, Interval, Integer) for support in supports):
        return None
    rows = {support.shape[0] if support.shape else 1 for support in supports}
    if len(rows) > 1 or rows == {1}:
        return None
    entries = []
    for entry in whole.entries:
        of_a_row = replace(entry.support, shape=entry.support.shape[1:])
        entries.append(replace(entry, support=of_a_row))
    return Term("latent", Space(tuple(entries), whole.bare), rows.pop())


def separated(problem: JointProblem, unit: Term) -> BlockProblem | None:
    """The same problem by units, if these data keep its rows independent."""
    whole, trace = problem.terms[0].space, getattr(problem.log_joint, "first", None)
    if trace is None or getattr(trace.shapes, "shape", None) != ():
        return None  # the density is at fault, which the fit will say
    total = _Sum.of(problem.log_joint, problem.space, whole, problem.data, "float64")
    last, minus_first = map(np.asarray, total.reach(problem.data))
    if not (last <= -minus_first).all():
        return None
    fields = "space", "closed", "work", "dtype", "data", "log_joint"
    shared = {name: getattr(problem, name) for name in fields}
    # A term that no latent reaches may count for any unit.
    owners = np.where(last < 0, np.arange(len(last)) % unit.levels, last).astype(np.int32)
    narrows = problem.work >= _LARGE and _is_alike_in_float32(problem, total)
    return BlockProblem(terms=(unit,), whole=whole, narrows=narrows, owners=owners, **shared)


def _is_alike_in_float32(problem: JointProblem, wide: "_Sum") -> bool:
    whole, data = problem.terms[0].space, _cast(problem.data, "float32")
    try:
        narrow = _Sum.of(problem.log_joint, problem.space, whole, data, "float32")
    except TypeError:  # it mixes in float64 where JAX allows one type only, as in a loop's state
        return False
    return narrow.outline == wide.outline


class _Sum:
    """A density as a sum of arrays of terms."""

    def __init__(self, log_joint: Function, *shapes: Shapes) -> None:
        self.operations = Operations(log_joint, *shapes)
        params, u, _ = self.operations.inputs
        self.latent = self.operations.dependents(u)
        self.varying = self.operations.dependents(params + u)
        self.products = list(self._summands(self.operations.result, (1.0, [], [])))
        self.reach = jax.jit(self._reach, compiler_options={"xla_backend_optimization_level": 0})

    @staticmethod
    def of(log_joint: Function, space: Space, whole: Space, data: PyTree, dtype: str) -> "_Sum":
        leaves, structure = jax.tree.flatten(freezing.shapes_of(data))
        return _remembered(log_joint, space, whole, structure, tuple(leaves), dtype)

    @property
    def outline(self) -> list[tuple[float, list[tuple[int, ...]]]]:
        return [(sign, [shape_of(v) for v in up + down]) for sign, up, down in self.products]

    def _summands(self, variable: Variable, scale: Product) -> Iterator[Product]:
        """Products whose elements add up to `scale` times the sum of `variable`."""
        sign, factors, divisors = scale
        maker = self.operations.makers.get(variable) if is_among(variable, self.latent) else None
        name, operands = (maker.primitive.name, maker.invars) if maker else ("", [])
        fixed = [not is_among(operand, self.latent) for operand in operands]
        if shape_of(variable) and name != "reduce_sum":
            name = ""
        if name in ("reduce_sum", "add", "add_any", "sub", "neg"):
            for place, operand in enumerate(operands):
                minus = name == "neg" or (name, place) == ("sub", 1)
                yield from self._summands(operand, (-sign if minus else sign, factors, divisors))
        elif name == "mul" and any(fixed):
            other, rest = operands if fixed[0] else operands[::-1]
            yield from self._summands(rest, (sign, [*factors, other], divisors))
        elif name == "div" and fixed[1]:
            yield from self._summands(operands[0], (sign, factors, [*divisors, operands[1]]))
        elif name == "dot_general" and len(shape_of(operands[0])) == 1:
            yield sign, [*factors, *operands], divisors
        else:
            yield sign, [*factors, variable], divisors

    def terms(self, *arguments: Shapes) -> Array:
        wanted = [v for _, factors, divisors in self.products for v in factors + divisors]
        values = iter(self.operations.run(self.operations.named(*arguments), wanted))
        pieces = []
        for sign, factors, divisors in self.products:
            numerator = math.prod(next(values) for _ in factors)
            denominator = math.prod(next(values) for _ in divisors)
            pieces.append(jnp.ravel(sign * numerator / denominator))
        return jnp.concatenate(pieces)

    def _reach(self, data: PyTree) -> list[Array]:
        """For each term, the last unit that can reach it, and minus the first; -∞ for none."""
        return [self._greatest(sign, data) for sign in (1.0, -1.0)]

    def _greatest(self, sign: float, data: PyTree) -> Array:
        operations = self.operations
        marks: dict[Variable, Array] = {}
        for variable in operations.inputs[1]:
            marks[variable] = sign * jax.lax.broadcasted_iota(float, shape_of(variable), 0)
        mark = partial(_mark, marks)
        for equation in operations.equations:
            if not self.latent.intersection(equation.outvars):
                continue
            operands, indices = list(map(mark, equation.invars)), equation.invars[1:]
            if equation.primitive.name in jaxprs.INDEXING and not any(
                is_among(index, self.varying) for index in indices
            ):
                places = operations.run(operations.named(None, None, data), indices)
                results = apply(equation, operands[0], *places)
            else:
                results = _spread(equation, operands)
            _record(marks, equation, results)
        pieces = (reduce(jnp.maximum, map(mark, factors)) for _, factors, _ in self.products)
        return jnp.concatenate([piece.ravel() for piece in pieces])


@lru_cache(maxsize=16)
def _remembered(
    log_joint: Function,
    space: Space,
    whole: Space,
    structure: jax.tree_util.PyTreeDef,
    leaves: tuple,
    dtype: str,
) -> _Sum:
    params, u = (freezing.shapes_in(one, dtype) for one in (space, whole))
    return _Sum(log_joint, params, u, jax.tree.unflatten(structure, leaves))


def _mark(marks: dict[Variable, Array], variable: Variable) -> Array:
    return marks[variable] if is_among(variable, marks) else jnp.full(shape_of(variable), -jnp.inf)


def _record(marks: dict[Variable, Array], equation: JaxprEqn, results: list[Array]) -> None:
    outputs: list[Variable] = list(equation.outvars)
    for variable, result in zip(outputs, results, strict=True):
        marks[variable] = jnp.broadcast_to(result, shape_of(variable))


def _spread_within(called: Jaxpr, operands: list[Array]) -> list[Array]:
    marks: dict[Variable, Array] = dict(zip(called.invars, operands, strict=True))
    for equation in called.eqns:
        if any(is_among(variable, marks) for variable in equation.invars):
            _record(marks, equation, _spread(equation, [_mark(marks, v) for v in equation.invars]))
    return [_mark(marks, variable) for variable in called.outvars]


def _spread(equation: JaxprEqn, marks: list[Array]) -> list[Array]:
    """For each element of each result, the greatest mark among the elements that can affect it."""
    name, options, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name in jaxprs.REARRANGING + _JOINING:
        return apply(equation, *marks)
    if name in _CALLS:
        return _spread_within(options[_CALLS[name]].jaxpr, marks)
    if name in _ELEMENTWISE:
        return [reduce(jnp.maximum, marks)] * count
    if name.startswith(("reduce_", "argm")) and "axes" in options:
        return [marks[0].max(options["axes"], initial=-jnp.inf)]
    if name.startswith("cum"):
        return [marks[0].max(options["axis"], keepdims=True)]
    if name == "gather":
        by_index = jnp.expand_dims(marks[1].max(-1), options["dimension_numbers"].offset_dims)
        return [jnp.maximum(by_index, marks[0].max())]
    if name == "dot_general" and not options["dimension_numbers"][1][0]:
        left, right = map(jnp.max, marks, options["dimension_numbers"][0])
        return [jnp.maximum(left.reshape(left.shape + (1,) * right.ndim), right)]
    return [reduce(jnp.maximum, (mark.max(initial=-jnp.inf) for mark in marks))] * count
