"""Data sets that differ from one another only in the numbers of a few columns.

The data sets of a study mostly do. They are bound as arrays, with no Python for each of them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import repeat
from operator import attrgetter, countOf, is_, itemgetter
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from mcem_jax.arrays import Array, Row, is_shared, namespace
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.data import columns


class Example(NamedTuple):
    """A data set of the batch that is bound already."""

    data: Any
    bound: Bound


class Variants(Sequence[Any]):
    """Data sets that are held as arrays, and are taken apart only if they must be.

    Attributes:
        varying: the arrays that differ, with data sets on their first axis. They may be on a
            device.
        assemble: makes a data set from its slices of those.
    """

    def __init__(self, varying: list[Array], assemble: Callable[[list[Array]], Any]) -> None:
        self.varying, self.assemble = varying, assemble

    def __len__(self) -> int:
        return len(self.varying[0])

    def __getitem__(self, index: int | slice) -> Any:
        return self.assemble([array[index] for array in self._on_the_host])

    @cached_property
    def _on_the_host(self) -> list[np.ndarray]:
        return [np.asarray(array) for array in self.varying]

    def stacked(self) -> Row | None:
        """The varying arrays by name, if they are all columns of a dict."""
        whole = self.assemble(self.varying)
        if not isinstance(whole, dict):
            return None
        varying = set(map(id, self.varying))
        found = {name: column for name, column in whole.items() if id(column) in varying}
        return found if len(found) == len(self.varying) else None


def snapshots(datasets: list[object]) -> Sequence[object]:
    """Return copies that the caller cannot change. Dicts that share all but some arrays of numbers
    become `Variants`, which spares every later step a loop over them."""
    first = datasets[0]
    own = _own_columns(datasets, first) if type(first) is dict else None
    if not (own and all(map(_can_be_one_array, own.values()))):
        return columns.snapshots(datasets)
    tables = cast(list[Row], datasets)
    if len(set(map(len, tables))) > 1:
        return columns.snapshots(datasets)
    (shared,) = columns.snapshots(tables[:1])
    varying: list[Array] = [np.array(values) for values in own.values()]
    return Variants(varying, partial(_with_values, shared, list(own)))


def _can_be_one_array(values: list[np.ndarray]) -> bool:
    """Return whether a column is a plain array of numbers, of which each data set has its own.
    Stacking an array that several of them share would take more memory than the list does."""
    first = values[0]
    if type(first) is not np.ndarray or first.dtype.kind not in "biuf" or not first.ndim:
        return False
    return len(set(map(id, values))) == len(values)


def _with_values(table: Row, names: list[str], values: list[Array]) -> Row:
    return table | dict(zip(names, values, strict=True))


def some_of(datasets: Sequence[object], places: np.ndarray) -> Sequence[object]:
    """Return the data sets at these places."""
    if not (isinstance(datasets, Variants) and len(places)):
        return [datasets[place] for place in places.tolist()]
    are_consecutive = (np.diff(places) == 1).all()  # so that they need no copy
    index = slice(places[0], places[-1] + 1) if are_consecutive else places
    return Variants([array[index] for array in datasets.varying], datasets.assemble)


def differing_columns(datasets: Sequence[Any], example: Any) -> Row | None:
    """The columns in which some data set differs from the example, with data sets on a first axis.
    None if they differ in more than their values."""
    if isinstance(datasets, Variants):
        stacks = datasets.stacked()
    else:
        listed = _own_columns(datasets, example)
        if listed is None:
            return None
        stacks = {name: np.array(values) for name, values in listed.items()}
    if stacks is None:
        return None
    differing = {}
    for name, values in stacks.items():
        own = np.asarray(example[name])
        if values.shape[1:] != own.shape:
            return None
        if values.dtype.kind == "O" and columns.is_missing(np.ravel(values)).any():
            return None
        distinct = values[:1] if is_shared(values) else values
        if (distinct[-1] != own).any() or (distinct != own).any():  # the last mostly settles it
            differing[name] = values
    return differing


def are_all(datasets: Sequence[object], example: object) -> bool:
    """Return whether each data set is the very same object."""
    return not isinstance(datasets, Variants) and all(map(is_, datasets, repeat(example)))


def on_the_device(stacks: Row) -> Row:
    """Return the columns with those of numbers on the default device."""
    return {name: jax.device_put(v) if v.dtype.kind in "biuf" else v for name, v in stacks.items()}


def _own_columns(datasets: Sequence[Any], example: Any) -> dict[str, list[np.ndarray]] | None:
    """Return the columns that are not the example's own objects, if all have its types and shapes.
    A batch waits for this on one core, so each loop over the data sets is a `map`, which runs no
    Python."""
    is_table = isinstance(example, Mapping) or hasattr(example, "columns")
    if not is_table or set(map(type, datasets)) != {type(example)}:
        return None
    found = {}
    try:
        for name in columns.names_of(example):
            own, others = example[name], list(map(itemgetter(name), datasets))
            if all(map(is_, others, repeat(own))):
                continue
            if isinstance(own, np.ma.MaskedArray) or set(map(type, others)) != {type(own)}:
                return None
            form = attrgetter("dtype", "shape")
            if countOf(map(form, others), form(own)) < len(others):
                return None
            found[name] = others
    except Exception:  # whatever is wrong with a data set, binding it alone will name it
        return None
    return found


def with_columns(bound: Bound, stacks: Row, only_checks: bool = False) -> Stack | None:
    """The bound data set with each of these values in its problem's `data` and `rows`. It leaves
    out those that are not finite, and is None if the columns are not numbers of the same type.
    For `only_checks` it keeps the values that it has."""
    if not stacks or any(values.dtype.kind not in "biuf" for values in stacks.values()):
        return None
    is_kept = np.ones(len(next(iter(stacks.values()))), bool)
    for values in stacks.values():
        if values.dtype.kind == "f":
            is_finite = namespace(values).isfinite(values)
            is_kept &= np.asarray(is_finite.all(tuple(range(1, values.ndim))))
    found = Stack.repeating(bound, np.flatnonzero(is_kept))
    data, rows = found.problems.data or {}, getattr(found.problems, "rows", {})
    for name, values in stacks.items():
        kept = values if is_kept.all() else values[is_kept]
        dtype = columns.numbers(np.asarray(kept[:1]), "", finite=False).dtype
        if any(name in table and table[name].dtype != dtype for table in (data, rows)):
            return None
        if only_checks:
            continue
        if name in data:
            data[name] = kept.astype(dtype, copy=False)
        if name in rows:
            assert bound.source is not None
            rows[name] = kept.take(bound.source, 1).astype(dtype, copy=False)
    return found
