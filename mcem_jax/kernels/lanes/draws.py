"""The log-density of draws that follow θ, with its score and curvature; see `following`.

Arrays end in (draws, lanes).
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Row, diagonal, total
from mcem_jax.fusion import stored
from mcem_jax.kernels.lanes.blocks import Block, expansion
from mcem_jax.kernels.lanes.shape import Shape
from mcem_jax.model.problems.grouped import LinearDensity

Expansion: TypeAlias = tuple[Array, Array, Array]  # a value, a gradient and a negative Hessian


def _dot(left: Array, right: Array) -> Array:
    """Over the latents of each draw, (..., dim, draws, lanes)."""
    return total(left[..., k, :, :] * right[..., k, :, :] for k in range(left.shape[-3]))


def _applied(matrices: Array, vectors: Array) -> Array:
    """Each lane's matrices, (..., dim, dim, lanes), into its draws."""
    return _dot(matrices[..., None, :], vectors[..., None, :, :, :])


def expanded(block: Block, theta: Array, posterior: Shape, white: Array) -> Expansion:
    """At the whitened draws `white`. Only the symmetric part of the Hessian counts."""
    away, density = stored(_applied(posterior.root, white)), block.levels.log_lik
    if isinstance(density, LinearDensity):
        return _through_a_predictor(block, density, theta, posterior, away)

    def log_density(change: Array) -> Array:
        narrow = change.astype(white.dtype)
        shift = (narrow[:, None, None] * posterior.shift).sum(0)
        stretch = (narrow[:, None, None, None] * posterior.stretch).sum(0)
        stretched = away + _applied(stretch, away + _applied(stretch, away) / 2)
        u = (posterior.mode + shift)[:, None] + stretched
        return block.log_density(theta + change[:, None], u) + diagonal(stretch).sum(0)

    return expansion(log_density, len(theta))


def _through_a_predictor(
    block: Block, density: LinearDensity, theta: Array, posterior: Shape, away: Array
) -> Expansion:
    """The rows are summed with the effects b = Λu as coordinates of their own. The chain rule for
    b is then applied once for the level, where autodiff would apply it for each row."""
    size, u, stretch = len(theta), posterior.mode[:, None] + away, posterior.stretch

    def root_near(change: Array) -> Array:
        return jax.vmap(density.root, -1, -1)(block.params(theta + change[:, None], u.dtype))

    root, root_rates, root_bends = jax.tree.map(
        lambda a: a.astype(u.dtype), expansion(root_near, size)
    )
    value, gradient, curvature = _row_sums(block, density, theta, stored(_applied(root, u)))
    in_b = gradient[size:]
    in_u = _applied(root.swapaxes(0, 1), in_b) - u
    # How fast each coordinate of θ moves u and b: (P, dim, draws, lanes).
    stretching = _applied(stretch, away)
    of_u = posterior.shift[:, :, None] + stretching
    of_b = stored(_applied(root, of_u) + _applied(root_rates, u))
    log_jacobian_slope = jnp.trace(stretch, axis1=1, axis2=2)[:, None]
    score = gradient[:size] + _dot(of_b, in_b) - _dot(of_u, u) + log_jacobian_slope

    by_b = 2 * curvature[:size, size:] + _dot(of_b[:, None], curvature[size:, size:])
    by_u = of_u - 2 * _applied(root_rates.swapaxes(1, 2), in_b)
    by_stretching = -_applied(stretch.swapaxes(1, 2), in_u)
    pairs = stored(((of_b, by_b), (of_u, by_u), (stretching, by_stretching)))
    through_motion = total(_dot(left[:, None], right) for left, right in pairs)
    through_root = _dot(_applied(root_bends, u), stored(in_b))
    value += block.log_prior(theta, u)
    return value, score, curvature[:size, :size] + through_motion + through_root


def _row_sums(block: Block, density: LinearDensity, theta: Array, b: Array) -> Expansion:
    """In θ and then b. A row sees them only through η and the family's own parameters."""
    size, own = len(theta), density.own_size(block.levels.space)
    params = block.params(theta, b.dtype)

    def of_a_row(row: Row) -> Expansion:
        x, z = jax.vmap(density.columns, -1, -1)(row)
        fixed = jax.vmap(density.fixed_part, -1)(params, row)
        eta = fixed + total(z[k] * b[k] for k in range(len(b)))

        def near(step: Array) -> Array:
            moved = theta + jnp.pad(step[1:], (size - own, 0))[:, None] if own else theta
            given = jax.vmap(jax.vmap(density.given_predictor, -1), (None, None, 0))
            return given(block.params(moved, b.dtype), row, eta + step[0].astype(b.dtype))

        value, gradient, curvature = expansion(near, 1 + own)
        gradient, curvature = stored((gradient, curvature))
        # Each coordinate that a row sees moves one of those, at this rate.
        rates = stored(jnp.concatenate([x, jnp.ones((own, z.shape[1]), b.dtype), z]))[:, None]
        if own:
            inner = np.concatenate(
                [np.zeros(len(x), int), 1 + np.arange(own), np.zeros(len(z), int)]
            )
            gradient, curvature = gradient[inner], curvature[inner][:, inner]
        return value, gradient * rates, curvature * rates * rates[:, None]

    value, gradient, curvature = block.over_rows(of_a_row, b.dtype)
    roots = size + len(b) - len(gradient)  # Λ's coordinates, which come after the coefficients

    def with_roots(array: Array, axis: int) -> Array:
        before, after = jnp.split(array, [size - own - roots], axis)
        zeros = jnp.zeros_like(array, shape=(*array.shape[:axis], roots, *array.shape[axis + 1 :]))
        return jnp.concatenate([before, zeros, after], axis)

    return stored((value, with_roots(gradient, 0), with_roots(with_roots(curvature, 0), 1)))
