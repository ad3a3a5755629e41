"""Reading the columns that a formula uses from a file of any supported kind."""

import io
import os
import sys
from argparse import Namespace
from typing import Any

from mcem_jax.cli import cells, decoding, grids
from mcem_jax.extras import require
from mcem_jax.glmm.formula import Formula
from mcem_jax.model.columns import missing_column

LARGEST = 2**30  # bytes
MOST_ROWS = 50_000_000  # of a Parquet file, which can be far smaller than its table
_FLAGS = {
    "text": ("encoding", "delimiter", "decimal", "header_row", "na"),
    "xlsx": ("decimal", "header_row", "na", "sheet"),
    "Parquet": (),
}


def read(options: Namespace, formula: Formula, labelled_response: bool) -> Any:
    """A pandas frame whose index is each row's number in the file."""
    source = "standard input" if options.file == "-" else options.file
    try:
        return _frame(_content(options.file), options, formula, labelled_response)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    except OSError as error:
        raise ValueError(f"{source}: {error.strerror or error}") from None


def _content(name: str) -> bytes:
    too_large = ValueError(f"it is larger than the limit of {LARGEST >> 30} GiB")
    with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
        if os.fstat(file.fileno()).st_size > LARGEST:
            raise too_large
        content = file.read(LARGEST + 1)
    if len(content) > LARGEST:
        raise too_large
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is an old or locked workbook, or compressed; save it as xlsx or CSV")
    return content


def _frame(content: bytes, options: Namespace, formula: Formula, labelled_response: bool) -> Any:
    import pandas as pd

    names = list(formula.columns.values())
    kind = {b"PAR1": "Parquet", b"PK\3\4": "xlsx"}.get(content[:4], "text")
    for flag in {*_FLAGS["text"], *_FLAGS["xlsx"]} - set(_FLAGS[kind]):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to a {kind} file")
    if kind == "Parquet":
        return _parquet(content, names)
    guess = None
    if kind == "xlsx":
        grid = grids.from_workbook(content, names, options.sheet, options.header_row)
    else:
        text, guess = decoding.decode(content, options.encoding, names)
        grid = grids.from_text(text, names, options.delimiter, options.header_row)
    if not grid.rows:
        raise ValueError("there are no rows below the header")

    columns = [cells.Column(name, grid, options.na) for name in names]
    if guess and not all(str(cell).isascii() for column in columns for cell in column.cells):
        print(f"mcem-jax: labels were read as {guess}; --encoding names another", file=sys.stderr)
    measured = [column for column in columns if column.name not in formula.labels]
    decimal = options.decimal or cells.decimal_mark(measured, grid.delimiter)
    pairs = formula.names(formula.response) if labelled_response else []
    values = {c.name: c.values(decimal, c.name in formula.labels, c.name in pairs) for c in columns}
    return pd.DataFrame({name: pd.Series(v, grid.rows, v.dtype) for name, v in values.items()})


def _parquet(content: bytes, names: list[str]) -> Any:
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    if file.metadata.num_rows > MOST_ROWS:
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows")
    for name in names:
        if name not in file.schema_arrow.names:
            raise missing_column(name, file.schema_arrow.names)
    frame = file.read(names).to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return frame.set_axis(range(1, len(frame) + 1))
