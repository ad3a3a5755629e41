"""A CPU device with one thread, for each batch that runs beside others.

XLA shares a program's operations among all the threads of its device. Those of `kernels.lanes` are
so short that moving their arrays between cores costs more than it gains, and no option stops that.
"""

import os
import threading
from contextlib import suppress

import jax
from jax.stages import Compiled

from mcem_jax.compiling import cache

_POOL_SIZE = "PJRT_NPROC"  # XLA reads it when it makes a client, and takes no argument for it
_idle: list[jax.Device] = []
_lending, _this_thread = threading.Lock(), threading.local()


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
    """So many that no other job has; or none, if this JAX makes its clients in another way."""
    with _lending:
        with suppress(ImportError, TypeError):
            while len(_idle) < count:
                _idle.append(_new())
        lent, _idle[:] = _idle[:count], _idle[count:]
    return lent


def give_back(devices: list[jax.Device]) -> None:
    with _lending:
        _idle[:0] = devices


def take_one(free: list[jax.Device]) -> None:
    """For the rest of this thread's life."""
    with suppress(IndexError):
        _this_thread.device = free.pop()


def own() -> jax.Device | None:
    """The one that this thread took."""
    return getattr(_this_thread, "device", None)


def loaded(program: Compiled) -> Compiled:
    """Its copy on that device, if it can have one; or else the program itself."""
    device = own()
    copy = None if device is None else cache.copied(program, device)
    return program if copy is None else copy
