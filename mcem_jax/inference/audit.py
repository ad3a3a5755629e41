"""Checks, at the end of a run, of the two assumptions that buy its speed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.model.problem import Latents, Problem

_COARSE = 0.005  # the error in a level's log-density, and so in its weights
_CORNERS = {"abs", "max", "min", "sign", "clamp", "reduce_max", "reduce_min"}


def rounding_matters(problem: Problem, theta: Array, u: Latents) -> Array:
    """Whether float32 is too coarse for the density at one draw."""
    narrow = problem.astype("float32").conditional(theta, u, 0)
    wide = problem.astype("float64").conditional(theta, tuple(t.astype(float) for t in u), 0)
    return ~(((narrow - wide) ** 2).mean() < _COARSE**2)


def is_kinked(problem: Problem, theta: Array, geometry: AnyGeometry) -> Array:
    """Whether the density has a corner in the latents, as |u| has.

    Autodiff misses the curvature at a corner, and Louis's formula for latents that follow θ would
    miss it too. Along a line through the posterior, curvature must add up to the change in slope.
    """
    problem = problem.astype("float64")
    if not _may_have_corners(problem, theta):
        return jnp.array(False)

    def along(steps: Array) -> Array:
        white = tuple(jnp.broadcast_to(steps, (*m.shape, len(steps))) for m in geometry.mode)
        return problem.log_density(theta, geometry.place(problem, white))

    def at(step: Array) -> tuple[Array, Array]:
        ones = jnp.ones(1)
        return jax.jvp(lambda t: jax.jvp(along, (t,), (ones,))[1][:, 0], (step[None],), (ones,))

    slope, curvature = jax.lax.map(at, np.linspace(-3, 3, 25) + 0.037)
    simpson = np.array([1, *[4, 2] * 11, 4, 1]) / 12
    gap = jnp.nan_to_num(slope[-1] - slope[0] - simpson @ curvature, nan=0, posinf=0, neginf=0)
    return jnp.abs(gap).sum() > 0.01 * jnp.nansum(simpson @ jnp.abs(curvature))


def _may_have_corners(problem: Problem, theta: Array) -> bool:
    """Whether any piecewise operation acts on a value that depends on the latents."""
    u = tuple(jnp.zeros((term.space.size, term.levels, 1)) for term in problem.terms)
    jaxpr = jax.make_jaxpr(lambda u: problem.log_density(theta, u))(u).jaxpr
    return _search(jaxpr, set(jaxpr.invars))


def _search(jaxpr: Jaxpr, latent: set[Any]) -> bool:
    for equation in jaxpr.eqns:
        depends = [not isinstance(v, Literal) and v in latent for v in equation.invars]
        if not any(depends):
            continue
        latent.update(equation.outvars)
        name = equation.primitive.name
        if name in _CORNERS or (name in ("select_n", "cond") and depends[0]):
            return True
        if name == "custom_jvp_call":
            # A function with its own derivative rule is taken to be smooth, ReLU aside.
            if "relu" in equation.params["call_jaxpr"].jaxpr.debug_info.func_name:
                return True
            continue
        for value in equation.params.values():
            inner = value.jaxpr if isinstance(value, ClosedJaxpr) else value
            if isinstance(inner, Jaxpr):
                flags = depends if name == "jit" else [True] * len(inner.invars)
                if _search(inner, {v for v, flag in zip(inner.invars, flags, strict=True) if flag}):
                    return True
    return False
