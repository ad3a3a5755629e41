"""The log-density of draws that follow θ, with its score and curvature; see `following`.

Arrays end in (draws, lanes).
"""

from typing import TypeAlias

from mcem_jax.arrays import Array, diagonal, total
from mcem_jax.estep.grouped import pairs
from mcem_jax.estep.grouped.blocks import Block, expansion
from mcem_jax.estep.grouped.shape import Shape
from mcem_jax.fusion import stored

Expansion: TypeAlias = tuple[Array, Array, Array]  # a value, a gradient and a negative Hessian


def _dot(left: Array, right: Array) -> Array:
    """Over the latents of each draw, (..., dim, draws, lanes)."""
    return total(left[..., k, :, :] * right[..., k, :, :] for k in range(left.shape[-3]))


def _applied(matrices: Array, vectors: Array) -> Array:
    """Each lane's matrices, (..., dim, dim, lanes), into its draws."""
    return _dot(matrices[..., None, :], vectors[..., None, :, :, :])


def expanded(block: Block, theta: Array, posterior: Shape, white: Array) -> Expansion:
    """Expand the log-density in θ at the whitened draws `white`. The Hessian is in `pairs`."""
    away = stored(_applied(posterior.root, white))

    def log_density(change: Array) -> Array:
        narrow = change.astype(white.dtype)
        shift = (narrow[:, None, None] * posterior.shift).sum(0)
        stretch = (narrow[:, None, None, None] * posterior.stretch).sum(0)
        stretched = away + _applied(stretch, away + _applied(stretch, away) / 2)
        u = (posterior.mode + shift)[:, None] + stretched
        return block.log_density(theta + change[:, None], u) + diagonal(stretch).sum(0)

    value, score, curvature = expansion(log_density, len(theta))
    return value, score, pairs.of_matrix(stored(curvature))
