"""M-steps, for `Method(update=...)`."""

from mcem_jax.parts.method import Step, Update
from mcem_jax.updates.generalized import Generalized
from mcem_jax.updates.maximize import ClosedForm, EMGradient, Maximize
from mcem_jax.updates.newton import Newton
from mcem_jax.updates.stochastic import StochasticApproximation
from mcem_jax.updates.wrappers import Averaged, Stable

__all__ = [
    "Averaged",
    "ClosedForm",
    "EMGradient",
    "Generalized",
    "Maximize",
    "Newton",
    "Stable",
    "Step",
    "StochasticApproximation",
    "Update",
]
