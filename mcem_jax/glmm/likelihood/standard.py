"""A formula in standard coordinates: orthonormal columns, no names, and sizes rounded up.

The fit then depends on no covariate's origin or unit, and formulas of like size share programs.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, ceil_div, namespace
from mcem_jax.glmm.design.groupings import Grouping, refines
from mcem_jax.glmm.design.loadings import Loadings
from mcem_jax.glmm.design.matrices import each_times, triangle_of
from mcem_jax.glmm.design.predictors import Predictors
from mcem_jax.glmm.formula.formula import MAIN, ZEROS
from mcem_jax.glmm.likelihood import coordinates, zeros
from mcem_jax.glmm.likelihood.reporters import FormulaReporter
from mcem_jax.glmm.supports import Autocorrelation, Coefficients, Root, ToInfinity
from mcem_jax.kernels.small import for_each, times
from mcem_jax.model.space import Entry, Space, StandIn, Value
from mcem_jax.model.supports import EDGE, Ordered, Support, positive, real
from mcem_jax.node import static
from mcem_jax.results.record import split
from mcem_jax.written.uncompiled import in_numpy

# Up to so many rows a fit runs for less time than it compiles, so padding is cheap.
SMALL = 2**13
_STEP = 4  # coefficients; a program's work grows with the square of the parameters


def slots(count: int, rows: int) -> int:
    """Return the coefficients that a single fit's programs have room for."""
    return count if rows > SMALL else max(ceil_div(count, _STEP), 1) * _STEP


class NoZeros(NamedTuple):
    """With these coordinates at their edges, no row has extra zeros."""

    cover: tuple[int, ...]
    intercept: int  # the coefficient that is then -∞


class Scaling(FormulaReporter):
    groupings: tuple[Loadings, ...] = static()
    no_zeros: NoZeros | None = static()
    beta: Array  # (slots, slots): the users' coefficients from the standard ones
    shift: Array  # (slots,): and what those add to an ordinal model's thresholds
    bases: tuple[Array, ...]  # for each grouping: its effects from the standard ones

    def report(self, theta: Array) -> Array:
        values = self.space.named(theta)
        for entry, part in self.space.slices():
            if isinstance(entry.support, Autocorrelation | ToInfinity) or entry.name == "sigma":
                values[entry.name] = entry.support.report(theta[part])
        if "beta" in values:
            beta = values["beta"]
            values["beta"] = self._with_no_zeros(jnp.matmul(self.beta, beta), beta)
            if "thresholds" in values:
                values["thresholds"] += self.shift @ beta
        for name, basis in self._bases_of_blocks():
            root = jnp.atleast_2d(values[name])
            if len(root) > 1:
                values[name] = Root(root.shape).describe(basis @ root)
            else:
                values[name] = jnp.abs(basis) * root
        return jnp.concatenate([values[entry.name].ravel() for entry in self.space.entries])

    def written_out(self, thetas: Array) -> tuple[Array, Array] | None:
        found = super().written_out(thetas)
        last = self.space.entries[-1].support
        if found is None or not isinstance(last, Ordered):
            return found
        # The thresholds take up the shift of the centred columns.
        xp = namespace(thetas)
        values, jacobian = found
        is_threshold = (np.arange(len(thetas)) >= len(thetas) - last.size)[:, None]
        shift = xp.pad(self.shift, ((0, len(thetas) - len(self.shift)), (0, 0)))
        values += is_threshold * (self.shift * thetas[: len(self.shift)]).sum(0)
        return values, jacobian + is_threshold[:, None] * shift

    def _block(self, name: str, support: Support, free: Array) -> tuple[Array, Array] | None:
        xp = namespace(free)
        if name == "beta":
            basis = xp.broadcast_to(self.beta, (len(free), *free.shape))
            return self._with_no_zeros(times(basis, free), free), basis
        bases = dict(self._bases_of_blocks())
        if isinstance(support, Root):
            return coordinates.sds_and_correlations(bases[name], free)
        if name in bases:
            sd = xp.exp(free) * abs(bases[name][0])
            return sd, sd[None]
        return super()._block(name, support, free)

    def _bases_of_blocks(self) -> Iterator[tuple[str, Array]]:
        """Yield the name of each block of correlated effects, and its part of the `bases`."""
        supports = {entry.name: entry.support for entry in self.space.entries}
        for loadings, basis in zip(self.groupings, self.bases, strict=True):
            first = 0
            for name in loadings.blocks:
                effects = slice(first, first + coordinates.effects_in(supports[name]))
                yield name, basis[effects, effects]
                first = effects.stop

    def _with_no_zeros(self, beta: Array, standard: Array) -> Array:
        """Return the users' coefficients, with -∞ for the zeros' intercept if it is at its edge."""
        if self.no_zeros is None:
            return beta
        is_at_edge = (standard[np.array(self.no_zeros.cover)] <= -EDGE).all(0)
        is_intercept = for_each(np.arange(len(beta)) == self.no_zeros.intercept, beta)
        # Adding -∞ leaves the slope as it is, by which the edge is known.
        return beta + namespace(beta).where(is_intercept & is_at_edge, -np.inf, 0)

    def effects(self, values: dict[str, Value]) -> dict[str, Value]:
        for loadings, basis in zip(self.groupings, self.bases, strict=True):
            own = values[loadings.key]
            assert not isinstance(own, dict)
            values[loadings.key] = (own.reshape(len(own), -1) @ basis.T).reshape(own.shape)
        return values


