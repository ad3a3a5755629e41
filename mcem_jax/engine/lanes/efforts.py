"""How hard the programs of `kernels.lanes` are optimised.

A sample's work is its rows times its draws times the square of the parameters.
"""

from mcem_jax.compiling.programs import Effort
from mcem_jax.engine.lanes.packing import Packed
from mcem_jax.model.problems.grouped import GroupedProblem, LinearDensity

# The first takes a hundredth of a second unoptimised. Light effort makes it ten times as fast, and
# takes a second. A fit that has begun without it changes only for a far larger sample, which it may
# draw but once.
_FORESEEN_WORK, _GROWN_WORK = 2**19, 2**22
# Full effort takes three seconds more, and gains a tenth of a second on such a sample.
_HEAVY_WORK = 2**27


def _for_a_sample(packed: Packed, draws: int, least_work: int) -> Effort:
    work = packed.padded_rows * draws * packed.levels.space.size**2
    if packed.is_wide or work >= _HEAVY_WORK:
        # LLVM's further passes would add a tenth to a formula's first call, and gain it nothing.
        is_formula = isinstance(packed.levels.log_lik, LinearDensity)
        return Effort.VECTORISED if is_formula else Effort.FULL
    return Effort.LIGHT if work >= least_work else Effort.NONE


def at_first(problems: GroupedProblem, packed: Packed, draws: int) -> Effort:
    """A formula's program serves many fits, so it is always optimised."""
    return _for_a_sample(packed, draws, 0 if problems.is_linear else _FORESEEN_WORK)


def once_grown(packed: Packed, draws: int) -> Effort:
    return _for_a_sample(packed, draws, _GROWN_WORK)


def of_probes(problems: GroupedProblem, packed: Packed) -> Effort:
    """Vectorising adds a twentieth to a formula's first call, which only a costly row repays."""
    if not packed.is_wide:
        return Effort.NONE
    if not isinstance(density := problems.log_lik, LinearDensity):
        return Effort.FULL
    return Effort.VECTORISED if density.split() else Effort.LIGHT
