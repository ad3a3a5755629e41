"""Samplers that propose each effect from its own distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.fusion import stored
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import derive, split, uniform
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.common import Tunable, unweighted


def can_draw_priors(problem: Problem) -> bool:
    return isinstance(problem, GroupedProblem) and all(p.sample for p in problem.priors)


class _FromPrior(Tunable):
    def resolve(self, problem: Problem) -> Sampler:
        if not can_draw_priors(problem):
            raise ValueError(
                f"{type(self).__name__} proposes from the effects' own distributions, so it needs "
                "a Hierarchical model in which every Effect has sample=..."
            )
        return super().resolve(problem)


class _Chains(NamedTuple):
    u: Latents
    likelihood: Array  # of the first term's levels; current only if there is one term
    visits: Array


class PriorMetropolis(_FromPrior):
    """McCulloch's variable-at-a-time sampler: the acceptance ratio is the likelihood ratio."""

    chains = True

    def width(self, problem: Problem) -> int:
        # A sweep is so cheap that a small problem needs more chains to hide its overhead.
        return super().width(problem) * (2 if problem.work <= 256 else 1)

    def init(self, problem: Any, theta: Array, key: Array) -> _Chains:
        keys, width = split(key, len(problem.terms)), self.width(problem)
        u = tuple(problem.draw_prior(theta, own, term, width) for term, own in enumerate(keys))
        return _Chains(u, jnp.zeros_like(u[0][0]), jnp.array(0))

    def prepare(self, problem: Any, theta: Array, state: _Chains) -> _Chains:
        return _Chains(state.u, problem.likelihood(theta, state.u, 0), state.visits + 1)

    def warmup(self, state: _Chains) -> Array:
        return jnp.where(state.visits <= 1, 60, 4)

    def position(self, problem: Problem, state: _Chains) -> Latents:
        return tuple(u[..., :1] for u in state.u)

    def draw(
        self, problem: Any, theta: Array, state: _Chains, key: Array, index: Array
    ) -> tuple[_Chains, Block]:
        u, current, alone = state.u, state.likelihood, len(state.u) == 1
        for term, keys in enumerate(split(key, len(u), 2)):
            if not alone:
                current = problem.likelihood(theta, u, term)
            proposal = problem.draw_prior(theta, keys[0], term, self.width(problem))
            proposed = problem.likelihood(theta, (*u[:term], proposal, *u[term + 1 :]), term)
            threshold = jnp.log(
                uniform(keys[1], 1, len(proposed), self.width(problem), problem.dtype)[0]
            )
            taken = stored((threshold < proposed - current) | ~(current > -jnp.inf))
            u = (*u[:term], jnp.where(taken, proposal, u[term]), *u[term + 1 :])
            current = jnp.where(taken, proposed, current)
        likelihood = current if alone else state.likelihood
        return _Chains(u, likelihood, state.visits), unweighted(problem, u)


class _Likelihood(GroupedProblem):
    """The rows' density alone, whose maximum is the envelope for rejection."""

    def prior(self, theta: Array, u: Latents, term: int) -> Array:
        return jnp.zeros_like(u[term][0])


class _Envelope(NamedTuple):
    bound: Array  # (levels,)
    mode: Array


class Rejection(_FromPrior):
    """Booth and Hobert's rejection sampler, cluster by cluster.

    The envelope is each cluster's greatest likelihood, found by Newton's method. A draw that
    exceeds it is weighted by the excess, so the sample is right even where the search fell short.
    A cluster that accepts nothing in 2,000 blocks of proposals ends the fit as `non_finite`.
    """

    weighted = True

    def resolve(self, problem: Problem) -> Sampler:
        if len(problem.terms) > 1 or problem.has_integers:
            raise ValueError(
                "Rejection needs independent clusters with continuous effects; with crossed or "
                "nested effects it would accept almost nothing, so use PriorMetropolis"
            )
        return super().resolve(problem)

    def init(self, problem: Problem, theta: Array, key: Array) -> _Envelope:
        return _Envelope(jnp.zeros(problem.units, problem.dtype), problem.first_latents(theta)[0])

    def prepare(self, problem: Any, theta: Array, state: _Envelope) -> _Envelope:
        rows = _Likelihood(**vars(problem))
        mode = (
            Geometry.initial(rows, theta, "levels").moved_to(rows, theta, False).mode[0][..., None]
        )
        bound = problem.likelihood(theta, (mode.astype(problem.dtype),), 0)[:, 0]
        return _Envelope(bound + 0.01, mode)

    def position(self, problem: Problem, state: _Envelope) -> Latents:
        return (state.mode.astype(problem.dtype),)

    def draw(
        self, problem: Any, theta: Array, state: _Envelope, key: Array, index: Array
    ) -> tuple[_Envelope, Block]:
        levels, width = problem.units, self.width(problem)
        level = jnp.arange(levels)[:, None]

        def propose(carry: Any) -> Any:
            u, log_weights, filled, tries = carry
            keys = split(derive(key, tries), 2)
            proposal = problem.draw_prior(theta, keys[0], 0, width)
            excess = problem.likelihood(theta, (proposal,), 0) - state.bound[:, None]
            taken = jnp.log(uniform(keys[1], 1, levels, width, problem.dtype)[0]) < excess
            slot = jnp.where(taken, filled[:, None] + jnp.cumsum(taken, axis=1) - 1, width)
            u = u.at[:, level, slot].set(proposal, mode="drop")
            log_weights = log_weights.at[level, slot].set(jnp.maximum(excess, 0), mode="drop")
            return u, log_weights, filled + taken.sum(1), tries + 1

        u = jnp.repeat(self.position(problem, state)[0], width, -1)
        empty = (u, jnp.full((levels, width), -jnp.inf, u.dtype), jnp.zeros(levels, int), 0)
        u, log_weights, *_ = jax.lax.while_loop(
            lambda carry: (carry[2] < width).any() & (carry[3] < 2000), propose, empty
        )
        return state, Block((u,), log_weights)
