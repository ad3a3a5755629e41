"""Files whose columns carry their own types: Parquet, Stata, SPSS and SAS."""

import io
from typing import TYPE_CHECKING

from mcem_jax.cli.grids import place
from mcem_jax.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_ROWS = 50_000_000  # a compressed file can be far smaller than its table
_SAS = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_READERS = {"Stata": "dta", "SPSS": "sav", "SAS": "sas7bdat", "SAS transport": "xport"}


def kind_of(content: bytes) -> str | None:
    # An old Stata file begins with its release, its byte order and a 1.
    old_stata = content[:1] in b"hilnopqrs" and content[1:3] in (b"\1\1", b"\2\1")
    marks = {
        "Parquet": content.startswith(b"PAR1"),
        "Stata": content.startswith(b"<stata_dta>") or old_stata,
        "SPSS": content.startswith((b"$FL2", b"$FL3")),
        "SAS": content[12:32] == _SAS,
        "SAS transport": content.startswith(b"HEADER RECORD*******LIB"),
    }
    return next((kind for kind, found in marks.items() if found), None)


def read(content: bytes, kind: str, names: list[str]) -> "DataFrame":
    frame = _parquet(content, names) if kind == "Parquet" else _statistical(content, kind, names)
    return frame.set_axis(names, axis=1).set_axis(range(1, len(frame) + 1))


def _wanted(names: list[str], stored: list[str], rows: int | None) -> list[str]:
    if (rows or 0) > MOST_ROWS:
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows")
    return [stored[place(name, stored)] for name in names]


def _parquet(content: bytes, names: list[str]) -> "DataFrame":
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    wanted = _wanted(names, file.schema_arrow.names, file.metadata.num_rows)
    return file.read(wanted).to_pandas(ignore_metadata=True, integer_object_nulls=True)[wanted]


def _statistical(content: bytes, kind: str, names: list[str]) -> "DataFrame":
    """A column in which every value has a label is a factor, in the order of its codes."""
    import pandas as pd
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{_READERS[kind]}")
    try:
        _, about = reader(io.BytesIO(content), metadataonly=True)
        wanted = _wanted(names, about.column_names, about.number_rows)
        frame, about = reader(io.BytesIO(content), usecols=wanted)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"it is not a whole {kind} file ({error})") from None
    for name in wanted:
        column = frame[name].where(frame[name] != "")
        codes, labels = sorted(column.dropna().unique()), about.variable_value_labels.get(name, {})
        if len({labels[code] for code in codes if code in labels}) == len(codes):
            column = pd.Categorical(column.map(labels), [labels[code] for code in codes])
        elif column.dtype.kind == "f" and all(c % 1 == 0 and abs(c) < 2**53 for c in codes):
            column = column.astype("Int64")
        frame[name] = column
    return frame[wanted]
