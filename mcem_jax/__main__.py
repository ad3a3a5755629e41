"""`python -m mcem_jax`."""

from mcem_jax.cli.main import run

run()
