"""The two forms of a density's E-step: in lanes on the host, and in whole arrays on a device."""

import math
from collections.abc import Iterator
from dataclasses import field
from functools import reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Row, add, among, namespace, take, to_last
from mcem_jax.compiling.vectorising import stacked_map
from mcem_jax.estep import buckets, lattice
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.buckets import Ranking
from mcem_jax.estep.grouped import probing, sums
from mcem_jax.estep.grouped.blocks import Block, Levels
from mcem_jax.estep.grouped.lanes import Programs
from mcem_jax.estep.grouped.packing import LONGEST_LEVEL
from mcem_jax.estep.grouped.probing import Line, Probed
from mcem_jax.estep.grouped.streams import Wanted
from mcem_jax.estep.lattice import OnLattices, Proposals
from mcem_jax.kernels import audit
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.small import contract
from mcem_jax.model.data.layout import round_up, row_values
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.traits import Traits
from mcem_jax.samplers.common import FIRST_ORDER
from mcem_jax.samplers.importance import Lattice
from mcem_jax.status import Status

_MOST_LATENTS = 4  # in a level; their matrices are written out
_LONGEST_MEAN = 512  # rows in an average level; longer ones would leave most lanes idle
# A row's work grows with the square of the parameters. With more than these the sampler's own
# E-step is quicker, since it differentiates a row only in what that reads.
_MOST_PARAMETERS = 8
_WIDEST_ROW = 64  # values; a row with long vectors fills the processor's own
_SHRINKAGE, _LEAST_SAVING = 0.25, 2**12  # see `bucket_ranks`; each bucket is more launches


def suits(problem: GroupedProblem) -> bool:
    """Data that are too fine for float32 would soon be too sharp for it; see `sharpest`."""
    return (
        not problem.fragile
        and problem.space.size <= _MOST_PARAMETERS
        and row_values(problem.rows.values()) <= _WIDEST_ROW
        and problem.terms[0].space.size <= _MOST_LATENTS
        and problem.work <= _LONGEST_MEAN * round_up(problem.units, 0)
        and problem.longest_level <= LONGEST_LEVEL
    )


def _may_be_kinked(sampler: Lattice, problems: GroupedProblem) -> bool:
    return sampler.follow and audit.may_have_corners_by_shape(take(problems, 0))


class _Grouped(OnLattices):
    """What the two forms share, given the log-density along lines."""

    may_be_kinked: bool = field(kw_only=True, metadata={"static": True})

    def sharpest(self, problem: Problem) -> float:
        """The latents follow θ to first order only."""
        return FIRST_ORDER

    def fallback(self, problem: Problem, status: Status) -> Traits | None:
        """The sampler's own E-step has what a sharp posterior needs."""
        if status != Status.SHARP:
            return super().fallback(problem, status)
        sampler = self.lattice.replace(_may_refine=False)
        return sampler.fallback(problem, status) or sampler

    def on_lines(self, theta: Array, direction: Array, u: Array, velocity: Array) -> Probed:
        """Return (ranks, replicates) along lines through θ and u, with 0 for a padding level."""
        raise NotImplementedError

    def rounding_errors(self, theta: Array, u: Array) -> Array:
        found = self.on_lines(theta, 0 * theta, u, 0 * u)
        return found.rounded - found.value

    def along(self, theta: Array, direction: Array, u: Array) -> tuple[Array, Array]:
        found = self.on_lines(theta, direction, u, 0 * u)
        return found.value, found.slope

    def is_kinked(self, theta: Array, state: Proposals) -> Array | bool:
        """Return whether each replicate's density has a corner, along lines through its modes."""
        if not self.may_be_kinked:
            return False
        random = np.random.default_rng(0).uniform(-1, 1, (self.problem.units, self.dim))
        speeds = audit.speeds(random.T, alone=self.dim == 1)
        velocity = contract("ijlr,jl->ilr", state.root, speeds)

        def at(step: Array) -> tuple[Array, ...]:
            return self.on_lines(theta, 0 * theta, state.mode + step * velocity, velocity)[:3]

        return audit.has_a_corner(*stacked_map(at, namespace(theta).asarray(audit.LINE)))


