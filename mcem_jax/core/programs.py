"""Compiling and calling the package's programs under its own JAX settings."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from mcem_jax.core import cache as program_cache

# On a CPU, XLA's library fusions double the time of the short sums here, and its newer emitters
# compile more slowly for no gain.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}


@contextmanager
def settings() -> Iterator[None]:
    """The settings that the engine is written for. The user's own are back afterwards."""
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        np.errstate(all="ignore"),
    ):
        yield


@cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # this version of XLA does not know them
        return {}
    return _CPU_OPTIONS


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under `jit`, with the compiler options that suit this device."""
    jitted = jax.jit(function, compiler_options=_options())
    name = f"{function.__module__}.{function.__qualname__}"
    return lambda *arguments: program_cache.program(name, jitted, arguments)(*arguments)


def fetch(results: Any) -> Any:
    """Results as NumPy arrays. The wait is a poll, so that Ctrl-C is heard during it."""
    pause = 2e-5
    for leaf in jax.tree.leaves(results)[-1:]:
        while not leaf.is_ready():
            time.sleep(pause)
            pause = min(pause * 1.1, 0.01)
    return jax.tree.map(np.asarray, results)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run one program, from NumPy arrays to NumPy arrays."""
    return fetch(compiled(function)(*arguments))


def as_key(data: Any) -> jax.Array:
    """A random key from the two 32-bit words that states and files hold."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def keys(seed: int, replicates: Any, purpose: int = 0) -> np.ndarray:
    """(replicates, 2): key data that depend on the seed, the replicate and the purpose alone."""
    words = np.random.SeedSequence([seed, purpose]).generate_state(2)
    # Threefry gives unrelated streams for any two distinct keys.
    offsets = np.asarray(replicates, np.uint32)[:, None] * np.array([0, 1], np.uint32)
    return words + offsets
