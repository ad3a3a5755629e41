"""Parallel Markov chains that live in coordinates whitened by the posterior's geometry.

When θ changes, the whitened positions stay and the geometry moves, which carries the chains to
the new posterior with almost no burn-in. Integer latents take Metropolis steps of their own.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax import arrays
from mcem_jax.arrays import Array, Function, Numbers, choose
from mcem_jax.kernels import linalg
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.louis import Block
from mcem_jax.kernels.views import continuous, pack
from mcem_jax.keys import derive, split, uniform
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers import sitewise
from mcem_jax.samplers.common import Following, to_normal, unweighted


class ChainState(NamedTuple):
    geometry: Geometry
    white: Latents  # in the geometry's view
    integers: Latents  # in the problem's layout; empty if there are none
    log_step: Array
    visits: Array  # iterations so far


class WhitenedChains(Following):
    """The base of chain samplers. A subclass supplies `view` and `move`."""

    chains = True
    warmups: ClassVar[tuple[int, int]]  # sweeps before the first iteration and before later ones
    acceptance: ClassVar[float]  # the rate that warm-up aims for
    largest_step: ClassVar[float]

    def move(
        self,
        problem: Problem,
        theta: Array,
        state: ChainState,
        key: Array,
        index: Array,
        beta: Numbers,
    ) -> tuple[Latents, Array]:
        """New whitened positions, and the acceptance rate.

        The target is the posterior to the power `beta` times the standard normal to the power
        1 - `beta`.
        """
        raise NotImplementedError

    def resolve(self, problem: Problem) -> Sampler:
        # A geometry conditional on one draw of the integers is no guide to how the rest move.
        sampler = self.replace(follow=False) if problem.has_integers else self
        return Following.resolve(sampler, problem)

    def width(self, problem: Problem) -> int:
        return 8 if problem.work >= 2**17 else min(super().width(problem), 64)

    def init(self, problem: Problem, theta: Array, key: Array) -> ChainState:
        geometry, width = self.initial_geometry(problem, theta), self.width(problem)
        integers: Latents = ()
        if problem.has_integers:
            first = problem.first_latents(theta)
            integers = tuple(jnp.repeat(u, width, -1).astype(problem.dtype) for u in first)
        white = self._noise(problem, geometry, key)
        log_step = jnp.array(math.log(self.largest_step / 2), float)
        return ChainState(geometry, white, integers, log_step, jnp.array(0))

    def _noise(self, problem: Problem, geometry: Geometry, key: Array) -> Latents:
        keys, width = split(key, len(geometry.mode)), self.width(problem)
        pairs = zip(keys, geometry.mode, strict=True)
        return tuple(
            to_normal(uniform(k, len(m), m.shape[1], width, problem.dtype)) for k, m in pairs
        )

    def prepare(self, problem: Problem, theta: Array, state: ChainState) -> ChainState:
        old, state = state.geometry, state._replace(visits=state.visits + 1)
        if not problem.has_reals:
            return state
        if not problem.has_integers:
            return state._replace(geometry=old.moved_to(problem, theta, self.follow))

        masks, held = continuous(old.view, problem), pack(old.view, state.integers)
        mode = tuple(
            jnp.where(*three)
            for three in zip(masks, old.mode, [h[..., 0] for h in held], strict=True)
        )
        new = old.replace(mode=mode).moved_to(problem, theta, False)
        # This geometry depends on the first chain's integers, so the chains must not move with it.
        white = []
        for term, w in enumerate(state.white):
            gap = (mode[term] - new.mode[term])[..., None] + linalg.apply(old.root[term], w)
            solved = jnp.linalg.solve(new.root[term].transpose(2, 0, 1), gap.swapaxes(0, 1))
            white.append(jnp.where(state.visits > 1, solved.swapaxes(0, 1).astype(w.dtype), w))
        return state._replace(geometry=new, white=tuple(white))

    def warmup(self, state: ChainState) -> Array:
        first, later = (max(n, 12) if state.integers else n for n in self.warmups)
        return jnp.where(state.visits <= 1, first, later)

    def geometry(self, state: ChainState) -> Geometry | None:
        return state.geometry if self.follow else None

    def height(self, state: ChainState) -> Array | None:
        return None if state.integers else state.geometry.height

    def position(self, problem: Problem, state: ChainState) -> Latents:
        return tuple(u[..., :1] for u in latents(problem, state))

    def last_draws(self, problem: Problem, state: ChainState) -> Latents:
        return latents(problem, state)

    def sweep(
        self,
        problem: Problem,
        theta: Array,
        state: ChainState,
        key: Array,
        index: Array,
        beta: Numbers = 1.0,
        bases: list[Function] | None = None,
    ) -> tuple[ChainState, Array]:
        """Update every latent once; `bases` gives each term's integers a base for tempering."""
        accepted: Array = jnp.array(self.acceptance)
        if problem.has_reals:
            white, accepted = self.move(problem, theta, state, key, index, beta)
            state = state._replace(white=white)
        if problem.has_integers:
            u = latents(problem, state)
            for t in range(len(u)):
                if problem.terms[t].space.integers.size:
                    heat = (beta, bases[t]) if bases else None
                    own = derive(key, 1000 + t)
                    u = (*u[:t], sitewise.metropolis(problem, theta, u, t, own, heat), *u[t + 1 :])
            state = state._replace(integers=u)
        return state, accepted

    def draw(
        self, problem: Problem, theta: Array, state: ChainState, key: Array, index: Array
    ) -> tuple[ChainState, Block]:
        state, accepted = self.sweep(problem, theta, state, key, index)
        state = self._tuned(state, jnp.where(index < 0, accepted, self.acceptance))
        return state, unweighted(problem, latents(problem, state))

    def _tuned(self, state: ChainState, accepted: Array) -> ChainState:
        log_step = state.log_step + accepted - self.acceptance
        return state._replace(log_step=jnp.minimum(log_step, math.log(self.largest_step)))

    def anneal(
        self,
        problem: Problem,
        theta: Array,
        key: Array,
        base: ChainState,
        state: ChainState,
        ends: Array,
        steps: Array,
    ) -> tuple[ChainState, Array]:
        """Anneal between the geometry of `base`, at 0, and the posterior, at 1.

        A path from 0 starts from new draws, and one from 1 where `state` is. Returns the last
        state, with its step tuned, and log-weights (units, width). From 0 to 1 their exponentials
        are unbiased for each unit's likelihood, and from 1 to 0 so are the reciprocals.
        """
        start, between = split(key, 2)
        fresh, bases = state._replace(white=self._noise(problem, state.geometry, start)), None
        if problem.has_integers:
            integers, bases = _draw_integers(problem, theta, base, derive(start, 1000))
            fresh = fresh._replace(integers=integers)
        state = choose(ends[0] == 0, fresh, state)

        def by_unit(values: list[Array]) -> Array:
            """Add arrays (levels, width) within each unit."""
            values = [value.astype(float) for value in values]
            if problem.units == 1:
                values = [value.sum(0, keepdims=True) for value in values]
            return arrays.total(values)

        def log_ratio(state: ChainState) -> Array:
            masks = continuous(state.geometry.view, problem)
            normal: list[Array] = [
                ((0.5 * w**2 + 0.5 * math.log(2 * math.pi)) * mask[..., None]).sum(0)
                for w, mask in zip(state.white, masks, strict=True)
            ]
            ratio = problem.log_density(theta, latents(problem, state)) + by_unit(normal)
            if bases:
                ratio -= by_unit([base(u) for base, u in zip(bases, state.integers, strict=True)])
            return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)

        def temperature(step: Array) -> Array:
            return (ends[0] + (ends[1] - ends[0]) * step / steps) ** 2

        def rise(
            step: Array, carry: tuple[ChainState, Array, Array]
        ) -> tuple[ChainState, Array, Array]:
            state, total, rate = carry
            beta = temperature(step + 1)
            total += jnp.abs(beta - temperature(step)) * log_ratio(state)
            own = derive(between, step)
            beta = beta.astype(problem.dtype)
            state, accepted = self.sweep(problem, theta, state, own, step, beta, bases)
            return state, total, rate + accepted / steps

        volume = by_unit([v[:, None] for v in state.geometry.log_volume()])
        total = volume + jnp.zeros((problem.units, state.white[0].shape[-1]))
        state, total, rate = jax.lax.fori_loop(0, steps, rise, (state, total, jnp.zeros(())))
        return self._tuned(state, rate), total


