"""Reading and checking the columns of a table."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from mcem_jax import checks

T = TypeVar("T")


def snapshots(datasets: list[T]) -> list[T]:
    """Return copies that the caller cannot change. What the data sets share, the copies share."""
    copies: dict[int, object] = {}

    def of_a_column(column: object) -> object:
        if id(column) not in copies:
            is_plain = type(column) is np.ndarray  # for which `deepcopy` is five times as slow
            copies[id(column)] = np.array(column) if is_plain else copy.deepcopy(column, copies)
        return copies[id(column)]

    for data in datasets:
        if isinstance(data, dict) and type(data) is dict and id(data) not in copies:
            copies[id(data)] = {name: of_a_column(column) for name, column in data.items()}
    return cast(list[T], list(map(of_a_column, datasets)))


def names_of(data: Any) -> list[str]:
    """The column names of a dict of columns, or of a pandas or polars frame."""
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "columns"):
        return list(data.columns)
    raise ValueError(f"data must be a dict of columns or a data frame, not {type(data).__name__}")


def missing_column(name: str, names: Iterable[str]) -> ValueError:
    return ValueError(f"the data have no column {name!r}; {checks.suggestion(name, names)}")


def read(data: Any, name: str) -> np.ndarray:
    """One column as an array with rows on its first axis."""
    raw = data[name]
    if hasattr(data, "columns") and getattr(raw, "ndim", 1) > 1:
        raise ValueError(f"the data have more than one column named {name!r}")
    try:
        column = np.asarray(raw)
        if isinstance(raw, np.ma.MaskedArray) and np.ma.is_masked(raw):
            column = np.where(raw.mask, np.array(None), column.astype(object))
    except ValueError:
        column = np.fromiter(raw, object)
    if isinstance(raw, list | tuple) and column.dtype.kind == "U":
        # NumPy would turn the labels 1 and "1" into one, and NaN into the text "nan".
        column = np.fromiter(raw, object)
    elif column.dtype.kind == "T":
        column = column.astype(object)
    elif column.dtype.kind == "f" and column.ndim == 1 and _is_whole(raw):
        # A missing value makes floats of whole numbers, which renames labels and merges long ones.
        column = np.fromiter(raw, object)
    if column.ndim == 0:
        raise ValueError(f"column {name!r} is a single value; it needs one value for each row")
    return column


def sliceable(data: Any, name: str) -> Any:
    """A column that an array of positions can index. A categorical keeps its type, which alone
    knows the order of its levels."""
    raw = data[name]
    return getattr(raw, "array", raw) if is_categorical(raw) else read(data, name)


def is_categorical(raw: object) -> bool:
    """Whether a column is a pandas categorical or a polars enum."""
    return type(getattr(raw, "dtype", None)).__name__ in ("CategoricalDtype", "Enum")


def _is_whole(raw: Any) -> bool:
    """Whether a list, or a column of pandas or polars, holds integers and missing values only."""
    if isinstance(raw, list | tuple):
        return all(isinstance(value, int | np.integer) or value != value for value in raw)
    dtype = getattr(raw, "dtype", "")
    return "int" in str(getattr(getattr(dtype, "categories", None), "dtype", dtype)).lower()


def common_length(columns: Mapping[str, np.ndarray]) -> int:
    """The number of rows, which must be the same in every column and above 0."""
    (first, rows), *others = ((name, len(column)) for name, column in columns.items())
    for name, length in others:
        if length != rows:
            raise ValueError(
                f"columns differ in length: {name!r} has {length} rows and {first!r} has {rows}"
            )
    if rows == 0:
        raise ValueError("the data have no rows")
    return rows


def is_missing(column: np.ndarray) -> np.ndarray:
    """Where a one-dimensional column holds None, NaN, NaT or pandas' NA."""
    if column.dtype.kind == "O":
        import pandas as pd

        return np.asarray(pd.isna(column))
    return column != column


def numbers(column: np.ndarray, what: str, finite: bool = True) -> np.ndarray:
    """The array as int64 or float64; `what` names it in errors."""
    if column.dtype.kind in "biu":
        return column.astype(np.int64, copy=False)
    if column.dtype.kind == "O" and column.ndim == 1:
        column = np.where(is_missing(column), np.nan, column)
        for row, value in enumerate(column):
            if not isinstance(value, int | float | np.number | np.bool_):
                raise ValueError(f"{what} has {value!r} in row {row}; it must hold numbers")
    elif column.dtype.kind != "f":
        raise ValueError(f"{what} holds values of type {column.dtype}; it must hold numbers")
    column = column.astype(np.float64, copy=False)
    if finite and not np.isfinite(column).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(column)))[0])
        value = "NaN" if np.isnan(np.atleast_1d(column)[place]) else "infinity"
        raise ValueError(f"{what} has {value} in row {place[0]}; remove or replace that value")
    return column


def factorize(column: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels of a grouping column, sorted, and the code of each row."""
    if column.ndim > 1:
        column = np.fromiter(map(tuple, column.tolist()), object)
    if column.dtype.kind not in "biuU":
        absent = is_missing(column)
        if column.dtype.kind == "f":
            absent |= np.isinf(column)
        if absent.any():
            row = int(np.argmax(absent))
            raise ValueError(f"column {name!r} has no label in row {row}: it is {column[row]}")
    if column.dtype.kind != "O":
        return np.unique(column, return_inverse=True)
    distinct = list(dict.fromkeys(column))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=lambda label: (type(label).__name__, str(label)))
    code = {label: index for index, label in enumerate(distinct)}
    return np.fromiter(distinct, object), np.fromiter(map(code.get, column), np.int64)
