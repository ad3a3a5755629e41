"""Measurements, times and shares."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Numbers, Params, Row, Values, namespace
from mcem_jax.glmm.families.base import Family, Response, Start
from mcem_jax.glmm.families.categories import OnAChance
from mcem_jax.glmm.families.counts import LIMIT
from mcem_jax.glmm.families.randomness import Random
from mcem_jax.glmm.supports import ToInfinity
from mcem_jax.model import densities, expansions
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.linear import ETA
from mcem_jax.model.supports import positive

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Continuous(Family):
    discrete, has_zeros = False, False


class _Positive(_Continuous):
    needs = "values above 0"

    def takes(self, y: Values) -> Values:
        return y > 0

    def working(self, response: Response) -> np.ndarray:
        return namespace(response.y).log(response.y)


class Censorable(_Continuous):
    """The response, or its log, is a location plus a scale times a standard variable."""

    def transformed(self, y: np.ndarray) -> np.ndarray:
        return namespace(y).log(y) if isinstance(self, _Positive) else y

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

    def expand_location(self, eta: Expansion) -> Expansion:
        return eta

    def expand_log_scale(self, row: Row, own: Expansion) -> Expansion:
        """Return the log of the scale, given that of the family's own parameter."""
        return own + namespace(own.value).log(row["spread"]) if "spread" in row else own

    def expand_standard_density(self, z: Expansion) -> Expansion:
        return z.through(-0.5 * z.value * z.value - _LOG_ROOT_TWO_PI, -z.value, -1.0)

    def expand_between(
        self, low: Expansion, high: Expansion, has_low: Array, has_high: Array
    ) -> Expansion:
        return expansions.normal_between(low, high, has_low, has_high)

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        location = self.expand_location(Expansion.variable(eta, ETA))
        inverse_scale = expansions.exp(-self.expand_log_scale(row, own[0]))
        exact = self.expand_standard_density((row["y"] - location) * inverse_scale)
        if "low" not in row:
            return exact
        low, high = ((row[end] - location) * inverse_scale for end in ("low", "high"))
        has_low, has_high = row["has low"] > 0, row["has high"] > 0
        between = self.expand_between(low, high, has_low, has_high)
        return expansions.where(
            row["exact"] > 0, exact, expansions.where(has_low | has_high, between, 0.0)
        )

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        """Return the log-Jacobian of the standard variable, for a row that is seen exactly."""
        log_jacobian = -self.expand_log_scale(row, own[0])
        if isinstance(self, _Positive):
            log_jacobian = log_jacobian - row["y"]
        return log_jacobian * row["exact"] if "exact" in row else log_jacobian


