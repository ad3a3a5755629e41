"""Calling a small JAX function once or twice, for which compiling it would take far longer."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import numpy as np

from mcem_jax.written.interpreter import Findings, Interpreter
from mcem_jax.written.operations import lifted

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


def in_numpy(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Call a JAX function in float64, by running its trace in NumPy one operation at a time."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs = list(map(lifted, jax.tree.leaves(arguments)))
        results = Interpreter("", Findings()).run(traced, inputs)
    arrays = [np.array(result[0, 0, 0]) for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)
