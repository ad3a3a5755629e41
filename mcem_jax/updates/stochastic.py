"""Stochastic approximation EM: Qₜ = Qₜ₋₁ + γₜ (Qₘ - Qₜ₋₁)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Array, zeros_like
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static
from mcem_jax.parts import q_function
from mcem_jax.parts.method import Step, Update
from mcem_jax.parts.q_function import Expansion
from mcem_jax.parts.sample import Sample, Sampler
from mcem_jax.updates.maximize import ascend, closed_form_obstacle, closed_maximum


class StochasticApproximation(Update):
    """γ is 1 for `burn_in` iterations, and then 1/k to the power `decay` in the k-th after them.

    With sufficient statistics the recursion is exact. Without them Qₜ₋₁ is carried as its
    quadratic expansion about its own maximum, so that no old draws are kept.
    """

    burn_in: int = 100
    decay: float = 1.0
    _closed: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.whole("burn_in", self.burn_in, 0)
        if not 0.5 < self.decay <= 1:
            raise ValueError(f"decay must be above 0.5 and at most 1, not {self.decay!r}")

    def resolve(self, problem: Problem, sampler: Sampler) -> Update:
        return self.replace(_closed=closed_form_obstacle(problem, sampler) is None)

    def init(self, problem: Problem, theta: Array) -> Any:
        if not self._closed:
            return jnp.zeros((len(theta), len(theta)))
        u = problem.natural(tuple(term[..., 0] for term in problem.first_latents(theta)))
        shapes = jax.eval_shape(problem.closed.statistics, u, problem.data)  # type: ignore[arg-type]
        return jax.tree.map(lambda zeros: zeros.astype(float), zeros_like(shapes))

    def step(self, sample: Sample, state: Any, iteration: Array) -> Step:
        gain = jnp.maximum(iteration - self.burn_in + 1.0, 1) ** -self.decay
        if self._closed:
            fresh = q_function.statistics(sample)
            state = jax.tree.map(lambda old, new: old + gain * (new - old), state, fresh)
            return Step(closed_maximum(sample.problem, state), state)

        def expand(theta: Array) -> Expansion:
            pull = state @ (theta - sample.theta)
            old = Expansion(jnp.zeros(()), -pull, state)
            fresh = q_function.expand(sample, theta)
            return jax.tree.map(lambda old, new: old + gain * (new - old), old, fresh)

        theta, last = ascend(sample, expand)
        return Step(theta, last.information)

    def gains(self, iterations: int) -> np.ndarray:
        return np.maximum(np.arange(iterations) - self.burn_in + 1.0, 1) ** -self.decay
