"""The cores, the memory and the devices that this process may use."""

import math
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import TypeVar

import jax
import numpy as np

from mcem_jax.compiling import cache as disk

T = TypeVar("T")
_ALIGNMENT = 64  # bytes, at which a CPU's programs read an array in place
_COMPILER_BYTES = 2**29  # about twice what compiling a batch takes
_REUSED_BYTES = 31 * 2**20  # just under the most that glibc will keep; see `keep_freed_memory`
# With fewer rows over all its replicates, a run takes a core less time than it would take to
# compile for an accelerator, and could not fill one.
LEAST_FOR_AN_ACCELERATOR = 2**17
_turn = threading.Lock()


def cores() -> int:
    """Return those that the process's affinity and its container's quota allow."""
    import loky

    return int(loky.cpu_count())


def devices() -> tuple[jax.Device, ...]:
    """Return the devices that a batch uses: the one that the user made the default, or else all
    the accelerators. Several CPU devices would only share the cores, as threads do."""
    if disk.chosen_device() or disk.device().platform == "cpu":
        return (disk.device(),)
    return tuple(jax.local_devices())


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def host() -> jax.Device:
    """Return the CPU, or the default device if JAX was told to use no CPU."""
    if disk.device().platform != "cpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return disk.device()


def device_for(rows: int) -> jax.Device:
    """Return the device for a run over so many rows. Small work stays on the host, unless the user
    has made another device the default."""
    is_small = rows < LEAST_FOR_AN_ACCELERATOR and not disk.chosen_device()
    return host() if is_small else disk.device()


def kind_of_device_for(rows: int) -> str:
    """Return the kind of device that `device_for` would choose.

    A small fit in NumPy should not wait for JAX to find devices.
    """
    has_a_cpu = "cpu" in (getattr(jax.config, "jax_platforms", None) or "cpu")
    is_small = rows < LEAST_FOR_AN_ACCELERATOR and not disk.chosen_device()
    return "cpu" if is_small and has_a_cpu else str(device_for(rows).device_kind)


def using_a_device_for(rows: int) -> AbstractContextManager[object]:
    """Return a context in which `device_for` so many rows is the default, if it is not already."""
    device = device_for(rows)
    return nullcontext() if device == disk.device() else jax.default_device(device)


def reads_numpy(device: jax.Device) -> bool:
    """Return whether a device's programs take NumPy arrays. A CPU's do, since each thread may run
    them on a device of its own; see `Executable`."""
    return device.platform == "cpu"


def has_its_own_memory() -> bool:
    """Return whether the arrays of a batch's programs are apart from the host's."""
    return not reads_numpy(devices()[0])


def read_in_place(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that a CPU's programs read without a copy. Its pages cost nothing until
    they are written."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def placed(arrays: T, device: jax.Device) -> T:
    """Return the arrays where a device's programs read them."""
    return arrays if reads_numpy(device) else jax.device_put(arrays, device)


def turn_on(device: jax.Device) -> AbstractContextManager[object]:
    """Return a context in which no other thread has its turn on an accelerator. Two programs at
    once would end no sooner, and would both need their working memory."""
    return _turn if is_accelerator(device) else nullcontext()


def memory() -> int:
    """The bytes of one device."""
    statistics = devices()[0].memory_stats() or {}
    if statistics.get("bytes_limit"):
        return int(statistics["bytes_limit"])
    import psutil

    return int(psutil.virtual_memory().total)


def require_room_to_compile() -> None:
    """The compiler aborts the process if the host's memory runs out, where NumPy raises."""
    try:
        np.empty(_COMPILER_BYTES, np.uint8)
    except MemoryError:
        raise MemoryError(
            "too little memory is left to compile a smaller batch; give a smaller batch_size, or "
            "fewer workers"
        ) from None


@cache
def keep_freed_memory() -> None:
    """Have the C library reuse the memory of large arrays.

    At first glibc returns anything so large to the system, and takes a page fault for every 4 KB of
    the next array, which can double a batch's time. It raises that limit to the size of the largest
    array that has been freed, up to 32 MB; see `M_MMAP_THRESHOLD` in mallopt(3).
    """
    np.empty(_REUSED_BYTES, np.uint8)
