"""Sums by place on a device, for places that are known when a program is traced.

A scatter would do the same. But on a GPU one that must be repeatable becomes a sort, so these sums
gather each place's entries side by side instead.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Values, ceil_div

# A run is twice as long as the mean place, so that little of it is padding. It has at least so many
# entries, so that a place with far more than the others is done in a few passes.
_SHORTEST_RUN = 8


def sums(values: Values, places: np.ndarray, size: int, axis: int) -> Values:
    """Add up the entries along an axis in float64, by the place of each among `size`."""
    axis %= values.ndim
    found: Array = jnp.asarray(values, float)
    while (np.diff(places) <= 0).any():
        runs, places = _runs(places)
        found = _taken(found, runs, axis).sum(axis)
    if len(places) < size:
        sources = np.full(size, len(places))
        sources[places] = np.arange(len(places))
        found = _taken(found, sources, axis)
    return cast(Values, found)


def _taken(values: Array, index: np.ndarray, axis: int) -> Array:
    """Return the entries at an index along an axis, with 0 where the index is past the end."""
    return jnp.take(values, index, axis, mode="fill", fill_value=0)


def _runs(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each place's entries into runs. Return the entries as (length, runs), and the place of
    each run, in order. A short run is filled with an index past the end."""
    occurring, counts = np.unique(places, return_counts=True)
    mean_count = ceil_div(len(places), len(counts))
    length = min(max(2 * mean_count, _SHORTEST_RUN), counts.max())
    runs_of_each = ceil_div(counts, length)
    first_slots = (np.cumsum(runs_of_each) - runs_of_each) * length
    first_entries = np.cumsum(counts) - counts
    slots = np.arange(len(places)) + (first_slots - first_entries).repeat(counts)
    entries = np.full(runs_of_each.sum() * length, len(places))
    entries[slots] = np.argsort(places, kind="stable")
    return entries.reshape(-1, length).T, occurring.repeat(runs_of_each)