def latents(problem: Problem, state: ChainState) -> Latents:
    """The chains' positions in the problem's layout."""
    u = state.geometry.place(problem, state.white)
    if not state.integers:
        return u
    masks = continuous("levels", problem)
    return tuple(
        jnp.where(m[..., None], real, whole)
        for m, real, whole in zip(masks, u, state.integers, strict=True)
    )


def tempered(log_density: Array, white: Array, mask: Array, beta: Numbers) -> Array:
    """A kernel's target, for whitened positions with their coordinates on the first axis.

    The slots of integers hold standard normals that nothing reads.
    """
    return beta * log_density - 0.5 * (
        jnp.where(mask, 1 - beta, 1).astype(white.dtype) * white**2
    ).sum(0)


def _draw_integers(
    problem: Problem, theta: Array, state: ChainState, key: Array
) -> tuple[Latents, list[Function]]:
    """Independent integers to anneal from, and the log-density of each term's."""
    reference = tuple(u[..., :1] for u in latents(problem, state))
    integers, bases = [], []
    for term, u in enumerate(state.integers):
        index, low, high = problem.terms[term].space.integers
        low, count = low[:, None, None], (high - low + 1)[:, None, None]
        random = uniform(derive(key, term), len(index), u.shape[1], u.shape[2], problem.dtype)
        if len(index) and sitewise.most_values(problem) <= sitewise.MOST_VALUES:
            # Conditionals at one draw are far surer than the posterior is, so they are flattened.
            table = jax.nn.softmax(sitewise.conditionals(problem, theta, reference, term) / 4)
            # A little of the uniform covers values that are impossible only at the reference.
            even = (jnp.arange(table.shape[-1]) < count) / count
            table = jnp.log(table + (even - table) * 0.01 / problem.dimension).astype(problem.dtype)
            offsets = sitewise.from_table(table, random)[0]
        else:
            table, offsets = None, jnp.floor(random * count)

        def base(
            u: Array,
            index: Array = index,
            low: Array = low,
            count: Array = count,
            table: Array | None = table,
        ) -> Array:
            if table is None:
                return jnp.full(u.shape[1:], -jnp.log(1.0 * count).sum(), u.dtype)
            return jnp.take_along_axis(table, u[index].astype(int) - low, axis=2).sum(0)

        integers.append(jnp.asarray(u).at[index].set((low + offsets).astype(u.dtype)))
        bases.append(base)
    return tuple(integers), bases
