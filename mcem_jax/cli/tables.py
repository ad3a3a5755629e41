"""A table of results as text, or as a file in which labels stay text."""

import csv
import io
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from mcem_jax.results.storage import write_atomically
from mcem_jax.results.text import inert, number, table

if TYPE_CHECKING:
    from pandas import DataFrame

SUFFIXES = (".csv", ".tsv", ".xlsx")
_FORMULA_MARKS = ("=", "+", "-", "@")  # with which a spreadsheet would run a cell of a text file
_MOST_DIGITS = 10**15  # a spreadsheet rounds a longer whole number
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")  # all but tab and newline


def _plain(cell: object) -> float | str | None:
    """A number that a spreadsheet can hold exactly, or else text."""
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    if isinstance(cell, int) and not isinstance(cell, bool) and abs(cell) < _MOST_DIGITS:
        return cell
    return _CONTROLS.sub(lambda match: inert(match[0]), str(cell))


def strict(value: Any) -> Any:
    """As JSON can hold it, with None for what is not finite."""
    if isinstance(value, np.ndarray):
        return strict(value.tolist())
    if isinstance(value, dict):
        return {name: strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(frame: "DataFrame") -> list[list[Any]]:
    rows = [[frame.index.name or "parameter", *frame.columns], *frame.itertuples()]
    return [list(map(_plain, row)) for row in rows]


def text(frame: "DataFrame") -> str:
    headings, *rows = _rows(frame)
    shown = [
        [
            row[0],
            *(c if isinstance(c, str) else number(math.nan if c is None else c) for c in row[1:]),
        ]
        for row in rows
    ]
    return table(headings, shown, left=2)


def write(frame: "DataFrame", path: str) -> None:
    rows, suffix = _rows(frame), Path(path).suffix.lower()

    def workbook(file: BinaryIO) -> None:
        import openpyxl

        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"
        book.save(file)

    def delimited(file: BinaryIO) -> None:
        content = io.StringIO()
        csv.writer(content, delimiter="\t" if suffix == ".tsv" else ",").writerows(
            [
                f"'{c}" if isinstance(c, str) and c.lstrip().startswith(_FORMULA_MARKS) else c
                for c in row
            ]
            for row in rows
        )
        file.write(content.getvalue().encode())

    write_atomically(path, workbook if suffix == ".xlsx" else delimited)
