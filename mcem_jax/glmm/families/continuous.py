"""Measurements, times and shares."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Numbers, Params, Row
from mcem_jax.glmm.families.base import Family, Response, Start
from mcem_jax.glmm.families.categories import OnAChance
from mcem_jax.glmm.families.counts import LIMIT
from mcem_jax.glmm.supports import ToInfinity
from mcem_jax.model import densities
from mcem_jax.model.supports import positive


class _Continuous(Family):
    discrete, has_zeros = False, False


class _Positive(_Continuous):
    needs = "values above 0"

    def takes(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def working(self, response: Response) -> np.ndarray:
        return np.log(response.y)


class Censorable(_Continuous):
    """The response, or its log, is a location plus a scale times a standard variable."""

    def transformed(self, y: np.ndarray) -> np.ndarray:
        return np.log(y) if isinstance(self, _Positive) else y

    def standard(self, params: Params, row: Row, value: Array, eta: Array) -> Array:
        """The standard variable for a transformed value."""
        raise NotImplementedError

    def log_density(self, params: Params, row: Row, eta: Array) -> Array:
        raise NotImplementedError

    def log_between(self, low: Array, high: Array, has_low: Array, has_high: Array) -> Array:
        return densities.normal_between(low, high, has_low, has_high)

    def rows(self, response: Response) -> Columns:
        y = self.transformed(response.y)
        rows = {"y": y}
        if response.precisions is not None:
            rows["spread"] = response.precisions**-0.5
        if response.ends is not None:
            closed = np.isfinite(response.ends) & (response.ends[0] < response.ends[1])
            low, high = np.where(closed, self.transformed(np.where(closed, response.ends, 1)), y)
            rows |= {"low": low, "high": high, "has low": closed[0], "has high": closed[1]}
            rows["exact"] = response.ends[0] == response.ends[1]
        return rows

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        exact = self.log_density(params, row, eta)
        if "low" not in row:
            return exact
        low, high = (self.standard(params, row, row[end], eta) for end in ("low", "high"))
        has_low, has_high = row["has low"] > 0, row["has high"] > 0
        between = jnp.where(has_low | has_high, self.log_between(low, high, has_low, has_high), 0)
        return jnp.where(row["exact"] > 0, exact, between)


def _usual_size(y: np.ndarray) -> np.ndarray:
    """The median, since under a log link a few groups can make up nearly all of the mean."""
    sizes = np.ma.masked_equal(np.abs(y), 0)
    return np.ma.filled(np.ma.median(sizes, -1, keepdims=True), 1.0)


class Gaussian(Censorable):
    name = "gaussian"
    links = "identity", "log"
    own = {"sigma": positive()}
    range = -math.inf, math.inf

    def weighted(self, response: Response, weights: np.ndarray) -> Response:
        return replace(response, precisions=weights)

    def working(self, response: Response) -> np.ndarray:
        y = response.y
        return np.log(np.maximum(y, _usual_size(y) / 10)) if self.link == "log" else y

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        scale = _usual_size(response.y)[..., 0] if self.link == "log" else 1
        if response.precisions is not None:
            scale = scale / np.sqrt(np.mean(1 / response.precisions))
        return 0.7 * spread, [np.log(within * scale)]

    def _sd(self, params: Params, row: Row) -> Array:
        return params["sigma"] * row["spread"] if "spread" in row else params["sigma"]

    def standard(self, params: Params, row: Row, value: Array, eta: Array) -> Array:
        return (value - self.mean(params, eta)) / self._sd(params, row)

    def log_density(self, params: Params, row: Row, eta: Array) -> Array:
        return densities.normal(row["y"], self.mean(params, eta), self._sd(params, row))

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return params["sigma"] ** 2 + 0 * eta

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return super().latent_variance(params, eta) if self.link == "log" else params["sigma"] ** 2

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return self.mean(params, eta) + params["sigma"] * jax.random.normal(key, eta.shape)


class StudentT(_Continuous):
    name, links, range = "student_t", ("identity",), Gaussian.range
    own = {"sigma": positive(), "df": ToInfinity((), 0.0, math.inf)}

    def working(self, response: Response) -> np.ndarray:
        """Outliers are pulled in to Tukey's outer fences, lest they set the start."""
        low, high = np.quantile(response.y, [0.25, 0.75], axis=-1, keepdims=True)
        reach = np.where(high > low, 3 * (high - low), np.inf)
        return np.clip(response.y, low - reach, high + reach)

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.7 * spread, [np.log(0.8 * within), math.log(6)]

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        df, sigma = jnp.minimum(params["df"], LIMIT), params["sigma"]
        constant = densities.log_rising(df / 2, 0.5) - jnp.log(sigma * math.sqrt(2 * math.pi))
        return constant - (df + 1) / 2 * jnp.log1p(((row["y"] - eta) / sigma) ** 2 / df)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return params["sigma"] ** 2 / jnp.maximum(1 - 2 / params["df"], 0) + 0 * eta

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return self.variance(params, eta, 1)

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return eta + params["sigma"] * jax.random.t(
            key, jnp.minimum(params["df"], LIMIT), eta.shape
        )


