"""The `mcem-jax` command."""
