"""E-steps, for `Method(sampler=...)`."""

from mcem_jax.kernels.louis import Block
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.auto import Auto, Classic
from mcem_jax.samplers.blocked import Blocked
from mcem_jax.samplers.given import Exact, Expectation, Gibbs
from mcem_jax.samplers.importance import Lattice, StudentImportance
from mcem_jax.samplers.joint import Hamiltonian, Independence, Langevin, RandomWalk
from mcem_jax.samplers.prior import PriorMetropolis, Rejection
from mcem_jax.samplers.reuse import Frozen, Reuse
from mcem_jax.samplers.sitewise import Sitewise

__all__ = [
    "Auto",
    "Block",
    "Blocked",
    "Classic",
    "Exact",
    "Expectation",
    "Frozen",
    "Gibbs",
    "Hamiltonian",
    "Independence",
    "Langevin",
    "Lattice",
    "PriorMetropolis",
    "RandomWalk",
    "Rejection",
    "Reuse",
    "Sampler",
    "Sitewise",
    "StudentImportance",
]
