"""The kinds of `responses=`, each read a few columns at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from mcem_jax.batch import annotated
from mcem_jax.model.data import columns

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Values: TypeAlias = "np.ndarray | csc_array | list[np.ndarray]"


@dataclass(frozen=True)
class Matrix:
    """Responses on the rows of one design, in arrays that the caller cannot change."""

    values: Values  # (rows, responses), or a list of columns
    labels: np.ndarray
    reasons: dict[int, str] = field(default_factory=dict)  # for columns that hold no numbers

    @classmethod
    def of(cls, responses: object, layer: str | None, data: object, rows: int) -> "Matrix":
        """Raises `ValueError` unless its rows are those of the `data`."""
        if isinstance(responses, annotated.Annotated):
            found = cls(
                _of_an_array(annotated.values(responses, layer)), _labels(responses.var_names)
            )
        elif layer is not None:
            raise ValueError("layer names a layer of an AnnData, and responses is not one")
        elif hasattr(responses, "columns"):
            found = _of_a_table(responses, None)
        elif isinstance(responses, list | tuple) and all(isinstance(r, str) for r in responses):
            found = _of_a_table(data, responses)
        else:
            values = _of_an_array(responses)
            found = cls(values, np.arange(values.shape[1]))
        if not len(found.labels):
            raise ValueError("responses has no columns")
        length, count = found.shape
        if length != rows:
            remedy = "; transpose it" if count == rows else ""
            raise ValueError(f"responses has {length:,} rows and the data have {rows:,}{remedy}")
        if count != len(found.labels):
            raise ValueError(f"responses has {count:,} columns and {len(found.labels):,} names")
        if isinstance(responses, annotated.Annotated):
            if not _is_numbered(data):  # an AnnData's rows always have names
                _require_one_index(data, getattr(responses, "obs_names", None), str)
            annotated.require_agreement(responses, data)
        elif hasattr(responses, "columns"):
            _require_one_index(data, getattr(responses, "index", None), object)
        return found

    @property
    def shape(self) -> tuple[int, ...]:
        values = self.values
        return (len(values[0]), len(values)) if isinstance(values, list) else values.shape

    def part(self, places: np.ndarray) -> "Matrix":
        values = self.values
        own = [values[at] for at in places] if isinstance(values, list) else values[:, places]
        return Matrix(own, self.labels[places])

    def dense(self, places: np.ndarray) -> np.ndarray:
        """(responses, rows), in float64."""
        if isinstance(self.values, np.ndarray):
            return np.ascontiguousarray(self.values.T[places], float)
        values = self.part(places).values
        if isinstance(values, list | np.ndarray):
            return np.array(values, float).reshape(len(places), self.shape[0])
        return values.T.astype(float).toarray()

    def zeros(self) -> np.ndarray:
        """How many each response has."""
        values = self.values
        if isinstance(values, list):
            return np.array([np.count_nonzero(column == 0) for column in values])
        if isinstance(values, np.ndarray):
            return (values == 0).sum(0)
        stored_zeros = self._by_column(values.data == 0)
        return values.shape[0] - np.diff(values.indptr) + stored_zeros

    def _by_column(self, marked: np.ndarray) -> np.ndarray:
        """How many of a sparse matrix's stored values are marked."""
        assert not isinstance(self.values, list | np.ndarray)
        owners = np.searchsorted(self.values.indptr, np.flatnonzero(marked), "right") - 1
        return np.bincount(owners, minlength=self.shape[1])

    def gaps(self) -> np.ndarray:
        """How many values each response lacks."""
        values = self.values
        if isinstance(values, np.ndarray) and not np.isnan(values.sum()):
            return np.zeros(values.shape[1], int)
        if isinstance(values, list | np.ndarray):
            each = values if isinstance(values, list) else values.T
            return np.array([np.count_nonzero(column != column) for column in each])
        return self._by_column(np.isnan(values.data))


def _labels(names: Sequence[object]) -> np.ndarray:
    return np.fromiter(names, object)


def _of_an_array(array: object) -> "np.ndarray | csc_array":
    if hasattr(array, "to_memory"):  # an AnnData's that is still on disk
        array = array.to_memory()
    if hasattr(array, "compute"):  # a Dask array, whose chunks may be sparse
        array = array.compute()
    if hasattr(array, "tocsc"):
        values = array.tocsc(copy=True)
    elif isinstance(array, np.ma.MaskedArray):
        values = np.ma.filled(array.astype(float), np.nan)
    elif isinstance(array, np.memmap) and array.mode == "r":  # it may be larger than the memory
        values = array
    else:
        values = np.array(array)
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(
            "responses must be numbers with a column for each response: an array, a sparse array, "
            "a data frame, an AnnData, or a list of the data's column names"
        )
    return values


def _of_a_table(table: object, wanted: Sequence[str] | None) -> Matrix:
    """Take the `wanted` columns, or else all of them, whose names may then repeat."""
    present = columns.names_of(table)
    names, known = present if wanted is None else wanted, dict.fromkeys(present)
    by_place = getattr(table, "iloc", None) if wanted is None else None
    values, reasons = [], {}
    for place, name in enumerate(names):
        if name not in known:
            raise columns.missing_column(name, known)
        column = columns.read(
            table if by_place is None else {name: by_place[:, place]}, name
        ).copy()
        try:
            values.append(columns.numbers(column, f"column {name!r}", finite=False))
        except ValueError as error:
            values.append(np.full(len(column), np.nan))
            reasons[place] = str(error)
    if values:
        columns.common_length(dict(zip(names, values, strict=True)))
    return Matrix(values, _labels(names), reasons)


def _is_numbered(data: object) -> bool:
    return type(getattr(data, "index", None)).__name__ == "RangeIndex"


def _require_one_index(data: object, index: Sequence[object] | None, kind: type) -> None:
    own = getattr(data, "index", None)
    if own is None or index is None or len(own) != len(index):
        return
    ours: np.ndarray = _labels(own).astype(kind)
    theirs: np.ndarray = _labels(index).astype(kind)
    for row in np.flatnonzero(ours != theirs)[:1]:
        raise ValueError(
            f"the index of responses is not that of the data: row {row} is {theirs[row]!r} there "
            f"and {ours[row]!r} here; put them in one order"
        )
