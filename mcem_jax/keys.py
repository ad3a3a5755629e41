"""Random keys, which states hold as two 32-bit words, and a quick generator for them."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array
from mcem_jax.fusion import stored

T = TypeVar("T")


class Purpose(IntEnum):
    """Each use of a seed has random numbers of its own. A new code changes no earlier result."""

    FIT = 0
    LOGLIK = 1
    PARETO_K = 2
    EFFECTS = 3
    SIMULATION = 4
    PROFILE = 5
    DRAWN_EFFECTS = 6
    PLAUSIBLE = 7
    RESPONSES = 8
    TESTS = 9


def as_key(words: Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def for_replicates(seed: int, replicates: ArrayLike, purpose: Purpose = Purpose.FIT) -> np.ndarray:
    """(replicates, 2): words that depend on the seed, the replicate and the purpose alone."""
    words = np.random.SeedSequence([seed, int(purpose)]).generate_state(2)
    # Threefry gives unrelated streams for any two distinct keys.
    return words + np.asarray(replicates, np.uint32)[:, None] * np.array([0, 1], np.uint32)


def _splitmix(words: Array, counter: Array) -> Array:
    """64 random bits for each counter, by Steele, Lea and Flood's SplitMix64.

    On a CPU every use of Threefry is a loop of its own, slow to compile and to run, while this is
    a few operations that fuse with their neighbours. Odd counters make keys, and even ones draws.
    """
    high, low = words.astype(jnp.uint64)
    mixed = (high << 32 | low) + counter.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> shift) * np.uint64(factor)
    return mixed ^ mixed >> 31


def _counters(shape: Sequence[int]) -> Array:
    return jnp.arange(math.prod(shape)).reshape(shape)


def _fold_in(words: Array, index: Array | int) -> jax.Array:
    bits = jnp.asarray(_splitmix(words, 2 * jnp.asarray(index, int) + 1))
    return stored((bits[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32))


def _bits(words: Array, width: int, shape: Sequence[int]) -> jax.Array:
    bits = jnp.asarray(_splitmix(words, 2 * _counters(shape)))
    return stored((bits >> (64 - width)).astype(f"uint{width}"))


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _fold_in(jnp.zeros(2, jnp.uint32), seed),
    split=lambda words, shape: _fold_in(words, _counters(shape)),
    random_bits=_bits,
    fold_in=_fold_in,
    name="splitmix64",
    tag="splitmix",
)


def quick(keys: Array) -> jax.Array:
    """The same keys, for `jax.random` to draw from by SplitMix64."""
    return jax.random.wrap_key_data(jax.random.key_data(keys), impl=_SPLITMIX)


def quickly(function: Callable[[Array], T], keys: Array) -> T:
    """A user's `function` of `quick` keys, or of Threefry keys where JAX needs those.

    It does for Poisson draws, and to make gamma draws side by side on a GPU.
    """
    try:
        suits = "random_gamma" not in str(jax.make_jaxpr(function)(quick(keys)))
    except Exception:  # an error of the function's own will come again below
        suits = False
    return function(quick(keys) if suits else keys)


def derive(key: Array, index: Array | int) -> jax.Array:
    """A new key for each entry of `index`, as `jax.random.fold_in` gives for one."""
    return as_key(_fold_in(jax.random.key_data(key), index))


def split(key: Array, *shape: int) -> jax.Array:
    return derive(key, _counters(shape))


def uniform(key: Array, dim: int, levels: int, width: int, dtype: DTypeLike) -> Array:
    """(dim, levels, width) uniforms strictly inside (0, 1).

    They are counted with the levels first, so padding levels leave the real levels' numbers alone.
    """
    place = (jnp.arange(levels)[:, None] * dim + jnp.arange(dim)[:, None, None]) * width
    return uniform_at(jax.random.key_data(key), place + jnp.arange(width), dtype)


def uniform_at(words: Array, places: Array, dtype: DTypeLike) -> Array:
    """The uniforms at these places in the streams of the keys whose `words` are (2, ...)."""
    kind = jnp.finfo(dtype)
    bits = _splitmix(words, 2 * places) >> (64 - kind.nmant)
    return (bits.astype(f"int{kind.bits}").astype(dtype) + 0.5) * kind.eps
