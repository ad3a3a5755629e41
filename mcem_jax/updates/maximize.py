"""M-steps that maximise Qₘ, or take one Newton step toward its maximum."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax import checks
from mcem_jax.arrays import Array, Numbers, PyTree, choose, zeros_like
from mcem_jax.kernels.linalg import safe_inverse
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton.edges import LONGEST_STEP
from mcem_jax.parts import q_function
from mcem_jax.parts.method import Step, Update
from mcem_jax.parts.q_function import Expansion
from mcem_jax.parts.sample import Sample, Sampler, Stateless


class _Search(NamedTuple):
    theta: Array
    best: Expansion
    direction: Array
    length: Array
    gain: Array  # twice the rise that a full step promises
    passes: Array
    rises: Array


def ascend(
    sample: Sample,
    expand: Callable[[Array], Expansion],
    steps: Array | int = 60,
    halvings: Array | int = 30,
    tolerance: Numbers | None = None,
    by_value: bool = False,
) -> tuple[Array, Expansion]:
    """At most `steps` Newton steps from `sample.theta`, each halved until it ascends.

    Ascent is judged `by_value`, or else by the slope at the end of the step, which must not have
    turned far downhill. Returns the last point and the last expansion. The search ends once
    what is left is far below the Monte Carlo error, with one more step that needs no check.
    """
    if tolerance is None:
        # A step of d standard errors leaves an error near d² / 4; Monte Carlo leaves 1 / √m.
        tolerance = 1 / jnp.sqrt(jnp.maximum(sample.draws, 100))
    bounded = sample.problem.space.is_bounded
    rounding = 8 * jnp.finfo(sample.problem.dtype).eps

    def near(search: _Search) -> Array:
        return (search.gain < tolerance) & (jnp.abs(search.direction * bounded).max() < 0.1)

    def step(search: _Search) -> _Search:
        theta = search.theta + search.length * search.direction
        found = expand(theta)
        direction = safe_inverse(found.information) @ found.gradient
        direction /= jnp.maximum(jnp.abs(direction * bounded).max() / LONGEST_STEP, 1)
        gain = found.gradient @ direction
        floor = search.best.value - rounding * jnp.abs(search.best.value)
        level = (search.rises == 0) | (found.gradient @ search.direction >= -0.25 * search.gain)
        better = jnp.isfinite(found.value + gain) & (found.value >= floor if by_value else level)
        search = search._replace(passes=search.passes + 1)
        risen = _Search(
            theta, found, direction, jnp.ones(()), gain, search.passes, search.rises + 1
        )
        return choose(better, risen, search._replace(length=search.length / 2))

    def unfinished(search: _Search) -> Array:
        hopeful = (search.length >= 0.5**halvings) & ((search.passes == 0) | (search.rises > 0))
        return hopeful & ~near(search) & (search.rises <= steps)

    theta, zero, huge = sample.theta, jnp.array(0), jnp.array(jnp.inf)
    none = Expansion(-huge, zeros_like(theta), jnp.zeros((len(theta), len(theta))))
    last = jax.lax.while_loop(
        unfinished, step, _Search(theta, none, zeros_like(theta), jnp.ones(()), huge, zero, zero)
    )
    theta = last.theta + jnp.where(near(last) & (last.rises <= steps), last.direction, 0)
    return jnp.where(last.rises > 0, theta, jnp.nan), last.best


class Maximize(Update):
    """The full M-step: the model's closed form if it can serve, else Newton's method on Qₘ.

    Args:
        tolerance: Newton's method ends when a step promises to raise Qₘ by less than half of this.
            By default it follows the Monte Carlo error.
    """

    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            checks.between("tolerance", self.tolerance)

    def resolve(self, problem: Problem, sampler: Sampler) -> Update:
        numerical = self.tolerance is not None or closed_form_obstacle(problem, sampler)
        return self if numerical else ClosedForm()

    def step(self, sample: Sample, state: Stateless, iteration: Array) -> Step:
        found = ascend(sample, partial(q_function.expand, sample), tolerance=self.tolerance)
        return Step(found[0], state)


class EMGradient(Update):
    """Lange's step: one Newton step on Qₘ, halved until Qₘ does not fall.

    Args:
        halvings: the most times that a step is halved before it is given up.
    """

    halvings: int = 30

    def __post_init__(self) -> None:
        checks.whole("halvings", self.halvings, 0)

    def step(self, sample: Sample, state: Stateless, iteration: Array) -> Step:
        expand = partial(q_function.expand, sample, with_value=True)
        return Step(ascend(sample, expand, 1, self.halvings, by_value=True)[0], state)


class ClosedForm(Update):
    """The model's own M-step on the mean of its sufficient statistics."""

    needs_draws = False

    def resolve(self, problem: Problem, sampler: Sampler) -> Update:
        if obstacle := closed_form_obstacle(problem, sampler):
            raise ValueError(obstacle)
        return self

    def step(self, sample: Sample, state: Stateless, iteration: Array) -> Step:
        return Step(closed_maximum(sample.problem, q_function.statistics(sample)), state)


def closed_maximum(problem: Problem, statistics: PyTree) -> Array:
    """The M-step in free coordinates; NaN if the model's answer leaves a support."""
    assert problem.closed.maximize is not None
    return problem.space.unconstrain(problem.closed.maximize(statistics, problem.data))


def closed_form_obstacle(problem: Problem, sampler: Sampler) -> str | None:
    """Why the closed-form M-step cannot be used, if it cannot."""
    closed = problem.closed
    if closed.maximize is None or (sampler.has_draws and closed.statistics is None):
        return "a closed-form M-step needs mc.ClosedForms(statistics=..., maximize=...)"
    if sampler.weighted and problem.units > 1:
        return (
            f"{type(sampler).__name__} weights each cluster on its own, but sufficient statistics "
            "sum over clusters; use mc.updates.Maximize() or a sampler without weights"
        )
    return None
