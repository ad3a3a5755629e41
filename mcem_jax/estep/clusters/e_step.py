"""The E-step itself, which takes the replicates a few at a time."""

import math
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np

from mcem_jax.arrays import Array, to_last
from mcem_jax.caution import Caution
from mcem_jax.compiling import hardware, programs
from mcem_jax.estep.base import Audit, EStep, Measured, Probe, Sampling, Setting
from mcem_jax.estep.clusters import nodes
from mcem_jax.estep.clusters.approximation import approximate
from mcem_jax.estep.clusters.design import Design, Predictors, designs, of_replicates
from mcem_jax.estep.clusters.effects import ClusterEffects
from mcem_jax.estep.clusters.layout import Layout
from mcem_jax.estep.clusters.motion import Proposal
from mcem_jax.estep.clusters.nodes import Nodes
from mcem_jax.estep.clusters.rest import Rest
from mcem_jax.estep.clusters.sample import Sample
from mcem_jax.estep.formula.e_step import in_theta
from mcem_jax.estep.lattice import STREAMS, Sums, without_rows
from mcem_jax.kernels.normal.problems import row_slots
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.linear import LinearDensity
from mcem_jax.model.problems.normal import NormalDensity
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler
from mcem_jax.parts.traits import Traits
from mcem_jax.status import Status

NAME = "Clusters"  # as a result shows it
WIDTH = 8 * STREAMS  # draws in the smallest sample
_WIDEST = 512  # outer effects in a cluster; beyond, their weights are poor unless levels are long
_MOST_VALUES = 2**25  # in one array of a replicate's approximation
_TOGETHER = 2**19  # values in such an array, over the replicates that are taken together
_SAMPLED_TOGETHER = 2**18  # likewise, rows times draws times points
_MOST_HELD = 2**10  # replicates; beside more, the controller's own time is nothing


def _values(layout: Layout, problem: Problem) -> int:
    """Return the size of one replicate's largest array, but for those of the draws."""
    return problem.space.size * max(layout.entries, len(layout.slots) ** 2 * layout.rows)


def _layout(problem: GroupedProblem) -> Layout:
    return Layout(row_slots(problem)[1], [term.space.size for term in problem.terms])


def suits(problem: Problem) -> bool:
    """Return whether a problem is a formula with several groupings that this E-step serves."""
    if not isinstance(problem, GroupedProblem) or Caution.PLAIN in problem.caution:
        return False
    density = problem.log_lik
    if not isinstance(density, LinearDensity) or isinstance(density, NormalDensity):
        return False
    if len(problem.terms) < 2 or not density.is_built_in:
        return False
    layout = _layout(problem)
    is_small = layout.width <= _WIDEST and _values(layout, problem) <= _MOST_VALUES
    return is_small and layout.dim in nodes.POINTS


