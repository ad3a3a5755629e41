"""A formula in standard coordinates: orthonormal columns, no names, and sizes rounded up.

The fit then depends on no covariate's origin or unit, and formulas of like size share programs.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.glmm.density import Loadings
from mcem_jax.glmm.groupings import Grouping
from mcem_jax.glmm.matrices import triangle_of
from mcem_jax.glmm.predictors import Predictors
from mcem_jax.glmm.supports import Root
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
    beta: Any  # (slots, slots): the users' coefficients from the standard ones
    shift: Any  # (slots,): and what those add to an ordinal model's thresholds
    bases: tuple[Any, ...]  # for each grouping: its effects from the standard ones

    def report(self, theta: Array) -> Array:
        values = self.space.constrain(theta)
        if "beta" in values:
            beta = values["beta"]
            values["beta"] = self.beta @ beta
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
    ) -> None:
        self.predictors, self.space, self.own, self.room = predictors, space, own, room
        found, count = predictors.groupings, len(predictors.names)
        # A lone effect is on a log scale, and needs a start and no unit.
        self.roots = [root if len(root) == 1 else np.eye(len(root)) for root in roots]
        units = [root if len(root) > 1 else np.eye(1) for root in roots]
        self.bases = tuple(g.basis @ unit for g, unit in zip(found, units, strict=True))
        self.loadings = tuple(_anonymous(grouping, index) for index, grouping in enumerate(found))
        blocks = [
            Entry(name, Root((len(block),) * 2) if len(block) > 1 else positive())
            for grouping, loadings in zip(found, self.loadings, strict=True)
            for name, block in zip(loadings.blocks, grouping.blocks, strict=True)
        ]
        beta = (Entry("beta", real(room)),) if room else ()
        self.entries = (*beta, *blocks, *(replace(entry, scalars=None) for entry in own))
        places = np.arange(space.size + room - count)
        self.held = (places >= count) & (places < room)
        self.visible = np.flatnonzero(~self.held)  # the elements that users read
        self.at_fault = np.zeros(space.size, bool)  # of those, in a foregone verdict

    def columns(self) -> dict[str, np.ndarray]:
        predictors = self.predictors
        x = np.pad(predictors.standard_x, ((0, 0), (0, self.room - len(predictors.names))))
        found = {"x": x}
        for grouping, one, basis in zip(
            predictors.groupings, self.loadings, self.bases, strict=True
        ):
            found |= {one.key: grouping.codes, f"z {one.key}": grouping.z @ basis}
        return found

    def scaling(self, space: Space) -> Scaling:
        basis, extra = self.predictors.basis, self.room - len(self.predictors.names)
        shift = np.pad(self.predictors.shift, (0, extra))
        return Scaling(space, self.loadings, np.pad(basis, (0, extra)), shift, self.bases)

    def start(self, plain: np.ndarray, given: Any = None) -> np.ndarray:
        """Standard coordinates for the users' free ones. A random term keeps its own start unless
        the `given` start names one of its parameters."""
        predictors, count = self.predictors, len(self.predictors.names)
        beta = np.linalg.solve(predictors.basis, plain[:count])
        own = plain[len(plain) - sum(entry.support.size for entry in self.own) :].copy()
        if self.own and self.own[0].name == "thresholds":
            own[0] -= predictors.shift @ beta
        free = [*beta, *np.zeros(self.room - count)]
        for grouping, basis, usual in zip(
            predictors.groupings, self.bases, self.roots, strict=True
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
        return np.array([*free, *own])


def _anonymous(grouping: Grouping, index: int) -> Loadings:
    blocks = tuple(f"root {index}.{place}" for place in range(len(grouping.blocks)))
    return replace(grouping.loadings, key=f"g {index}", blocks=blocks)
