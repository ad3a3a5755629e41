"""The sampler's interface, and the sample that it hands to the other parts."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, PyTree, add, ceil_div, choose, zeros_like
from mcem_jax.compiling.vectorising import most
from mcem_jax.fusion import stored
from mcem_jax.kernels import louis
from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import derive
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts.traits import Traits
from mcem_jax.status import Status

T = TypeVar("T")
State = TypeVar("State")  # what a part carries from one iteration to the next: any pytree
Stateless: TypeAlias = tuple[()]

_STORED_VALUES = 2**20  # how much of a sample is kept; the rest is drawn again from its keys


class Sampler(Traits, Generic[State]):
    """A way to draw the latents. A subclass needs only `draw`; its `State` is any pytree.

    Draw i of every block belongs to stream i mod `streams`, and streams are independent: they
    are the chains, or the randomisations. Monte Carlo errors come from their spread.
    """

    unpadded: ClassVar[bool] = False  # it needs the exact levels, or `problem.data`
    weighted: ClassVar[bool] = False  # the draws have unequal weights
    needs_passes: ClassVar[bool] = False  # it needs the sample to be kept
    whole_blocks: ClassVar[bool] = False  # part of a block would be a biased sample

    def resolve(self, problem: Problem) -> "Sampler":
        """The sampler to use for this problem. Raises `ValueError` if it cannot work."""
        return self

    def fallback(self, problem: Problem, status: Status) -> "Sampler | None":
        return None

    def init(self, problem: Problem, theta: Array, key: Array) -> State | Stateless:
        return ()

    def prepare(self, problem: Problem, theta: Array, state: State) -> State:
        """Adapt the state to a new θ, once in each iteration."""
        return state

    def warmup(self, state: State) -> Array | int:
        """The blocks to draw and drop first. They have negative indices."""
        return 0

    def draw(
        self, problem: Problem, theta: Array, state: State, key: Array, index: Array
    ) -> tuple[State, Block]:
        """The next state and block number `index`. `key` is new for each block."""
        raise NotImplementedError

    def sample_key(self, state: State, key: Array) -> Array:
        """The key of this iteration's sample; a sampler that reuses one returns an old key."""
        return key

    def carry_over(self, sample: "Sample") -> State:
        """The state for the next iteration."""
        return sample.end

    def geometry(self, state: State) -> AnyGeometry | None:
        """The posterior's shape, if the latents should follow the parameters."""
        return None

    def moments(self, sample: "Sample") -> louis.Moments:
        """What a Newton step needs; a sampler that knows these exactly need not draw."""
        return louis.moments(sample, self.geometry(sample.start))

    def height(self, state: State) -> Array | None:
        """A rough log-likelihood, if there is one, by which to refuse a ruinous step."""
        return None

    def position(self, problem: Problem, state: State) -> Latents | None:
        """One typical draw, at which the engine checks that float32 was accurate enough."""
        return None

    def last_draws(self, problem: Problem, state: State) -> Latents | None:
        """A block of equally weighted draws, if the state holds one."""
        return None

    def reuses(self, state: State) -> Array | bool:
        """Whether this iteration's draws are those of the last."""
        return False


class _Store(NamedTuple):
    blocks: Block  # the first blocks, stacked
    resume: PyTree  # the sampler's state after them
    log_totals: Array  # (units,)
    effective: Array  # (units,): Kish's effective number of draws


