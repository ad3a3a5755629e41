"""The table in a spreadsheet, with each merged cell's value in all of its rows.

xlsx is streamed by openpyxl. Calamine is quicker, but holds a sheet's whole rectangle, which one
far cell makes larger than any memory; so it reads only xls, which is small, and ods once measured.
"""

import io
import re
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from mcem_jax.cli import grids
from mcem_jax.cli.grids import Grid, Row

LARGEST = 2**30  # bytes, unpacked
MOST_CELLS = 2**25  # in the rectangle of an ods sheet; Calamine takes 32 bytes for each
_MOST_ROWS = 2**20  # Excel's own limit
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class _Merge(NamedTuple):
    """Its rows count from 1, and its columns from 0 with the end left out."""

    top: int
    bottom: int
    left: int
    right: int


def read(content: bytes, names: list[str], sheet: str | None, header_row: int | None) -> Grid:
    from python_calamine import CalamineError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = _open(content)
            sheet = _choose(book, names, sheet, header_row)
            header, body = grids.split(book.rows(sheet), names, header_row)
            places = {grids.place(name, header) for name in names}
            return grids.collect(header, _filled(body, book.merges(sheet), places), names)
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        OSError,
        SyntaxError,
        CalamineError,
    ) as error:
        raise ValueError(f"it is locked, or not a whole xlsx, xls or ods file ({error})") from None


def _open(content: bytes) -> "_Xlsx | _Calamine":
    if not content.startswith(b"PK"):
        return _Calamine(content, None)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > LARGEST:
        raise ValueError(f"it unpacks to more than the limit of {LARGEST >> 30} GiB")
    if "content.xml" in archive.namelist():
        return _Calamine(content, _ods_merges(archive))
    return _Xlsx(content)


def _choose(book: "_Xlsx | _Calamine", names: list[str], sheet: str | None, row: int | None) -> str:
    if sheet is not None:
        if sheet not in book.titles:
            raise ValueError(f"--sheet {sheet}: the sheets are {book.titles}")
        return sheet
    scores = {
        t: grids.best_header(grids.top(book.rows(t), row), names, row)[0] for t in book.titles
    }
    if len(complete := [title for title in scores if scores[title].named == len(names)]) > 1:
        raise ValueError(f"the sheets {complete} all have these columns; choose with --sheet")
    return max(scores, key=scores.__getitem__)


def _filled(rows: Iterable[Row], merges: list[_Merge], places: set[int]) -> Iterator[Row]:
    """A value merged across columns stays in its first, as a note over a row's cells should."""
    starting = defaultdict(list)
    for merge in merges:
        if merge.left in places:
            starting[merge.top].append(merge)
    carried: dict[int, tuple[int, Any]] = {}
    for number, cells in rows:
        cells += [None] * (max(places) + 1 - len(cells))
        carried |= {m.left: (m.bottom, cells[m.left]) for m in starting.get(number, ())}
        for column, (bottom, value) in carried.items():
            if number <= bottom:
                cells[column] = value
        yield number, cells


class _Xlsx:
    def __init__(self, content: bytes) -> None:
        import openpyxl

        self.book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        self.titles = [page.title for page in self.book.worksheets]

    def rows(self, title: str) -> Iterator[Row]:
        self.book[title].reset_dimensions()  # some programs record them wrongly
        for number, cells in enumerate(self.book[title].iter_rows(values_only=True), 1):
            if number > _MOST_ROWS:
                raise ValueError(f"a sheet is past the limit of {_MOST_ROWS:,} rows")
            yield number, list(cells)

    def merges(self, title: str) -> list[_Merge]:
        """openpyxl does not stream these, so they are taken from the sheet's own text."""
        from openpyxl.utils import range_boundaries

        with self.book[title]._get_source() as source:
            found = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source.read())
        ranges = (range_boundaries(text.decode()) for text in found)
        return [_Merge(top, bottom, left - 1, right) for left, top, right, bottom in ranges]


class _Calamine:
    def __init__(self, content: bytes, merges: dict[str, list[_Merge]] | None) -> None:
        from python_calamine import CalamineWorkbook

        self.book, self._merges = CalamineWorkbook.from_filelike(io.BytesIO(content)), merges
        self.titles = self.book.sheet_names

    def rows(self, title: str) -> Iterator[Row]:
        found = self.book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        for number, cells in enumerate(found, 1):
            yield number, [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells]

    def merges(self, title: str) -> list[_Merge]:
        if self._merges is not None:
            return self._merges.get(title, [])
        ranges = self.book.get_sheet_by_name(title).merged_cell_ranges or []
        return [
            _Merge(top + 1, bottom + 1, left, right + 1) for (top, left), (bottom, right) in ranges
        ]


def _ods_merges(archive: zipfile.ZipFile) -> dict[str, list[_Merge]]:
    """Each sheet's merged cells, which Calamine does not report. This also checks its size."""
    sheets: dict[str, list[_Merge]] = {}
    merges: list[_Merge] = []
    row, column, width, used = 1, 0, 0, False
    for _, element in iterparse(archive.open("content.xml")):

        def count(name: str) -> int:
            return int(element.get(f"{_TABLE}number-{name}", 1))  # noqa: B023 - used at once

        if element.tag in (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"):
            if (down := count("rows-spanned")) > 1:
                merges.append(
                    _Merge(row, row + down - 1, column, column + count("columns-spanned"))
                )
            column += count("columns-repeated")
            if len(element) or any("value" in name for name in element.attrib):
                width, used = max(width, column), True
        elif element.tag == f"{_TABLE}table-row":
            row += count("rows-repeated")
            if used and row * width > MOST_CELLS:
                raise ValueError(f"a sheet spans more than the limit of {MOST_CELLS:,} cells")
            column, used = 0, False
            element.clear()
        elif element.tag == f"{_TABLE}table":
            sheets[element.get(f"{_TABLE}name", "")], merges, row, width = merges, [], 1, 0
    return sheets
