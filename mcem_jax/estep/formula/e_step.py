"""The formula's E-step, which takes the levels and the replicates a block at a time."""

import math
from collections.abc import Callable
from dataclasses import field
from functools import cache, reduce
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, add, ceil_div, namespace, to_last
from mcem_jax.compiling import programs
from mcem_jax.estep import buckets, lattice
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.buckets import Ranking
from mcem_jax.estep.formula import posterior
from mcem_jax.estep.formula.rows import Rows
from mcem_jax.estep.formula.sample import Nodes, Sample
from mcem_jax.estep.lattice import STREAMS, OnLattices, Proposals, Sums
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.kernels.small import contract, lower_triangle, padded
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.linear import ETA, Chart, LinearDensity, LinearRows
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.traits import Traits
from mcem_jax.samplers.importance import Lattice
from mcem_jax.status import Status

T = TypeVar("T")
# In NumPy the largest arrays of a block have about this many values. Fewer would leave the time to
# Python, and its lock; more would not stay in the processor's cache.
_BLOCK_VALUES = 2**20
# The information is a difference of sums over all the rows, which are this many times as large at
# most in float32. Their rounding is then about 0.1% of it.
_SHARPEST = 2e3
_REUSED_BYTES = 31 * 2**20  # just under the most that glibc will keep; see `_keep_freed_memory`
_WIDEST_BLOCK = 256  # replicates, beyond which a longer last axis makes NumPy no faster
# A bucket of its own repays its fixed cost if it is shorter by this factor and spares so many rows
# of padding. On a device each bucket is more launches, so there they are few.
_SHRINKAGE, _LEAST_SAVING = 0.85, 2**12
_TRACED_SHRINKAGE = 0.25


class Block(NamedTuple):
    """Some levels of some replicates."""

    ranks: slice
    replicates: slice
    data: LinearRows
    is_real: Array  # (levels, replicates or 1)

    def of(self, by_level: T) -> T:
        """Return its part of arrays that end in (ranks, replicates)."""
        return jax.tree.map(lambda array: array[..., self.ranks, self.replicates], by_level)


class Found(NamedTuple):
    """What a function of a block returns, for `FormulaEStep.over_blocks` to put together."""

    by_level: tuple[Array, ...]
    added: tuple[Array, ...] = ()  # over the levels


