"""The Gaussian picture of a posterior whose Hessian H = L Lᵀ is banded.

For a change δ in θ, a draw with white coordinates w becomes u = m + Aδ + L(δ)⁻ᵀ w, with L linear in
δ. The whole factor has to follow: in a persistent series its diagonal holds little of the change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, choose, zeros_like
from mcem_jax.compiling.vectorising import repeat
from mcem_jax.kernels import banded
from mcem_jax.kernels.banded import Factor, Lower
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.node import Node

_MOST_STEPS, _TOLERANCE = (
    60,
    1e-6,
)  # of the search for the mode; twice the gain left for each latent
_SHORTER, _FIRST_RIDGE = 0.3, 1e-4  # on a refused step; as a share of the mean curvature


class _Posterior:
    """The log-posterior of one draw, with the latents in the band's order."""

    def __init__(self, problem: Problem) -> None:
        assert problem.band is not None
        self.problem, self.band = problem, problem.band

    def value(self, theta: Array, point: Array) -> Array:
        return self.problem.log_density(theta, (self.band.scatter(point)[:, None, None],)).sum()

    def slope(self, theta: Array, point: Array) -> Array:
        return jax.grad(self.value, 1)(theta, point)

    def precision(self, theta: Array, point: Array) -> Lower:
        def product(vector: Array) -> Array:
            return -jax.jvp(lambda point: self.slope(theta, point), (point,), (vector,))[1]

        return banded.from_products(jax.vmap(product, 1, 1), self.band)


class _Search(NamedTuple):
    mode: Array
    factor: Factor
    ridge: Array
    value: Array
    direction: Array
    gain: Array  # twice the rise that a full step promises
    length: Array
    steps: Array


def _definite(matrix: Lower, like: Factor) -> tuple[Factor, Array]:
    """The factor with the least ridge, in powers of 10, for which there is one."""
    least = _FIRST_RIDGE * jnp.abs(matrix.diagonal()).mean()

    def attempt(last: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
        ridge = jnp.where(last[2] > 0, least * 10.0 ** (last[2] - 1), 0)
        return banded.cholesky(matrix, ridge), ridge, last[2] + 1

    def fails(last: tuple[Factor, Array, Array]) -> Array:
        return ~jnp.isfinite(last[0].lower.diagonal()).all() & (last[2] < 10) & jnp.isfinite(least)

    first: tuple[Factor, Array, Array] = like, jnp.zeros(()), jnp.array(0)
    return repeat(fails, attempt, first)[:2]


class BandGeometry(Node):
    """What a `Geometry` is to small blocks. Its vectors are in the band's order."""

    theta: Array
    mode: Latents  # one array, (latents, 1)
    factor: Factor
    shift: Array  # (parameters, latents)
    factor_rates: Lower  # each with the parameters on a first axis
    height: Array
    view = "banded"

    @classmethod
    def initial(cls, problem: Problem, theta: Array) -> "BandGeometry":
        band, size = _Posterior(problem).band, problem.dimension
        factor = jax.eval_shape(
            lambda: banded.cholesky(banded.from_products(lambda v: v, band), theta[0])
        )
        rates = jax.tree.map(lambda part: jnp.zeros((len(theta), *part.shape)), factor.lower)
        shift = jnp.zeros((len(theta), size))
        return cls(theta, (jnp.zeros((size, 1)),), zeros_like(factor), shift, rates, jnp.zeros(()))

    def place(self, problem: Problem, white: Latents) -> Latents:
        u = self.mode[0] + self.factor.solve_transposed(white[0][:, 0])
        return (_Posterior(problem).band.scatter(u)[:, None],)

    def log_volume(self) -> Latents:
        return (-jnp.log(self.factor.lower.diagonal()).sum()[None],)

    def carried(self) -> Array:
        return (banded.transposed(self.factor.lower.times, self.shift.T) ** 2).sum(0)

    def moved_to(self, problem: Problem, theta: Array, rates: bool) -> "BandGeometry":
        posterior, mode = _Posterior(problem), self.mode[0][:, 0]

        def step(search: _Search) -> _Search:
            point = search.mode + search.length * search.direction
            value, slope = jax.value_and_grad(posterior.value, 1)(theta, point)
            factor, ridge = _definite(posterior.precision(theta, point), self.factor)
            direction = factor.solve_transposed(factor.solve(slope[:, None]))[:, 0]
            gain, count = slope @ direction, search.steps + 1
            better = jnp.isfinite(value + gain) & (value >= search.value - 1e-12 * jnp.abs(value))
            risen = _Search(point, factor, ridge, value, direction, gain, jnp.ones(()), count)
            return choose(
                better, risen, search._replace(length=_SHORTER * search.length, steps=count)
            )

        def unfinished(search: _Search) -> Array:
            return (search.length * search.gain > _TOLERANCE * len(mode)) & (
                search.steps < _MOST_STEPS
            )

        zero, lead = jnp.zeros(()), jnp.clip((theta - self.theta) @ self.shift, -1, 1)
        first = _Search(
            mode, self.factor, zero, zero - jnp.inf, lead, zero + jnp.inf, zero + 1, jnp.array(0)
        )
        mode, factor, ridge, value, *_ = repeat(unfinished, step, first)
        new = self.replace(theta=theta, mode=(mode[:, None],), factor=factor)
        new = new.replace(height=value + new.log_volume()[0][0])
        if not rates:
            return new

        def lower(theta: Array, point: Array) -> Lower:
            return banded.cholesky(posterior.precision(theta, point), ridge).lower

        shift = factor.solve_transposed(factor.solve(jax.jacfwd(posterior.slope)(theta, mode))).T
        found = jax.vmap(lambda *rate: jax.jvp(lower, (theta, mode), rate)[1])(
            jnp.eye(len(theta)), shift
        )
        shift, found = jax.tree.map(
            lambda rate: jnp.where(jnp.isfinite(rate), rate, 0), (shift, found)
        )
        return new.replace(shift=shift, factor_rates=found)


class BandMotion:
    """See `motion.Motion`."""

    def __init__(self, problem: Problem, geometry: BandGeometry, z: Latents) -> None:
        self.geometry, self.band = geometry, _Posterior(problem).band
        away, factor = z[0][self.band.order, 0] - geometry.mode[0], geometry.factor
        pulls = jax.vmap(lambda rate: banded.transposed(rate.times, away))(geometry.factor_rates)
        self.turns = -jax.vmap(factor.solve_transposed)(pulls)  # the velocities, less A
        self.velocities = jax.vmap(self.band.scatter)(geometry.shift[..., None] + self.turns)
        self.rates = (self.velocities,)
        self.log_rates = jax.vmap(Lower.diagonal)(geometry.factor_rates) / factor.lower.diagonal()

    def velocity(self, velocity: Array) -> Latents:
        return (velocity[:, None],)

    def log_jacobian_slope(self) -> Array:
        return -self.log_rates.sum(1, keepdims=True)

    def along_velocities(self, gradient: Latents) -> Array:
        return jnp.tensordot(self.velocities, gradient[0][:, 0], 2)

    def curvature(self, gradient: Latents) -> Array:
        white = self.geometry.factor.solve(gradient[0][self.band.order, 0])
        pulled = jax.vmap(lambda rate: rate.times(white))(self.geometry.factor_rates)
        return (
            -2 * jnp.tensordot(pulled, self.turns, ((1, 2), (1, 2)))
            - self.log_rates @ self.log_rates.T
        )
