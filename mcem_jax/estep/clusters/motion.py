"""How the normal approximation moves with ψ, so that the draws can follow it.

Any motion leaves the score and the information unbiased. A good one takes away most of their noise.
"""

from typing import NamedTuple, Self

import numpy as np

from mcem_jax.estep.clusters.approximation import Approximation, Factor, times_by_level
from mcem_jax.estep.clusters.design import Design, Predictors
from mcem_jax.estep.clusters.layout import added, inner_products
from mcem_jax.kernels.normal.matrices import eigh, product
from mcem_jax.model.problems.linear import ETA


class Proposal(NamedTuple):
    """The approximation and its rates in ψ. Each array has replicates on its first axis.

    For a change δ in ψ the mean moves by `shift` δ. The outer effects' distances from it are
    multiplied by the inverse of I - `outer_stretch` δ, and the inner by I + `inner_stretch` δ.

    Attributes:
        outer_bends: (outer entries of Λ, the same, clusters, width, width), a further second
            derivative of that multiplier. It matters where the data say little of each effect.
        eta_rates: (ψ, rows), those of η at the mean.
        pulls: (dim, rows), by which an inner level's mean answers a rise in each row's η.
        inner_stretch: (entries of Λ, levels, dim, dim). It holds Λu still where the data fix that.
    """

    mean: np.ndarray
    eta: np.ndarray  # (rows,), at the mean
    inner_root: np.ndarray  # (levels, dim, dim)
    outer_root: np.ndarray  # (clusters, width, width)
    inner_log_volumes: np.ndarray  # the logs of those roots' determinants
    outer_log_volumes: np.ndarray
    shift: np.ndarray  # (ψ, latents)
    inner_stretch: np.ndarray
    outer_stretch: np.ndarray  # (ψ, clusters, width, width)
    outer_bends: np.ndarray
    eta_rates: np.ndarray
    pulls: np.ndarray
    factor: Factor
    weights: np.ndarray  # (rows,), in that factor

    @classmethod
    def of(cls, design: Design, at: Predictors, near: Approximation) -> Self:
        layout, factor, dim = design.layout, near.factor, design.layout.dim
        shift, eta_rates = _shift(design, at, near)
        inner_cov = factor.inner_cov.reshape(len(shift), -1, dim, dim)
        weighted = at.loadings[:, :dim] * near.weights[:, None]
        pulls = -np.einsum("rnab,rbn->ran", inner_cov.take(layout.levels, 1), weighted)
        products = pulls[:, None, :, None] * at.loading_rates[:, :, None, :dim]
        inner_stretch = added(products, layout.levels, inner_cov.shape[1])
        precision_rates = _precision_rates(design, at, near, eta_rates)
        outer_stretch = product(factor.outer_cov[:, None], precision_rates) / -2
        own = outer_stretch[:, design.spans[-1]][:, design.outer_entries]
        half = product(own[:, None], own[:, :, None])
        half -= product(factor.outer_cov[:, None, None], _half_of_precision_bends(design, at, near))
        inner_root, inner_log_volumes = _root(inner_cov)
        outer_root, outer_log_volumes = _root(factor.outer_cov)
        return cls(
            mean=near.mean,
            eta=at.eta(layout, near.mean),
            inner_root=inner_root,
            outer_root=outer_root,
            inner_log_volumes=inner_log_volumes,
            outer_log_volumes=outer_log_volumes,
            shift=shift,
            inner_stretch=np.moveaxis(inner_stretch, -1, 2),
            outer_stretch=outer_stretch,
            outer_bends=(half + half.swapaxes(1, 2)) / 2,
            eta_rates=eta_rates,
            pulls=pulls,
            factor=factor,
            weights=near.weights,
        )

    def mean_bends(self, design: Design, at: Predictors, gradients: np.ndarray) -> np.ndarray:
        """Return (replicates, gradients, ψ, ψ): the second derivatives of the outer effects' mean,
        times some gradients in those effects.

        Such a gradient is 0 but for noise, which a sharp posterior magnifies in the information.
        This term takes that noise away again.
        """
        layout, of_root = design.layout, design.spans[-1]
        forces = layout.joined(np.zeros((*gradients.shape[:2], layout.inner_size)), gradients)
        moves = self.factor.solved(layout, forces).take(layout.slots, -1)
        weighted = at.loading_rates * self.weights[:, None, None]
        rises = (moves * at.loadings[:, None]).sum(2)
        shift = self.shift.take(layout.slots, -1)[:, None]
        half = inner_products(weighted[:, None] * rises[:, :, None, None], shift)
        half += np.einsum("rjan,rsan->rsjn", weighted, moves) @ self.eta_rates[:, None].mT
        bends = np.zeros((*half.shape[:2], of_root.stop, of_root.stop))
        bends[:, :, of_root] = half
        return -bends - bends.mT


