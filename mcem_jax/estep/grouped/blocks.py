"""A block of lanes: its levels' rows, and their log-density."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from mcem_jax.arrays import Array, Function, Params, Row, total
from mcem_jax.fusion import stored
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import over_levels, scalar
from mcem_jax.model.space import Space, Value
from mcem_jax.node import Node, static

T = TypeVar("T")
_AT_ONCE = 2  # rows in a turn of a loop, which reads and writes its sums once for all of them
_slice = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)


class Levels(Node):
    """A model with one grouping, and a table of the rows of all the replicates in hand."""

    space: Space = static()
    grouping: str = static()
    latent: Space = static()
    log_lik: Function = static()
    log_prior: Function = static()
    longest: int = static()  # no level has more rows
    table: Row  # (room, ...): each replicate's rows after those of the one before, level by level
    strides: Row  # from one replicate's rows to the next's; 0 in a column that they share

    @classmethod
    def of(cls, problem: GroupedProblem) -> Self:
        """Return the model alone, with no table."""
        (term,), (effect,) = problem.terms, problem.priors
        functions = problem.log_lik, effect.log_density
        return cls(problem.space, term.name, term.space, *functions, 0, {}, {})


class Lanes(NamedTuple):
    """The levels of one call, which works through some *strips* of lanes in turn.

    A lane of a strip has some levels of one replicate, one for each of the strip's blocks. The
    arrays have room for a fixed number of strips and of blocks, and each strip's blocks follow
    those of the one before.
    """

    strips: Array  # that count
    blocks: Array  # in each strip
    home: Array  # (strips, lanes): the replicate, among those of the table
    longest: Array  # (blocks,): the most rows of a level in each
    first: Array  # (blocks, lanes): of the level's rows, among its replicate's
    rows: Array  # how many it has; 0 where a lane has no level
    latents: Array  # (dim, blocks, lanes): where to begin, or to evaluate


def one_of(array: Array, number: Array) -> Array:
    """Return one block or strip of (..., blocks or strips, lanes), or of (blocks,)."""
    axis = max(array.ndim - 2, 0)
    return _slice(array, number, 1, axis).squeeze(axis)


def put(whole: Array, part: Array, number: Array) -> Array:
    """Put the results of a block or a strip among those of its call."""
    return _update(whole, part.astype(whole.dtype), number, whole.ndim - 2)


def pick(array: Array, index: Array) -> jax.Array:
    """Entries of the first axis that are known to exist."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Block(NamedTuple):
    """One level in each lane."""

    levels: Levels
    number: Array  # in its strip
    slot: Array  # in its call's arrays
    longest: Array | None  # the rows to loop over; None to take them all at once
    length: Array  # (lanes,): in rows
    rows: Row  # (longest, ..., lanes)
    latents: Array  # (dim, lanes)

    @property
    def is_real(self) -> Array:
        return self.length > 0

    def params(self, theta: Array, dtype: DTypeLike) -> Params:
        """With lanes last, as `theta` has them."""
        named = jax.vmap(self.levels.space.named, -1, -1)(theta)
        return jax.tree.map(lambda value: value.astype(dtype), named)

    def log_prior(self, theta: Array, u: Array) -> Array:
        """(draws, lanes), from u as (dim, draws, lanes), and in its precision."""
        levels, name = self.levels, f"the log_density of effect {self.levels.grouping!r}"

        def one(params: Params, free: Array) -> Array:
            value = levels.log_prior(params, levels.latent.constrain(free))
            return scalar(value, name) + levels.latent.log_jacobian(free)

        of_each_draw = jax.vmap(jax.vmap(one, -1), (None, -2))
        return of_each_draw(self.params(theta, u.dtype), u).astype(u.dtype)

    def log_density(self, theta: Array, u: Array) -> Array:
        """That, and the rows' log-likelihood."""
        levels, params = self.levels, self.params(theta, u.dtype)
        effects = over_levels(levels.latent.constrain)(u)

        def one(params: Params, effect: Value, row: Row) -> Array:
            value = levels.log_lik(params, {levels.grouping: effect}, row)
            return scalar(value, "log_lik").astype(u.dtype)

        of_a_row = partial(jax.vmap(jax.vmap(one, -1), (None, -2, None)), params, effects)
        return self.over_rows(of_a_row, u.dtype) + self.log_prior(theta, u)

    def over_rows(self, function: Callable[[Row], Array], dtype: DTypeLike) -> Array:
        """Return each lane's sum of a function of its rows, in this precision.

        A loop keeps a CPU's work in its cache. On an accelerator each turn would be a launch.
        """
        if self.longest is None:
            terms = jax.vmap(function)({name: _in(dtype, rows) for name, rows in self.rows.items()})
            is_row = np.arange(len(terms))[:, None, None] < self.length
            return jnp.where(is_row, terms, 0).sum(0)
        of_some = jax.jit(jax.vmap(function))  # so that it is traced once

        def rows_from(first: Array | int) -> Row:
            return {
                name: _in(dtype, _slice(own, first, _AT_ONCE)) for name, own in self.rows.items()
            }

        def add_rows(first: Array, sums: Array) -> Array:
            terms, left = of_some(stored(rows_from(first))), self.length - first
            return sums + total(jnp.where(k < left, terms[k], 0) for k in range(_AT_ONCE))

        shape = jax.eval_shape(of_some, rows_from(0))
        zeros: Array = jnp.zeros(shape.shape[1:], shape.dtype)
        return _counting(self.longest, _AT_ONCE, add_rows, zeros)


