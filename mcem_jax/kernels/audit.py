"""Checks, at the end of a run, of the two assumptions that buy its speed."""

from functools import lru_cache
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from mcem_jax.arrays import Array, namespace
from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.keys import as_key, split, uniform
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.structure.jaxprs import Variable, dtype_of
from mcem_jax.tracing import has_library_rule

LINE = np.linspace(-3, 3, 25) + 0.037  # standard deviations from the mode, itself often a corner
COARSE = 0.005  # the error in a level's log-density, and so in its weights
_CORNERS = {"abs", "max", "min", "sign", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"}
_CORNERS |= {"floor", "ceil", "round", "rem", "sort", "sqrt", "argmax", "argmin"}
_CORNERS |= {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_UNEXPLAINED = 0.01  # the share of a line's curvature, or of its slope, that a corner may hide
_SLOWEST = 0.3  # of the latents' speeds along that line
MANY_BLOCKS = 64  # of draws, beside which an audit costs nothing
_PROBED = 2, 16  # the least and the most draws that the check sees
_PROBED_WORK = 2**15  # rows times draws, within those


def probed_draws(problem: Problem) -> int:
    """Return how many posterior draws the check sees."""
    least, most = _PROBED
    if problem.is_built_in:  # it has no branch of a user's that only some draws would reach
        return least
    return min(max(_PROBED_WORK // problem.work, least), most)


def rounding_matters(problem: Problem, theta: Array, u: Latents) -> Array:
    """Whether float32 is too coarse for the density at one draw."""

    def by_level(dtype: str) -> Array:
        typed, draw = problem.astype(dtype), tuple(term.astype(dtype) for term in u)
        # With one term they are the same, and `log_density` has been traced already.
        return typed.conditional(theta, draw, 0) if len(u) > 1 else typed.log_density(theta, draw)

    narrow, wide = by_level("float32"), by_level("float64")
    return ~(((narrow - wide) ** 2).mean() < COARSE**2)


def is_kinked(problem: Problem, theta: Array, geometry: AnyGeometry) -> Array:
    """Whether the density has a corner in the latents, as |u| has.

    Autodiff misses the curvature at a corner, and Louis's formula for latents that follow θ would
    miss it too. Along a line through the posterior, curvature must add up to the change in slope,
    and slope to the change in value. The latents move at random speeds, since a corner in their
    difference is never met if they move together.
    """
    problem = problem.astype("float64")
    if not may_have_corners(problem, theta):
        return jnp.array(False)
    keys = split(as_key(np.zeros(2, np.uint32)), len(geometry.mode))
    alone = problem.dimension == problem.units
    velocity = [
        speeds(2 * uniform(key, len(mode), mode.shape[1], 1, float) - 1, alone)
        for key, mode in zip(keys, geometry.mode, strict=True)
    ]

    def along(step: Array) -> Array:
        white = tuple(step * speed for speed in velocity)
        return problem.log_density(theta, geometry.place(problem, white))[:, 0]

    def at(step: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(along, (t,), (1.0,)), (step,), (1.0,))
        return value, slope, bend

    return has_a_corner(*jax.lax.map(at, LINE))


def speeds(random: Array, alone: bool) -> Array:
    """From uniforms in (-1, 1). A latent that is `alone` in its unit goes the whole way."""
    xp = namespace(random)
    return xp.sign(random) * (1 if alone else _SLOWEST + (1 - _SLOWEST) * xp.abs(random))


def has_a_corner(value: Array, slope: Array, bend: Array) -> Array:
    """From their values along the `LINE`, (steps, units), with any replicates last."""
    return _does_not_add_up(slope, bend) | _does_not_add_up(value, slope)


def _does_not_add_up(values: Array, rates: Array) -> Array:
    xp, simpson = namespace(values), np.array([1, *[4, 2] * 11, 4, 1]) / 12
    gap = values[-1] - values[0] - xp.tensordot(simpson, rates, 1)
    gap = xp.nan_to_num(gap, nan=0, posinf=0, neginf=0)
    return abs(gap).sum(0) > _UNEXPLAINED * xp.nansum(xp.tensordot(simpson, abs(rates), 1), 0)


def may_have_corners(problem: Problem, theta: Array) -> bool:
    """Whether any piecewise operation acts on a value that depends on the latents."""
    if problem.is_built_in:  # our families are smooth, though a steep cliff can pass for a corner
        return False
    u = tuple(jnp.zeros((term.space.size, term.levels, 1)) for term in problem.terms)
    jaxpr = jax.make_jaxpr(lambda u: problem.log_density(theta, u))(u).jaxpr
    return _search(jaxpr, set(jaxpr.invars))


def may_have_corners_by_shape(problem: Problem) -> bool:
    """The same outside a trace, with the answer kept for problems like this one."""
    if problem.is_built_in:
        return False
    leaves, structure = jax.tree.flatten(problem)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _traces_a_corner(structure, shapes)


@lru_cache(maxsize=64)
def _traces_a_corner(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> bool:
    found = []

    def search(problem: Problem, theta: Array) -> None:
        found.append(may_have_corners(problem.astype("float64"), theta))

    problem = jax.tree.unflatten(structure, shapes)
    jax.eval_shape(search, problem, np.zeros(problem.space.size))
    return found[0]


def _search(jaxpr: Jaxpr, latent: set[Variable]) -> bool:
    for equation in jaxpr.eqns:
        depends = [not isinstance(v, Literal) and v in latent for v in equation.invars]
        if not any(depends):
            continue
        name = equation.primitive.name
        if name in _CORNERS:
            return True
        # Whole numbers do not move along the line, but for those that the operations above make.
        latent.update(v for v in equation.outvars if dtype_of(v).kind == "f")
        if name == "custom_jvp_call" and has_library_rule(equation):
            continue
        for inner in jaxprs_in_params(equation.params):
            flags = depends if name == "jit" else [True] * len(inner.invars)
            floats = [dtype_of(v).kind == "f" for v in inner.invars]
            if _search(inner, set(compress(inner.invars, np.logical_and(flags, floats)))):
                return True
    return False
