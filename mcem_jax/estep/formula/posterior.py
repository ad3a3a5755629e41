"""Each level's posterior mode, and the derivatives of its log-likelihood there."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.estep.formula.rows import Rows
from mcem_jax.kernels import climbing, linalg
from mcem_jax.kernels.small import contract, joined
from mcem_jax.model.problems.linear import ETA

# A third derivative is a difference of second ones, over this share of the posterior SD of η. Its
# error only makes the latents follow less closely, which costs draws and adds no bias.
_NUDGE = {"float32": 1e-2, "float64": 1e-4}
_LEAST_NUDGE = 1e-15  # keeps that step off 0 where an SD is 0, and any error then does not count


class Peak(NamedTuple):
    """A peak is each level's mode, with the log-likelihood's derivatives there in b = Λu.

    Its arrays end in (levels, replicates).
    """

    mode: Array  # (dim, ...): of u
    root: Array  # (dim, dim, ...): of the inverse of the posterior's curvature in u
    gradient: Array  # (dim, ...)
    curvature: Array  # (dim, dim, ...)
    crossed: Array  # (coefficients, dim, ...): the derivative of the gradient in each coefficient
    curvature_in_effects: Array  # (dim, dim, dim, ...): the derivative of the curvature
    curvature_in_coefficients: Array  # (coefficients, dim, dim, ...)


def _root_of_cov(rows: Rows, curvature: Array, otherwise: Array | None = None) -> Array:
    half = contract("ijlr,jkr->iklr", curvature, rows.root)
    identity = np.eye(rows.dim, dtype=rows.dtype)[..., None, None]
    return linalg.inverse_root(identity + contract("jir,jklr->iklr", rows.root, half), otherwise)


def _root_if_not_concave(rows: Rows, bend: Array) -> Array | None:
    """Return a root that takes each row's curvature by its size, unless none could be needed.

    Unlike the curvature's diagonal, it keeps the direction of a narrow ridge.
    """
    if rows.dim == 1 or (rows.xp is np and not (bend > 0).any()):
        return None
    return _root_of_cov(rows, rows.sum_with_z(rows.data.z, rows.xp.abs(bend))[..., 0, :])


def _in_effects(rows: Rows, slope: Array, bend: Array) -> tuple[Array, Array]:
    """Return the log-likelihood's gradient and curvature in b, from the rows' at one draw."""
    z = rows.data.z
    return rows.sum(z, slope)[..., 0, :], -rows.sum_with_z(z, bend)[..., 0, :]


def peak(rows: Rows, start: Array, is_real: Array) -> Peak:
    """Climb to the modes from `start`."""

    def expand(u: Array) -> tuple[Array, Array, Array]:
        found = rows.expand(rows.eta(u[:, :, None]), in_own=False)
        bend = rows.spread_out(found.hessian[ETA, ETA], 1)
        gradient, curvature = _in_effects(rows, found.slope(ETA), bend)
        value = rows.sum(None, found.value)[0, :, 0] - (u * u).sum(0) / 2
        in_u = contract("ijr,ilr->jlr", rows.root, gradient) - u
        return value, in_u, _root_of_cov(rows, curvature, _root_if_not_concave(rows, bend))

    mode = climbing.modes(expand, start.astype(rows.dtype), is_real, rows.dtype)
    eta = rows.eta(mode[:, :, None])
    here = rows.expand(eta, in_own=True)
    bends = [rows.spread_out(here.hessian.get((ETA, at), 0.0), 1) for at, _ in rows.predictors]
    gradient, curvature = _in_effects(rows, here.slope(ETA), bends[ETA])
    root = _root_of_cov(rows, curvature, _root_if_not_concave(rows, bends[ETA]))
    thirds = _third_derivatives(rows, root, eta, bends)
    crossed = [rows.sum_with_z(design, bends[at])[..., 0, :] for at, design in rows.predictors]
    in_coefficients = [_curvature_rates(rows, design, thirds[at]) for at, design in rows.predictors]
    return Peak(
        mode=mode,
        root=root,
        gradient=gradient,
        curvature=curvature,
        crossed=joined(crossed),
        curvature_in_effects=_curvature_rates(rows, rows.data.z, thirds[ETA]),
        curvature_in_coefficients=joined(in_coefficients),
    )


def _third_derivatives(rows: Rows, root: Array, eta: Array, bends: list[Array]) -> list[Array]:
    """Return the derivative in η of each of the `bends`."""
    xp, z = rows.xp, rows.data.z
    spread = contract("ijr,jklr->iklr", rows.root, root)
    variances = (spread * spread).sum(1)
    if z is not None:
        squares = rows.sum(z * z, xp.ones_like(eta)) / rows.sum(None, xp.ones_like(eta))
        variances = variances * xp.nan_to_num(squares[:, :, 0])
    step = (_NUDGE[rows.dtype] * xp.sqrt(variances.sum(0)) + _LEAST_NUDGE)[:, None, None]
    beside = rows.expand(eta + step, in_own=True)
    return [(beside.hessian.get((ETA, at), 0.0) - bend) / step for at, bend in enumerate(bends)]


def _curvature_rates(rows: Rows, design: Array | None, third: Array) -> Array:
    """Return (columns, dim, dim, ...), the derivative of the curvature along a design."""
    columns = [rows.sum_with_z(design, rows.times_z(k, third)) for k in range(rows.dim)]
    return -rows.xp.stack(columns, 1)[..., 0, :]
