"""A pass gives the same in tiles as over its whole block."""

import math

import numpy as np
import pytest

from mcem_jax.arrays import Array
from mcem_jax.compiling import programs
from mcem_jax.estep.formula import tiles
from mcem_jax.estep.formula.blocks import Block, Found, Shape
from mcem_jax.node import Node

TILE = Shape(levels=4, replicates=8)


class Weighing(Node):
    """It reads an array of each kind: shared or not, and with levels first, late or not at all."""

    weights: Array

    def __call__(self, block):
        own, shared = block.data
        by_level = self.weights * (own * shared).sum(1) + block.psi[:, None]
        return Found((by_level,), ((by_level * block.is_real).sum(1),))


@pytest.mark.parametrize("room", [1, 5])
@pytest.mark.parametrize("levels", [1, 4, 7, 70])
@pytest.mark.parametrize("replicates", [3, 8, 17, 200])
def test_tiles_leave_out_nothing_and_count_nothing_twice(room, levels, replicates):
    random = np.random.default_rng(0)
    data = random.normal(size=(levels, 3, replicates)), random.normal(size=(levels, 3, 1))
    block = Block(data, random.random((levels, 1)) < 0.8, random.normal(size=(2, replicates)))
    work = Weighing(random.normal(size=(2, levels, replicates)))
    with programs.settings():
        found = tiles.run(work, block, tiles.Calls(TILE, room), math.inf)
    for (tiled,), (whole,) in zip(found, work(block), strict=True):
        np.testing.assert_allclose(tiled, whole, atol=1e-12)
