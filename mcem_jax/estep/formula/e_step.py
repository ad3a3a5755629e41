"""The formula's E-step, which takes the levels and the replicates a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import field
from functools import partial
from typing import Self

import jax
import numpy as np

from mcem_jax.arrays import Array, namespace, to_last
from mcem_jax.compiling import hardware, programs
from mcem_jax.estep import buckets, lattice
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.buckets import Ranking
from mcem_jax.estep.formula import blocks, passes
from mcem_jax.estep.formula.blocks import Block, Found, Place, Shape
from mcem_jax.estep.formula.motion import Posterior
from mcem_jax.estep.formula.passes import Climb, Draw
from mcem_jax.estep.formula.rows import Rows
from mcem_jax.estep.lattice import STREAMS, OnLattices, Proposals, Sums
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.kernels.small import contract, lower_triangle, padded
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.linear import ETA, Chart, LinearDensity, LinearRows
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.traits import Traits
from mcem_jax.samplers.importance import Lattice
from mcem_jax.status import Status

OfABlock = Callable[[Block, Place], Found]  # the place is among all the ranks and replicates
# The information is a difference of sums over all the rows, which are this many times as large at
# most in float32. Their rounding is then about 0.1% of it.
_SHARPEST = 2e3
# A bucket of its own repays its fixed cost if it is shorter by this factor and spares so many rows
# of padding. They are fewer where each has programs, and on a device, where each is more launches.
_SHRINKAGE, _LEAST_SAVING = 0.85, 2**12
_COMPILED_SHRINKAGE, _TRACED_SHRINKAGE = 0.5, 0.25
# Work at one draw makes many arrays, in float64. Its blocks are sized as for so many draws, and
# then stay in the processor's cache.
_AT_ONE_DRAW = 8
_LENGTH_BITS = 3  # in a compiled length that depends on the replicates, so that few programs serve


class FormulaEStep(OnLattices):
    """This is the E-step for a formula with one grouping and a built-in family.

    The family's derivatives are written out, so nothing need be compiled. A large batch on the host
    compiles the two `passes` all the same, for their speed.

    Attributes:
        buckets: the rows, in float64; see `estep.buckets`.
        rounded: the same in float32, if programs read them; they would convert them at each call.
        tallies: any shorter rows that serve as well for the terms that need no draws. Their length
            depends on the data, so a traced round has none.
        compiled: for each bucket, the lattices' points for which its passes are programs.
    """

    buckets: tuple[LinearRows, ...] = field(kw_only=True)
    rounded: tuple[LinearRows, ...] | None = field(kw_only=True)
    tallies: LinearRows | None = field(kw_only=True)
    compiled: tuple[tuple[int, ...], ...] = field(kw_only=True, metadata={"static": True})

    @classmethod
    def of(
        cls, sampler: Lattice, problems: GroupedProblem, setting: Setting, traced: bool = False
    ) -> Self:
        hardware.keep_freed_memory()
        density, ranking = problems.log_lik, Ranking.of(problems)
        assert isinstance(density, LinearDensity)
        shrinkage = _TRACED_SHRINKAGE if traced else _SHRINKAGE
        if passes.is_large(setting, problems.work):
            shrinkage = _COMPILED_SHRINKAGE
        least_saving = _LEAST_SAVING / problems.stack_size
        all_ranks = list(buckets.bucket_ranks(ranking, shrinkage, least_saving))
        lengths = [ranking.lengths[ranks] for ranks in all_ranks]
        compiled = passes.worth_compiling(lengths, setting, sampler.points(problems))
        arranged = []
        for ranks, own, has_programs in zip(all_ranks, lengths, compiled, strict=True):
            length = int(own.max())
            if has_programs and own.shape[-1] > 1:
                length = round_up(length, _LENGTH_BITS)
            columns = buckets.bucket_rows(problems, ranking, ranks, length)
            if not traced:
                columns = {name: np.ascontiguousarray(c) for name, c in columns.items()}
            columns = {name: c if c.ndim > 3 else c[:, :, None] for name, c in columns.items()}
            arranged.append(_without_padding(density.linear_rows(problems.space, columns), own))
        problem = to_last(lattice.without_rows(problems))
        rounded = None
        if any(compiled) and sampler.precision == "float32":
            rounded = jax.tree.map(lambda array: array.astype("float32"), tuple(arranged))
        return cls(
            problem,
            setting,
            sampler,
            ranking,
            buckets=tuple(arranged),
            rounded=rounded,
            tallies=None if traced else density.tallied(arranged),
            compiled=compiled,
        )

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

    def rows(self, block: Block, dtype: str) -> Rows:
        return Rows(self.density, block.data, block.psi, dtype, self.dim)

    def _whole_buckets(
        self, rows: tuple[LinearRows, ...], psi: Array
    ) -> Iterator[tuple[Block, int]]:
        """Yield each bucket as one block, with the rank of its first level."""
        first = 0
        for data in rows:
            last = first + len(data.offset)
            yield Block(data, self.ranking.lengths[first:last] > 0, psi), first
            first = last

    def _in_blocks(self, function: OfABlock, bucket: Block, first: int, shape: Shape) -> Found:
        """Apply a function to the parts of a bucket that begins at the `first` rank."""

        def of_a_part(place: Place) -> Found:
            programs.check(self.setting.deadline)
            ranks = slice(first + place.levels.start, first + place.levels.stop)
            return function(bucket.part(place), place._replace(levels=ranks))

        parts = map(of_a_part, blocks.places(bucket.shape, shape))
        return blocks.joined(parts, bucket.shape, shape)

    def over_blocks(self, function: OfABlock, psi: Array, draws: int) -> Found:
        """Apply a function to every block, and join the results. In a trace a bucket is one."""
        found = [
            self._in_blocks(function, bucket, first, bucket.part_shape(draws))
            for bucket, first in self._whole_buckets(self.buckets, psi)
        ]
        return blocks.one_after_another(found)

    def climb(self, place: Place, state: Proposals) -> Climb:
        start = place.of(state.mode)
        return Climb(self.density, self.precision, self.dim, start, self.lattice.follow)

    def draw(
        self, place: Place, points: int, found: Posterior, state: Proposals, sampling: Sampling
    ) -> Draw:
        key, iteration = place.columns(sampling.key), place.columns(sampling.iteration)
        places = (iteration << 32) + np.arange(place.levels.start, place.levels.stop)[:, None]
        key = namespace(key).broadcast_to(key[:, None], (len(key), *places.shape))
        spread = place.of(state.spread)
        return Draw(self.density, self.precision, self.dim, found, spread, key, places, points)

    def on_lattices(
        self, points: int, theta: Array, state: Proposals, sampling: Sampling
    ) -> tuple[Moments, Proposals]:
        chart = self.chart(theta)
        whole = self._whole_buckets(self.rounded or self.buckets, chart.psi)
        by_bucket = [
            self._of_a_bucket(bucket, first, compiled, points, state, sampling)
            for (bucket, first), compiled in zip(whole, self.compiled, strict=True)
        ]
        (*proposals, shares), sums = blocks.one_after_another(by_bucket)
        assert isinstance(sums, Sums)
        moments = self._with_the_rest(sums, chart.psi).moments(shares.min(0))
        return in_theta(moments, chart), Proposals(*proposals)

    def _of_a_bucket(
        self,
        bucket: Block,
        first: int,
        compiled: tuple[int, ...],
        points: int,
        state: Proposals,
        sampling: Sampling,
    ) -> Found:
        """Return its levels' `Proposals` and shares, and its `Sums`.

        The modes need smaller arrays than the draws. So a block is sized for them, and the second
        pass cuts it further.
        """
        nodes, deadline = self.quadrature_nodes(self.problem), self.setting.deadline
        draws = STREAMS * points or nodes
        shape, for_modes, for_draws = bucket.part_shape(nodes), None, None
        calls_for = partial(passes.calls_for, bucket, self.setting.replicates * self.problem.work)
        if compiled and passes.served(calls_for(draws).tile, bucket):
            for_modes = calls_for(nodes)
            for_draws = calls_for(draws) if points in compiled else None
            shape = passes.block_shape(bucket, for_modes.tile)

        def of_a_block(block: Block, place: Place) -> Found:
            climb = self.climb(place, state)
            found = passes.run(climb, block, nodes, for_modes, deadline).by_level
            assert isinstance(found, Posterior)
            draw = self.draw(place, points, found, state, sampling)
            spreads_and_shares, sums = passes.run(draw, block, draws, for_draws, deadline)
            return Found((found.mode, found.root, *spreads_and_shares), sums)

        return self._in_blocks(of_a_block, bucket, first, shape)

    def _with_the_rest(self, sums: Sums, psi: Array) -> Sums:
        """Add the terms of the log-likelihood that need no draws, in float64."""

        def summed(block: Block, place: Place) -> Found:
            rows = self.rows(block, "float64")
            rest = rows.expand_rest()
            value = rows.sum(None, rows.spread_out(rest.value, 1)).sum((0, 1, 2))
            if not rest.gradient:
                return Found((), (value,))
            bends = {pair: rows.spread_out(bend, 1) for pair, bend in rest.hessian.items()}
            gradient = rows.gradient(rest, 1).sum((1, 2))
            return Found((), (value, gradient, rows.hessian(bends, 1)[:, :, 0]))

        shortest = self if self.tallies is None else self.replace(buckets=(self.tallies,))
        value, *derivatives = shortest.over_blocks(summed, psi, _AT_ONE_DRAW).added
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

        def errors(block: Block, place: Place) -> Found:
            values = []
            for dtype in "float32", "float64":
                rows = self.rows(block, dtype)
                found = rows.expand(rows.eta(place.of(u)[:, :, None].astype(dtype)), in_own=False)
                values.append(rows.sum(None, found.value)[0, :, 0])
            return Found((values[0] - values[1],))

        return self.over_blocks(errors, psi, _AT_ONE_DRAW).by_level[0]

    def along(self, theta: Array, direction: Array, u: Array) -> tuple[Array, Array]:
        chart = self.chart(theta)

        def evaluated(block: Block, place: Place) -> Found:
            rows, draw = self.rows(block, "float64"), place.of(u)[:, :, None]
            found = rows.expand(rows.eta(draw), in_own=True) + rows.expand_rest()
            value = rows.sum(None, found.value)[0] - (draw**2 + math.log(2 * math.pi)).sum(0) / 2
            in_effects = rows.sum(rows.data.z, found.slope(ETA))
            first, second = lower_triangle(self.dim)
            scores = np.concatenate([rows.gradient(found, 1), in_effects[first] * draw[second]])
            return Found((value[:, 0], scores[:, :, 0]))

        values, scores = self.over_blocks(evaluated, chart.psi, _AT_ONE_DRAW).by_level
        return values, contract("plr,pr->lr", to_theta(scores, chart.jacobian), direction)


def _without_padding(data: LinearRows, lengths: np.ndarray) -> LinearRows:
    """Give a count of 0 to the rows beyond each level's length."""
    is_row = np.arange(data.offset.shape[1])[:, None] < lengths[:, None]
    if is_row.all():
        return data
    return data._replace(counts=is_row[:, :, None] * (1.0 if data.counts is None else data.counts))


def to_theta(array: Array, jacobian: Array) -> Array:
    """Turn derivatives in ψ, on the first axis, into derivatives in θ."""
    coefficients, others = len(array) - len(jacobian), "abc"[: array.ndim - 2]
    turned = contract(f"qpr,q{others}r->p{others}r", jacobian, array[coefficients:])
    return namespace(array).concatenate([array[:coefficients], turned])


def in_theta(moments: Moments, chart: Chart) -> Moments:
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
