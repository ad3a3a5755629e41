"""A formula with a normal response, in the NumPy that the exact E-step runs in."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.glmm.likelihood.coordinates import effects_in, root_entries
from mcem_jax.glmm.likelihood.density import RowDensity
from mcem_jax.glmm.supports import Root, Spread
from mcem_jax.kernels.normal.matrices import joined
from mcem_jax.kernels.small import places_in_a_root
from mcem_jax.model.problems.normal import Covariances, NormalColumns, NormalDensity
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
            sizes[grouping].append(effects_in(entry.support))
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
                free[:, own] = _root_of(
                    effects_in(entry.support), entries[:, own], floors[:, first]
                )
            first = own.stop
        return free


@cache
def _root_hessians(size: int) -> np.ndarray:
    half = np.einsum("iak,jbk->abij", places_in_a_root(size), places_in_a_root(size))
    return (half + half.swapaxes(0, 1))[np.tril_indices(size)]


def _of_a_root(size: int, free: np.ndarray) -> Covariances:
    """Return the covariances as functions of the entries of their root, which are quadratic."""
    hessians = _root_hessians(size)
    jacobian = np.einsum("eij,rj->rei", hessians, free)
    return Covariances(np.einsum("rei,ri->re", jacobian, free) / 2, jacobian, hessians)


def _of_a_block(entry: Entry, free: np.ndarray) -> Covariances:
    if isinstance(entry.support, Root):
        return _of_a_root(effects_in(entry.support), free)
    if isinstance(entry.support, Spread):  # only where an SD or a correlation is held
        entries, jacobian, hessians = (
            np.moveaxis(np.asarray(part), -1, 0) for part in root_entries(entry.support, free.T)
        )
        squared = _of_a_root(effects_in(entry.support), entries)
        bent = np.einsum("eij,ria,rjb->reab", squared.hessians, jacobian, jacobian)
        bent += np.einsum("rei,riab->reab", squared.jacobian, hessians)
        return Covariances(squared.entries, squared.jacobian @ jacobian, bent)
    variance = np.exp(2 * free)
    return Covariances(variance, 2 * variance[..., None], 4 * variance[..., None, None])


def _root_of(size: int, entries: np.ndarray, floor: np.ndarray) -> np.ndarray:
    lower = np.einsum(
        "ri,iab->rab", np.nan_to_num(entries, posinf=0, neginf=0), places_in_a_root(size)
    )
    values, vectors = np.linalg.eigh(lower)  # which reads only that triangle
    root = vectors * np.sqrt(np.fmax(values, floor[:, None]))[:, None]
    return np.einsum("rba,iab->ri", np.linalg.qr(root.mT, "r"), places_in_a_root(size))
