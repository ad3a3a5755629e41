"""Short digests of a data set's columns, by which two fits can tell whether they share data."""

from collections.abc import Mapping

import numpy as np


def _mixed(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, under which every bit of the input moves every bit of the output."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits


def _rows(column: np.ndarray) -> np.ndarray:
    """A hash of each row. It goes by float32, so a round trip through text changes nothing."""
    with np.errstate(over="ignore"):
        values = (column.astype(np.float32) + 0).reshape(len(column), -1)
    places = np.arange(values.shape[1], dtype=np.uint64) << np.uint64(32)
    return _mixed(values.view(np.uint32) + places).sum(1)


def of(columns: Mapping[str, np.ndarray], anchor: str | None = None) -> dict[str, int]:
    """A digest of each column, and of its pairs with the `anchor`, whatever the order of rows.

    Keys hold the shape of a row, so a matrix that gains a column is not compared.
    """
    hashes = {name: _rows(column) for name, column in columns.items() if column.size}
    found = {}
    for name, rows in hashes.items():
        key = f"{name}{list(columns[name].shape[1:]) or ''}"
        found[key] = int(rows.sum())
        if anchor not in (None, name):
            found[f"{key} against {anchor}"] = int(_mixed(_mixed(rows) + hashes[str(anchor)]).sum())
    return found


def group_sizes(codes: np.ndarray) -> np.ndarray:
    """What stands for a column of labels, since renaming them changes no data."""
    return np.bincount(codes)[codes]
