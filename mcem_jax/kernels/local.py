"""Derivatives in θ for one grouping with many parameters, of which each row reads few.

A row is differentiated in its local values (see `model.locality`), and the results are added into
the table. The work for each row and draw then does not grow with the number of parameters.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax import arrays
from mcem_jax.arrays import Array, Row
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Latents, over_levels
from mcem_jax.model.space import Value
from mcem_jax.model.structure import locality
from mcem_jax.model.structure.jaxprs import dtype_of

_added = partial(jax.ops.segment_sum, mode="drop")
_WRITTEN_OUT = 6  # terms, in place of a matrix product for each unit


def _flat(array: Array, trailing: int) -> Array:
    return array.reshape(-1, *array.shape[array.ndim - trailing :])


T = TypeVar("T")


class Motion(Protocol):
    """What the derivatives need of a `motion.Motion`."""

    shift: Latents
    stretch: Latents
    away: Latents

    def log_jacobian_slope(self) -> Array: ...

    def curvature(self, gradient: Latents) -> Array: ...


class _Terms:
    """The rows' terms of the density at one θ, (width, tiles), or the levels' as one row each."""

    def __init__(self, problem: GroupedProblem, theta: Array, prior: bool) -> None:
        self.problem, self.theta, self.params = problem, theta, problem.params(theta)
        self.split = split = locality.split(problem, prior)
        self.rows = {} if prior else problem.rows
        self.used = problem.real_units[None] if prior else problem.used
        self.codes = None if prior or problem.codes is None else problem.codes[0]
        width, tiles = (1, problem.units) if prior else next(iter(self.rows.values())).shape[:2]
        links = jax.vmap(split.links, 0, (-1, 0), axis_size=tiles)
        places, self.weights = jax.vmap(links, 0, (-2, 0), axis_size=width)(self.rows)
        self.parts = [split.place(part) for part, _ in split.weighted.values()]
        self.places = jnp.concatenate(
            [jnp.zeros((0, width, tiles), "int32"), *(_flat(at, 2) for at in places)]
        )
        table = split.table(self.params)
        values = [table[at] for at in places]
        values += [w @ table[at] for at, w in zip(self.parts, self.weights, strict=True)]
        pairs = zip(values, [*split.picked, *split.weighted], strict=True)
        self.size, self.local = len(table), stored([v.astype(dtype_of(kind)) for v, kind in pairs])

    def table(self, theta: Array) -> Array:
        """In the precision of θ, as far as the supports keep it."""
        params = self.problem.space.constrain(theta)
        narrow = jax.tree.map(lambda value: value.astype(self.problem.dtype), params)
        return self.split.table(narrow).astype(theta.dtype)

    def to_tiles(self, values: Array) -> Array:
        """(..., levels, n) to (..., tiles, n)."""
        return values if self.codes is None else stored(values[..., self.codes, :])

    def slopes(self, local: list[Array], u: Array) -> list[Array]:
        """(size, width, tiles, draws) for each local value."""
        (term,), kind = self.problem.terms, self.problem.dtype
        effects = {term.name: jax.tree.map(self.to_tiles, over_levels(term.space.constrain)(u))}

        def one(local: list[Array], effects: dict[str, Value], row: Row) -> Array:
            return self.split.rest(local, self.params, effects, row).astype(kind)

        tiles = jax.vmap(jax.vmap(jax.grad(one), (None, -1, None), -1), (-1, -2, 0), -2)
        found = jax.vmap(tiles, (-2, None, 0), -3)(local, effects, self.rows)
        used = True if self.used is None else self.used[..., None]
        return [_flat(jnp.where(used, slope, 0), 3).astype(kind) for slope in found]

    def means(self, slopes: list[Array], weights: Array) -> Array:
        """(local values, width, tiles, n): sums over draws by `weights`, (n, levels, draws)."""
        weights = self.to_tiles(weights)
        return jnp.concatenate([jnp.einsum("kwtd,ntd->kwtn", s, weights) for s in stored(slopes)])

    def by_unit(self, slopes: Array) -> Array:
        """(P, units, n): slopes in the local values as slopes in θ, summed over each unit."""
        units, count, n = self.problem.units, len(self.places), slopes.shape[-1]
        codes = jnp.arange(units, dtype="int32") if self.codes is None else self.codes
        cells = (self.places * units + codes).ravel()
        table = _added(slopes[:count].reshape(len(cells), n), cells, self.size * units)
        table = table.reshape(self.size, units, n)
        for at, weights, own in zip(self.parts, self.weights, slopes[count:], strict=True):
            sums = jnp.einsum("wtp,wtd->tpd", weights.astype(own.dtype), own)
            table = table.at[at].add(_added(sums, codes, units).swapaxes(0, 1))
        pull_back = jax.vjp(self.table, self.theta.astype(slopes.dtype))[1]
        return jax.vmap(pull_back, 1, 1)(table.reshape(self.size, -1))[0].reshape(-1, units, n)

    def hessian(self, u: Array, weights: Array) -> Array:
        """(P, P): of the weighted sum over draws, with the latents still."""
        shapes = [value.shape[:-2] for value in self.local]

        def column(unit: Array) -> Array:
            pieces = jnp.split(unit, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
            direction = [
                jnp.zeros_like(value) + piece.reshape(*shape, 1, 1).astype(value.dtype)
                for value, piece, shape in zip(self.local, pieces, shapes, strict=True)
            ]
            changes = jax.jvp(lambda local: self.slopes(local, u), (self.local,), (direction,))[1]
            return self.means(changes, weights[None])[..., 0]

        columns = jax.lax.map(column, jnp.eye(self.split.size)).astype(float)
        means = self.means(self.slopes(self.local, u), weights[None])
        in_table, rates = (
            self._summed(means.astype(float))[:, 0],
            jax.jacfwd(self.table)(self.theta),
        )
        bent = jax.hessian(lambda theta: self.table(theta) @ in_table)(self.theta)
        return rates.T @ self._gram(columns) @ rates + bent

    def _summed(self, slopes: Array) -> Array:
        """(table, n): slopes in the local values, summed over all rows."""
        count, n = len(self.places), slopes.shape[-1]
        picked = slopes[:count].reshape(self.places.size, n).astype(float)
        table = _added(picked, self.places.ravel(), self.size)
        for at, weights, own in zip(self.parts, self.weights, slopes[count:], strict=True):
            table = table.at[at].add(jnp.einsum("wtp,wtn->pn", weights, own.astype(weights.dtype)))
        return table

    def _gram(self, columns: Array) -> Array:
        """(table, table): the sum of the rows' matrices, (local, local, width, tiles)."""
        count, size = len(self.places), self.size
        cells = (self.places[:, None] * size + self.places).ravel()
        gram = _added(columns[:count, :count].ravel(), cells, size * size).reshape(size, size)
        for at, weights, own in zip(self.parts, self.weights, columns[count:], strict=True):
            # Products with picked values count twice, and are shared out by the symmetry below.
            doubled = jnp.concatenate([2 * own[:count], own[count:]]).astype(weights.dtype)
            gram = gram.at[:, at].add(self._summed(doubled[..., None] * weights))
        return (gram + gram.T) / 2


