"""The search for the modes of many small posteriors at once, in NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, choose, namespace
from mcem_jax.compiling.vectorising import repeat
from mcem_jax.kernels import linalg

# A step is taken without a look if twice the rise that it promises is under this. The steepest
# cliffs need float64, and there a longer step can go over the edge.
_CLOSE = {"float32": 0.1, "float64": 1e-4}
_MOST_STEPS = 40
_SHORTEST = 1e-12  # the least share of a step to try
_SHORTER = 0.4  # the factor on a step that fell
_RUINOUS, _FAR_SHORTER = 1e3, 0.05  # a fall so large that the step gets this factor instead
_ROUNDING = 8  # units in the last place, by which a value may fall and count as no lower


class _Search(NamedTuple):
    mode: Array
    value: Array
    direction: Array
    length: Array  # the share of `direction` to try next
    gain: Array  # twice the rise that a full step promises


def modes(
    expand: Callable[[Array], tuple[Array, Array, Array]], start: Array, is_real: Array, dtype: str
) -> Array:
    """Climb by Newton's method, with a line search for each level.

    A level that has arrived stands still, so that its mode does not depend on its neighbours.

    Args:
        expand: gives the log-density at a point, its gradient, and a root of its inverse curvature.
        start: (dim, ...), with the levels on any further axes.
        is_real: which levels have a posterior to climb.
        dtype: the precision of the log-density.
    """
    xp = namespace(start)

    def is_hopeful(search: _Search) -> Array:
        return (search.length * search.gain > _CLOSE[dtype]) & (search.length > _SHORTEST)

    def step(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, steps = carry
        point = search.mode + search.length * search.direction
        value, gradient, root = expand(point)
        direction = linalg.apply(root, linalg.apply(root.swapaxes(0, 1), gradient))
        gain = (gradient * direction).sum(0)
        is_finite = xp.isfinite(value + gain)
        rounding = _ROUNDING * np.finfo(dtype).eps * xp.abs(value)
        has_risen = is_finite & (value >= search.value - rounding)
        is_bearable = is_finite & (value > search.value - _RUINOUS)
        shorter = xp.where(is_bearable, search.length * _SHORTER, search.length * _FAR_SHORTER)
        moved = _Search(point, value, direction, xp.ones_like(gain), gain)
        after = choose(has_risen, moved, search._replace(length=shorter))
        return choose(is_hopeful(search), after, search), steps + 1

    def is_unfinished(carry: tuple[_Search, Array]) -> Array:
        return is_hopeful(carry[0]).any() & (carry[1] < _MOST_STEPS)

    zeros = xp.zeros_like(start[0])
    search = _Search(start, zeros - np.inf, 0 * start, zeros + is_real, zeros + np.inf)
    first: tuple[_Search, Array] = search, xp.array(0)
    last, _ = repeat(is_unfinished, step, first)
    has_arrived = (last.gain <= _CLOSE[dtype]) & (last.length == 1)
    return last.mode + xp.where(has_arrived, last.direction, 0)
