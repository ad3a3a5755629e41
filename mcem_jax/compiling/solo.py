"""CPU devices with one thread, which are lent to the threads that run programs.

There are two reasons for them. First, jaxlib's LAPACK calls share a stack of matrices out to the
device's threads and wait for them, while they occupy one of those threads themselves. As many such
calls as there are threads wait for each other for ever, even within one program, whereas on a
device with one thread each call does its own work. Second, batches that run side by side lose
time if XLA moves their short operations between the cores.
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

_POOL_SIZE = "PJRT_NPROC"  # XLA reads it when it makes a client, and takes no argument for it
_idle: list[jax.Device] = []
_lending = threading.RLock()
_this_thread = threading.local()


def _new() -> jax.Device:
    from jaxlib.xla_client import make_cpu_client

    before = os.environ.get(_POOL_SIZE)
    os.environ[_POOL_SIZE] = "1"
    try:
        return make_cpu_client(num_devices=1).local_devices()[0]  # type: ignore[attr-defined]
    finally:
        del os.environ[_POOL_SIZE]
        os.environ.update({} if before is None else {_POOL_SIZE: before})


def borrow(count: int) -> list[jax.Device]:
    """Return so many devices that nobody else is using."""
    with _lending:
        return [_idle.pop(0) if _idle else _new() for _ in range(count)]


def give_back(devices: list[jax.Device]) -> None:
    with _lending:
        _idle[:0] = devices


def keep_to_one_of(free: list[jax.Device]) -> None:
    """Give this thread one of the `free` devices, if there is one, for all its programs."""
    if free:
        _this_thread.device = free.pop()
        _this_thread.keeps_to_itself = True


@contextmanager
def on_a_spare_device() -> Iterator[None]:
    """Run this thread's programs where no long one ever runs. One that was abandoned holds up its
    own device until it ends."""
    before = vars(_this_thread).copy()
    keep_to_one_of([_spare()])
    try:
        yield
    finally:
        vars(_this_thread).clear()
        vars(_this_thread).update(before)


@cache
def _spare() -> jax.Device:
    with _lending:
        return _new()


def keeps_to_itself() -> bool:
    """Return whether this thread runs beside others, and so should keep to its own device."""
    return getattr(_this_thread, "keeps_to_itself", False)


def own() -> jax.Device:
    """Return this thread's device. A thread that has none borrows one for the rest of its life."""
    if not hasattr(_this_thread, "device"):
        (_this_thread.device,) = borrowed = borrow(1)
        weakref.finalize(threading.current_thread(), give_back, borrowed)
    return _this_thread.device
