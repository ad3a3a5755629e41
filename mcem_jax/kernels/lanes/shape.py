"""Each lane's posterior mode, its curvature there, and how both move with θ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, choose, diagonal
from mcem_jax.compiling.vectorising import repeat
from mcem_jax.kernels import linalg
from mcem_jax.kernels.lanes.blocks import Block, expansion, with_slopes

# Twice the rise that a step promises, from which it is taken without a look. The steepest cliffs
# need float64, and there a longer step can go over the edge.
_CLOSE = {"float32": 0.1, "float64": 1e-4}
_MOST_STEPS, _SHORTEST = 40, 1e-12  # of Newton's method, and the least share of one to try
_SHORTER, _FAR_SHORTER, _RUINOUS = 0.4, 0.05, 1e3  # after a fall; after one of over so much
_ROUNDING = 8  # units in the last place, by which a value may fall and count as no lower


class Shape(NamedTuple):
    """As `geometry.Geometry`, with lanes last."""

    mode: Array  # (dim, lanes)
    root: Array  # (dim, dim, lanes)
    shift: Array  # (P, dim, lanes)
    stretch: Array  # (P, dim, dim, lanes)
    height: Array  # the log-density at the mode
    score: Array  # (P, lanes): of a draw at the mode


class _Search(NamedTuple):
    mode: Array
    value: Array
    direction: Array
    length: Array  # the share of `direction` to try next
    gain: Array  # twice the rise that a full step promises


def _in_latents(block: Block, theta: Array, point: Array, dtype: str) -> tuple[Array, ...]:
    """The log-density at one point of each lane, with its slope and curvature in the latents."""

    def near(step: Array) -> Array:
        u = (point + step[:, None]).astype(dtype)
        return block.log_density(theta, u[:, None])[0].astype(float)

    return expansion(near, len(point))


def _root(block: Block, slope: Array, precision: Array) -> Array:
    """See `mode.Posterior.steadied` for the floor under a bounded latent's curvature."""
    bounded = block.levels.latent.is_bounded[:, None]
    if bounded.any():
        floor = bounded * jnp.maximum(jnp.abs(slope) / 2 - diagonal(precision), 0)
        precision = precision + np.eye(len(slope))[..., None] * floor
    return linalg.inverse_root(precision)


def _climb(block: Block, theta: Array, dtype: str) -> Array:
    """Newton's method, with a line search in each lane. A lane that has arrived stands still, so
    that its mode does not depend on its neighbours."""

    def is_hopeful(search: _Search) -> Array:
        return (search.length * search.gain > _CLOSE[dtype]) & (search.length > _SHORTEST)

    def step(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, steps = carry
        point = search.mode + search.length * search.direction
        value, slope, precision = _in_latents(block, theta, point, dtype)
        root = _root(block, slope, precision)
        direction = linalg.apply(root, linalg.apply(root.swapaxes(0, 1), slope))
        gain = (slope * direction).sum(0)
        finite = jnp.isfinite(value + gain)
        rounding = _ROUNDING * np.finfo(dtype).eps * jnp.abs(value)
        rose = finite & (value >= search.value - rounding)
        factor = jnp.where(finite & (value > search.value - _RUINOUS), _SHORTER, _FAR_SHORTER)
        moved = _Search(point, value, direction, jnp.ones_like(gain), gain)
        after = choose(rose, moved, search._replace(length=search.length * factor))
        return choose(is_hopeful(search), after, search), steps + 1

    def unfinished(carry: tuple[_Search, Array]) -> Array:
        return is_hopeful(carry[0]).any() & (carry[1] < _MOST_STEPS)

    start, infinite = block.latents, jnp.full(block.length.shape, jnp.inf)
    search = _Search(start, -infinite, 0 * start, jnp.where(block.is_real, 1.0, 0.0), infinite)
    first: tuple[_Search, Array] = search, jnp.array(0)
    last, _ = repeat(unfinished, step, first)
    arrived = (last.gain <= _CLOSE[dtype]) & (last.length == 1)
    return last.mode + jnp.where(arrived, last.direction, 0)


def at(block: Block, theta: Array, dtype: str, follows: bool) -> Shape:
    """Searched from the lanes' `latents`. The rates are 0 unless the latents follow θ."""
    mode, size = _climb(block, theta, dtype), len(theta)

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
