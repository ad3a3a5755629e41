"""The log-density of draws that follow θ, with its score and curvature; see `following`.

Arrays end in (draws, lanes).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Row, diagonal, total
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg
from mcem_jax.kernels.lanes import pairs
from mcem_jax.kernels.lanes.blocks import Block, expansion, pick
from mcem_jax.kernels.lanes.shape import Shape
from mcem_jax.model.problems.grouped import LinearDensity

_RIDGE = 100  # units in the last place, on the effects' covariance, which is singular at an edge
Expansion: TypeAlias = tuple[Array, Array, Array]  # a value, a gradient and a negative Hessian


def _dot(left: Array, right: Array) -> Array:
    """Over the latents of each draw, (..., dim, draws, lanes)."""
    return total(left[..., k, :, :] * right[..., k, :, :] for k in range(left.shape[-3]))


def _applied(matrices: Array, vectors: Array) -> Array:
    """Each lane's matrices, (..., dim, dim, lanes), into its draws."""
    return _dot(matrices[..., None, :], vectors[..., None, :, :, :])


def expanded(block: Block, theta: Array, posterior: Shape, white: Array) -> Expansion:
    """At the whitened draws `white`. The Hessian is in `pairs`."""
    away, density = stored(_applied(posterior.root, white)), block.levels.log_lik
    if isinstance(density, LinearDensity):
        return _through_a_predictor(block, density, theta, posterior, away)

    def log_density(change: Array) -> Array:
        narrow = change.astype(white.dtype)
        shift = (narrow[:, None, None] * posterior.shift).sum(0)
        stretch = (narrow[:, None, None, None] * posterior.stretch).sum(0)
        stretched = away + _applied(stretch, away + _applied(stretch, away) / 2)
        u = (posterior.mode + shift)[:, None] + stretched
        return block.log_density(theta + change[:, None], u) + diagonal(stretch).sum(0)

    value, score, curvature = expansion(log_density, len(theta))
    return value, score, pairs.of_matrix(stored(curvature))


def _through_a_predictor(
    block: Block, density: LinearDensity, theta: Array, posterior: Shape, away: Array
) -> Expansion:
    """The rows are summed with the effects b = Λu as coordinates of their own. The chain rule for
    b is then applied once for the level, where autodiff would apply it for each row."""
    size, u, stretch = len(theta), posterior.mode[:, None] + away, posterior.stretch

    def root_near(change: Array) -> Array:
        return jax.vmap(density.root, -1, -1)(block.params(theta + change[:, None], u.dtype))

    root, root_rates, root_bends = (a.astype(u.dtype) for a in expansion(root_near, size))
    rows = _row_sums(block, density, theta, stored(_applied(root, u)))
    in_u = _applied(root.swapaxes(0, 1), rows.in_b) - u
    # How fast each coordinate of θ moves u and b: (P, dim, draws, lanes).
    stretching = _applied(stretch, away)
    of_u = posterior.shift[:, :, None] + stretching
    of_b = stored(_applied(root, of_u) + _applied(root_rates, u))
    log_jacobian_slope = jnp.trace(stretch, axis1=1, axis2=2)[:, None]
    score = rows.in_theta + _dot(of_b, rows.in_b) - _dot(of_u, u) + log_jacobian_slope

    # Each term of the Hessian is one of those rates times a partner, and its transpose.
    with_b = rows.crossed + _dot(of_b[:, None], rows.twice_in_b) / 2
    with_u = of_u / 2 - _applied(root_rates.swapaxes(1, 2), rows.in_b)
    with_stretching = -_applied(stretch.swapaxes(1, 2), in_u) / 2
    partners = stored(((of_b, with_b), (of_u, with_u), (stretching, with_stretching)))
    through_motion = total(
        pairs.both_ways(rate[:, k], partner[:, k])
        for rate, partner in partners
        for k in range(len(u))
    )
    through_root = _dot(_applied(stored(pairs.of_matrix(root_bends)), u), rows.in_b)
    through_mode = _dot(stored(_bend_of_the_mode(posterior, root, root_rates, root_bends)), in_u)
    curvature = rows.twice_in_theta + through_motion + through_root + through_mode
    return rows.value + block.log_prior(theta, u), score, curvature


