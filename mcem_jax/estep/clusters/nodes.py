"""The whitened points of a sample: the outer effects' draws, and each inner level's lattice."""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from mcem_jax.estep.clusters.layout import Layout
from mcem_jax.estep.lattice import STREAMS
from mcem_jax.kernels import lattices

# By an inner level's effects: the points in its lattice, and in two finer ones. Those are for
# effects whose SD in η is above these limits, since such a posterior may end in a cliff.
POINTS = {1: (8, 16, 32), 2: (13, 34, 89), 3: (34, 89, 233), 4: (89, 151, 377)}
_LARGE_SDS = 1.5, 3.0
QUADRATURE_DRAWS = 4
# By a cluster's outer effects: the draws in a stream from which a lattice serves them better.
_FOR_A_LATTICE = {1: 0, 2: 32, 3: 128, 4: 256, 5: 512, 6: 512}
# Only a posterior that is far from normal needs many draws, and it needs heavy tails too. Those may
# add so much to the variance of a log-likelihood, and so much at most to that of a weight.
_SPARE_VARIANCE, _HEAVIEST = 1e-4, 1.0
_QUANTILE = np.frompyfunc(NormalDist().inv_cdf, 1, 1)  # SciPy's takes longer to import than a fit


class Nodes(NamedTuple):
    """Arrays have replicates, or 1 for them all, and then streams on their first axes.

    Attributes:
        white: (clusters, width, draws in a stream), of the outer effects.
        log_volumes: (clusters, draws), the part of all space that each stands for.
        shifts: (dim, levels × draws), of the inner lattices; or None for a rule that
            is the same every time.
    """

    white: np.ndarray
    log_volumes: np.ndarray
    shifts: np.ndarray | None
    points: int  # in an inner lattice

    @classmethod
    def by_quadrature(cls, layout: Layout) -> Self:
        """Each outer effect is one SD from its mean, with signs that are the same every time."""
        shape = 1, 1, layout.clusters, layout.width, QUADRATURE_DRAWS // 2
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
        log_volume = layout.width * (1 + math.log(2 * math.pi)) / 2 - math.log(QUADRATURE_DRAWS)
        white = np.concatenate([signs, -signs], -1)
        return cls(white, np.full(white[..., 0, :].shape, log_volume), None, POINTS[layout.dim][0])

    @classmethod
    def drawn(
        cls, layout: Layout, draws: int, points: int, randoms: list[np.random.Generator]
    ) -> Self:
        """Return at least so many draws in all, with one generator for each replicate."""
        draws = 2 * math.ceil(draws / (2 * STREAMS))
        has_a_lattice = draws >= _FOR_A_LATTICE.get(layout.width, math.inf)
        outer = _on_a_lattice if has_a_lattice else _in_a_hypercube
        each = [outer(layout, draws, random) for random in randoms]
        white, log_proposals = map(np.stack, zip(*each, strict=True))
        lanes = draws * sum(len(bucket.levels) for bucket in layout.buckets)
        shifts = np.stack([random.random((STREAMS, layout.dim, lanes)) for random in randoms])
        return cls(white, -log_proposals - math.log(STREAMS * draws), shifts, points)

    def inner(self, dim: int, lanes: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of some lanes, (dim, points, lanes), and their log-volumes."""
        points = self.points
        shifts = 0.5 / points if self.shifts is None else self.shifts[..., None, lanes]
        moved = shifts + lattices.lattice(points, dim)[None, None, ..., None]
        white, log_proposal = _flat_topped(moved, 2)
        return white, -log_proposal - math.log(points)


def ample_points(layout: Layout, loadings: np.ndarray) -> int:
    """Return the points of the lattice that suits one replicate's loadings, (effects, rows)."""
    sd = np.sqrt((loadings[: layout.dim] ** 2).sum(0).mean())
    return POINTS[layout.dim][sum(sd > limit for limit in _LARGE_SDS)]


def _flat_topped(moved: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `lattices.flat_topped_at`, for points that have their dimension on this axis."""
    white, log_proposal = lattices.flat_topped_at(np.moveaxis(moved, axis, 0))
    return np.moveaxis(white, 0, axis), log_proposal


def _on_a_lattice(
    layout: Layout, draws: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    shifts = random.random((STREAMS, layout.clusters, layout.width, 1))
    return _flat_topped(shifts + lattices.lattice(draws, layout.width), 2)


def _in_a_hypercube(
    layout: Layout, draws: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return opposite pairs of draws, whose distances from the mean are a Latin hypercube."""
    shape = STREAMS, layout.clusters, layout.width, draws // 2
    strata = random.permuted(np.broadcast_to(np.arange(draws // 2), shape), axis=-1)
    tails = (strata + random.random(shape)).clip(lattices.INSIDE) / draws
    normal = _QUANTILE(tails).astype(float) * random.choice([-1.0, 1.0], shape)
    normal = np.concatenate([normal, -normal], -1)
    # The cube thickens the tails. It makes the weights vary by about 42 times its factor squared.
    thickening = math.sqrt(min(_HEAVIEST, STREAMS * draws * _SPARE_VARIANCE) / (42 * layout.width))
    log_proposal = -(normal**2 + math.log(2 * math.pi)) / 2 - np.log1p(3 * thickening * normal**2)
    return normal + thickening * normal**3, log_proposal.sum(2)
