"""Derivatives in θ of the complete-data log-density, for latents that follow θ.

For a change δ in θ, a draw z becomes u = m + Aδ + exp(Bδ)(z - m), and the density gains a
log-Jacobian; m, A and B come from a `Geometry`. Autodiff handles the model. The chain rule for this
map is written out, since at δ = 0 most of what autodiff would make of it multiplies zeros.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mcem_jax.arrays import diagonal
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg, local
from mcem_jax.kernels.band_geometry import BandGeometry, BandMotion
from mcem_jax.kernels.geometry import ByValue, Geometry
from mcem_jax.kernels.views import pack, unpack
from mcem_jax.model.locality import is_local
from mcem_jax.model.problem import Latents, Problem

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

        def with_gradient(theta: Array, moving: Latents | None) -> tuple[Array, Any]:
            values, pull_back = jax.vjp(density, theta, moving)
            return values, pull_back(-weights.astype(values.dtype))

        (_, (_, gradient)), (scores, (row, change)) = jax.jvp(with_gradient, point, direction)
        if motion is not None:
            row += motion.along_velocities(change) + unit @ motion.curvature(gradient)
        return scores, row

    work = problem.work * z[0].shape[-1]
    scores, hessian = linalg.over_parameters(along, len(theta), work, motion and motion.rates)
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


class Motion:
    """How one block of draws moves with θ. A `gradient` is that of -ℓc in the draws, weighted."""

    def __init__(self, problem: Problem, geometry: Geometry, z: Latents) -> None:
        narrow = jax.tree.map(lambda array: array.astype(problem.dtype), geometry)
        self.problem, self.geometry, self.view = problem, narrow, geometry.view
        self.rates = self.shift, self.stretch = narrow.shift, narrow.stretch
        pairs = zip(pack(self.view, z), narrow.mode, strict=True)
        self.away = tuple(draws - mode[..., None] for draws, mode in pairs)

    def velocity(self, shift: Latents, stretch: Latents) -> Latents:
        """∂u/∂δ for one parameter's slices of A and B."""
        terms = zip(shift, stretch, self.away, strict=True)
        speeds = tuple(a[..., None] + linalg.apply(b, away) for a, b, away in terms)
        return stored(unpack(self.view, self.problem, speeds))

    def log_jacobian_slope(self) -> Array:
        """(P, units): the slope of the log-Jacobian."""
        traces = [jax.vmap(diagonal)(rate).sum(1) for rate in self.stretch]
        if self.problem.units > 1:
            return traces[0]
        return jnp.asarray(sum(trace.sum(1, keepdims=True) for trace in traces))

    def _moments(self, gradient: Latents) -> list[tuple[Array, Array]]:
        """For each term, the sums over draws of a gradient and of its products with z - m."""
        pairs = zip(stored(pack(self.view, gradient)), self.away, strict=True)
        return [(slope.sum(-1), linalg.outer(slope, away)) for slope, away in pairs]

    def along_velocities(self, gradient: Latents) -> Array:
        """(P,): the product of a gradient with each parameter's velocity."""
        terms = zip(self.shift, self.stretch, self._moments(gradient), strict=True)
        products = (
            jnp.tensordot(a, total, 2) + jnp.tensordot(b, product_sums, 3)
            for a, b, (total, product_sums) in terms
        )
        return jnp.asarray(sum(products), float)

    def curvature(self, gradient: Latents) -> Array:
        """(P, P), to be symmetrised: what the map's second derivatives add to the information."""
        mode_hessian, precision_hessian, parts = (
            self.geometry.mode_hessian,
            self.geometry.precision_hessian,
            [],
        )
        for rate, (total, product_sums) in zip(self.stretch, self._moments(gradient), strict=True):
            if mode_hessian is not None:
                parts.append(jnp.tensordot(mode_hessian, total, 2))
            if precision_hessian is not None:
                # With (Bδ)² - ¼ H⁻¹ ∂²H δδ added to exp(Bδ), the covariance follows to second
                # order. The identity is the log-Jacobian's share.
                net = product_sums - jnp.eye(len(product_sums), dtype=product_sums.dtype)[..., None]
                parts.append(-jnp.tensordot(precision_hessian, net[..., 0], 2) / 2)
                product_sums += 2 * net
            turned = jax.vmap(linalg.multiply, (0, None))(rate.swapaxes(1, 2), product_sums)
            parts.append(jnp.tensordot(turned, rate, ((1, 2, 3), (1, 2, 3))))
        return jnp.asarray(sum(parts), float)
