"""The columns that a formula uses, as numbers and factors, without their incomplete rows."""

import datetime
import math
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mcem_jax import labels
from mcem_jax.arrays import Columns
from mcem_jax.model.data import columns

_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_DAY = 86_400
# Words among numbers are categories, as in 0, 1, 2, 3+, if the column has no more distinct values
# than a long rating scale, and each word comes too often to be a slip.
_FEW_VALUES = 20
_RECURRING_COUNT, _RECURRING_SHARE = 3, 0.01


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels. `ordered` means that the user gave the order of the levels.

    Dates and durations are labels in a grouping and numbers elsewhere, so they have `seconds` too.
    """

    levels: np.ndarray
    codes: np.ndarray
    ordered: bool = False
    seconds: np.ndarray | None = None  # of each level

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.codes]


Column = np.ndarray | Factor
Orders = Mapping[str, Factor]  # for some columns, a factor whose levels are in the order to take


class TimeUnit(NamedTuple):
    name: str
    seconds: int


@dataclass(frozen=True, eq=False)
class Constants:
    """What gives a formula's columns their meaning, where its own rows are not to decide that.

    Attributes:
        values: for each transform, by its text, the numbers that set its centre, scale or knots.
        levels: for each factor, by its text, all its levels in order.
        time_unit: "days" or "seconds".
        is_partial: whether the rows are some of a larger design's, and may not tell apart all the
            columns that it has.
    """

    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    levels: Mapping[str, list[Hashable]] = field(default_factory=dict)
    time_unit: str | None = None
    is_partial: bool = False


def is_spoiled(counts: np.ndarray, numeric: np.ndarray) -> bool:
    """Whether a column is numbers with a few stray words, from the count of each distinct value."""
    if numeric.all() or 2 * counts[numeric].sum() < counts.sum():
        return False
    often = max(_RECURRING_COUNT, _RECURRING_SHARE * counts.sum())
    return len(counts) > _FEW_VALUES or bool(counts[~numeric].min() < often)


@dataclass(frozen=True, eq=False)
class Frame:
    columns: dict[str, Column]  # by name
    complete: np.ndarray  # for each row of the data, whether it is here
    rows: np.ndarray  # what to call each row here in an error
    emptiest: str | None = None  # the column with the most missing values
    weights: np.ndarray | None = None
    constants: Constants = Constants()
    gaps: Columns = field(default_factory=dict)  # where they are, in each column that has any

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of(
        cls,
        data: Any,
        wanted: list[str],
        weights: str | None = None,
        open_ends: Collection[str] = (),
        among: np.ndarray | bool = True,
    ) -> "Frame":
        """A row is also left out for a weight of 0, or if it is not `among` those marked. It may
        lack some of the `open_ends`."""
        names = columns.names_of(data)
        for name in wanted:
            if name not in names:
                raise columns.missing_column(name, names)
        raw = {name: columns.read(data, name) for name in wanted or names[:1]}
        complete, gaps = np.full(columns.common_length(raw), among), dict[str, np.ndarray]()
        for name in wanted:
            if raw[name].ndim != 1:
                raise ValueError(f"column {name!r} must have one value in each row")
            absent = columns.is_missing(raw[name])
            if name in open_ends:
                raw[name] = columns.numbers(raw[name], f"column {name!r}", finite=False)
            else:
                complete = complete & ~absent
                gaps[name] = absent
        if len(open_ends) > 1:
            complete &= ~np.all([np.isnan(raw[name]) for name in open_ends], 0)
        emptiest = max(gaps, key=lambda name: np.count_nonzero(gaps[name]), default="")
        if not complete.any():
            empty = emptiest in gaps and gaps[emptiest].all()
            cause = f"column {emptiest!r} is empty" if empty else "each has a missing value"
            raise ValueError(f"no rows are left: {cause}")
        index = getattr(data, "index", None)
        rows = np.flatnonzero(complete) if index is None else np.asarray(index[complete])
        typed = {name: _typed(raw[name][complete], data[name], name) for name in wanted}
        gaps = {name: absent for name, absent in gaps.items() if absent.any()}
        frame = cls(typed, complete, rows, emptiest, gaps=gaps)
        if weights is None:
            return frame
        values, what = frame.numbers(weights), f"the column of weights {weights!r}"
        frame.require(
            np.isfinite(values) & (values >= 0),
            what,
            values,
            "a weight must be finite, and 0 or more",
        )
        if values.all():
            return replace(frame, weights=values)
        if not values.any():
            raise ValueError(f"no rows are left: {what} is 0 throughout")
        kept = complete.copy()
        kept[complete] = values > 0
        typed = {name: _typed(raw[name][kept], data[name], name) for name in wanted}
        return cls(typed, kept, rows[values > 0], None, values[values > 0], gaps=gaps)

    def only(self, kept: np.ndarray) -> "Frame":
        """Return the frame of the rows that are marked, without the levels that they lack."""
        found: dict[str, Column] = {}
        for name, column in self.columns.items():
            if isinstance(column, Factor):
                present, codes = np.unique(column.codes[kept], return_inverse=True)
                seconds = None if column.seconds is None else column.seconds[present]
                found[name] = Factor(column.levels[present], codes, column.ordered, seconds)
            else:
                found[name] = column[kept]
        complete = self.complete.copy()
        complete[self.complete] = kept
        weights = None if self.weights is None else self.weights[kept]
        rows = self.rows[kept]
        return replace(self, columns=found, complete=complete, rows=rows, weights=weights)

    def reordered(self, orders: Orders) -> "Frame":
        """A factor takes its order only if it has the same levels."""
        found = dict(self.columns)
        for name, model in orders.items():
            own = found.get(name)
            if isinstance(own, Factor) and own.seconds is None:
                places = labels.positions(model.levels.tolist(), own.levels.tolist(), name)
                if sorted(places) == list(range(len(model.levels))):
                    found[name] = replace(model, codes=places[own.codes])
        return replace(self, columns=found)

    def factor(self, name: str) -> Factor:
        column = self.columns[name]
        return column if isinstance(column, Factor) else Factor(*columns.factorize(column, name))

    def numbers(self, name: str) -> np.ndarray:
        column = self.columns[name]
        if isinstance(column, Factor):
            if not all(isinstance(level, int | float | np.number) for level in column.levels):
                self.check_intended_factor(name)
                raise ValueError(f"column {name!r} holds text, but the fit took it as numbers")
            column = column.values
        return column.astype(float)

    def seconds(self, name: str) -> np.ndarray:
        factor = self.factor(name)
        known = factor.seconds
        if known is None:
            known = np.array([labels.seconds(level) for level in factor.levels.tolist()], float)
        remedy = "the fit took it as dates or durations"
        self.require(~np.isnan(known)[factor.codes], f"column {name!r}", factor.values, remedy)
        return known[factor.codes]

    @cached_property
    def time_unit(self) -> TimeUnit:
        """R counts dates in days and times in seconds. One unit for all keeps differences right."""
        times = [c.seconds for c in self.columns.values() if isinstance(c, Factor)]
        whole = not any((seconds % _DAY).any() for seconds in times if seconds is not None)
        name = self.constants.time_unit or ("days" if whole else "seconds")
        return TimeUnit(name, _DAY if name == "days" else 1)

    def words_among_numbers(self, name: str) -> tuple[Factor, np.ndarray] | None:
        """A column of text that is partly numbers, and which of its levels are."""
        column = self.columns[name]
        if not isinstance(column, Factor) or column.ordered:
            return None
        numeric = np.array([bool(_NUMBER.fullmatch(str(level))) for level in column.levels])
        return (column, numeric) if numeric.any() and not numeric.all() else None

    def check_intended_factor(self, name: str) -> None:
        """Refuse text that looks like numbers spoiled by a few words."""
        found = self.words_among_numbers(name) if name in self.columns else None
        if found is None:
            return
        column, numeric = found
        counts = np.bincount(column.codes)
        if is_spoiled(counts, numeric):
            rarest = np.argmin(np.where(numeric, len(self), counts))
            raise ValueError(
                f"column {name!r} holds numbers, but has {column.levels[rarest]!r} in row "
                f"{self.rows[int(np.argmax(column.codes == rarest))]}; correct that cell, or "
                f"write factor({name}) if these are labels"
            )

    def require(self, valid: np.ndarray, what: str, values: np.ndarray, remedy: str) -> None:
        """Name the first row where `valid` fails."""
        if not valid.all():
            row = int(np.argmin(valid))
            value = values[row]
            shown = f"{value:g}" if isinstance(value, float) else repr(np.asarray(value).tolist())
            raise ValueError(f"{what} has the value {shown} in row {self.rows[row]}; {remedy}")


def _declared_levels(raw: Any) -> list[Hashable] | None:
    """The levels of a pandas categorical or a polars enum, in their own order."""
    return list(raw.dtype.categories) if columns.is_categorical(raw) else None


def _typed(column: np.ndarray, raw: Any, name: str) -> Column:
    declared = _declared_levels(raw)
    if declared is not None:
        present, codes = columns.factorize(column, name)
        places = labels.positions(declared, present, name)
        order = np.argsort(places)
        levels = np.fromiter((declared[place] for place in places[order]), object)
        return Factor(levels, np.argsort(order)[codes], ordered=True)
    if column.dtype.kind in "biuf":
        return column
    if column.dtype.kind in "Mm":
        levels, codes = columns.factorize(column, name)
        since = levels if column.dtype.kind == "m" else levels - np.datetime64(0, "D")
        return Factor(
            levels.astype(str).astype(object), codes, False, since / np.timedelta64(1, "s")
        )
    kinds = set(map(type, column)) if column.dtype.kind == "O" else {str}
    if all(issubclass(k, datetime.date | datetime.timedelta | np.datetime64) for k in kinds):
        levels, codes = columns.factorize(column, name)
        return Factor(levels, codes, False, np.array(list(map(labels.seconds, levels)), float))
    if kinds == {bytes} or column.dtype.kind == "S":
        column = np.array([label.decode(errors="backslashreplace") for label in column], object)
    if all(issubclass(kind, int | float | np.number | np.bool_ | Decimal) for kind in kinds):
        numbers = np.array([_plain(v) for v in column] if Decimal in kinds else column.tolist())
        # Identifiers can be too long for any one type of number, and are then labels.
        if numbers.dtype.kind in "biu" or (
            numbers.dtype.kind == "f" and len(set(numbers.tolist())) == len(set(column))
        ):
            return numbers
    levels, codes = columns.factorize(column, name)
    return Factor(levels.astype(object), codes)


def _plain(value: Decimal | float) -> float:
    return int(value) if 2**53 <= abs(float(value)) < math.inf else float(value)
