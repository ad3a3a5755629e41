"""Values with their first and second derivatives, in NumPy or in JAX.

Each elementary function here has its two derivatives written out, and `Expansion` applies the chain
rule to them. So a density that is made of these needs no automatic differentiation, and in NumPy
nothing is compiled.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import TypeAlias, TypeVar

import numpy as np

from mcem_jax.arrays import Array, Numbers, namespace, total
from mcem_jax.fusion import stored
from mcem_jax.model.densities import LARGEST_EXPONENT, stirling_rest

Key = TypeVar("Key")
Operand: TypeAlias = "Expansion | Numbers"

_STIRLING_FROM = 8  # Stirling's series is exact to 10⁻¹¹ from here, so smaller numbers move up
# Below this the normal hazard cancels, and its asymptotic series is the more exact.
_FAR_TAIL = {"float32": -7.0, "float64": -30.0}


@dataclass(frozen=True)
class Expansion:
    """A function of a few numbered variables, to second order. All its arrays broadcast together.

    Attributes:
        gradient: the derivative in each variable. One that is absent is 0.
        hessian: the second derivative in each pair of variables, with the lower number first.
    """

    value: Array
    gradient: dict[int, Numbers] = field(default_factory=dict)
    hessian: dict[tuple[int, int], Numbers] = field(default_factory=dict)

    __array_ufunc__ = None  # so that an array on the left of an operator leaves the work to us

    @classmethod
    def variable(cls, value: Array, number: int) -> "Expansion":
        return cls(value, {number: 1.0})

    def slope(self, number: int) -> Array:
        """Return the derivative in a variable on which the value is known to depend throughout."""
        return namespace(self.value).asarray(self.gradient[number])

    def through(self, value: Array, first: Numbers, second: Numbers) -> "Expansion":
        """Return f of this, given the value of f and its two derivatives there."""
        gradient = {i: _product(first, slope) for i, slope in self.gradient.items()}
        terms = [(pair, _product(first, bend)) for pair, bend in self.hessian.items()]
        for i, j in combinations_with_replacement(sorted(self.gradient), 2):
            terms.append(((i, j), _product(_product(second, self.gradient[i]), self.gradient[j])))
        return Expansion(value, gradient, _collected(terms))

    def __add__(self, other: Operand) -> "Expansion":
        if not isinstance(other, Expansion):
            return Expansion(self.value + other, self.gradient, self.hessian)
        return Expansion(
            self.value + other.value,
            _collected([*self.gradient.items(), *other.gradient.items()]),
            _collected([*self.hessian.items(), *other.hessian.items()]),
        )

    def __mul__(self, other: Operand) -> "Expansion":
        if not isinstance(other, Expansion):
            gradient = {i: _product(slope, other) for i, slope in self.gradient.items()}
            hessian = {pair: _product(bend, other) for pair, bend in self.hessian.items()}
            return Expansion(self.value * other, gradient, hessian)
        slopes: list[tuple[int, Numbers]] = []
        bends: list[tuple[tuple[int, int], Numbers]] = []
        for varying, held in (self, other.value), (other, self.value):
            slopes += [(i, _product(slope, held)) for i, slope in varying.gradient.items()]
            bends += [(pair, _product(bend, held)) for pair, bend in varying.hessian.items()]
        for i, left in self.gradient.items():
            for j, right in other.gradient.items():
                both = _product(left, right)
                bends.append(((min(i, j), max(i, j)), 2 * both if i == j else both))
        return Expansion(self.value * other.value, _collected(slopes), _collected(bends))

    def __neg__(self) -> "Expansion":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Expansion":
        return self + -other

    def __rsub__(self, other: Numbers) -> "Expansion":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def _product(left: Numbers, right: Numbers) -> Numbers:
    """Multiply, with no pass over an array for a factor of 1."""
    if isinstance(left, float) and left == 1:
        return right
    if isinstance(right, float) and right == 1:
        return left
    return left * right


def _collected(terms: Iterable[tuple[Key, Numbers]]) -> dict[Key, Numbers]:
    """Add up the terms that have the same key."""
    by_key: dict[Key, list] = defaultdict(list)
    for key, term in terms:
        by_key[key].append(term)
    return {key: total(parts) for key, parts in by_key.items()}


def where(condition: Array, yes: Operand, no: Operand) -> Expansion:
    """Choose between two expansions. What is not chosen may be NaN."""
    xp = namespace(condition)
    dtype = next(one.value.dtype for one in (yes, no) if isinstance(one, Expansion))
    left, right = (
        one if isinstance(one, Expansion) else Expansion(xp.asarray(one, dtype))
        for one in (yes, no)
    )

    def chosen(first: dict[Key, Numbers], second: dict[Key, Numbers]) -> dict[Key, Numbers]:
        zero = xp.zeros((), dtype)
        return {
            key: xp.where(condition, zero + first.get(key, 0), zero + second.get(key, 0))
            for key in first | second
        }

    value = xp.where(condition, left.value, right.value)
    return Expansion(
        value, chosen(left.gradient, right.gradient), chosen(left.hessian, right.hessian)
    )


def capped(x: Array) -> tuple[Array, Array | None]:
    """Return x, but no more than can be exponentiated, and the excess. That is None if NumPy sees
    that there is none, which spares two passes."""
    if namespace(x) is np and x.max() <= LARGEST_EXPONENT:
        return x, None
    within = namespace(x).minimum(x, LARGEST_EXPONENT)
    return within, x - within


def at_most(x: Expansion, limit: float) -> Expansion:
    is_over = x.value > limit
    if namespace(is_over) is np and not is_over.any():
        return x
    return where(is_over, limit, x)


def at_least(x: Expansion, limit: float) -> Expansion:
    return -at_most(-x, -limit)


def log_sum(first: Expansion, second: Expansion, has_second: Array) -> Expansion:
    """Return log(exp(first) + exp(second)), with the second term only where it `has_second`.

    The Hessian is the mean of the terms' own, by their shares, plus the variance of their slopes.
    """
    xp = namespace(first.value)
    rival = xp.where(has_second, second.value, -np.inf)
    is_lost = first.value < rival - LARGEST_EXPONENT  # there its derivatives may have overflowed
    if xp is not np or is_lost.any():
        first = where(is_lost, rival - LARGEST_EXPONENT, first)
    gap = xp.fmax(rival - first.value, -LARGEST_EXPONENT)  # which passes over ∞ - ∞
    odds = xp.exp(gap) * has_second
    share = 1 / (1 + odds)
    other_share = odds * share

    def mean(own: dict[Key, Numbers], other: dict[Key, Numbers]) -> list[tuple[Key, Numbers]]:
        pairs = (share, own), (other_share, other)
        return [(key, _product(by, term)) for by, terms in pairs for key, term in terms.items()]

    spread = share * other_share
    gaps = _collected([*first.gradient.items(), *(-second).gradient.items()])
    variance = [
        ((i, j), spread * gaps[i] * gaps[j])
        for i, j in combinations_with_replacement(sorted(gaps), 2)
    ]
    return Expansion(
        xp.maximum(first.value, rival) - xp.log(xp.maximum(share, other_share)),
        _collected(mean(first.gradient, second.gradient)),
        _collected(mean(first.hessian, second.hessian) + variance),
    )


def exp(x: Expansion) -> Expansion:
    value = namespace(x.value).exp(x.value)
    return x.through(value, value, value)


def log1p(x: Expansion) -> Expansion:
    reciprocal = 1 / (1 + x.value)
    return x.through(quick_log1p(x.value), reciprocal, -reciprocal * reciprocal)


def quick_log1p(x: Array) -> Array:
    """Return log(1 + x), by Kahan's correction of `log`. On most processors NumPy vectorises `log`
    and not `log1p`, which then takes five times as long."""
    if namespace(x) is not np:
        return namespace(x).log1p(x)
    rounded = np.asarray(1 + x)
    correction = 1 - rounded
    correction += x
    correction /= rounded
    correction += np.log(rounded, out=rounded)
    return correction


def log_chance_of_an_event(log_hazard: Expansion) -> Expansion:
    """Return log(1 - exp(-H)) from the log of the cumulative hazard H."""
    xp = namespace(log_hazard.value)
    # Below this log, the result is the log itself to within the rounding of float64.
    inside = xp.clip(log_hazard.value, -40, 6)
    hazard = xp.exp(inside)
    chance = -xp.expm1(-hazard)
    first = hazard * xp.exp(-hazard) / chance
    value = xp.log(chance) + xp.minimum(log_hazard.value - inside, 0)
    return log_hazard.through(value, first, first * (1 - hazard - first))


def log_complement(log_chance: Expansion) -> Expansion:
    """Return log(1 - p) from log p."""
    xp = namespace(log_chance.value)
    complement = -xp.expm1(log_chance.value)
    odds = xp.exp(log_chance.value) / complement
    return log_chance.through(xp.log(complement), -odds, -odds * (1 + odds))


def softplus(x: Expansion) -> Expansion:
    """Return log(1 + exp(x))."""
    xp = namespace(x.value)
    capped = xp.minimum(x.value, LARGEST_EXPONENT)
    odds = xp.exp(capped)
    complement = 1 / (1 + odds)
    chance = odds * complement
    return x.through(quick_log1p(odds) + (x.value - capped), chance, chance * complement)


def log_ndtr(x: Expansion) -> Expansion:
    """Return the log of the standard normal distribution function."""
    xp = namespace(x.value)
    if xp is np:
        from scipy import special
    else:
        from jax.scipy import special
    z = x.value
    value = stored(special.log_ndtr(z))
    hazard = stored(xp.exp(-z * z / 2 - math.log(2 * math.pi) / 2 - value))
    square = 1 / (z * z)
    in_the_tail = -(1 - (2 - (10 - 74 * square) * square) * square) / z
    is_far = z < _FAR_TAIL[z.dtype.name]
    excess = xp.where(is_far, in_the_tail, hazard + z)
    hazard = xp.where(is_far, excess - z, hazard)
    return x.through(value, hazard, -hazard * excess)


def normal_between(low: Expansion, high: Expansion, has_low: Array, has_high: Array) -> Expansion:
    """Return the log-probability of a standard normal between two ends, one of which may be absent.

    An interval in the upper tail is reflected, since its probability would cancel there.
    """
    is_reflected = has_low & (~has_high | (low.value + high.value > 0))
    top = log_ndtr(where(is_reflected, -low, high))
    bottom = log_ndtr(where(is_reflected, -high, low))
    return top + where(has_low & has_high, log_complement(bottom - top), 0.0)


def beyond_stirling(log_x: Expansion, added: Numbers = 0.0) -> Expansion:
    """Return `densities.beyond_stirling` of x + `added`, from the log of x."""
    xp = namespace(log_x.value)
    x = xp.exp(log_x.value)
    point = x + added
    is_small = point < _STIRLING_FROM
    raised = point + is_small.astype(x.dtype) * _STIRLING_FROM
    square = 1 / (raised * raised)
    value = stirling_rest(raised)
    first = -(1 / 12 - (1 / 120 - (1 / 252 - square / 240) * square) * square) * square
    second = (1 / 6 - (1 / 30 - (1 / 42 - square / 30) * square) * square) * square / raised
    # Each derivative is kept times that power of the point, which is finite as the point nears 0.
    first = first * point
    second = second * point * point
    if xp is not np or is_small.any():
        steps = _steps_to_stirling(xp.minimum(point, _STIRLING_FROM))
        value, first, second = (
            part + step * is_small for part, step in zip((value, first, second), steps, strict=True)
        )
    share = x / point
    return log_x.through(value, first * share, (first + second * share) * share)


def _steps_to_stirling(x: Array) -> tuple[Array, Array, Array]:
    """Return `beyond_stirling` at x less that at x + 8, by the recurrence of the gamma function.
    Its first derivative times x, and its second times x², follow."""
    xp = namespace(x)
    raised = x + _STIRLING_FROM
    reciprocals = [1 / (x + step) for step in range(1, _STIRLING_FROM)]
    log_ratio = xp.log(raised) - xp.log(x)
    log_product = xp.log(math.prod(reciprocals) * raised ** (_STIRLING_FROM - 1))
    value = (x + 0.5) * log_ratio + log_product - _STIRLING_FROM
    first = x * (log_ratio - 0.5 / raised - total(reciprocals)) - 0.5
    squares = total(reciprocal * reciprocal for reciprocal in reciprocals)
    second = x * x * ((1 + 0.5 / raised) / raised + squares) - x + 0.5
    return value, first, second


def log_rising(log_x: Expansion, steps: Numbers) -> Expansion:
    """Return log Γ(x + n) - log Γ(x) - n log x for n `steps`, from the log of x."""
    xp = namespace(log_x.value)
    x = xp.exp(log_x.value)
    log_ratio = quick_log1p(steps / x)
    share = steps / (x + steps)
    value = (x + steps - 0.5) * log_ratio - steps
    first = x * log_ratio - steps + share / 2
    second = x * (log_ratio - share) - share * (1 - share) / 2
    rest = beyond_stirling(log_x, steps) - beyond_stirling(log_x)
    return log_x.through(value, first, second) + rest