def held(problem: GroupedProblem) -> int:
    """Return how many replicates like this one run together."""
    return int(np.clip(_MOST_VALUES // (problem.work * problem.space.size), 1, _MOST_HELD))


class ClusterEStep(EStep[np.ndarray]):
    """The E-step for nested and crossed formulas, by importance sampling of each cluster.

    Its state is the last posterior mean of each replicate's effects. The next iteration's search
    for the normal approximation begins there.

    Attributes:
        sampler: the chains that the model would have without it.
        designs: one for all the replicates of the stack if they share their groups, else one each.
        places: where each of the present replicates is in that stack.
    """

    sampler: Sampler = static()
    designs: list[Design] = static()
    places: np.ndarray
    stratified = True
    normalised = True
    refines = True
    least_share = 0.04
    _gains_slowly = True

    @classmethod
    def of(cls, sampler: Sampler, problems: GroupedProblem, setting: Setting) -> Self:
        hardware.keep_freed_memory()
        sampler, places = sampler.replace(_only_if_needed=False), np.arange(problems.stack_size)
        return cls(to_last(without_rows(problems)), setting, sampler, designs(problems), places)

    @property
    def _name(self) -> str:
        return NAME

    def streams(self, problem: Problem) -> int:
        return STREAMS

    def width(self, problem: Problem) -> int:
        return WIDTH

    def least_blocks(self, problem: Problem) -> int:
        return 1

    def quadrature_nodes(self, problem: Problem) -> int:
        return nodes.QUADRATURE_DRAWS

    def fallback(self, problem: Problem, status: Status) -> Traits | None:
        has_failed = status in (Status.ROUGH, Status.BAD_WEIGHTS, Status.NON_FINITE)
        return self.sampler if has_failed else None

    def init(self, theta: Array, key: Array) -> np.ndarray:
        size = max(design.layout.size for design in self.designs)
        return np.zeros((size, theta.shape[-1]))

    def _groups(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, Design]]:
        """Yield some replicates at a time, which have the same groups and size of sample."""
        if len(self.designs) > 1:
            for at, place in enumerate(self.places):
                yield np.array([at]), self.designs[place]
            return
        (design,) = self.designs
        together = max(_TOGETHER // _values(design.layout, self.problem), 1)
        for size in np.unique(draws):
            alike = np.flatnonzero(draws == size)
            for index in np.array_split(alike, math.ceil(len(alike) / together)):
                yield index, design.select(self.places[index])

    def measure(self, theta: Array, state: np.ndarray, sampling: Sampling) -> Measured:
        chart = self.designs[0].density.chart(self.problem.space, theta)
        key, iteration, draws = map(np.asarray, sampling)
        means, order = np.array(state), []
        found: list[tuple[Sums, np.ndarray]] = []
        for index, design in self._groups(draws):
            programs.check(self.setting.deadline)
            at, size = Predictors.of(design, np.asarray(chart.psi).T[index]), design.layout.size
            proposal = Proposal.of(design, at, approximate(design, at, state[:size, index].T))
            seeds = np.vstack([key[:, index], iteration[index]]).T
            found += self._sampled(design, at, proposal, int(draws[index[0]]), seeds)
            means[:size, index] = proposal.mean.T
            order.append(index)
        ranks = np.argsort(np.concatenate(order))
        sums, shares = to_last(jax.tree.map(lambda *parts: np.concatenate(parts)[ranks], *found))
        return Measured(in_theta(sums.moments(shares), chart), np.zeros(len(ranks)), means)

    def _sampled(
        self, design: Design, at: Predictors, proposal: Proposal, draws: int, seeds: np.ndarray
    ) -> Iterator[tuple[Sums, np.ndarray]]:
        """Yield the sums and the least shares of a few replicates at a time. Those that needed
        more than the smallest sample go one by one, each with the lattice that suits it."""
        layout, rest = design.layout, Rest.of(design, at)
        fewest = nodes.POINTS[layout.dim][0]
        together = max(_SAMPLED_TOGETHER // (layout.rows * draws * fewest), 1)
        together = 1 if draws > WIDTH else together
        for first in range(0, len(seeds), together):
            some = slice(first, first + together)
            if draws < WIDTH:
                drawn = Nodes.by_quadrature(layout)
            else:
                points = nodes.ample_points(layout, at.loadings[first]) if draws > WIDTH else fewest
                randoms = list(map(np.random.default_rng, seeds[some]))
                drawn = Nodes.drawn(layout, draws, points, randoms)
            own = of_replicates((at, proposal), some)
            sample = Sample(design.select(some), *own, drawn, self.setting.deadline)
            sums = sample.sums(of_replicates(rest, some))
            batches = sums.batches.repeat(STREAMS // sample.streams, 1)
            yield sums._replace(batches=batches), sample.least_share

    def audit(self, theta: Array, state: np.ndarray) -> Audit:
        return Audit.of(np.zeros(theta.shape[-1], bool))

    def probe(
        self,
        theta: np.ndarray,
        state: np.ndarray,
        random: np.random.Generator,
        direction: np.ndarray,
    ) -> Probe:
        ((_, design),) = self._groups(np.zeros(1))
        start = state[: design.layout.size, 0]
        return ClusterEffects(self.problem, design, theta, random, start).probe(direction)
