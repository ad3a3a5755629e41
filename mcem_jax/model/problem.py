"""A model bound to one data set: all that the engine knows of either.

Latents are a tuple with one array (dim, levels, draws) for each term, in free coordinates.
Draws come last, where the work vectorises. A *unit* is a set of latents independent of the
rest given the data: a level if there is one grouping, and otherwise everything.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.arrays import repeated
from mcem_jax.caution import Caution
from mcem_jax.labels import lookalike_notes
from mcem_jax.model import columns, digests
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.space import Space
from mcem_jax.node import Node, keyword, static
from mcem_jax.written.density import Written

Latents = tuple[Array, ...]
_OFF_ZERO = 0.0137  # where a guarded density's latents begin, since it may be 0/0 at 0


@dataclass(frozen=True)
class Term:
    """`levels` independent copies of the latents in `space`."""

    name: str
    space: Space
    levels: int


def over_levels(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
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

    def effects(self, values: dict[str, Any]) -> dict[str, Any]:
        return values


class Band(Node):
    """An order of the latents in which each touches only near ones, but for the last few."""

    width: int = static()
    border: int = static()
    order: Any  # the latent at each place

    def scatter(self, values: Array) -> Array:
        """From this order, on the first axis, back to the model's."""
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)


class Problem(Node):
    """The interface, with the parts common to both kinds of model."""

    space: Space = static()
    terms: tuple[Term, ...] = static()
    closed: ClosedForms = static()
    work: int = static()  # rough cost of one density evaluation in rows; a power of 2
    dtype: str = static()
    data: Any  # what closed forms and users' samplers receive
    band: Band | None = field(default=None, kw_only=True)  # if the latents' Hessian has one
    # Only a formula in standard coordinates has these: the coordinates that just fill out a shape,
    # a failing `Status` that the data already show or 0, and the way back to the users' units.
    held: Any = field(default=None, kw_only=True)
    foregone: Any = field(default=None, kw_only=True)
    scaling: Reporter | None = field(default=None, kw_only=True)
    caution: Caution = keyword(default=Caution.NONE, kw_only=True)
    apart: object = keyword(default=None, kw_only=True)  # it keeps its programs from other fits

    @property
    def reporter(self) -> Reporter:
        return self.scaling or Reporter(self.space)

    @property
    def units(self) -> int:
        return self.terms[0].levels if len(self.terms) == 1 else 1

    @property
    def real_units(self) -> Any:
        """(units,): False for a spare level that only fills out a shape."""
        return np.ones(self.units, bool)

    @property
    def is_linear(self) -> bool:
        """Whether it has one grouping and a `LinearDensity`."""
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

    def astype(self, dtype: str) -> Self:
        """The problem with its densities evaluated in `dtype`."""
        return self.replace(dtype=dtype)

    def params(self, theta: Array) -> dict[str, Array]:
        return jax.tree.map(lambda value: value.astype(self.dtype), self.space.constrain(theta))

    def log_density(self, theta: Array, u: Latents) -> Array:
        """(units, draws): log f(y, u; θ) of each unit, with the latents' log-Jacobian."""
        raise NotImplementedError

    def conditional(self, theta: Array, u: Latents, term: int) -> Array:
        """(levels, draws): the parts of the log-density that involve each level of one term."""
        return self.log_density(theta, u)

    def natural(self, u: Latents) -> Any:
        """One draw, with arrays (dim, levels), as closed forms and users' samplers see it."""
        raise NotImplementedError

    def free(self, natural: Any) -> Latents:
        """The inverse of `natural`."""
        raise NotImplementedError

    def effects(self, theta: Array, u: Latents) -> dict[str, Any]:
        """One draw as a fit reports it."""
        return self.natural(u)

    def as_written(self, u: Latents) -> list[Any]:
        """(draws, levels, dim) for each of the model's own groupings, before any rearranging."""
        return [term.T for term in u]

    def first_latents(self, theta: Array) -> Latents:
        """Somewhere to begin: zeros, with integers at the middle or an end if that is possible."""
        tries = []
        for term in self.terms:
            index, low, high = term.space.integers
            values = np.full((term.space.size, 1, 3), _OFF_ZERO * (Caution.GUARDED in self.caution))
            values[index, 0] = np.column_stack([(low + high) // 2, high, low])
            tries.append(jnp.broadcast_to(values, (term.space.size, term.levels, 3)))
        if not self.has_integers:
            return tuple(values[..., :1] for values in tries)
        possible = jnp.isfinite(self.log_density(theta, tuple(tries)))
        choice = jnp.argmax(possible, axis=1)[None, :, None]
        return tuple(jnp.take_along_axis(values, choice, axis=2) for values in tries)


class Coding(NamedTuple):
    """What gives the parameters their meaning, and so must be the same throughout a batch."""

    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # with their shapes
    supports: tuple[object, ...]  # of those, where the data can change them
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()  # of each factor, in order
    time_unit: str = "days"


class Bound(NamedTuple):
    """A problem with the facts about its data that stay on the host."""

    problem: Problem
    start: np.ndarray  # the default start, in free coordinates
    observations: int | None
    labels: dict[str, np.ndarray]  # the levels of each grouping
    columns: dict[str, np.ndarray]  # the numbers that the model reads, in the order of the rows
    codes: dict[str, np.ndarray]  # each row's level in each grouping
    written: Written
    latent_spaces: list[Space]  # of each grouping in `written`
    source: Any = None  # the row in each of the problem's places
    design: Any = None  # what a formula model needs to describe and extend its fit
    standard: Any = None  # for a formula in standard coordinates, the way to and from them

    @property
    def space(self) -> Space:
        """The parameters as users know them."""
        return self.problem.space if self.standard is None else self.standard.space

    @property
    def at_fault(self) -> np.ndarray:
        """The parameters that a foregone verdict names."""
        return np.zeros(0, bool) if self.standard is None else self.standard.at_fault

    def coding(self) -> "Coding":
        parameters = tuple(self.space.shapes.items())
        if self.design is None:
            return Coding(parameters, tuple(entry.support for entry in self.space.entries))
        return Coding(parameters, (), self.design.levels(), self.design.frame.time_unit.name)

    def digests(self) -> dict[str, int]:
        """See `digests.of`."""
        if self.design is not None:
            return self.design.digests()
        sizes = {f"the labels in {n!r}": digests.group_sizes(c) for n, c in self.codes.items()}
        named = {f"column {name!r}": column for name, column in self.columns.items()}
        return digests.of(sizes | named, next(iter(sizes), None))

    def notes(self) -> list[str]:
        if self.design is not None:
            return self.design.notes()
        return [note for pair in self.labels.items() for note in lookalike_notes(*pair)]


class Alike(NamedTuple):
    """Data sets that differ from a bound one only in some columns, on a first axis."""

    places: np.ndarray  # among those that were given; a data set that is not valid has none
    problems: Problem
    starts: np.ndarray  # the default ones
    at_fault: np.ndarray

    @classmethod
    def of(cls, bound: Bound, stacks: dict[Any, np.ndarray], **fields: Any) -> "list[Alike] | None":
        """Those whose `stacks` are finite. Each of `fields` lays those out for the problem's."""
        if any(stack.dtype.kind not in "biuf" for stack in stacks.values()) or not stacks:
            return None
        finite = [np.isfinite(stack).reshape(len(stack), -1).all(1) for stack in stacks.values()]
        places = np.flatnonzero(np.all(finite, 0))
        typed = {name: columns.numbers(stack[places], "", False) for name, stack in stacks.items()}
        problems, *rest = repeated((bound.problem, bound.start, bound.at_fault), len(places))
        for field_name, lay_out in fields.items():
            table = getattr(problems, field_name)
            for name in set(table or ()) & set(typed):
                if typed[name].dtype != table[name].dtype:
                    return None
                table[name] = lay_out(typed[name])
        return [cls(places, problems, *rest)]


class JointProblem(Problem):
    """An unstructured model: one term with one level."""

    log_joint: Callable[..., Any] = static()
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

    def effects(self, theta: Array, u: Latents) -> dict[str, Any]:
        return {"latent": self.natural(u)} if self.terms[0].space.bare else self.natural(u)
