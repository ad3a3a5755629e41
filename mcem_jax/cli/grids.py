"""Finding the table in a text file or a workbook: its header, and the cells below it."""

import contextlib
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from mcem_jax.model.columns import missing_column

SEARCHED = 200  # rows in which the header must lie
LARGEST_WORKBOOK = 2**30  # bytes, unpacked
_DELIMITERS = (",", ";", "\t", "|", " ")

Rows = Iterable[tuple[int, list[Any]]]


class Grid(NamedTuple):
    cells: dict[str, list[Any]]  # the wanted columns
    rows: list[int]  # each row's number in the file, from 1
    delimiter: str | None = None


def tidy(cell: Any) -> str:
    """Text without the spaces around it, in one Unicode form."""
    text = "" if cell is None else str(cell).strip()
    return (
        text if text.isascii() else unicodedata.normalize("NFC", text.strip("\ufeff\u200b").strip())
    )


def _place(name: str, header: list[str]) -> list[int]:
    """The columns of this name; failing that, those that differ only in case or spacing."""

    def loose(text: str) -> str:
        return " ".join(text.casefold().split())

    exact = [index for index, cell in enumerate(header) if cell == tidy(name)]
    return exact or [index for index, cell in enumerate(header) if loose(cell) == loose(tidy(name))]


def _header(
    rows: list[tuple[int, list[Any]]], names: list[str], row: int | None
) -> tuple[Any, int]:
    """How well the best candidate for the header names the columns, and its position."""
    best: tuple[Any, int] = ((-1, 0), 0)
    for position, (number, cells) in enumerate(rows):
        if row in (None, number):
            header = [tidy(cell) for cell in cells]
            score = (sum(bool(_place(name, header)) for name in names), sum(map(bool, header)))
            if score[0] == len(names):
                return score, position
            best = max(best, (score, position), key=lambda found: found[0])
    return best


def _collect(rows: Rows, names: list[str], row: int | None, ragged: bool) -> Grid:
    rows = iter(rows)
    top = list(islice(rows, SEARCHED + min(row or 0, 2**24)))
    if not any(tidy(cell) for _, cells in top for cell in cells):
        raise ValueError("it is empty")
    score, position = _header(top, names, row)
    if score[0] < 0:
        raise ValueError(f"--header-row {row}: there is no such row")
    header = [tidy(cell) for cell in top[position][1]]
    places = []
    for name in names:
        if not (found := _place(name, header)):
            raise missing_column(name, filter(None, header))
        if len(found) > 1:
            raise ValueError(f"the header has {len(found)} columns named {name!r}")
        places.append(found[0])

    width = max(index for index, cell in enumerate(header) if cell) + 1
    columns: list[list[Any]] = [[] for _ in names]
    numbers: list[int] = []
    shift, short = None, None
    for number, cells in chain(top[position + 1 :], rows):
        if not any(cell is not None and str(cell).strip() for cell in cells):
            continue
        if shift is None:
            # R's write.table gives each row a name, quoted or counted from 1, and no heading.
            extra = len(cells) == len(header) + 1 and tidy(cells[-1])
            shift = int(bool(not ragged and extra and tidy(cells[0]) == "1"))
        cells = cells[shift:]
        if not ragged and any(tidy(cell) for cell in cells[len(header) :]):
            raise ValueError(
                f"row {number} has {len(cells)} cells but the header has {len(header)}; quote any "
                "cell that holds the delimiter, or give --delimiter"
            )
        if len(cells) < width and not ragged:
            short = short or (number, len(cells))
        picked = [cells[place] if place < len(cells) else None for place in places]
        if picked[0] == header[places[0]] and [tidy(cell) for cell in cells] == header:
            continue  # the header again, where files were joined
        for column, cell in zip(columns, picked, strict=True):
            column.append(cell)
        numbers.append(number)
    if short and short[1] > 1 and short[0] == numbers[-1] and short[1] <= max(places):
        raise ValueError(
            f"the last row, {short[0]}, has {short[1]} cells but the header has {width}; "
            "the file seems to be cut short"
        )
    return Grid(dict(zip(names, columns, strict=True)), numbers)


def _lines(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num - number > 50:
                raise csv.Error("a quote is never closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"cannot read row {number}: {error}") from None


def from_text(text: str, names: list[str], delimiter: str | None, row: int | None) -> Grid:
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError("--delimiter must be one character, or 'tab' or 'space'")
    elif declared := re.match(r'"?sep=([^"\r\n])"?[\r\n]', text):
        delimiter = declared[1]
    else:

        def score(candidate: str) -> Any:
            rows: list[Any] = []
            with contextlib.suppress(ValueError):
                rows.extend(
                    islice(_lines(text[: 2**18], candidate), SEARCHED + min(row or 0, 2**18))
                )
            named, cells = _header(rows, names, row)[0]
            return named, cells > 1 and candidate != " ", cells

        delimiter = max(_DELIMITERS, key=score)
    grid = _collect(_lines(text, delimiter), names, row, ragged=False)
    for name, cells in grid.cells.items():
        if cells and "\n" in (cells[-1] or "").strip() and text.count('"') % 2:
            raise ValueError(f"a quote in column {name!r}, row {grid.rows[-1]}, is never closed")
    return grid._replace(delimiter=delimiter)


def from_workbook(content: bytes, names: list[str], sheet: str | None, row: int | None) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > LARGEST_WORKBOOK:
                raise ValueError(
                    f"it unpacks to more than the limit of {LARGEST_WORKBOOK >> 30} GiB"
                )
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

        def rows(title: str) -> Rows:
            book[title].reset_dimensions()  # some programs record them wrongly
            return enumerate(map(list, book[title].iter_rows(values_only=True)), 1)

        titles = [page.title for page in book.worksheets]
        if sheet is None:
            scores = {
                t: _header(list(islice(rows(t), SEARCHED + (row or 0))), names, row)[0]
                for t in titles
            }
            if len(complete := [title for title in titles if scores[title][0] == len(names)]) > 1:
                raise ValueError(
                    f"the sheets {complete} all have these columns; choose with --sheet"
                )
            sheet = max(titles, key=scores.__getitem__)
        elif sheet not in titles:
            raise ValueError(f"--sheet {sheet}: the sheets are {titles}")
        return _collect(rows(sheet), names, row, ragged=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"it is not a whole xlsx workbook ({error})") from None
