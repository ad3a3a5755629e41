"""The working model of one linear predictor, and its restricted variances."""

from collections.abc import Container
from itertools import islice

import numpy as np

from mcem_jax.arrays import Columns, namespace
from mcem_jax.glmm.working import bounds
from mcem_jax.glmm.working.strata import Stratum
from mcem_jax.kernels.normal.climbing import Climb
from mcem_jax.kernels.normal.likelihood import Likelihood
from mcem_jax.kernels.normal.matrices import inverse_roots, symmetric
from mcem_jax.kernels.normal.products import Design
from mcem_jax.kernels.normal.variances import Point
from mcem_jax.model.problems.normal import NormalColumns

_ARRIVED = 1e-7  # a gain in deviance that would move no standard error by 0.02% of its own


def design_of(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, strata: list[Stratum]
) -> Design:
    """Return the rows of a working model. Each array has replicates on a first axis, or one entry
    there for them all. A model with no random term has one effect that is always 0."""
    rows = y.shape[1]
    zs = [stratum.z[None] for stratum in strata] or [np.zeros((1, rows, 1))]
    codes = [stratum.codes for stratum in strata] or [np.zeros(rows, int)]
    roots = None if weights is None else namespace(weights).sqrt(weights)[..., None]
    return Design(NormalColumns(y[..., None], x, zs, roots), codes)


def blocks_of(strata: list[Stratum]) -> list[list[int]]:
    """Return each stratum's sizes of correlated effects, as a `Likelihood` takes them."""
    return [stratum.sizes for stratum in strata] or [[]]


