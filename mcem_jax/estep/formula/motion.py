"""How each level's draws follow the parameters, and the terms that this adds to the information.

It is all small algebra on the sums over each level's rows that `posterior` and `sample` supply.
Arrays end in (levels, replicates), or in (levels, batches, replicates) for means over the draws.
`loadings` is Λ, as (dim, dim, replicates), so that the effects are b = Λu.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, namespace
from mcem_jax.estep.formula.posterior import Peak
from mcem_jax.kernels.small import (
    contract,
    inner_products,
    joined,
    merged_axes,
    padded,
    places_in_a_root,
    places_of_pairs,
)

# A stretch that does not turn the whitened draws must swing a narrow ridge about. Beyond this rate
# its terms in the information would be too large to cancel in float32, so that level does without.
_WIDEST_SWING = 10.0


class Posterior(NamedTuple):
    """This is the normal approximation to each level's posterior, and its motion.

    For a change δ in ψ, a draw u moves to mode + shift δ + exp(stretch δ) (u - mode).
    """

    mode: Array  # (dim, ...)
    root: Array  # (dim, dim, ...): of its covariance
    rates: Array  # (ψ, dim, 1 + dim, ...): the shift, and beside it the stretch
    curvature: Array  # (dim, dim, ...): of the log-likelihood in b


class LevelMeans(NamedTuple):
    """Each is a posterior mean times a draw's features: 1, and its distance from the mode."""

    crossed: Array  # (coefficients, dim, features, ...): the Hessian in the coefficients and b
    twice: Array  # (dim, dim, pairs of features, ...): the Hessian in b
    others: Array  # (3 dim + 1, features, ...): the gradients in u and in b, and the features


def _covariance(root: Array) -> Array:
    return contract("ijlr,kjlr->iklr", root, root)


def _units(loadings: Array) -> np.ndarray:
    """Return (entries, dim, dim), the derivative of Λ in each of its own entries."""
    return places_in_a_root(len(loadings), loadings.dtype.name)


def _plus_for_loadings(array: Array, term: Array) -> Array:
    """Add a term to the last entries of the first axis, which are those of Λ in ψ."""
    first = len(array) - len(term)
    return joined([array[:first], array[first:] + term])


def following(loadings: Array, peak: Peak, follows: bool) -> Posterior:
    """Return the posterior at a peak. Its rates are 0 unless the latents follow the parameters."""
    xp, cov = namespace(peak.mode), _covariance(peak.root)
    shift = _shift(loadings, peak, cov)
    rates = xp.concatenate([shift[:, :, None], _stretch(loadings, peak, cov, shift)], 2)
    rates = xp.where(follows & xp.isfinite(rates), rates, 0)
    return Posterior(peak.mode, peak.root, rates, peak.curvature)


def _shift(loadings: Array, peak: Peak, cov: Array) -> Array:
    """Return (ψ, dim, ...), the derivative of the mode, by the implicit function theorem."""
    units = _units(loadings)
    # These are the rates of the gradient in b, first for the coefficients and then for Λ.
    moved = contract("eij,jlr->eilr", units, peak.mode)
    crossed = joined([peak.crossed, -contract("kilr,eilr->eklr", peak.curvature, moved)])
    pull = contract("kjr,qklr->qjlr", loadings, crossed)
    pull = _plus_for_loadings(pull, contract("eij,ilr->ejlr", units, peak.gradient))
    return contract("ijlr,qjlr->qilr", cov, pull)


