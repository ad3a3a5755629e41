"""Summing over the integer part of each unit, with a lattice for each value's continuous part."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.kernels.geometry import ByValue, Geometry
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import split
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.common import Following
from mcem_jax.samplers.importance import Lattice

_LARGEST_BLOCK = 2**25  # rows times draws


class _State(NamedTuple):
    geometries: Geometry  # each array has the values on a first axis
    possible: Array  # (values, levels)


class Enumerated(Lattice):
    """A block holds every value in turn. With no continuous part its sums are exact."""

    _values: int = static(default=1)
    whole_blocks = True

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        space = problem.terms[0].space
        small = space.is_small
        if len(problem.terms) > 1 or not small:
            return False
        return cls(_values=space.combinations).width(problem) * problem.work <= _LARGEST_BLOCK

    @property
    def least_share(self) -> float:  # type: ignore[override]
        return Lattice.least_share / self._values

    def resolve(self, problem: Problem) -> Sampler:
        follow, values = self.follow and problem.has_reals, problem.terms[0].space.combinations
        sampler = self.replace(dtype="float64", follow=follow, _values=values)
        return Following.resolve(sampler, problem)

    def sharpest(self, problem: Problem) -> float:
        return super().sharpest(problem) if self.follow else math.inf

    def streams(self, problem: Problem) -> int:
        return super().streams(problem) if problem.has_reals else 2

    def width(self, problem: Problem) -> int:
        return self._values * super().width(problem)

    def init(self, problem: Problem, theta: Array, key: Array) -> _State:
        geometry = self.initial_geometry(problem, theta)
        geometries = jax.tree.map(lambda x: jnp.broadcast_to(x, (self._values, *x.shape)), geometry)
        return _State(geometries, jnp.ones((self._values, problem.units), bool))

    def prepare(self, problem: Problem, theta: Array, state: _State) -> _State:
        space, (modes,) = problem.terms[0].space, state.geometries.mode
        modes = jnp.asarray(modes).at[:, space.integers[0]].set(1.0 * space.values.T[..., None])
        heights = problem.log_density(theta, (jnp.moveaxis(modes, 0, -1),)).T
        # An impossible value stands in for the best one, with no weight, to keep its slopes finite.
        possible = heights > -jnp.inf
        best = jnp.take_along_axis(
            modes, jnp.where(possible, heights, -jnp.inf).argmax(0)[None, None], 0
        )
        geometries = state.geometries.replace(mode=(jnp.where(possible[:, None], modes, best),))
        if problem.has_reals:
            geometries = jax.vmap(lambda one: one.moved_to(problem, theta, self.follow))(geometries)
        return _State(geometries, possible)

    def geometry(self, state: _State) -> ByValue | None:
        return ByValue(state.geometries) if self.follow else None

    def propose(self, problem: Problem, key: Array, dim: int, levels: int) -> tuple[Array, Array]:
        reals = np.flatnonzero(problem.terms[0].space.continuous)
        nothing = jnp.zeros((dim, levels, self.width(problem) // self._values))
        if not len(reals):
            return nothing, nothing
        white, log_proposal = super().propose(problem, key, len(reals), levels)
        return nothing.at[reals].set(white), log_proposal

    def draw(
        self, problem: Problem, theta: Array, state: _State, key: Array, index: Array
    ) -> tuple[_State, Block]:
        def one(geometry: Geometry, key: Array) -> Block:
            return Lattice.draw(self, problem, theta, geometry, key, index)[1]

        (u,), log_weights = jax.vmap(one, 0, -2)(state.geometries, split(key, self._values))
        log_weights = jnp.where(
            state.possible.T[..., None], log_weights + math.log(self._values), -jnp.inf
        )
        return state, Block((u.reshape(*u.shape[:2], -1),), log_weights.reshape(problem.units, -1))
