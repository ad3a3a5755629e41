"""The two forms of the E-step: a few replicates at a time in NumPy, and all at once in a trace."""

import math
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np

from mcem_jax.arrays import Array, namespace, to_first, to_last
from mcem_jax.caution import Caution
from mcem_jax.compiling import hardware, programs
from mcem_jax.estep.base import ByImportance, Measured, Probe, Sampling, Setting
from mcem_jax.estep.clusters import nodes
from mcem_jax.estep.clusters.approximation import approximate
from mcem_jax.estep.clusters.design import Design, Predictors, Table, designs, of_replicates
from mcem_jax.estep.clusters.effects import ClusterEffects
from mcem_jax.estep.clusters.layout import Layout
from mcem_jax.estep.clusters.motion import Proposal
from mcem_jax.estep.clusters.nodes import Nodes, Source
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


def values_in_a_row(problem: GroupedProblem) -> int:
    """Return at how many points the smallest sample evaluates each row."""
    return WIDTH * nodes.POINTS[_layout(problem).dim][0]


def held(problem: GroupedProblem) -> int:
    """Return how many replicates like this one run together."""
    return int(np.clip(_MOST_VALUES // (problem.work * problem.space.size), 1, _MOST_HELD))


class _Clusters(ByImportance[Array]):
    """The E-step for nested and crossed formulas, by importance sampling of each cluster.

    Its state is the last posterior mean of each replicate's effects. The next iteration's search
    for the normal approximation begins there.

    Attributes:
        sampler: the chains that the model would have without it.
    """

    sampler: Sampler = static()
    stratified = True
    least_share = 0.04
    _gains_slowly = True

    @property
    def _name(self) -> str:
        return NAME

    def width(self, problem: Problem) -> int:
        return WIDTH

    def quadrature_nodes(self, problem: Problem) -> int:
        return nodes.QUADRATURE_DRAWS

    def fallback(self, problem: Problem, status: Status) -> Traits | None:
        has_failed = status in (Status.ROUGH, Status.BAD_WEIGHTS, Status.NON_FINITE)
        return self.sampler if has_failed else None


def _nodes(layout: Layout, draws: int, points: int, source: Source) -> Nodes:
    if draws < WIDTH:
        return Nodes.by_quadrature(layout)
    return Nodes.drawn(layout, draws, points, source)


def _summed(sample: Sample, rest: Rest) -> tuple[Sums, Array]:
    """Return the sums and the least shares. A quadrature rule's one batch stands for them all."""
    sums = sample.sums(rest)
    batches = sums.batches.repeat(STREAMS // sample.streams, 1)
    return sums._replace(batches=batches), sample.least_share


class InATrace(_Clusters):
    """The form for a traced round, for replicates that share their groups.

    Attributes:
        table: with the replicates last, as the driver has every array of an E-step.
        draws: the one size of sample in a round.
    """

    layout: Layout = static()
    table: Table
    draws: int | None = static(default=None)

    @classmethod
    def of(cls, sampler: Sampler, problems: GroupedProblem) -> Self:
        design, problem = Design.of(problems), to_last(without_rows(problems))
        return cls(problem, Setting(), _chains(sampler), design.layout, to_last(design.table))

    def drawing(self, draws: int) -> Self:
        return self.replace(draws=draws)

    @property
    def fixed_draws(self) -> int | None:
        return self.draws

    def init(self, theta: Array, key: Array) -> Array:
        return namespace(theta).zeros((self.layout.size, theta.shape[-1]))

    def measure(self, theta: Array, state: Array, sampling: Sampling) -> Measured:
        """A program has one inner lattice. Beyond the smallest sample that is the middle one, which
        serves all but the largest SDs as well as the one that the host would choose."""
        assert isinstance(self.problem, GroupedProblem) and self.draws is not None
        assert isinstance(self.problem.log_lik, LinearDensity)
        design = Design(self.problem.log_lik, self.layout, to_first(self.table))
        chart = design.density.chart(self.problem.space, theta)
        at = Predictors.of(design, chart.psi.T)
        proposal = Proposal.of(design, at, approximate(design, at, state.T))
        fewest, middle, _ = nodes.POINTS[self.layout.dim]
        points = middle if self.draws > WIDTH else fewest
        drawn = _nodes(self.layout, self.draws, points, Source(sampling.key.T, sampling.iteration))
        sample = Sample(design, at, proposal, drawn, math.inf)
        sums, shares = to_last(_summed(sample, Rest.of(design, at)))
        return Measured(in_theta(sums.moments(shares), chart), 0 * theta[0], proposal.mean.T)


def _chains(sampler: Sampler) -> Sampler:
    return sampler.replace(_only_if_needed=False)


class ClusterEStep(_Clusters):
    """The form for a loop in NumPy.

    Attributes:
        designs: one for all the replicates of the stack if they share their groups, else one each.
        places: where each of the present replicates is in that stack.
    """

    designs: list[Design] = static()
    places: np.ndarray

    @classmethod
    def of(cls, sampler: Sampler, problems: GroupedProblem, setting: Setting) -> Self:
        hardware.keep_freed_memory()
        problem, places = to_last(without_rows(problems)), np.arange(problems.stack_size)
        return cls(problem, setting, _chains(sampler), designs(problems), places)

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

    def measure(self, theta: Array, state: Array, sampling: Sampling) -> Measured:
        chart = self.designs[0].density.chart(self.problem.space, theta)
        key, iteration, draws = map(np.asarray, sampling)
        means, order = np.array(state), []
        found: list[tuple[Sums, Array]] = []
        for index, design in self._groups(draws):
            programs.check(self.setting.deadline)
            at, size = Predictors.of(design, np.asarray(chart.psi).T[index]), design.layout.size
            proposal = Proposal.of(design, at, approximate(design, at, state[:size, index].T))
            source = Source(key.T[index], iteration[index])
            found += self._sampled(design, at, proposal, int(draws[index[0]]), source)
            means[:size, index] = proposal.mean.T
            order.append(index)
        ranks = np.argsort(np.concatenate(order))
        sums, shares = to_last(jax.tree.map(lambda *parts: np.concatenate(parts)[ranks], *found))
        return Measured(in_theta(sums.moments(shares), chart), np.zeros(len(ranks)), means)

    def _sampled(
        self, design: Design, at: Predictors, proposal: Proposal, draws: int, source: Source
    ) -> Iterator[tuple[Sums, Array]]:
        """Yield the sums and the least shares of a few replicates at a time. Those that needed
        more than the smallest sample go one by one, each with the lattice that suits it."""
        layout, rest = design.layout, Rest.of(design, at)
        fewest = nodes.POINTS[layout.dim][0]
        together = max(_SAMPLED_TOGETHER // (layout.rows * draws * fewest), 1)
        together = 1 if draws > WIDTH else together
        for first in range(0, len(source.keys), together):
            some = slice(first, first + together)
            points = nodes.ample_points(layout, at.loadings[first]) if draws > WIDTH else fewest
            drawn = _nodes(layout, draws, points, of_replicates(source, some))
            own = of_replicates((at, proposal), some)
            sample = Sample(design.select(some), *own, drawn, self.setting.deadline)
            yield _summed(sample, of_replicates(rest, some))

    def probe(
        self,
        theta: np.ndarray,
        state: Array,
        random: np.random.Generator,
        direction: np.ndarray,
    ) -> Probe:
        ((_, design),) = self._groups(np.zeros(1))
        start = np.asarray(state[: design.layout.size, 0])
        return ClusterEffects(self.problem, design, theta, random, start).probe(direction)
