"""The log-density of a formula model.

Effects are standard normal and enter through the root of their covariance, so a variance of 0 or a
correlation of ±1 leaves every density proper. These classes compare by value, so that equal
formulas share their compiled programs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Params, Row, namespace
from mcem_jax.glmm.design.loadings import Loadings
from mcem_jax.glmm.families import Family, Ordinal, Response
from mcem_jax.glmm.likelihood import coordinates
from mcem_jax.kernels.small import lower_triangle
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.expansions import Expansion
from mcem_jax.model.problems.grouped import Effect
from mcem_jax.model.problems.linear import Chart, LinearDensity, LinearRows
from mcem_jax.model.space import Space, Value
from mcem_jax.model.structure.locality import MANY
from mcem_jax.model.supports import real


@dataclass(frozen=True)
class RowDensity(LinearDensity):
    family: Family
    groupings: tuple[Loadings, ...]
    cells: int = 0  # the first coefficients, of which a row has only the one of its "cell"

    def __call__(self, params: Params, u: Params, row: Row) -> Array:
        eta = self._fixed_part(params, row)
        for grouping in self.groupings:
            eta += grouping.contribution(params, u[grouping.key], row)
        return counted(self.family.log_lik(params, row, eta), row)

    @property
    def is_built_in(self) -> bool:
        return self.family.is_built_in

    def _fixed_part(self, params: Params, rows: Row) -> Array:
        total = rows["offset"]
        if self.cells:
            total += params["beta"][rows["cell"]] * rows["in cell"]
        if "x" not in rows:
            return total
        x, beta = rows["x"], params["beta"][self.cells :]
        return total + (x @ beta if self.cells or len(beta) > MANY else (x * beta).sum(-1))

    def linear_rows(self, space: Space, rows: Row) -> LinearRows:
        response = dict(rows)
        offset = response.pop("offset")
        x = response.pop("x", offset[:, :, :0])
        if self.cells:
            is_in_cell = response.pop("cell") == np.arange(self.cells)[:, None]
            x = _joined(is_in_cell * response.pop("in cell"), x)
        z, *others = (response.pop(f"z {grouping.key}", None) for grouping in self.groupings)
        if others:
            z = _joined(*(np.ones(offset.shape) if own is None else own for own in (z, *others)))
        counts = response.pop("count", None)
        own: tuple[Array | None, ...] = (None,) * len(self.family.own)
        if isinstance(self.family, Ordinal):
            thresholds = np.arange(space.entries[-1].support.size)[:, None]
            own = 1.0 * (response["y"] - 1 == thresholds), 1.0 * (response["y"] == thresholds)
            response["has upper"] = response["y"] < len(thresholds)
        return LinearRows(x, z, own, offset, counts, response)

    def tallied(self, buckets: Sequence[LinearRows]) -> LinearRows | None:
        """Counts get one row for each value, with how often each replicate has it."""
        if not self.family.is_tallied:
            return None
        rows = sum(math.prod(bucket.offset.shape[:2]) for bucket in buckets)
        size = round_up(int(max(bucket.response["y"].max() for bucket in buckets)) + 1, 0)
        if size > rows:
            return None
        tallies = np.zeros((size, 1))
        for bucket in buckets:
            counts = 1.0 if bucket.counts is None else bucket.counts
            y, counts = np.broadcast_arrays(bucket.response["y"], counts)
            width = y.shape[-1]
            places = y.astype(int) * width + np.arange(width)
            found = np.bincount(places.ravel(), counts.ravel(), size * width)
            tallies = tallies + found.reshape(size, width)
        columns = self.family.rows(Response(np.arange(size, dtype=float)))
        response: Row = {name: column.reshape(1, size, 1, 1) for name, column in columns.items()}
        zeros = np.zeros((1, size, 1, 1))
        x = np.zeros((1, size, buckets[0].x.shape[2], 1))
        return LinearRows(x, None, buckets[0].own, zeros, tallies[None, :, None], response)

    def chart(self, space: Space, theta: Array) -> Chart:
        xp = namespace(theta)
        owners = {name: at for at, own in enumerate(self.groupings) for name in own.blocks}
        beta, maps = theta[:0], [coordinates.unchanged(theta[:0])]
        # Each block's effects have a number in common, so its entries are where those agree.
        blocks: list[list[int]] = [[] for _ in self.groupings]
        for entry, part in space.slices():
            if entry.name == "beta":
                beta = theta[part]
            elif entry.name in owners:
                blocks[owners[entry.name]] += [len(maps)] * coordinates.effects_in(entry.support)
                maps.append(coordinates.root_entries(entry.support, theta[part]))
            elif isinstance(self.family, Ordinal):
                maps.append(coordinates.thresholds(theta[part]))
            else:
                maps.append(coordinates.unchanged(theta[part]))
        in_order_of_theta = coordinates.side_by_side(maps)
        others = in_order_of_theta.combined(self._selection(blocks, len(in_order_of_theta.values)))
        return Chart(xp.concatenate([beta, others.values]), others.jacobian, others.hessians)

    def _selection(self, blocks: list[list[int]], size: int) -> np.ndarray:
        """Return the matrix that makes ψ from the blocks' entries and the family's parameters.

        Λ is 0 between its blocks, and throughout for a formula with no random term. An ordinal
        response's thresholds stand twice, as the lower and as the upper.
        """
        triangles = (np.equal.outer(own, own)[lower_triangle(len(own))] for own in blocks)
        is_in_a_block = np.concatenate(list(triangles))
        of_root = np.zeros((max(len(is_in_a_block), 1), size))
        of_root[np.flatnonzero(is_in_a_block), np.arange(is_in_a_block.sum())] = 1
        of_family = np.eye(size)[is_in_a_block.sum() :]
        copies = 2 if isinstance(self.family, Ordinal) else 1
        return np.vstack([*[of_family] * copies, of_root])

    def expand(self, row: Row, eta: Array, own: Sequence[Expansion]) -> Expansion:
        return self.family.expand(row, eta, own)

    def expand_rest(self, row: Row, own: Sequence[Expansion]) -> Expansion:
        return self.family.expand_rest(row, own)


def _joined(*designs: Array) -> np.ndarray:
    """Join the columns of designs, of which some may be shared by the replicates."""
    count = max(design.shape[-1] for design in designs)
    return np.concatenate([np.broadcast_to(d, (*d.shape[:-1], count)) for d in designs], 2)


def counted(value: Array, row: Row) -> Array:
    """Return a row's log-likelihood times its frequency weight, if it has one."""
    return value * row["count"] if "count" in row else value


@dataclass(frozen=True)
class _StandardNormal:
    def __call__(self, params: Params, u: Array) -> Array:
        return -0.5 * (u * u).sum() - u.size * math.log(2 * math.pi) / 2


@dataclass(frozen=True, init=False)
class StandardEffect(Effect):
    loadings: Loadings

    def __init__(self, loadings: Loadings) -> None:
        shape = (loadings.size,) if loadings.size > 1 else ()
        super().__init__(_StandardNormal(), latent=real(*shape), sample=_Draw(shape))
        vars(self)["loadings"] = loadings

    def shown(self, params: Params, u: Value) -> Value:
        return self.loadings.effect(params, jnp.asarray(u))


@dataclass(frozen=True)
class _Draw:
    shape: tuple[int, ...]

    def __call__(self, key: Array, params: Params) -> Array:
        return jax.random.normal(key, self.shape, next(iter(params.values())).dtype)
