"""The layout of a nested or crossed design's random effects, cluster by cluster, in one vector.

This module also adds the rows' terms up into that vector, and into matrices over the effects.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, namespace
from mcem_jax.estep.buckets import Ranking, bucket_ranks
from mcem_jax.kernels import by_place
from mcem_jax.kernels.normal import clustering
from mcem_jax.kernels.small import places_in_a_root

# Shorter inner levels get a bucket of their own if they are shorter by this factor, and that spares
# so many rows of padding.
_SHRINKAGE, _LEAST_SAVING = 0.7, 128


def added_to(sums: Array, values: Array, places: np.ndarray) -> Array:
    """Return contiguous sums with values added at these places on their last axis. The values end
    in the shape of the places. NumPy's sums are changed in place."""
    if isinstance(sums, jax.Array):
        flat = values.reshape(*sums.shape[:-1], places.size)
        return sums + by_place.sums(flat, places.ravel(), sums.shape[-1], -1)
    index = places.ravel() + np.arange(0, sums.size, sums.shape[-1])[:, None]
    np.add.at(sums.reshape(-1), index.ravel(), values.ravel())
    return sums


def added(values: Array, places: np.ndarray, size: int) -> Array:
    """Return such sums from 0, as (..., size)."""
    zeros = namespace(values).zeros((*values.shape[: values.ndim - places.ndim], size))
    return added_to(zeros, values, places)


def inner_products(left: Array, right: Array) -> Array:
    """Return the inner products over all the axes after the third."""
    count = math.prod(left.shape[3:])
    return left.reshape(*left.shape[:3], count) @ right.reshape(*right.shape[:3], count).mT


class Bucket(NamedTuple):
    """Some inner levels of like length. A short one repeats its last row."""

    levels: np.ndarray
    rows: np.ndarray  # (length, levels)
    is_row: np.ndarray


class Parts(NamedTuple):
    """The entries of a symmetric matrix over the effects that are not always 0."""

    inner: Array  # (..., clusters, room, dim, dim)
    joining: Array  # (..., clusters, room × dim, width)
    outer: Array  # (..., clusters, width, width)


