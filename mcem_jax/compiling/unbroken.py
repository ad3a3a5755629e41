"""Lowering a kernel for a CPU as one piece of machine code.

XLA usually compiles each fused operation apart, and steps through them as the program runs. Those
of `estep.grouped` are so many and so short that this doubles the compiling and can triple a run.
XLA makes one piece of each small loop, by marking it. Here a whole kernel gets that mark.
"""

import re
from collections.abc import Callable

import jax

from mcem_jax import fusion

# The operations for which XLA calls a library, which it cannot do from such a piece.
_LIBRARY_CALL = re.compile(
    r"hlo\.(cholesky|convolution|custom_call|fft|scatter|sort|top_k|triangular_solve)"
)


def lowered(
    function: Callable[..., object], arguments: tuple[object, ...]
) -> jax.stages.Lowered | None:
    """None if this JAX has no way to mark it, or if it has an operation that forbids the mark."""
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call

        marked = xla_metadata_call(function, inlineable="false", xla_cpu_small_call="true")
        # One piece cannot hold the usual barrier, and a call that stays one has the same effect.
        with fusion.barriers_by(xla_metadata_call(lambda array: array, inlineable="false")):
            whole = jax.jit(marked).lower(*arguments)
    except Exception:  # an error of the function's own comes again when it is lowered as usual
        return None
    return None if _LIBRARY_CALL.search(whole.as_text()) else whole
