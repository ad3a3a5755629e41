"""Derivatives in θ for one grouping with many parameters, of which each row reads few.

A row is differentiated in its local values (see `model.locality`), and the results are added into
the table. The work for each row and draw then does not grow with the number of parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg
from mcem_jax.model import locality
from mcem_jax.model.grouped import GroupedProblem
from mcem_jax.model.problem import Latents, over_levels

if TYPE_CHECKING:
    from mcem_jax.kernels.following import Motion

_added = partial(jax.ops.segment_sum, mode="drop")


class _Terms:
    """The rows' terms of the density at one θ, (width, tiles), or the levels' as one row each."""

    def __init__(self, problem: GroupedProblem, theta: Array, prior: bool) -> None:
        self.problem, self.theta, self.params = problem, theta, problem.params(theta)
        self.split = split = locality.split(problem, prior)
        self.rows, self.used = ({}, problem.real_units[None]) if prior else (problem.rows, problem.used)
        self.codes = None if prior or problem.codes is None else problem.codes[0]
        self.shape = (1, problem.units) if prior else next(iter(self.rows.values())).shape[:2]
        table, self.pull_back = jax.vjp(self.table, theta)
        self.size = len(table)
        places, self.weights = self._each(split.links, 0, -1)(self.rows)
        self.parts = [split.place(part) for part, _ in split.weighted.values()]
        self.local = [table[at] for at in places]
        self.local += [jnp.tensordot(table[at], w, 1) for at, w in zip(self.parts, self.weights, strict=True)]
        self.local = stored([v.astype(a.aval.dtype) for v, a in zip(self.local, [*split.picked, *split.weighted], strict=True)])
        self.places = self._stacked([jnp.zeros((0, *self.shape), "int32"), *places], 2)

    def table(self, theta: Array) -> Array:
        return self.split.table(self.problem.params(theta)).astype(self.problem.dtype)

    def _each(self, function: Callable[..., Any], axes: Any, last: int) -> Callable[..., Any]:
        """Over the tiles and then the width, which become the axes that end at `last`."""
        tiles = jax.vmap(function, axes, last, axis_size=self.shape[1])
        return jax.vmap(tiles, axes, last - 1, axis_size=self.shape[0])

    @staticmethod
    def _stacked(arrays: list[Array], trailing: int) -> Array:
        return jnp.concatenate([a.reshape(-1, *a.shape[a.ndim - trailing :]) if a.size else a for a in arrays])

    def to_tiles(self, values: Array) -> Array:
        """(..., levels, n) to (..., tiles, n)."""
        return values if self.codes is None else stored(values[..., self.codes, :])

    def slopes(self, local: list[Array], u: Array) -> Array:
        """(local values, width, tiles, draws)."""
        (term,), kind = self.problem.terms, self.problem.dtype
        effects = {term.name: jax.tree.map(self.to_tiles, over_levels(term.space.constrain)(u))}

        def one(local: list[Array], effects: Any, row: Any) -> list[Array]:
            return jax.grad(lambda at: self.split.rest(at, self.params, effects, row).astype(kind))(local)

        tiles = jax.vmap(jax.vmap(one, (None, -1, None), -1), (-1, -2, 0), -2)
        found = self._stacked(jax.vmap(tiles, (-2, None, 0), -3)(local, effects, self.rows), 3)
        return (found if self.used is None else jnp.where(self.used[..., None], found, 0)).astype(kind)

    def by_unit(self, slopes: Array) -> Array:
        """(P, units, n): slopes in the local values as slopes in θ, summed over each unit."""
        units, count, n = self.problem.units, len(self.places), slopes.shape[-1]
        codes = jnp.arange(units, dtype="int32") if self.codes is None else self.codes
        cells = (self.places * units + codes).ravel()
        slopes = stored(slopes)
        table = _added(slopes[:count].reshape(len(cells), n), cells, self.size * units)
        table = table.reshape(self.size, units, n)
        for at, weights, own in zip(self.parts, self.weights, slopes[count:], strict=True):
            sums = jnp.einsum("pwt,wtd->tpd", weights.astype(own.dtype), own)
            table = table.at[at].add(_added(sums, codes, units).swapaxes(0, 1))
        return jax.vmap(self.pull_back, 1, 1)(table.reshape(self.size, -1))[0].reshape(-1, units, n).astype(slopes.dtype)

    def hessian(self, u: Array, weights: Array) -> Array:
        """(P, P): of the weighted sum over draws, with the latents still."""
        weights = self.to_tiles(weights)

        def mean_slopes(local: list[Array]) -> Array:
            return stored(self.slopes(local, u) * weights).sum(-1)

        def column(unit: Array) -> Array:
            ends = np.cumsum([v.size // np.prod(self.shape) for v in self.local])
            pieces = zip(jnp.split(unit, ends[:-1]), self.local, strict=True)
            direction = [jnp.broadcast_to(p.reshape(*v.shape[:-2], 1, 1), v.shape).astype(v.dtype) for p, v in pieces]
            return jax.jvp(mean_slopes, (self.local,), (direction,))[1]

        columns = jax.lax.map(column, jnp.eye(self.split.size)).astype(float)
        in_table = self._summed(mean_slopes(self.local).astype(float)[..., None])[:, 0]
        bent = jax.hessian(lambda theta: self.split.table(self.problem.params(theta)) @ in_table)
        rates = jax.jacfwd(self.table)(self.theta).astype(float)
        return rates.T @ self._gram(columns) @ rates + bent(self.theta)

    def _summed(self, slopes: Array) -> Array:
        """(table, n): slopes in the local values, summed over all rows."""
        count, n = len(self.places), slopes.shape[-1]
        table = _added(slopes[:count].reshape(self.places.size, n), self.places.ravel(), self.size)
        for at, weights, own in zip(self.parts, self.weights, slopes[count:], strict=True):
            table = table.at[at].add(jnp.tensordot(weights, own, 2))
        return table

    def _gram(self, columns: Array) -> Array:
        """(table, table): the sum of the rows' matrices, (local, local, width, tiles)."""
        count, size = len(self.places), self.size
        cells = (self.places[:, None] * size + self.places).ravel()
        gram = _added(columns[:count, :count].ravel(), cells, size * size).reshape(size, size)
        for at, weights, own in zip(self.parts, self.weights, columns[count:], strict=True):
            # Products with picked values count twice, and are shared out by the symmetry below.
            doubled = own * np.where(np.arange(len(own)) < count, 2, 1)[:, None, None]
            gram = gram.at[:, at].add(self._summed(doubled[..., None] * jnp.moveaxis(weights, 0, -1)))
        return (gram + gram.T) / 2


