"""A compiled program, and the choice of the CPU client that runs it."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from mcem_jax.compiling import solo

T = TypeVar("T")
LAPACK = "lapack_"  # the name of each of jaxlib's calls to LAPACK begins with this


class Code(NamedTuple):
    """A program as bytes, which can be stored or loaded onto another client."""

    content: bytes
    inputs: jax.tree_util.PyTreeDef
    outputs: jax.tree_util.PyTreeDef

    @property
    def calls_lapack(self) -> bool:
        return LAPACK.encode() in self.content

    def loaded(self, devices: Sequence[jax.Device]) -> Compiled:
        from jax.experimental.serialize_executable import deserialize_and_load

        if devices[0].platform == "cpu" and self.calls_lapack:
            _bind_lapack()
        return deserialize_and_load(*self, devices[0].client, list(devices))


class Executable(Generic[T]):
    """A program that each thread can call.

    On a CPU it runs on the thread's own device if it calls LAPACK or the thread is one of a
    batch's; `solo` gives the reasons. So there its arguments should be NumPy arrays.
    """

    def __init__(
        self, devices: Sequence[jax.Device], code: Code | None, compiled: Compiled | None = None
    ) -> None:
        """Make a program from its `code`, from a copy `compiled` for the `devices`, or both."""
        self._devices = tuple(devices)
        self._copies = {} if compiled is None else {self._devices: compiled}
        self.can_move = code is not None and len(devices) == 1 and devices[0].platform == "cpu"
        self._must_move = code is not None and code.calls_lapack
        self._code = code

    def compiled(self) -> Compiled:
        """Return the copy that this thread runs."""
        moves = self.can_move and (self._must_move or solo.keeps_to_itself())
        devices = (solo.own(),) if moves else self._devices
        if devices not in self._copies:
            assert self._code is not None
            self._copies[devices] = self._code.loaded(devices)
        return self._copies[devices]

    @cached_property
    def working_bytes(self) -> int:
        """The program's temporary memory, by XLA's own analysis."""
        return int(getattr(self.compiled().memory_analysis(), "temp_size_in_bytes", 0))

    def __call__(self, *arguments: object) -> T:
        return self.compiled()(*arguments)


@cache
def _bind_lapack() -> None:
    """JAX binds LAPACK when it lowers a decomposition for a CPU, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
