"""Standard errors that swell while the steps gain nothing, as on a ridge that never ends."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, choose, diagonal, namespace
from mcem_jax.kernels.small import for_each
from mcem_jax.model.space import Space
from mcem_jax.newton.quadratic import Quadratic

LEVEL = 0.3  # standard errors: a step this short gains nothing that could explain growing SEs
# Times its least. Noise may do the first to a standard error, but not the second to one whose
# information is clear of its noise.
_UNSTEADY, _SWOLLEN = 3, 10
_FLAT = 2e-5  # an eigenvalue that marks the end of a ridge, where lattices err by as much


class Swelling(NamedTuple):
    """Since the steps were last longer than `LEVEL`. A coordinate with an edge is left out, since
    it swells on its way there too."""

    least: Array  # (P,): each coordinate's variance
    least_definite: Array  # of those from a definite information
    is_unsteady: Array  # at some time
    is_swollen: Array

    @classmethod
    def none(cls, theta: Array) -> "Swelling":
        xp = namespace(theta)
        unknown, no = xp.full(theta.shape, np.inf), xp.zeros(theta.shape[1:], bool)
        return cls(unknown, unknown, no, no)

    def after(self, model: Quadratic, space: Space) -> "Swelling":
        xp, variances = model.xp, diagonal(model.cov)
        has_no_edge = for_each(~space.is_bounded & ~space.mirrored, variances)
        variances = xp.where(has_no_edge & (variances > 0) & ~model.null.any(0), variances, np.nan)
        definite = xp.where(model.definite, variances, np.nan)
        later = Swelling(
            least=xp.fmin(self.least, variances),
            least_definite=xp.fmin(self.least_definite, definite),
            is_unsteady=self.is_unsteady | (variances > _UNSTEADY**2 * self.least).any(0),
            is_swollen=self.is_swollen | (definite > _SWOLLEN**2 * self.least_definite).any(0),
        )
        return choose(model.distance < LEVEL, later, Swelling.none(variances))

    def has_flattened(self, model: Quadratic) -> Array:
        return self.is_swollen & (model.xp.abs(model.spectrum.values[0]) < _FLAT)
