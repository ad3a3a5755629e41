"""Other starts, where the given one or the default is too far off to leave."""

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.compiling import hardware, programs
from mcem_jax.keys import as_key, split
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import Traces
from mcem_jax.model.problems.opaque import OpaqueProblem
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.written.density import Density

MOST_CLASSES = 16  # an integer with more values is a count, with limits of its own
LARGEST_SEARCH = 2**22  # parameters times rows; `search` takes 360 gradients for each parameter
_QUICK_SEARCH = 2**13  # likewise; it takes less time than optimising its program would
_SWEEPS = 4  # of the search over all coordinates
# The values that it tries: on the real line, on a log scale and on a logit scale.
_SIZES = np.logspace(-4, 7, 45)
_REALS = np.concatenate([-_SIZES, _SIZES])
_LOGS = np.linspace(-3, 18, len(_REALS))
_LOGITS = np.linspace(-2, 2, len(_REALS))
_RESPONSIVE = 1e-4  # the least change in the density, as a coordinate changes by its own size
_STUCK = 1e6  # the loss for each coordinate that is not, beside which the density does not count
_SHARES = 0.5 ** np.arange(24)
# Multiples of the best log-density on a line: overflow, and what Newton's method can leave.
_OVERFLOW, _WITHIN_REACH = 1e8, 10.0


def _along(problem: Problem, usual: Array, given: Array) -> Array:
    def height(share: Array) -> Array:
        theta = usual + share * (given - usual)
        return problem.log_density(theta, problem.first_latents(theta)).sum()

    return jax.lax.map(height, _SHARES)


def _heights(bound: Bound, usual: np.ndarray, given: np.ndarray, traces: Traces) -> np.ndarray:
    """Return the log-density along the way. A formula's is taken as written, with no compiling."""
    if not (bound.written.is_ours and bound.written.terms):
        found = programs.call(_along, bound.problem, usual, given, effort=programs.Effort.NONE)
        return np.asarray(found)
    pairs = zip(bound.written.levels, bound.latent_spaces, strict=True)
    zeros = [np.zeros((1, 1, levels, space.size)) for levels, space in pairs]
    return Density(bound.written, traces).at(usual + np.outer(_SHARES, given - usual), zeros)[:, 0]


def reach(bound: Bound, given: np.ndarray, traces: Traces) -> float:
    """Return the share of the way from the default start to the `given` one at which to begin.

    That is 1, unless the log-density overflows at the given start. An infinite value counts as
    overflow only if the density is proper; otherwise the start may lie outside its support.
    """
    if isinstance(bound.problem, OpaqueProblem):  # it has no density that could overflow
        return 1.0
    heights = _heights(bound, bound.start_at(None)[0], given, traces)
    if not np.isfinite(heights[0]) and not (bound.is_proper and np.isfinite(heights).any()):
        return 1.0
    best = heights[np.isfinite(heights)].max()
    losses = (best - heights) / (abs(best) + bound.problem.work)
    return 1.0 if losses[0] < _OVERFLOW else float(_SHARES[np.argmax(losses < _WITHIN_REACH)])


def random_latents(problem: Problem, theta: Array, key: Array) -> Latents:
    keys = split(as_key(key), len(problem.terms))
    u = []
    for own, term, first in zip(keys, problem.terms, problem.first_latents(theta), strict=True):
        index, low, high = term.space.integers
        random = jax.random.uniform(own, first.shape)
        labels = low[:, None, None] + jnp.floor(random[index] * (high - low + 1)[:, None, None])
        labels = jnp.where((high - low < MOST_CLASSES)[:, None, None], labels, first[index])
        u.append((first + 2 * random - 1).at[index].set(labels))
    return tuple(u)


def searched(
    problem: Problem, theta: Array, key: Array, movable: Array, deadline: float
) -> np.ndarray:
    """What `search` finds."""
    is_quick = problem.space.size * problem.work <= _QUICK_SEARCH
    effort = programs.Effort.NONE if is_quick else programs.Effort.FULL
    with hardware.using_a_device_for(problem.work):
        arguments = problem, theta, key, movable
        found = programs.call(search, *arguments, effort=effort, deadline=deadline)
    return np.asarray(found)


def search(problem: Problem, theta: Array, key: Array, movable: Array) -> Array:
    """Improve the complete-data density one coordinate at a time, over every order of magnitude.

    The latents are held at one random draw, so that symmetric components come apart.
    """
    edges, u = problem.space.edges.sum(1)[:, None], random_latents(problem, theta, key)
    grids = jnp.asarray(np.where(edges == 0, _REALS, np.where(edges == 1, _LOGS, _LOGITS)))

    def total(theta: Array) -> Array:
        return problem.log_density(theta, u).sum()

    def height(theta: Array) -> Array:
        value, slope = jax.value_and_grad(total)(theta)
        # Where the density has stopped responding to a parameter, no method can move it.
        responsive = jnp.abs(slope) * jnp.maximum(jnp.abs(theta), _SIZES[0]) > _RESPONSIVE
        score = value - _STUCK * (movable & ~responsive).sum() * (1 + jnp.abs(value))
        return jnp.where(jnp.isfinite(value + slope.sum()), score, -jnp.inf)

    def improve(step: Array, theta: jax.Array) -> Array:
        index = step % len(theta)
        values = jnp.append(theta[index], grids[index])
        heights = jax.lax.map(lambda value: height(theta.at[index].set(value)), values)
        return jnp.where(movable[index], theta.at[index].set(values[heights.argmax()]), theta)

    off_zero = jnp.where(movable & (theta == 0), 0.5, theta)  # a 0 can hide other parameters
    return jax.lax.fori_loop(0, _SWEEPS * len(theta), improve, off_zero)
