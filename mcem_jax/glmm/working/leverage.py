"""The bias and the df of a sandwich, under the working model.

The clusters' scores are taken at the estimate, which each has pulled its own way. So a sandwich is
too small, and it is noisy where a few clusters decide a contrast. Bell and McCaffrey (2002) give
both effects for one contrast. For several, Pustejovsky and Tipton (2018) match a Wishart matrix.
"""

from functools import cached_property

import numpy as np

from mcem_jax.glmm.design.groupings import level_sums
from mcem_jax.glmm.working.corrections import Restricted
from mcem_jax.kernels.normal.matrices import root_of

_WHOLE = 1 - 1e-6  # a leverage at which one cluster alone decides some direction
_INVOLVED = 1e-6  # the share of a contrast's variance in such a direction, beyond rounding
_MOST_PAIRED = (
    2048  # coefficients times contrasts; beyond, pairs of clusters are left out of the df
)


class Leverage:
    """That of one fit's clusters, in coordinates in which the working covariance is the identity.

    Attributes:
        clusters: each row's.
        copies: how many clusters each stands for, as a row does that has a frequency weight.
    """

    def __init__(self, restricted: Restricted, clusters: np.ndarray, copies: np.ndarray) -> None:
        model, point = restricted
        self.root = root_of(point.cov[0])
        self.x, self.clusters, self.copies = model.x @ self.root, clusters, copies
        self.solved = model.solved_columns(point)[0] @ self.root / copies[clusters, None]

    @cached_property
    def _decided(self) -> np.ndarray:
        """The directions that only one cluster informs on, as columns."""
        totals = level_sums(np.vecdot(self.x, self.solved), self.clusters)
        found = [self.root[:, :0]]
        for cluster in np.flatnonzero(totals >= _WHOLE):
            own = self.clusters == cluster
            leverages, directions = np.linalg.eigh(self.x[own].T @ self.solved[own])
            found.append(directions[:, leverages >= _WHOLE])
        return np.hstack(found)

    def of(self, contrasts: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the matrix that shrinks the contrasts' values by the sandwich's bias, and its df.
        Both are NaN if one cluster decides some part of the contrasts."""
        axes, triangle = np.linalg.qr((contrasts @ self.root).T)
        if ((axes.T @ self._decided) ** 2).sum() > _INVOLVED:
            return np.nan * triangle, np.nan
        # (clusters, coefficients, contrasts): each cluster's information, times the contrasts.
        pulls = [
            level_sums(self.x.T * column, self.clusters).T for column in (self.solved @ axes).T
        ]
        moved = np.stack(pulls, -1)
        variances = axes.T @ moved - moved.mT @ moved  # of each cluster's part in the estimates
        expected = np.tensordot(self.copies, variances, 1)
        values, vectors = np.linalg.eigh(expected)
        whitening = vectors / np.sqrt(values) @ vectors.T
        count = self.copies.sum()  # the sandwich has the factor count / (count - 1)
        shrinking = expected @ whitening * np.sqrt(count / (count - 1))
        df = self._wishart_df(whitening @ variances @ whitening, moved @ whitening)
        return triangle.T @ shrinking @ np.linalg.inv(triangle.T), df

    def _wishart_df(self, variances: np.ndarray, moved: np.ndarray) -> float:
        """Return the df that give the sandwich's entries their total variance. Two clusters' parts
        have the covariance -BᵀB, for their two matrices B in `moved`."""

        def spread(matrices: np.ndarray) -> float:
            traces = np.einsum("gss->g", matrices)
            return self.copies @ (np.einsum("gst,gts->g", matrices, matrices) + traces**2)

        clusters, width, size = moved.shape
        total = spread(variances)
        if width * size <= _MOST_PAIRED:
            flat = moved.reshape(clusters, -1)
            pairs = (flat.T * self.copies @ flat).reshape(width, size, width, size)
            total += (
                (pairs**2).sum() + np.einsum("asbt,atbs", pairs, pairs) - spread(moved.mT @ moved)
            )
        return size * (size + 1) / total
