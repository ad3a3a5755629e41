"""A model bound to one data set: all that the engine knows of either.

Latents are a tuple with one array (dim, levels, draws) for each term, in free coordinates.
Draws come last, where the work vectorises. A *unit* is a set of latents independent of the
rest given the data: a level if there is one grouping, and otherwise everything.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Function, Params
from mcem_jax.caution import Caution
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.space import Space, Value
from mcem_jax.node import Node, keyword, static

T = TypeVar("T")
Latents = tuple[Array, ...]
_OFF_ZERO = 0.0137  # where a guarded density's latents begin, since it may be 0/0 at 0


@dataclass(frozen=True)
class Term:
    """`levels` independent copies of the latents in `space`."""

    name: str
    space: Space
    levels: int


def over_levels(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Map a function of one level's draw over the last two axes of its input and output."""
    return jax.vmap(jax.vmap(function, -1, -1), -2, -2)


def scalar(value: Any, name: str) -> Array:
    """The result of a user's density, which must be one number."""
    if value is None or isinstance(value, dict | tuple | list) or jnp.shape(value) != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"{name} must return a scalar, but it returned {found}; sum its terms")
    return jnp.asarray(value)


class Reporter(Node):
    """From the engine's coordinates to what users read."""

    space: Space = static()

    def report(self, theta: Array) -> Array:
        return self.space.report(theta)

    def with_jacobian(self, theta: Array) -> tuple[Array, Array]:
        return self.report(theta), jax.jacfwd(self.report)(theta)

    def written_out(self, thetas: Array) -> tuple[Array, Array] | None:
        """Return `with_jacobian` for replicates on a last axis, if that needs no program."""
        return None

    def hessian_written_out(self, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """Return the Hessian in θ of a weighted sum of the `report`, for replicates on a last axis,
        if that needs no program."""
        return None

    def effects(self, values: dict[str, Value]) -> dict[str, Value]:
        return values


class Band(Node):
    """An order of the latents in which each touches only near ones, but for the last few."""

    width: int = static()
    border: int = static()
    order: Array  # the latent at each place

    def scatter(self, values: Array) -> Array:
        """From this order, on the first axis, back to the model's."""
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)


class Restriction(Node):
    """What turns the likelihood into the restricted one: the coefficients that it integrates out.

    For their information I in the `directions`, it adds `constant` + `tilt`·θ - log|I / 2π| / 2.
    """

    variances: tuple[int, ...] = static()  # the coordinates that are no coefficients
    # For each of those: the likelihood nears its value at an edge as exp(rate θ). 0 if it has none.
    rates: tuple[int, ...] = static()
    is_orthogonal: bool = static()  # the coefficients' expected information is apart from theirs
    directions: Array  # (P, free coefficients), orthonormal
    tilt: Array  # (P,): with `constant`, the log-Jacobian of the coefficients that users read
    constant: Array


