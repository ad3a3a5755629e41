"""Importance sampling for levels with too many latents, or too many parameters, for a lattice."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.louis import Block, Moments
from mcem_jax.keys import uniform
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts.sample import Sample
from mcem_jax.samplers.common import to_normal
from mcem_jax.samplers.importance import Importance

_REACH = math.sqrt(3)  # the nodes of the three-point Gauss-Hermite rule
_SHIFT, _SCALES = 0.7, (0.7, 1.6)  # how far a proposal may depart from the Laplace approximation
_BLOCK, _WIDTHS = 2**18, (32, 256)  # rows times draws, within these draws


class _State(NamedTuple):
    geometry: Geometry
    centre: Array  # (dim, levels), in whitened coordinates
    scale: Array


class Antithetic(Importance):
    """Pairs of opposite draws from a multivariate t. It is moved from the mode toward the
    posterior mean, and scaled to the posterior's width, by the slopes at a few points about it."""

    stratified = True
    least_share = 0.02

    def width(self, problem: Problem) -> int:
        return int(np.clip(_BLOCK // problem.work, *_WIDTHS))

    def streams(self, problem: Problem) -> int:
        return max(4, min(64 // round_up(problem.units, 0), self.width(problem) // 2))

    def least_blocks(self, problem: Problem) -> int:
        return 1

    def init(self, problem: Problem, theta: Array, key: Array) -> _State:
        geometry = self.initial_geometry(problem, theta)
        zeros = jnp.zeros(geometry.mode[0].shape, problem.dtype)
        return _State(geometry, zeros, zeros + 1)

    def prepare(self, problem: Problem, theta: Array, state: _State) -> _State:
        geometry, (dim, levels) = (
            super().prepare(problem, theta, state.geometry),
            state.centre.shape,
        )
        nodes = _REACH * np.hstack([np.eye(dim), -np.eye(dim)]).astype(problem.dtype)
        slope = jax.grad(lambda w: problem.log_density(theta, geometry.place(problem, (w,))).sum())
        up, down = jnp.split(slope(jnp.broadcast_to(nodes[:, None], (dim, levels, 2 * dim))), 2, -1)
        # Under the best Gaussian the mean slope is 0, and the mean curvature is its precision.
        secant = jnp.diagonal(down - up, axis1=0, axis2=2).T / (2 * _REACH)
        scale = jnp.clip(jnp.nan_to_num(secant, nan=1) ** -0.5, *_SCALES)
        scale = jnp.where(jnp.isnan(scale), _SCALES[1], scale)
        pull = jnp.nan_to_num((up + down).sum(-1) / (2 * _REACH**2), posinf=0, neginf=0)
        return _State(geometry, jnp.clip(pull * scale**2, -_SHIFT, _SHIFT), scale)

    def geometry(self, state: _State) -> Geometry | None:
        return state.geometry if self.follow else None

    def position(self, problem: Problem, state: _State) -> Latents:
        return super().position(problem, state.geometry)

    def draw(
        self, problem: Problem, theta: Array, state: _State, key: Array, index: Array
    ) -> tuple[_State, Block]:
        # With these degrees of freedom the tails cost a normal posterior about 5% of its draws.
        (dim, levels), half = state.centre.shape, len(state.centre) + 4
        random = uniform(key, dim + half, levels, self.width(problem) // 2, problem.dtype)
        t = to_normal(random[:dim]) * jax.lax.rsqrt(-jnp.log(random[dim:]).mean(0))
        constant = (
            math.lgamma(half + dim / 2) - math.lgamma(half) - dim / 2 * math.log(2 * half * math.pi)
        )
        log_proposal = constant - (half + dim / 2) * jnp.log1p((t * t).sum(0) / (2 * half))
        log_proposal = jnp.tile(log_proposal, 2) - jnp.log(state.scale).sum(0)[:, None]
        white = state.centre[..., None] + state.scale[..., None] * jnp.concatenate([t, -t], -1)
        return state, self.weighed(problem, theta, state.geometry, white, log_proposal)

    def moments(self, sample: Sample) -> Moments:
        """A block's variance about its own mean falls short by the variance of that mean."""
        found = super().moments(sample)
        short = found.noise * sample.blocks
        return found._replace(batches=found.batches - short, missing=found.missing + short)