def _counting(end: Array, stride: int, step: Callable[[Array, T], T], carry: T) -> T:
    """`fori_loop` in strides."""

    def advance(both: tuple[Array, T]) -> tuple[Array, T]:
        return both[0] + stride, step(*both)

    return jax.lax.while_loop(lambda both: both[0] < end, advance, (0 * end, carry))[1]


def _in(dtype: DTypeLike, column: Array) -> Array:
    """JAX takes the log of an int32 in float32 and of an int64 in float64."""
    return column.astype(f"{column.dtype.kind}{jnp.dtype(dtype).itemsize}")


def over_strips(lanes: Lanes, visit: Callable[[Array, T], T], carry: T) -> T:
    """Fold `visit(strip, carry)` over a call's strips. With room for one, no loop is compiled."""
    if len(lanes.home) == 1:
        return visit(np.zeros((), np.int32), carry)
    return jax.lax.fori_loop(0, lanes.strips, visit, carry)


def over_blocks(
    levels: Levels, lanes: Lanes, strip: Array, dtype: str, visit: Callable[[T, Block], T], carry: T
) -> T:
    """Fold `visit(carry, block)` over the blocks of one strip."""
    home = one_of(lanes.home, strip)

    def step(number: Array, both: tuple[T, Row]) -> tuple[T, Row]:
        (carry, last_rows), slot = both, strip * lanes.blocks + number
        by_level = lanes.longest, lanes.first, lanes.rows, lanes.latents
        longest, first, length, latents = (one_of(array, slot) for array in by_level)
        block = Block(levels, number, slot, longest, length, last_rows, latents)
        block = _filled(block, home, first)
        return visit(carry, block), block.rows

    rows = {}
    for name, column in levels.table.items():
        shape = levels.longest, *column.shape[1:], len(home)
        rows[name] = _in(dtype, jnp.zeros(shape, column.dtype))
    return jax.lax.fori_loop(0, lanes.blocks, step, (carry, rows))[0]


def _filled(block: Block, home: Array, first: Array) -> Block:
    """With its own rows in place of the last block's. A short level repeats its last."""
    levels = block.levels

    def fill(rank: Array, rows: Row) -> Row:
        in_level = jnp.maximum(jnp.minimum(rank, block.length - 1), 0)
        own, filled = first + in_level, {}
        for name, column in levels.table.items():
            values = pick(column, own + home * levels.strides[name])
            values = jnp.moveaxis(values, 0, -1).astype(rows[name].dtype)
            filled[name] = _update(rows[name], values, rank, 0)
        return filled

    assert block.longest is not None
    return block._replace(rows=jax.lax.fori_loop(0, block.longest, fill, block.rows))


def with_slopes(function: Callable[[Array], T]) -> Callable[[Array], tuple[T, T]]:
    """A function of a short vector, with its derivatives on a first axis."""

    def both(point: Array) -> tuple[T, T]:
        def along(unit: Array) -> tuple[T, T]:
            return jax.jvp(function, (point,), (unit,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))

    return both


def expansion(function: Callable[[Array], Array], size: int) -> tuple[Array, Array, Array]:
    """The value, the gradient and the negative Hessian at 0 of a function of a short vector."""
    (value, gradient), (_, hessian) = with_slopes(with_slopes(function))(jnp.zeros(size))
    return value, gradient, -hessian