class Clusters(NamedTuple):
    """Parts of a problem that are independent of one another, numbered from 0."""

    of_summands: np.ndarray  # see `Problem.summands`
    of_latents: tuple[np.ndarray, ...]  # (dim, levels) for each term, or what broadcasts to that

    @property
    def size(self) -> int:
        return int(self.of_summands.max()) + 1

    def added_up(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return (clusters, P), the sums of a row of values for each of these levels of the first
        grouping."""
        sums = np.zeros((self.size, values.shape[1]))
        np.add.at(sums, self.of_latents[0][levels], values)
        return sums


class Problem(Node):
    """The interface, with the parts common to both kinds of model."""

    space: Space = static()
    terms: tuple[Term, ...] = static()
    closed: ClosedForms = static()
    work: int = static()  # rough cost of one density evaluation in rows; a power of 2
    dtype: str = static()
    data: Any  # what closed forms and users' samplers receive
    band: Band | None = field(default=None, kw_only=True)  # if the latents' Hessian has one
    # Only a problem in coordinates of its model's choosing has the next two.
    held: Array | None = field(default=None, kw_only=True)  # coordinates that only pad a shape
    # A failure that the data show; or its negative, if they only make it likely.
    known_status: Array | None = field(default=None, kw_only=True)
    scaling: Reporter | None = field(default=None, kw_only=True)  # a model's own `reporter`
    restriction: Restriction | None = field(default=None, kw_only=True)  # with `reml=True`
    caution: Caution = keyword(default=Caution.NONE, kw_only=True)
    apart: object = keyword(default=None, kw_only=True)  # it keeps its programs from other fits

    @property
    def reporter(self) -> Reporter:
        return self.scaling or Reporter(self.space)

    @property
    def has_own_coordinates(self) -> bool:
        """Whether its model chose its coordinates, as a formula's orthonormal columns are."""
        return self.held is not None

    @property
    def units(self) -> int:
        return self.terms[0].levels if len(self.terms) == 1 else 1

    @property
    def real_units(self) -> Array:
        """(units,): False for a padding level that only fills out a shape."""
        return np.ones(self.units, bool)

    @property
    def is_built_in(self) -> bool:
        """Whether it has one grouping, and a `LinearDensity` with no code of a user's."""
        return False

    @property
    def suits_float32(self) -> bool:
        """Whether its density comes in sums short enough for float32 to be worth a try."""
        return False

    @property
    def dimension(self) -> int:
        return sum(term.space.size * term.levels for term in self.terms)

    @property
    def has_integers(self) -> bool:
        return not all(term.space.continuous.all() for term in self.terms)

    @property
    def has_reals(self) -> bool:
        return any(term.space.continuous.any() for term in self.terms)

    def confirms(self, status: np.ndarray) -> np.ndarray:
        """Where a run has ended as its data showed that it must, so that no other would help."""
        if self.known_status is None:
            return np.zeros(status.shape, bool)
        return np.asarray((self.known_status != 0) & (status == abs(self.known_status)))

    def astype(self, dtype: str) -> Self:
        """The problem with its densities evaluated in `dtype`."""
        return self.replace(dtype=dtype)

    def params(self, theta: Array) -> Params:
        return jax.tree.map(lambda value: value.astype(self.dtype), self.space.named(theta))

    def log_density(self, theta: Array, u: Latents) -> Array:
        """(units, draws): log f(y, u; θ) of each unit, with the latents' log-Jacobian."""
        raise NotImplementedError

    def summands(self, theta: Array, u: Latents) -> Array:
        """(summands, draws): the log-density in pieces, of which none spans two `clusters`."""
        return self.log_density(theta, u)

    def clusters(self) -> Clusters:
        """Raises `ValueError` if the data are not known to fall into independent clusters."""
        if self.units < 2:
            raise ValueError(
                "robust standard errors need independent clusters, and this model's latents are "
                "all one; write it as a Hierarchical model if it has groups"
            )
        units = np.arange(self.units)
        return Clusters(units, (units,))

    def conditional(self, theta: Array, u: Latents, term: int) -> Array:
        """(levels, draws): the parts of the log-density that involve each level of one term."""
        return self.log_density(theta, u)

    def natural(self, u: Latents) -> Any:
        """One draw, with arrays (dim, levels), as closed forms and users' samplers see it."""
        raise NotImplementedError

    def free(self, natural: Any) -> Latents:
        """The inverse of `natural`."""
        raise NotImplementedError

    def effects(self, theta: Array, u: Latents) -> dict[str, Value]:
        """One draw as a fit reports it."""
        return self.natural(u)

    def as_written(self, u: Latents) -> list[Array]:
        """(draws, levels, dim) for each of the model's own groupings, before any rearranging."""
        return [term.T for term in u]

    @property
    def first_real(self) -> float:
        """Where a continuous latent begins."""
        return _OFF_ZERO * (Caution.GUARDED in self.caution)

    def first_latents(self, theta: Array) -> Latents:
        """Somewhere to begin: zeros, with integers at the middle or an end if that is possible."""
        tries = []
        for term in self.terms:
            index, low, high = term.space.integers
            values = np.full((term.space.size, 1, 3), self.first_real)
            values[index, 0] = np.column_stack([(low + high) // 2, high, low])
            tries.append(jnp.broadcast_to(values, (term.space.size, term.levels, 3)))
        if not self.has_integers:
            return tuple(values[..., :1] for values in tries)
        possible = jnp.isfinite(self.log_density(theta, tuple(tries)))
        choice = jnp.argmax(possible, axis=1)[None, :, None]
        return tuple(jnp.take_along_axis(values, choice, axis=2) for values in tries)


class JointProblem(Problem):
    """An unstructured model: one term with one level."""

    log_joint: Function = static()
    separable: bool = static(default=False)  # the latents seem independent of one another

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        params, latent = self.params(theta), self.terms[0].space

        def one(free: Array) -> Array:
            value = self.log_joint(params, latent.constrain(free), self.data)
            return scalar(value, "log_joint") + latent.log_jacobian(free)

        return jax.vmap(one, -1)(u[0][:, 0])[None].astype(self.dtype)

    def natural(self, u: Latents) -> Any:
        return self.terms[0].space.constrain(u[0][:, 0])

    def free(self, natural: Any) -> Latents:
        return (self.terms[0].space.unconstrain(natural)[:, None],)

    def effects(self, theta: Array, u: Latents) -> dict[str, Value]:
        return {"latent": self.natural(u)} if self.terms[0].space.bare else self.natural(u)
