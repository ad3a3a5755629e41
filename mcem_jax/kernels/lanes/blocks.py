"""A block of lanes: its levels' rows, and their log-density."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from mcem_jax.arrays import Array, Function, Params, Row, ceil_div, zeros_like
from mcem_jax.fusion import stored
from mcem_jax.model.problems.problem import over_levels, scalar
from mcem_jax.model.space import Space, Value
from mcem_jax.node import Node, static

T = TypeVar("T")


class Levels(Node):
    """A model with one grouping, and a table of the rows of all the replicates in hand."""

    space: Space = static()
    grouping: str = static()
    latent: Space = static()
    log_lik: Function = static()
    log_prior: Function = static()
    width: int = static()  # the lanes in a block
    longest: int = static()  # no level has more rows
    table: Row  # (room, ...): each replicate's rows after those of the one before, level by level
    strides: Row  # from one replicate's rows to the next's; 0 in a column that they share


class Lanes(NamedTuple):
    """The levels of one call. The arrays have a fixed length, of which `used` count."""

    used: Array
    owner: Array  # among the replicates of this call
    home: Array  # of that replicate, among those of the table
    level: Array
    first: Array  # of the level's rows, among its replicate's
    rows: Array  # how many it has
    latents: Array  # (dim, lanes): where to begin, or to evaluate


def pick(array: Array, index: Array, axis: int = -1) -> jax.Array:
    """Entries that are known to exist, along the first or the last axis."""
    entries = jnp.asarray(array).at[(..., index) if axis else index]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


class Block(NamedTuple):
    levels: Levels
    lanes: Lanes  # its own
    places: Array  # of those in the call; a block that is not full repeats its last
    is_real: Array  # and not such a repeat
    rows: Row  # (longest, ..., lanes)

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

    def over_rows(self, function: Callable[[Row], T], dtype: DTypeLike) -> T:
        """Each lane's sum of a function of its rows, in this precision."""
        count, function = self.lanes.rows, jax.jit(function)  # so that it is traced once

        def row_at(rank: Array | int) -> Row:
            return {name: _in(dtype, column[rank]) for name, column in self.rows.items()}

        def add_row(rank: Array, sums: T) -> T:
            row, is_there = stored((row_at(rank), rank < count))
            return jax.tree.map(lambda a, b: a + jnp.where(is_there, b, 0), sums, function(row))

        zeros = zeros_like(jax.eval_shape(function, row_at(0)))
        return jax.lax.fori_loop(0, count.max(), add_row, zeros)


def _in(dtype: DTypeLike, column: Array) -> Array:
    """JAX takes the log of an int32 in float32 and of an int64 in float64."""
    return column.astype(f"{column.dtype.kind}{jnp.dtype(dtype).itemsize}")


def over_blocks(
    levels: Levels, lanes: Lanes, dtype: str, visit: Callable[[T, Block, Array], T], carry: T
) -> T:
    """Fold `visit(carry, block, first)` over the blocks; `first` is the place of its first lane."""

    def step(number: Array, both: tuple[T, Row]) -> tuple[T, Row]:
        first = number * levels.width
        unclipped = first + jnp.arange(levels.width)
        places = jnp.minimum(unclipped, lanes.used - 1)
        own = Lanes(lanes.used, *(pick(array, places) for array in lanes[1:]))
        rows = _gathered(levels, own, both[1])
        block = Block(levels, own, places, unclipped < lanes.used, rows)
        return visit(both[0], block, first), rows

    rows = {}
    for name, column in levels.table.items():
        shape = levels.longest, *column.shape[1:], levels.width
        rows[name] = _in(dtype, jnp.zeros(shape, column.dtype))
    blocks = ceil_div(lanes.used, levels.width)
    return jax.lax.fori_loop(0, blocks, step, (carry, rows))[0]


def _gathered(levels: Levels, lanes: Lanes, rows: Row) -> Row:
    """`rows`, filled with those of these lanes. A short level repeats its last."""

    def fill(rank: Array, rows: Row) -> Row:
        own, filled = lanes.first + jnp.minimum(rank, lanes.rows - 1), {}
        for name, column in levels.table.items():
            values = pick(column, own + lanes.home * levels.strides[name], axis=0)
            values = jnp.moveaxis(values, 0, -1).astype(rows[name].dtype)
            filled[name] = jax.lax.dynamic_update_index_in_dim(rows[name], values, rank, 0)
        return filled

    return jax.lax.fori_loop(0, lanes.rows.max(), fill, rows)


def put(whole: Array, part: Array, first: Array) -> Array:
    """A block's results among those of its call."""
    return jax.lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), first, -1)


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
