"""Random keys: as the two 32-bit words that states hold, and as JAX's Threefry keys."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_key(words: Any) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def for_replicates(seed: int, replicates: Any, purpose: int = 0) -> np.ndarray:
    """(replicates, 2): words that depend on the seed, the replicate and the purpose alone."""
    words = np.random.SeedSequence([seed, purpose]).generate_state(2)
    # Threefry gives unrelated streams for any two distinct keys.
    return words + np.asarray(replicates, np.uint32)[:, None] * np.array([0, 1], np.uint32)


def _splitmix(key: Array, counter: Array) -> Array:
    """64 random bits for each counter, by Steele, Lea and Flood's SplitMix64.

    On a CPU every use of Threefry is a loop of its own, slow to compile and to run, while this is
    a few operations that fuse with their neighbours. Users' functions still get Threefry keys.
    """
    high, low = jax.random.key_data(key).astype(jnp.uint64)
    mixed = (high << 32 | low) + counter.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> shift) * np.uint64(factor)
    return mixed ^ mixed >> 31


def derive(key: Array, index: Any) -> Array:
    """A new key for each entry of `index`, as `jax.random.fold_in` gives for one."""
    bits = _splitmix(key, 2 * jnp.asarray(index, int) + 1)
    return as_key((bits[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32))


def split(key: Array, *shape: int) -> Array:
    return derive(key, jnp.arange(np.prod(shape)).reshape(shape))


def uniform(key: Array, dim: int, levels: int, width: int, dtype: Any) -> Array:
    """(dim, levels, width) uniforms strictly inside (0, 1).

    They are counted with the levels first, so spare levels leave the real levels' numbers alone.
    """
    place = (jnp.arange(levels)[:, None] * dim + jnp.arange(dim)[:, None, None]) * width
    kind = jnp.finfo(dtype)
    bits = _splitmix(key, 2 * (place + jnp.arange(width))) >> (64 - kind.nmant)
    return (bits.astype(f"int{kind.bits}").astype(dtype) + 0.5) * kind.eps