class _Slopes:
    """The slopes of each unit's complete-data density in θ, as a function of its latents."""

    def __init__(self, problem: GroupedProblem, theta: Array) -> None:
        kinds = [prior for prior in (False, True) if locality.split(problem, prior).size]
        self.parts = [_Terms(problem, theta, prior) for prior in kinds]

    def local(self, u: Array) -> list[list[Array]]:
        return [part.slopes(part.local, u) for part in self.parts]

    def by_unit(self, slopes: list[list[Array]], weights: Array | None = None) -> Array:
        """For each draw, or summed over the draws by each of `weights`."""
        first, *others = (
            part.by_unit(
                jnp.concatenate(stored(own)) if weights is None else part.means(own, weights)
            )
            for part, own in zip(self.parts, slopes, strict=True)
        )
        return sum(others, first)


def _along(function: Callable[[Array], T], direction: Array) -> Callable[[Array], T]:
    def slope(u: Array) -> T:
        return jax.jvp(function, (u,), (jnp.zeros_like(u) + direction.astype(u.dtype),))[1]

    return slope


def _mixed(rates: Array, values: Array) -> Array:
    """(P, units, n): for each unit, `rates` (P, k, units) into `values` (k, units, n)."""
    if len(values) > _WRITTEN_OUT:
        return jnp.einsum("pkl,kln->pln", rates, values)
    return arrays.total(rates[:, k, :, None] * values[k] for k in range(len(values)))


