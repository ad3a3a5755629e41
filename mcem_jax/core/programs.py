"""Compiling and calling the package's programs under its own JAX settings."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from mcem_jax.core import cache as program_cache

# On a CPU, XLA's library fusions double the time of the short sums here. Its newer emitters
# compile more slowly, and repay that only on large arrays.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cse_barrier_expander",  # it would undo `fusion.stored`
}
_SMALL_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_BRIEF_OPTIONS = {"xla_backend_optimization_level": 1}
_LARGE = 2**16  # values in one argument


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
def _options(large: bool, brief: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = _CPU_OPTIONS | ({} if large else _SMALL_OPTIONS)
    options |= _BRIEF_OPTIONS if brief else {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # this version of XLA does not know them
        return {}
    return options


@cache
def _jitted(function: Callable[..., Any], large: bool, brief: bool) -> Any:
    return jax.jit(function, compiler_options=_options(large, brief))


def launch(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> Any:
    """Start a program, compiled with the options that suit this device and these arguments.

    A `brief` one will run for milliseconds, so it is optimised less and compiled sooner.
    """
    large = any(getattr(leaf, "size", 1) >= _LARGE for leaf in jax.tree.leaves(arguments))
    name = f"{function.__module__}.{function.__qualname__} {brief}"
    return program_cache.program(name, _jitted(function, large, brief), arguments)(*arguments)


def fetch(results: Any) -> Any:
    """Results as NumPy arrays. The wait is a poll, so that Ctrl-C is heard during it."""
    pause = 2e-5
    for leaf in jax.tree.leaves(results)[-1:]:
        while not leaf.is_ready():
            time.sleep(pause)
            pause = min(pause * 1.1, 0.01)
    return jax.tree.map(np.asarray, results)


def call(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> Any:
    """Run one program, from NumPy arrays to NumPy arrays."""
    return fetch(launch(function, *arguments, brief=brief))
