"""The one file format: a zip of NumPy arrays with a JSON description, and no pickle."""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias

import numpy as np

from mcem_jax.arrays import Columns

FORMAT = "mcem-jax"
VERSION = 4
LARGEST = 2**34  # bytes, unpacked
_LARGEST_GROWTH = 2**26  # bytes gained by unpacking; our own files are not compressed
_LARGEST_EMPTY = 2**27  # bytes that each replicate would have, in an array of no replicates

Json: TypeAlias = dict[str, Any]  # a description in a file, which may hold anything
PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, write: Callable[[BinaryIO], object]) -> None:
    """Write a file so that a crash leaves either the old one or the new one, whole."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"cannot write {str(path)!r}: its folder is missing, or it is a folder")
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    old = path.stat() if path.exists() else None
    # Until it has the old file's owner and permissions, the new one is private.
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            write(file)
            file.flush()
            if old is not None:
                _inherit(partial, path, old)
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows cannot open a folder, and has no need to
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _inherit(new: Path, old: Path, status: os.stat_result) -> None:
    """Give a file the group, owner, access lists and mode of the one that it replaces."""
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):
            with contextlib.suppress(OSError):
                os.chown(new, owner, status.st_gid)
    shutil.copystat(old, new)
    os.utime(new)


def write(path: PathLike, kind: str, about: Json, arrays: Columns) -> None:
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


def read(path: PathLike) -> tuple[Json, Columns]:
    """The description and the arrays of a file, or a `ValueError` that says what is wrong."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{name} is not a file saved by mcem-jax, or is truncated")
        try:
            with zipfile.ZipFile(file) as archive:
                return _unpack(archive, name, os.fstat(file.fileno()).st_size)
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


def _unpack(archive: zipfile.ZipFile, name: str, size: int) -> tuple[Json, Columns]:
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > min(LARGEST, size + _LARGEST_GROWTH):
        raise ValueError(
            f"{name} unpacks to more than the limit of {LARGEST >> 30} GiB, or to over "
            f"{_LARGEST_GROWTH >> 20} MiB more than its own size"
        )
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
    for key in dict.fromkeys(about["arrays"]):
        with archive.open(f"{key}.npy") as member:
            _check_claim(member, archive.getinfo(f"{key}.npy").file_size)
            arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
    return about, arrays


def _check_claim(member: IO[bytes], size: int) -> None:
    """NumPy allocates what an array's header claims before it reads a byte of the array."""
    npy = np.lib.format
    first = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(member)
    one_entry = math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1)
    if one_entry > (size if all(shape) else _LARGEST_EMPTY):
        raise zipfile.BadZipFile(f"an array claims the shape {shape} in {size:,} bytes")
    member.seek(0)


def labels_to_json(labels: Iterable[Hashable]) -> list[Any]:
    """Numbers, text and tuples of them keep their type; any other label becomes its text."""

    def plain(label: Any) -> Any:
        if isinstance(label, tuple):
            return [plain(part) for part in label]
        if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
            return label.item()
        if isinstance(label, bytes):
            return label.decode(errors="backslashreplace")
        return label if isinstance(label, int | float) else str(label)

    return [plain(label) for label in labels]


def labels_from_json(stored: list[Any]) -> np.ndarray:
    def restored(label: Any) -> Any:
        return tuple(map(restored, label)) if isinstance(label, list) else label

    numbers = len(set(map(type, stored))) == 1 and isinstance(stored[0], int | float)
    if numbers and np.array(stored).tolist() == stored:
        return np.array(stored)
    return np.fromiter(map(restored, stored), object)