class _Slopes:
    """The slopes of each unit's complete-data density in θ, as a function of its latents."""

    def __init__(self, problem: GroupedProblem, theta: Array) -> None:
        kinds = [prior for prior in (False, True) if locality.split(problem, prior).size]
        self.parts = [_Terms(problem, theta, prior) for prior in kinds]

    def local(self, u: Array) -> list[Array]:
        return [part.slopes(part.local, u) for part in self.parts]

    def by_unit(self, slopes: list[Array]) -> Array:
        first, *others = (part.by_unit(own) for part, own in zip(self.parts, slopes, strict=True))
        return sum(others, first)


def _along(function: Callable[[Array], Any], direction: Array) -> Callable[[Array], Any]:
    return lambda u: jax.jvp(function, (u,), (jnp.broadcast_to(direction, u.shape).astype(u.dtype),))[1]


def derivatives(
    problem: GroupedProblem, theta: Array, motion: "Motion | None", z: Latents, weights: Array | None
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
    gradient, basis, rates = stored(in_latents(u)), jnp.ones_like(u[:1]), motion.shift[0][:, :, None]
    if motion.stretch:
        basis, rates = jnp.concatenate([basis, *motion.away]), jnp.concatenate([rates, *motion.stretch], 2)
        scores += motion.log_jacobian_slope()[..., None]
    rates = rates.reshape(size, -1, problem.units)
    pulls = (gradient[:, None] * basis).reshape(-1, *u.shape[1:])
    scores += sum(rates[:, j, :, None] * pulls[j] for j in range(len(pulls)))
    if weights is None:
        return scores, hessian

    weighted = stored(weights * basis)

    def second(unit: Array) -> tuple[Array, Array]:
        changes, bends = _along(lambda u: (slopes.local(u), in_latents(u)), unit[:, None, None])(u)
        means = [
            jnp.stack([stored(change * part.to_tiles(one)).sum(-1) for one in weighted], -1)
            for part, change in zip(slopes.parts, changes, strict=True)
        ]
        return slopes.by_unit(means), jnp.einsum("jld,kld,mld->jkml", weighted, bends, basis)

    mixed, bends = jax.lax.map(second, jnp.eye(len(u)))
    mixed, bends = mixed.transpose(1, 0, 3, 2).reshape(rates.shape), bends.reshape(len(pulls), len(pulls), -1)
    through = 2 * mixed + sum(rates[:, j, None] * bends[j] for j in range(len(pulls)))
    hessian -= through.reshape(size, -1).astype(float) @ rates.reshape(size, -1).T.astype(float)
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
        function = slopes.local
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
