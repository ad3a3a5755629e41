"""The derivatives in θ of each draw's log-density, as the draws follow θ."""

import numpy as np

from mcem_jax.arrays import Values
from mcem_jax.estep.dense.approximation import Motion, Normal, times
from mcem_jax.estep.dense.draws import Draws, mirrored, summed
from mcem_jax.estep.dense.parts import Part
from mcem_jax.estep.dense.predictors import Expanded

_OVERFLOWED = 1e100  # a derivative whose products with others might not be finite


def _inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return (clusters, p, q), the sums over all further axes of (clusters, p, ...) times
    (clusters, q, ...)."""
    return left.reshape(*left.shape[:2], -1) @ right.reshape(*right.shape[:2], -1).mT


def _moved(shifts: np.ndarray, stretches: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return (clusters, θ, normals or rows, draws), the rates at which some draws move."""
    stretched = stretches.reshape(len(half), -1, half.shape[1]) @ half
    return shifts[..., None] + mirrored(stretched.reshape(*shifts.shape, -1))


class Derivatives:
    """This holds what the draws of one part share. Its arrays begin with (clusters, θ)."""

    def __init__(self, part: Part, expanded: Expanded, near: Normal) -> None:
        self.expanded, self.near = expanded, near
        self.counts = part.table.counts[..., None]
        self.is_small = part.is_small
        motion = Motion.of(near, expanded)
        if self.is_small:
            motion = motion.steadied(near, expanded)
        shifts, stretches = motion
        self.fixed_rates = expanded.fixed_rates.transpose(1, 2, 0, 3)  # for each predictor
        self.u_shifts = shifts @ near.root.mT
        self.u_stretches = near.root[:, None] @ stretches
        self.eta_shifts = self.fixed_rates[0] + shifts @ near.spread.mT
        self.eta_stretches = motion.eta_stretches(near, expanded)
        self.answers = near.weights[..., None] * near.spread
        self.answers_in_u = self.answers @ near.root.mT
        self.volumes = {}
        for coordinate, rates in expanded.loading_rates.items():
            self.eta_shifts[:, coordinate] += times(rates, near.mean)
            answered = (rates.mT @ self.answers)[:, None]
            self.volumes[coordinate] = _inner_products(self.u_stretches, answered)[..., 0]
        self.jacobian_slopes = np.trace(stretches, axis1=2, axis2=3)
        self.jacobian_bends = -_inner_products(stretches, stretches.mT)

    def _counted(self, values: Values | float, shape: tuple[int, ...]) -> np.ndarray:
        finite = np.where(np.abs(values) < _OVERFLOWED, values, 0)
        return np.broadcast_to(finite * self.counts, shape)

    def of(self, draws: Draws, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's score, and the weighted sum of their second derivatives."""
        half = draws.white[..., : weights.shape[1] // 2]
        shape = draws.rows.value.shape
        u_rates = _moved(self.u_shifts, self.u_stretches, half)
        rates = [
            _moved(self.eta_shifts, self.eta_stretches, half),
            *self.fixed_rates[1:, ..., None],
        ]
        slopes = {at: self._counted(own, shape) for at, own in draws.rows.gradient.items()}
        scores = self.jacobian_slopes[..., None] - summed(u_rates, draws.u[:, None])
        for at, own in slopes.items():
            scores += summed(rates[at], own[:, None])

        def products(first: np.ndarray, between: np.ndarray, second: np.ndarray) -> np.ndarray:
            left = first * (between * weights[:, None])[:, None]
            return _inner_products(left, np.broadcast_to(second, left.shape))

        hessian = self.jacobian_bends * weights.sum(1)[:, None, None]
        hessian -= products(u_rates, np.ones(1), u_rates)
        for (a, b), bends in draws.rows.hessian.items():
            own = products(rates[a], self._counted(bends, shape), rates[b])
            hessian += own if a == b else own + own.mT
        gradients = self.near.spread.mT @ slopes[0] - self.near.root.mT @ draws.u  # in ε
        hessian += self._where_eta_bends(draws, weights, slopes, gradients, u_rates)
        if self.is_small:
            hessian += self._control_variates(draws, weights, gradients)
        return scores, hessian

    def _control_variates(
        self, draws: Draws, weights: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """Return terms that cancel the noise in the second derivatives, if the posterior is normal.

        Those are then quadratic in ε, and the log-density's gradient g is -ε. By Stein's identity,
        g and gεᵀ + I have a mean of 0 in any posterior.
        """
        near, expanded = self.near, self.expanded
        of_g = times(gradients, weights)
        of_stein = gradients * weights[:, None] @ draws.white.mT
        of_stein += weights.sum(1)[:, None, None] * np.eye(of_g.shape[1])

        def of_a_square(
            shifts: np.ndarray, stretches: np.ndarray, precisions: np.ndarray
        ) -> np.ndarray:
            weighted = stretches * precisions[:, None, :, None]
            quadratic = _inner_products(weighted @ of_stein[:, None], stretches) / 2
            linear = times(weighted, of_g[:, None]) @ shifts.mT
            return quadratic + linear

        # Half of the terms are found, and their transpose is the other half.
        halved = -of_a_square(self.u_shifts, self.u_stretches, np.ones((1, 1)))
        halved -= of_a_square(self.eta_shifts, self.eta_stretches, near.weights)
        slopes = np.asarray(near.rows.slopes)
        u_rates = times(self.u_stretches, of_g[:, None])
        for coordinate, moving in expanded.loading_rates.items():
            halved[:, coordinate] += times(u_rates, times(moving.mT, slopes))
        u = times(near.root, of_g)
        for (a, b), bend in expanded.bends.items():
            own = np.vecdot(slopes, times(bend.loadings, u))
            halved[:, a, b] += own / 2 if a == b else own
        return halved + halved.mT

    def _where_eta_bends(
        self,
        draws: Draws,
        weights: np.ndarray,
        slopes: dict[int, np.ndarray],
        gradients: np.ndarray,
        u_rates: np.ndarray,
    ) -> np.ndarray:
        """Return the terms from the predictors' own second derivatives.

        A sharp posterior would magnify their noise. So the normals follow θ to second order too, by
        as much as keeps η straight where the data fix it. That takes the part of the rows' slopes
        that the normals can answer away from them, and adds a log-Jacobian.
        """
        expanded = self.expanded
        total = weights.sum(1, keepdims=True)
        slopes = slopes | {0: slopes[0] - self.answers @ gradients}
        weighted = slopes[0] * weights[:, None]
        hessian = np.zeros(self.jacobian_bends.shape)
        for coordinate, moving in expanded.loading_rates.items():
            own = _inner_products(u_rates, (moving.mT @ weighted)[:, None])[..., 0]
            own -= total * self.volumes[coordinate]
            hessian[:, coordinate] += own
            hessian[:, :, coordinate] += own
        of_loadings = weighted @ draws.u.mT - total[..., None] * self.answers_in_u
        of_fixed = {at: times(own, weights) for at, own in slopes.items()}
        for (a, b), bend in expanded.bends.items():
            own = np.einsum("crn,crn->c", bend.loadings, of_loadings)
            own += sum(np.vecdot(bend.fixed[at], sums) for at, sums in of_fixed.items())
            hessian[:, a, b] += own
            hessian[:, b, a] += own * (a != b)
        return hessian
