"""The random numbers behind a family's draws, from a key of JAX's or a generator of NumPy's.

A family writes its draw once, as a JAX function. With a key it can be part of any program. With a
generator it is for `in_numpy`, and so compiles nothing.
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive

from mcem_jax.arrays import TINY, Array

Law: TypeAlias = Literal[
    "normal",
    "uniform",
    "logistic",
    "gumbel",
    "t",
    "gamma",
    "beta",
    "poisson",
    "bernoulli",
    "binomial",
]
_LARGEST = 1e18  # of a law's parameter; NumPy refuses a Poisson mean near the largest integer


class ByKey(NamedTuple):
    """Random numbers from a key of JAX's. Each draw needs its own, from `split` or `apart`."""

    key: Array

    def split(self, count: int) -> list["ByKey"]:
        return [ByKey(key) for key in jax.random.split(self.key, count)]

    def apart(self, stream: int) -> "ByKey":
        return ByKey(jax.random.fold_in(self.key, stream))

    def draw(self, law: Law, *parameters: Array, shape: tuple[int, ...]) -> Array:
        return 1.0 * getattr(jax.random, law)(self.key, *parameters, shape=shape)


class ByGenerator(NamedTuple):
    """Random numbers from one generator of NumPy's, which serves every draw in turn."""

    generator: np.random.Generator

    def split(self, count: int) -> list["ByGenerator"]:
        return [self] * count

    def apart(self, stream: int) -> "ByGenerator":
        return self

    def draw(self, law: Law, *parameters: Array, shape: tuple[int, ...]) -> Array:
        return _DRAW.bind(*parameters, generator=self.generator, law=law, shape=shape)


Random: TypeAlias = ByKey | ByGenerator


def _drawn(
    *parameters: np.ndarray, generator: np.random.Generator, law: Law, shape: tuple[int, ...]
) -> np.ndarray:
    """Return NaN where a parameter is NaN, for which NumPy would refuse the whole array."""
    if law == "bernoulli":
        return 1.0 * (generator.random(shape) < parameters[0])
    is_unknown = sum(np.isnan(parameter) for parameter in parameters)
    valid = [np.clip(np.nan_to_num(parameter), TINY, _LARGEST) for parameter in parameters]
    if law == "binomial":
        valid[0] = valid[0].astype(int)
    method = getattr(generator, "standard_t" if law == "t" else law)
    return np.where(is_unknown, np.nan, method(*valid, size=shape))


_DRAW = Primitive("draw_in_numpy")
_DRAW.def_impl(_drawn)
_DRAW.def_abstract_eval(lambda *parameters, shape, **options: ShapedArray(shape, np.dtype(float)))
