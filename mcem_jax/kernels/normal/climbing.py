"""The highest maximum in the variances, by Fisher's scoring from several starts.

An unbalanced likelihood can have two. One fits the coefficients mostly between the levels, with a
small variance, and the other within them, with a large one. Scoring from either extreme finds its
own. Where there is only one, each start soon joins the first.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from mcem_jax.kernels.normal.likelihood import Likelihood
from mcem_jax.kernels.normal.products import Products
from mcem_jax.kernels.normal.variances import Point

_MOST_STEPS = 60  # with halvings; a balanced design takes one, and most others four
_LARGE = 1e4  # times a variance's standard error at 0, at which its effects are as good as fixed
_MOST_MIXED = 3  # effects, up to which each combination of the two extremes is a start
_CHEAP = 2**12  # entries in a replicate's matrices, beyond which only the two extremes are
_JOINED = 0.25  # a squared distance in standard errors, within which two starts have met
_ALIKE = 0.2  # or else a share of each variance, for data that are too many to meet so soon


class Summit(NamedTuple):
    """The best point that each replicate has reached."""

    variances: np.ndarray
    deviance: np.ndarray
    beta: np.ndarray
    hessian: np.ndarray  # the expected one; see `Point`

    @classmethod
    def of(cls, point: Point) -> "Summit":
        deviance = np.nan_to_num(point.deviance, nan=np.inf)
        return cls(
            point.variances.copy(), deviance, point.beta.copy(), point.expected_hessian.copy()
        )

    def improve(self, replicates: np.ndarray, other: "Summit", by: float = 0) -> np.ndarray:
        """Take on the other's points for these replicates, and return where they are better."""
        is_better = other.deviance < self.deviance[replicates] - by
        for own, others in zip(self, other, strict=True):
            own[replicates[is_better]] = others[is_better]
        return is_better

    def is_near(self, replicates: np.ndarray, variances: np.ndarray) -> np.ndarray:
        own = self.variances[replicates]
        gap = (variances - own) / own[:, -1:]
        distance = np.vecdot((self.hessian[replicates] @ gap[..., None])[..., 0], gap) / 2
        return (distance < _JOINED) | (abs(variances - own) <= _ALIKE * abs(own)).all(1)


class Climb(NamedTuple):
    """One likelihood, of which the variances that are free are to be found.

    Attributes:
        rows: how many there are, in every replicate or in each.
        tolerance: a gain in deviance that is not worth a step.
    """

    likelihood: Likelihood
    products: Products
    rows: float | np.ndarray
    is_restricted: bool
    is_free: np.ndarray
    tolerance: float

    def at(self, variances: np.ndarray, replicates: np.ndarray | None = None) -> Point:
        products, rows = self.products, self.rows
        if replicates is not None and len(replicates) < len(products.within):
            rows = np.broadcast_to(rows, len(products.within))[replicates]
            products = products.of(replicates)
        return Point(self.likelihood, products, variances, rows, self.is_restricted)

    def highest(self, start: Point) -> Summit:
        best = self._from(start, None)
        for variances in self._extremes(best):
            best.improve(
                np.arange(len(variances)), self._from(self.at(variances), best), self.tolerance
            )
        return best

    def _from(self, start: Point, rival: Summit | None) -> Summit:
        """Climb until little is left to gain, or the rival is near. A step that fails is halved."""
        best, (target, gain) = Summit.of(start), start.scored(self.is_free)
        active = np.arange(len(gain))
        for _ in range(_MOST_STEPS):
            active = active[gain[active] > self.tolerance]
            if rival is not None:
                active = active[~rival.is_near(active, target[active])]
            if not len(active):
                break
            point = self.at(target[active], active)
            has_risen, (onward, promised) = (
                best.improve(active, Summit.of(point)),
                point.scored(self.is_free),
            )
            halfway = (best.variances[active] + target[active]) / 2
            target[active] = np.where(has_risen[:, None], onward, halfway)
            gain[active] = np.where(has_risen, promised, gain[active] / 2)
        return best

    def _extremes(self, best: Summit) -> Iterator[np.ndarray]:
        """Yield starts at which each effect that is free has a variance of 0, or a large one."""
        design, blocks = self.likelihood.design, self.likelihood.blocks
        is_variance = np.zeros(len(self.is_free), bool)
        for span, size in blocks:
            is_variance[span] = np.equal(*np.tril_indices(size))
        places = np.flatnonzero(is_variance & self.is_free)
        if not len(places):
            return
        zeros = best.variances * ~np.append(self.is_free[:-1], False)
        zeros[:, -1] = best.variances[:, -1]
        # At 0, a variance's standard error is about the residual's over a level's sum of squares.
        squares = np.ones(zeros.shape)
        for span, directions, z, codes in zip(
            self.likelihood.spans, self.likelihood.directions, design.z, design.codes, strict=True
        ):
            of_effects = np.einsum("rna,rna->ra", z, z) / (codes.max() + 1)
            squares[:, span] = of_effects @ np.einsum("iaa->ai", directions)
        large = np.maximum(_LARGE * zeros[:, -1:] / squares[:, places], best.variances[:, places])
        size = sum(np.dot(design.dims, [own.size for own in members]) for members in design.sets)
        is_cheap = len(places) <= _MOST_MIXED and size * sum(design.dims) <= _CHEAP
        for is_large in product((0, 1), repeat=len(places)) if is_cheap else (0, 1):
            start = zeros.copy()
            start[:, places] = large * is_large
            yield start
