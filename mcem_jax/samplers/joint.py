"""BlackJAX kernels that move all the continuous latents together, for any model."""

import importlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, Numbers
from mcem_jax.fusion import stored
from mcem_jax.kernels.views import continuous, pack, unpack
from mcem_jax.keys import quick, split, uniform
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.chains import ChainState, WhitenedChains, latents, tempered
from mcem_jax.samplers.common import to_normal

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

LARGEST_DENSE = 1000
_SMALLEST_BANDED = 256  # fewer latents afford a dense geometry, which follows θ to second order


class _Joint(WhitenedChains):
    unpadded = True  # padding levels would take part in the joint accept step

    def kernel(
        self, target: Callable[[Array], Array], size: int, step: Array, view: str
    ) -> "SamplingAlgorithm":
        """A BlackJAX algorithm for a whitened vector."""
        raise NotImplementedError

    def resolve(self, problem: Problem) -> Sampler:
        # One accept step rests on the whole log-density, which float32 holds too coarsely.
        return WhitenedChains.resolve(self.replace(dtype=self.precision), problem)

    def view(self, problem: Problem) -> str:
        if problem.units > 1:
            return "levels"
        if problem.band is not None and problem.dimension > _SMALLEST_BANDED:
            return "banded"
        small = problem.dimension <= LARGEST_DENSE and problem.dimension * problem.work <= 2**25
        return "dense" if small and not getattr(problem, "separable", False) else "diagonal"

    def move(
        self,
        problem: Problem,
        theta: Array,
        state: ChainState,
        key: Array,
        index: Array,
        beta: Numbers,
    ) -> tuple[Latents, Array]:
        # Otherwise the import would leave a tracer in one of BlackJAX's default arguments.
        with jax.ensure_compile_time_eval():
            importlib.import_module("blackjax")
        (white,), view = state.white, state.geometry.view
        mask = continuous("dense", problem)[0][:, 0]
        jitter, key = split(key, 2)
        # All chains share the step, so that they take equally many leapfrog steps.
        step = stored(jnp.exp(state.log_step) * (0.6 + 0.6 * uniform(jitter, 1, 1, 1, float).sum()))

        def chain(key: Array, position: Array, integers: Array | None) -> tuple[Array, Array]:
            held = () if integers is None else unpack("dense", problem, (integers[:, None, None],))

            def target(position: Array) -> Array:
                one = state._replace(white=(position.reshape(*white.shape[:2], 1),), integers=held)
                value = problem.log_density(theta, latents(problem, one)).sum()
                value = tempered(value, position, mask, beta).astype(problem.dtype)
                return jnp.where(jnp.isnan(value), -jnp.inf, value)

            algorithm = self.kernel(target, len(position), step.astype(problem.dtype), view)
            # A BlackJAX state caches the log-density, so it is made anew for each target.
            before = algorithm.init(position)
            after, info = algorithm.step(key, before)
            position = jnp.where(jnp.isfinite(before.logdensity), after.position, position / 2)
            return position, jnp.nan_to_num(info.acceptance_rate)

        width = white.shape[-1]
        integers = pack("dense", state.integers)[0][:, 0] if state.integers else None
        keys, positions = quick(split(key, width)), white.reshape(-1, width)
        positions, rates = stored(jax.vmap(chain, (0, 1, 1), (1, 0))(keys, positions, integers))
        return (positions.reshape(white.shape),), rates.mean(dtype=float)


class Hamiltonian(_Joint):
    """Hamiltonian Monte Carlo: the default for a `Model`, and for small crossed designs."""

    warmups = (24, 6)
    acceptance = 0.85
    largest_step = 0.8

    def move(
        self,
        problem: Problem,
        theta: Array,
        state: ChainState,
        key: Array,
        index: Array,
        beta: Numbers,
    ) -> tuple[Latents, Array]:
        if state.geometry.view == "banded":
            return _rotate(problem, theta, state, key, beta)
        return super().move(problem, theta, state, key, index, beta)

    def kernel(
        self, target: Callable[[Array], Array], size: int, step: Array, view: str
    ) -> "SamplingAlgorithm":
        import blackjax

        # A quarter turn takes a standard normal to an independent point. A diagonal geometry
        # leaves some directions wider than that.
        time = math.pi / 2 if view != "diagonal" else 2.0
        steps = jnp.clip(jnp.round(time / step), 1, 128).astype(int)
        return blackjax.hmc(target, step, jnp.ones(size, step.dtype), steps)


