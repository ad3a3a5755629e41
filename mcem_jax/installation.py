"""The source files as they stood on import, since an upgrade can replace them under a process."""

import hashlib
import os
from importlib.util import find_spec

_PACKAGE = os.path.dirname(__file__)
_TRACED_LIBRARIES = ("blackjax", "optax")  # their code ends up in programs too


def _stamps() -> dict[str, tuple[int, int]]:
    files = [
        os.path.join(folder, name)
        for folder, _, names in os.walk(_PACKAGE)
        for name in names
        if name.endswith(".py")
    ]
    files += [spec.origin for spec in map(find_spec, _TRACED_LIBRARIES) if spec and spec.origin]
    try:
        return {file: ((s := os.stat(file)).st_mtime_ns, s.st_size) for file in sorted(files)}
    except OSError:
        return {}


_AT_IMPORT = _stamps()


def is_unchanged() -> bool:
    """Whether what is on disk is what this process runs."""
    return __file__ in _AT_IMPORT and _stamps() == _AT_IMPORT


def source_digest() -> str:
    """Of the package's source, and of when the libraries were installed."""
    total = hashlib.sha256()
    for name, stamp in _AT_IMPORT.items():
        with open(name, "rb") as file:
            total.update(file.read() if name.startswith(_PACKAGE) else repr(stamp).encode())
    return total.hexdigest()
