"""Compiling functions on threads, and calling them under the package's own JAX settings."""

import gc
import os
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from enum import IntEnum
from functools import cache, partial
from itertools import islice
from math import inf, prod
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

import jax
import numpy as np

from mcem_jax.compiling import cache as disk
from mcem_jax.compiling import solo, unbroken
from mcem_jax.compiling.executable import LAPACK, Executable
from mcem_jax.tracing import signature

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Effort(IntEnum):
    """How hard a program is optimised. Levels round differently, so the choice must follow from
    the job alone and never from a clock or a cache: the same seed has to give the same result."""

    NONE = 0
    LIGHT = 1
    VECTORISED = 2  # as light for LLVM, but a kernel of fixed size gets the newer emitters
    FULL = 3


_CPU_OPTIONS: dict[str, str | int] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions double the time of short sums
    "xla_disable_hlo_passes": "cse_barrier_expander",  # it would undo `fusion.stored`
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
}
GPU_OPTIONS: dict[str, str | int] = {
    # Otherwise a scatter adds in any order, and the same seed could give another result.
    "xla_gpu_exclude_nondeterministic_ops": True,
    # With that, JAX 0.11 finds no Triton kernel for some products in float64, and fails to compile.
    "xla_gpu_enable_triton_gemm": False,
}
# The newer emitters compile more slowly, and repay that only on arguments of this many values.
_LARGE, _SMALL_OPTIONS = 2**16, {"xla_cpu_use_fusion_emitters": False}
_LARGE_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_ONE_THREAD_OPTIONS: dict[str, str | int] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# Programs in memory, and how many of them stay once the process has used half of the memory
# mappings that Linux allows it. Each program takes hundreds, and LLVM aborts if there are none.
_KEPT, _KEPT_WHEN_CROWDED = 256, 16
_AHEAD = 4  # short programs under way at once

_programs: OrderedDict[Hashable, Future[Executable]] = OrderedDict()
_requesting = threading.RLock()  # so that two threads never compile one program


class OutOfTime(Exception):
    """A deadline passed while a program was compiling or running."""


@contextmanager
def settings() -> Iterator[None]:
    """The settings that the engine is written for. The user's own are back afterwards."""
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
        # The kernels make NaN and infinity on purpose, in values that they then leave out.
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        yield


