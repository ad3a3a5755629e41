"""Compiled programs kept on disk between processes.

Tracing a program costs as much as compiling it, and JAX's own cache saves only the compiling. A
formula's program is settled by this package's source and the values that describe it, so it is
found here without tracing. A program with a user's functions is found by its lowered text.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcem_jax import checks
from mcem_jax.results.storage import PathLike, write_atomically

_PACKAGE = Path(__file__).parent.parent
_place: tuple[Path, int] | None = None
_loaded: dict[Any, Callable[..., Any]] = {}


def enable_cache(directory: PathLike | None = None, *, max_bytes: int = 2**28) -> None:
    """Keep compiled programs on disk, so that a later process skips compiling them.

    Args:
        directory: by default `mcem-jax` under `XDG_CACHE_HOME`, or under `~/.cache`. Its files are
            executable code, so it must be a folder that only you can write to. If it is read-only
            or damaged, programs are simply compiled.
        max_bytes: beyond this, the programs unused for longest are removed.
    """
    global _place
    checks.whole("max_bytes", max_bytes)
    if directory is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        directory = Path(home) / "mcem-jax"
    _place = Path(directory), max_bytes


def program(name: str, jitted: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The compiled form of `jitted` for arguments like these."""
    if _place is None or jax.local_device_count() > 1:
        return jitted
    leaves, structure = jax.tree.flatten(arguments)
    signature = tuple((np.shape(x), str(getattr(x, "dtype", type(x)))) for x in leaves)
    if (key := (jitted, structure, signature)) not in _loaded:
        lowered = None if _is_ours(structure) else jitted.lower(*arguments)
        text = repr(
            (
                _build(),
                name,
                signature,
                _constants(structure) if lowered is None else lowered.as_text(),
            )
        )
        path = _place[0] / f"{hashlib.sha256(text.encode()).hexdigest()}.program"
        if (found := _read(path, structure, lowered)) is None:
            found, whole = _compile(lowered or jitted.lower(*arguments))
            if whole:
                _write(path, found, lowered is None, _place[1])
        _loaded[key] = found
    return _loaded[key]


def _compile(lowered: Any) -> tuple[Any, bool]:
    """The program, and whether it can be stored: one from JAX's own cache would lose its code."""
    events = []

    def listen(event: str, **details: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        return lowered.compile(), "/jax/compilation_cache/cache_hits" not in events
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _constants(structure: Any) -> Any:
    """The static content of a pytree."""
    return [structure.node_data(), *map(_constants, structure.children())]


def _is_ours(value: Any) -> bool:
    """Whether a value holds nothing but plain data and this package's own dataclasses."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _is_ours(_constants(value))
    if isinstance(value, tuple | list):
        return all(map(_is_ours, value))
    if isinstance(value, type):
        return value.__module__.startswith(("mcem_jax.", "builtins"))
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _is_ours([type(value), *fields])
    return value is None or isinstance(value, str | int | float)


@cache
def _build() -> str:
    """All else that a program depends on."""
    source = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(_PACKAGE.rglob("*.py"))))
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as about:
        processor = next(
            (line for line in about if line.startswith(("flags", "Features"))), processor
        )
    from importlib.metadata import version

    versions = [version(name) for name in ("jax", "jaxlib", "blackjax", "optax")]
    device = jax.local_devices()[0].device_kind
    return repr((source.hexdigest(), processor, versions, device, os.environ.get("XLA_FLAGS")))


def _read(path: Path, structure: Any, lowered: Any) -> Callable[..., Any] | None:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        content = path.read_bytes()
        if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
            return None
        if hashlib.sha256(path.name.encode() + content[32:]).digest() != content[:32]:
            return None
        _register_lapack()
        executable, outputs = pickle.loads(content[32:])
        inputs = jax.tree.structure((jax.tree.unflatten(structure, [0] * structure.num_leaves), {}))
        found = deserialize_and_load(executable, inputs, outputs or lowered.out_tree)
    except Exception:  # whatever is wrong with the file, compiling is the remedy
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return found


@cache
def _register_lapack() -> None:
    """JAX binds LAPACK when it lowers a decomposition, and a loaded program skips the lowering."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _write(path: Path, compiled: Any, with_outputs: bool, max_bytes: int) -> None:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        executable, _, outputs = serialize(compiled)
        content = pickle.dumps((executable, outputs if with_outputs else None))
        digest = hashlib.sha256(path.name.encode() + content).digest()
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, lambda file: file.write(digest + content))
        for file in sorted(path.parent.glob("*.program*"), key=lambda file: -file.stat().st_mtime):
            max_bytes -= file.stat().st_size
            if max_bytes < 0:
                file.unlink()
