"""Studies built on many fits: the bootstrap, global search, and convergence experiments."""

from mcem_jax.study.bootstrap import Bootstrap, BootstrapTest, bootstrap, bootstrap_test
from mcem_jax.study.convergence import (
    ascent,
    compare,
    hitting_probability,
    lasting_noise,
    linear_rate,
    loglik_at,
    near_exact,
)
from mcem_jax.study.search import Maximum, Search, cross_entropy, genetic, multi_start

__all__ = [
    "Bootstrap",
    "BootstrapTest",
    "Maximum",
    "Search",
    "ascent",
    "bootstrap",
    "bootstrap_test",
    "compare",
    "cross_entropy",
    "genetic",
    "hitting_probability",
    "lasting_noise",
    "linear_rate",
    "loglik_at",
    "multi_start",
    "near_exact",
]
