"""Starts for a model with exchangeable classes, whose default start is a saddle."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.compiling import programs
from mcem_jax.engine.restart import MOST_CLASSES, random_latents
from mcem_jax.model.problem import Problem, Term
from mcem_jax.model.space import Space
from mcem_jax.model.state_space import SeriesProblem
from mcem_jax.model.supports import Interval, Simplex, Support, integer

STARTS = 3  # beyond the default
_LONG, _STRETCHES, _STRETCH = 2**13, 32, 64  # times
_RARE = 7.0  # the logit of a step that comes about twice in an excerpt
_BOUNDED_SPREAD = 1.0  # at most, on a log or logit scale


def classes(problem: Problem) -> list[np.ndarray]:
    """The coordinates, (classes, ...), of each parameter that has an entry for each class."""
    spaces = [getattr(problem, "state", term.space) for term in problem.terms]
    counts = {int(high - low + 1) for space in spaces for _, low, high in space.integers.T[:64]}
    groups = []
    for entry, part in problem.space.slices():
        shape = entry.support.shape
        if isinstance(entry.support, Simplex) and _describes_a_class(problem, entry.name):
            shape = shape[:-1]  # its last axis holds the chances of the outcomes
        elif type(entry.support) not in (Support, Interval):
            continue
        axes = [axis for axis, n in enumerate(shape) if n in counts and 1 < n <= MOST_CLASSES]
        if axes:
            coordinates = np.arange(part.start, part.stop).reshape(*shape, -1)
            groups.append(np.moveaxis(coordinates, axes[0], 0).reshape(shape[axes[0]], -1))
    return groups


def _describes_a_class(problem: Problem, name: str) -> bool:
    """False for a series' transitions, which have a row for each class too."""
    if not isinstance(problem, SeriesProblem):
        return True
    trace = problem.log_lik.first  # type: ignore[attr-defined]
    variable = trace.jaxpr.jaxpr.invars[sorted(problem.space.shapes).index(name)]
    return any(operand is variable for equation in trace.jaxpr.eqns for operand in equation.invars)


def excerpt(problems: Problem) -> Problem | None:
    """Evenly spaced stretches of a batch's long series, each as a series of its own."""
    if not isinstance(problems, SeriesProblem) or (times := problems.first.shape[1]) < _LONG:
        return None
    kept = np.linspace(0, times - _STRETCH, _STRETCHES).astype(int)[:, None] + np.arange(_STRETCH)
    rows, first = jax.tree.map(lambda leaf: leaf[:, kept.ravel()], (problems.rows, problems.first))
    first[:, ::_STRETCH] = True
    space = Space.of(integer(0, problems.state.combinations - 1, kept.size), "state")
    places = np.tile(np.arange(kept.size), (len(first), 1))
    return problems.replace(
        terms=(Term("state", space, 1),), work=kept.size, rows=rows, first=first, places=places
    )


def off_the_edges(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A step that an excerpt never shows may still be in the whole series."""
    return np.where(problem.space.edges.all(1), np.clip(theta, -_RARE, _RARE), theta)


def _unit_spreads(problem: Problem, theta: Array, key: Array) -> Array:
    """(P,): the standard error that one labelled unit would give each coordinate."""
    u = random_latents(problem, theta, key)
    curvature = jnp.diag(jax.hessian(lambda theta: problem.log_density(theta, u).sum())(theta))
    labels = sum(term.levels * term.space.integers.shape[1] for term in problem.terms)
    return jnp.sqrt(labels / jnp.abs(curvature))


def starts(
    problem: Problem, usual: np.ndarray, key: np.ndarray, movable: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """(STARTS, P): the classes spread about their mean in the estimate `found`, first evenly and
    then at random. Weights and transitions go back to their `usual` start."""
    theta, groups = np.where(problem.space.edges.all(1), usual, found), classes(problem)
    for group in groups:
        theta[group] = found[group].mean(0)
    units = programs.call(_unit_spreads, problem, theta, key, effort=programs.Effort.NONE)
    units, random = np.nan_to_num(units, nan=1, posinf=1), np.random.default_rng(key)
    result, bounded = np.tile(theta, (STARTS, 1)), np.asarray(problem.space.edges.any(1))
    for group in groups:
        count = len(group)
        spread = np.hypot(np.median(units[group], 0) / np.sqrt(count), found[group].std(0))
        spread = np.where(bounded[group[0]], np.minimum(spread / 2, _BOUNDED_SPREAD), spread)
        pattern = random.normal(size=(STARTS, *group.shape))
        pattern[0] = [[NormalDist().inv_cdf((rank + 0.5) / count)] for rank in range(count)]
        result[:, group] += spread * pattern
    return np.where(movable, result, usual)
