"""Kernels that are compiled as one piece."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcem_jax.compiling import programs, unbroken
from mcem_jax.fusion import stored

VALUES = np.random.default_rng(0).uniform(0.1, 0.9, (5, 64))
pytestmark = pytest.mark.usefixtures("x64")


def halving(step):
    """A kernel that takes this step thrice, and what NumPy's own step makes of `VALUES`."""

    @programs.of_fixed_size
    def kernel(values, turns):
        return jax.lax.fori_loop(0, turns, lambda _, own: step(jnp, stored(own / 2)), values)

    expected = VALUES
    for _ in range(3):
        expected = step(np, expected / 2)
    return kernel, expected


STEPS = {
    "plain": lambda xp, a: xp.exp(a) / a.sum(0),
    "product": lambda xp, a: a @ a.T @ a / 64,
    "sorted": lambda xp, a: xp.sort(a, 0),
    "solved": lambda xp, a: xp.linalg.solve(a @ a.T, a),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_kernel_gives_the_same_in_one_piece_or_not(name, capfd):
    kernel, expected = halving(STEPS[name])
    if name in ("sorted", "solved"):
        assert unbroken.lowered(kernel, (VALUES, 3)) is None
    np.testing.assert_allclose(programs.call(kernel, VALUES, np.array(3)), expected, 1e-10, 1e-12)
    assert not capfd.readouterr().err


def test_an_operation_that_was_not_foreseen_costs_only_time(monkeypatch):
    monkeypatch.setattr(unbroken, "_LIBRARY_CALL", unbroken.re.compile("no such operation"))
    kernel, expected = halving(STEPS["sorted"])
    np.testing.assert_allclose(programs.call(kernel, VALUES, np.array(3)), expected)


def test_other_programs_keep_the_usual_barrier():
    kernel, _ = halving(STEPS["plain"])
    unbroken.lowered(kernel, (VALUES, 3))
    with jax.default_device(jax.devices("cpu")[0]):
        assert "optimization_barrier" in jax.jit(kernel).lower(VALUES, 3).as_text()
