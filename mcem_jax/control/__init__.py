"""Sample-size rules and stopping rules, for `Method(draws=..., stop=...)`."""

from mcem_jax.control.adaptive import AscentBased, BoothHobert, LevineCasella, Pilot
from mcem_jax.control.precision import Precision, ToPrecision
from mcem_jax.control.schedules import Fixed, Geometric, NoDraws, Polynomial, Schedule
from mcem_jax.control.stopping import GainBound, Iterations, LikelihoodChange, RelativeChange
from mcem_jax.parts.method import Draws, Iteration, Size, Stop, stop_if

__all__ = [
    "AscentBased",
    "BoothHobert",
    "Draws",
    "Fixed",
    "GainBound",
    "Geometric",
    "Iteration",
    "Iterations",
    "LevineCasella",
    "LikelihoodChange",
    "NoDraws",
    "Pilot",
    "Polynomial",
    "Precision",
    "RelativeChange",
    "Schedule",
    "Size",
    "Stop",
    "ToPrecision",
    "stop_if",
]
