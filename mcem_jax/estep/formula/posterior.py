"""Each level's posterior mode, its curvature there, and how both move with the parameters."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, namespace
from mcem_jax.estep.formula.rows import Rows
from mcem_jax.kernels import climbing, linalg
from mcem_jax.kernels.small import contract
from mcem_jax.model.problems.linear import ETA

# A third derivative is a difference of second ones, over this share of the posterior SD of η. Its
# error only makes the latents follow less closely, which costs draws and adds no bias.
_NUDGE = {"float32": 1e-2, "float64": 1e-4}
_LEAST_NUDGE = 1e-15  # keeps that step off 0 where an SD is 0, and any error then does not count
# A stretch that does not turn the whitened draws must swing a narrow ridge about. Beyond this rate
# its terms in the information would be too large to cancel in float32, so that level does without.
_WIDEST_SWING = 10.0


class Posterior(NamedTuple):
    """The normal approximation to each level's posterior. Arrays end in (levels, replicates).

    For a change δ in ψ, a draw u moves to mode + shift δ + exp(stretch δ) (u - mode).
    """

    mode: Array  # (dim, ...)
    root: Array  # (dim, dim, ...): of its covariance
    rates: Array  # (ψ, dim, 1 + dim, ...): the shift, and beside it the stretch
    curvature: Array  # (dim, dim, ...): of the log-likelihood in the effects b = Λu

    @property
    def cov(self) -> Array:
        return contract("ijlr,kjlr->iklr", self.root, self.root)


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


def find(rows: Rows, start: Array, is_real: Array, follows: bool) -> Posterior:
    """Climb to the modes from `start`. The rates are 0 unless the latents follow the parameters."""
    xp = rows.xp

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
    posterior = Posterior(mode, root, mode, curvature)
    shift = _shift(rows, posterior, gradient, bends)
    stretch = _stretch(rows, posterior, shift, _third_derivatives(rows, posterior, eta, bends))
    rates = xp.concatenate([shift[:, :, None], stretch], 2)
    return posterior._replace(rates=xp.where(follows & xp.isfinite(rates), rates, 0))


def plus_for_root(array: Array, of_root: Array) -> Array:
    """Add a term to the last entries of the first axis, which are those of Λ in ψ."""
    first = len(array) - len(of_root)
    return namespace(array).concatenate([array[:first], array[first:] + of_root])


def _shift(rows: Rows, posterior: Posterior, gradient: Array, bends: list[Array]) -> Array:
    """Return (ψ, dim, ...), the derivative of the mode, by the implicit function theorem."""
    xp, units = rows.xp, rows.root_rates
    # These are the rates of the gradient in b, first for the coefficients and then for Λ.
    crossed = [rows.sum_with_z(design, bends[at])[..., 0, :] for at, design in rows.predictors]
    moved = contract("eij,jlr->eilr", units, posterior.mode)
    crossed.append(-contract("kilr,eilr->eklr", posterior.curvature, moved))
    pull = contract("kjr,qklr->qjlr", rows.root, xp.concatenate(crossed))
    pull = plus_for_root(pull, contract("eij,ilr->ejlr", units, gradient))
    return contract("ijlr,qjlr->qilr", posterior.cov, pull)


def _third_derivatives(
    rows: Rows, posterior: Posterior, eta: Array, bends: list[Array]
) -> list[Array]:
    """Return the derivative in η of each of the `bends`."""
    xp, z = rows.xp, rows.data.z
    spread = contract("ijr,jklr->iklr", rows.root, posterior.root)
    variances = (spread * spread).sum(1)
    if z is not None:
        squares = rows.sum(z * z, xp.ones_like(eta)) / rows.sum(None, xp.ones_like(eta))
        variances = variances * xp.nan_to_num(squares[:, :, 0])
    step = (_NUDGE[rows.dtype] * xp.sqrt(variances.sum(0)) + _LEAST_NUDGE)[:, None, None]
    beside = rows.expand(eta + step, in_own=True)
    return [(beside.hessian.get((ETA, at), 0.0) - bend) / step for at, bend in enumerate(bends)]


def _stretch(rows: Rows, posterior: Posterior, shift: Array, thirds: list[Array]) -> Array:
    """Return (ψ, dim, dim, ...), a matrix S for which SC + CSᵀ is the rate of the covariance C.

    That is -½ C times any matrix whose symmetric part is the rate of the precision.
    """
    xp, units = rows.xp, rows.root_rates

    def curvature_rates(design: Array | None, third: Array) -> Array:
        columns = [rows.sum_with_z(design, rows.times_z(k, third)) for k in range(rows.dim)]
        return -xp.stack(columns, 1)[..., 0, :]

    effect_rates = plus_for_root(
        contract("ijr,qjlr->qilr", rows.root, shift),
        contract("eij,jlr->eilr", units, posterior.mode),
    )
    rates = contract("qklr,kijlr->qijlr", effect_rates, curvature_rates(rows.data.z, thirds[ETA]))
    direct = [curvature_rates(design, thirds[at]) for at, design in rows.predictors]
    rates += xp.concatenate([*direct, xp.zeros_like(rates[-len(units) :])])
    # The precision is I + ΛᵀHΛ, for the curvature H in the effects.
    half = contract("qijlr,jkr->qiklr", rates, rows.root)
    of_precision = contract("ijr,qiklr->qjklr", rows.root, half)
    # A change E in Λ counts as 2ΛᵀHE, which holds b still wherever the data fix it.
    curved_root = contract("ijlr,jkr->iklr", posterior.curvature, rows.root)
    through_root = contract("ijlr,eik->ejklr", curved_root, units)
    of_precision = plus_for_root(of_precision, 2 * through_root)
    stretch = contract("ijlr,qjklr->qiklr", -0.5 * posterior.cov, of_precision)
    if rows.dim == 1:
        return stretch
    # With the symmetric form instead, the whitened draws would not turn at all.
    skew = through_root - through_root.swapaxes(1, 2)
    swing = contract("ijlr,ejklr->eiklr", 0.5 * posterior.cov, skew)
    return plus_for_root(stretch, swing * (xp.abs(swing).max((0, 1, 2)) < _WIDEST_SWING))