def _rotate(
    problem: Problem, theta: Array, state: ChainState, key: Array, beta: Numbers
) -> tuple[Latents, Array]:
    """A quarter turn of Hamiltonian motion, exact for the standard normal, with kicks by the rest.

    A leapfrog's error grows with the latents even where the geometry is perfect, and this does not.
    """
    (white,), (first, second) = state.white, split(key, 2)
    steps = jnp.clip(jnp.round(math.pi / 2 / jnp.exp(state.log_step)), 1, 64).astype(int)
    angle = math.pi / 2 / steps

    def rest(white: Array) -> tuple[Array, Array]:
        values = problem.log_density(theta, state.geometry.place(problem, (white,)))[0]
        values = beta * (values + (white**2).sum((0, 1)) / 2)
        return values.sum(), values

    def step(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        white, momentum, start, _ = carry
        slope, values = jax.grad(rest, has_aux=True)(white)
        momentum += angle * jnp.where((count == 0) | (count == steps), 0.5, 1) * slope
        turn = jnp.where(count < steps, angle, 0)
        cos, sin = jnp.cos(turn), jnp.sin(turn)
        turned = cos * white + sin * momentum, cos * momentum - sin * white
        return *stored(turned), jnp.where(count == 0, values, start), values

    dim, levels, width = white.shape
    momentum, zeros = to_normal(uniform(first, dim, levels, width, float)), jnp.zeros(width)
    end, speed, before, after = jax.lax.fori_loop(
        0, steps + 1, step, (white, momentum, zeros, zeros)
    )
    log_ratio = after - before + (white**2 + momentum**2 - end**2 - speed**2).sum((0, 1)) / 2
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    end = jnp.where(uniform(second, 1, 1, len(chance), float) < chance, end, white)
    return (jnp.where(jnp.isfinite(before), end, white / 2),), chance.mean()


class Langevin(_Joint):
    """The Metropolis-adjusted Langevin algorithm (MALA)."""

    warmups = (60, 15)
    acceptance = 0.57
    largest_step = 1.5

    def kernel(
        self, target: Callable[[Array], Array], size: int, step: Array, view: str
    ) -> "SamplingAlgorithm":
        import blackjax

        return blackjax.mala(target, step**2 / 2)


class RandomWalk(_Joint):
    """Random-walk Metropolis."""

    warmups = (200, 50)
    acceptance = 0.28
    largest_step = 3.0

    def kernel(
        self, target: Callable[[Array], Array], size: int, step: Array, view: str
    ) -> "SamplingAlgorithm":
        import blackjax

        def increment(key: Array, position: Array) -> Array:
            return step * jax.random.normal(key, position.shape, position.dtype)

        return blackjax.additive_step_random_walk(target, increment)


class Independence(_Joint):
    """Independence Metropolis-Hastings from a multivariate t at the Laplace approximation."""

    warmups = (60, 15)
    acceptance = 0.0
    largest_step = 1.0

    def kernel(
        self, target: Callable[[Array], Array], size: int, step: Array, view: str
    ) -> "SamplingAlgorithm":
        import blackjax

        df = size + 4

        def propose(key: Array) -> Array:
            normal = jax.random.normal(key, (size + df,), step.dtype)
            return normal[:size] * jax.lax.rsqrt((normal[size:] ** 2).mean())

        def log_proposal(old: Any, new: Any) -> Array:
            return -(df + size) / 2 * jnp.log1p((new.position**2).sum() / df)

        return blackjax.irmh(target, propose, log_proposal)