def _bend_of_the_mode(posterior: Shape, root: Array, root_rates: Array, root_bends: Array) -> Array:
    """(pairs, dim, 1, lanes): roughly the negative Hessian of the mode in θ.

    The data hold b still, so as far as they outweigh the prior, u must undo the bend of Λu. All
    values give the same expected information, and this one takes most of the noise out of it.
    """
    mode, shift = posterior.mode[:, None], posterior.shift[:, :, None]
    crossed = _applied(root_rates[:, None], shift)
    bend_of_b = pairs.of_matrix(crossed + crossed.swapaxes(0, 1) - _applied(root_bends, mode))
    # Λᵀ(ΛΛᵀ)⁻¹ takes that to the bend of u that would undo it all.
    variance = linalg.multiply(root, root.swapaxes(0, 1))
    ridge = _RIDGE * np.finfo(root.dtype).eps * diagonal(variance).sum(0)
    factor = linalg.inverse_root(variance + ridge * np.eye(len(root), dtype=root.dtype)[..., None])
    undone = _applied(root.swapaxes(0, 1), _squared(factor, bend_of_b))
    # The posterior's variance of u is the share that the prior holds back.
    return (undone - _squared(posterior.root, undone)).astype(root.dtype)


def _squared(root: Array, vectors: Array) -> Array:
    """A root times its transpose, into the vectors."""
    return _applied(root, _applied(root.swapaxes(0, 1), vectors))


class _RowSums(NamedTuple):
    """A level's log-likelihood, with its slopes and negative curvatures in θ and b."""

    value: Array
    in_theta: Array
    in_b: Array
    twice_in_theta: Array  # in `pairs`
    crossed: Array  # (P, dim, ...)
    twice_in_b: Array


def _row_sums(block: Block, density: LinearDensity, theta: Array, b: Array) -> _RowSums:
    """A row sees θ and b only through η and the family's own parameters."""
    size, own = len(theta), density.own_size(block.levels.space)
    params = block.params(theta, b.dtype)

    def of_a_row(row: Row) -> Expansion:
        x, z = jax.vmap(density.columns, -1, -1)(row)
        fixed = jax.vmap(density.fixed_part, -1)(params, row)
        eta = fixed + total(z[k] * b[k] for k in range(len(b)))

        def near(step: Array) -> Array:
            moved = theta + jnp.pad(step[1:], (size - own, 0))[:, None] if own else theta
            given = jax.vmap(jax.vmap(density.given_predictor, -1), (None, None, 0))
            return given(block.params(moved, b.dtype), row, eta + step[0].astype(b.dtype))

        value, gradient, curvature = expansion(near, 1 + own)
        gradient, curvature = stored((gradient, curvature[0] if not own else curvature))
        # Each coordinate that a row sees moves one of those, at this rate.
        rates = stored(jnp.concatenate([x, jnp.ones((own, z.shape[1]), b.dtype), z]))[:, None]
        if own:
            inner = np.r_[np.zeros(len(x), int), 1 + np.arange(own), np.zeros(len(z), int)]
            gradient, curvature = gradient[inner], pairs.of_matrix(curvature[inner][:, inner])
        return value, gradient * rates, curvature * stored(pairs.outer(rates, rates))

    return _sorted_out(*block.over_rows(of_a_row, b.dtype), size, own, len(b))


def _sorted_out(
    value: Array, gradient: Array, curvature: Array, size: int, own: int, dim: int
) -> _RowSums:
    """A row sees the coefficients, the family's `own` parameters and b, in that order. In θ the
    coordinates of Λ lie between the first two, and the rows' derivatives in those are 0."""
    seen, unseen = len(gradient), -1
    coefficients = seen - own - dim
    of_root = np.full(size - own - coefficients, unseen)
    # Where each coordinate of θ and b is in the gradient, and each pair of them in the curvature.
    place = np.concatenate([np.arange(coefficients), of_root, np.arange(coefficients, seen)])
    both_seen = np.outer(place != unseen, place != unseen)
    place_of_pair = np.where(both_seen, pairs.places(seen)[np.ix_(place, place)], unseen)

    def entries(sums: Array, index: np.ndarray) -> Array:
        return jnp.where(index[..., None, None] == unseen, 0, pick(sums, index.clip(0)))

    return _RowSums(
        value=value,
        in_theta=entries(gradient, place[:size]),
        in_b=gradient[seen - dim :],
        twice_in_theta=entries(curvature, place_of_pair[np.triu_indices(size)]),
        crossed=entries(curvature, place_of_pair[:size, size:]),
        twice_in_b=entries(curvature, place_of_pair[size:, size:]),
    )
