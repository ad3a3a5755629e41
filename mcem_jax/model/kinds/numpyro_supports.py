"""NumPyro's constraints as supports."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.extras import require
from mcem_jax.model import supports
from mcem_jax.model.supports import Support

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
    from numpyro.distributions.transforms import Transform


def distributions() -> ModuleType:
    return require("numpyro.distributions", "numpyro")


@dataclass(frozen=True)
class _Angle(Support):
    """A circle has no ends for an estimate to stop at."""

    def constrain(self, free: Array) -> Array:
        return (free.reshape(self.shape) + math.pi) % math.tau - math.pi


@dataclass(frozen=True)
class _Transformed(Support):
    """A constraint with no support of ours, by NumPyro's own bijection. It has no edges."""

    constraint: "Constraint" = field(compare=False)
    description: str = field(init=False)  # by which it compares, since its limits may be arrays

    def __post_init__(self) -> None:
        limits, kind = jax.tree.flatten(self.constraint)
        vars(self)["description"] = f"{kind} {[np.asarray(limit).tolist() for limit in limits]}"

    @property
    def _transform(self) -> "Transform":
        return distributions().biject_to(self.constraint)

    @property
    def size(self) -> int:
        return math.prod(self._transform.inverse_shape(self.shape))

    def constrain(self, free: Array) -> Array:
        return jnp.asarray(self._transform(free.reshape(self._transform.inverse_shape(self.shape))))

    def unconstrain(self, value: Array) -> Array:
        return jnp.ravel(self._transform.inv(jnp.asarray(value)))

    def contains(self, value: np.ndarray) -> bool:
        return bool(np.all(self.constraint(value)))

    @cached_property
    def _probe(self) -> tuple[np.ndarray, np.ndarray]:
        """A value, and its Jacobian in the free coordinates."""

        def both(free: Array) -> tuple[Array, Array]:
            return self.constrain(free), jax.jacfwd(self.constrain)(free).reshape(-1, self.size)

        quickly = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})
        value, jacobian = quickly(np.full(self.size, 0.1))
        return np.asarray(value), np.asarray(jacobian)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        value, jacobian = self._probe
        moves = jacobian.any(1).reshape(self.shape)
        return np.where(moves, -np.inf, value), np.where(moves, np.inf, value)

    def owners(self) -> np.ndarray:
        return abs(self._probe[1]).argmax(0)


def elementary(constraint: "Constraint") -> "Constraint":
    """Without the wrappers that only join elements into events."""
    while isinstance(constraint, distributions().constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _equivalent(constraint: "Constraint", shape: tuple[int, ...]) -> Support | None:
    known = distributions().constraints
    low = np.unique(getattr(constraint, "lower_bound", -np.inf))
    high = np.unique(getattr(constraint, "upper_bound", np.inf))
    has_two_limits = len(low) == len(high) == 1
    if constraint is known.boolean:
        return supports.integer(0, 1, *shape)
    if has_two_limits and isinstance(constraint, known.integer_interval):
        return supports.integer(low.item(), high.item(), *shape)
    ranges = known.greater_than, known.less_than, known.interval
    if has_two_limits and (constraint is known.real or isinstance(constraint, ranges)):
        return supports.interval(low.item(), high.item(), *shape)
    if constraint is known.simplex:
        return supports.simplex(shape[-1], *shape[:-1])
    if constraint is known.ordered_vector:
        return supports.ordered(shape[-1], *shape[:-1])
    if len(shape) == 2 and constraint is known.positive_definite:
        return supports.covariance(shape[0])
    if len(shape) == 2 and constraint is known.corr_matrix:
        return supports.correlation(shape[0])
    return None


def _untranslated(name: str, constraint: "Constraint", remedy: str = "") -> ValueError:
    return ValueError(
        f"the site {name!r} has the support {constraint!r}, which cannot be translated{remedy}"
    )


def of_latent(name: str, constraint: "Constraint", shape: tuple[int, ...]) -> Support:
    base = elementary(constraint)
    try:
        support = _equivalent(base, shape)
    except ValueError as error:
        raise _untranslated(name, constraint, f": {error}") from None
    if support is not None:
        return support
    if isinstance(base, distributions().constraints.integer_greater_than):
        raise _untranslated(name, constraint, "; give it a largest value")
    has_limits = hasattr(base, "lower_bound") or hasattr(base, "upper_bound")
    remedy = "; give all its elements the same limits, and rescale it" if has_limits else ""
    raise _untranslated(name, constraint, remedy)


def of_parameter(name: str, constraint: "Constraint", shape: tuple[int, ...]) -> Support:
    known, base = distributions().constraints, elementary(constraint)
    if base is known.circular:
        return _Angle(shape)
    if known.is_dependent(base) or base.is_discrete or base is known.complex:
        raise _untranslated(name, constraint, "; a parameter needs a set of real numbers")
    try:
        support = _equivalent(base, shape) or _Transformed(shape, constraint)
        support.bounds()  # this finds whether there is a bijection, and must come before any trace
    except (ValueError, NotImplementedError) as error:
        raise _untranslated(name, constraint, f" ({error})") from None
    return support