def derivatives(
    problem: GroupedProblem,
    theta: Array,
    motion: Motion | None,
    z: Latents,
    weights: Array | None,
) -> tuple[Array, Array]:
    """See `following.derivatives`."""
    slopes, (u,), size = _Slopes(problem, theta), z, len(theta)
    scores, hessian = slopes.by_unit(slopes.local(u)), jnp.zeros((size, size))
    if weights is not None:
        hessian -= sum(part.hessian(u, weights) for part in slopes.parts)
    if motion is None:
        return scores, hessian

    # A draw moves at the rate Σⱼ fⱼ Eⱼ, where f = (1, u - m), or just 1 if nothing stretches.
    in_latents = jax.grad(lambda u: problem.log_density(theta, (u,)).sum())
    gradient, basis, rates = (
        stored(in_latents(u)),
        jnp.ones_like(u[:1]),
        motion.shift[0][:, :, None],
    )
    if motion.stretch:
        basis = jnp.concatenate([basis, *motion.away])
        rates = jnp.concatenate([rates, *motion.stretch], 2)
        scores += motion.log_jacobian_slope()[..., None]
    rates = rates.reshape(size, -1, problem.units)
    scores += _mixed(rates, _flat(gradient[:, None] * basis, 2))
    if weights is None:
        return scores, hessian

    weighted = stored(weights * basis)

    def second(unit: Array) -> tuple[Array, Array]:
        changes, bends = _along(lambda u: (slopes.local(u), in_latents(u)), unit[:, None, None])(u)
        products = jnp.einsum("jld,mld->jlm", weighted, _flat(stored(bends)[:, None] * basis, 2))
        return slopes.by_unit(changes, weighted), products

    crossed, bends = jax.lax.map(second, jnp.eye(len(u)))
    through = 2 * crossed.transpose(1, 2, 0, 3).reshape(size, problem.units, -1)
    through += _mixed(rates, _flat(bends, 2))
    hessian -= jnp.einsum("plk,qkl->pq", through, rates)
    if motion.stretch:
        hessian += motion.curvature((-weights * gradient,))
    return scores, hessian


def rates(
    problem: GroupedProblem,
    theta: Array,
    mode: Array,
    root: Array,
    precision: Callable[[Array], Array] | None,
) -> tuple[Latents, Latents]:
    """See `Posterior.rates`. Without the mode's `precision` as a function, B is left out."""
    slopes, cov = _Slopes(problem, theta), linalg.multiply(root, root.swapaxes(0, 1))
    movable = (np.eye(len(mode)) * problem.terms[0].space.continuous)[..., None, None]

    def in_theta(*directions: Array) -> Array:
        function: Callable[[Array], Any] = slopes.local
        for direction in directions:
            function = _along(function, direction)
        return slopes.by_unit(function(mode[..., None]))[..., 0]

    shift = jnp.einsum("ijl,jpl->pil", cov, jax.lax.map(in_theta, movable))
    if precision is None:
        return (shift,), ()
    direct = jax.lax.map(lambda one: jax.lax.map(partial(in_theta, one), movable), movable)
    by_mode = jax.lax.map(lambda one: _along(precision, one[..., 0])(mode), movable)
    change = jnp.einsum("pkl,kijl->ijpl", shift, by_mode) - direct
    return (shift,), (-0.5 * jnp.einsum("ikl,kjpl->pijl", cov, change),)
