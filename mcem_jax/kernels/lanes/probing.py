"""Each lane's log-density along a line, from which the audit and the check learn all they need."""

from typing import NamedTuple

import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.compiling.programs import of_fixed_size
from mcem_jax.kernels.lanes.blocks import Block, Lanes, Levels, expansion, over_blocks, pick, put
from mcem_jax.node import Node, static


class Line(Node):
    """Through each replicate's θ and each lane's `latents`."""

    dtype: str = static()  # of the fit
    theta: Array  # (P, replicates)
    direction: Array  # of θ
    velocity: Array  # (dim, lanes): of the latents


class Probed(NamedTuple):
    value: Array
    slope: Array
    bend: Array
    rounded: Array  # the value in the fit's precision; the others are in float64


@of_fixed_size(is_hot=False)
def probe(levels: Levels, lanes: Lanes, line: Line) -> Array:
    """(4, lanes): the fields of `Probed`."""

    def visit(found: Array, block: Block, first: Array) -> Array:
        theta = pick(line.theta, block.lanes.owner)
        direction = pick(line.direction, block.lanes.owner)
        u, velocity = block.lanes.latents[:, None], pick(line.velocity, block.places)[:, None]

        def along(step: Array) -> Array:
            return block.log_density(theta + step[0] * direction, u + step[0] * velocity)[0]

        value, slope, curvature = expansion(along, 1)
        rounded = block.log_density(theta, u.astype(line.dtype))[0]
        return put(found, jnp.stack([value, slope[0], -curvature[0, 0], rounded]), first)

    empty: Array = jnp.zeros((len(Probed._fields), len(lanes.owner)))
    return over_blocks(levels, lanes, "float64", visit, empty)
