"""Telling XLA which arrays to compute once.

On a CPU it copies every cheap operation into each of its consumers, and it does not vectorise a sum
whose terms take long to compute. Both cost time in compiling as well as in running.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
_on_a_cpu = ContextVar[Callable[[Array], Array]]("barrier", default=jax.lax.optimization_barrier)


# A barrier on a CPU and nothing elsewhere. That is settled when a program is lowered, since the
# default device at tracing need not be the one that runs it.
_barrier_p = Primitive("stored")
_barrier_p.def_impl(lambda array: array)
_barrier_p.def_abstract_eval(lambda shape: shape)
ad.deflinear2(_barrier_p, lambda cotangent, _: [_barrier(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_barrier_p)
mlir.register_lowering(_barrier_p, lambda context, array: [array])
mlir.register_lowering(_barrier_p, mlir.lower_fun(lambda a: _on_a_cpu.get()(a), False), "cpu")


@contextmanager
def barriers_by(identity: Callable[[Array], Array]) -> Iterator[None]:
    """Make `stored` use this function as its barrier on a CPU, in any program that this thread
    lowers inside the `with` block. The function must return its argument unchanged."""
    token = _on_a_cpu.set(identity)
    try:
        yield
    finally:
        _on_a_cpu.reset(token)


def _barrier(array: Array) -> Array:
    return _barrier_p.bind(array)


@jax.custom_jvp
def _stored(array: Array) -> Array:
    return _barrier(array)


@_stored.defjvp
def _stored_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _stored(*primals), tangents[0]


def stored(arrays: T, derivatives: bool = False) -> T:
    """The same arrays, which a CPU computes into memory before anything uses them.

    Their derivatives fuse as usual, unless `derivatives` asks to store those too.
    """
    if isinstance(arrays, np.ndarray | np.generic):
        return arrays
    store = _barrier if derivatives else _stored
    return jax.tree.map(lambda x: store(x) if isinstance(x, Tracer) else x, arrays)


def matrix_product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """Return `left @ right`. On a CPU, XLA calls its library for matrices but has a slow loop of
    its own for a single row, so that row is given twice."""
    if left.shape[-2] > 1:
        return jnp.matmul(left, right)
    return stored(jnp.concatenate([left, left], -2) @ right)[..., :1, :]


def long_sum(terms: Array | np.ndarray, axes: int) -> Array:
    """Sum over the first `axes`. On a CPU that is vectorised only as a product with ones."""
    count, shape = math.prod(terms.shape[:axes]), terms.shape[axes:]

    def by_a_product(terms: Array) -> Array:
        ones = stored(jnp.ones((1, count), terms.dtype))
        return matrix_product(ones, stored(terms).reshape(count, math.prod(shape))).reshape(shape)

    def plainly(terms: Array) -> Array:
        return terms.sum(tuple(range(axes)))

    return jax.lax.platform_dependent(terms, cpu=by_a_product, default=plainly)


def stored_apart(array: Array | np.ndarray) -> Array | np.ndarray:
    """Return `stored`, in memory of its own. XLA would write an elementwise result over an operand
    of the same shape, and LLVM's loop then finds them to overlap and takes one number at a time."""
    return stored(array[None])[0]