class WorkingModel:
    """y = xβ + Σ z b + e, where e has the variance `scale` over the `weights`.

    Attributes:
        x: that of the design, which the replicates share or are `alike` to.
        start: the likelihood at the variances that the fit has.
        is_free: which of those were estimated.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        x: np.ndarray,
        weights: np.ndarray | None,
        strata: list[Stratum],
        scale: np.ndarray,
        rows: np.ndarray,
        fixed: Container[str],
        has_a_free_scale: bool,
    ) -> None:
        self.likelihood, self.x, self.weights, self.strata = likelihood, x, weights, strata
        entries = [stratum.entries for stratum in strata]
        held = [is_held for stratum in strata for is_held in stratum.held(fixed)]
        self.is_free = ~np.array([*held, not has_a_free_scale])
        self._climb = Climb(likelihood, likelihood.products, rows, True, self.is_free, _ARRIVED)
        self.start = self._climb.at(np.column_stack([*entries, scale]))

    def after_one_step(self) -> Point:
        """Return the restricted variances of a response that is not normal.

        The exact likelihood has no slope at the fit, whatever the working one has. But at a
        variance of 0 it falls, and there the two agree.
        """
        start = self.start
        if not self.is_free.any():
            return start
        is_zero = np.zeros(start.variances.shape, bool)
        for span, size in start.blocks:
            is_zero[:, span] = (start.variances[:, span] == 0) & (size == 1)
        falling = np.where(is_zero, np.maximum(start.unrestricted_gradient, 0), 0)
        gradient = falling + start.restriction_gradient
        return self._climb.at(start.scored(self.is_free, gradient)[0])

    def at_the_maximum(self) -> Point:
        """Return the restricted variances of a normal response."""
        return self._climb.at(self._climb.highest(self.start).variances)

    def slopes(self, point: Point, is_exact: bool) -> np.ndarray:
        """Return the slopes of the coefficients' covariance along independent directions of the
        variances.

        An exact model has lmerTest's df where `bounds` can stop them from jumping: its information
        is the observed one, and a variance of 0 counts as known. Otherwise every variance counts as
        free, with the expected information, in which an edge is no corner.
        """
        is_known, is_inside = self._edges(point)
        is_known &= is_exact
        is_free = self.is_free & ~is_known
        is_kept = is_free[:, None] & is_free[..., None]
        hessian = point.expected_hessian * is_kept
        if is_exact and self.is_free.all():
            observed = point.observed_hessian * is_kept
            is_definite = _rank(observed) == is_free.sum(1)
            hessian = np.where((is_inside & is_definite)[:, None, None], observed, hessian)
        directions = 2**0.5 * inverse_roots(hessian)
        return np.einsum("rkd,rkab->rdab", directions, point.cov_slopes)

    def _error_root(self, point: Point) -> np.ndarray:
        """Return a root of the variances' covariance, by their expected information."""
        return 2**0.5 * inverse_roots(point.expected_hessian * self.is_free * self.is_free[:, None])

    def kenward_and_roger(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return their covariance of the coefficients, and the `slopes` that their df rest on.

        Estimating the variances makes the coefficients vary more, and their plain covariance too
        small. Each of the two is half of that covariance's bend over the variances' errors.
        """
        directions = self._error_root(point)
        slopes = np.einsum("rkd,rkab->rdab", directions, point.cov_slopes)
        return point.cov - point.cov_bend(directions), slopes

    def residual_part(self, point: Point) -> np.ndarray:
        """Return the part of the coefficients' covariance that the residual gives."""
        return point.cov_slopes[:, -1]

    def residual_df(self, point: Point) -> np.ndarray:
        """Return the df of the residual variance, which are infinite if it is held."""
        root = self._error_root(point)[:, -1]
        with np.errstate(divide="ignore"):
            return 2 / np.vecdot(root, root)

    def _edges(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return which variances are 0 and have bounds, and whether no other is on an edge."""
        is_known, is_inside = np.zeros(point.variances.shape, bool), np.ones(len(point.scale), bool)
        blocks = iter(point.blocks)
        for stratum in self.strata:
            has_bounds = bounds.has_bounds(stratum, self.strata)
            for span, size in islice(blocks, len(stratum.sizes)):
                if size == 1 and has_bounds:
                    is_known[:, span] = point.variances[:, span] == 0
                else:
                    is_inside &= _rank(symmetric(point.variances[:, span], size)) == size
        return is_known, is_inside

    def _covariances(self, point: Point) -> list[np.ndarray]:
        found, first = [], 0
        for stratum in self.strata:
            (rows, columns), cov = stratum.places, np.zeros(stratum.cov.shape)
            cov[:, rows, columns] = cov[:, columns, rows] = point.variances[
                :, first : first + len(rows)
            ]
            found.append(cov)
            first += len(rows)
        return found

    def sds(self, point: Point) -> Columns:
        pairs = zip(self.strata, self._covariances(point), strict=True)
        return {name: sd for stratum, cov in pairs for name, sd in stratum.sds(cov).items()}

    def solved_columns(self, point: Point) -> np.ndarray:
        """Return V⁻¹x, (replicates, rows, columns), for the covariance V of the response."""
        design, count = self.likelihood.design, len(point.scale)
        ratios, left = self.likelihood.matrices(point.ratios), design.x
        pulls = [
            np.zeros((count, codes.max() + 2, dim, self.x.shape[1]))  # the last takes the padding
            for codes, dim in zip(design.codes, design.dims, strict=True)
        ]
        for members, solved in self.likelihood.solved(self.likelihood.products, point.ratios):
            for pull, levels, projection in zip(pulls, members, solved.projections, strict=True):
                pull[:, levels] = projection[..., :-1]
        for z, codes, ratio, pull in zip(design.z, design.codes, ratios, pulls, strict=True):
            left = left - (z[..., None] * (ratio[:, None] @ pull).take(codes, 1)).sum(2)
        roots = 1.0 if self.weights is None else np.sqrt(self.weights)[..., None]
        return left * roots / point.scale[:, None, None]


def _rank(matrices: np.ndarray) -> np.ndarray:
    """Return how many of each one's eigenvalues are positive."""
    return np.count_nonzero(abs(inverse_roots(matrices)).max(1), 1)
