"""Splitting a density so that one row is seen to read only a few numbers of a large table.

What depends on the parameters alone makes the *table*. A row picks entries of it by its own
indices, as in `params["a"][row["item"]]`, or weights a part of it, as in `row["x"] @ params["b"]`.
Those are its *local* values, and the rest of the density sees the parameters only through them.
"""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from mcem_jax.arrays import Array, Function, Params, Row, Shapes
from mcem_jax.caution import Caution
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.space import Value
from mcem_jax.model.structure import freezing
from mcem_jax.model.structure.jaxprs import (
    INDEXING,
    REARRANGING,
    Operations,
    Variable,
    dtype_of,
    is_among,
    shape_of,
)

# With more parameters than this, and over twice a row's local values, the split repays itself.
MANY = 16


class Split:
    """Of a function `(params, u, row)`. Local values are the `picked`, and then the `weighted`."""

    def __init__(self, function: Function, *shapes: Shapes) -> None:
        self.operations = operations = Operations(function, *shapes)
        of_params, self.of_u, of_row = map(operations.dependents, operations.inputs)
        self.varying = of_params | self.of_u
        # Each variable that only repeats entries of the table, with its part of the table.
        self.sources = {
            v: v
            for v in of_params - self.of_u - of_row
            if jnp.issubdtype(dtype_of(v), jnp.floating)
        }
        self.weighted: dict[Variable, tuple[Variable, Variable]] = {}  # the entries, the weights
        picked: dict[Variable, None] = {}
        for equation in operations.equations:
            if not self._absorbs(equation):
                picked |= {v: None for v in equation.invars if is_among(v, self.sources)}
        if is_among(operations.result, self.sources):
            picked[operations.result] = None
        self.picked = list(picked)
        parts = [self.sources[v] for v in picked] + [part for part, _ in self.weighted.values()]
        self.parts = list(dict.fromkeys(parts))
        self.size = sum(math.prod(shape_of(v)) for v in picked) + len(self.weighted)

    def _absorbs(self, equation: JaxprEqn) -> bool:
        """Whether an operation belongs to the table or to a link with it, which is then noted."""
        name, result, operands = equation.primitive.name, equation.outvars[0], equation.invars
        if result in self.sources:
            return True
        moving = [v for v in operands if is_among(v, self.varying)]
        if len(moving) != 1 or moving[0] not in self.sources:
            return False
        of_vectors = all(len(shape_of(operand)) == 1 for operand in operands)
        is_inner_product = name == "dot_general" and of_vectors and not shape_of(result)
        if name in INDEXING + REARRANGING and moving[0] is operands[0] and not _fills(equation):
            self.sources[result] = self.sources[moving[0]]
        elif is_inner_product and self.sources[moving[0]] is moving[0]:
            self.weighted[result] = moving[0], operands[operands[0] is moving[0]]
        return result in self.sources or result in self.weighted

    def table(self, params: Params) -> Array:
        values = self.operations.run(self.operations.named(params, None, None), self.parts)
        return jnp.concatenate([jnp.zeros(0, "float32"), *map(jnp.ravel, values)])

    def place(self, part: Variable) -> slice:
        first = sum(math.prod(shape_of(v)) for v in self.parts[: self.parts.index(part)])
        return slice(first, first + math.prod(shape_of(part)))

    def links(self, row: Row) -> tuple[list[Array], list[Array]]:
        """Where in the table one row's picked values are, and the weights of its other values."""
        known = self.operations.named(None, None, row)
        for part in self.parts:
            at = self.place(part)
            known[part] = np.arange(at.start, at.stop, dtype=dtype_of(part)).reshape(shape_of(part))
        wanted = [*self.picked, *(weights for _, weights in self.weighted.values())]
        found, count = self.operations.run(known, wanted), len(self.picked)
        return [jnp.asarray(places, "int32") for places in found[:count]], found[count:]

    def rest(self, local: list[Array], params: Params, u: dict[str, Value], row: Row) -> Array:
        """The density. Of `params` it reads only what has no slope, such as a comparison."""
        known = self.operations.named(params, u, row)
        known |= zip([*self.picked, *self.weighted], local, strict=True)
        return self.operations.run(known, [self.operations.result])[0]


def _fills(equation: JaxprEqn) -> bool:
    """Whether a gather may give a number that is no entry of the table."""
    filler = equation.params.get("fill_value")
    return filler is not None and not np.isnan(filler)


@lru_cache(maxsize=32)
def _split(
    function: Function, prior: bool, structure: jax.tree_util.PyTreeDef, leaves: tuple
) -> Split:
    def density(params: Params, u: dict[str, Value], row: Row) -> Array:
        return function(params, *u.values()) if prior else function(params, u, row)

    return Split(density, *jax.tree.unflatten(structure, leaves))


def split(problem: GroupedProblem, prior: bool = False) -> Split:
    """Of a row's density, or of a level's."""
    function = problem.priors[0].log_density if prior else problem.log_lik
    params, u, row = freezing.row_arguments(problem, problem.dtype)
    leaves, structure = jax.tree.flatten((params, u, {} if prior else row))
    return _split(function, prior, structure, tuple(leaves))


def is_local(problem: Problem) -> bool:
    """Whether a problem has one grouping and many parameters, of which a row reads few."""
    if not (isinstance(problem, GroupedProblem) and len(problem.terms) == 1):
        return False
    if Caution.PLAIN in problem.caution:
        return False
    return problem.space.size > MANY and 2 * split(problem).size < problem.space.size
