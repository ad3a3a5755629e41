"""The E-step itself."""

from typing import Self

import numpy as np

from mcem_jax.arrays import Array, stack, take, to_last
from mcem_jax.caution import Caution
from mcem_jax.compiling import hardware
from mcem_jax.estep.base import ByImportance, Measured, Sampling, Setting
from mcem_jax.estep.dense import draws, sums
from mcem_jax.estep.dense.approximation import approximate
from mcem_jax.estep.dense.parts import Part, parts_of
from mcem_jax.estep.dense.predictors import Design
from mcem_jax.estep.lattice import without_rows
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.linear import LinearDensity
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.problems.rooted import RootedProblem
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler
from mcem_jax.parts.traits import Traits
from mcem_jax.status import Status

NAME = "Dense"  # as a result shows it
WIDTH = 256  # draws in the smallest sample
_WIDEST = 1000  # normals in a cluster; beyond, their weights are poor unless the levels are long
_MOST_VALUES = 2**25  # in the loadings' derivatives
_MANY = 4  # clusters, from which the few streams of their lattices show the error well enough
HELD = 16  # replicates that run together; only the controller gains by more than one


def suits(problem: Problem) -> bool:
    if not (isinstance(problem, RootedProblem) and problem.is_dense):
        return False
    density = problem.inner.log_lik
    if not (isinstance(density, LinearDensity) and density.is_built_in):
        return False
    others = sum(entry.support.size for entry in problem.space.entries if entry.name != "beta")
    values = (problem.space.size + others**2) * problem.work * problem.widest
    is_small = problem.widest <= _WIDEST and values <= _MOST_VALUES
    return is_small and Caution.PLAIN not in problem.caution


class DenseEStep(ByImportance[Array]):
    """The E-step that draws all of a cluster's normals together.

    Its state is the last posterior mean of each replicate's normals.

    Attributes:
        sampler: the chains that the model would have without it.
        places: where each of the present replicates is among the `designs`, and their `parts`.
    """

    sampler: Sampler = static()
    designs: list[Design] = static()
    parts: list[list[Part]] = static()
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
        chains = sampler.replace(_only_if_needed=False)
        return cls(problem, setting, chains, designs, list(map(parts_of, designs)), places)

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
            point = np.asarray(theta[:, at])
            key, iteration, count = (np.asarray(own)[..., at] for own in sampling)
            random = np.random.default_rng([*key, int(iteration)])
            try:
                moments, means[:, at] = self._of_one(place, point, means[:, at], int(count), random)
            except np.linalg.LinAlgError:  # so far out that the step will be refused
                moments = Moments._make(np.nan * part for part in Moments.zeros(point))
            found.append(moments)
        return Measured(to_last(stack(found)), np.zeros(len(found)), means)

    def _of_one(
        self,
        place: int,
        theta: np.ndarray,
        last_means: np.ndarray,
        count: int,
        random: np.random.Generator,
    ) -> tuple[Moments, np.ndarray]:
        """Return one replicate's moments from so many draws, and its posterior means."""
        design, means = self.designs[place], np.append(last_means, 0.0)
        whole, found = design.expanded(theta), []
        for part in self.parts[place]:
            expanded = part.expanded(whole)
            near = approximate(part, expanded.at, means[part.normals])
            means[part.normals] = np.nan_to_num(near.mean)
            if len(design.normals) >= _MANY and part.is_small:
                sample = draws.on_lattices(part, near, count, random)
            else:
                sample = draws.independent(part, count, random)
            found.append(sums.of_a_sample(part, expanded, near, sample, self.setting.deadline))
        return sums.moments(found), means[:-1]
