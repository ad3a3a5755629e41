"""Posterior means and standard deviations of the latents, and the tail of the weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.compiling.programs import call
from mcem_jax.keys import as_key, split
from mcem_jax.model.problem import Problem
from mcem_jax.model.space import Space
from mcem_jax.parts.sample import Block, Sample, Sampler

_WORK = 2**26  # rows times draws


def _sample(problem: Problem, sampler: Sampler, theta: Array, key: Array, draws: Any) -> Sample:
    problem = problem.astype(sampler.precision)
    first, second = split(as_key(key), 2)
    state = sampler.prepare(problem, theta, sampler.init(problem, theta, first))
    return Sample(problem, sampler, theta, state, second, jnp.asarray(draws))


def _moments(problem: Problem, sampler: Sampler, theta: Array, key: Array, draws: Array) -> Any:
    sample = _sample(problem, sampler, theta, key, draws)
    by_level = problem.units > 1

    def per_unit(values: Array, like: Array) -> Array:
        """(units, ...) lined up with an effect's (levels, ..., ...)."""
        ones = (1,) * (like.ndim - values.ndim)
        return values.reshape(len(values), *ones, *values.shape[1:]) if by_level else values[0]

    def shown(block: Block) -> Any:
        wide = tuple(term.astype(float) for term in block.u)
        return jax.vmap(lambda u: problem.effects(theta, u), -1, -1)(wide)

    def visit(sums: Any, block: Block, index: Array, state: Any) -> Any:
        shift = jnp.maximum(sums[0], block.log_weights.max(1))
        old, weights = jnp.exp(sums[0] - shift), jnp.exp(block.log_weights - shift[:, None])

        def added(power: int, before: Any) -> Any:
            return jax.tree.map(
                lambda b, x: per_unit(old, b) * b + (per_unit(weights, x) * x**power).sum(-1),
                before,
                shown(block),
            )

        return shift, *(added(power, sums[1 + power]) for power in range(3))

    u = tuple(term[..., 0] for term in problem.first_latents(theta))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), problem.effects(theta, u))
    _, total, first, second = sample.stream(
        visit, (jnp.full(problem.units, -1e30, float), *[zeros] * 3)
    )
    mean = jax.tree.map(jnp.divide, first, total)
    sd = jax.tree.map(lambda s, t, m: jnp.sqrt(jnp.maximum(s / t - m**2, 0)), second, total, mean)
    return mean, sd


def posterior(problem: Problem, sampler: Sampler, theta: np.ndarray, key: np.ndarray) -> Any:
    """The means and the standard deviations of `problem.effects`."""
    width = sampler.width(problem)
    blocks = np.clip(
        _WORK // problem.work // width, sampler.least_blocks(problem), 8192 // width + 1
    )
    return call(_moments, problem, sampler, theta, key, int(blocks) * width)


def of_table(space: Space, chances: np.ndarray) -> tuple[Any, Any]:
    """The means and SDs of integers, from each row's chances of their `space.values`."""
    mean, square = (chances @ space.values.T**power for power in (1, 2))

    def named(moments: np.ndarray) -> Any:
        parts = {e.name: moments[:, at].reshape(-1, *e.support.shape) for e, at in space.slices()}
        return parts[space.entries[0].name] if space.bare else parts

    return named(mean), named(np.sqrt(np.maximum(square - mean**2, 0)))


def _pareto(problem: Problem, sampler: Sampler, theta: Array, key: Array) -> Array:
    from blackjax.diagnostics import psis_weights

    width = sampler.width(problem)
    blocks = -(-512 // width)

    def visit(stack: Array, block: Block, index: Array, state: Any) -> Array:
        return stack.at[:, index].set(block.log_weights.astype(float))

    sample = _sample(problem, sampler, theta, key, blocks * width)
    log_weights = sample.stream(visit, jnp.zeros((problem.units, blocks, width)))
    shapes = jax.vmap(lambda unit: psis_weights(unit.ravel())[1])(log_weights)
    # Equal weights have no tail to fit.
    return jnp.where(jnp.isfinite(shapes), shapes, -jnp.inf)


def pareto_k(problem: Problem, sampler: Sampler, theta: np.ndarray, key: np.ndarray) -> np.ndarray:
    """(units,): the generalised Pareto shape of the upper tail of each unit's weights."""
    return call(_pareto, problem, sampler, theta, key)