def correlation_name(index: int) -> str:
    """In standard coordinates, of the rho or the range of the grouping at this place."""
    return f"rho {index}"


def _have_the_same_groups(first: Grouping, second: Grouping) -> bool:
    one, other = first.groups[first.codes], second.groups[second.codes]
    return refines(one, other) and refines(other, one)


class Standard:
    """The engine's parameters and columns for one design.

    Each grouping's effects are combined by its entry in `roots`, so that they start as independent
    standard normals. For a `start`, the roots of several data sets may be on a first axis, and so
    may the `basis` and the `shift` of their columns.

    Attributes:
        space: the users' parameters.
        engine_space: the engine's.
        room: the coefficients there, padding included.
        held: which of the engine's coordinates are padding.
    """

    def __init__(
        self,
        predictors: Predictors,
        space: Space,
        own: tuple[Entry, ...],
        roots: list[np.ndarray],
        room: int,
        of_zeros: zeros.Coordinates | None = None,
        is_normal: bool = False,
    ) -> None:
        self.predictors, self.space, self.own, self.room = predictors, space, own, room
        parts, groupings = predictors.parts.values(), predictors.groupings
        self._of_zeros = of_zeros
        bases = {component: part.basis for component, part in predictors.parts.items()}
        if of_zeros is not None:
            bases[ZEROS] = of_zeros.basis
        self._turn = None
        if is_normal and predictors.main.cells is None and predictors.names:
            self._turn = predictors.set_apart
            bases[MAIN] = bases[MAIN] @ self._turn
        self.basis = _along_a_diagonal(list(bases.values()))
        self.shift = np.concatenate([part.shift for part in parts])
        self.cells = predictors.main.cells if len(parts) == 1 else None
        # A lone effect is on a log scale, and needs a start and no unit.
        self.roots = [root if root.shape[-1] == 1 else np.eye(root.shape[-1]) for root in roots]
        units = [root if root.shape[-1] > 1 else np.eye(1) for root in roots]
        self.bases = tuple(g.basis @ unit for g, unit in zip(groupings, units, strict=True))
        self.loadings = tuple(_anonymous(g, index) for index, g in enumerate(groupings))
        self.engine_space = self._engine_space()
        count = len(predictors.names)
        places = np.arange(space.size + room - count)
        self.held = (places >= count) & (places < room)

    def _engine_space(self) -> Space:
        predictors, entries = self.predictors, self._coefficients()
        # The linear predictor of each coordinate.
        components = [c for c, part in predictors.parts.items() for _ in part.names]
        components += [MAIN] * (self.room - len(components))
        needs: list[tuple[tuple[int, ...], int]] = []  # see `Space`
        intercepts: dict[int, tuple[int, ...]] = {}  # by grouping, the coordinates of their block
        correlations: dict[int, int] = {}
        for index, grouping in enumerate(predictors.groupings):
            for name, part in zip(self.loadings[index].blocks, grouping.parts, strict=True):
                size = part.stop - part.start
                support = Root((size, size)) if size > 1 else positive()
                entries.append(Entry(name, support))
                if grouping.is_plain and "1" in grouping.effects[part]:
                    intercepts[index] = tuple(
                        range(len(components), len(components) + support.size)
                    )
                components += [grouping.components[part.start]] * support.size
            for extra in grouping.extras:  # a correlation or a range, which needs the SD before it
                entries.append(Entry(correlation_name(index), extra.support))
                needs.append(((len(components) - 1,), len(components)))
                correlations[index] = len(components)
                components.append(MAIN)
        needs += self._needs_of_the_zeros(components)
        entries += [replace(entry, scalars=None) for entry in self.own]
        stand_ins = tuple(
            StandIn(edge=correlation, scale=correlation - 1, others=block)
            for first, correlation in correlations.items()
            for second, block in intercepts.items()
            if _have_the_same_groups(predictors.groupings[first], predictors.groupings[second])
        )
        return Space(tuple(entries), needs=tuple(needs), stand_ins=stand_ins)

    def _coefficients(self) -> list[Entry]:
        """Return the coefficients' one entry in the engine's space, or none if there are none."""
        if self._of_zeros is None or not self._of_zeros.cells:
            return [Entry("beta", real(self.room))] if self.room else []
        first = len(self.predictors.main.names)  # of the zeros' coefficients
        falling = tuple(0 <= at - first < self._of_zeros.cells for at in range(self.room))
        return [Entry("beta", Coefficients((self.room,), falling))]

    def _needs_of_the_zeros(self, components: list[str]) -> list[tuple[tuple[int, ...], int]]:
        """Return the `Space.needs` that come of extra zeros, given each coordinate's predictor."""
        if self._of_zeros is None:
            return []
        first = len(self.predictors.main.names)
        needs: list[tuple[tuple[int, ...], int]]
        needs = [((first + cell,), first + other) for cell, other in self._of_zeros.within]
        if self._cover:
            of_zeros = [at for at, component in enumerate(components) if component == ZEROS]
            needs += [(self._cover, at) for at in of_zeros if at not in self._cover]
        return needs

    @property
    def _cover(self) -> tuple[int, ...]:
        """See `NoZeros`."""
        cover = () if self._of_zeros is None else self._of_zeros.cover
        return tuple(len(self.predictors.main.names) + place for place in cover)

    def columns(self) -> Columns:
        predictors = self.predictors
        extra = (0, 0), (0, self.room - len(predictors.names))
        found = {f"{c}x": np.pad(part.standard_x, extra) for c, part in predictors.parts.items()}
        if self._of_zeros is not None:
            found[f"{ZEROS}x"] = predictors.parts[ZEROS].x @ self._of_zeros.basis
        if self._turn is not None:
            found["x"] = np.pad(predictors.main.standard_x @ self._turn, extra)
        cells = self.cells
        if cells is not None:
            found |= {"cell": cells.codes, "in cell": cells.heights}
            found["x"] = found["x"][:, cells.levels :]
        for grouping, one, basis in zip(
            predictors.groupings, self.loadings, self.bases, strict=True
        ):
            found |= {one.key: grouping.codes, f"z {one.key}": grouping.z @ basis}
        return found

    def scaling(self) -> Scaling:
        extra = 0, self.room - len(self.predictors.names)
        beta, shift = np.pad(self.basis, extra), np.pad(self.shift, extra)
        names, intercept, no_zeros = self.predictors.names, f"{ZEROS}Intercept", None
        if self._cover and intercept in names:
            no_zeros = NoZeros(self._cover, names.index(intercept))
        return Scaling(self.engine_space, self.loadings, no_zeros, beta, shift, self.bases)

    def start(self, plain: np.ndarray, named: Collection[str] = ()) -> np.ndarray:
        """Standard coordinates for the users' free ones. A random term keeps its own start, from
        the roots, unless one of its parameters is `named`."""
        count, values = len(self.predictors.names), plain.T
        padding = self.room - count
        beta = each_times(plain[..., :count], np.linalg.inv(self.basis).mT).T
        own_size = sum(entry.support.size for entry in self.own)
        own = values[len(values) - own_size :].copy()
        if self.own and self.own[0].name == "thresholds":
            own[0] -= np.vecdot(self.shift, beta.T)
        free = [*beta, *np.zeros(padding)]
        each = zip(self.predictors.groupings, self.bases, self.roots, strict=True)
        for grouping, basis, usual in each:
            for part, entry in zip(grouping.parts, grouping.entries, strict=True):
                is_named = any(name in named for name in entry.names)
                block = (self._root(grouping, basis, plain) if is_named else usual)[..., part, part]
                if block.shape[-1] > 1:
                    free += list(block[np.tril_indices(len(block))])
                else:
                    free.append(np.log(abs(block[..., 0, 0])))
            first = len(free) - padding
            free += list(values[first : first + len(grouping.extras)])
        return np.stack(np.broadcast_arrays(*free, *own), -1)

    def _root(self, grouping: Grouping, basis: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """The triangular root of a grouping's standard effects, at the users' free coordinates.
        Those of several responses agree in any term that is named."""
        values = in_numpy(self.space.report, np.atleast_2d(plain)[0])
        params = split(self.space.shapes, np.asarray(values))
        root = np.linalg.solve(basis, np.linalg.cholesky(grouping.covariance(params)))
        return triangle_of(root.T).T


def _along_a_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    sizes = [len(block) for block in blocks]
    rows = [
        np.pad(b, ((0, 0), (sum(sizes[:at]), sum(sizes[at + 1 :])))) for at, b in enumerate(blocks)
    ]
    return np.vstack(rows)


def _anonymous(grouping: Grouping, index: int) -> Loadings:
    blocks = tuple(f"root {index}.{place}" for place in range(len(grouping.blocks)))
    return replace(grouping.loadings, key=f"g {index}", blocks=blocks)
