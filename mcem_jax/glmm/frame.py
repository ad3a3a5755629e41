"""The columns that a formula uses, as numbers and factors, without their incomplete rows."""

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from mcem_jax.model import columns

_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels. `ordered` means that the user gave the order of the levels."""

    levels: np.ndarray
    codes: np.ndarray
    ordered: bool = False

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.codes]


Column = np.ndarray | Factor


@dataclass(frozen=True, eq=False)
class Frame:
    columns: dict[str, Column]  # by name
    complete: np.ndarray  # for each row of the data, whether it is here
    rows: Any  # what to call each row here in an error

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of(cls, data: Any, wanted: list[str]) -> "Frame":
        names = columns.names_of(data)
        for name in wanted:
            if name not in names:
                raise columns.missing_column(name, names)
        raw = {name: columns.read(data, name) for name in wanted or names[:1]}
        complete = np.ones(columns.common_length(raw), bool)
        for name in wanted:
            if raw[name].ndim != 1:
                raise ValueError(f"column {name!r} must have one value in each row")
            complete &= ~columns.is_missing(raw[name])
        if not complete.any():
            empty = [name for name in wanted if columns.is_missing(raw[name]).all()]
            cause = f"column {empty[0]!r} is empty" if empty else "each has a missing value"
            raise ValueError(f"no rows are left: {cause}")
        index = getattr(data, "index", None)
        rows = np.flatnonzero(complete) if index is None else index[complete]
        return cls({n: _typed(raw[n][complete], data[n], n) for n in wanted}, complete, rows)

    def factor(self, name: str) -> Factor:
        column = self.columns[name]
        return column if isinstance(column, Factor) else Factor(*columns.factorize(column, name))

    def check_intended_factor(self, name: str) -> None:
        """Refuse text that looks like numbers spoiled by a few words."""
        column = self.columns[name]
        if not isinstance(column, Factor) or column.ordered:
            return
        numeric = np.array([bool(_NUMBER.fullmatch(str(level))) for level in column.levels])
        in_rows = numeric[column.codes]
        if 0.5 <= in_rows.mean() < 1:
            row = int(np.argmin(in_rows))
            raise ValueError(
                f"column {name!r} holds numbers, but has {column.values[row]!r} in row "
                f"{self.rows[row]}; correct that cell, or write factor({name}) if these are labels"
            )

    def require(self, valid: np.ndarray, what: str, values: Any, remedy: str) -> None:
        """Name the first row where `valid` fails."""
        if not valid.all():
            row = int(np.argmin(valid))
            value = values[row]
            shown = f"{value:g}" if isinstance(value, float) else repr(np.asarray(value).tolist())
            raise ValueError(f"{what} has the value {shown} in row {self.rows[row]}; {remedy}")


def _declared_levels(raw: Any) -> list[Any] | None:
    """The levels of a pandas categorical or a polars enum, in their own order."""
    dtype = getattr(raw, "dtype", None)
    if type(dtype).__name__ in ("CategoricalDtype", "Enum"):
        return list(dtype.categories)  # type: ignore[union-attr]
    return None


def _typed(column: np.ndarray, raw: Any, name: str) -> Column:
    if (declared := _declared_levels(raw)) is not None:
        present, codes = columns.factorize(column, name)
        place = {level: index for index, level in enumerate(declared)}
        order = np.argsort([place[level] for level in present])
        levels = np.fromiter((declared[place[level]] for level in present[order]), object)
        return Factor(levels, np.argsort(order)[codes], ordered=True)
    if column.dtype.kind == "O":
        kinds = set(map(type, column))
        if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
            column = np.array(column.tolist())
        elif kinds == {Decimal}:
            column = column.astype(float)
    if column.dtype.kind in "biuf":
        return column
    levels, codes = columns.factorize(column, name)
    return Factor(levels.astype(str if levels.dtype.kind in "Mm" else object).astype(object), codes)
