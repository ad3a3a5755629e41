"""The sets that parameters and latents live in, each with a map from free coordinates."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Array, Numbers, namespace

EDGE = 800.0  # a free coordinate at which every support gives its edge exactly
_WHOLE = 1e-12  # weights that fall this little short of 1 sum to it, but for rounding


def signed_power(value: Numbers, power: float) -> Array:
    xp = namespace(value)
    return xp.sign(value) * xp.abs(value) ** power


@dataclass(frozen=True)
class Support:
    """Real arrays of one shape, and the base of every other support."""

    shape: tuple[int, ...]
    continuous: ClassVar[bool] = True
    is_linear: ClassVar[bool] = False  # it has edges, and yet its value is its coordinates

    def __post_init__(self) -> None:
        for length in self.shape:
            checks.whole("each length in the shape of a support", length)

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return math.prod(self.shape)

    @property
    def power(self) -> int:
        """The `signed_power` of the value in which a likelihood is well shaped."""
        return 1

    def constrain(self, free: Array) -> Array:
        """The value that a density receives, from `size` free coordinates."""
        return free.reshape(self.shape)

    def report(self, free: Array) -> Array:
        """The value that a user reads."""
        return self.constrain(free)

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `report`."""
        return value.reshape(-1)

    def log_jacobian(self, free: Array) -> Array:
        """log |d value / d free|, over the value's independent elements."""
        return jnp.zeros((), free.dtype)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each element."""
        return np.full(self.shape, -np.inf), np.full(self.shape, np.inf)

    def contains(self, value: np.ndarray) -> bool:
        """Whether `value` lies strictly inside."""
        low, high = self.bounds()
        return bool(np.all((low < value) & (value < high)))

    def edges(self) -> np.ndarray:
        """(size, 2): whether a coordinate at -∞, and at +∞, is an edge where a maximum can lie."""
        return np.zeros((self.size, 2), bool)

    def outranks(self) -> np.ndarray:
        """(size, size): a coordinate is on an edge at 0 if all those marked in its row are 0."""
        return np.zeros((self.size, self.size), bool)

    def owners(self) -> np.ndarray:
        """(size,): the element of the value that each coordinate mainly sets."""
        return np.arange(self.size)


@dataclass(frozen=True)
class Interval(Support):
    """Elements between two ends, one of which may be infinite."""

    low: float
    high: float

    @property
    def _two_sided(self) -> bool:
        return math.isfinite(self.high - self.low)

    def constrain(self, free: Array) -> Array:
        free = free.reshape(self.shape)
        if self._two_sided:
            return self.low * jax.nn.sigmoid(-free) + self.high * jax.nn.sigmoid(free)
        return self.low + jnp.exp(free) if math.isfinite(self.low) else self.high - jnp.exp(free)

    def unconstrain(self, value: Array) -> Array:
        log, value = namespace(value).log, value.reshape(-1)
        if self._two_sided:
            return log(value - self.low) - log(self.high - value)
        return log(value - self.low if math.isfinite(self.low) else self.high - value)

    def log_jacobian(self, free: Array) -> Array:
        if self._two_sided:
            width = math.log(self.high - self.low)
            return jnp.sum(width + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))
        return jnp.sum(free)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.shape, self.low), np.full(self.shape, self.high)

    def edges(self) -> np.ndarray:
        return np.tile([True, self._two_sided], (self.size, 1))


@dataclass(frozen=True)
class Integer(Support):
    """Whole numbers from `low` to `high`. The coordinates hold the numbers themselves."""

    low: int
    high: int
    continuous = False

    def constrain(self, free: Array) -> Array:
        return free.reshape(self.shape).astype(int)


@dataclass(frozen=True)
class Simplex(Support):
    """Positive weights that sum to 1 on the last axis, by breaking a stick; free zeros give equal
    weights."""

    @property
    def size(self) -> int:
        return math.prod(self.shape[:-1]) * (self.shape[-1] - 1)

    @property
    def _later(self) -> np.ndarray:
        """How many weights follow each but the last."""
        return np.arange(self.shape[-1] - 1, 0, -1)

    def _log_pieces(self, free: Array) -> tuple[Array, Array]:
        logits = free.reshape(-1, len(self._later)) - np.log(self._later).astype(free.dtype)
        rests = jax.nn.log_sigmoid(-logits)
        taken = jnp.pad(jax.nn.log_sigmoid(logits), ((0, 0), (0, 1)))
        return taken + jnp.pad(jnp.cumsum(rests, 1), ((0, 0), (1, 0))), rests

    def constrain(self, free: Array) -> Array:
        return jnp.exp(self._log_pieces(free)[0]).reshape(self.shape)

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        rests = xp.cumsum(value[..., ::-1], -1)[..., ::-1][..., 1:]
        return xp.log(value[..., :-1] / rests * self._later).reshape(-1)

    def log_jacobian(self, free: Array) -> Array:
        pieces, rests = self._log_pieces(free)
        return jnp.sum(pieces[:, :-1] + rests)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.shape), np.ones(self.shape)

    def contains(self, value: np.ndarray) -> bool:
        return super().contains(value) and bool((abs(value.sum(-1) - 1) < 1e-6).all())

    def edges(self) -> np.ndarray:
        return np.ones((self.size, 2), bool)

    def owners(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)[..., :-1].ravel()

    def zeros(self, fixed: np.ndarray) -> np.ndarray:
        """Which weights must be 0, if these are `fixed` and those that are NaN are free."""
        nothing_left = np.nansum(fixed, -1, keepdims=True) > 1 - _WHOLE
        return (fixed == 0) | (np.isnan(fixed) & nothing_left)

    def sides(self, zeros: np.ndarray) -> np.ndarray:
        """(size,): -1 or 1 for the edge at which a coordinate gives these zeros, or else 0. The
        last weight that is not 0 takes all that is left of the stick."""
        only_zeros_after = np.logical_and.accumulate(zeros[..., :0:-1], -1)[..., ::-1]
        return np.where(zeros[..., :-1], -1, only_zeros_after).ravel()


@dataclass(frozen=True)
class Ordered(Support):
    """Numbers that increase along the last axis: the first, and the logs of the gaps."""

    def constrain(self, free: Array) -> Array:
        free = free.reshape(self.shape)
        steps = jnp.concatenate([free[..., :1], jnp.exp(free[..., 1:])], -1)
        return steps @ np.tri(self.shape[-1], dtype=steps.dtype).T

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        return xp.concatenate([value[..., :1], xp.log(xp.diff(value))], -1).reshape(-1)

    def log_jacobian(self, free: Array) -> Array:
        return free.reshape(self.shape)[..., 1:].sum()

    def contains(self, value: np.ndarray) -> bool:
        return super().contains(value) and bool((np.diff(value) > 0).all())

    def edges(self) -> np.ndarray:
        gaps = np.arange(self.size) % self.shape[-1] > 0
        return np.column_stack([gaps, np.zeros(self.size, bool)])


@dataclass(frozen=True)
class Correlation(Support):
    """Correlation matrices, from the atanh of partial correlations."""

    @property
    def size(self) -> int:
        return self.shape[0] * (self.shape[0] - 1) // 2

    def root(self, free: Array) -> Array:
        """The lower Cholesky factor."""
        k = self.shape[0]
        rows, columns = (np.eye(k, dtype=free.dtype)[at] for at in np.tril_indices(k, -1))
        angles, identity = (free * rows.T) @ columns, np.eye(k, dtype=free.dtype)
        shrunk = jnp.log(jnp.cosh(jnp.clip(angles, -80, 80))) @ np.tri(k, k=-1, dtype=free.dtype).T
        return (jnp.tanh(angles) + identity) * jnp.exp(-shrunk)

    def constrain(self, free: Array) -> Array:
        root = self.root(free)
        return jnp.where(np.eye(len(root), dtype=bool), 1, root @ root.T)

    def unconstrain(self, value: Array) -> Array:
        xp, below = namespace(value), np.tril_indices(self.shape[0], -1)
        root = xp.linalg.cholesky(value)
        used = xp.cumsum(root**2, axis=1) - root**2
        return xp.arctanh(root[below] / xp.sqrt(1 - used[below]))

    def log_jacobian(self, free: Array) -> Array:
        powers = self.shape[0] - np.tril_indices(self.shape[0], -1)[1]
        return -jnp.sum(powers.astype(free.dtype) * jnp.log(jnp.cosh(free)))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return 2 * np.eye(self.shape[0]) - 1, np.ones(self.shape)

    def contains(self, value: np.ndarray) -> bool:
        return Covariance(self.shape).contains(value) and np.allclose(np.diag(value), 1)

    def edges(self) -> np.ndarray:
        return np.ones((self.size, 2), bool)

    def owners(self) -> np.ndarray:
        return np.ravel_multi_index(np.tril_indices(self.shape[0], -1), self.shape)


@dataclass(frozen=True)
class Covariance(Support):
    """Positive definite matrices, from log SDs and then the coordinates of a `Correlation`.

    In these coordinates every singular matrix is some coordinate at infinity.
    """

    @property
    def size(self) -> int:
        return self.shape[0] * (self.shape[0] + 1) // 2

    def correlation_root(self, free: Array) -> Array:
        return Correlation(self.shape).root(free[self.shape[0] :])

    def root(self, free: Array) -> Array:
        """The lower Cholesky factor of the covariance matrix."""
        return jnp.exp(free[: self.shape[0], None]) * self.correlation_root(free)

    def constrain(self, free: Array) -> Array:
        root = self.root(free)
        return root @ root.T

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        sd = xp.sqrt(xp.diag(value))
        return xp.concatenate(
            [xp.log(sd), Correlation(self.shape).unconstrain(value / xp.outer(sd, sd))]
        )

    def log_jacobian(self, free: Array) -> Array:
        k = self.shape[0]
        scales = k * math.log(2) + (k + 1) * jnp.sum(free[:k])
        return scales + Correlation(self.shape).log_jacobian(free[k:])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(np.eye(self.shape[0]), 0.0, -np.inf), np.full(self.shape, np.inf)

    def contains(self, value: np.ndarray) -> bool:
        symmetric = np.isfinite(value).all() and np.allclose(value, value.T)
        return bool(symmetric and np.linalg.eigvalsh(value)[0] > 0)

    def edges(self) -> np.ndarray:
        return np.column_stack([np.ones(self.size, bool), np.arange(self.size) >= self.shape[0]])

    def owners(self) -> np.ndarray:
        k = self.shape[0]
        return np.concatenate([np.arange(k) * (k + 1), Correlation(self.shape).owners()])


def real(*shape: int) -> Support:
    """Any real numbers.

    Example:
        >>> mc.real(3).shape
        (3,)
    """
    return Support(shape)


def positive(*shape: int) -> Support:
    """Numbers above 0.

    Example:
        >>> mc.positive().shape
        ()
    """
    return Interval(shape, 0.0, math.inf)


def interval(low: float, high: float, *shape: int) -> Support:
    """Numbers between `low` and `high`; either end may be infinite.

    Example:
        >>> mc.interval(-1, 1, 2).shape
        (2,)
    """
    if np.ndim(low) or np.ndim(high) or not low < high:
        raise ValueError(f"interval needs two numbers with low < high, not {low!r} and {high!r}")
    if low == -math.inf and high == math.inf:
        return real(*shape)
    return Interval(shape, float(low), float(high))


def simplex(k: int, *shape: int) -> Support:
    """`k` positive weights that sum to 1, on a last axis after `shape`.

    Example:
        >>> mc.simplex(3, 2).shape
        (2, 3)
    """
    checks.whole("the length k of a simplex", k, 2)
    return Simplex((*shape, k))


def ordered(k: int, *shape: int) -> Support:
    """`k` increasing numbers, on a last axis after `shape`.

    Example:
        >>> mc.ordered(4).shape
        (4,)
    """
    return Ordered((*shape, k))


def correlation(k: int) -> Support:
    """A `k` by `k` correlation matrix.

    Example:
        >>> mc.correlation(3).shape
        (3, 3)
    """
    checks.whole("the size k of a correlation matrix", k, 2)
    return Correlation((k, k))


def covariance(k: int) -> Support:
    """A `k` by `k` positive definite matrix.

    Example:
        >>> mc.covariance(2).shape
        (2, 2)
    """
    return Covariance((k, k))


def integer(low: int, high: int, *shape: int) -> Support:
    """Whole numbers from `low` to `high`, both included. For latents only.

    Example:
        >>> mc.integer(0, 1, 5).shape
        (5,)
    """
    if not (float(low).is_integer() and float(high).is_integer() and low <= high):
        raise ValueError(f"integer needs whole numbers with low <= high, not {low!r} and {high!r}")
    return Integer(shape, int(low), int(high))