class InLanes(_Grouped):
    """The form for a loop in NumPy, whose two programs serve every size of data and of sample.

    Attributes:
        places: where each of the present replicates is in the stack that the `programs` hold.
    """

    places: np.ndarray = field(kw_only=True)
    programs: Programs = field(kw_only=True, metadata={"static": True})

    @classmethod
    def of(cls, sampler: Lattice, problems: GroupedProblem, setting: Setting) -> Self:
        ranking, may_be_kinked = Ranking.of(problems), _may_be_kinked(sampler, problems)
        return cls(
            to_last(lattice.without_rows(problems)),
            setting,
            sampler,
            ranking,
            may_be_kinked=may_be_kinked,
            places=np.arange(problems.stack_size),
            programs=Programs(sampler, problems, ranking, may_be_kinked, setting),
        )

    def expect(self, theta: Array, state: Proposals, sampling: Sampling) -> None:
        self.programs.begin_compiling()

    def on_lattices(
        self, points: int, theta: Array, state: Proposals, sampling: Sampling
    ) -> tuple[Moments, Proposals]:
        return self.programs.measure(self.places, self.ranking, points, theta, state, sampling)

    def on_lines(self, theta: Array, direction: Array, u: Array, velocity: Array) -> Probed:
        places = np.broadcast_to(self.places, theta.shape[1:])
        return self.programs.probe(places, self.ranking, theta, direction, u, velocity)

    def early_audit(self, theta: np.ndarray, state: Proposals, sampling: Sampling) -> np.ndarray:
        """A replicate is audited before it draws a large sample."""
        large = np.flatnonzero(sampling.draws >= audit.MANY_BLOCKS * self.width(self.problem))
        is_kinked = np.zeros(theta.shape[-1], bool)
        if len(large):
            is_kinked[large] = self.select(large).is_kinked(*among((theta, state), large))
        return is_kinked


class InWholeArrays(_Grouped):
    """The form for a traced round. Each bucket is one block, with a lane for every level in it.

    Attributes:
        buckets: the rows; see `estep.buckets`.
    """

    levels: Levels = field(kw_only=True)
    buckets: tuple[Row, ...] = field(kw_only=True)
    sizes: tuple[int, ...] = field(kw_only=True, metadata={"static": True})  # in levels

    @classmethod
    def of(cls, sampler: Lattice, problems: GroupedProblem) -> Self:
        ranking, least_saving = Ranking.of(problems), _LEAST_SAVING / problems.stack_size
        ranks = list(buckets.bucket_ranks(ranking, _SHRINKAGE, least_saving))
        return cls(
            to_last(lattice.without_rows(problems)),
            Setting(),
            sampler,
            ranking,
            may_be_kinked=_may_be_kinked(sampler, problems),
            levels=Levels.of(problems),
            buckets=tuple(dict(buckets.bucket_rows(problems, ranking, part)) for part in ranks),
            sizes=tuple(part.stop - part.start for part in ranks),
        )

    def _blocks(self, u: Array) -> Iterator[tuple["_Flattening", Block]]:
        first, zero = 0, np.array(0)
        for size, columns in zip(self.sizes, self.buckets, strict=True):
            flat = _Flattening(slice(first, first + size), u.shape[-1])
            rows = {name: flat.lanes(jnp.moveaxis(c, 0, -2)) for name, c in columns.items()}
            lengths = flat.of_levels(self.ranking.lengths)
            yield flat, Block(self.levels, zero, zero, None, lengths, rows, flat.of_levels(u))
            first += size

    def on_lattices(
        self, points: int, theta: Array, state: Proposals, sampling: Sampling
    ) -> tuple[Moments, Proposals]:
        added, by_level = [], []
        for flat, block in self._blocks(state.mode):
            ranks = np.arange(flat.ranks.start, flat.ranks.stop)[:, None]
            wanted = Wanted.of(self.lattice, self.dim, points)(
                theta=flat.of_replicates(theta),
                key=flat.of_replicates(sampling.key),
                place=flat.lanes((sampling.iteration << 32) + ranks),
                spread=flat.of_levels(state.spread),
            )
            found = jax.tree.map(flat.levels, sums.at_once(block, wanted))
            terms = found.totals, found.errors
            added.append(jax.tree.map(lambda term: term.sum(-2, dtype=float), terms))
            by_level.append((found.share, *found.proposals))
        shares, *proposals = (jnp.concatenate(parts, -2) for parts in zip(*by_level, strict=True))
        totals, errors = reduce(add, added)
        return sums.moments(totals, errors, shares.min(0)), Proposals(*proposals)

    def on_lines(self, theta: Array, direction: Array, u: Array, velocity: Array) -> Probed:
        found = []
        for flat, block in self._blocks(u):
            vectors = flat.of_replicates(theta), flat.of_replicates(direction)
            line = Line(self.precision, self.may_be_kinked, *vectors, flat.of_levels(velocity))
            found.append(flat.levels(probing.along(block, line)))
        return Probed(*jnp.concatenate(found, -2))


class _Flattening:
    """A flattening turns one bucket's levels, in every replicate, into lanes and back."""

    def __init__(self, ranks: slice, replicates: int) -> None:
        self.ranks, self.shape = ranks, (ranks.stop - ranks.start, replicates)

    def lanes(self, array: Array) -> Array:
        """Return (..., lanes) from (..., levels or 1, replicates or 1)."""
        leading = array.shape[:-2]
        whole = jnp.broadcast_to(array, leading + self.shape)
        return whole.reshape(*leading, math.prod(self.shape))

    def of_levels(self, array: Array) -> Array:
        return self.lanes(array[..., self.ranks, :])

    def of_replicates(self, array: Array) -> Array:
        return self.lanes(array[..., None, :])

    def levels(self, array: Array) -> Array:
        """Return (..., levels, replicates) from (..., lanes)."""
        return array.reshape(array.shape[:-1] + self.shape)
