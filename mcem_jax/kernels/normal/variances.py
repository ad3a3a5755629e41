"""The likelihood, restricted or not, as a function of the variances alone.

The coordinates are the entries of the groupings' covariances, and last the residual variance. The
covariance of the response is linear in them, so in a balanced design one step of Fisher's scoring
reaches the maximum from anywhere; that is Rao's MINQUE. And a variance of 0 is an ordinary point,
with an information.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcem_jax.kernels.normal.likelihood import Expansion, Likelihood
from mcem_jax.kernels.normal.matrices import definite_inverse, inverse_roots, symmetric
from mcem_jax.kernels.normal.products import Products
from mcem_jax.kernels.normal.ratios import Block

_SWEEPS = 50  # through the blocks, for a step that an edge cuts short
_SETTLED = 1e-9  # a gain in deviance from a sweep, after which there is no more to be had
_LEAST_SHARE = 1e-3  # of the residual variance that one step may leave


class Point:
    """The likelihood at one value of the `variances`, (replicates, coordinates), with the best
    coefficients. Its derivatives are of the deviance, in units of the residual variance here."""

    def __init__(
        self,
        likelihood: Likelihood,
        products: Products,
        variances: np.ndarray,
        rows: float | np.ndarray,
        is_restricted: bool,
    ) -> None:
        self.blocks, self.variances, self.scale = likelihood.blocks, variances, variances[:, -1]
        self.ratios = variances[:, :-1] / self.scale[:, None]
        self._log_det, squares, _ = likelihood.expansions(products, self.ratios, None)
        self._of_x = Expansion._make(part[..., :-1, :-1] for part in squares)
        self._inverse = definite_inverse(self._of_x.value)[0]
        change = (self._inverse @ squares.value[:, :-1, -1:])[..., 0]
        self.beta = products.centre + change
        self._combination = np.column_stack([-change, np.ones(len(change))])
        self._squares = squares
        self._residual = squares.form(self._combination / np.sqrt(self.scale)[:, None])
        # These are what integrating out the coefficients adds, and the rows that it leaves.
        self._restriction = Expansion._make(0 * part for part in self._log_det)
        self._rows = self._left = rows
        if is_restricted:
            self._restriction = self._of_x.log_det(np.eye(change.shape[1])[None])
            self._left = rows - change.shape[1]
        # From these coordinates to the ratios and the log of the residual variance.
        self._chain = np.tile(np.eye(variances.shape[1]), (len(variances), 1, 1))
        self._chain[:, :-1, -1] = -self.ratios

    @property
    def cov(self) -> np.ndarray:
        """The coefficients' covariance."""
        return self._inverse * self.scale[:, None, None]

    @cached_property
    def cov_slopes(self) -> np.ndarray:
        """(replicates, coordinates, coefficients, coefficients)."""
        by_ratio = -self._inverse[:, None] @ self._of_x.first @ self.cov[:, None]
        each = np.concatenate([by_ratio, self.cov[:, None]], 1)
        return np.einsum("rik,riab->rkab", self._chain, each)

    def cov_bend(self, directions: np.ndarray) -> np.ndarray:
        """Return the sum of the covariance's second derivatives along these directions, which are
        (replicates, coordinates, directions). It is linear in the scale of all the variances, so
        only their ratios bend it."""
        moves = self._chain[:, :-1] @ directions
        inverse = self._inverse
        first = np.einsum("rid,riab->rdab", moves, self._of_x.first)
        second = np.einsum("rij,rijab->rab", moves @ moves.mT, self._of_x.second)
        return inverse @ (2 * (first @ inverse[:, None] @ first).sum(1) - second) @ self.cov

    @property
    def deviance(self) -> np.ndarray:
        determinants = self._log_det.value + self._restriction.value
        return self._left * np.log(self.scale) + determinants + self._residual.value

    @property
    def unrestricted_gradient(self) -> np.ndarray:
        by_ratio = self._log_det.first + self._residual.first
        return self._chained(np.column_stack([by_ratio, self._rows - self._residual.value]))

    @property
    def restriction_gradient(self) -> np.ndarray:
        """What integrating out the coefficients adds to that."""
        by_scale = np.full(len(self.scale), self._left - self._rows)
        return self._chained(np.column_stack([self._restriction.first, by_scale]))

    @cached_property
    def expected_hessian(self) -> np.ndarray:
        by_ratios = -self._log_det.second - self._restriction.second
        mixed = self._log_det.first + self._restriction.first
        return self._bordered(by_ratios, mixed, np.full(len(mixed), self._left))

    @property
    def observed_hessian(self) -> np.ndarray:
        """It holds at a maximum that is on no edge."""
        pulls = np.einsum("riab,rb->ria", self._squares.first[:, :, :-1], self._combination)
        refitted = pulls @ self._inverse @ pulls.mT / self.scale[:, None, None]
        by_ratios = self._log_det.second + self._restriction.second + self._residual.second
        return self._bordered(by_ratios - 2 * refitted, -self._residual.first, self._residual.value)

    def _chained(self, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("ri,rik->rk", gradient, self._chain)

    def _bordered(self, inner: np.ndarray, mixed: np.ndarray, corner: np.ndarray) -> np.ndarray:
        whole = np.empty(self._chain.shape)
        whole[:, :-1, :-1] = inner
        whole[:, -1] = whole[:, :, -1] = np.column_stack([mixed, corner])
        return self._chain.mT @ whole @ self._chain

    def scored(
        self, is_free: np.ndarray, gradient: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances after a step of scoring in those that are free, and the deviance
        that it should gain. The gradient is the likelihood's own, unless one is given."""
        if gradient is None:
            gradient = self.unrestricted_gradient + self.restriction_gradient
        hessian = self.expected_hessian * is_free * is_free[:, None]
        here, gradient = self.variances / self.scale[:, None], gradient * is_free
        root = inverse_roots(hessian)
        target = here - (root @ (root.mT @ gradient[..., None]))[..., 0]
        is_outside = np.zeros(len(here), bool)
        for span, size in self.blocks:
            is_outside |= _least_eigenvalue(symmetric(target[:, span], size)) < 0
        if is_outside.any():
            metric = self._log_det.first + self._restriction.first
            within = _Quadratic(here, gradient, hessian, metric).take(is_outside)
            target[is_outside] = within.minimum(is_free, self.blocks)
        # A step that would leave no residual is cut short. The whole of it is, so it still climbs.
        fall = np.maximum(1 - target[:, -1:], 1 - _LEAST_SHARE)
        step = (target - here) * (1 - _LEAST_SHARE) / fall
        gain = -np.vecdot(gradient + (hessian @ step[..., None])[..., 0] / 2, step)
        return (here + step) * self.scale[:, None], gain


class _Quadratic(NamedTuple):
    """The deviance near a point. In a balanced design a block's Hessian is tr(M Δ M Δ), for the
    matrix M whose inner products with the coordinates' directions are the `metric`."""

    here: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    metric: np.ndarray

    def take(self, replicates: np.ndarray) -> "_Quadratic":
        return _Quadratic._make(part[replicates] for part in self)

    def minimum(self, is_free: np.ndarray, blocks: list[Block]) -> np.ndarray:
        """Return the least point at which every block is a covariance, one block at a time."""
        point = self.here.copy()
        blocks = [*blocks, Block(slice(-1, None), 1)]
        roots = [inverse_roots(self.hessian[:, span, span]) for span, _ in blocks]
        is_moving = np.ones(len(point), bool)
        for _ in range(_SWEEPS):
            before = point.copy()
            for (span, size), root in zip(blocks, roots, strict=True):
                slope = self.gradient + (self.hessian @ (point - self.here)[..., None])[..., 0]
                target = point[:, span] - (root @ (root.mT @ slope[:, span, None]))[..., 0]
                target = np.maximum(target, 0) if size == 1 else self._nearest(target, span, size)
                moves = is_free[span] & is_moving[:, None]
                point[:, span] = np.where(moves, target, point[:, span])
            move = point - before
            is_moving &= np.vecdot((self.hessian @ move[..., None])[..., 0], move) > _SETTLED
            if not is_moving.any():
                break
        return point

    def _nearest(self, entries: np.ndarray, span: slice, size: int) -> np.ndarray:
        """Return the covariance that is nearest in that metric, as Amemiya (1985) found it."""
        lower = np.tril_indices(size)
        metric = symmetric(self.metric[:, span] / np.where(np.equal(*lower), 1, 2), size)
        back = inverse_roots(metric)
        forth = metric @ back
        values, vectors = np.linalg.eigh(forth.mT @ symmetric(entries, size) @ forth)
        root = back @ vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return (root @ root.mT)[:, *lower]


def _least_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0]
    return np.linalg.eigvalsh(np.nan_to_num(matrices))[:, 0]
