"""Choosing the next move: Newton's step, lengthened on a far scale, and turned off a saddle."""

from typing import NamedTuple

from mcem_jax.arrays import Array, namespace
from mcem_jax.fusion import stored
from mcem_jax.kernels.small import dot
from mcem_jax.newton.edges import LONGEST_STEP
from mcem_jax.newton.quadratic import Quadratic

# A scale that starts orders of magnitude off changes by a constant factor in each Newton step.
# Such steps are lengthened if they are over this long and the maximum is this many SEs away.
_STRIDE, _FAR = 0.35, 3.0


class Move(NamedTuple):
    step: Array
    length: Array  # before any extrapolation or escape
    whole: Array  # the trust radius did not shorten it
    escaped: Array
    stride: Array  # (P,): the step of the coordinates that are being extrapolated

    def tried_length(self, model: Quadratic, retreats: Array | bool = False) -> Array:
        """That which the trust region goes by. An escape, or a retreat from an edge, may be far
        longer than Newton's step, and its refusal must not shrink the region to a part of that."""
        xp = namespace(self.length)
        taken = xp.sqrt(dot(self.step**2, model.sizes))
        return xp.where(self.escaped | retreats, taken, self.length)


def plan(model: Quadratic, radius: Array, last_stride: Array, rose: Array, escapes: Array) -> Move:
    """`rose` says that the last step was accepted, and `escapes` how many more there may be."""
    xp, (step, length, whole) = model.xp, model.step(radius)
    striding = (xp.abs(step) > _STRIDE) & model.bounded & (model.distance > _FAR) & rose
    longer = xp.clip(step + last_stride, -LONGEST_STEP, LONGEST_STEP)
    step = xp.where(striding & (step * last_stride > 0), longer, step)
    saddle, escape = model.escape()
    escaped = stored(saddle & rose & (escapes > 0))
    return Move(step + xp.where(escaped, escape, 0), length, whole, escaped, step * striding)
