"""Each lane's posterior mode, its curvature there, and how both move with θ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, diagonal
from mcem_jax.estep.grouped.blocks import Block, expansion, with_slopes
from mcem_jax.kernels import climbing, linalg


class Shape(NamedTuple):
    """This is each lane's normal approximation to its posterior, and how it moves with θ."""

    mode: Array  # (dim, lanes)
    root: Array  # (dim, dim, lanes)
    shift: Array  # (P, dim, lanes)
    stretch: Array  # (P, dim, dim, lanes)
    height: Array  # the log-density at the mode
    score: Array  # (P, lanes): of a draw at the mode


def _in_latents(block: Block, theta: Array, point: Array, dtype: str) -> tuple[Array, ...]:
    """The log-density at one point of each lane, with its slope and curvature in the latents."""

    def near(step: Array) -> Array:
        u = (point + step[:, None]).astype(dtype)
        return block.log_density(theta, u[:, None])[0].astype(float)

    return expansion(near, len(point))


def _root(block: Block, slope: Array, precision: Array) -> Array:
    """Return a root of the inverse of each lane's precision.

    A bounded latent's curvature gets a floor, for the reason in `mode.Posterior.steadied`.
    """
    bounded = block.levels.latent.is_bounded[:, None]
    if bounded.any():
        floor = bounded * jnp.maximum(jnp.abs(slope) / 2 - diagonal(precision), 0)
        precision = precision + np.eye(len(slope))[..., None] * floor
    return linalg.inverse_root(precision)


def at(block: Block, theta: Array, dtype: str, follows: bool) -> Shape:
    """Climb from the lanes' `latents`. The rates are 0 unless the latents follow θ."""

    def expand(point: Array) -> tuple[Array, Array, Array]:
        value, slope, precision = _in_latents(block, theta, point, dtype)
        return value, slope, _root(block, slope, precision)

    mode, size = climbing.modes(expand, block.latents, block.is_real, dtype), len(theta)

    def near(step: Array) -> tuple[Array, ...]:
        return _in_latents(block, theta + step[:size, None], mode + step[size:, None], dtype)

    here, changes = with_slopes(near)(jnp.zeros(size + len(mode)))
    height, slope, precision = here
    score, pull, bending = changes
    root = _root(block, slope, precision)
    cov = linalg.multiply(root, root.swapaxes(0, 1))
    shift = (cov * pull[:size, None]).sum(2)
    bending = bending[:size] + (shift[:, :, None, None] * bending[size:]).sum(1)
    stretch = -0.5 * (cov[:, :, None] * bending[:, None]).sum(2)
    shift, stretch = (jnp.where(follows & jnp.isfinite(rate), rate, 0) for rate in (shift, stretch))
    score = score[:size] + jnp.trace(stretch, axis1=1, axis2=2)
    return Shape(mode, root, shift, stretch, height, jnp.where(jnp.isfinite(score), score, 0))
