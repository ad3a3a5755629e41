"""A formula with a normal response, in the NumPy that the exact E-step runs in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np

from mcem_jax.arrays import Array, Columns
from mcem_jax.compiling.programs import Effort, call
from mcem_jax.glmm.likelihood.density import RowDensity
from mcem_jax.glmm.likelihood.standard import Scaling
from mcem_jax.glmm.supports import Root, Spread
from mcem_jax.kernels.normal.matrices import joined
from mcem_jax.model.problems.normal import Covariances, NormalColumns, NormalDensity
from mcem_jax.model.problems.problem import Reporter
from mcem_jax.model.space import Entry, Space


@dataclass(frozen=True)
class NormalRowDensity(RowDensity, NormalDensity):
    def _blocks(self, space: Space) -> Iterator[tuple[int, Entry, slice]]:
        """Each with its grouping and its coordinates."""
        found = {entry.name: (entry, part) for entry, part in space.slices()}
        for at, grouping in enumerate(self.groupings):
            yield from ((at, *found[name]) for name in grouping.blocks)

    def blocks(self, space: Space) -> list[list[int]]:
        sizes: list[list[int]] = [[] for _ in self.groupings]
        for grouping, entry, _ in self._blocks(space):
            sizes[grouping].append(_effects(entry))
        return sizes

    def normal_columns(self, rows: Columns) -> NormalColumns:
        ones = np.ones((1, rows["y"].shape[1], 1))
        x = rows.get("x", ones[..., :0])
        if self.cells:
            own = (rows["cell"][..., None] == np.arange(self.cells)) * rows["in cell"][..., None]
            x = joined([own, x], -1)
        return NormalColumns(
            y=(rows["y"] - rows["offset"])[..., None],
            x=x,
            z=[rows.get(f"z {grouping.key}", ones) for grouping in self.groupings],
            root_weights=1 / rows["spread"][..., None] if "spread" in rows else None,
        )

    def covariances(self, space: Space, thetas: np.ndarray) -> Covariances:
        blocks = [_of_a_block(entry, thetas[:, part]) for _, entry, part in self._blocks(space)]
        size, first = sum(block.entries.shape[1] for block in blocks), 0
        whole = Covariances._make(np.zeros((len(thetas), *[size] * axes)) for axes in (1, 2, 3))
        for block in blocks:
            own = slice(first, first + block.entries.shape[1])
            whole.entries[:, own] = block.entries
            whole.jacobian[:, own, own] = block.jacobian
            whole.hessians[:, own, own, own] = block.hessians
            first = own.stop
        return whole

    def coordinates(self, space: Space, entries: np.ndarray, floors: np.ndarray) -> np.ndarray:
        free, first = np.log(np.maximum(entries, floors)) / 2, 0
        for _, entry, _ in self._blocks(space):
            own = slice(first, first + entry.support.size)
            if isinstance(entry.support, Root):
                free[:, own] = _root_of(_effects(entry), entries[:, own], floors[:, first])
            first = own.stop
        return free

    def natural(self, reporter: Reporter, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(reporter, Scaling)
        params, jacobian = np.empty(thetas.shape), np.zeros((len(thetas), *thetas.shape))
        beta = slice(len(reporter.beta))
        params[beta] = np.einsum("ijr,jr->ir", reporter.beta, thetas[beta])
        jacobian[beta, beta] = reporter.beta
        params[-1] = jacobian[-1, -1] = np.exp(thetas[-1])
        firsts = [0] * len(self.groupings)
        for grouping, entry, part in self._blocks(reporter.space):
            effects = slice(firsts[grouping], firsts[grouping] + _effects(entry))
            firsts[grouping], basis = effects.stop, reporter.bases[grouping][effects, effects]
            if isinstance(entry.support, Root):
                params[part], jacobian[part, part] = _described(np.asarray(basis), thetas[part])
            else:
                params[part] = jacobian[part, part] = abs(basis[0]) * np.exp(thetas[part])
        return params, jacobian


def _effects(entry: Entry) -> int:
    return math.isqrt(math.prod(entry.support.shape))


@cache
def _places(size: int) -> np.ndarray:
    """(coordinates, size, size): where each of a `Root`'s stands in it."""
    return np.eye(size * size).reshape(size, size, size, size)[np.tril_indices(size)]


@cache
def _root_hessians(size: int) -> np.ndarray:
    half = np.einsum("iak,jbk->abij", _places(size), _places(size))
    return (half + half.swapaxes(0, 1))[np.tril_indices(size)]


def _of_a_block(entry: Entry, free: np.ndarray) -> Covariances:
    if isinstance(entry.support, Root):  # the entries are quadratic in it
        hessians = _root_hessians(_effects(entry))
        jacobian = np.einsum("eij,rj->rei", hessians, free)
        return Covariances(np.einsum("rei,ri->re", jacobian, free) / 2, jacobian, hessians)
    if isinstance(entry.support, Spread):  # only where an SD or a correlation is held
        own = Reporter(Space((entry,)))
        each = [call(_of_a_spread, own, one, effort=Effort.NONE) for one in free]
        return Covariances._make(
            np.nan_to_num(np.stack(parts)) for parts in zip(*each, strict=True)
        )
    variance = np.exp(2 * free)
    return Covariances(variance, 2 * variance[..., None], 4 * variance[..., None, None])


def _root_of(size: int, entries: np.ndarray, floor: np.ndarray) -> np.ndarray:
    lower = np.einsum("ri,iab->rab", np.nan_to_num(entries, posinf=0, neginf=0), _places(size))
    values, vectors = np.linalg.eigh(lower)  # which reads only that triangle
    root = vectors * np.sqrt(np.fmax(values, floor[:, None]))[:, None]
    return np.einsum("rba,iab->ri", np.linalg.qr(root.mT, "r"), _places(size))


def _of_a_spread(reporter: Reporter, free: Array) -> tuple[Array, Array, Array]:
    def entries(free: Array) -> Array:
        (root,) = reporter.space.named(free).values()
        return (root @ root.T)[np.tril_indices(len(root))]

    return entries(free), jax.jacfwd(entries)(free), jax.hessian(entries)(free)


def _described(basis: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Root.describe` of the basis times a root, with its Jacobian. Replicates are last."""
    rates = np.einsum("abr,ibc->iacr", basis, _places(len(basis)))
    root = np.einsum("iacr,ir->acr", rates, free)
    sds = np.sqrt((root**2).sum(1))
    divisors = np.where(sds > 0, sds, 1)[:, None]
    units = root / divisors
    sd_rates = (units * rates).sum(2)
    unit_rates = (rates - units * sd_rates[:, :, None]) / divisors
    rows, columns = np.tril_indices(len(basis), -1)
    correlations = np.clip((units[rows] * units[columns]).sum(1), -1, 1)
    changes = unit_rates[:, rows] * units[columns] + units[rows] * unit_rates[:, columns]
    jacobian = np.concatenate([sd_rates, changes.sum(2)], 1).swapaxes(0, 1)
    return np.concatenate([sds, correlations]), jacobian
