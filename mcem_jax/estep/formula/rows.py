"""Some levels' rows at one value of the parameters: their log-likelihood, and sums over them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, Numbers, namespace, total
from mcem_jax.fusion import matrix_product, stored
from mcem_jax.kernels.small import contract, inner_products, places_in_a_root
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.linear import ETA, LinearDensity, LinearRows

# A traced sum over so few rows and columns is fused with its terms, and calls no library.
_FEW_TERMS = 48


class Predictor(NamedTuple):
    """A linear predictor, and the columns of the coefficients that it reads."""

    number: int  # among the variables of a row's expansion
    design: Array | None


class Rows:
    """Some levels' rows at the parameters ψ, in one precision; see `Chart`.

    Attributes:
        predictors: η and then the own ones, whose coefficients are the start of ψ in that order.
        root: Λ, as (dim, dim, replicates).
        root_rates: (entries, dim, dim), the derivative of Λ in each of its own entries.
    """

    def __init__(
        self, density: LinearDensity, data: LinearRows, psi: Array, dtype: str, dim: int
    ) -> None:
        self.density, self.xp, self.dtype, self.dim = density, namespace(psi), dtype, dim
        self.data = data = jax.tree.map(lambda array: array.astype(dtype, copy=False), data)
        self.predictors = [Predictor(*pair) for pair in enumerate([data.x, *data.own])]
        self.levels, self.length = data.offset.shape[:2]
        coefficients = list(self._by_predictor(psi.astype(dtype)))
        fixed, *self._own = map(self._predicted, (data.x, *data.own), coefficients)
        self._fixed = data.offset + fixed
        self.root_rates = places_in_a_root(dim, dtype)
        self.root = contract("eij,er->ijr", self.root_rates, coefficients[-1])

    def _by_predictor(self, psi: Array) -> Iterator[Array]:
        """Yield the coefficients of each predictor, and last the entries of Λ."""
        first = 0
        for _, design in self.predictors:
            yield psi[first : first + columns_of(design)]
            first += columns_of(design)
        yield psi[first:]

    def _predicted(self, design: Array | None, coefficients: Array) -> Array:
        if design is None:
            return coefficients[None, None]
        if design.shape[-1] > 1:
            return contract("lwpr,pr->lwr", design, coefficients)[:, :, None]
        flat = design.reshape(self.levels * self.length, len(coefficients))
        return (flat @ coefficients).reshape(self.levels, self.length, 1, -1)

    def eta(self, u: Array) -> Array:
        """Return η at the standard effects u, which are (dim, levels, draws, replicates)."""
        effects = contract("ijr,jldr->ildr", self.root, u)
        return self._fixed + total(self.times_z(k, effects[k][:, None]) for k in range(self.dim))

    def times_z(self, column: int, values: Array) -> Array:
        """Multiply each row's values by one column of z."""
        return values if self.data.z is None else values * self.data.z[:, :, column, None]

    def _own_predictors(self, vary: bool) -> list[Expansion]:
        if not vary:
            return list(map(Expansion, self._own))
        return [Expansion.variable(value, at) for at, value in enumerate(self._own, ETA + 1)]

    def expand(self, eta: Array, in_own: bool) -> Expansion:
        """Return the rows' terms that depend on η, with derivatives `in_own` predictors or not."""
        return self.density.expand(self.data.response, eta, self._own_predictors(in_own))

    def expand_rest(self) -> Expansion:
        return self.density.expand_rest(self.data.response, self._own_predictors(True))

    def spread_out(self, values: Numbers, draws: int) -> Array:
        """Return a derivative with all its axes. It may be a number, or the same for every row."""
        shape = self.levels, self.length, draws, self.root.shape[-1]
        if not isinstance(values, float) and values.shape == shape:
            return values
        return self.xp.broadcast_to(self.xp.asarray(values, self.dtype), shape).copy()

    def _counted(self, design: Array | None) -> Array:
        """Return a design with each row times its count."""
        counts = self.data.counts
        if design is not None:
            return design if counts is None else design * counts
        return np.ones((self.levels, self.length, 1, 1), self.dtype) if counts is None else counts

    def sum(self, design: Array | None, values: Array) -> Array:
        """Return (columns, levels, draws, replicates): by level, a design times the values."""
        columns = self._counted(design)
        is_shared, is_traced = columns.shape[-1] == 1, self.xp is not np
        if not is_shared or (is_traced and self.length * columns.shape[2] <= _FEW_TERMS):
            return contract("lwpr,lwdr->pldr", columns, values)
        if is_traced:
            flat = stored(values).reshape(self.levels, self.length, -1)
            products = matrix_product(columns[..., 0].mT, flat)
            return products.reshape(self.levels, columns.shape[2], *values.shape[2:]).swapaxes(0, 1)
        sums = np.empty((columns.shape[2], self.levels, *values.shape[2:]), self.dtype)
        by_level = sums.reshape(len(sums), self.levels, values[0, 0].size).swapaxes(0, 1)
        np.matmul(columns[..., 0].mT, values.reshape(self.levels, self.length, -1), out=by_level)
        return sums

    def sum_with_z(self, design: Array | None, values: Array) -> Array:
        """Return (columns, dim, levels, draws, replicates): likewise, times each column of z."""
        if self.data.z is None:
            return self.sum(design, values)[:, None]
        columns = [self.sum(design, self.times_z(k, values)) for k in range(self.dim)]
        return self.xp.stack(columns, 1)

    def gradient(self, expansion: Expansion, draws: int) -> Array:
        """Return (coefficients, levels, draws, replicates): the slopes in every coefficient."""
        slopes = [
            self.sum(design, self.spread_out(expansion.gradient.get(number, 0.0), draws))
            for number, design in self.predictors
        ]
        return slopes[0] if len(slopes) == 1 else self.xp.concatenate(slopes)

    def hessian(self, bends: dict[tuple[int, int], Array], batches: int) -> Array:
        """Return (coefficients, coefficients, batches, replicates), summed over all the levels.

        `bends` holds each row's second derivative in each pair of predictors, for each batch.
        """
        blocks = {}
        for first in self.predictors:
            for second in self.predictors[first.number :]:
                pair = first.number, second.number
                blocks[pair] = self._products(first.design, second.design, bends.get(pair), batches)
                blocks[pair[::-1]] = blocks[pair].swapaxes(0, 1)
        numbers = range(len(self.predictors))
        stripes = [self.xp.concatenate([blocks[i, j] for j in numbers], 1) for i in numbers]
        return self.xp.concatenate(stripes)

    def _products(
        self, left: Array | None, right: Array | None, weights: Array | None, batches: int
    ) -> Array:
        """Return the weighted sums of the products of two designs' columns, over all the rows."""
        xp, rows = self.xp, self.levels * self.length
        shape = columns_of(left), columns_of(right), batches, self.root.shape[-1]
        if weights is None or 0 in shape:
            return xp.zeros(shape, self.dtype)
        first = self._counted(left)
        second = xp.ones((self.levels, self.length, 1, 1), self.dtype) if right is None else right
        first, second = (side.reshape(rows, *side.shape[2:]) for side in (first, second))
        is_shared = first.shape[-1] == second.shape[-1] == 1
        # The pairs of columns are formed if there are no more of them than of weighted columns.
        if is_shared and shape[1] <= batches * shape[3]:
            pairs = (first * second.mT).reshape(rows, -1)
            return (pairs.T @ stored(weights).reshape(rows, -1)).reshape(shape)
        first, second = (side.swapaxes(0, 1)[:, :, None] for side in (first, second))
        return inner_products(first, second * weights.reshape(rows, *shape[2:]))


def columns_of(design: Array | None) -> int:
    return 1 if design is None else design.shape[2]