@dataclass(init=False, unsafe_hash=True)
class Layout:
    """Every cluster has `room` for inner levels of `dim` effects, and a `width` of outer effects.

    A vector of latents has all the inner effects, and then all the outer. Those that only fill a
    cluster out belong to no row.

    Attributes:
        digest: of the groups. Layouts compare by it, so that equal ones share their programs.
        order: the groupings, with the inner one first.
        places: for each grouping, (levels, effects): where those are among the latents.
        slots: (effects, rows), the latents that each row reads, with the groupings in that order.
        levels: each row's inner level, counted through the clusters' rooms.
        effects: where each of a row's effects is, among those of the groupings in their own order.
        root_rates: (entries, effects, effects), the derivative of Λ in each of its entries in ψ.
            Λ has the groupings' roots along its diagonal, in the layout's order.
    """

    digest: str

    def __init__(self, codes: list[np.ndarray], dims: list[int]) -> None:
        self.digest = f"{dims} {hashlib.sha256(np.array(codes, int).data).hexdigest()}"
        self.order = inner, *outer = clustering.largest_first(codes, dims)
        owners = dict(
            zip(self.order, clustering.components([codes[at] for at in self.order]), strict=True)
        )
        self.dim, self.clusters = dims[inner], int(owners[inner].max()) + 1
        ranks = clustering.ranks(owners[inner])
        self.room = int(ranks.max()) + 1
        levels = owners[inner] * self.room + ranks
        self.places = {inner: levels[:, None] * self.dim + np.arange(self.dim)}
        self.inner_size = self.clusters * self.room * self.dim

        of_effects = np.concatenate([owners[at].repeat(dims[at]) for at in outer])
        ranks = clustering.ranks(of_effects)
        self.width = int(ranks.max()) + 1
        places = self.inner_size + of_effects * self.width + ranks
        for at in outer:
            own, places = np.split(places, [len(owners[at]) * dims[at]])
            self.places[at] = own.reshape(-1, dims[at])
        self.size = self.inner_size + self.clusters * self.width
        self.slots = np.vstack([self.places[at][codes[at]].T for at in self.order])
        self.levels = levels[codes[inner]]

        groupings = np.arange(len(dims)).repeat(dims)
        self.effects = np.concatenate([np.flatnonzero(groupings == at) for at in self.order])
        rates = places_in_a_root(sum(dims))
        is_of_one_grouping = (rates * (groupings[:, None] == groupings)).any((1, 2))
        self.root_rates = rates[is_of_one_grouping][:, self.effects][..., self.effects]

    @property
    def outer_entries(self) -> np.ndarray:
        """Which of the entries of Λ are those of an outer grouping."""
        return np.flatnonzero(~self.root_rates[:, : self.dim].any((1, 2)))

    @property
    def rows(self) -> int:
        return len(self.levels)

    @property
    def entries(self) -> int:
        """The number of entries that `Parts` holds for one matrix over all the effects."""
        return self.inner_size * (self.dim + self.width) + self.clusters * self.width**2

    def split(self, latents: Array) -> tuple[Array, Array]:
        """Return the inner effects, (..., clusters, room, dim), and the outer by cluster."""
        leading = *latents.shape[:-1], self.clusters
        inner, outer = latents[..., : self.inner_size], latents[..., self.inner_size :]
        return inner.reshape(*leading, self.room, self.dim), outer.reshape(*leading, self.width)

    def joined(self, inner: Array, outer: Array) -> Array:
        xp, leading = namespace(outer), outer.shape[:-2]
        return xp.concatenate([inner.reshape(*leading, -1), outer.reshape(*leading, -1)], -1)

    def gathered(self, values: Array) -> Array:
        """Return a vector of latents, from values that end in (effects, rows)."""
        return added(values, self.slots, self.size)

    @cached_property
    def pairs(self) -> np.ndarray:
        """(effects, effects, rows): where each pair of a row's effects is, in the `Parts` laid end
        to end. An inner and an outer effect have one place, in either order."""
        inner, outer = self.slots[: self.dim], self.slots[self.dim :] - self.inner_size
        after_inner = self.inner_size * self.dim
        after_joining = after_inner + self.inner_size * self.width
        pairs = np.empty((len(self.slots), *self.slots.shape), int)
        pairs[: self.dim, : self.dim] = inner[:, None] * self.dim + inner % self.dim
        joining = after_inner + inner[:, None] * self.width + outer % self.width
        pairs[: self.dim, self.dim :] = joining
        pairs[self.dim :, : self.dim] = joining.swapaxes(0, 1)
        pairs[self.dim :, self.dim :] = (
            after_joining + outer[:, None] * self.width + outer % self.width
        )
        return pairs

    def parts(self, products: Array) -> Parts:
        """Return the sum of the rows' symmetric matrices, which end in (effects, effects, rows)."""
        sums = added(products, self.pairs, self.entries)
        leading = *sums.shape[:-1], self.clusters
        ends = self.inner_size * np.cumsum([self.dim, self.width])
        inner, joining, outer = namespace(sums).split(sums, ends, -1)
        return Parts(
            inner.reshape(*leading, self.room, self.dim, self.dim),
            joining.reshape(*leading, -1, self.width) / 2,
            outer.reshape(*leading, self.width, self.width),
        )

    def at_rows(self, parts: Parts) -> Array:
        """Return (replicates, effects, effects, rows), the entries that each row reads."""
        flat = namespace(*parts).hstack([part.reshape(len(part), -1) for part in parts])
        return flat.take(self.pairs, -1)

    @cached_property
    def buckets(self) -> list[Bucket]:
        lengths = np.bincount(self.levels)
        firsts, in_order = np.cumsum(lengths) - lengths, np.argsort(self.levels, kind="stable")
        ranked = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        ranking = Ranking(*(own[:, None] for own in (ranked, firsts[ranked], lengths[ranked])))
        found = []
        for ranks in bucket_ranks(ranking, _SHRINKAGE, _LEAST_SAVING):
            levels = ranked[ranks]
            in_level = np.arange(lengths[levels[0]])[:, None]
            rows = in_order[firsts[levels] + np.minimum(in_level, lengths[levels] - 1)]
            found.append(Bucket(levels, rows, in_level < lengths[levels]))
        return found