@cache
def _is_known(*options: tuple[str, Any]) -> bool:
    try:
        quick: dict[str, Any] = {"xla_backend_optimization_level": 0}
        jax.jit(lambda: 0).lower().compile(quick | dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known_options(wanted: disk.Options) -> dict[str, Any]:
    """The options that this version of XLA has."""
    if _is_known(*wanted.items()):
        return dict(wanted)
    return dict(filter(_is_known, wanted.items()))


def _compile(
    lowered: jax.stages.Lowered, large: bool, effort: Effort, entry: disk.Entry
) -> Executable:
    options: dict[str, Any] = {}
    with jax.default_device(entry.device):
        if entry.device.platform == "gpu":
            options = known_options(GPU_OPTIONS)
        if entry.device.platform == "cpu":
            options = known_options(_CPU_OPTIONS)
            options |= known_options(_LARGE_OPTIONS if large else _SMALL_OPTIONS)
            if hasattr(entry.function, "one_thread"):
                options |= known_options(_ONE_THREAD_OPTIONS)
            # Each part costs time of its own, so more than one for each core only slow it.
            options |= known_options({"xla_cpu_parallel_codegen_split_count": allowed_cores()})
            if effort < Effort.FULL:
                options["xla_backend_optimization_level"] = int(min(effort, Effort.LIGHT))
    try:
        return entry.compile(lowered, options)
    except jax.errors.JaxRuntimeError:
        # XLA can fuse a barrier and then fail to emit it. Without barriers it is only slower.
        if options.pop("xla_disable_hlo_passes", None) is None:
            raise
        return entry.compile(lowered, options)


def _compile_safely(
    lowered: jax.stages.Lowered, large: bool, effort: Effort, entry: disk.Entry
) -> Executable:
    """Compile a program so that its calls to LAPACK cannot wait for ever; see `solo`.

    One that has no code to load onto each thread's device, because it has a callback or came from
    JAX's own cache, is compiled for a device with one thread, which all its callers then share.
    """
    program = _compile(lowered, large, effort, entry)
    if entry.device.platform != "cpu" or program.can_move or LAPACK not in lowered.as_text():
        return program
    with settings(), jax.default_device(_shared_solo_device()):
        return _compile(entry.lower(), large, effort, entry)


@cache
def _shared_solo_device() -> jax.Device:
    return solo.borrow(1)[0]


def allowed_cores() -> int:
    """By the process's affinity, where the system has one."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _make_room() -> None:
    with suppress(OSError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        if 2 * Path("/proc/self/maps").read_bytes().count(b"\n") > allowed:
            while len(_programs) > _KEPT_WHEN_CROWDED:
                _programs.popitem(last=False)
            jax.clear_caches()
            gc.collect()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and each full search for it takes 0.1 s."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def request(
    function: Callable[[*Arguments], T], *arguments: *Arguments, effort: Effort
) -> Future[Executable]:
    """Begin to compile for arguments like these. Tracing holds the GIL, so it is done here; the
    compiler does not, so it runs on a thread beside whatever comes next."""
    with _requesting:
        return _request(function, arguments, effort)


def _request(
    function: Callable[..., object], arguments: tuple[object, ...], effort: Effort
) -> Future[Executable]:
    key = function, effort, disk.device(), signature(arguments)
    if (program := _programs.pop(key, None)) is None or (program.done() and program.exception()):
        _make_room()
        entry = disk.Entry(function, arguments, f"{effort} {_CPU_OPTIONS}")
        if found := entry.read():
            program = Future[Executable]()
            program.set_result(found)
        else:
            with _without_collecting():
                compiling = _lowered_for_compiling(entry, effort)
            thread = ThreadPoolExecutor(1, "mcem-jax-compiler")
            program = thread.submit(compiling)
            thread.shutdown(wait=False)
    _programs[key] = program
    if len(_programs) > _KEPT:
        _programs.popitem(last=False)
    return program


def _lowered_for_compiling(entry: disk.Entry, effort: Effort) -> Callable[[], Executable]:
    """All that is left of compiling, once the function is traced."""
    large = _repays_new_emitters(entry.function, entry.arguments, effort)
    # Only the older emitters can write a kernel as one piece.
    may_be_unbroken = entry.device.platform == "cpu" and known_options(_SMALL_OPTIONS)
    whole = None
    if may_be_unbroken and hasattr(entry.function, "fixed_size"):
        whole = unbroken.lowered(entry.function, entry.arguments)
    if whole is None:
        return partial(_compile_safely, entry.lower(), large, effort, entry)

    def compiled() -> Executable:
        with suppress(jax.errors.JaxRuntimeError):
            return _compile(whole, False, effort, entry)
        with settings(), jax.default_device(entry.device):
            return _compile_safely(entry.lower(), large, effort, entry)

    return compiled


def _repays_new_emitters(function: object, arguments: tuple[object, ...], effort: Effort) -> bool:
    if hasattr(function, "one_thread"):
        return effort >= Effort.VECTORISED
    pooled = hasattr(function, "donated")  # its first axes are replicates
    return any(prod(np.shape(leaf)[pooled:]) >= _LARGE for leaf in jax.tree.leaves(arguments))


def of_fixed_size(function: T) -> T:
    """Mark a kernel whose arguments' sizes say nothing of its work. Above light effort it gets the
    newer emitters, since the older do not vectorise a loop that adds to its carry."""
    vars(function)["fixed_size"] = True
    return on_one_thread(function)


def on_one_thread(function: T) -> T:
    """Mark a kernel whose operations are too short to share out among threads."""
    vars(function)["one_thread"] = True
    return function


def launch(
    function: Callable[[*Arguments], T],
    *arguments: *Arguments,
    effort: Effort,
    deadline: float = inf,
) -> T:
    """Start a program. The waits here and in `fetch` are polls, so that Ctrl-C is heard."""
    check(deadline)
    return awaited(request(function, *arguments, effort=effort), deadline)(*arguments)


def awaited(future: Future[T], deadline: float = inf) -> T:
    while not future.done():
        wait([future], 0.05)
        check(deadline)
    return future.result()


def fetch(results: T, deadline: float = inf) -> T:
    """Return results as NumPy arrays. Only the main thread hears Ctrl-C, so any other has no need
    to poll unless it has a deadline."""
    if deadline == inf and threading.current_thread() is not threading.main_thread():
        return fetch_soon(results)
    (leaves, structure), pause = jax.tree.flatten(results), 2e-5
    while leaves and not leaves[-1].is_ready():
        time.sleep(pause)
        pause = min(pause * 1.1, 0.01)
        check(deadline)
    # Reading a result whose memory could not be had aborts the process; waiting for it raises.
    jax.block_until_ready(leaves)
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def fetch_together(results: T, deadline: float) -> T:
    """`fetch`, with every copy from an accelerator under way before the first is awaited."""
    for leaf in jax.tree.leaves(results):
        leaf.copy_to_host_async()
    return fetch(results, deadline)


def fetch_soon(results: T) -> T:
    """`fetch`, for a program that is known to be short. It spares the polls, which take the GIL."""
    return jax.tree.map(lambda leaf: np.asarray(leaf.block_until_ready()), results)


def ahead(launches: Iterator[T]) -> Iterator[T]:
    """Yield each launch once a few more are under way, so that a device never waits for Python."""
    running = deque(islice(launches, _AHEAD))
    while running:
        yield running.popleft()
        running.extend(islice(launches, 1))


def check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise OutOfTime


def call(
    function: Callable[[*Arguments], T],
    *arguments: *Arguments,
    effort: Effort = Effort.FULL,
    deadline: float = inf,
) -> T:
    """Run one program, from NumPy arrays to NumPy arrays."""
    return fetch(launch(function, *arguments, effort=effort, deadline=deadline), deadline)
