"""The distributions of a response given its linear predictor."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax import checks
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.glmm.supports import ToInfinity
from mcem_jax.model import columns, densities
from mcem_jax.model.space import Entry
from mcem_jax.model.supports import Ordered, positive

_WHOLE = 1e-3  # a count made by arithmetic may be this far from whole, as R's binomial allows


@dataclass(frozen=True, eq=False)
class Response:
    y: np.ndarray
    trials: np.ndarray | None = None  # None for a response of 0 and 1
    labels: np.ndarray | None = None  # what y = 0, 1, … stand for


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    distinct, codes = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(count + 1) for count in distinct])[codes]


def _beyond_stirling(counts: np.ndarray) -> np.ndarray:
    """log y! - y log y + y. For a large count the series keeps digits that the terms would lose."""
    small, large = np.minimum(counts, 1e4), np.maximum(counts, 1e4)
    direct = _log_factorial(small) - small * np.log(np.maximum(small, 1)) + small
    return np.where(counts < 1e4, direct, np.log(2 * np.pi * large) / 2 + 1 / (12 * large))


@dataclass(frozen=True)
class Family:
    """`read` checks a response on the host; the other methods that take `params` are JAX."""

    link: str
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    discrete: ClassVar[bool] = True

    def read(self, parts: list[Column], names: list[str], frame: Frame) -> Response:
        if len(parts) > 1:
            raise ValueError(f'cbind() is for family "binomial", not "{self.name}"')
        return Response(self._numbers(parts[0], names[0], frame))

    def _numbers(self, part: Column, name: str, frame: Frame) -> np.ndarray:
        if isinstance(part, Factor):
            frame.check_intended_factor(name)
            remedy = f'family "{self.name}" needs numbers'
            frame.require(np.zeros(len(frame), bool), f"column {name!r}", part.values, remedy)
        values = np.asarray(part, float)
        frame.require(np.isfinite(values), f"column {name!r}", values, "it must be finite")
        return values

    def _counts(self, part: Column, name: str, frame: Frame) -> np.ndarray:
        values = self._numbers(part, name, frame)
        whole = np.abs(values - np.round(values)) <= _WHOLE
        values = np.where(whole, np.round(values) + 0.0, values)
        remedy = f'family "{self.name}" needs counts, which are whole and not negative'
        frame.require((values >= 0) & (values % 1 == 0), f"column {name!r}", values, remedy)
        return values

    def categories(self, response: Response) -> int:
        """How many outcomes a row can have, if it has one of a few; else 0."""
        binary = response.trials is not None and response.trials.max() == 1
        return 2 * binary if response.labels is None else len(response.labels)

    def information(self, response: Response, within: float) -> float:
        """Roughly what a row tells of its linear predictor."""
        if response.trials is not None:
            return float((response.y * (1 - response.y / np.maximum(response.trials, 1))).mean())
        return 1.0 if self.discrete else within**-2

    def entries(self, response: Response) -> tuple[Entry, ...]:
        """Its own parameters."""
        return ()

    def rows(self, response: Response) -> dict[str, np.ndarray]:
        """The columns that `log_lik` reads."""
        return {"y": response.y}

    def working(self, response: Response) -> np.ndarray:
        """The response on roughly the scale of the linear predictor, for a start."""
        return np.log(response.y + 0.5)

    def start(self, response: Response, spread: float, within: float) -> tuple[float, list[float]]:
        """A random effect's SD and its own free coordinates, given the working residuals' SD in
        all and, for a continuous response, `within` groups."""
        return 0.5, []

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        raise NotImplementedError

    def mean(self, params: dict[str, Any], eta: Any) -> Array:
        return jnp.exp(eta) if self.link == "log" else eta

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        raise NotImplementedError


class Gaussian(Family):
    name, links, discrete = "gaussian", ("identity", "log"), False

    def entries(self, response: Response) -> tuple[Entry, ...]:
        return (Entry("sigma", positive()),)

    def working(self, response: Response) -> np.ndarray:
        y = response.y
        return np.log(np.maximum(y, np.abs(y).mean() / 10 or 1)) if self.link == "log" else y

    def start(self, response: Response, spread: float, within: float) -> tuple[float, list[float]]:
        scale = np.abs(response.y).mean() if self.link == "log" else 1
        return 0.7 * spread, [math.log(within * scale or 1)]

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        return densities.normal(row["y"], self.mean(params, eta), params["sigma"])

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        return self.mean(params, eta) + params["sigma"] * jax.random.normal(key, eta.shape)


class Binomial(Family):
    name, links = "binomial", ("logit", "probit", "cloglog")

    def read(self, parts: list[Column], names: list[str], frame: Frame) -> Response:
        if len(parts) == 2:
            successes, failures = (self._counts(*p, frame) for p in zip(parts, names, strict=True))
            return Response(successes, successes + failures)
        (part,), (name,) = parts, names
        remedy = 'family "binomial" needs 0 or 1, two labels, or cbind(successes, failures)'
        if isinstance(part, Factor):
            frame.check_intended_factor(name)
            if len(part.levels) == 1:
                raise ValueError(f"column {name!r} has the one label {part.levels[0]!r}; {remedy}")
            common = np.argsort(-np.bincount(part.codes), kind="stable")[:2]
            frame.require(np.isin(part.codes, common), f"column {name!r}", part.values, remedy)
            return Response(part.codes.astype(float), labels=part.levels)
        values = self._numbers(part, name, frame)
        frame.require((values == 0) | (values == 1), f"column {name!r}", values, remedy)
        return Response(values, labels=np.array([0, 1]).astype(bool if part.dtype == bool else int))

    def rows(self, response: Response) -> dict[str, np.ndarray]:
        y, n = response.y, response.trials
        if n is None:
            return {"y": y}
        return {
            "y": y,
            "n": n,
            "constant": _log_factorial(n) - _log_factorial(y) - _log_factorial(n - y),
        }

    def working(self, response: Response) -> np.ndarray:
        y, n = response.y, 1 if response.trials is None else response.trials
        logit = np.log((y + 0.15) / (n - y + 0.15))
        return {"logit": logit, "probit": logit / 1.7, "cloglog": logit / 1.5 - 0.4}[self.link]

    def start(self, response: Response, spread: float, within: float) -> tuple[float, list[float]]:
        return (1.0 if self.link == "logit" else 0.6), []

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        kernel, y = densities.BINOMIAL_KERNELS[self.link], row["y"]
        if "n" in row:
            return kernel(y, row["n"], eta) + row["constant"]
        if self.link == "cloglog":
            return kernel(y, jnp.ones_like(y), eta)
        if self.link == "probit":
            return jax.scipy.special.log_ndtr((2 * y - 1) * eta)
        return densities.bernoulli_logit(y, eta)

    def mean(self, params: dict[str, Any], eta: Any) -> Array:
        if self.link == "cloglog":
            return -jnp.expm1(-jnp.exp(eta))
        return jax.nn.sigmoid(eta) if self.link == "logit" else jax.scipy.special.ndtr(eta)

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        if trials is None:
            return 1.0 * jax.random.bernoulli(key, self.mean(params, eta))
        return jax.random.binomial(key, trials, self.mean(params, eta))


class Poisson(Family):
    name, links = "poisson", ("log",)

    def read(self, parts: list[Column], names: list[str], frame: Frame) -> Response:
        return Response(self._counts(super().read(parts, names, frame).y, names[0], frame))

    def information(self, response: Response, within: float) -> float:
        return float(response.y.mean()) if self.name == "poisson" else 1.0

    def rows(self, response: Response) -> dict[str, np.ndarray]:
        # Measured from its saturated value, a large count's term stays small enough for float32.
        y = response.y
        center = np.log(np.maximum(y, 1))
        return {
            "y": y,
            "center": center,
            "constant": -_beyond_stirling(y) - (y == 0),
        }

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        gap = eta - row["center"]
        return row["y"] * gap - jnp.maximum(row["y"], 1) * jnp.expm1(gap) + row["constant"]

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        return 1.0 * jax.random.poisson(key, jnp.exp(eta))


class NegativeBinomial(Poisson):
    name = "negative_binomial"

    def entries(self, response: Response) -> tuple[Entry, ...]:
        return (Entry("theta", ToInfinity((), 0.0, math.inf)),)

    def rows(self, response: Response) -> dict[str, np.ndarray]:
        return {"y": response.y}

    def start(self, response: Response, spread: float, within: float) -> tuple[float, list[float]]:
        return 0.5, [1.0]

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        return densities.negative_binomial_log(row["y"], eta, params["theta"])

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        (first, second), theta = jax.random.split(key), jnp.minimum(params["theta"], 1e12)
        frailty = jax.random.gamma(first, theta, eta.shape) / theta
        return super().draw(second, params, eta + jnp.log(frailty), None)


def _gamma_constant(shape: Array) -> Array:
    """k log k - k - log Γ(k). For a large k its terms cancel, and Stirling's series takes over."""
    small, large = jnp.where(shape < 12, shape, 1), jnp.where(shape < 12, 12, shape)
    direct = small * (jnp.log(small) - 1) - jax.lax.lgamma(small)
    return jnp.where(
        shape < 12, direct, jnp.log(large / (2 * math.pi)) / 2 - densities.stirling_rest(large)
    )


