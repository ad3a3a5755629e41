"""A small table of figures, as every analysis after a fit returns."""

import html
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.results.text import inert, number, table

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SHOWN = 60


class Table:
    """It prints, shows in a notebook, and has each column as an item and as an attribute."""

    def __init__(
        self,
        title: str,
        index: Sequence[Hashable],
        columns: Mapping[str, ArrayLike],
        note: str = "",
        by: str = "",
    ) -> None:
        self.title, self.index, self.note, self.by = title, index, note, by
        self.columns = {name: np.asarray(column) for name, column in columns.items()}

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(name)
        return self.columns[name]

    def to_frame(self) -> "DataFrame":
        """A pandas frame."""
        import pandas as pd

        columns = {name: column.ravel() for name, column in self.columns.items()}
        return pd.DataFrame(
            columns, pd.Index(self.index, name=self.by or None, tupleize_cols=False)
        )

    def _cells(self, most: int) -> tuple[list[str], list[list[str]], str]:
        columns = [column.ravel()[:most].tolist() for column in self.columns.values()]
        digits = [2 if "mcse" in name else 5 for name in self.columns]
        rows = [
            [
                inert(label),
                *(
                    number(v, d) if isinstance(v, float) else inert(v)
                    for v, d in zip(values, digits, strict=True)
                ),
            ]
            for label, *values in zip(self.index, *columns, strict=False)
        ]
        more = f"{len(self) - len(rows):,} more rows are in to_frame(). " * (len(self) > len(rows))
        return [inert(self.by), *self.columns], rows, inert(more + self.note)

    def __repr__(self) -> str:
        return self.as_text(_MOST_SHOWN)

    def as_text(self, most: int) -> str:
        """Return it as it prints, with at most so many rows."""
        headings, rows, note = self._cells(most)
        return "\n".join(filter(None, [inert(self.title), table(headings, rows), note]))

    def _repr_html_(self) -> str:
        headings, rows, note = self._cells(_MOST_SHOWN)

        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = line(headings, "th") + "".join(line(row, "td") for row in rows)
        caption = html.escape(inert(self.title))
        foot = f"<p>{html.escape(note)}</p>" if note else ""
        return f"<table><caption>{caption}</caption>{body}</table>{foot}"
