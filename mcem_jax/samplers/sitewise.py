"""Integer latents, one site at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Function, Numbers
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import derive, uniform
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler
from mcem_jax.status import Status

MOST_VALUES = 1024  # in a table of one site's conditional probabilities
_POINTS, _SHIFTS = 31, 16


def most_values(problem: Problem) -> int:
    """The size of the widest range of an integer latent."""
    ranges = [term.space.integers for term in problem.terms]
    return max(int((high - low).max(initial=0)) + 1 for _, low, high in ranges)


def conditionals(problem: Problem, theta: Array, at: Latents, term: int) -> Array:
    """(sites, levels, values): each site's log-probabilities with all else held at one draw."""
    sites = problem.terms[term].space.integers
    offsets = np.arange((sites[2] - sites[1]).max() + 1)
    spread = [jnp.broadcast_to(u, (*u.shape[:2], len(offsets))) for u in at]

    def table(site: Array) -> Array:
        index, low, high = site
        varied = spread[term].at[index].set(jnp.minimum(low + offsets, high).astype(problem.dtype))
        values = problem.conditional(theta, (*spread[:term], varied, *spread[term + 1 :]), term)
        possible = (low + offsets <= high) & ~jnp.isnan(values)
        return jax.nn.log_softmax(jnp.where(possible, values, -jnp.inf))

    return jax.lax.map(table, jnp.asarray(sites.T))


def from_table(table: Array, uniforms: Array) -> tuple[Array, Array]:
    """Offsets (sites, levels, width) from each site's table, and their log-probabilities."""
    cumulative = jnp.cumsum(jnp.exp(table), axis=-1)
    below = cumulative[..., :-1, None] < (uniforms * cumulative[..., -1:])[:, :, None]
    offsets = below.sum(2)
    return offsets, jnp.take_along_axis(table, offsets, axis=2)


def metropolis(
    problem: Problem,
    theta: Array,
    u: Latents,
    term: int,
    key: Array,
    heat: tuple[Numbers, Function] | None,
) -> Array:
    """One term's latents after a Metropolis update of each integer site in turn.

    The target is the posterior, or if `heat` is (β, base), the posterior to the power β times
    `base(latents)`'s density to the power 1 - β.
    """
    sites = jnp.asarray(problem.terms[term].space.integers)
    _, levels, width = u[term].shape

    def target(values: Array) -> Array:
        value = problem.conditional(theta, (*u[:term], values, *u[term + 1 :]), term)
        return value if heat is None else heat[0] * value + (1 - heat[0]) * heat[1](values)

    def update(site: Array, state: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        (values, current), (index, low, high) = state, sites[:, site]
        pick, accept = uniform(derive(key, site), 2, levels, width, problem.dtype)
        # A few values are proposed evenly; many, by jumps on every scale up to the range.
        count = (high - low + 1).astype(problem.dtype)
        jump = jnp.sign(pick - 0.5) * jnp.floor(count ** jnp.abs(2 * pick - 1))
        moved = jnp.where(count <= 8, low + jnp.floor(pick * count), values[index] + jump)
        proposal = values.at[index].set(jnp.clip(moved, low, high).astype(problem.dtype))
        proposed = target(proposal)
        taken = (proposal[index] == moved) & (
            (jnp.log(accept) < proposed - current) | ~(current > -jnp.inf)
        )
        return jnp.where(taken, proposal, values), jnp.where(taken, proposed, current)

    return jax.lax.fori_loop(0, sites.shape[1], update, (u[term], target(u[term])))[0]


class _State(NamedTuple):
    reference: Array  # (sites, levels, 1)
    table: Array


class Sitewise(Sampler):
    """Stratified draws of integer latents, each from its own conditional distribution.

    The draws are exact if the sites are independent given the data, as mixture labels are.
    Otherwise their importance weights differ, and the default method turns to chains.
    """

    _rescue: Sampler | None = static(default=None)
    weighted = True
    normalised = True
    stratified = True
    least_share = 0.99

    def resolve(self, problem: Problem) -> Sampler:
        if problem.has_reals or len(problem.terms) > 1 or most_values(problem) > MOST_VALUES:
            raise ValueError(
                "Sitewise needs latents that are all integers, in one grouping, with at most "
                f"{MOST_VALUES} values each; use Blocked"
            )
        return self

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        if self._rescue is not None and status in (Status.BAD_WEIGHTS, Status.NON_FINITE):
            return self._rescue.resolve(problem)
        return None

    def width(self, problem: Problem) -> int:
        return _POINTS * self.streams(problem)

    def streams(self, problem: Problem) -> int:
        return _SHIFTS if problem.work * most_values(problem) <= 2**14 else 4

    def init(self, problem: Problem, theta: Array, key: Array) -> _State:
        (reference,) = problem.first_latents(theta)
        return _State(reference, jnp.zeros((*reference.shape[:2], most_values(problem))))

    def prepare(self, problem: Problem, theta: Array, state: _State) -> _State:
        table = conditionals(problem, theta, (state.reference,), 0)
        low = problem.terms[0].space.integers[1]
        return _State(1.0 * (low[:, None] + table.argmax(-1))[..., None], table)

    def draw(
        self, problem: Problem, theta: Array, state: _State, key: Array, index: Array
    ) -> tuple[_State, Block]:
        sites, levels, _ = state.table.shape
        random = uniform(key, 2 * sites, levels, self.streams(problem), float)[:, :, None]
        # A random stride and shift on a prime number of points stratify each site, and leave
        # any two draws of different sites all but independent.
        strides = 1 + jnp.floor(random[:sites] * (_POINTS - 1))
        moved = strides * np.arange(_POINTS)[:, None] / _POINTS + random[sites:]
        uniforms = (moved - jnp.floor(moved)).reshape(sites, levels, -1)
        offsets, log_proposal = from_table(state.table, uniforms)
        u = 1.0 * (problem.terms[0].space.integers[1][:, None, None] + offsets)
        log_weights = problem.log_density(theta, (u,)) - log_proposal.sum(0)
        possible = log_weights > -jnp.inf
        best = jnp.take_along_axis(u, log_weights.argmax(1)[None, :, None], axis=2)
        return state, Block((jnp.where(possible, u, best),), log_weights)