def _usual_size(y: np.ndarray) -> np.ndarray:
    """The median of those that are not 0, since under a log link a few groups can make up nearly
    all of the mean."""
    xp = namespace(y)
    sizes = xp.sort(abs(y), axis=-1)
    zeros = (y == 0).sum(-1, keepdims=True)
    middle = xp.take_along_axis(sizes, (zeros + y.shape[-1] - 1) // 2, -1)
    return xp.where(middle > 0, middle, 1.0)


class Gaussian(Censorable):
    name = "gaussian"
    links = "identity", "log"
    own = {"sigma": positive()}
    range = -math.inf, math.inf

    def weighted(self, response: Response, weights: np.ndarray) -> Response:
        return replace(response, precisions=weights)

    def working(self, response: Response) -> np.ndarray:
        xp, y = namespace(response.y), response.y
        return xp.log(xp.maximum(y, _usual_size(y) / 10)) if self.link == "log" else y

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        scale = _usual_size(response.y)[..., 0] if self.link == "log" else 1
        if response.precisions is not None:
            scale = scale / namespace(response.y).sqrt((1 / response.precisions).mean(-1))
        return 0.7 * spread, [namespace(within).log(within * scale)]

    def _sd(self, params: Params, row: Row) -> Array:
        return params["sigma"] * row["spread"] if "spread" in row else params["sigma"]

    def standard(self, params: Params, row: Row, value: Array, eta: Array) -> Array:
        return (value - self.mean(params, eta)) / self._sd(params, row)

    def log_density(self, params: Params, row: Row, eta: Array) -> Array:
        return densities.normal(row["y"], self.mean(params, eta), self._sd(params, row))

    def expand_location(self, eta: Expansion) -> Expansion:
        return expansions.exp(eta) if self.link == "log" else eta

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return params["sigma"] ** 2 + 0 * eta

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return super().latent_variance(params, eta) if self.link == "log" else params["sigma"] ** 2

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        return self.mean(params, eta) + params["sigma"] * random.draw("normal", shape=eta.shape)


class StudentT(_Continuous):
    name, links, range = "student_t", ("identity",), Gaussian.range
    own = {"sigma": positive(), "df": ToInfinity((), 0.0, math.inf)}

    def working(self, response: Response) -> np.ndarray:
        """Outliers are pulled in to Tukey's outer fences, lest they set the start."""
        xp = namespace(response.y)
        low, high = xp.quantile(response.y, np.array([0.25, 0.75]), axis=-1, keepdims=True)
        reach = xp.where(high > low, 3 * (high - low), np.inf)
        return xp.clip(response.y, low - reach, high + reach)

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.7 * spread, [namespace(within).log(0.8 * within), math.log(6)]

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        df, sigma = jnp.minimum(params["df"], LIMIT), params["sigma"]
        constant = densities.log_rising(df / 2, 0.5) - jnp.log(sigma * math.sqrt(2 * math.pi))
        return constant - (df + 1) / 2 * jnp.log1p(((row["y"] - eta) / sigma) ** 2 / df)

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        log_sigma, log_df = own[0], expansions.at_most(own[1], math.log(LIMIT))
        residual = row["y"] - Expansion.variable(eta, ETA)
        scaled = residual * expansions.exp(-log_sigma - 0.5 * log_df)
        return -0.5 * (expansions.exp(log_df) + 1) * expansions.log1p(scaled * scaled)

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        log_sigma, log_df = own[0], expansions.at_most(own[1], math.log(LIMIT))
        return expansions.log_rising(log_df - math.log(2), 0.5) - log_sigma - _LOG_ROOT_TWO_PI

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return params["sigma"] ** 2 / jnp.maximum(1 - 2 / params["df"], 0) + 0 * eta

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return self.variance(params, eta, 1)

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        df = jnp.minimum(params["df"], LIMIT)
        return eta + params["sigma"] * random.draw("t", df, shape=eta.shape)


class Lognormal(Censorable, _Positive):
    """η is the mean of the log."""

    name, own = "lognormal", {"sigma": positive()}
    mean_has_dispersion = True

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        return 0.7 * spread, [namespace(within).log(within)]

    def standard(self, params: Params, row: Row, value: Array, eta: Array) -> Array:
        return (value - eta) / params["sigma"]

    def log_density(self, params: Params, row: Row, eta: Array) -> Array:
        return densities.normal(row["y"], eta, params["sigma"]) - row["y"]

    def mean(self, params: Params, eta: Array) -> Array:
        return jnp.exp(eta + params["sigma"] ** 2 / 2)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return self.mean(params, eta) ** 2 * jnp.expm1(params["sigma"] ** 2)

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        return jnp.exp(eta + params["sigma"] * random.draw("normal", shape=eta.shape))


class Weibull(Censorable, _Positive):
    """η is the log of the scale."""

    name, own = "weibull", {"shape": positive()}
    mean_has_dispersion = True

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        xp = namespace(within)
        return 0.5 * spread, [-xp.log(xp.maximum(within, spread / 2))]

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

    def expand_log_scale(self, row: Row, own: Expansion) -> Expansion:
        return -own

    def expand_standard_density(self, z: Expansion) -> Expansion:
        capped = expansions.at_most(z, densities.LARGEST_EXPONENT)
        return capped - expansions.exp(capped)

    def expand_between(
        self, low: Expansion, high: Expansion, has_low: Array, has_high: Array
    ) -> Expansion:
        before = expansions.exp(expansions.at_most(low, densities.LARGEST_EXPONENT))
        log_hazard = high + expansions.where(has_low, expansions.log_complement(low - high), 0.0)
        failing = expansions.log_chance_of_an_event(log_hazard)
        return expansions.where(has_high, failing, 0.0) - expansions.where(has_low, before, 0.0)

    def _moment(self, params: Params, eta: Array, power: int) -> Array:
        return jnp.exp(power * eta + jax.lax.lgamma(1.0 + power / params["shape"]))

    def mean(self, params: Params, eta: Array) -> Array:
        return self._moment(params, eta, 1)

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return self._moment(params, eta, 2) - self.mean(params, eta) ** 2

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return math.pi**2 / 6 / params["shape"] ** 2

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        return jnp.exp(eta - random.draw("gumbel", shape=eta.shape) / params["shape"])


class Gamma(_Positive):
    name, own = "gamma", {"shape": positive()}

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        xp = namespace(within)
        return 0.6 * spread, [-2 * xp.log(xp.minimum(within, 2))]

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        shape, log_y = params["shape"], jnp.log(row["y"])
        constant = jnp.log(shape / (2 * math.pi)) / 2 - densities.beyond_stirling(shape) - log_y
        return shape * (log_y - eta - jnp.expm1(log_y - eta)) + constant

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        log_ratio = namespace(eta).log(row["y"]) - eta
        excess = namespace(eta).expm1(log_ratio)
        kernel = Expansion(log_ratio - excess, {ETA: excess}, {(ETA, ETA): -1 - excess})
        return expansions.exp(own[0]) * kernel

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        (log_shape,) = own
        constant = namespace(log_shape.value).log(row["y"]) + _LOG_ROOT_TWO_PI
        return 0.5 * log_shape - expansions.beyond_stirling(log_shape) - constant

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return jnp.exp(2 * eta) / params["shape"]

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        drawn = random.draw("gamma", params["shape"], shape=eta.shape)
        return jnp.exp(eta) * drawn / params["shape"]


class Beta(_Continuous, OnAChance):
    name, own, needs = "beta", {"precision": positive()}, "values strictly between 0 and 1"

    def takes(self, y: Values) -> Values:
        return (y > 0) & (y < 1)

    def working(self, response: Response) -> np.ndarray:
        return self.from_logit(namespace(response.y).log(response.y / (1 - response.y)))

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        xp = namespace(within)
        return xp.minimum(0.6 * spread, 1), [xp.log(1 + 5 / within**2)]

    def rows(self, response: Response) -> Columns:
        xp = namespace(response.y)
        return {"y": xp.log(response.y), "rest": xp.log1p(-response.y)}

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        # Stirling's form of the three gamma functions, in which nothing large cancels.
        precision, beyond = params["precision"], densities.beyond_stirling
        log_y, log_rest = row["y"], row["rest"]
        yes, no = self.log_chances(eta)
        a, b = precision * jnp.exp(yes), precision * jnp.exp(no)
        constant = jnp.log(precision / (2 * math.pi)) / 2 + beyond(precision) - log_y - log_rest
        kernel = a * (log_y - yes) + b * (log_rest - no) + (yes + no) / 2
        return kernel - beyond(a) - beyond(b) + constant

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        success, failure = self.expand_log_chances(eta)

        def of_one_side(log_share: Array, log_chance: Expansion) -> Expansion:
            log_shape = own[0] + log_chance
            kernel = expansions.exp(log_shape) * (log_share - log_chance) + 0.5 * log_chance
            return kernel - expansions.beyond_stirling(log_shape)

        return of_one_side(row["y"], success) + of_one_side(row["rest"], failure)

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        (log_precision,) = own
        constant = row["y"] + row["rest"] + _LOG_ROOT_TWO_PI
        return 0.5 * log_precision + expansions.beyond_stirling(log_precision) - constant

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        return self.mean(params, eta) * (1 - self.mean(params, eta)) / (1 + params["precision"])

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        return self.variance_by_slope(params, eta)

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        mean, precision = self.mean(params, eta), params["precision"]
        drawn = random.draw("beta", mean * precision, (1 - mean) * precision, shape=eta.shape)
        return jnp.clip(drawn, jnp.finfo(drawn.dtype).tiny, 1 - jnp.finfo(drawn.dtype).epsneg)
