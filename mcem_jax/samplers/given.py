"""E-steps that a model or a user supplies, as functions on the natural scale."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, PyTree
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import quickly, split
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler, Stateless
from mcem_jax.samplers.common import unweighted

_Chains = tuple[Latents, Array]  # their positions, and the iterations so far


class Expectation(Sampler):
    """The exact E-step, from the model's `expected_statistics`. It makes no draws."""

    has_draws = False

    def resolve(self, problem: Problem) -> Sampler:
        if problem.closed.expected_statistics is None:
            raise ValueError(
                "exact EM needs mc.ClosedForms(expected_statistics=..., maximize=...); "
                "without them use mc.methods.fixed() or the default method"
            )
        return self


class Exact(Sampler):
    """Independent posterior draws.

    Args:
        posterior: `(key, params, data) -> u`, one draw. By default the model's own.
    """

    posterior: Callable[..., PyTree] | None = static(default=None)
    unpadded = True

    def resolve(self, problem: Problem) -> Sampler:
        if not (posterior := self.posterior or problem.closed.posterior):
            raise ValueError(
                "Exact needs a function, or a model with mc.ClosedForms(posterior=...)"
            )
        return self.replace(posterior=posterior)

    def draw(
        self, problem: Problem, theta: Array, state: Stateless, key: Array, index: Array
    ) -> tuple[Stateless, Block]:
        def one(key: Array) -> Latents:
            assert self.posterior is not None
            return problem.free(self.posterior(key, problem.params(theta), problem.data))

        u = quickly(jax.vmap(one, 0, -1), split(key, self.width(problem)))
        return state, unweighted(problem, u)


class Gibbs(Sampler):
    """Many independent chains of a model's own conditionals, as in Sherman, Ho and Dalal.

    Args:
        conditionals: functions `(key, params, u, data) -> u`, applied in turn for one sweep. Any
            Markov kernel that leaves the posterior invariant will do. By default the model's own.
    """

    conditionals: tuple[Callable[..., PyTree], ...] = static(default=())
    unpadded = True
    chains = True

    def __post_init__(self) -> None:
        given = self.conditionals
        vars(self)["conditionals"] = (given,) if callable(given) else tuple(given)

    def resolve(self, problem: Problem) -> Sampler:
        if not (conditionals := self.conditionals or problem.closed.conditionals):
            raise ValueError(
                "Gibbs needs functions, or a model with mc.ClosedForms(conditionals=...)"
            )
        return self.replace(conditionals=conditionals)

    def init(self, problem: Problem, theta: Array, key: Array) -> tuple[Latents, Array]:
        u = tuple(
            jnp.repeat(first, self.width(problem), -1) for first in problem.first_latents(theta)
        )
        return u, jnp.array(0)

    def prepare(self, problem: Problem, theta: Array, state: _Chains) -> _Chains:
        return state[0], state[1] + 1

    def warmup(self, state: _Chains) -> Array:
        return jnp.where(state[1] <= 1, 100, 10)

    def draw(
        self, problem: Problem, theta: Array, state: _Chains, key: Array, index: Array
    ) -> tuple[_Chains, Block]:
        def sweep(key: Array, free: Latents) -> Latents:
            u, keys = problem.natural(free), jax.random.split(key, len(self.conditionals))
            for own, conditional in zip(keys, self.conditionals, strict=True):
                u = conditional(own, problem.params(theta), u, problem.data)
            return problem.free(u)

        sweeps, keys = jax.vmap(sweep, (0, -1), -1), split(key, self.width(problem))
        u = quickly(lambda keys: sweeps(keys, state[0]), keys)
        return (u, state[1]), unweighted(problem, u)
