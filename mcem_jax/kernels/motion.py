"""How draws that follow θ move with it; see `following`."""

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, diagonal
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.views import pack, unpack
from mcem_jax.model.problems.problem import Latents, Problem


class Motion:
    """How one block of draws moves with θ. A `gradient` is that of -ℓc in the draws, weighted."""

    def __init__(self, problem: Problem, geometry: Geometry, z: Latents) -> None:
        narrow = jax.tree.map(lambda array: array.astype(problem.dtype), geometry)
        self.problem, self.geometry, self.view = problem, narrow, geometry.view
        self.shift: Latents = narrow.shift
        self.stretch: Latents = narrow.stretch
        self.rates = self.shift, self.stretch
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
