"""Posterior means and standard deviations of the latents, and their importance weights."""

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Params, PyTree, ceil_div
from mcem_jax.compiling.programs import call
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import Purpose, as_key, derive, for_replicates, split, uniform
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.space import Space, Value
from mcem_jax.parts.sample import Sample, Sampler

_WORK = 2**26  # rows times draws
_MOST_DRAWS = 2**13
_KEPT = 2**22  # latents times draws, from one call
_MOST_KEPT, _MOST_OF_CHAINS = 256, 4096  # draws from one call; chains warm up anew in each
_BURN_IN, _THINNING = 16, 4  # sweeps of a chain, beyond its warm-up and between kept draws

_Named = dict[str, Value]  # as `Problem.effects` gives them
_Sums = tuple[Array, _Named, _Named, _Named]  # the log of their scale, and each power's


def sample_at(
    problem: Problem, sampler: Sampler, theta: Array, key: Array, draws: Array | int
) -> Sample:
    problem = problem.astype(sampler.precision)
    first, second = split(as_key(key), 2)
    state = sampler.prepare(problem, theta, sampler.init(problem, theta, first))
    return Sample(problem, sampler, theta, state, second, jnp.asarray(draws))


def _moments(
    problem: Problem, sampler: Sampler, theta: Array, key: Array, draws: Array
) -> tuple[_Named, _Named]:
    sample = sample_at(problem, sampler, theta, key, draws)
    by_level = problem.units > 1

    def per_unit(values: Array, like: Array) -> Array:
        """(units, ...) lined up with an effect's (levels, ..., ...)."""
        ones = (1,) * (like.ndim - values.ndim)
        return values.reshape(len(values), *ones, *values.shape[1:]) if by_level else values[0]

    def shown(block: Block) -> _Named:
        wide = tuple(term.astype(float) for term in block.u)
        return jax.vmap(lambda u: problem.effects(theta, u), -1, -1)(wide)

    def visit(sums: _Sums, block: Block, index: Array, state: PyTree) -> _Sums:
        shift = jnp.maximum(sums[0], block.log_weights.max(1))
        old, weights = jnp.exp(sums[0] - shift), jnp.exp(block.log_weights - shift[:, None])

        def added(power: int, before: _Named) -> _Named:
            return jax.tree.map(
                lambda b, x: per_unit(old, b) * b + (per_unit(weights, x) * x**power).sum(-1),
                before,
                shown(block),
            )

        return shift, added(0, sums[1]), added(1, sums[2]), added(2, sums[3])

    u = tuple(term[..., 0] for term in problem.first_latents(theta))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), problem.effects(theta, u))
    empty: _Sums = jnp.full(problem.units, -1e30, float), zeros, zeros, zeros
    _, total, first, second = sample.stream(visit, empty)
    mean = jax.tree.map(jnp.divide, first, total)
    sd = jax.tree.map(lambda s, t, m: jnp.sqrt(jnp.maximum(s / t - m**2, 0)), second, total, mean)
    return mean, sd


def posterior(
    problem: Problem, sampler: Sampler, theta: Array, key: Array
) -> tuple[_Named, _Named]:
    """The means and the standard deviations of `problem.effects`."""
    return call(_moments, problem, sampler, theta, key, ample_draws(problem, sampler))


def ample_draws(problem: Problem, sampler: Sampler, most: int = _MOST_DRAWS) -> np.ndarray:
    """For a figure that is found once, after the fit."""
    width = sampler.width(problem)
    least_blocks, most_blocks = sampler.least_blocks(problem), most // width + 1
    return np.array(int(np.clip(_WORK // problem.work // width, least_blocks, most_blocks)) * width)


def _room(problem: Problem, sampler: Sampler) -> tuple[int, int]:
    """The blocks that one call keeps draws from, and the draws from each."""
    each = 1 if sampler.weighted else sampler.width(problem)
    most = _MOST_OF_CHAINS if sampler.chains else _MOST_KEPT
    return ceil_div(int(np.clip(_KEPT // problem.dimension, 1, most)), each), each


def _drawn(problem: Problem, sampler: Sampler, theta: Array, key: Array, wanted: Array) -> _Named:
    """Draws of `problem.effects` from the first `wanted` blocks of the `_room`. Weights pick one
    from each block, for each unit."""
    (kept, each), (first, second) = _room(problem, sampler), split(as_key(key), 2)
    burn, thin = (_BURN_IN, _THINNING) if sampler.chains else (0, 1)
    blocks = burn + wanted * thin
    sample = sample_at(
        problem, sampler, theta, jax.random.key_data(first), blocks * sampler.width(problem)
    )

    def visit(
        stacks: tuple[jax.Array, ...], block: Block, index: Array, state: PyTree
    ) -> tuple[jax.Array, ...]:
        u = block.u
        if sampler.weighted:
            (noise,) = uniform(derive(second, index), 1, problem.units, sample.width, float)
            choice = jnp.argmax(block.log_weights - jnp.log(-jnp.log(noise)), 1)
            u = tuple(jnp.take_along_axis(term, choice[None, :, None], 2) for term in u)
        place = jnp.maximum(index - burn, 0) // thin
        return tuple(s.at[:, :, place].set(term) for s, term in zip(stacks, u, strict=True))

    empty = tuple(jnp.zeros((t.space.size, t.levels, kept, each)) for t in problem.terms)
    u = tuple(stack.reshape(*stack.shape[:2], -1) for stack in sample.stream(visit, empty))
    return jax.vmap(lambda u: problem.effects(theta, u), -1)(u)


def draws(problem: Problem, sampler: Sampler, theta: np.ndarray, seed: int, count: int) -> _Named:
    """`count` equally weighted draws, on a first axis."""
    parts: list[_Named] = []
    kept, each = _room(problem, sampler)
    for made in range(0, count, kept * each):
        (key,) = for_replicates(seed, [len(parts)], Purpose.DRAWN_EFFECTS)
        wanted = min(kept, ceil_div(count - made, each))
        parts.append(call(_drawn, problem, sampler, theta, key, np.array(wanted)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def of_table(space: Space, chances: Array) -> tuple[Value, Value]:
    """The means and SDs of integers, from each row's chances of their `space.values`."""
    mean, square = (chances @ space.values.T**power for power in (1, 2))
    return by_name(space, mean), by_name(space, np.sqrt(np.maximum(square - mean**2, 0)))


def by_name(space: Space, rows: Array) -> Value:
    """Values (rows, coordinates) in the shapes of the supports."""
    parts: Params = {e.name: rows[:, at].reshape(-1, *e.support.shape) for e, at in space.slices()}
    return parts[space.entries[0].name] if space.bare else parts


def _log_weights(problem: Problem, sampler: Sampler, theta: Array, key: Array) -> Array:
    width = sampler.width(problem)
    blocks = ceil_div(512, width)

    def visit(stack: jax.Array, block: Block, index: Array, state: PyTree) -> jax.Array:
        return stack.at[:, index].set(block.log_weights.astype(float))

    sample = sample_at(problem, sampler, theta, key, blocks * width)
    return sample.stream(visit, jnp.zeros((problem.units, blocks, width))).reshape(
        problem.units, -1
    )


def log_weights(problem: Problem, sampler: Sampler, theta: Array, key: Array) -> np.ndarray:
    """Return (units, draws), the log-weights of a new sample."""
    return np.asarray(call(_log_weights, problem, sampler, theta, key))
