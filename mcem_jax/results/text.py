"""Plain-text tables in which users' names and labels stay inert."""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import groupby
from typing import Any

_LONG, _SHOWN = 60, 8  # the rows that fill a screen, and those to show of each array beyond that


def inert(text: Any) -> str:
    """Text with control characters spelled out, so that a terminal only shows it."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Zl", "Zp", "Cs") else c
        for c in str(text)
    )


def number(value: float, digits: int = 5) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def table(headings: Sequence[str], rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns: the first `left` to the left, the others to the right."""
    cells = [[inert(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def abridged(rows: list[list[Any]]) -> list[list[Any]]:
    """For a long table, only the first few elements of each array or levels of each factor."""
    if len(rows) <= _LONG:
        return rows
    kept = []
    for stem, run in groupby(rows, lambda row: re.sub(r"\[.*?\]", "", row[0])):
        if len(members := list(run)) > _SHOWN + 1:
            rest = f"({len(members) - _SHOWN:,} more of {stem}; see to_frame)"
            members[_SHOWN:] = [[rest, *[""] * (len(members[0]) - 1)]]
        kept += members
    return kept


class Text(str):
    """A summary: a string that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
