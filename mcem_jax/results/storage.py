"""The one file format: a zip of NumPy arrays with a JSON description, and no pickle."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FORMAT = "mcem-jax"
VERSION = 1
LARGEST = 2**34  # bytes, unpacked

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, write: Callable[[BinaryIO], object]) -> None:
    """Write a file so that a crash leaves either the old one or the new one, whole."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"cannot write {str(path)!r}: its folder is missing, or it is a folder")
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(path: PathLike, kind: str, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    description = {"format": FORMAT, "version": VERSION, "kind": kind, "arrays": list(arrays)}

    def pack(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("mcem.json", json.dumps(description | about))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    write_atomically(path, pack)


class NewerFormat(ValueError):
    """A file from a later release."""


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The description and the arrays of a file, or a `ValueError` that says what is wrong."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{name} is not a file saved by mcem-jax, or is truncated")
        try:
            with zipfile.ZipFile(file) as archive:
                return _unpack(archive, name)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{name} is truncated or damaged ({error})") from error


def _unpack(archive: zipfile.ZipFile, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if sum(member.file_size for member in archive.infolist()) > LARGEST:
        raise ValueError(f"{name} unpacks to more than the limit of {LARGEST >> 30} GiB")
    try:
        about = json.loads(archive.read("mcem.json"))
    except (KeyError, ValueError):
        about = None
    if not isinstance(about, dict) or about.get("format") != FORMAT:
        raise ValueError(f"{name} is not a file saved by mcem-jax")
    if about["version"] > VERSION:
        raise NewerFormat(
            f"{name} has format version {about['version']}, which is newer than this release "
            f"reads ({VERSION}); upgrade mcem-jax"
        )
    if archive.testzip() is not None:
        raise zipfile.BadZipFile("a checksum does not match")
    arrays = {}
    for key in about["arrays"]:
        with archive.open(f"{key}.npy") as member:
            arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
    return about, arrays


def labels_to_json(labels: Any) -> list[Any]:
    """Numbers, text and tuples of them keep their type; any other label becomes its text."""

    def plain(label: Any) -> Any:
        if isinstance(label, tuple):
            return [plain(part) for part in label]
        if isinstance(label, np.number | np.bool_):
            return label.item()
        return label if isinstance(label, int | float) else str(label)

    return [plain(label) for label in labels]


def labels_from_json(stored: list[Any]) -> np.ndarray:
    if len(set(map(type, stored))) == 1 and isinstance(stored[0], int | float):
        return np.array(stored)
    return np.fromiter((tuple(x) if isinstance(x, list) else x for x in stored), object)
