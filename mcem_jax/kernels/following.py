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
from mcem_jax.kernels import linalg
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.views import pack, unpack
from mcem_jax.model.problem import Latents, Problem


def derivatives(
    problem: Problem, theta: Array, geometry: Geometry | None, z: Latents, weights: Array | None
) -> tuple[Array, Array]:
    """Each draw's score, (P, units, width), and the weighted sum of negative Hessians.

    Each unit's weights sum to 1. Without them the second result is 0, and costs nothing. Without
    a geometry the latents stay still.
    """
    motion = None if geometry is None else _Motion(problem, geometry, z)

    def density(theta: Array, moving: Latents | None) -> Array:
        return problem.log_density(theta, moving or z)

    def with_gradient(theta: Array, moving: Latents | None) -> tuple[Array, Any]:
        values, pull_back = jax.vjp(density, theta, moving)
        return values, pull_back(-weights.astype(values.dtype))  # type: ignore[union-attr]

    def along(unit: Array, rates: Any) -> tuple[Array, Array]:
        point, direction = (theta, motion and z), (unit, motion and motion.velocity(*rates))
        if weights is None:
            return jax.jvp(density, point, direction)[1], jnp.zeros_like(theta)
        (_, (_, force)), (scores, (row, change)) = jax.jvp(with_gradient, point, direction)
        return scores, row + motion.pull(change) + unit @ motion.curvature(force) if motion else row

    work, rates = problem.work * z[0].shape[-1], motion and (motion.shift, motion.stretch)
    scores, hessian = linalg.over_parameters(along, len(theta), work, rates)
    return scores + motion.swelling()[..., None] if motion else scores, hessian


class _Motion:
    """How one block of draws moves with θ. A *force* is a weighted gradient of -ℓc in the draws."""

    def __init__(self, problem: Problem, geometry: Geometry, z: Latents) -> None:
        narrow = jax.tree.map(lambda array: array.astype(problem.dtype), geometry)
        self.problem, self.geometry, self.view = problem, narrow, geometry.view
        self.shift, self.stretch = narrow.shift, narrow.stretch
        pairs = zip(pack(self.view, z), narrow.mode, strict=True)
        self.away = tuple(draws - mode[..., None] for draws, mode in pairs)

    def velocity(self, shift: Latents, stretch: Latents) -> Latents:
        """∂u/∂δ for one parameter's slices of A and B."""
        terms = zip(shift, stretch, self.away, strict=True)
        speeds = tuple(a[..., None] + linalg.apply(b, away) for a, b, away in terms)
        return stored(unpack(self.view, self.problem, speeds))

    def swelling(self) -> Array:
        """(P, units): the slope of the log-Jacobian."""
        traces = [jax.vmap(diagonal)(rate).sum(1) for rate in self.stretch]
        if self.problem.units > 1:
            return traces[0]
        return jnp.asarray(sum(trace.sum(1, keepdims=True) for trace in traces))

    def _moments(self, force: Latents) -> list[tuple[Array, Array]]:
        """For each term, the sums over draws of a force and of its products with z - m."""
        pairs = zip(stored(pack(self.view, force)), self.away, strict=True)
        return [(pull.sum(-1), linalg.outer(pull, away)) for pull, away in pairs]

    def pull(self, force: Latents) -> Array:
        """(P,): the product of a force with each parameter's velocity."""
        terms = zip(self.shift, self.stretch, self._moments(force), strict=True)
        products = (
            jnp.tensordot(a, total, 2) + jnp.tensordot(b, torque, 3)
            for a, b, (total, torque) in terms
        )
        return jnp.asarray(sum(products), float)

    def curvature(self, force: Latents) -> Array:
        """(P, P), to be symmetrised: what the map's second derivatives add to the information."""
        bend, twist, parts = self.geometry.bend, self.geometry.twist, []
        for rate, (total, torque) in zip(self.stretch, self._moments(force), strict=True):
            if bend is not None:
                parts.append(bend @ total[:, 0])
            if twist is not None:
                # With (Bδ)² - ¼ H⁻¹ ∂²H δδ added to exp(Bδ), the covariance follows to second
                # order. The identity is the log-Jacobian's share.
                net = torque - jnp.eye(len(torque), dtype=torque.dtype)[..., None]
                parts.append(-jnp.tensordot(twist, net[..., 0], 2) / 2)
                torque += 2 * net
            turned = jax.vmap(linalg.multiply, (0, None))(rate.swapaxes(1, 2), torque)
            parts.append(jnp.tensordot(turned, rate, ((1, 2, 3), (1, 2, 3))))
        return jnp.asarray(sum(parts), float)
