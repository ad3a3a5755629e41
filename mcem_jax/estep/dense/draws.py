"""Weighted draws of a part's normals, in opposite pairs. Arrays are (clusters, ..., draws)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Row, ceil_div
from mcem_jax.estep.clusters.design import variables
from mcem_jax.estep.dense.approximation import Normal, times
from mcem_jax.estep.dense.parts import Part
from mcem_jax.estep.dense.predictors import Linear
from mcem_jax.kernels import lattices
from mcem_jax.kernels.louis import BATCHES
from mcem_jax.model.expansions import Expansion

_AT_ONCE = 2**16  # rows times draws, which then stay near the cache
_FEWEST_PAIRS = 16  # at a time, for matrix products to run at full speed
SHIFTS = 2 * BATCHES  # of a lattice, each of which makes one stream
# A lattice gains little unless the weights fall away in the tails. So its draws are wider than the
# approximation, by these shares over the root of a cluster's normals. The shares are for these
# posterior SDs of η, since a row's likelihood is further from normal over a wider range.
_SDS, _WIDENINGS = (0.75, 1.5, 3.0, 6.0), (0.3, 0.7, 0.9, 1.4)


class Points(NamedTuple):
    """The first of each pair among some whitened draws, all from one batch of the sample.

    Attributes:
        log_ratios: of the standard normal density to the one that they come from.
        streams: to which each belongs. Different streams are independent.
    """

    half: np.ndarray
    log_ratios: np.ndarray
    streams: np.ndarray
    batch: int


class Draws(NamedTuple):
    """Some draws, of which the second half is opposite to the first."""

    white: np.ndarray
    u: np.ndarray
    rows: Expansion  # of each row's whole log-likelihood, without its count
    log_weights: np.ndarray

    @classmethod
    def of(cls, part: Part, at: Linear, near: Normal, points: Points) -> "Draws":
        half = points.half
        white = mirrored(half)
        u = near.mean[..., None] + mirrored(near.root @ half)
        middle = at.fixed[0] + times(at.loadings, near.mean)
        eta = middle[..., None] + mirrored(near.spread @ half)
        response: Row = {name: column[..., None] for name, column in part.table.response.items()}
        own = variables(at.fixed[1:, ..., None])
        rows = part.density.expand(response, eta, own) + part.density.expand_rest(response, own)
        log_volume = np.log(near.root.diagonal(0, 1, 2)).sum(1, keepdims=True)
        logs = (part.table.counts[:, None] @ rows.value)[:, 0] + log_volume
        logs += (summed(white, white) - summed(u, u)) / 2 + np.tile(points.log_ratios, 2)
        return cls(white, u, rows, np.where(np.isfinite(logs), logs, np.finfo(float).min))


def mirrored(half: np.ndarray) -> np.ndarray:
    return np.concatenate([half, -half], -1)


def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the sums of the products over the axis before the draws."""
    return np.einsum("...ns,...ns->...s", left, right)


def _pieces(part: Part, pairs: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield the numbers of the pairs to take at each time, with their batch."""
    longest = max(_AT_ONCE // (2 * part.rows.size), _FEWEST_PAIRS)
    for batch, own in enumerate(np.split(np.arange(pairs), BATCHES)):
        for numbers in np.array_split(own, ceil_div(len(own), longest)):
            yield numbers, batch


def independent(part: Part, draws: int, random: np.random.Generator) -> Iterator[Points]:
    """Yield a sample in which each pair is a stream."""
    for numbers, batch in _pieces(part, draws // (2 * BATCHES) * BATCHES):
        half = random.standard_normal((*part.normals.shape, len(numbers)))
        yield Points(half, np.zeros(half[:, 0].shape), numbers, batch)


def _widening(part: Part, near: Normal) -> np.ndarray:
    """Return (clusters, places, 1), how many times wider than the approximation the draws are."""
    is_row = part.table.counts > 0
    typical_sds = (near.sds * is_row).sum(1) / is_row.sum(1).clip(1)
    excess = np.interp(typical_sds, _SDS, _WIDENINGS) / np.sqrt(part.is_used.sum(1))
    return (1 + excess[:, None] * part.is_used)[..., None]


def on_lattices(
    part: Part, near: Normal, draws: int, random: np.random.Generator
) -> Iterator[Points]:
    """Yield a sample in which each stream is a lattice, with a random shift for each cluster."""
    from scipy.special import ndtri

    points = draws // (2 * SHIFTS)
    widening = _widening(part, near)
    lattice = lattices.lattice(points, len(part.places))
    shifts = random.random((*part.normals.shape, SHIFTS))
    for numbers, batch in _pieces(part, points * SHIFTS):
        streams, in_a_stream = np.divmod(numbers, points)
        shifted = shifts[..., streams] + lattice[:, in_a_stream]
        normals = ndtri(lattices.wrapped(shifted))
        half = widening * normals
        log_ratios = (summed(normals, normals) - summed(half, half)) / 2 + np.log(widening).sum(1)
        yield Points(half, log_ratios, streams, batch)
