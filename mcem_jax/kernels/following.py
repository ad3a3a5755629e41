"""Derivatives in θ of the complete-data log-density, for latents that follow θ.

For a change δ in θ, a draw z becomes u = m + Aδ + exp(Bδ)(z - m), and the density gains a
log-Jacobian; m, A and B come from a `Geometry`. Autodiff handles the model. The chain rule for this
map is written out, since at δ = 0 most of what autodiff would make of it multiplies zeros.
"""

from typing import Any

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.kernels import linalg, local
from mcem_jax.kernels.band_geometry import BandGeometry, BandMotion
from mcem_jax.kernels.geometry import ByValue, Geometry
from mcem_jax.kernels.motion import Motion
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.structure.locality import is_local

AnyGeometry = Geometry | BandGeometry | ByValue


def derivatives(
    problem: Problem, theta: Array, geometry: AnyGeometry | None, z: Latents, weights: Array | None
) -> tuple[Array, Array]:
    """Each draw's score, (P, units, width), and the weighted sum of negative Hessians.

    Each unit's weights sum to 1. Without them the second result is 0, and costs nothing. Without
    a geometry the latents stay still.
    """
    if isinstance(geometry, ByValue):
        return _by_value(problem, theta, geometry.geometries, z, weights)
    motion: Motion | BandMotion | None = None
    if isinstance(geometry, BandGeometry):
        motion = BandMotion(problem, geometry, z)
    elif geometry is not None:
        motion = Motion(problem, geometry, z)
    if is_local(problem) and (geometry is None or geometry.view == "levels"):
        return local.derivatives(problem, theta, motion, z, weights)  # type: ignore[arg-type]

    def density(theta: Array, moving: Latents | None) -> Array:
        return problem.log_density(theta, moving or z)

    def along(unit: Array, rates: Any) -> tuple[Array, Array]:
        point, direction = (theta, motion and z), (unit, motion and motion.velocity(*rates))
        if weights is None:
            return jax.jvp(density, point, direction)[1], jnp.zeros_like(theta)

        def with_gradient(
            theta: Array, moving: Latents | None
        ) -> tuple[Array, tuple[Array, Latents]]:
            values, pull_back = jax.vjp(density, theta, moving)
            return values, pull_back(-weights.astype(values.dtype))

        (_, (_, gradient)), (scores, (row, change)) = jax.jvp(with_gradient, point, direction)
        if motion is not None:
            row += motion.along_velocities(change) + unit @ motion.curvature(gradient)
        return scores, row

    rates = None if motion is None else motion.rates
    work = problem.work * z[0].shape[-1]
    scores, hessian = linalg.over_parameters(along, len(theta), work, rates)
    return scores + motion.log_jacobian_slope()[..., None] if motion else scores, hessian


def _by_value(
    problem: Problem, theta: Array, geometries: Geometry, z: Latents, weights: Array | None
) -> tuple[Array, Array]:
    def one(geometry: Geometry, z: Latents, weights: Array | None) -> tuple[Array, Array]:
        return derivatives(problem, theta, geometry, z, weights)

    values = len(geometries.height)
    parts = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], values, -1), (z, weights))
    scores, hessians = jax.vmap(one, (0, -2, -2), (-2, 0))(geometries, *parts)
    return scores.reshape(*scores.shape[:2], -1), hessians.sum(0)
