"""Data sets from a simulator, against the same function called for one key at a time."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.arrays import is_shared
from mcem_jax.batch.simulated import Simulated
from mcem_jax.batch.threads import on_threads
from mcem_jax.compiling import programs
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.keys import Purpose, as_key, for_replicates

ROWS = 600  # so that a column is a large constant, which JAX may keep apart from a program


def on_doses(doses):
    def simulate(key):
        x = 2 * jnp.asarray(doses)  # traced, and yet the same for every key
        return {"g": np.arange(ROWS) % 20, "x": x, "y": x + jax.random.normal(key, (ROWS,))}

    return simulate


@pytest.mark.parametrize("seed", [0, 1, 0])
def test_columns_that_the_key_does_not_move_are_held_once(seed, x64, monkeypatch):
    monkeypatch.setattr(programs, "_programs", OrderedDict())  # a stored one must be this design's
    simulate, indices = on_doses(np.random.default_rng(seed).normal(size=ROWS)), np.arange(300)
    request = Request.of(mc.glmm("y ~ x + (1|g)"), None, 0, None, PRECISION)
    source = Simulated(request, simulate, len(indices))
    (on_a_thread,) = on_threads([lambda: source.datasets(indices)], 2, Watch())
    assert [is_shared(array) for array in on_a_thread.varying] == [True, False]
    for index in 0, 299:
        expected = simulate(as_key(for_replicates(0, [index], Purpose.SIMULATION)[0]))
        for name, column in expected.items():
            np.testing.assert_allclose(on_a_thread[index][name], column, atol=1e-12)