def _root(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symmetric root, under which each whitened draw stays nearest to one effect, and
    the log of its determinant."""
    values, vectors = eigh(np.nan_to_num(cov, posinf=0, neginf=0))
    sds = np.sqrt(abs(values))
    return product(vectors * sds[..., None, :], vectors.mT), np.log(sds).sum(-1)


def _shift(design: Design, at: Predictors, near: Approximation) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates of the mean, by the implicit function theorem, and those of η there."""
    layout, (*spans, of_root) = design.layout, design.spans
    direct = np.zeros((len(near.mean), of_root.stop, layout.rows))
    direct[:, spans[ETA]] = design.table.designs[ETA]
    direct[:, of_root] = (at.loading_rates * near.mean.take(layout.slots, -1)[:, None]).sum(2)
    slope_rates = -near.weights[:, None] * direct
    for number in range(ETA + 1, len(spans)):
        slope_rates[:, spans[number]] = (
            near.rows.bends(number)[:, None] * design.table.designs[number]
        )
    forces = slope_rates[:, :, None] * at.loadings[:, None]
    forces[:, of_root] += at.loading_rates * near.slopes[:, None, None]
    shift = near.factor.solved(layout, layout.gathered(forces))
    return shift, direct + (shift.take(layout.slots, -1) * at.loadings[:, None]).sum(2)


def _precision_rates(
    design: Design, at: Predictors, near: Approximation, eta_rates: np.ndarray
) -> np.ndarray:
    """Return (replicates, ψ, clusters, width, width), for the outer effects' own precision."""
    *spans, of_root = design.spans
    weight_rates = -near.rows.thirds(ETA)[:, None] * eta_rates
    for number in range(ETA + 1, len(spans)):
        weight_rates[:, spans[number]] -= (
            near.rows.thirds(number)[:, None] * design.table.designs[number]
        )
    squares = at.loadings[:, None] * at.loadings[:, :, None]
    products = weight_rates[:, :, None, None] * squares[:, None]
    half = at.loading_rates[:, :, None] * (at.loadings * near.weights[:, None])[:, None, :, None]
    products[:, of_root] += half + half.swapaxes(2, 3)
    inner, joining, outer = design.layout.parts(products)
    leaning = near.factor.leaning[:, None]
    half = leaning.mT @ (times_by_level(inner, leaning) / 2 - joining)
    return outer + half + half.mT


def _half_of_precision_bends(design: Design, at: Predictors, near: Approximation) -> np.ndarray:
    """Return half of its second derivatives in the outer entries of Λ, at fixed weights."""
    layout, rates = design.layout, at.loading_rates[:, design.outer_entries]
    weighted = rates * near.weights[:, None, None]
    half = weighted[:, :, None] * at.loadings[:, None, :, None]
    joining = layout.parts(half + half.swapaxes(2, 3)).joining
    absorbed = times_by_level(near.factor.inner_cov[:, None], joining)
    outer = slice(layout.dim, None)
    products = weighted[:, :, None, outer, None] * rates[:, None, :, None, outer]
    first = layout.entries - layout.clusters * layout.width**2
    own = added(products, layout.pairs[outer, outer] - first, layout.entries - first)
    through_inner = joining[:, :, None].mT @ absorbed[:, None]
    return own.reshape(through_inner.shape) - through_inner
