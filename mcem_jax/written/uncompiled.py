"""Calling a small JAX function once or twice, for which compiling it would take far longer."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import numpy as np

from mcem_jax.written.interpreter import Findings, Interpreter
from mcem_jax.written.operations import LEAD

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


def in_numpy(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Call a JAX function in float64, by running its trace in NumPy one operation at a time."""
    return jax.tree.map(np.array, at_each(function, *arguments)(*arguments))


def at_each(function: Callable[..., T], *examples: object) -> Callable[..., T]:
    """Trace a JAX function once, and return it for NumPy arrays with up to three more axes in front
    than the `examples`. Those axes broadcast, and the results have all of them."""
    with jax.enable_x64(True):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    ranks = list(map(np.ndim, jax.tree.leaves(examples)))

    def call(*arguments: object) -> T:
        arrays = list(map(np.asarray, jax.tree.leaves(arguments)))
        leads = [array.ndim - rank for array, rank in zip(arrays, ranks, strict=True)]
        inputs = [array[(None,) * (LEAD - lead)] for array, lead in zip(arrays, leads, strict=True)]
        with jax.enable_x64(True), np.errstate(all="ignore"):
            results = Interpreter("", Findings()).run(traced, inputs)
        in_front = np.broadcast_shapes(*(array.shape[:LEAD] for array in inputs))
        whole = [np.broadcast_to(result, in_front + result.shape[LEAD:]) for result in results]
        unused = (0,) * (LEAD - max(leads, default=0))
        return jax.tree.unflatten(jax.tree.structure(shapes), [array[unused] for array in whole])

    return call