class Gamma(Family):
    name, links, discrete = "gamma", ("log",), False

    def read(self, parts: list[Column], names: list[str], frame: Frame) -> Response:
        y = super().read(parts, names, frame).y
        frame.require(y > 0, f"column {names[0]!r}", y, 'family "gamma" needs values above 0')
        return Response(y)

    def entries(self, response: Response) -> tuple[Entry, ...]:
        return (Entry("shape", positive()),)

    def working(self, response: Response) -> np.ndarray:
        return np.log(response.y)

    def start(self, response: Response, spread: float, within: float) -> tuple[float, list[float]]:
        return 0.6 * spread, [-2 * math.log(min(within, 2))]

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        shape, log_y = params["shape"], jnp.log(row["y"])
        constant = _gamma_constant(shape) - log_y
        return shape * (log_y - eta - jnp.expm1(log_y - eta)) + constant

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        return jnp.exp(eta) * jax.random.gamma(key, params["shape"], eta.shape) / params["shape"]


class Ordinal(Family):
    name, links = "ordinal", ("logit",)

    def read(self, parts: list[Column], names: list[str], frame: Frame) -> Response:
        if len(parts) > 1 or not isinstance(part := parts[0], Factor):
            values = super().read(parts, names, frame).y
            part = Factor(
                *columns.factorize(values if (values % 1).any() else values.astype(int), "")
            )
        elif not part.ordered and part.levels.dtype.kind not in "biuf":
            frame.check_intended_factor(names[0])
            raise ValueError(
                f"column {names[0]!r} holds labels in no known order; make it an ordered "
                "categorical, or code it as numbers"
            )
        if not 2 <= len(part.levels) <= 100:
            raise ValueError(
                f'column {names[0]!r} has {len(part.levels)} distinct values; family "ordinal" '
                "needs 2 to 100"
            )
        return Response(part.codes, labels=part.levels)

    def entries(self, response: Response) -> tuple[Entry, ...]:
        labels: Any = response.labels
        names = tuple(f"{low}|{high}" for low, high in zip(labels, labels[1:], strict=False))
        return (Entry("thresholds", Ordered((len(names),)), names),)

    def rows(self, response: Response) -> dict[str, np.ndarray]:
        return {"y": response.y.astype(int)}

    def working(self, response: Response) -> np.ndarray:
        return np.zeros(len(response.y))

    def start(self, response: Response, spread: float, within: float) -> tuple[float, list[float]]:
        counts = np.bincount(response.y.astype(int), minlength=len(response.labels)) + 0.5  # type: ignore[arg-type]
        below = np.cumsum(counts)[:-1] / counts.sum()
        return 1.0, list(Ordered(below.shape).unconstrain(np.log(below / (1 - below))))

    def log_lik(self, params: dict[str, Array], row: Any, eta: Array) -> Array:
        return densities.ordered_logit(row["y"], eta, params["thresholds"])

    def mean(self, params: dict[str, Any], eta: Any) -> Array:
        """The probability of each category, on a last axis."""
        below = jax.nn.sigmoid(params["thresholds"] - eta[..., None])
        return jnp.diff(below, prepend=0.0, append=1.0)

    def draw(self, key: Array, params: dict[str, Any], eta: Array, trials: Any) -> Array:
        latent = eta + jax.random.logistic(key, eta.shape)
        return 1.0 * (latent[:, None] > params["thresholds"]).sum(1)


_FAMILIES = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Ordinal)
}
_SYNONYMS = {"normal": "gaussian", "bernoulli": "binomial", "cumulative": "ordinal"}
_SYNONYMS |= dict.fromkeys(("negbin", "nbinom", "nbinom2", "negativebinomial"), "negative_binomial")


def family(name: str, link: str | None) -> Family:
    key = str(name).lower().replace("-", "_").replace(" ", "_").replace(".", "_")
    key = _SYNONYMS.get(key, key)
    checks.one_of("family", key, _FAMILIES)
    kind = _FAMILIES[key]
    if link is not None and link not in kind.links:
        raise ValueError(
            f'family "{key}" has no link {link!r}; its links are {", ".join(kind.links)}'
        )
    return kind(link or kind.links[0])
