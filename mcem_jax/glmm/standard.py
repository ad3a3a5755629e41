"""A formula in standard coordinates: orthonormal columns, no names, and sizes rounded up.

The fit then depends on no covariate's origin or unit, and formulas of like size share programs.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.engine.loop import EDGE
from mcem_jax.glmm.density import Loadings
from mcem_jax.glmm.formula import ZEROS
from mcem_jax.glmm.groupings import Grouping
from mcem_jax.glmm.matrices import triangle_of
from mcem_jax.glmm.predictors import Predictors
from mcem_jax.glmm.supports import Coefficients, Root
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Reporter
from mcem_jax.model.space import Entry, Space
from mcem_jax.model.supports import positive, real
from mcem_jax.node import static
from mcem_jax.results.record import split

# Up to so many rows a fit runs for less time than it compiles, so padding is cheap.
SMALL = 2**13
_FEWEST = 12  # coefficients in the programs of such a fit with one grouping
_STEP = 4  # with several, whose work grows with the square of the parameters


def slots(count: int, rows: int, groupings: int) -> int:
    """The coefficients that a single fit's programs have room for."""
    if rows > SMALL:
        return count
    return (
        max(round_up(count, 2), _FEWEST)
        if groupings < 2
        else (max(count - 1, 0) // _STEP + 1) * _STEP
    )


class Scaling(Reporter):
    groupings: tuple[Loadings, ...] = static()
    lone_edge: int | None = static()  # the one coefficient that takes the share of zeros to 0
    beta: Any  # (slots, slots): the users' coefficients from the standard ones
    shift: Any  # (slots,): and what those add to an ordinal model's thresholds
    bases: tuple[Any, ...]  # for each grouping: its effects from the standard ones

    def report(self, theta: Array) -> Array:
        values = self.space.constrain(theta)
        if "beta" in values:
            beta = values["beta"]
            values["beta"] = self.beta @ beta
            if (at := self.lone_edge) is not None:
                # Adding -∞ leaves the slope as it is, by which the edge is known.
                values["beta"] = (
                    values["beta"].at[at].add(jnp.where(beta[at] <= -EDGE, -jnp.inf, 0))
                )
            if "thresholds" in values:
                values["thresholds"] += self.shift @ beta
        for loadings, basis in zip(self.groupings, self.bases, strict=True):
            first = 0
            for name in loadings.blocks:
                size = math.isqrt(values[name].size)
                block = basis[first : first + size, first : (first := first + size)]
                root = jnp.atleast_2d(values[name])
                values[name] = (
                    Root((size, size)).describe(block @ root) if size > 1 else jnp.abs(block) * root
                )
        return jnp.concatenate([values[entry.name].ravel() for entry in self.space.entries])

    def effects(self, values: dict[str, Any]) -> dict[str, Any]:
        for loadings, basis in zip(self.groupings, self.bases, strict=True):
            own = values[loadings.key]
            values[loadings.key] = (own.reshape(len(own), -1) @ basis.T).reshape(own.shape)
        return values


class Standard:
    """The engine's parameters and columns for one design. `space` has the users' parameters.

    Each grouping's effects are combined by its entry in `roots`, so that they start as independent
    standard normals.
    """

    def __init__(
        self,
        predictors: Predictors,
        space: Space,
        own: tuple[Entry, ...],
        roots: list[np.ndarray],
        room: int,
        padding: str,
    ) -> None:
        self.padding, parts = padding, predictors.parts.values()
        self.basis = _along_a_diagonal([part.basis for part in parts])
        self.shift = np.concatenate([part.shift for part in parts])
        self.predictors, self.space, self.own, self.room = predictors, space, own, room
        found, count = predictors.groupings, len(predictors.names)
        self.cells = predictors.main.cells if len(parts) == 1 else None
        # A lone effect is on a log scale, and needs a start and no unit.
        self.roots = [root if len(root) == 1 else np.eye(len(root)) for root in roots]
        units = [root if len(root) > 1 else np.eye(1) for root in roots]
        self.bases = tuple(g.basis @ unit for g, unit in zip(found, units, strict=True))
        self.loadings = tuple(_anonymous(grouping, index) for index, grouping in enumerate(found))
        edges = np.concatenate([part.edges for part in parts])
        support = Coefficients((room,), tuple(edges.tolist())) if edges.any() else real(room or 1)
        entries, channels = [Entry("beta", support)] * bool(room), []
        channels += [c for c, part in predictors.parts.items() for _ in part.names] + [""] * (
            room - count
        )
        needs = []
        for index, (grouping, loadings) in enumerate(zip(found, self.loadings, strict=True)):
            for name, block, part in zip(
                loadings.blocks, grouping.blocks, grouping.parts, strict=True
            ):
                entries.append(
                    Entry(name, Root((len(block),) * 2) if len(block) > 1 else positive())
                )
                channels += [grouping.channels[part.start]] * entries[-1].support.size
            for extra in grouping.extras:
                entries.append(Entry(f"rho {index}", extra.support))
                needs.append((len(channels) - 1, len(channels)))
                channels.append("")
        self.lone_edge = int(edges.argmax()) if edges.sum() == 1 else None
        if self.lone_edge is not None:
            others = [at for at, c in enumerate(channels) if c == ZEROS and at != self.lone_edge]
            needs += [(self.lone_edge, at) for at in others]
        entries += [replace(entry, scalars=None) for entry in own]
        self.engine_space = Space(tuple(entries), needs=tuple(needs))
        places = np.arange(space.size + room - count)
        self.held = (places >= count) & (places < room)
        self.visible = np.flatnonzero(~self.held)  # the elements that users read
        self.at_fault = np.zeros(space.size, bool)  # of those, in a foregone verdict

    def columns(self) -> dict[str, np.ndarray]:
        predictors = self.predictors
        extra = (0, 0), (0, self.room - len(predictors.names))
        found = {f"{c}x": np.pad(part.standard_x, extra) for c, part in predictors.parts.items()}
        if cells := self.cells:
            found |= {"cell": cells.codes, "in cell": cells.heights}
            found["x"] = found["x"][:, cells.levels :]
        for grouping, one, basis in zip(
            predictors.groupings, self.loadings, self.bases, strict=True
        ):
            found |= {one.key: grouping.codes, f"z {one.key}": grouping.z @ basis}
        return found

    def scaling(self, space: Space) -> Scaling:
        extra = 0, self.room - len(self.predictors.names)
        beta, shift = np.pad(self.basis, extra), np.pad(self.shift, extra)
        return Scaling(space, self.loadings, self.lone_edge, beta, shift, self.bases)

    def start(self, plain: np.ndarray, given: Any = None, roots: Any = None) -> np.ndarray:
        """Standard coordinates for the users' free ones. A random term keeps its own start unless
        the `given` start names one of its parameters."""
        predictors, count = self.predictors, len(self.predictors.names)
        beta = np.linalg.solve(self.basis, plain[:count])
        own = plain[len(plain) - sum(entry.support.size for entry in self.own) :].copy()
        if self.own and self.own[0].name == "thresholds":
            own[0] -= self.shift @ beta
        free = [*beta, *np.zeros(self.room - count)]
        for grouping, basis, usual in zip(
            predictors.groupings, self.bases, roots or self.roots, strict=True
        ):
            named = [bool({*(e.scalars or (e.name,))} & {*(given or ())}) for e in grouping.entries]
            root = usual
            if any(named):
                params = split(self.space.shapes, np.asarray(self.space.report(plain)))
                chosen = np.linalg.solve(basis, np.linalg.cholesky(grouping.covariance(params)))
                root = triangle_of(chosen.T).T
            for part, is_named in zip(grouping.parts, named, strict=True):
                block = (root if is_named else usual)[part, part]
                free += (
                    [*block[np.tril_indices(len(block))]]
                    if len(block) > 1
                    else [np.log(abs(block.item()))]
                )
            first = len(free) - (self.room - count)
            free += [*plain[first : first + len(grouping.extras)]]
        return np.array([*free, *own])


def _along_a_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    sizes = [len(block) for block in blocks]
    rows = [
        np.pad(b, ((0, 0), (sum(sizes[:at]), sum(sizes[at + 1 :])))) for at, b in enumerate(blocks)
    ]
    return np.vstack(rows)


def _anonymous(grouping: Grouping, index: int) -> Loadings:
    blocks = tuple(f"root {index}.{place}" for place in range(len(grouping.blocks)))
    return replace(grouping.loadings, key=f"g {index}", blocks=blocks)
