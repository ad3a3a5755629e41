"""The parameters as users read them, with their derivatives in θ, for each replicate."""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, PyTree, as_a_stack, namespace
from mcem_jax.compiling import hardware, programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.model.problems.problem import Reporter

T = TypeVar("T")
# A call takes a fixed number of replicates, so that any number of them shares one program.
_FEWEST = 8  # and just so many outside a batch
_BATCH_ENTRIES = 2**15  # in a matrix over a batch's call, beside whose work the call costs little


def mapped(kernel: Callable[..., T], theta: Array, is_batch: bool) -> Callable[..., T]:
    """Return the kernel for arguments that have the replicates of `theta`.

    In NumPy it is a program for the host. In a trace it is part of that, and if θ is the vector of
    one replicate, it is the kernel itself.
    """
    if theta.ndim == 1:
        return kernel
    count = theta.shape[-1]
    width = max(_BATCH_ENTRIES // len(theta) ** 2, _FEWEST) if is_batch else _FEWEST
    effort = Effort.FULL if is_batch else Effort.NONE

    def in_a_trace(*arguments: PyTree) -> T:
        whole = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], count)), arguments)
        return _over_replicates(kernel)(*whole)

    def in_programs(*arguments: PyTree) -> T:
        parts = []
        for first in range(0, count, width):
            some = jax.tree.map(partial(_window, first, width), arguments)
            with jax.default_device(hardware.host()):
                parts.append(programs.launch(_over_replicates(kernel), *some, effort=effort))
        parts = programs.fetch_soon(parts)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., :count], *parts)

    return in_programs if namespace(theta) is np else in_a_trace


def _window(first: int, width: int, array: np.ndarray) -> np.ndarray:
    """Return so many replicates from the `first`, with copies of the last if there are too few."""
    if first + width <= array.shape[-1]:
        return array[..., first : first + width]
    return array.take(np.arange(first, first + width), -1, mode="clip")


@cache
def _over_replicates(kernel: Callable[..., T]) -> Callable[..., T]:
    def over_replicates(*arguments: PyTree) -> T:
        return jax.vmap(kernel, -1, -1)(*arguments)

    over_replicates.__name__ = over_replicates.__qualname__ = f"each_{kernel.__qualname__}"
    return over_replicates


def _with_jacobian(reporter: Reporter, theta: Array) -> tuple[Array, Array]:
    return reporter.with_jacobian(theta)


def natural(reporter: Reporter, theta: Array, is_batch: bool) -> tuple[Array, Array]:
    """Return the parameters as users read them, and their Jacobian in θ."""
    written_out = reporter.written_out(theta) if theta.ndim > 1 else None
    return written_out or mapped(_with_jacobian, theta, is_batch)(reporter, theta)


def _weighted_hessian(reporter: Reporter, theta: Array, weights: Array) -> Array:
    return jax.hessian(lambda point: weights @ reporter.report(point))(theta)


def hessian(reporter: Reporter, theta: Array, weights: Array, is_batch: bool) -> Array:
    """Return the Hessian in θ of a weighted sum of the parameters as users read them."""
    if isinstance(theta, np.ndarray):
        written_out = reporter.hessian_written_out(theta, np.asarray(weights))
        if written_out is not None:
            return written_out
    return mapped(_weighted_hessian, theta, is_batch)(reporter, theta, weights)


def natural_of_one(reporter: Reporter, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `natural` of one replicate, whose arrays have no axis for it."""
    reporters, thetas = as_a_stack((reporter, theta))
    params, jacobian = natural(reporters, thetas, is_batch=False)
    return np.asarray(params[..., 0]), np.asarray(jacobian[..., 0])
