"""Each lane's log-density along a line, from which the audit and the check learn all they need."""

from typing import NamedTuple

import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.compiling.programs import of_fixed_size
from mcem_jax.kernels.lanes.blocks import (
    Block,
    Lanes,
    Levels,
    expansion,
    of_block,
    over_blocks,
    put,
    with_slopes,
)
from mcem_jax.kernels.lanes.bundles import Bundle
from mcem_jax.node import Node, static


class Line(Node):
    """Through each lane's θ and each level's `latents`."""

    dtype: str = static()  # of the fit
    bends: bool = (
        static()
    )  # only the search for corners needs the second derivative; else it is NaN
    theta: Array  # (P, lanes)
    direction: Array  # of θ
    velocity: Array  # (dim, blocks, lanes): of the latents


class Probed(NamedTuple):
    value: Array
    slope: Array
    bend: Array
    rounded: Array  # the value in the fit's precision; the others are in float64


@of_fixed_size
def probe(levels: Levels, call: Bundle[tuple[Lanes, Line]]) -> Array:
    """(4, blocks, lanes): the fields of `Probed`, which are 0 where a lane has no level."""
    lanes, line = call.opened()

    def visit(found: Array, block: Block) -> Array:
        u, velocity = block.latents[:, None], of_block(line.velocity, block.number)[:, None]

        def along(step: Array) -> Array:
            theta = line.theta + step[0] * line.direction
            return block.log_density(theta, u + step[0] * velocity)[0]

        if line.bends:
            value, slope, curvature = expansion(along, 1)
        else:
            value, slope = with_slopes(along)(jnp.zeros(1))
            curvature = jnp.full((1, 1, len(value)), jnp.nan)
        rounded = block.log_density(line.theta, u.astype(line.dtype))[0]
        own = jnp.stack([value, slope[0], -curvature[0, 0], rounded])
        return put(found, jnp.where(block.is_real, own, 0), block.number)

    empty: Array = jnp.zeros((len(Probed._fields), *lanes.rows.shape))
    return over_blocks(levels, lanes, "float64", visit, empty)
