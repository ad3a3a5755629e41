"""Linear algebra on one small matrix for each level, and on information matrices.

Blocks are (dim, dim, levels). Small ones are written out elementwise, which is far faster than
a library call for each level.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, PyTree, diagonal, namespace
from mcem_jax.kernels.small import eigh, for_each

_WRITTEN_OUT = 4

T = TypeVar("T")


def apply(blocks: Array, vectors: Array) -> Array:
    """Multiply each level's block into `vectors`, (dim, levels, ...)."""
    if len(blocks) > _WRITTEN_OUT and blocks.ndim == 3:
        return jnp.einsum("ijl,jl...->il...", blocks, vectors)
    blocks = blocks.reshape(blocks.shape + (1,) * (vectors.ndim + 1 - blocks.ndim))
    terms = [blocks[:, j] * vectors[j] for j in range(len(vectors))]
    return sum(terms[1:], terms[0])


def multiply(left: Array, right: Array) -> Array:
    """The product of each level's two blocks."""
    return apply(left, right.swapaxes(1, 2)).swapaxes(1, 2)


def outer(left: Array, right: Array) -> Array:
    """Blocks of the products of two arrays (dim, levels, draws), summed over the draws."""
    if len(left) > _WRITTEN_OUT:
        return jnp.einsum("ild,jld->ijl", left, right)
    return (left[:, None] * right).sum(-1)


def inverse_root(precision: Array, otherwise: Array | None = None) -> Array:
    """Triangular F with F Fᵀ the inverse of each block.

    A block that is not positive definite is replaced by the size of its diagonal, unless it has
    several rows and a root for that case is given as `otherwise`.
    """
    xp, dim = namespace(precision), len(precision)
    size = xp.abs(diagonal(precision))
    plain = 1 / xp.sqrt(xp.where((size > 0) & (size < np.inf), size, 1))
    if dim == 1:
        return plain[None]
    identity = for_each(np.eye(dim, dtype=precision.dtype), size)
    if dim <= _WRITTEN_OUT or xp is np or precision.ndim > 3:
        # This is Gram-Schmidt on the unit vectors, in the inner product of the precision.
        columns: list[Array] = []
        for j in range(dim):
            column = xp.broadcast_to(identity[j], size.shape)
            for earlier in columns:
                column = column - earlier * (earlier * precision[j]).sum(0)
            columns.append(column / xp.sqrt((column * precision[j]).sum(0)))
        root = xp.stack(columns, axis=1)
    else:
        lower = jnp.linalg.cholesky(precision.transpose(2, 0, 1))
        units = jnp.broadcast_to(jnp.eye(dim), lower.shape)
        root = jax.scipy.linalg.solve_triangular(lower, units, lower=True).transpose(2, 1, 0)
    stand_in = identity * plain if otherwise is None else otherwise
    return xp.where(xp.isfinite(root).all((0, 1)), root, stand_in)


class Spectrum(NamedTuple):
    """A symmetric matrix M, scaled to free it of units: `basis.T @ M @ basis = diag(values)`."""

    values: Array
    basis: Array

    @classmethod
    def of(cls, matrix: Array, sizes: Array) -> "Spectrum":
        """Decompose after dividing each row and column by the square root of its size."""
        xp = namespace(matrix)
        scale = 1 / xp.sqrt(xp.where(sizes > 1e-280, sizes, 1.0))
        scaled = matrix * scale * scale[:, None]
        values, vectors = eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
        return cls(values, vectors * scale[:, None])

    def inverse(self, reciprocals: Array) -> Array:
        """The matrix with this basis and these reciprocal eigenvalues."""
        return (self.basis * reciprocals) @ self.basis.T


def safe_inverse(information: Array) -> Array:
    """A positive semidefinite inverse: eigenvalues by their size, null directions left out."""
    spectrum = Spectrum.of(information, jnp.abs(diagonal(information)))
    sizes = jnp.abs(spectrum.values)
    return spectrum.inverse(jnp.where(sizes > 1e-12, 1 / sizes, 0.0))


def over_parameters(function: Callable[..., T], count: int, work: int, *stacks: PyTree) -> T:
    """Stack `function` of each unit vector and its slice of `stacks`: at once, or in turn where
    that would be too large."""
    arguments = (jnp.eye(count), *stacks)
    if count * work <= 2**24:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda slices: function(*slices), arguments)
