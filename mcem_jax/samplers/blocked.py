"""Chains that update all the levels of one grouping at once, each with its own accept step."""

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, Numbers
from mcem_jax.fusion import stored
from mcem_jax.keys import split, uniform
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.samplers.chains import ChainState, WhitenedChains, latents, tempered
from mcem_jax.samplers.common import to_normal


class Blocked(WhitenedChains):
    """The default for large crossed or nested designs.

    A level's proposal is Gaussian, centred one Newton step from where it stands: in whitened
    coordinates w' = w + h g + √(h(2 - h)) ε, which for h = 1 is a Gibbs draw if the conditional is
    Gaussian. Every fourth sweep takes a short step, which frees a level caught in a tail.
    """

    warmups = (8, 2)
    acceptance = 0.6
    largest_step = 1.0

    def view(self, problem: Problem) -> str:
        return "levels"

    def move(
        self,
        problem: Problem,
        theta: Array,
        state: ChainState,
        key: Array,
        index: Array,
        beta: Numbers,
    ) -> tuple[Latents, Array]:
        step = jnp.exp(state.log_step) * jnp.where(index % 4 == 1, 0.4, 1)
        step = stored(step.astype(problem.dtype))
        rates = []
        for term, own in enumerate(split(key, len(problem.terms))):
            if problem.terms[term].space.continuous.any():
                state, rate = _update(problem, theta, state, own, term, step, beta)
                rates.append(rate)
        return state.white, jnp.stack(rates).min()


def _update(
    problem: Problem,
    theta: Array,
    state: ChainState,
    key: Array,
    term: int,
    step: Array,
    beta: Numbers,
) -> tuple[ChainState, Array]:
    mask = problem.terms[term].space.continuous[:, None, None]

    def placed(white: Array) -> ChainState:
        return state._replace(white=(*state.white[:term], white, *state.white[term + 1 :]))

    def total(white: Array) -> tuple[Array, Array]:
        u = stored(latents(problem, placed(white)))
        values = tempered(problem.conditional(theta, u, term), white, mask, beta)
        if len(u) == 1:
            return values.sum(), values
        # The whole density has the same slope, and spares a gather that the sums by level need.
        whole = beta * problem.log_density(theta, u).sum()
        return whole + tempered(jnp.zeros_like(values), white, mask, beta).sum(), values

    slope = jax.grad(total, has_aux=True)
    white = state.white[term]
    dim, levels, width = white.shape
    random = stored(uniform(key, dim + 1, levels, width, problem.dtype))
    noise, variance = stored(to_normal(random[1:])), step * (2 - step)
    gradient, current = slope(white)
    proposal = stored(white + step * gradient + jnp.sqrt(variance) * noise)
    gradient, proposed = slope(proposal)
    back = white - proposal - step * gradient
    log_ratio = proposed - current + 0.5 * (noise**2 - back**2 / variance).sum(0)
    taken = stored(jnp.log(random[0]) < log_ratio)
    # A chain where the density is 0 or NaN has nothing to lose by halving its way to the mode.
    white = stored(jnp.where(jnp.isfinite(current), jnp.where(taken, proposal, white), white / 2))
    if (counts := getattr(problem, "counts", None)) is None:
        return placed(white), taken.mean(dtype=float)
    real = jnp.arange(len(taken)) < counts[term]
    return placed(white), (taken.mean(1, dtype=float) * real).sum() / counts[term]