class FormulaEStep(OnLattices):
    """This is the E-step for a formula with one grouping and a built-in family.

    The family's derivatives are written out, so in NumPy nothing is compiled.

    Attributes:
        buckets: the rows, in float64; see `estep.buckets`.
        tallies: any shorter rows that serve as well for the terms that need no draws.
    """

    buckets: tuple[LinearRows, ...] = field(kw_only=True)
    tallies: LinearRows | None = field(kw_only=True)

    @classmethod
    def of(
        cls, sampler: Lattice, problems: GroupedProblem, setting: Setting, traced: bool = False
    ) -> Self:
        _keep_freed_memory()
        density, ranking = problems.log_lik, Ranking.of(problems)
        assert isinstance(density, LinearDensity)
        shrinkage = _TRACED_SHRINKAGE if traced else _SHRINKAGE
        arranged = []
        for ranks in buckets.bucket_ranks(ranking, shrinkage, _LEAST_SAVING / problems.stack_size):
            columns = buckets.bucket_rows(problems, ranking, ranks)
            columns = {name: c if c.ndim > 3 else c[:, :, None] for name, c in columns.items()}
            data = density.linear_rows(problems.space, columns)
            is_row = np.arange(data.offset.shape[1])[:, None] < ranking.lengths[ranks, None]
            if not is_row.all():
                counts = is_row[:, :, None] * (1.0 if data.counts is None else data.counts)
                data = data._replace(counts=counts)
            arranged.append(data)
        problem = to_last(lattice.without_rows(problems))
        tallies = density.tallied(arranged)
        return cls(problem, setting, sampler, ranking, buckets=tuple(arranged), tallies=tallies)

    @property
    def density(self) -> LinearDensity:
        assert isinstance(self.problem, GroupedProblem)
        assert isinstance(self.problem.log_lik, LinearDensity)
        return self.problem.log_lik

    def sharpest(self, problem: Problem) -> float:
        return _SHARPEST if self.lattice._either else math.inf

    def fallback(self, problem: Problem, status: Status) -> Traits | None:
        """Rounding can spoil the weights too, and float64 costs far less than chains would."""
        if status == Status.BAD_WEIGHTS and self.lattice._either:
            status = Status.ROUNDING
        return super().fallback(problem, status)

    def chart(self, theta: Array) -> Chart:
        return self.density.chart(self.problem.space, theta)

    def rows(self, block: Block, psi: Array, dtype: str) -> Rows:
        return Rows(self.density, block.data, psi[:, block.replicates], dtype, self.dim)

    def over_blocks(self, function: Callable[[Block], Found], psi: Array, draws: int) -> Found:
        """Apply a function to every block, and join the results. In a trace a bucket is one."""
        xp, count = namespace(psi), psi.shape[-1]

        def side_by_side(parts: list[Found]) -> Found:
            return jax.tree.map(lambda *arrays: xp.concatenate(arrays, -1), *parts)

        def one_after_another(parts: list[Found]) -> Found:
            by_level, added = zip(*parts, strict=True)
            joined = jax.tree.map(lambda *arrays: xp.concatenate(arrays, -2), *by_level)
            return Found(joined, reduce(add, added))

        first_rank, by_bucket = 0, []
        for data in self.buckets:
            levels, length = data.offset.shape[:2]
            values = max(length, len(psi)) * draws  # of one level in one replicate
            room = max(_BLOCK_VALUES // values, 1) if xp is np else levels * count
            width = min(room, count, _WIDEST_BLOCK) if xp is np else count
            columns = [
                one_after_another(
                    [
                        function(self._block(data, first_rank, some_levels, replicates))
                        for some_levels in _even_parts(levels, room // width)
                    ]
                )
                for replicates in _even_parts(count, width)
            ]
            by_bucket.append(side_by_side(columns))
            first_rank += levels
        return one_after_another(by_bucket)

    def _block(self, data: LinearRows, first_rank: int, levels: slice, replicates: slice) -> Block:
        programs.check(self.setting.deadline)

        def part(array: Array) -> Array:
            return array[..., replicates] if array.shape[-1] > 1 else array

        ranks = slice(first_rank + levels.start, first_rank + levels.stop)
        own = jax.tree.map(lambda array: part(array[levels]), data)
        return Block(ranks, replicates, own, part(self.ranking.lengths[ranks]) > 0)

    def sample(
        self, block: Block, points: int, psi: Array, state: Proposals, sampling: Sampling
    ) -> Sample:
        """Find the modes of a block's levels, and draw about them."""
        rows, before = self.rows(block, psi, self.precision), block.of(state)
        found = posterior.find(rows, before.mode, block.is_real, self.lattice.follow)
        if not points:
            return Sample(rows, found, Nodes.by_quadrature(self.dim, rows.dtype), block.is_real)
        key, iteration = (each[..., block.replicates] for each in sampling[:2])
        places = (iteration << 32) + np.arange(block.ranks.start, block.ranks.stop)[:, None]
        widening = lattice.widening(found.root, before.spread).astype(rows.dtype)
        return Sample(rows, found, Nodes.on_lattices(points, key, places, widening), block.is_real)

    def on_lattices(
        self, points: int, theta: Array, state: Proposals, sampling: Sampling
    ) -> tuple[Moments, Proposals]:
        xp, chart = namespace(theta), self.chart(theta)

        def measured(block: Block) -> Found:
            sample = self.sample(block, points, chart.psi, state, sampling)
            found, spread = sample.posterior, block.of(state.spread)
            share = xp.ones(spread.shape[1:])
            if points:
                spread = lattice.next_spread(found.root, spread, sample.reach()) * block.is_real
                share *= sample.least_share()
            return Found((found.mode, found.root, spread, share), sample.sums())

        draws = STREAMS * points or self.quadrature_nodes(self.problem)
        (*proposals, shares), sums = self.over_blocks(measured, chart.psi, draws)
        assert isinstance(sums, Sums)
        moments = self._with_the_rest(sums, chart.psi).moments(shares.min(0))
        return _in_theta(moments, chart), Proposals(*proposals)

    def _with_the_rest(self, sums: Sums, psi: Array) -> Sums:
        """Add the terms of the log-likelihood that need no draws, in float64."""

        def summed(block: Block) -> Found:
            rows = self.rows(block, psi, "float64")
            rest = rows.expand_rest()
            value = rows.sum(None, rows.spread_out(rest.value, 1)).sum((0, 1, 2))
            if not rest.gradient:
                return Found((), (value,))
            bends = {pair: rows.spread_out(bend, 1) for pair, bend in rest.hessian.items()}
            gradient = rows.gradient(rest, 1).sum((1, 2))
            return Found((), (value, gradient, rows.hessian(bends, 1)[:, :, 0]))

        shortest = self if self.tallies is None else self.replace(buckets=(self.tallies,))
        value, *derivatives = shortest.over_blocks(summed, psi, 1).added
        sums = sums._replace(loglik=sums.loglik + value)
        if not derivatives:
            return sums
        gradient, hessian = derivatives
        of_root = len(psi) - len(gradient)
        return sums._replace(
            score=sums.score + padded(gradient, 0, of_root),
            batches=sums.batches - padded(hessian, 0, of_root, axes=2),
        )

    def rounding_errors(self, theta: Array, u: Array) -> Array:
        psi = self.chart(theta).psi

        def errors(block: Block) -> Found:
            values = []
            for dtype in "float32", "float64":
                rows = self.rows(block, psi, dtype)
                found = rows.expand(rows.eta(block.of(u)[:, :, None].astype(dtype)), in_own=False)
                values.append(rows.sum(None, found.value)[0, :, 0])
            return Found((values[0] - values[1],))

        return self.over_blocks(errors, psi, 1).by_level[0]

    def along(self, theta: Array, direction: Array, u: Array) -> tuple[Array, Array]:
        chart = self.chart(theta)

        def evaluated(block: Block) -> Found:
            rows, draw = self.rows(block, chart.psi, "float64"), block.of(u)[:, :, None]
            found = rows.expand(rows.eta(draw), in_own=True) + rows.expand_rest()
            value = rows.sum(None, found.value)[0] - (draw**2 + math.log(2 * math.pi)).sum(0) / 2
            in_effects = rows.sum(rows.data.z, found.slope(ETA))
            first, second = lower_triangle(self.dim)
            scores = np.concatenate([rows.gradient(found, 1), in_effects[first] * draw[second]])
            return Found((value[:, 0], scores[:, :, 0]))

        values, scores = self.over_blocks(evaluated, chart.psi, 1).by_level
        return values, contract("plr,pr->lr", to_theta(scores, chart.jacobian), direction)


@cache
def _keep_freed_memory() -> None:
    """Have the C library reuse the memory of a block's arrays.

    At first glibc returns anything so large to the system, and takes a page fault for every 4 KB of
    the next array, which doubles a batch's time. It raises that limit to the size of the largest
    array that has been freed, up to 32 MB; see `M_MMAP_THRESHOLD` in mallopt(3).
    """
    np.empty(_REUSED_BYTES, np.uint8)


def _even_parts(count: int, longest: int) -> list[slice]:
    """Cut a range into the fewest parts of about equal length."""
    length = ceil_div(count, ceil_div(count, max(longest, 1)))
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def to_theta(array: Array, jacobian: Array) -> Array:
    """Turn derivatives in ψ, on the first axis, into derivatives in θ."""
    coefficients, others = len(array) - len(jacobian), "abc"[: array.ndim - 2]
    turned = contract(f"qpr,q{others}r->p{others}r", jacobian, array[coefficients:])
    return namespace(array).concatenate([array[:coefficients], turned])


def _in_theta(moments: Moments, chart: Chart) -> Moments:
    """Apply the chain rule from ψ to θ. A quadrature rule's one batch stands for them all."""
    xp, jacobian = namespace(chart.psi), chart.jacobian
    coefficients = len(chart.psi) - len(jacobian)

    def both_ways(matrix: Array) -> Array:
        return to_theta(to_theta(matrix, jacobian).swapaxes(0, 1), jacobian)

    bend = contract("qabr,qr->abr", chart.hessians, moments.score[coefficients:])
    batches = xp.moveaxis(both_ways(xp.moveaxis(moments.batches, 0, 2)), 2, 0)
    batches = batches - padded(bend, coefficients, 0, axes=2)
    return moments._replace(
        score=to_theta(moments.score, jacobian),
        noise=both_ways(moments.noise),
        batches=xp.broadcast_to(batches, (BATCHES, *batches.shape[1:])),
        missing=both_ways(moments.missing),
        carried=to_theta(moments.carried, jacobian**2),
    )
