"""Symmetric matrices with a band and a dense border, and their Cholesky factors.

The band is cut into blocks along its diagonal, each of which touches the one before only in a
corner. So a solve is one batch of matrix products and a short recursion on the corners.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from mcem_jax.arrays import Array, ceil_div
from mcem_jax.model.problems.problem import Band

_BLOCK = 16  # about; smaller makes the recursion long, and larger multiplies zeros


class Lower(NamedTuple):
    """The lower part of such a matrix. Vectors for it are (size, n), in the band's order."""

    blocks: Array  # (count, block, block)
    corners: Array  # (count, width, width): a block's first rows, at the last columns before it
    border: Array  # (count, block, border): the border's rows, transposed
    last: Array  # (border, border)

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The band's part, filled out to whole blocks, and the border's."""
        (count, block, _), size = self.border.shape, len(vectors) - self.border.shape[2]
        band = jnp.pad(vectors[:size], ((0, count * block - size), (0, 0)))
        return band.reshape(count, block, -1), vectors[size:]

    def times(self, vectors: Array) -> Array:
        (band, border), width = self.split(vectors), self.corners.shape[1]
        tails = jnp.roll(band[:, -width:], 1, axis=0)
        result = jnp.matmul(self.blocks, band).at[:, :width].add(self.corners @ tails)
        return _joined(
            result,
            jnp.tensordot(self.border, band, ((0, 1), (0, 1))) + self.last @ border,
            len(vectors),
        )

    def diagonal(self) -> Array:
        return jnp.append(jnp.diagonal(self.blocks, axis1=1, axis2=2), jnp.diagonal(self.last))


def _joined(band: Array, border: Array, size: int) -> Array:
    return jnp.concatenate([band.reshape(-1, band.shape[-1])[: size - len(border)], border])


def transposed(function: Callable[[Array], Array], vectors: Array) -> Array:
    return jax.linear_transpose(function, vectors)(vectors)[0]


def from_products(product: Callable[[Array], Array], band: Band) -> Lower:
    """A symmetric matrix, from its products with combs whose teeth no row meets twice."""
    width, size, period = band.width, len(band.order) - band.border, 2 * band.width + 1
    block = period * max(round(_BLOCK / period), 1)
    count, places = ceil_div(size, block), jnp.arange(size + band.border)[:, None]
    combs = (places % period == np.arange(period)) & (places < size)
    products = product(1.0 * jnp.hstack([combs, places == size + np.arange(band.border)]))
    rows = jnp.pad(products[:size], ((0, count * block - size), (0, 0))).reshape(count, block, -1)
    inner, real = np.arange(block), (jnp.arange(count * block) < size).reshape(count, block)
    near = (np.abs(inner - inner[:, None]) <= width) & real[:, None]
    blocks = rows[:, :, inner % period] * near + np.eye(block) * ~real[:, None]
    corners = jnp.triu(rows[:, :width, period - width : period]).at[0].set(0)
    return Lower(blocks, corners, rows[:, :, period:], products[size:, period:])


class Factor(NamedTuple):
    """L, with L Lᵀ a matrix of that kind, and the inverses that its solves use."""

    lower: Lower
    inverses: Array  # of its blocks
    last_inverse: Array

    def solve(self, vectors: Array) -> Array:
        """L⁻¹ times the vectors."""
        band, border = self.lower.split(vectors)
        band = _forward(self.inverses, self.lower.corners, band)
        border -= jnp.tensordot(self.lower.border, band, ((0, 1), (0, 1)))
        return _joined(band, self.last_inverse @ border, len(vectors))

    def solve_transposed(self, vectors: Array) -> Array:
        return transposed(self.solve, vectors)


def _forward(inverses: Array, corners: Array, band: Array) -> Array:
    width = corners.shape[1]
    alone, carried = inverses @ band, inverses[:, :, :width] @ corners

    def step(tail: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        return block[0] - block[1] @ tail, tail

    tails = alone[:, -width:], carried[:, -width:]
    first: Array = jnp.zeros_like(tails[0][0])
    return alone - carried @ jax.lax.scan(step, first, tails)[1]


def _inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
    return solve_triangular(lower, identity, lower=True) if lower.size else lower


def cholesky(matrix: Lower, ridge: Array) -> Factor:
    """Of the matrix plus `ridge` times the identity; NaN unless that is positive definite."""
    width = matrix.corners.shape[1]
    _, block, border = matrix.border.shape

    def step(tail: Array, parts: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        corner = solve_triangular(tail, parts[1].T, lower=True).T
        root = jnp.linalg.cholesky(jnp.asarray(parts[0]).at[:width, :width].add(-corner @ corner.T))
        return root[-width:, -width:], (root, corner)

    parts = matrix.blocks + ridge * np.eye(block), matrix.corners
    identity: Array = jnp.eye(width)
    blocks, corners = jax.lax.scan(step, identity, parts)[1]
    inverses, rows, last = _inverse(blocks), matrix.border, matrix.last
    if border:
        rows = _forward(inverses, corners, rows)
        last += ridge * np.eye(border) - jnp.tensordot(rows, rows, ((0, 1), (0, 1)))
        last = jnp.linalg.cholesky(last)
    return Factor(Lower(blocks, corners, rows, last), inverses, _inverse(last))
