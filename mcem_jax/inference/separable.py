"""The log-likelihood by quadrature, where the latents are independent given the data.

The density gives only their sum, but its gradient has each latent's own slope. So each latent's
log-density is built up from its slopes along a grid, all at once, and integrated on that grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.keys import as_key, uniform
from mcem_jax.model.problems.problem import Problem

_SPACING, _NODES = 0.025, 320  # on each side of the mode, in asinh of standard deviations
_CHECKED_NODE = 30  # about one SD out, where the latents' parts must add up to the density
_CHECKED_PLACES = np.array([1.0, 2.5])  # SDs out, where no latent may affect another
_UNDERFLOW = -700.0


class _Point(NamedTuple):
    position: Array  # of every latent, in standard deviations from its mode
    value: Array
    slopes: Array
    curvatures: Array


_Walk = tuple[_Point, jax.Array, jax.Array]  # the last node, the heights there, and the sums so far


def _at(problem: Problem, geometry: Geometry, position: Array) -> _Point:
    def total(white: Array) -> Array:
        return problem.log_density(geometry.theta, geometry.place(problem, (white,))).sum()

    ones = jnp.ones((*geometry.mode[0].shape, 1))
    (value, slopes), (_, bends) = jax.jvp(jax.value_and_grad(total), (position * ones,), (ones,))
    return _Point(position, value, slopes.ravel(), bends.ravel())


def _rise(old: _Point, new: _Point) -> Array:
    """Of each latent's log-density: the trapezoid rule on its slope, with Hermite's correction."""
    step = new.position - old.position
    return step * (old.slopes + new.slopes) / 2 + step**2 * (old.curvatures - new.curvatures) / 12


def loglik(problem: Problem, geometry: Geometry) -> tuple[Array, Array]:
    """The log-likelihood and its error, which is large if the latents are not independent."""
    mode = _at(problem, geometry, jnp.zeros(()))

    def side(sign: Array) -> tuple[Array, Array]:
        def step(carry: _Walk, node: Array) -> tuple[_Walk, Array]:
            old, heights, sums = carry
            new = _at(problem, geometry, sign * jnp.sinh(node * _SPACING))
            heights += _rise(old, new)
            heights = jnp.where(heights > _UNDERFLOW, heights, -jnp.inf)
            # The second rule takes every other node, and shows the error of the first.
            weights = jnp.cosh(node * _SPACING) * jnp.stack([1, 2 * (node % 2 == 0)])
            sums += weights[:, None] * jnp.exp(heights)
            return (new, heights, sums), new.value - mode.value - heights.sum()

        first = mode, jnp.zeros_like(mode.slopes), jnp.zeros((2, len(mode.slopes)))
        (_, _, sums), gaps = jax.lax.scan(step, first, jnp.arange(1, _NODES + 1))
        return sums, gaps[_CHECKED_NODE]

    sums, gaps = jax.lax.map(side, jnp.array([-1.0, 1.0]))
    fine, coarse = jnp.log((sums.sum(0) + np.array([[1], [2]])) * _SPACING).sum(1)
    volume = jnp.log(geometry.root[0]).sum()
    error = jnp.abs(fine - coarse) + jnp.abs(gaps).sum() + _interaction(problem, geometry)
    return mode.value + volume + fine, error


def _interaction(problem: Problem, geometry: Geometry) -> Array:
    """How far the density is from a sum. If it is one, moving a random half of the latents up and
    the rest down, and then the reverse, gives the same total as moving all up and all down."""
    dim, levels = geometry.mode[0].shape
    random = uniform(as_key(np.zeros(2, np.uint32)), dim, levels, 1, float)
    places = np.concatenate([_CHECKED_PLACES, -_CHECKED_PLACES])

    def total(signs: Array) -> Array:
        values = problem.log_density(geometry.theta, geometry.place(problem, (signs * places,)))
        return values.reshape(2, -1).sum(0)

    return jnp.abs(total(jnp.sign(random - 0.5)) - total(jnp.ones_like(random))).sum()
