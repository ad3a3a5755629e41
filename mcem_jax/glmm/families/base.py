"""What a family defines, and the checks of a response that several share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Numbers, Params, Row, Values, namespace
from mcem_jax.glmm.families.randomness import Random
from mcem_jax.glmm.frame import Column, Factor, Frame
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.space import Entry
from mcem_jax.model.supports import Support

_WHOLE = 1e-3  # a count made by arithmetic may be this far from whole, as R's binomial allows


Start: TypeAlias = tuple[Numbers, list[Numbers]]  # see `Family.start`


@dataclass(frozen=True, eq=False)
class Response:
    """A formula's response, with one value in each row. In a batch, y, the trials and the weights
    may have several data sets on a first axis."""

    y: np.ndarray  # for a censored row, a value that stands for it in a start
    trials: np.ndarray | None = None  # None for a response of 0 and 1
    labels: np.ndarray | None = None  # what y = 0, 1, … stand for
    counts: np.ndarray | None = None  # of identical rows
    precisions: np.ndarray | None = None
    ends: np.ndarray | None = None  # (2, rows) of a censored response; infinite where open
    is_share: bool = False  # it was given as y over the trials

    def with_values(self, y: Array, trials: Array | None = None) -> "Response":
        """Return the responses of several data sets, which may be on a device or in a trace.
        Without `trials` they have this one's."""
        own_trials = self.trials if trials is None else cast(np.ndarray, trials)
        return replace(self, y=cast(np.ndarray, y), trials=own_trials)

    @property
    def scores(self) -> np.ndarray:
        """The number that stands for each category: its label, if all are numbers, or its code."""
        assert self.labels is not None
        numbers = np.array(self.labels.tolist())
        return numbers if numbers.dtype.kind in "iuf" else np.arange(len(numbers), dtype=float)

    @property
    def multiplicity(self) -> np.ndarray:
        """How many rows each stands for, if counts and trials are written out."""
        counts, trials = (1 if own is None else own for own in (self.counts, self.trials))
        return np.ones(self.y.shape[-1]) * counts * trials


def log_factorial(counts: Values) -> Values:
    if isinstance(counts, jax.Array):
        return jax.lax.lgamma(counts + 1.0)
    distinct, codes = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(count + 1) for count in distinct])[codes]


def rounded(values: Values) -> Values:
    xp = namespace(values)
    whole = xp.round(values) + 0.0  # which turns -0 into 0
    return xp.where(xp.abs(values - whole) <= _WHOLE, whole, values)


def is_count(values: Values) -> Values:
    return (values >= 0) & (namespace(values).floor(values) == values) & (values < np.inf)


def _other_family(y: np.ndarray) -> str:
    zeros = ' with zero_inflation="~ 1"' if (y == 0).any() else ""
    if y.min() < 0:
        return '"gaussian"'
    if is_count(y).all():
        return '"poisson"'
    return f'"beta"{zeros}' if y.max() < 1 else f'"gamma"{zeros}'