def _stretch(loadings: Array, peak: Peak, cov: Array, shift: Array) -> Array:
    """Return (ψ, dim, dim, ...), a matrix S for which SC + CSᵀ is the rate of the covariance C.

    That is -½ C times any matrix whose symmetric part is the rate of the precision.
    """
    xp, units = namespace(shift), _units(loadings)
    effect_rates = _plus_for_loadings(
        contract("ijr,qjlr->qilr", loadings, shift),
        contract("eij,jlr->eilr", units, peak.mode),
    )
    rates = contract("qklr,kijlr->qijlr", effect_rates, peak.curvature_in_effects)
    rates += padded(peak.curvature_in_coefficients, 0, len(units))
    # The precision is I + ΛᵀHΛ, for the curvature H in the effects.
    half = contract("qijlr,jkr->qiklr", rates, loadings)
    of_precision = contract("ijr,qiklr->qjklr", loadings, half)
    # A change E in Λ counts as 2ΛᵀHE, which holds b still wherever the data fix it.
    curved = contract("ijlr,jkr->iklr", peak.curvature, loadings)
    through_loadings = contract("ijlr,eik->ejklr", curved, units)
    of_precision = _plus_for_loadings(of_precision, 2 * through_loadings)
    stretch = contract("ijlr,qjklr->qiklr", -0.5 * cov, of_precision)
    if len(loadings) == 1:
        return stretch
    # With the symmetric form instead, the whitened draws would not turn at all.
    skew = through_loadings - through_loadings.swapaxes(1, 2)
    swing = contract("ijlr,ejklr->eiklr", 0.5 * cov, skew)
    return _plus_for_loadings(stretch, swing * (xp.abs(swing).max((0, 1, 2)) < _WIDEST_SWING))


def information(loadings: Array, posterior: Posterior, means: LevelMeans) -> Array:
    """Return (batches, ψ, ψ, replicates): the information's terms in which b or u moves.

    Each is the rate of b or of u in one coordinate, times a partner in another.
    """
    xp = namespace(posterior.mode)
    identity = np.eye(len(loadings), dtype=loadings.dtype)[..., None, None]
    # The standard effects are this matrix times the features.
    located = xp.concatenate([posterior.mode[:, None], identity + xp.zeros_like(posterior.root)], 1)
    effect_rates = _plus_for_loadings(
        contract("ijr,qjflr->qiflr", loadings, posterior.rates),
        contract("eij,jflr->eiflr", _units(loadings), located),
    )
    of_b = _paired(effect_rates, _partners_of_b(means, effect_rates))
    of_u = _paired(posterior.rates, _partners_of_u(loadings, posterior, means))
    half = xp.moveaxis((of_b + of_u).astype(float), 2, 0)
    return half + half.swapaxes(1, 2)


def _paired(rates: Array, partners: Array) -> Array:
    """Return (ψ, ψ, batches, replicates), summed over the effects, the features and the levels."""
    return inner_products(merged_axes(rates, 1, 3)[:, :, None], merged_axes(partners, 1, 3))


def _partners_of_b(means: LevelMeans, effect_rates: Array) -> Array:
    """Return (ψ, dim, features, levels, batches, replicates), from the rows' curvature."""
    twice = means.twice[:, :, places_of_pairs(effect_rates.shape[2])]
    partners = contract("kmfglsr,qmglr->qkflsr", -0.5 * twice, effect_rates)
    of_loadings = namespace(partners).zeros_like(partners[len(means.crossed) :])
    return partners - joined([means.crossed, of_loadings])


def _partners_of_u(loadings: Array, posterior: Posterior, means: LevelMeans) -> Array:
    """Return the same from the effects' own density, and from the second derivatives of Λu."""
    dim = len(loadings)
    in_latents, in_effects, products = namespace(means.others).split(means.others, [dim, 2 * dim])
    is_constant = (np.arange(len(products)) == 0)[:, None, None, None]
    partners = contract("qkglr,fglsr->qkflsr", posterior.rates, 0.5 * products)
    stretched = in_latents * ~is_constant * 0.5
    partners -= contract("qmklr,mflsr->qkflsr", posterior.rates[:, :, 1:], stretched)
    # The mean gradient in u is 0 but for noise. What the rows' curvature makes of that noise is
    # a control variate, without which a sharp posterior's mean gradient in b would be lost.
    step = contract("ijlr,jlsr->ilsr", _covariance(posterior.root), in_latents[:, 0])
    moved = contract("ijr,jlsr->ilsr", loadings, step)
    control = contract("ijlr,jlsr->ilsr", posterior.curvature, moved)
    pulls = control[:, None] * is_constant - in_effects
    return _plus_for_loadings(partners, contract("eik,iflsr->ekflsr", _units(loadings), pulls))
