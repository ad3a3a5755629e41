"""Named supports joined into one vector of free coordinates."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks
from mcem_jax.arrays import Array, Params
from mcem_jax.model.supports import Integer, Simplex, Support
from mcem_jax.results.record import element_names, split
from mcem_jax.written.uncompiled import in_numpy

# The limits of importance sampling in one unit.
LARGEST_LATTICE = 6  # continuous latents; in more, a lattice is no better than random points
LARGEST_UNIT = 20  # continuous latents; in more, the weights degenerate
MOST_COMBINATIONS = 512  # of integer latents, each of which is evaluated

Value: TypeAlias = Array | Params  # of a lone support, or of a dict of them


@dataclass(frozen=True)
class Entry:
    """One named support. With `scalars`, users see its elements under those names instead."""

    name: str
    support: Support
    scalars: tuple[str, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Those that users see."""
        return self.scalars or (self.name,)


class StandIn(NamedTuple):
    """While one coordinate is at its upper edge, some `others` can do all that a `scale` does.

    A series whose correlation is 1 is a random intercept, for example, and a formula may have both.
    """

    edge: int
    scale: int
    others: tuple[int, ...]


@dataclass(frozen=True)
class Space:
    """The parameters of a model, or the latents of one level.

    `bare` means that the user gave one support and not a dict of them.
    """

    entries: tuple[Entry, ...]
    bare: bool = False
    # Pairs of some coordinates, and one that has no effect while they are all at their edges.
    needs: tuple[tuple[tuple[int, ...], int], ...] = ()
    stand_ins: tuple[StandIn, ...] = ()

    @classmethod
    def of(cls, supports: "Supports", argument: str) -> "Space":
        """The space of a support or a dict of supports, given by the user as `argument`."""
        if isinstance(supports, Support):
            return cls((Entry(argument, supports),), bare=True)
        if not isinstance(supports, Mapping) or not supports:
            raise ValueError(f"{argument} must be a dict of supports, such as {{'mu': mc.real()}}")
        for name, support in supports.items():
            if not isinstance(name, str) or not isinstance(support, Support):
                raise ValueError(
                    f"{argument}[{name!r}] must have a text name and a support such as mc.real()"
                )
        return cls(tuple(Entry(name, support) for name, support in supports.items()))

    @cached_property
    def size(self) -> int:
        return sum(entry.support.size for entry in self.entries)

    def slices(self) -> Iterator[tuple[Entry, slice]]:
        first = 0
        for entry in self.entries:
            yield entry, slice(first, first + entry.support.size)
            first += entry.support.size

    def named(self, free: Array) -> Params:
        return {entry.name: entry.support.constrain(free[part]) for entry, part in self.slices()}

    def constrain(self, free: Array) -> Value:
        """What a density receives."""
        values = self.named(free)
        return values[self.entries[0].name] if self.bare else values

    @partial(jax.jit, static_argnums=0, inline=True)
    def constrain_in_a_trace(self, free: Array) -> Value:
        """`constrain`, from operations that are recorded once for all fits."""
        return self.constrain(free)

    def unconstrain(self, values: Any) -> Array:
        """The inverse of `constrain`, for traced values."""
        pieces = []
        for entry in self.entries:
            value = jnp.asarray(values if self.bare else values[entry.name], float)
            if value.shape != entry.support.shape:
                raise ValueError(
                    f"{entry.name!r} must have shape {entry.support.shape}, not {value.shape}"
                )
            pieces.append(entry.support.unconstrain(value))
        return jnp.concatenate(pieces)

    def log_jacobian(self, free: Array) -> Array:
        terms = [entry.support.log_jacobian(free[part]) for entry, part in self.slices()]
        return sum(terms[1:], terms[0])

    def report(self, free: Array | np.ndarray) -> Array:
        """Every element that users read, in one vector ordered as `shapes`."""
        free = jnp.asarray(free)
        return jnp.concatenate([e.support.report(free[at]).ravel() for e, at in self.slices()])

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The names that users see, with their shapes."""
        shapes: dict[str, tuple[int, ...]] = {}
        for entry in self.entries:
            if entry.scalars is None:
                shapes[entry.name] = entry.support.shape
            else:
                shapes.update(dict.fromkeys(entry.scalars, ()))
        return shapes

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, elements): the range of each reported element."""
        ranges = [np.reshape(entry.support.bounds(), (2, -1)) for entry in self.entries]
        return np.concatenate(ranges, axis=1)

    @cached_property
    def edges(self) -> np.ndarray:
        """(size, 2): see `Support.edges`."""
        return np.concatenate([entry.support.edges() for entry in self.entries])

    @cached_property
    def is_bounded(self) -> np.ndarray:
        """(size,): whether a coordinate has an edge, and so is mostly on a log or logit scale."""
        return np.any(self.edges, axis=1)

    @cached_property
    def outranks(self) -> np.ndarray:
        """(size, size): see `Support.outranks`."""
        whole = np.zeros((self.size, self.size), bool)
        for entry, part in self.slices():
            whole[part, part] = entry.support.outranks()
        return whole

    @cached_property
    def _needs(self) -> tuple[np.ndarray, np.ndarray]:
        """(needs, size) for each side of them."""
        places = np.arange(self.size)
        governing, governed = zip(*self.needs, strict=True)
        is_governing = np.array([np.isin(places, own) for own in governing])
        is_governed = np.array([places == own for own in governed])
        return is_governing, is_governed

    def governed(self, at_edge: Array) -> Array:
        """The coordinates that have no effect while these are at their edges."""
        if not self.needs:
            return at_edge & False
        governing, governed = self._needs
        is_in_use = governing @ ~at_edge
        return governed.T @ ~is_in_use

    @cached_property
    def powers(self) -> np.ndarray:
        """(elements,): see `Support.power`."""
        return np.concatenate(
            [[e.support.power] * e.support.bounds()[0].size for e in self.entries]
        )

    @cached_property
    def linear_edges(self) -> np.ndarray:
        """(size,): whether a coordinate's edge is at infinity for users too."""
        flags = [[entry.support.is_linear] * entry.support.size for entry in self.entries]
        return np.concatenate(flags) & self.is_bounded

    @cached_property
    def mirrored(self) -> np.ndarray:
        """(size,): whether a coordinate has an edge at 0."""
        return np.diag(self.outranks)

    @cached_property
    def owners(self) -> np.ndarray:
        """(size,): the reported element that each coordinate mainly sets."""
        first, owners = 0, []
        for entry in self.entries:
            owners.append(first + entry.support.owners())
            first += entry.support.bounds()[0].size
        return np.concatenate(owners)

    @cached_property
    def owns_edge(self) -> np.ndarray:
        """(size,): whether pinning a coordinate takes the standard error from its owner.

        In a simplex it may not: the owner can be a weight that takes all the rest. And at a linear
        edge the Jacobian tells which elements go.
        """
        flags = [[not isinstance(e.support, Simplex)] * e.support.size for e in self.entries]
        return np.concatenate(flags) & ~self.linear_edges

    @cached_property
    def integers(self) -> np.ndarray:
        """(3, sites): the coordinate, least value and greatest value of each integer element."""
        sites = [np.zeros((3, 0), int)]
        for entry, part in self.slices():
            if isinstance(support := entry.support, Integer):
                index = np.arange(part.start, part.stop)
                sites.append(np.array(np.broadcast_arrays(index, support.low, support.high), int))
        return np.concatenate(sites, 1)

    @cached_property
    def combinations(self) -> int:
        """How many values the integer elements can take together; at most 2⁶⁴ is counted."""
        _, low, high = self.integers
        return math.prod((high - low + 1)[high > low][:64].tolist())

    @cached_property
    def values(self) -> np.ndarray:
        """(sites, combinations): each of them."""
        _, low, high = self.integers
        return low[:, None] + np.indices(high - low + 1).reshape(len(low), -1)

    @cached_property
    def continuous(self) -> np.ndarray:
        """(size,): whether each coordinate is continuous."""
        return ~np.isin(np.arange(self.size), self.integers[0])

    @property
    def is_small(self) -> bool:
        """Whether a lattice, with a sum over any integers, can integrate over these latents."""
        return self.continuous.sum() <= LARGEST_LATTICE and self.combinations <= MOST_COMBINATIONS

    @property
    def is_moderate(self) -> bool:
        """Whether importance sampling of some kind can."""
        return bool(self.continuous.all()) and self.size <= LARGEST_UNIT

    def start(self, given: Any, default: np.ndarray, argument: str = "start") -> np.ndarray:
        """Free coordinates for a user's whole or partial dict, with the rest from `default`."""
        if given is None:
            return default
        if not isinstance(given, Mapping):
            raise ValueError(f"{argument} must be a dict of parameter values, not {given!r}")
        for name in given:
            checks.one_of(f"parameter in {argument}:", name, self.shapes)
        free = default.copy()
        for entry, part in self.slices():
            names = [name for name in entry.names if name in given]
            if not names:
                continue
            values = {name: self._checked(given[name], name, argument) for name in names}
            if entry.scalars is None:
                value = values[entry.name]
            else:
                value = np.array(in_numpy(entry.support.report, default[part]))
                for name in names:
                    value.flat[entry.scalars.index(name)] = values[name]
            if not entry.support.contains(value):
                shown = ", ".join(f"{name!r} = {values[name].tolist()}" for name in names)
                raise ValueError(f"{argument} has {shown}, which is not strictly in its support")
            free[part] = entry.support.unconstrain(value)
        return free

    def targets(self, fixed: Mapping[str, ArrayLike] | None) -> np.ndarray:
        """From a user's `fixed=`, a value for each element that users read, or NaN."""
        names = element_names(self.shapes)
        flat = np.full(len(names), np.nan)
        views = split(self.shapes, flat)
        views |= {name: flat[at, ...] for at, name in enumerate(names) if name not in views}
        for name, value in (fixed or {}).items():
            checks.one_of("parameter in fixed:", name, views)
            try:
                views[name][...] = np.asarray(value, float)
            except (TypeError, ValueError):
                shape = views[name].shape
                raise ValueError(
                    f"fixed[{name!r}] must be numbers of shape {shape}, not {value!r}"
                ) from None
        for at in np.flatnonzero((flat < self.bounds[0]) | (flat > self.bounds[1])):
            raise ValueError(f"fixed has {names[at]!r} = {flat[at]}, which is outside its support")
        return flat

    def check_whole(self, params: Mapping[str, ArrayLike]) -> None:
        """Require a value of the right shape, edges allowed, for every parameter."""
        for name in params:
            checks.one_of("parameter", name, self.shapes)
        if missing := [name for name in self.shapes if name not in params]:
            raise ValueError(f"params has no value for {missing}")
        flat = np.concatenate([self._checked(params[n], n, "params").ravel() for n in self.shapes])
        if not np.all((self.bounds[0] <= flat) & (flat <= self.bounds[1])):
            raise ValueError(f"params has a value outside its support: {params}")

    def _checked(self, value: ArrayLike, name: str, argument: str) -> np.ndarray:
        shape = self.shapes[name]
        try:
            return np.broadcast_to(np.asarray(value, float), shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{argument}[{name!r}] must be numbers of shape {shape}, not {value!r}"
            ) from None


Supports: TypeAlias = Support | Mapping[str, Support] | Space  # as a model is given them