@dataclass(frozen=True)
class Family:
    """A response's distribution given its linear predictor η.

    A family writes `takes`, `log_lik`, `mean`, `variance` and `draw`. The first, and what has a
    `Response`, runs on the host, or for a built-in family's batch wherever its responses are.
    The rest is JAX, and its parameters may have a value for each row.

    A built-in family also writes its log-likelihood with derivatives, for NumPy and JAX alike, as
    `expand` and `expand_rest`. There `own` holds the logs of its own parameters.
    """

    link: str
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    own: ClassVar[dict[str, Support]] = {}  # the first is the one that `dispersion=` models
    needs: ClassVar[str] = "numbers"
    range: ClassVar[tuple[float, float]] = (0.0, math.inf)  # of the mean
    discrete: ClassVar[bool] = True
    has_zeros: ClassVar[bool] = True  # 0 has a probability of its own
    mean_has_dispersion: ClassVar[bool] = False  # it depends on the first of `own`
    is_tallied: ClassVar[bool] = False  # `expand_rest` reads nothing of a row but its count

    @property
    def is_built_in(self) -> bool:
        return self.link in self.links

    @property
    def has_a_density(self) -> bool:
        return True

    def takes(self, y: Values) -> Values:
        return namespace(y).isfinite(y)

    def log_lik(self, params: Params, row: Row, eta: Array) -> Array:
        raise NotImplementedError

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        """Return the terms of the `log_lik` that depend on η."""
        raise NotImplementedError

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        """Return its other terms."""
        return Expansion(row["constant"] if "constant" in row else 0 * row["y"])

    def mean(self, params: Params, eta: Array) -> Array:
        return jnp.exp(eta) if self.link == "log" else eta

    def variance(self, params: Params, eta: Array, trials: Numbers) -> Array:
        """On the scale of the mean."""
        raise NotImplementedError

    def draw(self, random: Random, params: Params, eta: Array, trials: Array | None) -> Array:
        raise NotImplementedError

    def latent_variance(self, params: Params, eta: Array) -> Numbers:
        """What a row adds on the scale of η, for `icc` and `r2`. Here it is the variance of the log
        of a lognormal response, over the squared slope of the log mean in η."""
        mean, slope = jax.jvp(partial(self.mean, params), (eta,), (1.0 + 0 * eta,))
        return jnp.log1p(self.variance(params, eta, 1) / mean**2) * (mean / slope) ** 2

    def variance_by_slope(self, params: Params, eta: Array) -> Array:
        """The same by the delta method."""
        slope = jax.jvp(partial(self.mean, params), (eta,), (1.0 + 0 * eta,))[1]
        return self.variance(params, eta, 1) / slope**2

    def read(self, parts: list[Column], names: list[str], frame: Frame, zeros: bool) -> Response:
        """With `zeros`, another part of the model accounts for a response of 0."""
        if len(parts) > 1:
            raise ValueError(f'cbind() is for family "binomial", not "{self.name}"')
        y = self.numbers(parts[0], names[0], frame)
        y = rounded(y) if self.discrete else y
        self.require(self.takes(y) | (zeros & (y == 0)), y, names[0], frame)
        return Response(y)

    def weighted(self, response: Response, weights: np.ndarray) -> Response:
        return replace(response, counts=weights)

    def numbers(self, part: Column, name: str, frame: Frame) -> np.ndarray:
        if isinstance(part, Factor):
            frame.check_intended_factor(name)
            remedy = f'family "{self.name}" needs numbers; "binomial" or "ordinal" takes labels'
            frame.require(np.zeros(len(frame), bool), f"column {name!r}", part.values, remedy)
        values = np.asarray(part, float)
        frame.require(np.isfinite(values), f"column {name!r}", values, "it must be finite")
        return values

    def require(self, valid: np.ndarray, y: np.ndarray, name: str, frame: Frame) -> None:
        if not valid.all():
            other = _other_family(y[np.isfinite(y)])
            remedy = f'family "{self.name}" needs {self.needs}; family {other} would take it'
            frame.require(valid, f"column {name!r}", y, remedy)

    def categories(self, response: Response) -> int:
        """How many outcomes a row can have, if it has one of a few; else 0."""
        if response.labels is not None:
            return len(response.labels)
        return 2 if response.trials is not None and response.trials.max() == 1 else 0

    def ends(self, response: Response) -> list[np.ndarray | int]:
        """Return the responses that become certain as the linear predictor runs off."""
        return [0] if self.discrete and self.has_zeros else []

    def information(self, response: Response, within: Numbers) -> Numbers:
        """Roughly what a row tells of its linear predictor."""
        if response.trials is not None:
            return (response.y * (1 - response.y / response.trials.clip(1))).mean(-1)
        return 1.0 if self.discrete else within**-2

    def entries(self, response: Response) -> tuple[Entry, ...]:
        """Its own parameters."""
        return tuple(Entry(name, support) for name, support in self.own.items())

    def rows(self, response: Response) -> Columns:
        """The columns that `log_lik` reads."""
        return {"y": response.y}

    def working(self, response: Response) -> np.ndarray:
        """The response on roughly the scale of the linear predictor, for a start."""
        return namespace(response.y).log(response.y + 0.5)

    def start(self, response: Response, spread: Numbers, within: Numbers) -> Start:
        """A random effect's SD and its own free coordinates, given the working residuals' SD in
        all and, for a continuous response, `within` groups."""
        return 0.5, [1.0] * len(self.own)
