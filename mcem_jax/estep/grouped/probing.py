"""Each lane's log-density along a line, from which the audit and the check learn all they need."""

from typing import NamedTuple

import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.compiling.programs import of_fixed_size
from mcem_jax.estep.grouped.blocks import (
    Block,
    Lanes,
    Levels,
    expansion,
    one_of,
    over_blocks,
    over_strips,
    put,
    with_slopes,
)
from mcem_jax.estep.grouped.bundles import Bundle
from mcem_jax.node import Node, static


class Line(Node):
    """Through each lane's θ and each level's `latents`."""

    dtype: str = static()  # of the fit
    bends: bool = static()  # the second derivative is wanted; otherwise it is NaN
    theta: Array  # (P, strips, lanes) in a call, and (P, lanes) for a block
    direction: Array  # of θ
    velocity: Array  # (dim, blocks, lanes): of the latents


class Probed(NamedTuple):
    value: Array
    slope: Array
    bend: Array
    rounded: Array  # the value in the fit's precision; the others are in float64


def along(block: Block, line: Line) -> Array:
    """Return (4, lanes): the fields of `Probed`, which are 0 where a lane has no level."""
    u, velocity = block.latents[:, None], line.velocity[:, None]

    def log_density(step: Array) -> Array:
        return block.log_density(line.theta + step[0] * line.direction, u + step[0] * velocity)[0]

    if line.bends:
        value, slope, curvature = expansion(log_density, 1)
    else:
        value, slope = with_slopes(log_density)(jnp.zeros(1))
        curvature = jnp.full((1, 1, len(value)), jnp.nan)
    rounded = block.log_density(line.theta, u.astype(line.dtype))[0]
    return jnp.where(block.is_real, jnp.stack([value, slope[0], -curvature[0, 0], rounded]), 0)


@of_fixed_size
def probe(levels: Levels, call: Bundle[tuple[Lanes, Line]]) -> Array:
    """Return (4, blocks, lanes): `along` for each block of a call."""
    lanes, line = call.opened()

    def add_strip(strip: Array, found: Array) -> Array:
        theta, direction = one_of(line.theta, strip), one_of(line.direction, strip)

        def visit(found: Array, block: Block) -> Array:
            velocity = one_of(line.velocity, block.slot)
            own = line.replace(theta=theta, direction=direction, velocity=velocity)
            return put(found, along(block, own), block.slot)

        return over_blocks(levels, lanes, strip, "float64", visit, found)

    empty: Array = jnp.zeros((len(Probed._fields), *lanes.rows.shape))
    return over_strips(lanes, add_strip, empty)
