"""The E-step itself, and the posterior of one fit's effects from the same draws."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from mcem_jax.arrays import Array, stack, take, to_last
from mcem_jax.caution import Caution
from mcem_jax.compiling import hardware
from mcem_jax.estep.base import ByImportance, Measured, Sampling, Setting
from mcem_jax.estep.dense import sample
from mcem_jax.estep.dense.approximation import approximate
from mcem_jax.estep.dense.predictors import Design
from mcem_jax.estep.lattice import without_rows
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.linear import LinearDensity
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.problems.rooted import RootedProblem
from mcem_jax.model.space import Value
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler
from mcem_jax.parts.traits import Traits
from mcem_jax.status import Status

NAME = "Dense"  # as a result shows it
WIDTH = 256  # draws in the smallest sample
_WIDEST = 1000  # normals; beyond, their weights are poor unless the levels are long
_MOST_VALUES = 2**25  # in the loadings' derivatives
_AMPLE = 2**13  # draws, for a figure that is found once
_CANDIDATES = 8  # weighted draws, for each that is picked from them
HELD = 16  # replicates that run together; only the controller gains by more than one


def suits(problem: Problem) -> bool:
    if not (isinstance(problem, RootedProblem) and problem.is_dense):
        return False
    density = problem.inner.log_lik
    if not (isinstance(density, LinearDensity) and density.is_built_in):
        return False
    others = sum(entry.support.size for entry in problem.space.entries if entry.name != "beta")
    values = (problem.space.size + others**2) * problem.work * problem.dimension
    is_small = problem.dimension <= _WIDEST and values <= _MOST_VALUES
    return is_small and Caution.PLAIN not in problem.caution


class DenseEStep(ByImportance[Array]):
    """The E-step that draws all of a replicate's normals together.

    Its state is the last posterior mean of each replicate's normals.

    Attributes:
        sampler: the chains that the model would have without it.
        places: where each of the present replicates is among the `designs`.
    """

    sampler: Sampler = static()
    designs: list[Design] = static()
    places: np.ndarray
    least_share = 0.02
    is_checked = False
    _gains_slowly = True

    @classmethod
    def of(cls, sampler: Sampler, problems: RootedProblem, setting: Setting) -> Self:
        hardware.keep_freed_memory()
        places = np.arange(problems.inner.stack_size)
        designs = [Design(take(problems, place)) for place in places]
        problem = to_last(problems.replace(inner=without_rows(problems.inner)))
        return cls(problem, setting, sampler.replace(_only_if_needed=False), designs, places)

    @property
    def _name(self) -> str:
        return NAME

    def width(self, problem: Problem) -> int:
        return WIDTH

    def fallback(self, problem: Problem, status: Status) -> Traits | None:
        return self.sampler if status in (Status.BAD_WEIGHTS, Status.NON_FINITE) else None

    def init(self, theta: Array, key: Array) -> np.ndarray:
        return np.zeros((self.problem.dimension, theta.shape[-1]))

    def measure(self, theta: Array, state: Array, sampling: Sampling) -> Measured:
        means, found = np.array(state), []
        for at, place in enumerate(self.places):
            design, point = self.designs[place], np.asarray(theta[:, at])
            key, iteration, draws = (np.asarray(own)[..., at] for own in sampling)
            random = np.random.default_rng([*key, int(iteration)])
            try:
                expanded = design.expanded(point)
                near = approximate(design, expanded.at, means[:, at])
            except np.linalg.LinAlgError:  # so far out that the step will be refused
                found.append(Moments._make(np.nan * part for part in Moments.zeros(point)))
                continue
            found.append(
                sample.moments(design, expanded, near, int(draws), random, self.setting.deadline)
            )
            means[:, at] = np.nan_to_num(near.mean)
        return Measured(to_last(stack(found)), np.zeros(len(found)), means)


class DenseEffects:
    """The posterior of the effects of a fit that this E-step made."""

    def __init__(self, problem: RootedProblem, theta: np.ndarray, key: np.ndarray) -> None:
        self.problem, self.theta, self.key = problem, theta, key
        self.design = Design(problem)
        self.at = self.design.at(theta)
        self.near = approximate(self.design, self.at, np.zeros(problem.dimension))

    def _sample(self, draws: int, random: np.random.Generator) -> Iterator[sample.Draws]:
        for size in sample.sizes(draws // 2, len(self.near.weights)):
            half = random.standard_normal((size, self.problem.dimension))
            yield sample.Draws.of(self.design, self.at, self.near, half)

    def _weighted(self, draws: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return (draws, normals), and their weights."""
        parts = [(own.u, own.log_weights) for own in self._sample(draws, random)]
        u, logs = map(np.concatenate, zip(*parts, strict=True))
        weights = np.exp(logs - logs.max())
        return u, weights / weights.sum()

    def _as_read(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Return each grouping's effects as users read them, with these draws on a first axis."""
        terms = self.problem.inner.terms
        units: dict[str, Value] = {term.name: np.eye(term.space.size) for term in terms}
        bases, found = self.problem.reporter.effects(units), {}
        for term, own in zip(terms, self.design.effects(self.theta, u.T), strict=True):
            shape = term.space.entries[0].support.shape
            found[term.name] = (own @ np.asarray(bases[term.name])).reshape(len(u), -1, *shape)
        return found

    def moments(self) -> tuple[dict[str, Value], dict[str, Value]]:
        u, weights = self._weighted(_AMPLE, np.random.default_rng(self.key))
        mean = weights @ u
        values, vectors = np.linalg.eigh((u - mean).T * weights @ (u - mean))
        axes = self._as_read((vectors * np.sqrt(np.maximum(values, 0))).T)
        means = self._as_read(mean[None])
        return {n: own[0] for n, own in means.items()}, {
            n: np.sqrt((own**2).sum(0)) for n, own in axes.items()
        }

    def draws(self, count: int) -> dict[str, Value]:
        random = np.random.default_rng(self.key)
        u, weights = self._weighted(max(_CANDIDATES * count, 4 * WIDTH), random)
        return dict(self._as_read(u[random.choice(len(u), count, p=weights)]))

    def log_weights(self) -> np.ndarray:
        parts = self._sample(_AMPLE, np.random.default_rng(self.key))
        return np.concatenate([own.log_weights for own in parts])[None]