class Sample:
    """One iteration's draws at θ: a stream of blocks that is never held whole.

    `stream` makes the one pass that a sample allows. After `keep`, `fold` and `mean` make any
    number, from a store of the first blocks and by drawing the others again.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        theta: Array,
        state: PyTree,
        key: Array,
        draws: Array,
    ) -> None:
        self.problem, self.sampler, self.theta = problem, sampler, theta
        self.start: Any = state  # the sampler's, of whichever type that has
        self.end: Any = state
        self.draws = draws
        self.key = sampler.sample_key(state, key)
        self.width, self.streams = sampler.width(problem), sampler.streams(problem)
        self.blocks = stored(ceil_div(draws, self.width))
        if sampler.whole_blocks:
            self.draws = self.blocks * self.width

    @property
    def is_quadrature(self) -> Array:
        """Whether it has the nodes of a quadrature rule in place of draws, so no known error."""
        return self.draws < self.width * bool(self.sampler.quadrature_nodes(self.problem))

    def _draw(self, state: PyTree, index: Array) -> tuple[PyTree, Block]:
        key = derive(self.key, index)
        new, block = self.sampler.draw(self.problem, self.theta, state, key, index)
        wanted = index * self.width + jnp.arange(self.width) < self.draws
        active = (index < self.blocks) & (index >= -self.sampler.warmup(self.start))
        log_weights = jnp.where(self.problem.real_units[:, None], block.log_weights, 0)
        log_weights = jnp.where(wanted, log_weights, -jnp.inf).astype(self.problem.dtype)
        return choose(active, new, state), stored(Block(block.u, log_weights))

    def stream(self, visit: Callable[[T, Block, Array, PyTree], T], carry: T) -> T:
        """Fold `visit(carry, block, index, state)` over the blocks, and set `end`.

        Under `vmap` a replicate with few draws also visits blocks beyond its own, with no weight.
        """
        warmup = self.sampler.warmup(self.start)
        warms = not isinstance(warmup, int) or warmup > 0

        def step(index: Array, both: tuple[PyTree, T]) -> tuple[PyTree, T]:
            state, block = self._draw(both[0], index)
            if not warms:
                return state, visit(both[1], block, index, state)
            visited = jax.lax.cond(
                index >= 0, lambda carry: visit(carry, block, index, state), lambda c: c, both[1]
            )
            return state, visited

        first = -most(jnp.asarray(warmup, int))
        self.end, carry = jax.lax.fori_loop(first, most(self.blocks), step, (self.start, carry))
        return carry

    def sums(self) -> tuple[louis.Moments, Array]:
        """All that a Newton step needs, from the one pass: Louis's moments, and the sampler's
        rough log-likelihood or 0."""
        moments = self.sampler.moments(self)
        laplace = self.sampler.height(self.start)
        return moments, jnp.zeros(()) if laplace is None else laplace

    def natural(self, theta: Array) -> tuple[Array, Array]:
        return self.problem.reporter.with_jacobian(theta)

    def keep(self) -> Self:
        """Make the first pass, which normalises the weights and stores the first blocks."""
        problem = self.problem
        room = max(_STORED_VALUES // ((problem.dimension + problem.units) * self.width), 1)
        shapes = [(term.space.size, term.levels) for term in problem.terms]

        def stack(*shape: int) -> Array:
            return jnp.zeros((room, *shape, self.width), problem.dtype)

        def visit(store: _Store, block: Block, index: Array, state: PyTree) -> _Store:
            def put(stacked: jax.Array, new: Array) -> Array:
                at = jnp.minimum(index, room - 1)
                return stacked.at[at].set(jnp.where(index < room, new, stacked[at]))

            shift = jnp.maximum(store.log_totals, block.log_weights.max(1))
            shift = jnp.where(shift > -jnp.inf, shift, 0)
            weights = jnp.exp(block.log_weights - shift[:, None].astype(problem.dtype))
            before = jnp.exp(store.log_totals - shift)
            total = before + weights.sum(1)
            squares = before**2 / store.effective + (weights**2).sum(1)
            return _Store(
                jax.tree.map(put, store.blocks, block),
                choose(index < room, state, store.resume),
                shift + jnp.log(total),
                jnp.where(total > 0, total**2 / squares, 1),
            )

        empty = Block(tuple(stack(*shape) for shape in shapes), stack(problem.units))
        ones = jnp.ones(problem.units)
        self.store = self.stream(visit, _Store(empty, self.start, -jnp.inf * ones, ones))
        return self

    def fold(self, visit: Callable[[T, Latents, Array, Array], T], carry: T) -> T:
        """Fold `visit(carry, u, weights, index)`. Each unit's weights sum to 1 over the sample."""
        store = self.store
        room = len(store.blocks.log_weights)

        def step(index: Array, both: tuple[PyTree, T]) -> tuple[PyTree, T]:
            state, block = jax.lax.cond(
                index < room,
                lambda state: (state, jax.tree.map(lambda stack: stack[index], store.blocks)),
                lambda state: self._draw(state, index),
                both[0],
            )
            shift = store.log_totals[:, None].astype(self.problem.dtype)
            return state, visit(both[1], block.u, jnp.exp(block.log_weights - shift), index)

        return jax.lax.fori_loop(0, most(self.blocks), step, (store.resume, carry))[1]

    def total(self, function: Callable[[Latents, Array], T]) -> T:
        """The sum over blocks of `function(u, weights)`, in float64."""
        function = jax.jit(function)  # so that finding its shapes and using it trace it once
        first = jax.tree.map(lambda stack: stack[0], self.store.blocks)
        zeros = jax.tree.map(
            lambda z: z.astype(float), zeros_like(jax.eval_shape(function, *first))
        )
        return self.fold(lambda total, u, weights, _: add(total, function(u, weights)), zeros)

    def by_stream(self, values: Array) -> Array:
        """Sum the last axis, a block's draws, within each stream."""
        return values.reshape(*values.shape[:-1], -1, self.streams).sum(-2).astype(float)

    def error(self, totals: Array, weights: Array) -> tuple[Array, Array]:
        """A vector of weighted means summed over units, and its Monte Carlo covariance.

        `totals` (k, units, streams) and `weights` (units, streams) are each stream's sums of
        weight times value and of weight, with each unit's weights normalised.
        """
        means = totals.sum(-1)
        residuals = (totals - means[..., None] * weights).reshape(len(totals), -1)
        streams = jnp.clip(self.draws, 2, self.streams)
        return means.sum(-1), residuals @ residuals.T * streams / (streams - 1)

    def estimate(self, function: Callable[[Latents], Array]) -> tuple[Array, Array]:
        """`error` for `function(u)`, which has shape (k, units, width)."""

        def sums(u: Latents, weights: Array) -> tuple[Array, Array]:
            weighted = jnp.where(weights > 0, weights * function(u).astype(float), 0)
            return self.by_stream(weighted), self.by_stream(weights)

        return self.error(*self.total(sums))
