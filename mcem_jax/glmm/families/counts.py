"""Counts with no upper limit."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Numbers, Params, Row
from mcem_jax.glmm.families.base import Family, Response, Start, is_count, log_factorial
from mcem_jax.glmm.supports import ToInfinity
from mcem_jax.model import densities
from mcem_jax.model.supports import positive

LIMIT = 1e12  # a draw takes this for a parameter that is infinite
_LARGE = 1e4  # a count from which Stirling's series is the more exact


def _beyond_stirling(counts: np.ndarray) -> np.ndarray:
    """log y! - y log y + y. For a large count the series keeps digits that the terms would lose."""
    if counts.max() + 1 < counts.size and is_count(counts).all():
        return _beyond_stirling(np.arange(counts.max() + 1))[counts.astype(int)]
    small, large = np.minimum(counts, _LARGE), np.maximum(counts, _LARGE)
    direct = log_factorial(small) - small * np.log(np.maximum(small, 1)) + small
    return np.where(counts < _LARGE, direct, np.log(2 * np.pi * large) / 2 + 1 / (12 * large))


class Poisson(Family):
    name, needs = "poisson", "counts, which are whole and not negative"

    def takes(self, y: np.ndarray) -> np.ndarray:
        return is_count(y)

    def information(self, response: Response, within: Numbers) -> Numbers:
        return 1.0 if self.own else response.y.mean(-1)

    def rows(self, response: Response) -> Columns:
        # Measured from its saturated value, a large count's term stays small enough for float32.
        y = response.y
        return {
            "y": y,
            "center": np.log(np.maximum(y, 1)),
            "constant": -_beyond_stirling(y) - (y == 0),
        }

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        gap = eta - row["center"]
        return row["y"] * gap - jnp.maximum(row["y"], 1) * jnp.expm1(gap) + row["constant"]

    def log_of_zero(self, params: Params, eta: Array) -> Array:
        return -jnp.exp(eta)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return jnp.exp(eta)

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return 1.0 * jax.random.poisson(key, jnp.exp(eta))


def _mixed(key: Array, eta: Array, theta: Array) -> Array:
    """Poisson draws at rates with a gamma distribution."""
    first, second = jax.random.split(key)
    theta = jnp.minimum(theta, LIMIT)
    rates = jnp.exp(eta) * jax.random.gamma(first, theta, eta.shape) / theta
    return 1.0 * jax.random.poisson(second, rates)


class NegativeBinomial(Poisson):
    name, own = "negative_binomial", {"theta": ToInfinity((), 0.0, math.inf)}

    def rows(self, response: Response) -> Columns:
        return {"y": response.y}

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        return densities.negative_binomial_log(row["y"], eta, params["theta"])

    def log_of_zero(self, params: Params, eta: Array) -> Array:
        theta = jnp.minimum(params["theta"], LIMIT)
        return -theta * densities.softplus(eta - jnp.log(theta))

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return jnp.exp(eta) * (1 + jnp.exp(eta) / params["theta"])

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return _mixed(key, eta, params["theta"])


class NegativeBinomial1(Poisson):
    name, own = "negative_binomial_1", {"alpha": positive()}

    def rows(self, response: Response) -> Columns:
        return {"y": response.y, "constant": -log_factorial(response.y)}

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.5, [np.log1p(response.y.mean(-1) / 3)]

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        y, alpha = row["y"], jnp.maximum(params["alpha"], 1 / LIMIT)
        theta = jnp.exp(eta) / alpha
        return (
            densities.log_rising(theta, y)
            + y * eta
            - (y + theta) * jnp.log1p(alpha)
            + row["constant"]
        )

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return jnp.exp(eta) * (1 + params["alpha"])

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return _mixed(key, eta, jnp.exp(eta) / params["alpha"])


class _Truncated(Poisson):
    """Another family's counts, given that they are above 0; η is the log of that family's mean."""

    needs, has_zeros = "whole numbers from 1, or zero_inflation= for a hurdle", False

    def takes(self, y: np.ndarray) -> np.ndarray:
        return is_count(y) & (y > 0)

    def _above_zero(self, params: Params, eta: Array) -> Array:
        return -jnp.expm1(self.log_of_zero(params, eta))

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        return super().log_lik(params, row, eta) - jnp.log(self._above_zero(params, eta))

    def mean(self, params: Params, eta: Array) -> Array:
        return jnp.exp(eta) / self._above_zero(params, eta)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        square = super().variance(params, eta, trials) + jnp.exp(2 * eta)
        return square / self._above_zero(params, eta) - self.mean(params, eta) ** 2

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        """The time of a first event in (0, 1), the rate given that, and the events after it."""
        keys, mean = jax.random.split(key, 3), jnp.exp(eta)
        hazard = -jnp.log1p(-jax.random.uniform(keys[0], eta.shape) * self._above_zero(params, eta))
        time, rate = hazard / mean, mean
        if self.own:
            theta = jnp.minimum(params["theta"], LIMIT)
            time = theta / mean * jnp.expm1(hazard / theta)
            rate = jax.random.gamma(keys[1], theta + 1, eta.shape) / (theta / mean + time)
        return 1.0 + jax.random.poisson(keys[2], rate * jnp.maximum(1 - time, 0))


class TruncatedPoisson(_Truncated):
    name = "truncated_poisson"


class TruncatedNegativeBinomial(_Truncated, NegativeBinomial):
    name = "truncated_negative_binomial"