class Lognormal(Censorable, _Positive):
    """η is the mean of the log."""

    name, own = "lognormal", {"sigma": positive()}
    mean_has_dispersion = True

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.7 * spread, [np.log(within)]

    def standard(self, params: Params, row: Row, value: Array, eta: Array) -> Array:
        return (value - eta) / params["sigma"]

    def log_density(self, params: Params, row: Row, eta: Array) -> Array:
        return densities.normal(row["y"], eta, params["sigma"]) - row["y"]

    def mean(self, params: Params, eta: Array) -> Array:
        return jnp.exp(eta + params["sigma"] ** 2 / 2)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return self.mean(params, eta) ** 2 * jnp.expm1(params["sigma"] ** 2)

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return jnp.exp(eta + params["sigma"] * jax.random.normal(key, eta.shape))


class Weibull(Censorable, _Positive):
    """η is the log of the scale."""

    name, own = "weibull", {"shape": positive()}
    mean_has_dispersion = True

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.5 * spread, [-np.log(np.maximum(within, spread / 2))]

    def standard(self, params: Params, row: Row, value: Array, eta: Array) -> Array:
        return params["shape"] * (value - eta)

    def log_density(self, params: Params, row: Row, eta: Array) -> Array:
        z = jnp.minimum(self.standard(params, row, row["y"], eta), densities.LARGEST_EXPONENT)
        return z - jnp.exp(z) + (jnp.log(params["shape"]) - row["y"])

    def log_between(self, low: Array, high: Array, has_low: Array, has_high: Array) -> Array:
        before = jnp.where(has_low, jnp.exp(jnp.minimum(low, densities.LARGEST_EXPONENT)), 0)
        # The log of the hazard between the ends; failing within it is a cloglog chance.
        rest = jnp.log(-jnp.expm1(jnp.where(has_low & has_high, low - high, -1)))
        within = high + jnp.where(has_low, rest, 0)
        one = jnp.ones((), high.dtype)
        failing = densities.BINOMIAL_KERNELS["cloglog"](one, one, within)
        return jnp.where(has_high, failing, 0) - before

    def _moment(self, params: Params, eta: Array, power: int) -> Array:
        return jnp.exp(power * eta + jax.lax.lgamma(1.0 + power / params["shape"]))

    def mean(self, params: Params, eta: Array) -> Array:
        return self._moment(params, eta, 1)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return self._moment(params, eta, 2) - self.mean(params, eta) ** 2

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return math.pi**2 / 6 / params["shape"] ** 2

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return jnp.exp(eta - jax.random.gumbel(key, eta.shape) / params["shape"])


class Gamma(_Positive):
    name, own = "gamma", {"shape": positive()}

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.6 * spread, [-2 * np.log(np.minimum(within, 2))]

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        shape, log_y = params["shape"], jnp.log(row["y"])
        constant = jnp.log(shape / (2 * math.pi)) / 2 - densities.beyond_stirling(shape) - log_y
        return shape * (log_y - eta - jnp.expm1(log_y - eta)) + constant

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return jnp.exp(2 * eta) / params["shape"]

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        return jnp.exp(eta) * jax.random.gamma(key, params["shape"], eta.shape) / params["shape"]


class Beta(_Continuous, OnAChance):
    name, own, needs = "beta", {"precision": positive()}, "values strictly between 0 and 1"

    def takes(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) & (y < 1)

    def working(self, response: Response) -> np.ndarray:
        return self.from_logit(np.log(response.y / (1 - response.y)))

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return np.minimum(0.6 * spread, 1), [np.log(1 + 5 / within**2)]

    def rows(self, response: Response) -> Columns:
        return {"y": np.log(response.y), "rest": np.log1p(-response.y)}

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        # Stirling's form of the three gamma functions, in which nothing large cancels.
        precision, beyond = params["precision"], densities.beyond_stirling
        log_y, log_rest = row["y"], row["rest"]
        yes, no = self.log_chances(eta)
        a, b = precision * jnp.exp(yes), precision * jnp.exp(no)
        constant = jnp.log(precision / (2 * math.pi)) / 2 + beyond(precision) - log_y - log_rest
        kernel = a * (log_y - yes) + b * (log_rest - no) + (yes + no) / 2
        return kernel - beyond(a) - beyond(b) + constant

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return self.mean(params, eta) * (1 - self.mean(params, eta)) / (1 + params["precision"])

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return self.variance_by_slope(params, eta)

    def draw(self, key: Array, params: Params, eta: Array, trials: Array | None) -> Array:
        mean, precision = self.mean(params, eta), params["precision"]
        drawn = jax.random.beta(key, mean * precision, (1 - mean) * precision)
        return jnp.clip(drawn, jnp.finfo(drawn.dtype).tiny, 1 - jnp.finfo(drawn.dtype).epsneg)
